"""The path a user takes: a new process that fits with every default, prints the summary and saves the plot.

Each time is the wall time of the whole process, over that of importing the usual libraries. The three processes
of a round run back to back, and the table has the medians of the rounds' ratios.

Every job has 400 rows. The libraries are jax, equinox, optax, pandas, scipy.stats and matplotlib.pyplot. The later
process has other data, and finds its compiled programs on disk.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

IMPORTS = "import jax, equinox, optax, pandas, scipy.stats, matplotlib.pyplot"
JOB = """
import sys
import numpy as np
import semimix_jax as sm

random = np.random.default_rng(int(sys.argv[1]))
t, noise, chance, x = random.random(400), random.standard_normal(400), random.random(400), sm.Local("t")
fit = sm.fit({model}, {{"t": t, "y": {response}}}, "y")
print(fit.summary())
fit.plot().savefig("fit.png")
"""
# The model and its response.
JOBS = {
    "Two Gaussians": ("sm.Mixture([sm.Gaussian()] * 2)", "noise + 4 * (chance > 0.6)"),
    "Rain": (
        "sm.Mixture([sm.Zero(), sm.Binomial(7, x)], weights=x)",
        "random.binomial(7, 0.5 + 0.2 * np.cos(6 * t)) * (chance > 0.3 + 0.15 * np.sin(6 * t))",
    ),
    "Lines with local weights": (
        "sm.Mixture([sm.Gaussian(sm.Linear('t'))] * 2, weights=x)",
        "np.where(chance < 0.3 + 0.4 * t, 2 * t, 5 - t) + 0.45 * noise",
    ),
    "Two local Gaussians": (
        "sm.Mixture([sm.Gaussian(x, x)] * 2, weights=x)",
        "np.where(chance < 0.4 + 0.2 * t, np.cos(5 * t), 3 + np.sin(4 * t)) + 0.45 * noise",
    ),
    "Null and `Symmetric`": ("sm.Mixture([sm.Gaussian(0.0), sm.Symmetric()])", "noise + 4 * (chance > 0.6)"),
    "Null and `Shifted`": (
        "sm.Mixture([sm.Gaussian(), sm.Shifted('c0')])",
        "noise + 4 * (chance > 0.9) - 4 * (chance < 0.1)",
    ),
    "Lines with a tied `Symmetric`": (
        "sm.Mixture([sm.Symmetric(sm.Linear('t'), tie='errors')] * 2)",
        "np.where(chance < 0.4, 2 * t, 5 - t) + 0.45 * noise",
    ),
    "A random intercept": (
        "sm.Mixture([sm.Poisson(sm.Mixing(-2, 4) + sm.Linear('t'))])",
        "random.poisson(np.exp(0.5 + 1.5 * (chance > 0.5) + 0.8 * t))",
    ),
}
FONTS = tempfile.TemporaryDirectory()


def seconds(folder, code, *arguments):
    # With no bytecode kept, each process would compile our source again, which an installed package never does.
    unusual = ("SEMIMIX_NO", "JAX_", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unusual)}
    # Matplotlib's own cache stays where it is, or each process would index the fonts again.
    environment |= {"XDG_CACHE_HOME": folder, "MPLBACKEND": "agg", "MPLCONFIGDIR": FONTS.name}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - began


def one_round(code, seed):
    with tempfile.TemporaryDirectory() as folder:
        return seconds(folder, IMPORTS), seconds(folder, code, str(seed)), seconds(folder, code, str(seed + 100))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    options = parser.parse_args()
    seconds(FONTS.name, IMPORTS + ", semimix_jax")
    print("| Model | Imports | Empty cache | Ratio | A later process | Ratio |")
    print("|---|---|---|---|---|---|")
    for name in options.only:
        model, response = JOBS[name]
        rounds = [one_round(JOB.format(model=model, response=response), seed) for seed in range(options.rounds)]
        cells = [name, f"{statistics.median(times[0] for times in rounds):.1f} s"]
        for k in (1, 2):
            ratio = statistics.median(times[k] / times[0] for times in rounds)
            cells += [f"{statistics.median(times[k] for times in rounds):.1f} s"]
            cells += [f"{ratio:.2f}"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
