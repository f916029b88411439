"""Tests of `families/dispersed.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import maximise
from scipy import stats
from zoo import ROWS, local, quietly

import semimix_jax as sm

RANDOM = np.random.default_rng(0)


def truncated_poisson(y, rate):
    return stats.poisson.logpmf(y, rate) - np.log(-np.expm1(-rate))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y", "log_density", "start", "tolerance"),
    [
        (
            sm.NegativeBinomial(),
            RANDOM.negative_binomial(2, 0.3, ROWS),
            lambda y, mean, k: stats.nbinom.logpmf(y, k, k / (k + mean)),
            [4, 2],
            1e-4,
        ),
        (
            sm.BetaBinomial(9),
            RANDOM.binomial(9, RANDOM.beta(2, 3, ROWS)),
            lambda y, prob, k: stats.betabinom.logpmf(y, 9, prob * k, (1 - prob) * k),
            [0.4, 5],
            1e-4,
        ),
        (sm.Positive(sm.Poisson()), 1 + RANDOM.poisson(1, ROWS), truncated_poisson, [2], 1e-4),
        (sm.Laplace(), RANDOM.laplace(3, 2, ROWS), stats.laplace.logpdf, [3, 2], 0.01),
        (
            sm.LogNormal(),
            RANDOM.lognormal(1, 2, ROWS),
            lambda y, m, s: stats.lognorm.logpdf(y, s, 0, np.exp(m)),
            [1, 2],
            1e-4,
        ),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
def test_each_family_finds_its_maximum_and_saves(family, y, log_density, start, tolerance, tmp_path):
    sm.fit(sm.Mixture([family]), y).save(tmp_path / "fit")
    fit = sm.load(tmp_path / "fit")
    best, _ = maximise(lambda v: log_density(y, *v).sum(), start, [(value / 2, 2 * value) for value in start])
    np.testing.assert_allclose(list(fit.params.values()), best, rtol=tolerance)
    assert fit.log_likelihood == pytest.approx(log_density(y, *fit.params.values()).sum())
    np.testing.assert_allclose(list(fit.stderr().values()), list(fit.stderr("asymptotic").values()), rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "simple", "limit"),
    [(sm.NegativeBinomial(), sm.Poisson(), "Poisson"), (sm.BetaBinomial(9), sm.Binomial(9), "binomial")],
)
def test_with_no_overdispersion_the_fit_ends_at_the_limit_and_says_so(family, simple, limit):
    y = np.random.default_rng(0).binomial(5, 0.6, ROWS)
    with pytest.warns(sm.FitWarning, match=f"no overdispersion.*the {limit} limit") as caught:
        fit = sm.fit(sm.Mixture([family]), y)
    plain = sm.fit(sm.Mixture([simple]), y)
    assert (len(caught), fit.converged) == (1, True)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    for kind in ("sandwich", "observed"):
        assert list(fit.stderr(kind).values()) == pytest.approx([*plain.stderr(kind).values(), np.inf], rel=1e-4)
    np.testing.assert_allclose(fit.cdf(), plain.cdf(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "parameter", "level"),
    [
        (sm.NegativeBinomial(concentration=3), "mean", 1.0),
        (sm.BetaBinomial(9, concentration=5), "prob", 0.0),
        (sm.Positive(sm.Poisson()), "rate", 1.0),
        (sm.Laplace(scale=0.5), "loc", 0.0),
        (sm.LogNormal(scale=0.5), "loc", 0.0),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
def test_each_family_takes_a_sum(family, parameter, level):
    model, key = sm.Mixture([family.with_forms(**{parameter: local(degree=1) + sm.Offset("t")})]), f"c0.{parameter}"
    data = {"x": np.linspace(0, 1, ROWS), "t": np.resize([-0.3, 0.3], ROWS)}
    y = sm.simulate(model, {key: level, f"{key}[x]": lambda x: 2 * x - 1}, data)
    fit = sm.fit(model, data | {"y": y}, "y")
    assert np.abs((fit.params[f"{key}[x]"] - np.linspace(-1, 1, 25)) / fit.stderr()[f"{key}[x]"]).max() < 4
    assert fit.params[key] == pytest.approx(level, abs=0.15)


def test_a_hurdle_needs_its_zero():
    with pytest.raises(sm.DataError, match=r"put a Zero\(\) beside it"):
        sm.fit(sm.Mixture([sm.Positive(sm.Poisson())]), [0, 1, 2, 3])
    with pytest.raises(sm.ModelError, match="takes a count family"):
        sm.Positive(sm.Gamma())


@pytest.mark.slow
def test_biochemists_as_in_pscl(real_data):
    data, line = real_data("biochemists.csv"), sm.Linear("fem", "mar", "kid5", "phd", "ment")
    families = (sm.Poisson(line), sm.NegativeBinomial(line), sm.Positive(sm.Poisson(line)))
    poisson, dispersed, hurdle = fits = [
        sm.fit(sm.Mixture([sm.Zero(), family], line), data, "art") for family in families
    ]
    assert [fit.log_likelihood for fit in fits] == pytest.approx([-1604.773, -1549.991, -1605.312], abs=0.01)
    errors = poisson.stderr("observed")
    assert (errors["c1.rate"][-1], errors["c1.weight"][-1]) == pytest.approx((0.00229, 0.0452), rel=0.01)
    assert dispersed.params["c1.concentration"] == pytest.approx(2.655, abs=0.001)
    assert hurdle.predict_proba()[:, 0].round(9).tolist() == (data["art"] == 0).tolist()


@pytest.mark.slow
def test_owls_as_in_glmmtmb(real_data):
    mean = sm.Linear("FoodTreatment", "SexParent", "ArrivalTime") + sm.Offset("logBroodSize")
    poisson, dispersed = (
        sm.fit(sm.Mixture([sm.Zero(), family(mean)]), real_data("owls.csv"), "SiblingNegotiation")
        for family in (sm.Poisson, sm.NegativeBinomial)
    )
    assert (poisson.log_likelihood, dispersed.log_likelihood) == pytest.approx((-2102.865, -1705.875), abs=0.01)
    assert dispersed.params["c1.concentration"] == pytest.approx(2.020, abs=0.001)


@pytest.mark.slow
def test_fort_collins_as_in_glmmtmb_and_mgcv(real_data):
    weeks = real_data("rain_weeks_fort_collins.csv")
    angle = 2 * np.pi * weeks["day_of_year"] / 365.25
    waves = {f"{wave.__name__}{k}": wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)}
    line, weeks = sm.Linear(*waves, "decimal_year"), weeks.assign(**waves)
    models = sm.Mixture([sm.Zero(), sm.Binomial(7, line)], line), sm.Mixture([sm.BetaBinomial(7, line)])
    found = [sm.fit(model, weeks, "rain_days").log_likelihood for model in models]
    assert found == pytest.approx([-8410.581, -8311.941], abs=0.01)
    smooth = sm.Mixture([sm.Binomial(7, sm.Local("day_of_year", period=365.25) + sm.Local("decimal_year"))])
    at = pd.DataFrame({"day_of_year": [15, 135, 288, 135, 135], "decimal_year": [1950, 1950, 1950, 1905, 1995]})
    means = quietly(sm.fit, smooth, weeks, "rain_days").predict(at)
    np.testing.assert_allclose(means, [0.91, 2.43, 1.22, 2.26, 2.80], atol=0.1)


@pytest.mark.parametrize("concentration", [1e-12, 1e-17, 1e-20])
def test_positive_counts_keep_their_total_mass_near_the_log_series_limit_in_float32(concentration):
    with jax.enable_x64(False):
        counts, family = jnp.arange(1.0, 2000), sm.Positive(sm.NegativeBinomial())
        masses = family.log_density(counts, mean=jnp.asarray(100 * concentration), concentration=concentration)
    assert np.exp(masses).sum() == pytest.approx(1, abs=1e-3)
