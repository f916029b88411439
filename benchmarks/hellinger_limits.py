"""How often the limits in the summary of a Hellinger fit hold the truth, in the five published cases.

With 100 replicates, a coverage of 90% has a Monte Carlo error of 3%. Where the fit warns that the null's weight is
weakly identified, its limits come from profiles.
"""

import itertools

import numpy as np
from common import arguments, show
from designs import CASES, case_data, case_model

import semimix_jax as sm

KEYS = ["null.weight", "null.sd", "signal.center"]


def study(case, n, replicates):
    random, truth, covered, weak = np.random.default_rng(1), np.array(CASES[case]), [], []
    for _ in range(replicates):
        fit = sm.fit(case_model(), case_data(random, case, n))
        table = fit.summary().table.loc[KEYS]
        covered.append((table["lower"] <= truth) & (table["upper"] >= truth))
        weak.append(fit.weakly_identified)
    shares = {key: f"{share:.1%}" for key, share in zip(KEYS, np.mean(covered, axis=0))}
    return {"Case": case, "n": n, **shares, "Warned, so by profile": f"{np.mean(weak):.0%}"}


def main():
    options = arguments(__doc__, 200, tuple(CASES))
    rows = [study(case, n, options.replicates) for case, n in itertools.product(options.only, (250, 1000))]
    show(f"Coverage, {options.replicates} replicates", rows)


if __name__ == "__main__":
    main()
