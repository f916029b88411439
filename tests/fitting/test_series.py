"""The host does nothing for each series, and a series still gets what its own fit would."""

import numpy as np
import pytest
from statuses import status_of
from zoo import ROWS, SIGNAL, ZOO, assert_close, quietly, regimes_data, signal_data, visits_data

import semimix_jax as sm
from semimix_jax.data.dataset import Dataset


def with_gaps(y, count):
    return np.where(np.random.default_rng(5).random((count, len(y))) < 0.1, np.nan, y)


@pytest.mark.quick_for("splines")
@pytest.mark.parametrize(
    "name", ["splines", "rain-cv", "rain-plugin", "symmetric-diffusion", "sites", "season", "chain"]
)
def test_no_series_with_gaps_is_taken_apart_on_the_host(name, monkeypatch):
    case, data, has_gaps, with_arrays = ZOO[name], ZOO[name].draw(), [], Dataset.with_arrays

    def noting(dataset, arrays):
        has_gaps.append(np.isnan(arrays.get("y", 0)).any())
        return with_arrays(dataset, arrays)

    monkeypatch.setattr(Dataset, "with_arrays", noting)
    fits = quietly(sm.fit_many, case.model, data, with_gaps(data["y"], 2), **case.options)
    assert all(np.isfinite(errors).all() for errors in fits.stderr().values())
    assert not any(has_gaps)
    assert fits[0].n_obs < ROWS
    assert any(has_gaps)


@pytest.mark.slow
def test_hellinger_series_get_the_outliers_and_doubts_of_their_own_fits():
    y, noise = signal_data()["y"], np.random.default_rng(1).standard_normal(ROWS)
    both_tails = noise + 4 * np.resize([0, 0, 0, 0, 0, 0, 1, 1, 1, -1], ROWS)
    series = [y, np.where(np.arange(ROWS) < 6, 40.0, y), np.round(y), noise, np.abs(y), both_tails]
    fits = quietly(sm.fit_many, SIGNAL, None, np.stack(series))
    alone = [quietly(sm.fit, SIGNAL, own) for own in series]
    assert list(fits.status) == list(map(status_of, alone))
    assert list(fits.status[:3]) == ["ok", "ok", "doubtful"]
    assert np.isfinite(fits._stack.record["reach"][:2]).any(axis=(1, 2)).tolist() == [False, True]
    for k in range(3):
        assert_close({key: values[k] for key, values in fits.params.items()}, alone[k].params, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "draw"), [("chain", regimes_data), ("classes", visits_data)])
def test_a_short_record_among_many_linked_rows_finds_its_own_starts(name, draw):
    data = draw(rows=6000)
    y = np.stack([data["y"], np.where(np.arange(6000) < 5800, np.nan, data["y"])])
    fits = quietly(sm.fit_many, ZOO[name].model, data, y)
    for k in (0, 1):
        alone = quietly(sm.fit, ZOO[name].model, data | {"y": y[k]}, "y")
        assert_close({key: values[k] for key, values in fits.params.items()}, alone.params, 1e-5)


@pytest.mark.slow
def test_single_precision_keeps_the_spread_of_responses_far_from_zero():
    y = np.stack([signal_data(seed)["y"] for seed in (0, 1)]) + np.array([[1e8], [-3e7]])
    single, double = (sm.fit_many(ZOO["gaussians"].model, None, y, dtype=dtype) for dtype in ("float32", "float64"))
    for key in ("c0.sd", "c1.sd", "c0.weight"):
        np.testing.assert_allclose(single.params[key], double.params[key], rtol=1e-3)


@pytest.mark.slow
def test_single_precision_keeps_a_known_mean_far_from_zero_and_the_floor_of_a_constant_series():
    means, model = 1e8 + np.arange(ROWS), sm.Mixture([sm.Gaussian("mean")])
    y = means + np.random.default_rng(0).standard_normal((2, ROWS))
    found = sm.fit_many(model, {"mean": means}, y, dtype="float32").params["c0.sd"]
    np.testing.assert_allclose(found, np.sqrt(np.mean((y - means) ** 2, axis=1)), rtol=1e-3)
    flat = quietly(sm.fit_many, ZOO["gaussians"].model, None, np.full((2, ROWS), 273.15), dtype="float32")
    np.testing.assert_allclose(flat.params["c0.sd"], 273.15e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["near-mle", "predictive-recursion"])
def test_tied_responses_with_fractions_of_cases_are_dealt_alike_in_any_order(method):
    random, model = np.random.default_rng(0), ZOO["near-mle"].model
    y, weights, order = np.round(signal_data()["y"]), random.uniform(0.3, 2.5, ROWS), random.permutation(ROWS)
    fits = quietly(sm.fit_many, model, None, y[None], case_weights=weights, method=method)
    alone = quietly(sm.fit, model, y[order], case_weights=weights[order], method=method)
    assert_close({key: values[0] for key, values in fits.params.items()}, alone.params)
