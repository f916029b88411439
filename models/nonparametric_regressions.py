"""Two regressions whose weights, means and spreads are all smooth (Huang, Li & Wang, 2013). Simulated data."""

import numpy as np

import semimix_jax as sm

x = sm.Local("x")
model = sm.Mixture([sm.Gaussian(mean=x, sd=x)] * 2, weights=x)

truth = {
    "c0.mean": lambda x: np.cos(3 * np.pi * x),
    "c0.sd": lambda x: 0.5 * np.exp(-0.2 * x),
    "c1.mean": lambda x: 3 - np.sin(2 * np.pi * x),
    "c1.sd": lambda x: 0.6 * np.exp(0.5 * x),
    "c1.weight": lambda x: 1 / (1 + np.exp(-0.5 * x)),
}
data = {"x": np.random.default_rng(0).random(400)}
data["y"] = sm.simulate(model, truth, data)

fit = sm.fit(model, data, response="y")
print(fit.summary())
fit.plot().savefig("nonparametric_regressions.png")
