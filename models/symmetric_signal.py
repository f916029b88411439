"""A normal null beside a signal of unknown symmetric shape (Xiang, Yao & Wu, 2014). Simulated data."""

import semimix_jax as sm

model = sm.Mixture({"null": sm.Gaussian(mean=0.0), "signal": sm.Symmetric()})

truth = {"null.weight": 0.7, "null.sd": 1, "signal.center": 3, "signal.density": lambda distance: distance < 1}
scores = sm.simulate(model, truth, 1000)

fit = sm.fit(model, scores)
print(fit.summary())
print(fit.discoveries(threshold=0.2))
fit.plot().savefig("symmetric_signal.png")
