"""Size and power of the test that the weights are constant, in Huang & Yao's design: n = 200, h = .08.

The first line's weight is .5 + departure · (.8 sin πx − .4), so a departure of 1 is their Example 1.
Each test draws 39 replicates, which makes the 5% level exact.
"""

from dataclasses import replace

import numpy as np
from common import arguments, mean_and_error, show
from designs import LINES, lines_model

import semimix_jax as sm


def main():
    replicates, rows = arguments(__doc__, 400).replicates, []
    for departure, count in ((0, replicates), (0.25, replicates // 8), (0.5, replicates // 8), (1, replicates // 8)):
        design = replace(LINES, weight=lambda x, d=departure: 0.5 + d * (0.8 * np.sin(np.pi * x) - 0.4))
        random, rejected = np.random.default_rng(0), []
        for seed in range(count):
            data = design.data(random, 200)
            null, varying = (sm.fit(lines_model(bandwidth), data, "y") for bandwidth in (None, 0.08))
            rejected.append(sm.compare(null, varying, 39, seed).p_value <= 0.05)
        share, error = mean_and_error(rejected)
        rows.append({"Departure": str(departure), "Data sets": count, "Rejected at 5%": f"{share:.1%} ({error:.1%})"})
    show("Test of constant weights", rows)


if __name__ == "__main__":
    main()
