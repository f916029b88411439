"""Tests of `fitting/resampling.py`."""

import numpy as np
import pytest
from batches import shocked
from scipy import stats
from zoo import (
    GAUSSIANS,
    assert_close,
    fit_case,
    fitted,
    local,
    quietly,
    rain_data,
    rain_model,
    signal_data,
)

import semimix_jax as sm


@pytest.mark.slow
def test_the_bootstrap_resamples_clusters():
    data = shocked()
    replicates = sm.bootstrap(sm.fit(sm.Mixture([sm.Gaussian()]), data, "y", cluster="year"), 512)
    expected = data.groupby("year")["y"].mean().std(ddof=0) / np.sqrt(20)
    assert replicates.stderr()["c0.mean"] == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_bootstrap_labels_never_swap(kind):
    y = np.random.default_rng(0).standard_normal(200) + np.repeat([0, 10], 100)
    replicates = sm.bootstrap(sm.fit(GAUSSIANS, y), 200, kind=kind)
    assert (replicates.failures, len(replicates.params["c0.mean"])) == (0, 200)
    assert [replicates.stderr()[key] for key in ("c0.mean", "c1.mean")] == pytest.approx([0.1, 0.1], abs=0.025)


def test_bootstrap_counts_failures():
    y = np.concatenate([np.random.default_rng(0).standard_normal(196), [20, 20.5, 21, 22]])
    with pytest.warns(sm.FitWarning, match="replicates did not converge or collapsed"):
        replicates = sm.bootstrap(quietly(sm.fit, GAUSSIANS, y), 200, kind="cases")
    assert len(replicates.params["c0.mean"]) == 200 - replicates.failures < 190


@pytest.mark.slow
def test_bootstrap_bands_match_the_sandwich_whatever_the_block_size():
    fit = fitted("rain")
    replicates = sm.bootstrap(fit, 512)
    band, joint = replicates.probability(0), replicates.probability(0, simultaneous=True)
    np.testing.assert_allclose(band["stderr"], fit.probability(0)["stderr"], rtol=0.2)
    assert (joint["lower"] < band["lower"]).all()
    few = sm.bootstrap(fit, 6, memory=1)
    assert_close(few.params, {key: values[:6] for key, values in replicates.params.items()})


@pytest.mark.slow
def test_bootstrap_gives_bands_for_a_mixing_density_from_a_frequency_table():
    values, counts = np.unique(np.round(signal_data()["y"], 1), return_counts=True)
    fit = fit_case("near-mle", {"y": values}, case_weights=counts)
    band, sandwich = sm.bootstrap(fit, 128).curve("c0.mean", [0, 4]), fit.curve("c0.mean", [0, 4])
    np.testing.assert_allclose(band["stderr"], sandwich["stderr"], rtol=0.3)


@pytest.mark.slow
def test_compare_rejects_only_false_nulls():
    one = sm.fit(sm.Mixture([sm.Gaussian()]), signal_data(), "y")
    test = sm.compare(one, fitted("gaussians"), 19)
    assert (test.statistic, test.p_value) == pytest.approx(
        (2 * (fitted("gaussians").log_likelihood - one.log_likelihood), 0.05)
    )
    assert 1 < np.median(test.null_statistics) < 8
    uninflated = rain_data(1, weight=lambda x: 0 * x)
    plain = sm.fit(sm.Mixture({"wet": sm.Binomial(7, local())}), uninflated, "y")
    assert sm.compare(plain, quietly(sm.fit, rain_model(), uninflated, "y"), 49).p_value > 0.05
    with pytest.raises(sm.ModelError, match="smaller model first"):
        sm.compare(fitted("gaussians"), one)
    with pytest.raises(sm.DataError, match="different responses"):
        sm.compare(one, fitted("curves"))


NORMAL = sm.Mixture([sm.Gaussian()])


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1.01, 0.5, 1.5])
@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_fractional_weights_resample_with_the_right_variance(weight, kind):
    y = stats.zscore(np.random.default_rng(0).standard_normal(200))
    fit = sm.fit(NORMAL, y, case_weights=np.full(200, weight))
    assert sm.bootstrap(fit, 2000, kind=kind).stderr()["c0.mean"] == pytest.approx((200 * weight) ** -0.5, rel=0.05)


@pytest.mark.slow
def test_fractional_weights_keep_a_tests_level():
    y, weights = stats.zscore(np.random.default_rng(0).standard_normal(200)) + 0.11, np.full(200, 1.01)
    null, free = (sm.fit(model, y, case_weights=weights) for model in (sm.Mixture([sm.Gaussian(0.0)]), NORMAL))
    test = sm.compare(null, free, 2000)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1), abs=0.02)
