"""Two lines whose errors share an unknown symmetric density, beside the Gaussian mixture, n = 500.

The speed part needs Rscript with mixtools.

The MSE and the coverage are those of the two slopes. A Gaussian fit that an outlier captured counts as a failure and is
left out of its MSE, which favours it.
"""

import numpy as np
from common import arguments, show
from speed import in_r, timed

import semimix_jax as sm

SLOPES = np.array([6.0, -5.0])
SYMMETRIC = sm.Mixture([sm.Symmetric(sm.Linear("x"), tie="errors")] * 2)
GAUSSIAN = sm.Mixture([sm.Gaussian(sm.Linear("x"), sm.Global("errors"))] * 2)
ERRORS = {
    "t₃": lambda random: random.standard_t(3, 500),
    "normal": lambda random: random.standard_normal(500),
}


def draw(random, errors):
    x, is_first = random.uniform(0, 2, 500), random.random(500) < 0.35
    return {"x": x, "y": np.where(is_first, 1 + SLOPES[0] * x, 8 + SLOPES[1] * x) + ERRORS[errors](random)}


def slopes(fit):
    """The rows of the summary, steepest rise first."""
    return fit.summary().table.loc[["c0.center[x]", "c1.center[x]"]].sort_values("estimate", ascending=False)


def accuracy(replicates):
    rows = []
    for errors in ERRORS:
        random, found = np.random.default_rng(2), []
        for _ in range(replicates):
            data = draw(random, errors)
            ours, params = slopes(sm.fit(SYMMETRIC, data, "y")), sm.fit(GAUSSIAN, data, "y").params
            theirs = sorted((params[f"c{c}.mean"][1] for c in (0, 1)), reverse=True)
            covered = (ours["lower"] <= SLOPES) & (ours["upper"] >= SLOPES)
            found.append([(ours["estimate"] - SLOPES) ** 2, (theirs - SLOPES) ** 2, covered])
        own, _, coverage = np.mean(found, axis=0)
        # An outlier can capture a Gaussian component. Such fits are left out of its MSE, which favours it.
        sound = [squares for _, squares, _ in found if squares.max() < 4]
        gaussian = np.mean(sound, axis=0)
        ratio = own.sum() / gaussian.sum()
        rows.append(
            {"Errors": errors, "MSE": f"{own.mean():.4f}", "Gaussian mixture's": f"{gaussian.mean():.4f}"}
            | {"Its failures": replicates - len(sound)}
            | {"Ratio": f"{ratio:.2f}"}
            | {"Coverage": ", ".join(f"{share:.1%}" for share in coverage)}
        )
    return rows


def speed(_):
    data = draw(np.random.default_rng(0), "t₃")
    ours, peer = timed(lambda: sm.fit(SYMMETRIC, data, "y"))[1], in_r("symmetric_lines", data)[1]
    ratio = f"{peer / ours:.0f} × faster"
    return [{"Ours": f"{1e3 * ours:.0f} ms", "spregmix": f"{peer:.1f} s", "Ratio": ratio}]


def main():
    parts = {"accuracy": ("Accuracy, {} replicates", accuracy), "speed": ("One fit, warm", speed)}
    options = arguments(__doc__, 300, tuple(parts))
    for title, part in map(parts.get, options.only):
        show(title.format(options.replicates), part(options.replicates))


if __name__ == "__main__":
    main()
