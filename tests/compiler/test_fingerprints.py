"""Tests of `compiler/fingerprints.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from zoo import (
    fitted,
)

import semimix_jax as sm


@pytest.mark.slow
@pytest.mark.parametrize("kind", [int, np.array, jnp.array])
def test_a_function_that_reads_a_loops_variable_is_evaluated_anew(kind):
    fit, state = fitted("rain"), {}
    replicates = sm.bootstrap(fit, 8)

    def dry_spell(params):
        return (1 - params["wet.prob"]) ** state["days"]

    for days in (1, 3, 7):
        state["days"] = kind(days)
        for frame in (fit.estimate(dry_spell), fit.curve(dry_spell), replicates.curve(dry_spell)):
            np.testing.assert_allclose(frame["estimate"], (1 - fit.params["wet.prob"]) ** days)


@pytest.mark.slow
def test_a_family_that_reads_a_variable_is_never_stale():
    state = {"sd": 1.0}

    class Bell(sm.Family):
        mean: sm.Form = sm.parameter(sm.domains.REAL)

        def log_density(self, y, mean):
            return jax.scipy.stats.norm.logpdf(y, mean, state["sd"])

        def sample(self, key, size, mean):
            return mean + state["sd"] * jax.random.normal(key, size)

    y, fits = np.linspace(-1, 2, 50), []
    for state["sd"] in (1.0, 3.0):
        fits.append(sm.fit(sm.Mixture([Bell()]), y))
        assert fits[-1].log_likelihood == pytest.approx(stats.norm.logpdf(y, 0.5, state["sd"]).sum())
    with pytest.raises(sm.ModelError, match="no longer computes what it did"):
        fits[0].log_prob()
