"""Tests of `methods/hellinger/reach.py`. The oracle is the fit to the rows without their outliers."""

import jax
import numpy as np
import pytest
from programs import solved_params
from zoo import GAUSSIANS, ROWS, SIGNAL, assert_close, quietly, signal_data

import semimix_jax as sm

KEYS = ("null.weight", "null.sd", "signal.center")
COUNT = 8
CLEAN = signal_data(rows=ROWS - COUNT)["y"]
OUTLIERS = {
    "right": np.linspace(11, 20, COUNT),
    "mirrored about the signal": 4 + np.repeat([-12.0, 12.0], COUNT // 2),
    "tied": np.full(COUNT, -7.0),
    "huge": np.geomspace(50, 1e9, COUNT) * np.resize([1, -1], COUNT),
}
SPOILED = np.append(CLEAN, OUTLIERS["right"])
IS_OUTLIER = np.arange(ROWS) >= len(CLEAN)


def scalars(params):
    return {key: params[key] for key in KEYS}


@pytest.mark.parametrize("outliers", OUTLIERS.values(), ids=OUTLIERS)
def test_outliers_change_neither_the_estimates_nor_the_bandwidth_nor_the_lattice(outliers):
    clean, fit = sm.fit(SIGNAL, CLEAN), sm.fit(SIGNAL, np.append(CLEAN, outliers))
    assert not clean.outliers.any()
    np.testing.assert_array_equal(fit.outliers, IS_OUTLIER)
    for found, expected in ((fit.params, clean.params), (fit.bandwidths, clean.bandwidths), (fit.grids, clean.grids)):
        assert_close(found, expected, 1e-5)


def test_rows_between_two_distant_components_are_outliers_too():
    clean = signal_data(rows=ROWS - COUNT, shift=30)["y"]
    fit = sm.fit(SIGNAL, np.append(clean, np.linspace(12, 18, COUNT)))
    np.testing.assert_array_equal(fit.outliers, IS_OUTLIER)
    assert_close(fit.params, sm.fit(SIGNAL, clean).params, 1e-5)


@pytest.mark.parametrize("center", [6, -15])
def test_a_small_far_group_is_the_signal_if_there_is_no_other(center):
    y = np.random.default_rng(1).normal(np.repeat([0, center], [ROWS - 12, 12]))
    y[:2] = 1e4
    fit = quietly(sm.fit, SIGNAL, y)
    np.testing.assert_array_equal(np.flatnonzero(fit.outliers), [0, 1])
    assert fit.params["signal.center"] == pytest.approx(y[-12:].mean(), abs=0.6)
    assert fit.params["signal.weight"] == pytest.approx(12 / ROWS, abs=0.01)


def test_case_weights_count_as_repeated_rows_in_any_order():
    counts = np.resize([1, 2, 0], ROWS)
    repeated = np.random.default_rng(0).permutation(np.repeat(SPOILED, counts))
    weighted = quietly(sm.fit, SIGNAL, SPOILED, case_weights=counts)
    assert_close(weighted.params, quietly(sm.fit, SIGNAL, repeated).params)
    np.testing.assert_array_equal(weighted.outliers, IS_OUTLIER & (counts > 0))


def test_many_outliers_are_a_doubt():
    with pytest.warns(sm.FitWarning, match="7% of the rows lie far from every component"):
        sm.fit(SIGNAL, np.append(CLEAN[:372], np.geomspace(20, 60, 28) * np.resize([1, -1], 28)))


def test_outliers_are_not_null_and_are_saved(tmp_path):
    fit = sm.fit(SIGNAL, np.append(CLEAN, np.linspace(-5.5, -5, COUNT)))  # where the null outweighs the signal
    fit.save(tmp_path / "fit.semimix")
    for each in (fit, sm.load(tmp_path / "fit.semimix")):
        np.testing.assert_array_equal(each.outliers, IS_OUTLIER)
        np.testing.assert_allclose(
            each.local_fdr(), np.append(sm.fit(SIGNAL, CLEAN).local_fdr(), [0] * COUNT), atol=1e-5
        )


@pytest.mark.slow
def test_errors_and_profiles_are_those_of_the_other_rows_and_the_outliers_are_counted():
    clean, fit = sm.fit(SIGNAL, CLEAN), sm.fit(SIGNAL, SPOILED)
    assert_close(scalars(fit.stderr()), scalars(clean.stderr()), 1e-4)
    assert fit.profile("null.sd").upper == pytest.approx(clean.profile("null.sd").upper, abs=1e-3)
    assert "8 set aside" in fit.summary()
    assert "set aside" not in clean.summary()
    assert "8 outlier(s)" in fit.plot("data").axes[0].get_title()


@pytest.mark.slow
def test_a_start_makes_a_far_group_the_signal():
    y = np.append(signal_data(rows=ROWS - 12, shift=2, null=0.8)["y"], np.linspace(14, 16, 12))
    assert quietly(sm.fit, SIGNAL, y).outliers.sum() == 12
    assert quietly(sm.fit, SIGNAL, y, start={"signal.center": 14.0}).params["signal.center"] == pytest.approx(
        15, abs=0.1
    )


@pytest.mark.slow
def test_each_series_of_a_batch_has_its_own_outliers(tmp_path):
    responses = np.stack([SPOILED, np.append(CLEAN, [np.nan] * COUNT)])
    sm.fit_many(SIGNAL, None, responses).save(tmp_path / "fits.semimix")
    fits = sm.load(tmp_path / "fits.semimix")
    for series in (0, 1):
        assert_close({key: fits.params[key][series] for key in KEYS}, scalars(sm.fit(SIGNAL, CLEAN).params), 1e-5)
    assert [fits[series].outliers.sum() for series in (0, 1)] == [COUNT, 0]


@pytest.mark.slow
def test_bind_finds_the_outliers_of_its_own_response():
    with jax.enable_x64(True):
        program = sm.compile(SIGNAL, np.append(CLEAN, OUTLIERS["tied"]))
        params, converged = jax.device_get(solved_params(program.bind(response=SPOILED)))
    assert converged
    assert_close(scalars(params), scalars(sm.fit(SIGNAL, CLEAN).params), 1e-5)


@pytest.mark.slow
def test_a_parametric_fit_ignores_outliers_and_keeps_a_rare_component():
    fit = sm.fit(GAUSSIANS, SPOILED, method="mphd")
    assert_close(fit.params, sm.fit(GAUSSIANS, CLEAN, method="mphd").params, 1e-5)
    y = np.random.default_rng(1).normal(np.repeat([0, 15], [ROWS - 12, 12]))
    assert quietly(sm.fit, GAUSSIANS, y, method="mphd").params["c1.mean"] == pytest.approx(y[-12:].mean(), abs=0.2)


@pytest.mark.slow
def test_a_tail_that_runs_past_the_pilots_grid_keeps_its_rows():
    y = np.random.default_rng(0).lognormal(0, 1.5, ROWS)
    assert not quietly(sm.fit, sm.Mixture([sm.LogNormal()]), y, method="mphd").outliers.any()
