"""Tests of `solve/maximum_likelihood.py`, with its solver and the errors that come from its curvatures."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pytest
import statsmodels.api as statsmodels
from oracles import inflated, maximise
from programs import solved_params
from scipy import stats
from scipy.special import expit, softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from zoo import ROWS, assert_close, fit_case, fitted, parallel_data, quietly

import semimix_jax as sm
from semimix_jax.compiler import choice
from semimix_jax.terms.basis import BasisTerm

LINE = sm.Linear("x")
INFLATED = sm.Mixture([sm.Zero(), sm.NegativeBinomial(LINE)], LINE)
KEYS = ("c1.weight", "c1.mean", "c1.concentration")


def inflated_data(seed=0):
    random = np.random.default_rng(seed)
    x = random.random(ROWS)
    counts = random.negative_binomial(3, 3 / (3 + np.exp(1 + x)))
    return {"x": x, "y": counts * (random.random(ROWS) < expit(2 - 2 * x))}


def log_masses(v, data):
    x, y = data["x"], data["y"]
    return inflated(y, expit(-v[0] - v[1] * x), stats.nbinom.pmf(y, v[4], v[4] / (v[4] + np.exp(v[2] + v[3] * x))))


def flat(params):
    return np.hstack([params[key] for key in KEYS])


@functools.cache
def inflated_fit():
    return sm.fit(INFLATED, inflated_data(), "y")


def test_it_reaches_the_maximum_in_a_few_steps_with_the_sandwich_of_finite_differences():
    fit, rows = inflated_fit(), functools.partial(log_masses, data=inflated_data())
    best, top = maximise(lambda v: rows(v).sum(), [0, 0, 1, 0, 1], [(-9, 9)] * 4 + [(0.1, 99)])
    np.testing.assert_allclose(flat(fit.params), best, atol=1e-4)
    assert (fit.method, fit.log_likelihood) == ("em", pytest.approx(top))
    assert fit.steps < 15
    assert "Newton's method" in str(fit.program)
    influences = approx_fprime(best, rows, centered=True) @ np.linalg.inv(-approx_hess(best, lambda v: rows(v).sum()))
    np.testing.assert_allclose(flat(fit.stderr()), np.linalg.norm(influences, axis=0), rtol=1e-3)
    np.testing.assert_allclose(fit.influence("c1.mean"), influences[:, 2:4], atol=1e-5)


def test_the_jackknife_is_close_to_refits_without_each_cluster():
    fit, groups = inflated_fit(), np.arange(ROWS) % 40
    refits = [sm.fit(INFLATED, inflated_data(), "y", case_weights=1.0 * (groups != k)) for k in range(40)]
    moves = np.array([flat(refit.params) for refit in refits]) - flat(fit.params)
    expected = np.sqrt(39 * np.mean(moves**2, axis=0))
    np.testing.assert_allclose(flat(fit.stderr("jackknife", cluster=groups)), expected, rtol=0.06)


def test_leaving_out_rows_is_leaving_out_clusters_of_one():
    fit = inflated_fit()
    assert_close(fit.stderr("jackknife"), fit.stderr("jackknife", cluster=np.arange(ROWS)), 1e-5)


@pytest.mark.slow
def test_the_jackknife_sees_how_far_the_means_shrink_a_spread():
    fit, data = fitted("parallel"), parallel_data()
    refits = [fit_case("parallel", data, case_weights=1.0 - row, start=fit.params) for row in np.eye(ROWS)]
    bias = (ROWS - 1) * np.mean([refit.params["c0.sd"] - fit.params["c0.sd"] for refit in refits])
    found = fit.estimate(lambda params: params["c0.sd"]).iloc[0]
    assert found["estimate"] - (found["lower"] + found["upper"]) / 2 == pytest.approx(bias, abs=0.05 * found["stderr"])


@pytest.mark.slow
def test_it_runs_under_jit_vmap_and_grad():
    fit, responses = inflated_fit(), np.stack([inflated_data()["y"], inflated_data()["y"][::-1]]) * 1.0
    with jax.enable_x64(True):
        program = sm.compile(INFLATED, inflated_data(), "y")

        def concentration(y, weights):
            return solved_params(program.bind(response=y, case_weights=weights))[0]["c1.concentration"]

        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(concentration, 1), (0, None)))(responses, np.ones(ROWS))
    other = sm.fit(INFLATED, inflated_data() | {"y": responses[1]}, "y")
    np.testing.assert_allclose(values, [each.params["c1.concentration"] for each in (fit, other)], rtol=1e-7)
    np.testing.assert_allclose(slopes[0], fit.influence("c1.concentration"), atol=1e-7)


@dataclass(frozen=True)
class ShrunkSlope(BasisTerm):
    column: str

    @property
    def _columns(self):
        return (self.column,)

    def _basis(self, dataset):
        return {"slope": dataset.columns[self.column]}

    def _penalty(self, size):
        return 4 * np.eye(size)


@pytest.mark.slow
def test_it_has_the_optimum_and_the_errors_of_em_under_a_penalty(monkeypatch):
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    labels = (random.random(ROWS) > softmax([0 * x, 3 * x - 1, 1 - 2 * x], axis=0).cumsum(axis=0)).sum(axis=0)
    data = {"x": x, "y": random.poisson(np.array([0, 4, 20])[labels])}
    model = sm.Mixture([sm.Zero(), sm.Poisson(), sm.Poisson()], ShrunkSlope("x"))
    by_newton = sm.fit(model, data, "y")
    monkeypatch.setattr(choice, "suits_newton", lambda structure: False)
    by_em = sm.fit(model, data, "y", seed=17)  # other options, so that the estimator is chosen anew
    assert "Newton's method" in str(by_newton.program)
    assert "Newton's method" not in str(by_em.program)
    assert_close(by_newton.params, by_em.params)
    for key, errors in by_em.stderr().items():  # the one's are the model's, and the other's a sandwich
        np.testing.assert_allclose(by_newton.stderr()[key], errors, rtol=0.15)


@pytest.mark.slow
def test_many_rows_are_taken_in_blocks():
    random = np.random.default_rng(0)
    columns, sites = {f"x{k}": random.standard_normal(40_000) for k in range(20)}, random.integers(50, size=40_000)
    y, design = random.poisson(np.exp(0.3 * columns["x0"])), np.column_stack([np.ones(40_000), *columns.values()])
    fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear(*columns))]), columns | {"y": y}, "y")
    peer = statsmodels.GLM(y, design, statsmodels.families.Poisson())
    plain = peer.fit(cov_type="HC0", tol=1e-12)
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": sites, "use_correction": False}, tol=1e-12)
    np.testing.assert_allclose([fit.params["c0.rate"], fit.stderr()["c0.rate"]], [plain.params, plain.bse], atol=1e-8)
    np.testing.assert_allclose(fit.stderr(cluster=sites)["c0.rate"], clustered.bse, atol=1e-8)


@pytest.mark.slow
def test_a_rate_that_runs_to_zero_is_on_its_boundary_and_keeps_its_upper_limit():
    random = np.random.default_rng(1)
    x = random.normal(size=300)
    y = random.poisson(np.exp(2 + 0.3 * x)) * (random.random(300) > 0.3)
    with pytest.warns(sm.FitWarning, match="c0.rate is on its boundary"):
        fit = sm.fit(sm.Mixture([sm.Poisson(), sm.Poisson(LINE)]), {"x": x, "y": y}, "y")
    assert fit.stderr()["c0.rate"] == 0
    assert "inf" not in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(("family", "transform"), [(sm.Gaussian, np.positive), (sm.LogNormal, np.exp)])
def test_a_start_whose_spline_of_the_scale_collapses_on_a_few_rows_does_not_win(family, transform):
    """Lines that cross, as in Huang & Yao's first example. Such a start gains hundreds in log-likelihood."""
    random, curve, collapsed = np.random.default_rng(0), sm.Spline("x"), 0
    for _ in range(3):
        x = random.random(400)
        is_first = random.random(400) < 0.1 + 0.8 * np.sin(np.pi * x)
        y = np.where(is_first, random.normal(4 - 2 * x, 0.3), random.normal(3 * x, 0.4))
        fit = quietly(
            sm.fit, sm.Mixture([family(curve, curve)] * 2, curve), {"x": x, "y": transform(y)}, "y", max_steps=300
        )
        collapsed += any(optimum.objective < -fit.log_likelihood - 100 for optimum in fit.optima)
        assert min(values.min() for key, values in fit.params.items() if key.endswith(("sd", "scale"))) > 0.05
    assert collapsed


@pytest.mark.slow
def test_errors_that_are_proportional_to_x_are_no_collapse_where_they_pass_the_floor():
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, 2000)
    y = np.where(random.random(2000) < 0.5, random.normal(x, 0.05 * x), random.normal(2 * x, 0.1 * x))
    line = sm.Gaussian(sm.Linear("x"), sm.Linear("log_x"))
    fit = sm.fit(sm.Mixture([line] * 2), {"x": x, "log_x": np.log(x), "y": y}, "y")
    assert not fit.warnings
    np.testing.assert_allclose([fit.params["c0.sd"], fit.params["c1.sd"]], [[-3.0, 1], [-2.3, 1]], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_move_to_the_first_component_that_never_occurs_takes_no_more_steps_than_any_other(dtype):
    model = sm.Mixture([sm.Poisson(sm.Spline("x", size=6))] * 3, labels=sm.Markov("t"))
    transitions = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.0, 0.3, 0.7]])
    for seed in range(6):
        random, labels = np.random.default_rng(seed), [0]
        while len(labels) < 600:
            labels.append(random.choice(3, p=transitions[labels[-1]]))
        x = random.random(600)
        y = random.poisson(np.array([2, 15, 60])[labels] * np.exp(0.3 * np.sin(6 * x)))
        with pytest.warns(sm.FitWarning, match="c2->c0.weight is on its boundary"):
            fit = sm.fit(model, {"t": np.arange(600), "x": x, "y": y}, "y", dtype=dtype)
        assert fit.converged and fit.steps < 20
