"""Designs that lack rank, offsets, and rows that a fit does not use. Most tests stop before anything compiles."""

import itertools
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import semimix_jax as sm
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.data.dataset import read
from semimix_jax.data.series import read_batch

LEVELS = {"g": "abc", "h": "uv", "k": "pqr"}
ROWS = 108


def crossed(rows=ROWS):
    random = np.random.default_rng(0)
    cells = list(itertools.product(*LEVELS.values()))
    data = pd.DataFrame([cells[row % len(cells)] for row in range(rows)], columns=list(LEVELS))
    return data.assign(**{name: random.normal(size=rows) for name in "xzy"})


def mean_of(form):
    return sm.Mixture([sm.Gaussian(form)])


def lowered(model, data, **arguments):
    return lower(model, read(model, data, "y", **arguments), Options())


def every_cell(data, terms):
    """An intercept, and for each term a column for every cell."""
    columns = [np.ones(len(data))]
    for parts in (term.split(":") for term in terms):
        choices = [[data[p] == level for level in LEVELS[p]] if p in LEVELS else [data[p]] for p in parts]
        columns += [np.prod(choice, axis=0) for choice in itertools.product(*choices)]
    return np.column_stack(columns)


def least_squares(data, terms):
    design = every_cell(data, terms)
    return design @ np.linalg.lstsq(design, data["y"])[0]


def test_two_factors_give_the_cell_means(tmp_path):
    data = crossed()
    fit = sm.fit(mean_of(sm.Linear("g:h")), data, "y")
    means = data.groupby(["g", "h"])["y"].transform("mean")
    assert fit.terms["c0.mean"] == ["intercept", "g[a]:h[v]", "g[b]:h[u]", "g[b]:h[v]", "g[c]:h[u]", "g[c]:h[v]"]
    assert_allclose(fit.predict(), means, atol=1e-8)
    fit.save(tmp_path / "fit")
    assert_allclose(sm.load(tmp_path / "fit").predict(data[::-1]), means[::-1], atol=1e-8)
    assert_allclose(sm.simulate(fit.model, {**fit.params, "c0.sd": 1e-9}, data), means, atol=1e-6)


def test_simulate_also_takes_an_intercept_and_a_value_for_every_cell():
    data, values = crossed(), np.array([10.0, 1, 2, 3, 5, 8, 13])
    drawn = sm.simulate(mean_of(sm.Linear("g:h")), {"c0.mean": values, "c0.sd": 1e-9}, data)
    assert_allclose(drawn, every_cell(data, ["g:h"]) @ values, atol=1e-6)


@pytest.mark.parametrize("terms", [("g", "g:h"), ("h:g", "g:h"), ("x:g", "x:h", "h"), ("x", "x:h:g")], ids=str)
def test_overlapping_terms_give_least_squares(terms):
    data = crossed()
    assert_allclose(sm.fit(mean_of(sm.Linear(*terms)), data, "y").predict(), least_squares(data, terms), atol=1e-7)


TERMS = st.lists(st.sampled_from("ghkxz"), min_size=1, max_size=4, unique=True).map(":".join)


@settings(max_examples=150)
@given(st.lists(TERMS | st.sampled_from(["g:g", "g:h:g"]), min_size=1, max_size=5, unique=True))
def test_a_design_has_full_rank_and_spans_every_cell(terms):
    data = crossed()
    dataset, oracle = read(mean_of(sm.Linear(*terms)), data, "y"), every_cell(data, terms)
    design = np.column_stack([np.ones(ROWS), dataset.design(terms).T])
    rank = np.linalg.matrix_rank
    assert 1 + dataset.width(terms) == design.shape[1] == rank(design) == rank(oracle)
    assert rank(np.hstack([design, oracle])) == rank(oracle)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (("g:h", "h", "g"), "g[b]:h[v] g[c]:h[v] h[v] g[b] g[c]"),
        (("h", "g:h"), "h[v] g[b]:h[u] g[b]:h[v] g[c]:h[u] g[c]:h[v]"),
        (("h", "x:h"), "h[v] x:h[u] x:h[v]"),
        (("x:g:h",), "x:g[a]:h[u] x:g[a]:h[v] x:g[b]:h[u] x:g[b]:h[v] x:g[c]:h[u] x:g[c]:h[v]"),
        (("x", "x:x", "x:h", "x:x:h"), "x x:x x:h[v] x:x:h[v]"),
        (("x:h", "x:x:h"), "x:h[u] x:h[v] x:x:h[u] x:x:h[v]"),
        (("x", "x:x:h"), "x x:x:h[v]"),
        (("h:h",), "h[v]:h[v]"),
    ],
)
def test_the_layouts_that_saved_fits_rely_on(terms, names):
    assert read(mean_of(sm.Linear(*terms)), crossed(), "y").terms(terms) == names.split()


def in_each_place(*terms):
    yield mean_of(sm.Linear(*terms))
    yield mean_of(sm.Local("z", 1.0, slopes=terms))
    yield mean_of(sm.Local("z", 1.0) + sm.Linear(*terms))
    yield sm.Mixture([sm.Gaussian()] * 2, sm.Linear(*terms))


def test_cells_are_coded_wherever_terms_are_taken():
    for model in in_each_place("g:h", "g:k"):
        (design,) = lowered(model, crossed()).program.problem.rows.designs
        assert len(design) == np.linalg.matrix_rank(design) == 12


DATA = crossed()
CELL = (DATA["g"] == "b") & (DATA["h"] == "v")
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
    assert lower(model, batch.shared, Options(), own=tuple(batch.own)[1:]).program.parameter_count == 13


def test_a_series_whose_curve_absorbs_a_line_is_not_fitted():
    data = {"x": DATA["x"], "z": np.stack([DATA["z"], DATA["x"] ** 2])}
    with pytest.warns(sm.FitWarning, match=r"In series \[1\]: 'z' is a smooth function of 'x'"):
        fits = sm.fit_many(mean_of(sm.Local("x", 2.0, grid=8) + sm.Linear("z")), data, np.stack([DATA["y"]] * 2))
    assert list(fits.status) == ["ok", "too few rows"]


OFFSET = sm.Offset("o")
RATE = sm.Mixture([sm.Poisson(sm.Linear("x") + OFFSET)])
# Each model, and a draw of responses whose parameter is proportional to `e`.
EXPOSED = {
    "Poisson": (RATE, lambda r, e: r.poisson(4 * e)),
    "zero-inflated": (
        sm.Mixture([sm.Zero(), sm.NegativeBinomial(OFFSET)]),
        lambda r, e: r.poisson(8 * e * r.gamma(4, 1 / 4, len(e))) * (r.random(len(e)) < 0.8),
    ),
    "hurdle": (
        sm.Mixture([sm.Zero(), sm.Positive(sm.Poisson(OFFSET))]),
        lambda r, e: (stats.poisson.isf(r.random(len(e)) * -np.expm1(-e), e).clip(1)) * (r.random(len(e)) < 0.8),
    ),
    "binomial": (sm.Mixture([sm.Binomial(9, OFFSET)]), lambda r, e: r.binomial(9, e / (1 + e))),
    "gamma": (sm.Mixture([sm.Gamma(rate=OFFSET)]), lambda r, e: r.gamma(3, 1 / e)),
    "spread": (sm.Mixture([sm.Gaussian(sd=OFFSET)]), lambda r, e: r.normal(5, e)),
    "weights": (
        sm.Mixture([sm.Zero(), sm.Gaussian()], OFFSET),
        lambda r, e: r.normal(size=len(e)) * (r.random(len(e)) < special.expit(np.log(e))),
    ),
}


def exposed(kind, exposure, seed=0):
    random, (model, draw) = np.random.default_rng(seed), EXPOSED[kind]
    y = draw(random, exposure / np.exp(np.log(exposure).mean()))
    return model, {"x": random.normal(size=len(y)), "o": exposure, "y": y}


@pytest.mark.parametrize("kind", EXPOSED)
def test_exposures_without_their_logarithm_are_named(kind):
    model, data = exposed(kind, np.linspace(250, 2000, 300))
    with pytest.raises(sm.DataError, match=r"offset 'o' runs from 250 to 2000.*logarithm"):
        sm.fit(model, data, "y")
    for exposure in (np.linspace(1, 30, 300), np.linspace(0.5, 12, 600)):
        (note,) = lowered(*exposed(kind, exposure)).notes
        assert "offset 'o'" in note and "logarithm" in note


@pytest.mark.parametrize("kind", EXPOSED)
def test_logarithms_of_exposures_pass(kind):
    for seed, (low, high) in enumerate([(250, 2000), (1, 30), (1e-3, 1), (1, 1e8), (1e12, 1e14)]):
        model, data = exposed(kind, np.geomspace(low, high, 200), seed)
        assert not lowered(model, data | {"o": np.log(data["o"])}).notes


def test_fractions_of_a_year_are_named_given_rows_enough():
    assert "follow its logarithm" in lowered(*exposed("Poisson", np.linspace(0.05, 1, 5000))).notes[0]


def test_offsets_that_the_response_does_not_show_are_judged_by_their_range():
    model, y = sm.Mixture([sm.Gaussian()] * 2, OFFSET), DATA["y"]
    with pytest.raises(sm.DataError, match=r"offset 'o'.*the weights"):
        lowered(model, {"o": np.linspace(250, 2000, ROWS), "y": y})
    assert "offset 'o'" in lowered(model, {"o": np.linspace(1, 40, ROWS), "y": y}).notes[0]
    assert not lowered(model, {"o": np.linspace(1, 15, ROWS), "y": y}).notes
    assert not lowered(mean_of(OFFSET), {"o": np.linspace(250, 2000, ROWS), "y": y}).notes


def test_an_offset_that_another_term_undoes_or_that_is_idle_raises_no_alarm():
    random, o = np.random.default_rng(0), np.linspace(0.5, 9, 400)
    x = o + 0.3 * random.normal(size=400)
    assert not lowered(RATE, {"x": x, "o": o, "y": random.poisson(np.exp(o - 0.8 * x))}).notes
    assert not lowered(RATE, {"x": x[::-1] ** 2 % 1, "o": o, "y": random.poisson(3, 400)}).notes


def test_minutes_are_named_at_the_other_entry_points():
    model, data = exposed("Poisson", np.linspace(250, 2000, ROWS))
    responses = np.stack([data["y"]] * 2)
    for minutes in (data["o"], np.stack([np.log(data["o"]), data["o"]])):
        with pytest.raises(sm.DataError, match="offset 'o'"):
            sm.fit_many(model, data | {"o": minutes}, responses)
    for call in (sm.compile, sm.select):
        with pytest.raises(sm.DataError, match="offset 'o'"):
            call(model, data, "y")
    fit = sm.fit(model, data | {"o": np.log(data["o"])}, "y")
    for call in (fit.predict, lambda rows: sm.simulate(model, fit.params, rows)):
        with pytest.warns(sm.FitWarning, match="offset 'o' reaches 2000"):
            call(data)


def counts():
    _, data = exposed("Poisson", np.linspace(1, 9, ROWS))
    return pd.DataFrame(data | {"o": np.log(data["o"]), "w": 1.0}).astype(float)


def spoiled(data, **values):
    """With other values in row 3."""
    return data.assign(**{name: data[name].astype(type(v)).mask(data.index == 3, v) for name, v in values.items()})


@pytest.mark.parametrize("unused", [{"y": np.nan}, {"w": 0.0}], ids=str)
@pytest.mark.parametrize("bad", [{"o": -np.inf}, {"o": 2000.0}, {"x": np.inf}, {"x": 9999.0}, {"o": "n/a"}], ids=str)
def test_a_row_that_is_not_used_may_hold_anything(unused, bad):
    with pytest.warns(sm.FitWarning, match="1 of 108 rows were dropped"):
        fit = sm.fit(RATE, spoiled(counts(), **unused, **bad), "y", case_weights="w")
    clean = sm.fit(RATE, counts().drop(3), "y")
    assert_allclose(fit.params["c0.rate"], clean.params["c0.rate"], rtol=1e-7)
    assert_allclose(fit.predict(), np.insert(clean.predict(), 3, np.nan), rtol=1e-7)


def test_known_values_weights_and_responses_are_checked_only_where_used():
    model, data = sm.Mixture([sm.Binomial("n")]), pd.DataFrame({"n": 5.0, "y": np.arange(6.0), "w": 1.0})
    for unused, bad in [({"y": np.nan}, {"n": -1.0}), ({"y": np.nan}, {"w": -1.0}), ({"w": 0.0}, {"y": np.inf})]:
        job = lowered(model, spoiled(data, **unused, **bad), case_weights="w")
        assert_array_equal(job.dataset.complete, data.index != 3)
        with pytest.raises(sm.DataError, match="in row 3"):
            lowered(model, spoiled(data, **bad), case_weights="w")


def test_zero_exposure_is_refused_on_a_used_row_and_scored_as_missing():
    data = spoiled(counts(), o=-np.inf)
    with pytest.raises(sm.DataError, match=r"offset 'o' holds -inf in row 3.*exposure of 0"):
        sm.fit(RATE, data, "y")
    fit = sm.fit(RATE, counts(), "y")
    for score in (fit.predict, fit.log_prob):
        assert_array_equal(np.isnan(score(spoiled(data, y=np.nan))), data.index == 3)
    with pytest.warns(sm.FitWarning, match="offset 'o' is -inf in 1 row"):
        assert_array_equal(np.isnan(fit.predict(data)), data.index == 3)


@pytest.mark.parametrize("hold", [np.asarray, lambda values: da.from_array(values, (1, 50))], ids=["NumPy", "Dask"])
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_batch_drops_zero_exposure_where_there_is_no_response(hold, is_shared):
    whole, gap = counts(), spoiled(counts(), o=-np.inf, y=np.nan)
    first = gap if is_shared else whole
    data = {"x": whole["x"], "o": gap["o"] if is_shared else hold(np.stack([whole["o"], gap["o"]]))}
    fits = sm.fit_many(RATE, data, hold(np.stack([first["y"], gap["y"]]))).compute()
    with warnings.catch_warnings(action="ignore", category=sm.FitWarning):
        alone = [sm.fit(RATE, series, "y") for series in (first, gap)]
    assert_allclose(fits.params["c0.rate"], [fit.params["c0.rate"] for fit in alone], rtol=1e-6)
    assert_allclose(fits.predict(), [fit.predict() for fit in alone], rtol=1e-6)
    with pytest.raises(sm.DataError, match="offset 'o' holds -inf in row 3"):
        sm.fit_many(RATE, data, hold(np.stack([whole["y"]] * 2))).compute()


def test_a_batch_drops_what_has_no_weight():
    data, weights = spoiled(counts(), o=-np.inf, y=np.inf), spoiled(counts(), w=0.0)["w"]
    expected = sm.fit(RATE, counts().drop(3), "y").params["c0.rate"]
    for case_weights in (weights, np.stack([weights] * 2)):
        fits = sm.fit_many(RATE, data, np.stack([data["y"]] * 2), case_weights=case_weights)
        assert_allclose(fits.params["c0.rate"], [expected] * 2, rtol=1e-6)


def test_a_large_log_offset_is_not_separation_and_a_cell_of_zeros_is():
    data = counts()
    assert not sm.fit(RATE, data.assign(o=data["o"] + 30), "y").warnings
    with pytest.warns(sm.FitWarning, match="g:h"):
        sm.fit(sm.Mixture([sm.Poisson(sm.Linear("g:h"))]), DATA.assign(y=(1 + data["y"]) * ~CELL), "y")
