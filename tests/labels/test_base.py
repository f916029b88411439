"""The seam of labels, tried with a kind that is defined here."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import semimix_jax as sm
from semimix_jax.labels.base import Labels, Posterior
from semimix_jax.labels.labelling import mix


@dataclass(frozen=True)
class OneForEachGroup(Labels):
    column: str

    @property
    def columns(self):
        return (self.column,)

    def encode(self, dataset):
        return dataset.columns[self.column].astype(int)

    independent_units = encode

    def _total(self, evaluation, values):
        groups = evaluation.problem.rows.links
        return jax.ops.segment_sum(jnp.where(evaluation.frequency > 0, values, 0), groups, len(groups))[groups]

    def posterior(self, evaluation):
        of_groups = mix([self._total(evaluation, log) for log in evaluation.log_densities], evaluation.weights)
        return Posterior(self.draws(evaluation, of_groups.log_density), of_groups.memberships)

    def draws(self, evaluation, frequency):
        return frequency / jnp.maximum(self._total(evaluation, 1.0), 1)

    def sample(self, evaluation, key):
        levels = jax.random.uniform(key, evaluation.frequency.shape)[evaluation.problem.rows.links]
        return (levels > evaluation.weights[0]).astype(int)


class Grouped(sm.Mixture):
    _labels = OneForEachGroup("group")


@pytest.mark.slow
def test_a_new_kind_of_label_gives_its_own_maximum():
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(80), random.integers(1, 9, 80))
    y = random.poisson(np.where(random.random(80) < 0.3, 2.0, 4.0)[group])

    def log_likelihood(x):
        by_group = np.array([np.bincount(group, stats.poisson.logpmf(y, rate)) for rate in x[1:]])
        return special.logsumexp(by_group, 0, np.array([[x[0]], [1 - x[0]]])).sum()

    best = optimize.minimize(lambda x: -log_likelihood(x), [0.3, 2, 4], method="Nelder-Mead", tol=1e-10)
    fit = sm.fit(Grouped([sm.Poisson()] * 2), {"group": group, "y": y}, "y")
    np.testing.assert_allclose([fit.params[key] for key in ("c0.weight", "c0.rate", "c1.rate")], best.x, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    assert "80 clusters" in fit.summary()
    memberships = fit.predict_proba()
    np.testing.assert_allclose(memberships, memberships[np.searchsorted(group, group)])
