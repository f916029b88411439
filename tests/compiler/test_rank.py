"""Tests of `compiler/rank.py`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import CELL, DATA, ROWS, in_each_place, least_squares, lowered, mean_of

import semimix_jax as sm
from semimix_jax.compiler.devices import Placement
from semimix_jax.compiler.lowering import lower, plan
from semimix_jax.compiler.options import Options
from semimix_jax.reading.series import read_batch

LEVEL_VALUES = DATA["g"].map({"a": 0.1, "b": 0.7, "c": 0.4})


@pytest.mark.parametrize(
    ("terms", "data", "message"),
    [
        (("g:h",), DATA[~CELL], r"'g:h' has 1 empty cell.*g = 'b' and h = 'v'.*join 'g' and 'h'"),
        (("g", "h", "g:h"), DATA[(DATA["g"] != "a") | (DATA["h"] != "u")], "g = 'a' and h = 'u'"),
        (("g:h",), DATA.assign(y=DATA["y"].mask(CELL)), "g = 'b' and h = 'v'.*missing value"),
        (("g", "g:h"), DATA.assign(w=1.0 * ~CELL), "g = 'b' and h = 'v'.*case weight of 0"),
        (("x:g:h",), DATA[~CELL], "g = 'b' and h = 'v'"),
        (("g", "n"), DATA.assign(n=DATA["g"] + DATA["h"]), "'n' is nested in 'g'.*Drop 'g'"),
        (("g", "g:n"), DATA.assign(n=DATA["g"] + DATA["h"]), "'n' is nested in 'g', so use 'n'"),
        (("g", "x"), DATA.assign(x=LEVEL_VALUES), "'x' is constant within each level of 'g'"),
        (("g:h", "x"), DATA.assign(x=1.0 * CELL), "'x' is constant within each level of 'g:h'"),
        (("g", "g:x"), DATA.assign(x=DATA["x"].where(DATA["g"] != "c", 2)), "'x' is constant where g = 'c'"),
        (("x", "s", "h"), DATA.assign(s=DATA["x"] + (DATA["h"] == "v")), r"\['x', 's', 'h'\] are collinear"),
        (("x:s",), DATA.assign(s=1 / DATA["x"]), "'x:s' is constant"),
        (("h",), DATA.assign(w=1.0 * (DATA["h"] == "u")), "'h' is constant in the rows that have"),
    ],
)
def test_rank_that_the_data_lack_is_refused_in_the_users_terms(terms, data, message):
    for model in in_each_place(*terms):
        with pytest.raises(sm.DataError, match=message):
            lowered(model, data, case_weights=data.get("w"))


def test_a_huge_interaction_is_refused_without_listing_its_cells():
    labels = {name: [f"{name}{k}" for k in np.random.default_rng(0).permutation(1000)] for name in "abc"}
    with pytest.raises(sm.DataError, match=r"parameters \(1000000001\)"):
        lowered(mean_of(sm.Linear("a:b:c")), labels | {"y": np.arange(1000.0)})


@pytest.mark.parametrize(
    "form",
    [
        sm.Local("x") + sm.Linear("x:g"),
        sm.Local("x", slopes="h") + sm.Linear("g:h"),
        sm.Local("x", slopes="z") + sm.Linear("x:z"),
        sm.Local("x") + sm.Local("z") + sm.Linear("s"),
        sm.Local(sm.Index("x", "z")) + sm.Linear("x", "s"),
    ],
    ids=str,
)
def test_a_combination_that_a_curve_would_absorb_is_refused(form):
    with pytest.raises(sm.ModelError, match="cannot be told apart"):
        lowered(mean_of(form), DATA.assign(s=DATA["x"] + DATA["z"]))


def test_an_index_needs_columns_that_differ_and_may_share_one_with_a_line():
    with pytest.raises(sm.DataError, match=r"\['x', 's'\] are collinear"):
        lowered(mean_of(sm.Local(sm.Index("x", "z", "s"))), DATA.assign(s=2 * DATA["x"]))
    assert not lowered(mean_of(sm.Local(sm.Index("x", "z")) + sm.Linear("x")), DATA).notes


def test_the_order_of_many_rows_does_not_decide_whether_terms_are_apart():
    x, model = np.linspace(0, 1, 9000), mean_of(sm.Local("x", 0.1) + sm.Linear("z"))
    every_other = {"x": x, "z": np.where(np.arange(9000) % 2, np.cos(999 * x), x), "y": x}
    assert not lowered(model, every_other).notes
    with pytest.raises(sm.ModelError, match="'z' is a smooth function of 'x'"):
        lowered(model, {"x": np.resize([0, 1], 9000) * x, "z": np.resize([0, 1], 9000) * x**2, "y": x})
    for row in (4000, 4001):  # a sample misses one of these
        assert not lowered(model, {"x": x, "z": 1.0 * (np.arange(9000) == row), "y": x}).notes


@pytest.mark.slow
def test_a_batch_fits_cell_means_and_names_a_series_empty_cell():
    data = pd.concat([DATA, DATA[:2].assign(g="unanswered", y=np.nan)], ignore_index=True)
    responses = np.stack([data["y"], data["y"].mask(CELL.reindex(data.index, fill_value=True))])
    with pytest.warns(sm.FitWarning, match=r"In series \[1\]: .*g = 'b' and h = 'v'"):
        fits = sm.fit_many(mean_of(sm.Linear("g:h")), data, responses)
    assert list(fits.status) == ["ok", "too few rows"]
    assert_allclose(fits.predict()[0, :ROWS], least_squares(DATA, ["g:h"]), atol=1e-8)


def test_stand_ins_for_a_series_own_columns_are_not_judged():
    cells = np.array(list(itertools.product("abcd", "uvw")) * 2).T
    model, data = mean_of(sm.Linear("g:h")), {"g": cells[0], "h": np.stack([cells[1]] * 2)}
    batch = read_batch(model, data, np.ones((2, 24)), None, None, None)
    with pytest.raises(sm.DataError, match="empty cell"):  # by chance
        lower(model, batch.shared, Options())
    assert (
        plan(
            model, batch.shared, Options(), Placement("auto"), check=True, own=tuple(batch.own)[1:]
        ).program.parameter_count
        == 13
    )


@pytest.mark.slow
def test_a_series_whose_curve_absorbs_a_line_is_not_fitted():
    data = {"x": DATA["x"], "z": np.stack([DATA["z"], DATA["x"] ** 2])}
    with pytest.warns(sm.FitWarning, match=r"In series \[1\]: 'z' is a smooth function of 'x'"):
        fits = sm.fit_many(mean_of(sm.Local("x", 2.0, grid=8) + sm.Linear("z")), data, np.stack([DATA["y"]] * 2))
    assert list(fits.status) == ["ok", "too few rows"]
