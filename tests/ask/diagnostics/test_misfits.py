import numpy as np
import pandas as pd
import pytest
import shared_labels
from findings import POISSON, autoregressive, counts, poisson_fit
from scipy import stats
from zoo import ROWS, fit_case, fitted, quietly, rain_data, signal_data

import semimix_jax as sm


def checked(factor, **options):
    return sm.fit(POISSON, counts(factor=factor), "y").check(**options)


def rejections(checks):
    return (pd.DataFrame([check.tests["p_value"] for check in checks]) < 0.05).mean()


def slow_drift(random, x):
    return np.exp(0.5 * np.sin(np.arange(len(x)) / 5))


@pytest.mark.parametrize(
    "factor, test, advice",
    [
        (lambda random, x: random.gamma(3, 1 / 3, len(x)), "dispersion", "NegativeBinomial in place of Poisson"),
        (lambda random, x: random.random(len(x)) > 0.15, "zeros", "Zero()"),
        (lambda random, x: np.exp(0.6 * np.sin(6.3 * x)), "pattern along x", "Spline('x') in c0.rate, in place of"),
        (lambda random, x: np.where(random.random(len(x)) < 0.3, 3, 1), "uniformity", "one more Poisson component"),
        (lambda random, x: np.where(np.arange(len(x)) == 7, 9, 1), "outliers", "in row 7"),
        (lambda random, x: random.gamma(1 / x**4, x**4), "spread along x", "NegativeBinomial"),
        (slow_drift, "serial dependence", "Markov"),
    ],
)
def test_a_misfit_is_found_and_a_model_is_named(factor, test, advice):
    check = checked(factor)
    assert check.tests.loc[test, "is_misfit"] and not check.passed
    assert advice in " ".join(check.tests.loc[test, ["finding", "advice"]])
    assert check.tests.loc[test, "finding"] in " ".join(str(check).split())


def test_counts_that_heap_on_one_value_are_found():
    data = counts()
    data.loc[(data["y"] == 4) & (data.index % 2 == 0), "y"] = 5
    fit = sm.fit(POISSON, data, "y")
    found = fit.check().tests.loc["small counts"]
    assert found["is_misfit"] and "responses of 5," in found["finding"]
    assert found["size"] == pytest.approx(np.sum(data["y"] == 5) / stats.poisson.pmf(5, fit.predict()).sum())


def test_the_sizes_agree_with_scipy():
    data = signal_data()
    fit = sm.fit(sm.Mixture([sm.Gaussian()]), data, "y")
    sizes, z = fit.check().tests["size"], stats.zscore(data["y"])
    assert list(sizes.index) == ["uniformity", "dispersion", "outliers", "serial dependence"]
    assert sizes["uniformity"] == pytest.approx(stats.kstest(z, "norm").statistic, abs=0.01)
    assert sizes["dispersion"] == pytest.approx(1)
    assert sizes["serial dependence"] == pytest.approx(stats.pearsonr(z[1:], z[:-1]).statistic, abs=1e-3)
    zeros = np.sum(counts()["y"] == 0) / stats.poisson.pmf(0, poisson_fit().predict()).sum()
    assert poisson_fit().check().tests.loc["zeros", "size"] == pytest.approx(zeros)


def test_the_zeros_beside_a_density_are_those_of_its_weight():
    random = np.random.default_rng(0)
    y = random.normal(5, 1, ROWS) * (np.arange(ROWS) % 4 > 0)
    tests = sm.fit(sm.Mixture([sm.Zero(), sm.Gaussian()], (0.1, 0.9)), y).check().tests
    assert tests.loc["zeros", "size"] == pytest.approx(2.5) and tests.loc["zeros", "is_misfit"]


RIGHT = {
    "poisson": lambda seed: sm.fit(POISSON, counts(seed), "y"),
    "curves": lambda seed: fit_case("rain", rain_data(seed)),
    "groups": lambda seed: sm.fit(shared_labels.CLASSES, shared_labels.subjects(seed), "y"),
    "chain": lambda seed: sm.fit(shared_labels.REGIMES, shared_labels.series(seed), "y"),
}


@pytest.mark.quick_for("poisson")
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_model_is_rejected_no_more_often_than_the_level(name):
    checks = [quietly(RIGHT[name], seed).check() for seed in range(100)]
    assert 0 < rejections(checks).max() <= 0.07
    assert np.mean([not check.passed for check in checks]) <= 0.05


def test_clusters_keep_their_shocks_from_passing_for_a_misfit():
    def draw(seed):
        random = np.random.default_rng(seed)
        x, shock = random.standard_normal((2, 20)).repeat(20, axis=1)
        return {"x": x, "site": np.arange(ROWS) // 20, "y": x + shock + random.standard_normal(ROWS)}

    line = sm.Mixture([sm.Gaussian(sm.Linear("x"))])
    alone, together = (
        rejections(quietly(sm.fit, line, draw(seed), "y", cluster=cluster).check() for seed in range(40))
        for cluster in (None, "site")
    )
    assert alone[["pattern along x", "serial dependence"]].min() > 0.8
    assert together.max() <= 0.075


def test_clusters_that_are_neighbours_again_and_again_show_no_serial_dependence():
    def check(seed):
        random, person = np.random.default_rng(seed), np.arange(ROWS) % 20
        x, noise = random.standard_normal((2, ROWS))
        data = {"x": x, "person": person, "y": x + random.standard_normal(20)[person] + noise}
        return quietly(sm.fit, sm.Mixture([sm.Gaussian(sm.Linear("x"))]), data, "y", cluster="person").check()

    assert rejections(map(check, range(60)))["serial dependence"] <= 0.07


def test_a_right_model_passes_and_names_are_shown_as_typed():
    assert fitted("rain").check().passed and "No misfit was found" in str(fitted("rain").check())
    data = counts().rename(columns={"unused": "<b>$x_$"})
    check = sm.fit(POISSON, data, "y").check(along="<b>$x_$")
    assert "along &lt;b&gt;$x_$" in check._repr_html_() and "<b>" not in check._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "errors, is_symmetric",
    [
        (lambda random: random.uniform(-1, 1, 500), True),
        (lambda random: random.normal(random.choice([-2, 2], 500), 0.5), True),
        (lambda random: random.standard_t(1.5, 500), True),
        (lambda random: random.exponential(size=500), False),
    ],
)
def test_a_symmetric_line_is_held_to_symmetry_and_to_no_shape(errors, is_symmetric):
    model, x = sm.Mixture([sm.Symmetric(sm.Linear("x"))]), np.linspace(0, 1, 500)
    samples = ({"x": x, "y": 2 * x + errors(np.random.default_rng(seed))} for seed in range(20))
    passes = sum(quietly(sm.fit, model, data, "y").check().passed for data in samples)
    assert passes >= 19 if is_symmetric else passes == 0


@pytest.mark.slow
def test_the_first_advice_tells_dependent_rows_from_a_spline_that_is_too_coarse():
    model, x = sm.Mixture([sm.Gaussian(sm.Spline("x"))]), np.linspace(0, 1, 600)
    warned = 0
    for random in map(np.random.default_rng, range(8)):
        data = {"x": x, "y": np.sin(2 * np.pi * x) + 0.5 * autoregressive(random, 0.7, 600)}
        fit = quietly(sm.fit, model, data, "y")
        tests = fit.check().tests
        for advice in (*fit.warnings, *tests["advice"][tests["is_misfit"]]):
            assert "cluster=" in advice.split("size")[0]
        assert tests.loc["serial dependence", "is_misfit"]
        warned += bool(fit.warnings)
    assert warned >= 3
    assert not any("size=" in text for text in quietly(sm.fit, model, data, "y", cluster=np.arange(600) // 30).warnings)
    for noise in (0.3, 0.02):
        with pytest.warns(sm.FitWarning, match="Raise its size="):
            fit = sm.fit(model, {"x": x, "y": random.normal(np.sin(30 * np.pi * x), noise)}, "y")
        assert not fit.check().tests["advice"].str.startswith("The rows are dependent").any()
