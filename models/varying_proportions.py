"""Two straight lines whose weights vary smoothly (Huang & Yao, 2012). Simulated data."""

import numpy as np

import semimix_jax as sm

model = sm.Mixture([sm.Gaussian(mean=sm.Linear("x"))] * 2, weights=sm.Local("x"))

truth = {
    "c0.mean": [0, 3],
    "c0.sd": 0.4,
    "c1.mean": [4, -2],
    "c1.sd": 0.3,
    "c1.weight": lambda x: 0.1 + 0.8 * np.sin(np.pi * x),
}
data = {"x": np.random.default_rng(0).random(400)}
data["y"] = sm.simulate(model, truth, data)

fit = sm.fit(model, data, response="y")
print(fit.summary())
fit.plot().savefig("varying_proportions.png")
