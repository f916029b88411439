"""Tests of `results/io/archive.py`."""

import io
import json
import os
import pickle
import stat
import sys

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import SAVED, reopened, rewritten
from zoo import CLASSES, ROWS, ZOO, assert_close, fitted, quietly, rain_data, rain_model

import semimix_jax as sm
from semimix_jax.results.io.archive import read_archive, write_archive

SAVED_2 = SAVED.with_name("version-2")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSES, "rain-one-step", "npmle", "shifted", "symmetric-lines", "random-intercept"])
def test_a_loaded_fit_is_the_same_fit(name, tmp_path):
    fit, data = fitted(name), ZOO[name].draw()
    fit.save(tmp_path / "fit")
    loaded = sm.load(tmp_path / "fit")
    assert (type(loaded), loaded.model, loaded.bic, loaded.steps) == (type(fit), fit.model, fit.bic, fit.steps)
    assert_close(loaded.params, fit.params, 0)
    assert_close(loaded.grids, fit.grids, 1e-12)
    np.testing.assert_allclose(loaded.log_prob(data), fit.log_prob(data), rtol=1e-10)
    assert loaded.summary() == fit.summary()
    assert loaded.plot().axes[0].lines


@pytest.mark.parametrize("name", [*CLASSES[:6], "rain-one-step", "lines-one-step"])
def test_files_of_version_1_still_open(name):
    fit = sm.load(SAVED / f"{name}.semimix")
    with np.load(SAVED / f"{name}.expected.npz") as expected:
        assert_close(fit.params, {key: expected[key] for key in fit.params}, 0)
        assert_close(fit.stderr(), {key: expected[f"stderr of {key}"] for key in fit.params})
        np.testing.assert_allclose(fit.log_prob(), expected["log_prob"], rtol=1e-8)


def test_a_batch_of_version_1_still_opens():
    fits = sm.load(SAVED / "batch.semimix")
    assert list(fits.status) == ["ok", "too few rows"]
    assert list(fits.to_xarray()["place"].values) == ["town", "sea"]
    assert_close(fits[0].stderr(), sm.load(SAVED / "rain.semimix").stderr())


def test_dates_dropped_rows_and_the_search_survive(tmp_path):
    dates = pd.date_range("2001-01-01", periods=ROWS, freq="7D", tz="Asia/Tokyo")
    y = np.where(np.arange(ROWS) == 3, np.nan, rain_data()["y"][np.argsort(rain_data()["x"])])
    with pytest.warns(sm.FitWarning):
        fit = sm.fit(rain_model("cv"), {"x": dates, "y": y}, "y")
    fit.save(tmp_path / "fit")
    loaded = sm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.curve("wet.prob", dates[5:9]), fit.curve("wet.prob", dates[5:9]))
    assert loaded.warnings == fit.warnings
    assert len(loaded.plot("selection").axes) == 1
    assert_close(pickle.loads(pickle.dumps(fit)).params, fit.params, 0)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, path = (SAVED / "rain.semimix").read_bytes(), tmp_path / "fit"
    for contents in (
        b"",
        whole[: len(whole) // 2],
        b"x,y\n1,2\n",
        (SAVED / "rain.expected.npz").read_bytes(),
        whole[:900] + bytes(50) + whole[950:],
    ):
        path.write_bytes(contents)
        with pytest.raises(sm.DataError, match="cut short, damaged, or not a saved"):
            sm.load(path)
    with pytest.raises(sm.DataError, match="newer format version 5"):
        sm.load(rewritten(path, **{"header.json": lambda text: json.dumps(json.loads(text) | {"version": 5})}))
    with pytest.raises(sm.ModelError, match="Define or import"):
        sm.load(rewritten(path, **{"header.json": lambda text: text.replace(b'"Binomial"', b'"Unheard"')}))


def test_no_code_runs_on_load(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    pickled = io.BytesIO()
    np.save(pickled, np.array([MakesFolder()]), allow_pickle=True)
    with pytest.raises(sm.DataError):
        sm.load(rewritten(tmp_path / "fit", **{"0.npy": lambda _: pickled.getvalue()}))
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(*args, **kwargs):
        raise OSError("no space left")

    (tmp_path / "fit").write_bytes(b"older")
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="no space"):
        fitted("rain").save(tmp_path / "fit")
    assert [(entry.name, entry.read_bytes()) for entry in tmp_path.iterdir()] == [("fit", b"older")]


@pytest.mark.parametrize("value", [len, np.array([object()]), np.ma.masked_equal([1, 2], 1)])
def test_what_cannot_open_again_is_refused_when_saving(value, tmp_path):
    with pytest.raises(sm.DataError, match=r"Cannot save .* in attrs/note"):
        write_archive(tmp_path / "file", {"attrs": {"note": value}})
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "days",
    [
        xr.date_range("2001-01-01", periods=ROWS, calendar="360_day").values,
        pd.date_range("2001-01-01", periods=ROWS).values,
        pd.date_range("2001-01-01", periods=ROWS, tz="Europe/Paris"),
    ],
    ids=["360-day", "datetime64", "zoned"],
)
def test_a_grid_of_dates_opens_again(days, tmp_path):
    model = rain_model("40 days", grid=days[11::16])  # the fourth is 30 February
    fit = sm.fit(model, {"x": days, "y": rain_data()["y"]}, "y")
    loaded = reopened(fit, tmp_path)
    assert loaded.model == model
    assert type(loaded.model.windows[0].bandwidth) is type(model.windows[0].bandwidth) is not float
    pd.testing.assert_frame_equal(loaded.curve("wet.prob"), fit.curve("wet.prob"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["$array", "kind"])
def test_any_name_opens_again(name, tmp_path):
    x = sm.Local(name, bandwidth=0.1, grid=25)
    model = sm.Mixture({"dry": sm.Zero(), name: sm.Binomial(7, x)}, weights=x)
    fit = sm.fit(model, {name: rain_data()["x"], "y": rain_data()["y"]}, "y")
    loaded = reopened(fit, tmp_path)
    assert loaded.model == model
    assert_close(loaded.stderr(), fit.stderr())


def test_a_column_named_like_a_tag_opens_from_version_1(tmp_path):
    fit = sm.load(rewritten(tmp_path / "fit", **{"header.json": lambda text: text.replace(b'"x"', b'"$array"')}))
    assert list(fit.bandwidths) == ["$array"]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_saving_over_a_file_keeps_its_mode(mode, tmp_path, monkeypatch):
    path, seen = tmp_path / "file", []
    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    write_archive(path, {"value": 1})
    assert (stat.S_IMODE(path.stat().st_mode), read_archive(path)["value"]) == (mode, 1)
    assert [partial & ~mode for partial in seen] == [0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key"), [("rain", "wet.prob"), ("lines", "c0.weight")])
def test_a_loaded_bootstrap_is_the_same_bootstrap(name, key, tmp_path):
    drawn = quietly(sm.bootstrap, fitted(name), 16, kind="cases")
    loaded = reopened(drawn, tmp_path)
    assert repr(loaded) == repr(drawn)
    assert_close(loaded.params, drawn.params, 1e-10)
    assert_close(loaded.stderr(), drawn.stderr(), 1e-10)
    pd.testing.assert_frame_equal(loaded.curve(key), drawn.curve(key))


def test_files_of_version_2_still_open():
    dated, drawn, batch = (sm.load(SAVED_2 / f"{name}.semimix") for name in ("dates", "bootstrap", "batch"))
    assert dated.model.windows[0].grid[3] == cftime.Datetime360Day(2001, 2, 30)
    with np.load(SAVED_2 / "expected.npz") as expected:
        for name, result in {"dates": dated, "bootstrap": drawn, "batch": batch}.items():
            np.testing.assert_allclose(result.stderr()["wet.prob"], expected[name], rtol=1e-6)
    assert batch.to_xarray().unstack()["status"].sel(place="sea", member=1) == "too few rows"


def test_files_of_version_3_still_open():
    fit = sm.load(SAVED.with_name("version-3") / "terms.semimix")
    with np.load(SAVED.with_name("version-3") / "expected.npz") as expected:
        found = {"mean": fit.predict(), **fit.params, **{f"{key}.stderr": own for key, own in fit.stderr().items()}}
        assert_close(found, dict(expected))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["effects", "business-days"])
def test_files_of_version_4_still_open(name):
    fit = sm.load(SAVED.with_name("version-4") / f"{name}.semimix")
    with np.load(SAVED.with_name("version-4") / f"{name}.expected.npz") as expected:
        errors = {f"{key}.stderr": own for key, own in fit.stderr().items()}
        assert_close({"mean": fit.predict(), "aic": fit.aic, **fit.params, **errors}, dict(expected))


@pytest.mark.slow
def test_a_spline_that_was_not_smoothed_for_its_clusters_keeps_its_curve_and_errors(tmp_path):
    random, x, g = np.random.default_rng(0), np.linspace(0, 1, ROWS), np.arange(ROWS) // 20
    data = {"x": x, "y": np.sin(6 * x) + random.normal(size=ROWS)[g] + random.normal(size=ROWS)}
    model = sm.Mixture([sm.Gaussian(sm.Spline("x"))])
    plain = quietly(sm.fit, model, data, "y")
    plain.save(tmp_path / "plain")
    contents = read_archive(tmp_path / "plain")
    contents["data"]["clusters"] = g  # as version 3 held a fit with clusters
    write_archive(tmp_path / "earlier", contents | {"version": 3})
    found = quietly(sm.load(tmp_path / "earlier").curve, "c0.mean")
    pd.testing.assert_frame_equal(found, quietly(plain.curve, "c0.mean", cluster=g))


def test_a_fit_of_version_3_gets_its_marginal_likelihood(tmp_path):
    path = SAVED.with_name("version-3") / "terms.semimix"
    fit, saved = sm.load(path), read_archive(path)["outcome"]
    effects = fit.edf["c1.rate[g]"] + fit.edf["c1.rate[t:g]"]
    assert fit.degrees_of_freedom == pytest.approx(saved["degrees_of_freedom"] - effects + 2)
    assert fit.log_likelihood < saved["log_likelihood"] - effects / 2
    assert fit.optima[0].objective == pytest.approx(-fit.log_likelihood)
    assert reopened(fit, tmp_path).aic == fit.aic


def test_a_labelled_batch_opens_without_xarray(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert sm.load(SAVED_2 / "batch.semimix")[:1][0].converged
