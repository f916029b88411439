import numpy as np
import pandas as pd
import penalised
import pytest
import shared_labels
from batches import LINE
from findings import POISSON, counts, panel, poisson_fit
from numpy.testing import assert_allclose
from zoo import ROWS, SIGNAL, quietly, signal_data

import semimix_jax as sm

CONSTANT = sm.Mixture([sm.Poisson()])


@pytest.mark.parametrize("concentration, passes", [(1e6, True), (8, False)])
def test_a_frequency_table_has_the_verdict_of_its_rows(concentration, passes):
    random = np.random.default_rng(0)
    y = np.minimum(random.poisson(random.gamma(concentration, 3 / concentration, 5000)), 11)
    table = sm.fit(CONSTANT, {"y": np.arange(12), "n": np.bincount(y, minlength=12)}, "y", case_weights="n").check()
    assert table.passed == passes
    for rows in (sm.fit(CONSTANT, order).check() for order in (y, np.sort(y))):
        assert rows.passed == passes
        assert_allclose(rows.tests.loc[table.tests.index, ["size", "p_value"]], table.tests[["size", "p_value"]], 1e-5)


def test_vast_case_weights_are_scaled_down():
    check = sm.fit(CONSTANT, {"y": np.arange(12), "n": np.full(12, 1e12)}, "y", case_weights="n").check()
    assert not check.passed and "scaled down to 1,000,000 cases" in str(check)


def test_the_order_of_the_rows_and_incomplete_ones_change_nothing_but_the_neighbours():
    data = pd.concat([counts(), counts(1)[:9].assign(y=np.nan)]).sample(frac=1, random_state=0)
    found, expected = quietly(sm.fit, POISSON, data, "y").check().tests, poisson_fit().check().tests
    assert_allclose(found["size"][:-1], expected["size"][:-1], rtol=1e-6)
    assert found.index[-1] == "serial dependence"
    assert not np.allclose(poisson_fit().check(seed=1).tests["size"], expected["size"])


def test_dates_put_shuffled_rows_in_order_and_a_cycle_has_its_own_test():
    random, dates = np.random.default_rng(0), pd.date_range("2001-01-01", periods=ROWS)
    data = pd.DataFrame({"date": dates, "y": (np.arange(ROWS) % 20 < 10) + 0.2 * random.standard_normal(ROWS)})
    model = sm.Mixture([sm.Gaussian(sm.Local("date", bandwidth=8, period=20, grid=25))])
    check = quietly(sm.fit, model, data.sample(frac=1, random_state=0), "y").check()
    assert check.tests.loc[["serial dependence", "pattern along the cycle of date"], "is_misfit"].all()
    assert not check.tests.loc["pattern along date", "is_misfit"]
    assert "smaller bandwidth" in check.tests.loc["pattern along the cycle of date", "advice"]
    assert len(check.plot().axes) == 3


@pytest.mark.slow
def test_groups_whose_rows_were_sorted_by_response_are_not_blamed():
    sorted_ = (pd.DataFrame(shared_labels.subjects(seed)).sort_values("y") for seed in range(30))
    assert sum(not quietly(sm.fit, shared_labels.CLASSES, data, "y").check().passed for data in sorted_) <= 2


def test_other_columns_are_searched_on_request():
    data = counts().assign(site=np.where(np.arange(ROWS) % 2, "north", "south"))
    data["y"] *= 1 + (data["site"] == "north")
    data.loc[::9, ["site", "unused"]] = None
    check = sm.fit(POISSON, data, "y").check(along=["site", "unused"])
    assert check.tests.loc[["pattern along site", "pattern along unused"], "is_misfit"].tolist() == [True, False]
    assert "Random('site')" in check.tests.loc["pattern along site", "advice"]
    assert len(check.plot().axes) == 6


def test_bad_requests_are_refused_and_a_loaded_fit_has_the_same_check(tmp_path):
    fit = sm.fit(POISSON, counts().assign(flat=1), "y")
    fit.save(tmp_path / "fit")
    loaded = sm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.check().tests, fit.check().tests)
    for source, along, message in [
        (fit, "unusd", "Did you mean 'unused'"),
        (fit, "flat", "does not vary"),
        (fit, "y", "always rise"),
        (fit, np.ones(ROWS), "name of a column"),
        (loaded, "unused", "keeps only"),
    ]:
        with pytest.raises(sm.DataError, match=message):
            source.check(along=along)
    with pytest.raises(sm.ModelError, match="seed"):
        fit.check(seed=-1)


def test_rows_that_are_sorted_by_a_binary_response_have_no_serial_test():
    data = counts().assign(y=lambda data: 1 * (data["y"] > 2))
    assert "serial dependence" in sm.fit(POISSON, data, "y").check().tests.index
    assert "serial dependence" not in sm.fit(POISSON, data.sort_values("y"), "y").check().tests.index


def test_the_numbers_of_a_grouping_are_levels():
    assert "Random('g')" not in penalised.fitted("effects").check(along="g").tests.loc["pattern along g", "advice"]
    assert "levels of g" in penalised.fitted("effects").check(along="g").tests.loc["pattern along g", "finding"]


@pytest.mark.slow
def test_the_outliers_that_a_fit_set_aside_are_left_out():
    y = signal_data()["y"]
    y[:3] = 60, 70, -80
    check = sm.fit(SIGNAL, y).check()
    assert check.passed and "3 outlier(s) that the fit set aside" in str(check)


def serial(data, model=LINE, **options):
    return quietly(sm.fit, model, data, "y", **options).check().tests.loc["serial dependence"]


def test_the_series_of_a_panel_are_followed_in_any_order_of_the_rows():
    data = panel(0.7)
    found = serial(data)
    assert found["is_misfit"] and found["size"] == pytest.approx(0.7, abs=0.06) and "cluster='site'" in found["advice"]
    shuffled = data.sample(frac=1, random_state=0)
    numbered = shuffled.assign(week=shuffled["date"].rank(method="dense")).drop(columns="date")
    for other in (shuffled, data.sort_values("y"), shuffled.set_index(["site", "date"]), numbered):
        assert serial(other)["size"] == pytest.approx(found["size"])
    assert serial(shuffled.drop(columns="site"))["is_misfit"]
    assert serial(shuffled.query("site == 'a'"))["is_misfit"]
    assert not serial(data, cluster="site")["is_misfit"]


def test_a_panel_shows_the_shocks_that_its_series_share():
    data = panel(0.0)
    data["y"] += np.random.default_rng(1).standard_normal(80).repeat(12)
    assert serial(data.sample(frac=1, random_state=0))["is_misfit"]
    assert not serial(data, cluster="date")["is_misfit"]


def test_independent_rows_of_a_panel_pass():
    for dropped in ([], ["site"]):
        assert sum(serial(panel(0.0, seed).drop(columns=dropped))["p_value"] < 0.05 for seed in range(40)) <= 4


@pytest.mark.slow
def test_short_series_with_levels_of_their_own_are_not_blamed_for_negative_correlation():
    data = panel(0.0).assign(site=[f"s{k // 3}" for k in range(960)], date=np.arange(960) % 3)
    found = serial(
        data.assign(y=data["y"] + np.random.default_rng(1).normal(0, 5, 320).repeat(3)),
        sm.Mixture([sm.Gaussian(sm.Random("site"))]),
    )
    assert found["size"] < -0.4 and not found["is_misfit"]
