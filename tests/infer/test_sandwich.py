"""Tests of `infer/sandwich.py`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sweeps import sweep
from zoo import (
    ROWS,
    ZOO,
    fitted,
    quietly,
)

import semimix_jax as sm
from semimix_jax.runtime.search import finish

PRECISIONS = pytest.mark.parametrize("dtype", ["float64", "float32"])


def slope_errors(family, draw, dtype):
    """The slope's error times sd(x) √n, for six seeds."""
    found = []
    for random in map(np.random.default_rng, range(6)):
        x = random.standard_normal(ROWS)
        fit = sm.fit(sm.Mixture([family]), {"x": x, "y": draw(random, x)}, "y", dtype=dtype)
        found.append(next(iter(fit.stderr().values()))[1] * x.std() * ROWS**0.5)
    return np.array(found)


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("mean", [1e3, 1e5, 1e7])
def test_a_negative_binomial_has_its_errors_at_large_counts(mean, dtype):
    def draw(random, x):
        return random.negative_binomial(1, 1 / (1 + mean * np.exp(0.3 * x)))

    np.testing.assert_allclose(slope_errors(sm.NegativeBinomial(sm.Linear("x")), draw, dtype), 1, rtol=0.3)


@pytest.mark.slow
@PRECISIONS
def test_a_beta_binomial_has_its_errors_at_many_trials(dtype):
    """A uniform probability holds the information π² / 12 about its mean's log-odds."""
    found = slope_errors(
        sm.BetaBinomial(100_000, sm.Linear("x")), lambda r, x: r.binomial(100_000, r.random(ROWS)), dtype
    )
    np.testing.assert_allclose(found, (np.pi**2 / 12) ** -0.5, rtol=0.25)


@pytest.mark.slow
def test_a_nearly_poisson_negative_binomial_keeps_its_extra_variance():
    exact, levels = stats.nbinom(3e5, 3e5 / 1.3e6), np.array([0.001, 0.3, 0.975])
    y = exact.rvs(ROWS, random_state=0)
    fit = sm.fit(sm.Mixture([sm.NegativeBinomial(1e6, 3e5)]), y)
    np.testing.assert_allclose(fit.cdf(), exact.cdf(y), rtol=1e-8)
    np.testing.assert_array_equal(fit.quantile(levels)[0], exact.ppf(levels))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.quick_for("rain", "gaussians", "curves", "lines")
@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("held-out", "splines", "sites")])
def test_influences_are_finite_differences_of_refits(name):
    """A refit would choose a stop or a spread again, which influences take as known. Linked rows have other errors."""
    fit, size = fitted(name), 1e-4
    job, direction = fit._estimate.job, np.random.default_rng(0).standard_normal(ROWS)

    def refit(step):
        """On the fit's own grids and lattice."""
        problem = job.program.problem._replace(tolerance=np.float64(1e-13))
        problem = problem.with_rows(frequency=problem.rows.frequency + step * np.pad(direction, (0, 48)))
        report = job.run(finish, job.program.with_problem(problem), fit._estimate.state)
        return job.program.user_params(report.solution.state)

    above, below, influence, stderr = refit(size), refit(-size), fit.influence(), quietly(fit.stderr)
    for key, values in influence.items():
        slope = (above[key] - below[key]) / (2 * size)
        np.testing.assert_allclose(
            np.tensordot(direction, values, 1), slope, atol=2e-3 * np.abs(slope).max(), err_msg=key
        )
        if fit.model.labels is None:
            np.testing.assert_allclose(stderr[key], np.linalg.norm(values, axis=0), rtol=1e-4, atol=1e-6, err_msg=key)
