import numpy as np
import pandas as pd
import penalised
import polars as pl
import pytest
import shared_labels
import statsmodels.formula.api as smf
from findings import INFLATED, POISSON, counts, has_zero_outside, inflated_counts, poisson_fit
from numpy.testing import assert_allclose, assert_array_equal
from zoo import ZOO, fitted, quietly, rain_data, rain_model

import semimix_jax as sm


@pytest.mark.parametrize("column, values", [("g", ["a", "b", "c"]), ("x", counts()["x"].quantile([0.25, 0.5, 0.75]))])
def test_a_poisson_regression_agrees_with_the_delta_method_on_hc0(column, values):
    data = counts()
    peer = smf.poisson("y ~ x + g", data).fit(disp=0, cov_type="HC0")
    means, slopes = [], []
    for edited in (data.assign(**{column: value}) for value in values):
        design = np.column_stack([np.ones(len(data)), edited["g"] == "b", edited["g"] == "c", edited["x"]])
        rates = peer.predict(edited).to_numpy()
        means.append(rates.mean())
        slopes.append(rates @ design / len(data))

    def errors(slopes):
        return np.sqrt(np.diag(slopes @ peer.cov_params().to_numpy() @ slopes.T))

    found, means, slopes = poisson_fit().effect(column), np.array(means), np.array(slopes)
    assert found[column].tolist() == pytest.approx(list(values))
    assert_allclose(found[["estimate", "stderr"]].T, [means, errors(slopes)], atol=1e-7)
    assert_allclose(found["difference"], means - means[0], atol=1e-7)
    assert_allclose(found["difference_stderr"], errors(slopes - slopes[0]), atol=1e-7)
    assert_array_equal(found["p_value"] < 0.05, has_zero_outside(found["difference_lower"], found["difference_upper"]))


def test_a_column_of_the_weights_alone_with_offsets_and_case_weights():
    data = inflated_counts()
    fit = sm.fit(INFLATED, data, "y", case_weights="n")
    found = fit.effect("w")
    assert_allclose(found["w"], np.quantile(data["w"].repeat(data["n"]), [0.25, 0.5, 0.75]))
    assert_allclose(
        found["estimate"], [np.average(fit.predict(data.assign(w=w)), weights=data["n"]) for w in found["w"]]
    )
    assert_allclose(fit.effect("w", data=data.drop(columns=["w", "y"]), case_weights="n"), found)
    assert_allclose(fit.effect("w", [0.5], data)["estimate"], fit.predict(data.assign(w=0.5)).mean())
    assert_allclose(fit.effect("o", [0, 1])["estimate"].pct_change().iloc[-1], np.e - 1)


def test_any_container_gives_the_same_and_incomplete_rows_are_left_out():
    fit, data = poisson_fit(), counts()
    whole, columns = fit.effect("x", 0.5), {"g": data["g"].tolist()}
    assert_allclose(fit.effect("x", [0.5], pl.DataFrame(columns)), whole)
    with pytest.warns(sm.FitWarning, match=r"2 row\(s\) of data have a missing value"):
        assert_allclose(fit.effect("x", np.array([0.5]), {"g": [*columns["g"], None, None]}), whole)


def test_a_rare_indicator_is_taken_at_both_its_values():
    data = counts().assign(x=lambda data: 1.0 * (data["x"] > 0.9))
    assert sm.fit(POISSON, data, "y").effect("x")["x"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (("unused",), sm.ModelError, "depends on 'unused'"),
        (("X",), sm.ModelError, "Did you mean 'x'"),
        (("y",), sm.ModelError, "depends on 'y'"),
        ((["x", "g"],), sm.ModelError, "one column"),
        (("g", ["a", "z"]), sm.DataError, "the level 'z'"),
        (("x", [0.1, np.nan]), sm.DataError, "none missing"),
        (("x", []), sm.DataError, "one or more"),
        (("x", [np.inf]), sm.DataError, "inf"),
        (("x", None, {"g": [None]}), sm.DataError, "No row of data"),
        (("x", None, None, 1.5), sm.ModelError, "level"),
    ],
)
def test_a_bad_request_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        poisson_fit().effect(*arguments)


def test_a_lone_curve_has_the_limits_of_its_mean_and_warns_beyond_its_range():
    fit, columns = fitted("rain"), ["estimate", "stderr", "lower", "upper"]
    assert_allclose(fit.effect("x", [0.3, 0.6])[columns], fit.mean({"x": [0.3, 0.6]}), atol=1e-8)
    with pytest.warns(sm.FitWarning, match="outside the fitted range"):
        fit.effect("x", [0.5, 3])


@pytest.mark.slow
def test_a_value_in_a_gap_is_missing_with_a_warning():
    data = rain_data()
    fit = quietly(sm.fit, rain_model(0.05), data | {"x": data["x"] + 3 * (data["x"] > 0.5)}, "y")
    with pytest.warns(sm.FitWarning, match="empty windows"):
        found = fit.effect("x", [0.2, 2, 3.8])
    assert found["estimate"].isna().tolist() == found["difference_lower"].isna().tolist() == [False, True, False]


def chain():
    data = pd.DataFrame(shared_labels.series()).assign(x=np.cos(np.arange(200)))
    return sm.fit(sm.Mixture([sm.Gaussian()] * 2, sm.Linear("x"), sm.Markov("t")), data, "y"), data, "x"


def classes():
    data = pd.DataFrame(shared_labels.subjects())
    return sm.fit(sm.Mixture([sm.Gaussian()] * 2, sm.Linear("w"), sm.Grouped("g")), data, "y"), data, "w"


def of_the_zoo(name, column):
    return lambda: (fitted(name), pd.DataFrame(ZOO[name].draw()), column)


KINDS = {
    "chain": chain,
    "classes": classes,
    "spline": lambda: (penalised.fitted("counts"), pd.DataFrame(penalised.counts_data()), "x"),
    "random": lambda: (penalised.fitted("counts"), pd.DataFrame(penalised.counts_data()), "g"),
    "index": of_the_zoo("index", "a"),
    "sum": of_the_zoo("season", "day"),
    "mixing": of_the_zoo("random-intercept", "x"),
    "symmetric": of_the_zoo("symmetric-lines", "x"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semimix_jax.FitWarning")
@pytest.mark.parametrize("name", KINDS)
def test_it_is_the_mean_of_predict_for_every_kind_of_term_and_label(name):
    fit, data, column = KINDS[name]()
    found = fit.effect(column)
    assert_allclose(found["estimate"], [fit.predict(data.assign(**{column: v})).mean() for v in found[column]])
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"]) & (found["stderr"] > 0)).all()
    assert_array_equal(fit.table()["estimate"], fit.summary().table["estimate"])
    assert np.isfinite(fit.check().tests[["size", "p_value"]]).all(axis=None)


@pytest.mark.slow
def test_the_order_of_a_chain_is_an_effect_only_if_a_term_reads_it():
    data = shared_labels.series()
    with pytest.raises(sm.ModelError, match="depends on 't'"):
        chain()[0].effect("t")
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian()] * 2, sm.Linear("t"), sm.Markov("t")), data, "y")
    means = [fit.params["c0.mean"], fit.params["c1.mean"]]
    expected = [shared_labels.long_run(fit.transitions(at=t)) @ means for t in (20, 150)]
    assert_allclose(quietly(fit.effect, "t", [20, 150])["estimate"], expected)


def test_the_parts_of_a_date_follow_it():
    random, dates = np.random.default_rng(0), pd.date_range("2001-01-01", periods=400, freq="3D")
    data = pd.DataFrame({"date": dates, "y": random.poisson(np.exp(dates.month / 6))})
    fit, values = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("date", "date.month"))]), data, "y"), dates[[5, 115]]
    for rows in (None, data):
        assert_allclose(fit.effect("date", values, rows)["estimate"], fit.predict({"date": values}))


def test_every_number_of_a_grouping_is_a_level_and_a_new_one_warns():
    fit = penalised.fitted("effects")
    assert fit.effect("g")["g"].tolist() == list(range(1, 11))
    with pytest.warns(sm.FitWarning, match="new level"):
        fit.effect("g", [1, 4.5, 9])


def test_an_overflow_warns_unless_its_row_has_no_weight():
    fit, rows = poisson_fit(), {"x": [0.5, 9999], "n": [1, 0]}
    assert_allclose(
        fit.effect("g", data=rows, case_weights="n").iloc[:, 1:], fit.effect("g", data={"x": 0.5}).iloc[:, 1:]
    )
    with pytest.warns(sm.FitWarning, match="overflows"):
        assert fit.effect("x", [0.5, 9999])["stderr"].isna().tolist() == [False, True]


@pytest.mark.slow
def test_a_column_that_sets_only_a_spread_warns():
    data = inflated_counts()
    fit = sm.fit(sm.Mixture([sm.Gaussian(sd=sm.Linear("x"))]), data, "y")
    for rows in (data, data[["n"]]):
        with pytest.warns(sm.FitWarning, match="sets only a spread"):
            assert_allclose(fit.effect("x", data=rows, case_weights="n")["estimate"], fit.params["c0.mean"])


@pytest.mark.slow
def test_all_the_levels_of_a_large_grouping_are_refused_and_a_few_are_not():
    random, groups = np.random.default_rng(0), np.arange(2400).repeat(2)
    data = {"g": groups, "y": random.normal(random.standard_normal(2400)[groups])}
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Random("g"))]), data, "y")
    with pytest.raises(sm.DataError, match=r"2,400 levels.*at most 1,000.*values="):
        fit.effect("g")
    np.testing.assert_allclose(fit.effect("g", values=[3, 2000])["estimate"], fit.predict({"g": [3, 2000]}))
    assert fit.params["c0.mean[g]"].shape == fit.stderr()["c0.mean[g]"].shape == (2400,)
