"""Saved fits. The files in `saved/` hold later releases to an earlier format: never regenerate them."""

import datetime
import decimal
import io
import json
import os
import pickle
import stat
import sys
import types
import zipfile
import zoneinfo
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from zoo import CLASSES, ROWS, ZOO, assert_close, fitted, quietly, rain_data, rain_model

import semimix_jax as sm
from semimix_jax.io.archive import read_archive, write_archive
from semimix_jax.io.declarations import model_from_plain, model_to_plain

SAVED = Path(__file__).parent / "saved" / "version-1"
SAVED_2 = SAVED.with_name("version-2")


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
    with pytest.raises(sm.DataError, match="newer format version 3"):
        sm.load(rewritten(path, **{"header.json": lambda text: json.dumps(json.loads(text) | {"version": 3})}))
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


def reopened(result, folder):
    result.save(folder / "saved")
    return sm.load(folder / "saved")


@pytest.mark.parametrize(
    "value",
    [
        {"$array": "0.npy"},
        {"$chunks": [1], "kind": 2, 3: None, ("a", 1): b"\xff"},
        (float("inf"), -float("inf"), float("nan"), 1j, decimal.Decimal("1.10"), frozenset([1]), {2}, "\udc80"),
        [np.float32(1.5), np.datetime64("2001-02"), np.timedelta64(3, "h"), pd.NA, pd.NaT, pd.Interval(0, 1)],
        [
            datetime.date(2001, 2, 3),
            datetime.time(4, 5),
            datetime.timedelta(1, 2, 3),
            pd.Timedelta(1),
            pd.Period("2001Q2"),
        ],
        datetime.datetime(2021, 10, 31, 1, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("Europe/London")),
        [pd.Timestamp("2001-01-01 00:00:00.000000001", tz=zone) for zone in (None, "UTC", "Asia/Tokyo", "+05:30")],
        [cftime.Datetime360Day(2001, 2, 30), cftime.DatetimeNoLeap(0, 1, 1), cftime.DatetimeJulian(1900, 2, 29)],
        np.array([["a", None], [(1, 2), 2.5]], object),
        np.array(["a", "bc"], "T"),
        *(pd.array([1, None], dtype) for dtype in ("Int8", "string", "category", "int64[pyarrow]")),
        pd.period_range("2001-01", periods=2, freq="M"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_as_they_were(value, tmp_path):
    write_archive(tmp_path / "file", {"value": value})
    assert repr(read_archive(tmp_path / "file")["value"]) == repr(value)
    with zipfile.ZipFile(tmp_path / "file") as archive:
        json.loads(archive.read("header.json"), parse_constant=pytest.fail)


def test_a_zone_of_dateutil_keeps_its_rules(tmp_path):
    write_archive(tmp_path / "file", {"value": pd.Timestamp("2001-07-01", tz=tz.gettz("Europe/Paris"))})
    assert read_archive(tmp_path / "file")["value"].tz.key == "Europe/Paris"


@pytest.mark.parametrize("value", [len, np.array([object()]), np.ma.masked_equal([1, 2], 1)])
def test_what_cannot_open_again_is_refused_when_saving(value, tmp_path):
    with pytest.raises(sm.DataError, match=r"Cannot save .* in attrs/note"):
        write_archive(tmp_path / "file", {"attrs": {"note": value}})
    assert not list(tmp_path.iterdir())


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


def family_in(module, name, density="jnp.log(rate) - rate * y", body=""):
    """The class that running this source as `module` defines."""
    made = types.ModuleType(module)
    source = f"""
import jax, jax.numpy as jnp, semimix_jax as sm
class {name}(sm.Family):
    rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
    support = "positive"
    {body}
    def log_density(self, y, rate): return {density}
    def sample(self, key, size, rate): return jax.random.exponential(key, size) / rate
"""
    exec(source, vars(made))
    return getattr(made, name)


BY_SCALE = "-jnp.log(rate) - y / rate"


def class_loaded(plain):
    return type(model_from_plain(plain).families[0])


def test_load_takes_the_family_that_was_saved(tmp_path):
    first = family_in("lab.rates", "Exponential")
    fit = sm.fit(sm.Mixture([first()]), np.random.default_rng(0).exponential(3, ROWS))
    second = family_in("lab.scales", "Exponential", BY_SCALE)
    assert type(reopened(fit, tmp_path).model.families[0]) is first
    plain = model_to_plain(sm.Mixture([second()]))
    assert class_loaded(plain) is second
    plain["components"][0]["place"][0] = "lab.not_imported"
    with pytest.raises(sm.ModelError, match=r"Exponential from 'lab\.not_imported'"):
        class_loaded(plain)


def test_a_family_may_be_defined_again_or_leave_a_notebook():
    plain = model_to_plain(sm.Mixture([family_in("__main__", "Waiting")()]))
    again = family_in("__main__", "Waiting")
    assert class_loaded(plain) is again
    plain["components"][0]["family"] = plain["components"][0]["place"][1] = "Moved"
    other = family_in("lab.scales", "Moved", BY_SCALE)
    with pytest.raises(sm.ModelError, match="same density"):
        class_loaded(plain)
    moved = family_in("lab.rates", "Moved")
    assert class_loaded(plain) is moved is not other


def test_families_made_by_one_function_are_told_apart():
    def make(power):
        class Made(sm.Family):
            loc: sm.Form = sm.parameter(sm.domains.REAL)

            def log_density(self, y, loc):
                return -(abs(y - loc) ** power)

            def sample(self, key, size, loc):
                return loc

        return Made

    made = [make(1), make(2)]
    assert [class_loaded(model_to_plain(sm.Mixture([kind()]))) for kind in made] == made


def test_version_1_refuses_a_family_it_cannot_tell(tmp_path):
    def renamed(text):
        header = json.loads(text)
        header["model"]["components"][1] |= {"family": "Days", "package": "lab"}
        return json.dumps(header)

    path = rewritten(tmp_path / "fit", **{"header.json": renamed})
    first = type("Days", (sm.Binomial,), {"__module__": "lab.a", "__annotations__": {}})
    assert type(sm.load(path).model.families[1]) is first
    second = type("Days", (sm.Binomial,), {"__module__": "lab.b", "__annotations__": {}})
    with pytest.raises(sm.ModelError, match=rf"which of lab\.a\.Days, {second.__module__}"):
        sm.load(path)


def test_a_familys_own_fields_open_again_or_are_refused(tmp_path):
    kind = family_in("lab", "Fielded", body="kind: object = None")
    model = sm.Mixture([kind(kind=(float("inf"), datetime.date(2001, 2, 3), sm.Gaussian(0.0)))])
    write_archive(tmp_path / "file", model_to_plain(model))
    assert model_from_plain(read_archive(tmp_path / "file")) == model
    doubling = "k: int = 1\n    def __post_init__(self): object.__setattr__(self, 'k', 2 * self.k)"
    with pytest.raises(sm.ModelError, match="does not give it back"):
        model_to_plain(sm.Mixture([family_in("lab", "Doubling", body=doubling)()]))


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_saving_over_a_file_keeps_its_mode(mode, tmp_path, monkeypatch):
    path, seen = tmp_path / "file", []
    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    write_archive(path, {"value": 1})
    assert (stat.S_IMODE(path.stat().st_mode), read_archive(path)["value"]) == (mode, 1)
    assert [partial & ~mode for partial in seen] == [0]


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


def test_a_labelled_batch_opens_without_xarray(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert sm.load(SAVED_2 / "batch.semimix")[:1][0].converged
