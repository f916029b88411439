"""Saved fits. The files in `saved/` hold later releases to an earlier format: never regenerate them."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from zoo import CLASSES, ROWS, ZOO, assert_close, fitted, rain_data, rain_model

import semimix_jax as sm

SAVED = Path(__file__).parent / "saved" / "version-1"


@pytest.mark.parametrize("name", [*CLASSES, "rain-one-step", "npmle"])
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


@pytest.mark.parametrize("name", [*CLASSES, "rain-one-step", "lines-one-step"])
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


def rewritten(path, **members):
    with zipfile.ZipFile(SAVED / "rain.semimix") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, members.get(name, lambda same: same)(source.read(name)))
    return path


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
    with pytest.raises(sm.DataError, match="newer format version 2"):
        sm.load(rewritten(path, **{"header.json": lambda text: json.dumps(json.loads(text) | {"version": 2})}))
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
