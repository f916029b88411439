"""Tests of `numerics/smoothing/vertices.py`, and of the M-step that uses them."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import gaussian_kernel, inflated, maximise
from scipy import stats
from zoo import ROWS, assert_close, quietly

import semimix_jax as sm
from semimix_jax.numerics.smoothing.smoother import Smoother, Windows

CURVE = sm.Local("x", bandwidth=0.06)
HURDLE_PART = sm.Mixture([sm.Positive(sm.Poisson(CURVE))])


@jax.jit
def totals_at_vertices(smoother, x, y, curve):
    """Of y times the curve at the window's own grid point."""
    vertices = Windows(smoother, x).vertices
    return vertices.total(vertices.in_cells(y) * vertices.interpolate(curve)), vertices.is_vertex


@pytest.mark.parametrize("period", [None, 1.1])
@given(bandwidth=st.floats(0.002, 0.7), seed=st.integers(0, 1000))
def test_a_vertex_has_its_own_totals_on_any_grid(period, bandwidth, seed):
    random = np.random.default_rng(seed)
    x, y, grid, curve = (
        random.uniform(-0.2, 1.2, 200),
        random.random(200),
        np.sort(random.random(60)),
        random.random(60),
    )
    with jax.enable_x64(True):
        smoother = Smoother(grid, bandwidth, period, None, "gaussian", False, 0, 0, 20)
        found, is_vertex = jax.device_get(totals_at_vertices(smoother, x, y, curve))
    kernel = np.maximum(gaussian_kernel(x, grid, bandwidth, period) - np.exp(-0.5 * 4.5**2), 0)
    assert is_vertex.sum() >= 12
    np.testing.assert_allclose(found[is_vertex], (y @ kernel * curve)[is_vertex], atol=1e-7)


def counts(seed=0):
    random = np.random.default_rng(seed)
    x = random.random(ROWS)
    rate = np.exp(1 + np.sin(2 * np.pi * x))
    return {"x": x, "y": stats.poisson.ppf(random.uniform(np.exp(-rate), 1), rate)}


@functools.cache
def fit_of_counts():
    return sm.fit(HURDLE_PART, counts(), "y")


def test_a_curve_lies_within_a_tenth_of_an_error_of_each_local_maximum():
    fit, (x, y) = fit_of_counts(), counts().values()
    best = [
        maximise(lambda v, k=k: k @ (stats.poisson.logpmf(y, v) - stats.poisson.logsf(0, v)), [3], [(0.01, 20)])[0][0]
        for k in gaussian_kernel(x, fit.grids["c0.rate"], 0.06).T
    ]
    assert 1e-4 < np.max(np.abs(fit.params["c0.rate"] - best) / fit.stderr()["c0.rate"]) < 0.1
    assert "20 vertices" in str(fit.program)


def test_the_influences_are_those_of_refits():
    nudge = 1e-4 * np.cos(np.arange(ROWS))
    above, below = (sm.fit(HURDLE_PART, counts(), "y", case_weights=1 + sign * nudge) for sign in (1, -1))
    change = (above.params["c0.rate"] - below.params["c0.rate"]) / 2
    np.testing.assert_allclose(nudge @ fit_of_counts().influence("c0.rate"), change, atol=1e-9)


def test_a_gap_wider_than_the_kernel_disturbs_nothing_else():
    x, y = counts().values()
    data = {"x": x + 2 * (x > 0.5), "y": y}
    with pytest.warns(sm.FitWarning, match="empty|no rows"):
        fit = sm.fit(HURDLE_PART, data, "y")
    exact = quietly(sm.fit, HURDLE_PART, data, "y", exact_windows=True)
    assert fit.converged
    is_far = np.abs(fit.grids["c0.rate"] - 1.5) < 1 - 2 * 0.06  # where the kernel's last rows hold the estimate
    np.testing.assert_array_equal(*(np.isnan(each.params["c0.rate"]) for each in (fit, exact)))
    np.testing.assert_allclose(fit.params["c0.rate"][~is_far], exact.params["c0.rate"][~is_far], rtol=0.005)


def test_a_stretch_with_no_events_reaches_the_boundary():
    x, y = counts().values()
    fit = quietly(sm.fit, HURDLE_PART, {"x": x, "y": np.where(x < 0.5, y, 1)}, "y")
    assert fit.converged
    assert fit.params["c0.rate"][-1] < 1e-6
    assert any("boundary of 0" in doubt for doubt in fit.warnings)


@pytest.mark.slow
def test_a_local_likelihood_with_hidden_labels_is_maximised_from_vertices():
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    y = random.negative_binomial(1, 1 / (1 + np.exp(3 + np.sin(2 * np.pi * x)))) * (random.random(ROWS) > 0.2 + x / 4)
    model = sm.Mixture([sm.Zero(), sm.NegativeBinomial(CURVE, 1)], CURVE)
    fit = sm.fit(model, {"x": x, "y": y}, "y")
    best = [
        maximise(
            lambda v, k=k: k @ inflated(y, v[0], stats.nbinom.pmf(y, 1, 1 / (1 + 20 * v[1]))),
            [0.3, 1],
            [(0, 0.9), (0.05, 20)],
        )[0]
        for k in gaussian_kernel(x, fit.grids["c1.mean"], 0.06).T[::7]
    ]
    assert (fit.method, fit.program.estimator.structure.reduction) == ("local", None)
    for key, expected in zip(("c0.weight", "c1.mean"), np.transpose(best) * [[1], [20]]):
        assert np.max(np.abs(fit.params[key][::7] - expected) / fit.stderr()[key][::7]) < 0.1


@pytest.mark.slow
def test_a_batch_and_a_saved_fit_keep_the_vertices(tmp_path):
    fit = fit_of_counts()
    fits = sm.fit_many(HURDLE_PART, counts(), counts()["y"][None])
    assert_close({key: values[0] for key, values in fits.params.items()}, fit.params)
    fit.save(tmp_path / "fit")
    assert_close(sm.load(tmp_path / "fit").stderr(), fit.stderr())
