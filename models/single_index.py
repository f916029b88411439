"""Two regressions that follow one unknown direction in three predictors (Xiang & Yao, 2020). Simulated data."""

import numpy as np

import semimix_jax as sm

z = sm.Local(sm.Index("x1", "x2", "x3"), bandwidth=0.05)
model = sm.Mixture([sm.Gaussian(mean=z, sd=z)] * 2, weights=z)

truth = {
    "index": [1, 1, 1],
    "c0.mean": lambda z: np.cos(np.sqrt(3) * np.pi * z),
    "c0.sd": 0.3,
    "c1.mean": lambda z: 3 - np.sin(2 * np.pi * z / np.sqrt(3)),
    "c1.sd": 0.7,
    "c1.weight": lambda z: 0.5 + 0.3 * np.sin(np.pi * z),
}
data = dict(zip(("x1", "x2", "x3"), np.random.default_rng(0).random((3, 400))))
data["y"] = sm.simulate(model, truth, data)

fit = sm.fit(model, data, response="y")
print(fit.summary())
fit.plot().savefig("single_index.png")
