"""Standard errors over the whole range of each family, on many rows, and on declarations drawn at random."""

import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from zoo import ROWS, quietly

import semimix_jax as sm
from semimix_jax.estimators.steps.newton import newton_step

_spec = importlib.util.spec_from_file_location("sweep", Path(__file__).parents[1] / "benchmarks" / "sweep.py")
sweep = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sweep)

PRECISIONS = pytest.mark.parametrize("dtype", ["float64", "float32"])


def slope_errors(family, draw, dtype):
    """The slope's error times sd(x) √n, for six seeds."""
    found = []
    for random in map(np.random.default_rng, range(6)):
        x = random.standard_normal(ROWS)
        fit = sm.fit(sm.Mixture([family]), {"x": x, "y": draw(random, x)}, "y", dtype=dtype)
        found.append(next(iter(fit.stderr().values()))[1] * x.std() * ROWS**0.5)
    return np.array(found)


@PRECISIONS
@pytest.mark.parametrize("mean", [1e3, 1e5, 1e7])
def test_a_negative_binomial_has_its_errors_at_large_counts(mean, dtype):
    def draw(random, x):
        return random.negative_binomial(1, 1 / (1 + mean * np.exp(0.3 * x)))

    np.testing.assert_allclose(slope_errors(sm.NegativeBinomial(sm.Linear("x")), draw, dtype), 1, rtol=0.3)


@PRECISIONS
def test_a_beta_binomial_has_its_errors_at_many_trials(dtype):
    """A uniform probability holds the information π² / 12 about its mean's log-odds."""
    found = slope_errors(
        sm.BetaBinomial(100_000, sm.Linear("x")), lambda r, x: r.binomial(100_000, r.random(ROWS)), dtype
    )
    np.testing.assert_allclose(found, (np.pi**2 / 12) ** -0.5, rtol=0.25)


def test_a_nearly_poisson_negative_binomial_keeps_its_extra_variance():
    exact, levels = stats.nbinom(3e5, 3e5 / 1.3e6), np.array([0.001, 0.3, 0.975])
    y = exact.rvs(ROWS, random_state=0)
    fit = sm.fit(sm.Mixture([sm.NegativeBinomial(1e6, 3e5)]), y)
    np.testing.assert_allclose(fit.cdf(), exact.cdf(y), rtol=1e-8)
    np.testing.assert_array_equal(fit.quantile(levels)[0], exact.ppf(levels))


def test_a_failed_line_search_does_not_reach_the_derivative():
    def step(target):
        def loss(x, target):
            return jnp.sum((x - target) ** 2) + 10 * jnp.any(x != 0)  # every trial is worse

        return newton_step(loss, jnp.zeros(1), target, *jnp.array([[-9.0], [9.0], [0.1]]))[0]

    assert abs(step(0.5)[0]) < 1e-6
    assert jax.jacfwd(step)(0.5)[0] == pytest.approx(1)


@pytest.mark.parametrize(
    "order", [slice(None), np.argsort(np.arange(6000) % 2, kind="stable")], ids=["by turns", "sorted"]
)
def test_asymptotic_errors_ignore_the_order_of_many_rows(order):
    x, y = np.arange(6000.0) % 2, np.random.default_rng(0).standard_normal(6000)
    line = sm.Mixture([sm.Gaussian(sm.Linear("x"))])
    for column, expected in ((x, 2 / 6000**0.5), (1.0 * np.isin(np.arange(6000), [5, 7, 9]), 3**-0.5)):
        fit = sm.fit(line, {"x": column[order], "y": y[order]}, "y")
        assert fit.stderr("asymptotic")["c0.mean"][1] == pytest.approx(expected * fit.params["c0.sd"], rel=2e-3)


def heteroscedastic_laplace():
    random = np.random.default_rng(0)
    x = random.random(800)
    return {"x": x, "y": 3 * np.sin(2 * np.pi * x) + np.exp(x - 1) * random.laplace(size=800)}


def test_a_laplace_with_a_smooth_location_and_scale_converges():
    x = sm.Local("x")
    fit = sm.fit(sm.Mixture([sm.Laplace(x, x)]), heteroscedastic_laplace(), "y")
    assert fit.converged
    assert fit.steps < 300
    assert np.median(np.abs(fit.params["c0.loc"] - 3 * np.sin(2 * np.pi * fit.grids["c0.loc"]))) < 0.15


def test_a_laplace_sum_converges_where_its_windows_hold_few_rows():
    declaration = sweep.Declaration("Laplace", "alone", "two curves", False, 0, 1, 60, "even", "none", "float64")
    for random in map(np.random.default_rng, range(4)):
        frame = declaration.covariates(random)
        fit = sm.fit(declaration.model, frame.assign(y=declaration.responses(frame, random)), "y")
        assert fit.converged
        assert fit.steps < 300


@pytest.mark.parametrize("count", [1, 2])
def test_advice_on_convergence_fits_the_model(count):
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian()] * count), heteroscedastic_laplace()["y"], max_steps=1)
    assert "did not converge" in fit.warnings[0]
    assert ("components" in fit.warnings[0]) == (count > 1)
    assert "bandwidth" not in fit.warnings[0]


@pytest.mark.slow_for("float64", "PositiveNegativeBinomial")
@PRECISIONS
@pytest.mark.parametrize("family", sweep.KINDS)
def test_every_family_has_errors_that_agree_with_its_replicates_at_the_ends_of_its_range(family, dtype):
    kind, silent = sweep.KINDS[family], 0
    for level in (kind.levels[0], kind.levels[-1]):
        for shape in dict.fromkeys((kind.shapes[0], kind.shapes[-1])):
            declaration = sweep.Declaration(family, "alone", "line", False, level, shape, ROWS, "even", "none", dtype)
            outcome = sweep.examine(declaration, sweep.FEWEST_SILENT)
            assert not outcome.faults, declaration
            silent += outcome.silent
    assert silent >= sweep.FEWEST_SILENT


@pytest.mark.slow_for("2", "3", "5")
@pytest.mark.parametrize("number", range(6))
def test_a_slice_of_the_sweep(number):
    outcome = sweep.examine(sweep.Declaration.number(number), sweep.FEWEST_SILENT, number)
    assert outcome.silent + outcome.warned
    assert not outcome.faults


@pytest.mark.parametrize(
    ("factor", "fault"), [(1, None), (0, "zero"), (np.inf, "not finite"), (0.3, "against a spread"), (3, "against")]
)
def test_the_sweep_sees_wrong_errors(factor, fault):
    values = np.random.default_rng(0).standard_normal((30, 2))
    tables = [pd.DataFrame({"estimate": v, "stderr": factor, "lower": v - 2, "upper": v + 2}) for v in values]
    faults = sweep.judge(tables, np.ones(30, bool), np.zeros(1))
    assert [fault in text for text in faults] == [True] * (2 * bool(fault))
