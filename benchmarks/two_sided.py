"""`Shifted` on simulated z-values: the true and the stated false discovery rate, and power, at a local rate of 0.2.

Effects are uniform from 2.5 to 4.5 spreads, or inside the gap from 1 to 2. The rule that knows the truth cuts its own
local rate at 0.2. The true rate is the mean share of false discoveries, which is 0 where there are none.

A free null is N(−0.12, 0.75²). A cell has the true rate, the stated rate, and the power relative to that rule. There
are 200 replicates of 1000 rows, 20 of 10,000 and 4 of 100,000.
"""

import itertools

import numpy as np
from common import arguments, show
from scipy import stats
from speed import timed

import semimix_jax as sm

NULLS = {"known": (0.0, 1.0), "free": (-0.12, 0.75)}
BEYOND, INSIDE = (2.5, 4.5), (1.0, 2.0)


def model(null):
    return sm.Mixture({"null": sm.Gaussian(*NULLS[null] * (null == "known")), "signal": sm.Shifted("null")})


def draw(random, n, share, tails, null, sizes=BEYOND):
    """The z-values, which are signal, and their true local rates."""
    is_signal, signs = random.random(n) < share, [1, -1][:tails]
    u = random.standard_normal(n) + is_signal * random.choice(signs, n) * random.uniform(*sizes, n)
    signal = np.mean([stats.norm.cdf(s * u - sizes[0]) - stats.norm.cdf(s * u - sizes[1]) for s in signs], axis=0)
    own = (1 - share) * stats.norm.pdf(u)
    return NULLS[null][0] + NULLS[null][1] * u, is_signal, own / (own + share * signal / np.ptp(sizes))


def study(n, share, tails, null, replicates, sizes=BEYOND):
    random, found = np.random.default_rng([n, tails]), []
    for _ in range(replicates):
        z, is_signal, rates = draw(random, n, share, tails, null, sizes)
        chosen = sm.fit(model(null), z).discoveries()
        true, best = np.sum(chosen.selected & is_signal), np.sum((rates <= 0.2) & is_signal)
        found.append([(chosen.count - true) / max(chosen.count, 1), chosen.fdr, true, best])
    actual, stated, true, best = np.mean(found, axis=0)
    return actual, stated, true / max(best, 1e-9)


def table(replicates, sizes, counts, shares):
    rows = []
    for n, share in itertools.product(counts, shares):
        row = {"Rows": f"{n:,}", "Signal": f"{share:.0%}"}
        for null, tails in itertools.product(NULLS, (1, 2)):
            actual, stated, power = study(n, share, tails, null, max(replicates * 1000 // n, 4), sizes)
            row[f"{null.title()} null, {tails} tail(s)"] = f"{actual:.3f}, {stated:.3f}; {power:.2f}"
        rows.append(row)
    return rows


def nulls(replicates):
    def count(n, null):
        random, many = np.random.default_rng(n), max(replicates * 1000 // n, 10)
        return np.mean([sm.fit(model(null), draw(random, n, 0, 1, null)[0]).discoveries().count for _ in range(many)])

    return [
        {"Rows": f"{n:,}"} | {f"{null.title()} null": count(n, null) for null in NULLS} for n in (1000, 10_000, 100_000)
    ]


def speed(_):
    z = draw(np.random.default_rng(0), 1_000_000, 0.08, 2, "free")[0]
    p_values = 2 * stats.norm.sf(np.abs(z))
    ours, peer = (
        timed(lambda: sm.fit(model("free"), z).local_fdr(), 5)[1],
        timed(lambda: stats.false_discovery_control(p_values), 5)[1],
    )
    return [{"Ours": f"{ours:.2f} s", "SciPy": f"{peer:.3f} s", "Ratio": f"{ours / peer:.1f}"}]


def main():
    parts = {
        "beyond": ("True and stated FDR; power", lambda r: table(r, BEYOND, (1000, 10_000, 100_000), (0.01, 0.1, 0.3))),
        "inside": ("The same, inside the gap", lambda r: table(r, INSIDE, (10_000,), (0.1, 0.3))),
        "nulls": ("Mean discoveries among pure nulls", nulls),
        "speed": ("A million z-values with their local rates, warm", speed),
    }
    options = arguments(__doc__, 200, tuple(parts))
    for title, part in map(parts.get, options.only):
        show(title, part(options.replicates))


if __name__ == "__main__":
    main()
