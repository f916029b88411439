"""The error ‖â − a‖ of the direction in a mixture of two single-index models: n = 400, Gaussian kernel, h = .05.

The reference is a separate NumPy implementation.
"""

import numpy as np
from common import arguments, show
from designs import DIRECTION, index_data, index_model

import semimix_jax as sm


def main():
    replicates, rows = arguments(__doc__, 200).replicates, []
    for method, reference in (("one-step", 0.099), ("em", 0.024)):
        random = np.random.default_rng(0)
        fits = [sm.fit(index_model(), index_data(random, 400), "y", method=method) for _ in range(replicates)]
        errors = np.array([np.linalg.norm(fit.params["index"] - DIRECTION) for fit in fits])
        spread = np.median(random.choice(errors, (1000, replicates)), axis=1).std()
        rows.append(
            {
                "Method": method,
                "Median (Monte Carlo error)": f"{np.median(errors):.3f} ({spread:.3f})",
                "Reference median": reference,
                "90th percentile": np.quantile(errors, 0.9),
                "Converged": f"{np.mean([fit.converged for fit in fits]):.1%}",
            }
        )
    show(f"Direction error, {replicates} replicates", rows)


if __name__ == "__main__":
    main()
