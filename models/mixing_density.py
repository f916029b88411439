"""Poisson counts whose rate has an unknown smooth density (Chae, Martin & Walker, 2018). Simulated data."""

from scipy import stats

import semimix_jax as sm

model = sm.Mixture({"illness": sm.Poisson(rate=sm.Mixing(0, 25))})

truth = {"illness.rate": lambda rate: 0.7 * stats.gamma.pdf(rate, 3) + 0.3 * stats.norm.pdf(rate, 12, 2)}
counts = sm.simulate(model, truth, 1000)

fit = sm.fit(model, counts)
print(fit.summary())
fit.plot().savefig("mixing_density.png")
