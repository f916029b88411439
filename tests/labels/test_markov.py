"""`Markov`, against the enumeration of short chains and a plain forward pass on long ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from shared_labels import (
    PERSISTENT,
    REGIMES,
    by_differences,
    chain_log_likelihood,
    enumerated,
    gaussian_logs,
    long_run,
    path,
    series,
)

import semimix_jax as sm
from semimix_jax.reading.settling import settled
from semimix_jax.reading.tables import read

KEYS = "c0->c1.weight", "c1->c0.weight", "c0.mean", "c0.sd", "c1.mean", "c1.sd"
CHAINS = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t", by="id"))
STATIONARY = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t", by="id", initial="stationary"))
FREE = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t", by="id", initial="free"))
drops_rows = pytest.mark.filterwarnings("ignore:.*were dropped:semimix_jax.FitWarning")


def log_likelihood(x, y):
    matrix = np.array([[1 - x[0], x[0]], [x[1], 1 - x[1]]])
    return chain_log_likelihood(long_run(matrix), matrix, gaussian_logs(dict(zip(KEYS, x)), np.asarray(y)))


def estimates(fit):
    return np.array([fit.params[key] for key in KEYS])


@drops_rows
def test_the_fit_is_the_maximum_and_its_errors_are_the_observed_informations():
    """Steps are missing in three ways: with no response, with no row, and with no place."""
    data = series()
    y = data["y"].mask(data["t"].isin([0, 9, 50, 51, 52, 120]))
    fit = sm.fit(REGIMES, data.assign(y=y, t=data["t"].mask(data["t"] == 120)).drop([50, 51, 52]), "y")
    x = estimates(fit)
    assert fit.log_likelihood == pytest.approx(log_likelihood(x, y))
    assert np.abs(by_differences(lambda x: log_likelihood(x, y), x, 1e-5)).max() < 1e-4
    information = by_differences(lambda x: -by_differences(lambda x: log_likelihood(x, y), x), x)
    np.testing.assert_allclose([fit.stderr()[key] for key in KEYS], np.diag(np.linalg.inv(information)) ** 0.5, 1e-4)
    assert "step 1, 4 skipped" in fit.summary()


def test_answers_agree_with_enumeration():
    fit, y = sm.fit(REGIMES, series(), "y"), np.array([0.3, 1.4, np.nan, 1.2, 2.9, 1.1, 0.2, np.nan])
    matrix, logs, seen = fit.transitions(), gaussian_logs(fit.params, y), ~np.isnan(y)
    total, memberships, likeliest = enumerated(long_run(matrix), matrix, logs[:-1])
    new = {"t": np.arange(8), "y": y}
    assert np.nansum(fit.log_prob(new)) == pytest.approx(total)
    np.testing.assert_allclose(fit.predict_proba(new)[seen], memberships[seen[:-1]])
    assert list(fit.labels(new)) == [f"c{c}" if is_seen else None for c, is_seen in zip([*likeliest, 0], seen)]
    means, sds = estimates(fit)[2::2], estimates(fit)[3::2]
    np.testing.assert_allclose(fit.predict(new), long_run(matrix) @ means)
    ahead = np.array([memberships[-1] @ np.linalg.matrix_power(matrix, steps) for steps in (2, 3, 4)])
    forecast = fit.forecast(3, new, level=0.9)
    np.testing.assert_allclose(forecast[["t", "c0", "c1", "mean"]], np.c_[8:11, ahead, ahead @ means])
    for limit, level in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose(np.sum(ahead * stats.norm.cdf(forecast[[limit]], means, sds), axis=1), level)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*boundary of 0:semimix_jax.FitWarning")
@pytest.mark.parametrize(
    ("count", "initial", "expected", "rates"),
    [
        (2, "stationary", -342.3183, [15.472, 26.125]),
        (3, "stationary", -329.4603, [13.146, 19.721, 29.714]),
        (2, "free", -341.8787, [15.42, 26.02]),
    ],
)
def test_earthquakes_agree_with_direct_maximisation_and_hmmlearn(real_data, count, initial, expected, rates):
    model = sm.Mixture([sm.Poisson()] * count, labels=sm.Markov("year", initial=initial))
    fit = sm.fit(model, real_data("earthquakes.csv").sample(frac=1, random_state=0), "count")
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose([fit.params[f"c{c}.rate"] for c in range(count)], rates, atol=5e-3)
    assert min(fit.stderr().values()) > 0.01  # a chance of 0 too, and those beside it


def test_ordering_the_components_turns_both_axes_of_the_transitions():
    fit = sm.fit(REGIMES, series(), "y")
    swapped = {key.replace("c0", "c_").replace("c1", "c0").replace("c_", "c1"): v for key, v in fit.params.items()}
    np.testing.assert_allclose(sm.fit(REGIMES, series(), "y", start=swapped).transitions(), fit.transitions(), 1e-5)
    assert abs(np.subtract(*np.diag(fit.transitions()))) > 0.02


@drops_rows
def test_an_absent_month_is_a_missing_response():
    data, months = series(), pd.date_range("1990-01-31", periods=200, freq="ME")
    dated = sm.fit(REGIMES, data.assign(t=months).drop(14), "y")
    counted = sm.fit(REGIMES, data.assign(y=data["y"].mask(data["t"] == 14)), "y")
    np.testing.assert_allclose(estimates(dated), estimates(counted), atol=1e-6)
    assert "step 1 month, 1 skipped" in dated.summary()
    assert list(dated.forecast(2)["t"]) == list(pd.to_datetime(["2006-09-30", "2006-10-31"]))
    with pytest.raises(sm.DataError, match="fitted in steps of 1 month"):
        dated.predict({"t": pd.date_range("2007-01-01", periods=3)})


@pytest.mark.slow
def test_many_short_chains_reach_their_maximum_and_are_the_clusters():
    y = series(steps=2100)["y"].to_numpy().reshape(70, 30)[:, :3]
    data = pd.DataFrame({"id": np.repeat(np.arange(70), 3), "t": np.tile(np.arange(3), 70), "y": y.ravel()})
    fit = sm.fit(STATIONARY, data.sample(frac=1, random_state=0), "y")

    def of_chains(x):
        return np.array([log_likelihood(x, own) for own in y])

    scores = by_differences(of_chains, x := estimates(fit), 1e-5)
    assert np.abs(scores.sum(axis=1)).max() < 1e-3
    bread = np.linalg.inv(by_differences(lambda x: by_differences(lambda x: of_chains(x).sum(), x), x))
    np.testing.assert_allclose([fit.stderr()[key] for key in KEYS], np.linalg.norm(bread @ scores, axis=1), 1e-3)
    assert list(fit.forecast(2)["id"][:4]) == [0, 0, 1, 1]


def rising_chains():
    t = np.tile(np.arange(20), 30)
    return {"id": np.repeat(np.arange(30), 20), "t": t, "y": np.random.default_rng(0).normal(50.0 * (t >= 10))}


@pytest.mark.slow
def test_chains_that_never_return_need_a_free_first_label():
    with pytest.warns(sm.FitWarning, match="initial='free'"):
        assert sm.fit(STATIONARY, rising_chains(), "y").params["c1->c0.weight"] > 0.03
    with pytest.warns(sm.FitWarning, match="c1->c0.weight is on its boundary"):
        fit = sm.fit(FREE, rising_chains(), "y")
    np.testing.assert_allclose(fit.transitions(), [[0.9, 0.1], [0, 1]], atol=1e-7)
    assert len(fit.warnings) == 1
    # Every chain has the same moves, so their sandwich would be 0.
    assert fit.stderr()["c0->c1.weight"] == pytest.approx(np.sqrt(0.09 / 300), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*boundary of 0:semimix_jax.FitWarning")
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-5)])
def test_a_chain_that_starts_in_a_state_of_chance_zero(dtype, tolerance):
    start = {"c1.initial": 0, "c0->c1.weight": 0.1, "c1->c0.weight": 0, "c0.mean": 0, "c1.mean": 50}
    fit = sm.fit(FREE, rising_chains(), "y", dtype=dtype, start=start | {"c0.sd": 1, "c1.sd": 1})
    assert fit.params["c1.initial"] == fit.params["c1->c0.weight"] == 0
    new = {"id": np.zeros(6), "t": np.arange(6), "y": np.array([50.0, 50, 0, 0, 0, 50])}
    total, memberships, _ = enumerated([1, 0], fit.transitions(), gaussian_logs(fit.params, new["y"]))
    assert fit.log_prob(new).sum() == pytest.approx(total, rel=tolerance)
    np.testing.assert_allclose(fit.predict_proba(new), memberships, atol=tolerance)


@pytest.mark.slow
@drops_rows
def test_a_rows_columns_drive_the_transition_into_it():
    """One row lacks only a column of the components, so its own matrix still counts."""
    data = series(steps=400).assign(z=lambda data: np.sin(data["t"]).mask(data["t"] == 30))
    model = sm.Mixture([sm.Gaussian(sm.Linear("z"))] * 2, sm.Linear("x"), sm.Markov("t"))
    fit = sm.fit(model, data, "y")
    keys = "c0->c1.weight", "c1->c1.weight", "c0.mean", "c1.mean"

    def matrices(flat):
        high = special.expit(flat[:4].reshape(2, 2) @ [np.ones(400), data["x"]]).T
        return np.stack([1 - high, high], axis=2)

    def total(flat):
        means = flat[4:].reshape(2, 2) @ [np.ones(400), data["z"]]
        logs = np.nan_to_num(stats.norm.logpdf(data[["y"]], means.T, [fit.params["c0.sd"], fit.params["c1.sd"]]))
        return chain_log_likelihood(long_run(matrices(flat)[0]), matrices(flat), logs)

    flat = np.concatenate([fit.params[key] for key in keys])
    assert fit.log_likelihood == pytest.approx(total(flat))
    assert np.abs(by_differences(total, flat)).max() < 1e-4
    np.testing.assert_allclose(fit.transitions(data["x"]), matrices(flat))
    assert fit.transitions(0.5).shape == (2, 2)
    with pytest.raises(sm.DataError, match=r"not known for the steps ahead.*future="):
        fit.forecast(1)
    ahead = fit.forecast(1, future={"x": [0.5], "z": [0.0]})
    np.testing.assert_allclose(ahead[["c0", "c1"]].iloc[0], fit.predict_proba()[-1] @ fit.transitions(0.5))


@pytest.mark.slow
@drops_rows
def test_seasonal_transitions_of_rain_are_two_logistic_regressions(real_data):
    """Wet and dry days are seen, so the chain's curves are those of the days after each."""
    days, season = real_data("precip_edmonton.csv")[:4000], sm.Spline("date", period=365.25, size=8)
    rain = {"dry": sm.Zero(), "wet": sm.Gamma()}
    fit = sm.fit(sm.Mixture(rain, season, sm.Markov("date")), days[:3300], "precip_mm")
    after_dry = days[:3300][days["precip_mm"].shift()[:3300] == 0]
    plain = sm.fit(sm.Mixture(rain, season), after_dry, "precip_mm")
    ours, theirs = fit.curve("dry->wet.weight", days["date"][:365]), plain.curve("wet.weight", days["date"][:365])
    assert np.max(abs(ours["estimate"] - theirs["estimate"]) / theirs["stderr"]) < 0.25  # the first label counts too
    np.testing.assert_allclose(ours["stderr"], theirs["stderr"], rtol=0.05)
    independent = sm.fit(sm.Mixture(rain, season), days[:3300], "precip_mm")
    assert fit.log_prob(days[3300:]).sum() > independent.log_prob(days[3300:]).sum() + 5


def test_draws_follow_the_chain_in_any_order_of_the_rows():
    truth = {"c0->c1.weight": 0.1, "c1->c0.weight": 0.2, "c0.mean": 0, "c0.sd": 1, "c1.mean": 100, "c1.sd": 1}
    t = np.random.default_rng(0).permutation(4000)
    labels = (sm.simulate(REGIMES, truth, {"t": t}) > 50)[np.argsort(t)]
    np.testing.assert_allclose(pd.crosstab(labels[:-1], labels[1:], normalize="index"), PERSISTENT, atol=0.03)
    with pytest.raises(sm.ModelError, match=r"needs values for \['c1->c0.weight', 'c1->c1.weight'\]"):
        sm.simulate(REGIMES, {key: value for key, value in truth.items() if key != "c1->c0.weight"}, {"t": t})


@pytest.mark.slow
def test_a_long_chain_is_searched_on_stretches_and_solved_whole():
    random = np.random.default_rng(0)
    y = random.normal(2.0 * path(random, 6000))
    fit = sm.fit(REGIMES, {"t": np.arange(6000), "y": y}, "y")
    assert fit.log_likelihood == pytest.approx(log_likelihood(estimates(fit), y))
    assert np.abs(by_differences(lambda x: log_likelihood(x, y), estimates(fit), 1e-5)).max() < 0.05
    np.testing.assert_allclose(fit.transitions(), PERSISTENT, atol=0.05)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda d: sm.fit(REGIMES, d.assign(t=d["t"] % 100), "y"), sm.DataError, "Rows 0 and 100 have t = 0.*by="),
        (lambda d: sm.fit(CHAINS, d.assign(id=d["t"]), "y"), sm.DataError, "no transitions"),
        (lambda d: sm.fit(REGIMES, d, "y", case_weights=1 + d["x"]), sm.ModelError, "no case weights"),
        (lambda d: sm.compile(REGIMES, d, "y").bind(case_weights=d["x"]), sm.ModelError, "no case weights"),
        (lambda d: sm.bootstrap(sm.fit(REGIMES, d, "y"), kind="cases"), sm.ModelError, "break up a chain"),
        (lambda d: sm.fit(REGIMES, d, "y").stderr("jackknife"), sm.ModelError, "steps of a chain"),
        (lambda d: sm.fit(REGIMES, d, "y").forecast(0), sm.ModelError, "steps"),
        (lambda d: sm.fit(sm.Mixture([sm.Gaussian()]), d, "y").transitions(), sm.ModelError, "labels=Markov"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call(series())


def stations():
    data = series(steps=120).assign(id=np.repeat(["north", "east", "west"], 40), t=np.tile(np.arange(40), 3))
    return data.assign(n=30, y=np.random.default_rng(0).binomial(30, special.expit(data["y"] - 1)))


TRIALS = sm.Mixture([sm.Binomial("n")] * 2, labels=sm.Markov("t", by="id"))


@pytest.mark.slow
def test_the_future_is_matched_to_its_chain_and_step():
    fit = sm.fit(TRIALS, stations(), "y")
    future = pd.DataFrame({"id": ["north", "east", "west"] * 2, "t": np.repeat([41, 40], 3), "n": 10 * np.arange(1, 7)})
    found = fit.forecast(2, future=future).merge(future)
    rates = found[["c0", "c1"]] @ np.array([fit.params["c0.prob"], fit.params["c1.prob"]])
    np.testing.assert_allclose(found["mean"], found["n"] * rates)
    assert len(found) == 6
    for wrong, words in [
        (future.assign(t=future["t"] + 9), "t = 49 where the chain goes on with 40"),
        (future.replace("west", "south"), "future has id ="),
        (future.drop(columns="id"), "no column 'id'"),
        (stations().rename(columns={"y": "Y"}), "120 rows.*data with 'y'"),
    ]:
        with pytest.raises(sm.DataError, match=words):
            fit.forecast(2, wrong)


@pytest.mark.slow
def test_a_batch_forecasts_with_each_series_own_constants():
    data, trials = stations(), np.repeat([[30], [60]], 120, axis=1)
    fits = sm.fit_many(TRIALS, {"id": data["id"], "t": data["t"], "n": trials}, data["y"].to_numpy() * trials // 30)
    np.testing.assert_allclose(fits.forecast(2)["mean"][1], fits[1].forecast(2)["mean"])


def test_one_odd_time_warns_that_gaps_are_bridged():
    data = series().assign(t=np.r_[np.arange(100), 1000 + np.arange(99), 1098.5])
    with pytest.warns(sm.FitWarning, match=r"t = 1098 and 1098.5, but all except 1 of the gaps are whole steps of 1\."):
        sm.fit(REGIMES, data, "y")


ONSET = {"c0->c1.weight": 0.2, "c1->c0.weight": 0, "c0.mean": 0, "c1.mean": 6, "c0.sd": 1, "c1.sd": 1}
PATIENTS = pd.DataFrame({"id": np.arange(1800) // 6, "t": np.arange(1800) % 6})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(boundary of 0|1 boundary):semimix_jax.FitWarning")
def test_patients_who_all_start_well_never_recover_by_default(tmp_path):
    data = PATIENTS.assign(y=sm.simulate(CHAINS, ONSET | {"c1.initial": 0}, PATIENTS))
    is_ill = data["y"].to_numpy().reshape(300, 6) > 3
    onset = is_ill[:, 1:][~is_ill[:, :-1]].mean()
    assert onset == pytest.approx(0.2, abs=0.03)
    fit = sm.select([sm.Mixture([sm.Gaussian()], labels=CHAINS.labels), CHAINS], data, "y").best
    fit.save(tmp_path / "fit")
    fits = sm.fit_many(CHAINS, PATIENTS, data["y"].to_numpy()[None])
    for found in (fit.transitions(), sm.load(tmp_path / "fit").transitions(), fits.transitions()[0]):
        np.testing.assert_allclose(found, [[1 - onset, onset], [0, 1]], atol=0.005)
    assert fit.degrees_of_freedom == 7
    assert np.isfinite(sm.simulate(CHAINS, fit.params, PATIENTS[:6])).all()
    binomial = np.sqrt(onset * (1 - onset) / np.sum(~is_ill[:, :-1]))
    assert sm.bootstrap(fit, 40).stderr()["c0->c1.weight"] == pytest.approx(binomial, rel=0.35)


def test_drawn_chains_begin_in_equilibrium_unless_their_first_label_is_given():
    assert sm.simulate(CHAINS, ONSET, PATIENTS)[::6].mean() == pytest.approx(6, abs=0.2)
    assert sm.simulate(CHAINS, ONSET | {"c0.initial": 1}, PATIENTS)[::6].mean() == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    ("model", "chains", "expected"),
    [
        (CHAINS, 4, "stationary"),
        (CHAINS, 5, "free"),
        (STATIONARY, 300, "stationary"),
        (FREE, 1, "free"),
        (sm.Mixture([sm.Gaussian()] * 2, [0.3, 0.7], CHAINS.labels), 300, "stationary"),
    ],
)
def test_enough_chains_get_a_free_first_label(model, chains, expected):
    """A chain with no response counts, as it must for a series of a batch to equal its own fit."""
    data = PATIENTS[: 6 * chains].assign(y=lambda rows: rows["t"].where(rows["id"] != 1))
    assert settled(model, read(model, data, "y")).labels.initial == expected
