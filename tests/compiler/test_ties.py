"""Tests of `compiler/ties.py`."""

import jax
import numpy as np
import pytest
from zoo import assert_close, quietly

import semimix_jax as sm
from semimix_jax.compiler.ties import Ties

SPELLS = sm.Mixture([sm.Poisson(sm.Mixing(0, 30, 40))])


def counts(rows):
    random = np.random.default_rng(0)
    return random.poisson(random.gamma(3, 2, rows)).astype(float)


def ties_of(model, data, **options):
    return Ties.of(jax.tree.map(np.asarray, sm.compile(model, data, "y", **options)))


def test_only_rows_that_agree_in_everything_are_merged():
    data = {"y": counts(6000), "x": np.arange(6000) % 3.0, "z": np.arange(6000.0), "pair": np.arange(6000) // 2}
    places = ties_of(sm.Mixture([sm.Poisson(sm.Linear("x"))]), data).places[:6000]
    assert len(set(places)) == len(set(zip(data["x"], data["y"]))) == len(set(zip(places, data["x"], data["y"])))
    assert ties_of(sm.Mixture([sm.Poisson(sm.Linear("z"))]), data) is None
    assert ties_of(sm.Mixture(SPELLS.families, labels=sm.Grouped("pair")), data) is None
    assert ties_of(SPELLS, data, method="predictive-recursion") is None
    assert ties_of(SPELLS, data, case_weights=np.full(6000, 0.5)) is None


@pytest.mark.slow
def test_many_counts_are_fitted_as_their_frequency_table():
    y = counts(100_000)
    values, frequencies = np.unique(y, return_counts=True)
    fit, table = quietly(sm.fit, SPELLS, np.append(y, np.nan)), sm.fit(SPELLS, values, case_weights=frequencies)
    assert len(Ties.of(fit._estimate.program).examples) < 100
    assert (fit.steps, fit.log_likelihood) == (table.steps, pytest.approx(table.log_likelihood))
    assert_close(fit.params, table.params)
    assert_close(fit.stderr(), table.stderr())
    np.testing.assert_allclose(fit.curve("c0.rate"), table.curve("c0.rate"), atol=1e-8)
    np.testing.assert_allclose(fit.posterior_mean()[:-1], table.posterior_mean()[np.searchsorted(values, y)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rows"),
    [(SPELLS, 6000), (sm.Mixture([sm.Zero(), sm.Poisson(sm.Local("x", grid=10, degree=1))]), 40_000)],
    ids=["mixing", "curve"],
)
def test_merging_changes_no_answer(model, rows, monkeypatch):
    x = np.arange(rows) % 20.0
    data = {"x": x, "y": counts(rows) * (np.arange(rows) % 7 > 0) + (x > 9), "block": np.arange(rows) // 150}

    def answers():
        fit = quietly(sm.fit, model, data, "y")
        return fit.params, fit.bandwidths, fit.stderr(), fit.stderr(cluster="block")

    merged = answers()
    monkeypatch.setattr(Ties, "of", lambda program: None)
    for found, expected in zip(merged, answers()):
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-5, atol=1e-9)
