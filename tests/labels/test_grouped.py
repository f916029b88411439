"""`Grouped`, against the likelihood of each group in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from shared_labels import CLASSES, by_differences, gaussian_logs, subjects

import semimix_jax as sm

KEYS = "c1.weight", "c0.mean", "c0.sd", "c1.mean", "c1.sd"
BY_W = sm.Mixture([sm.Gaussian()] * 2, sm.Linear("w"), sm.Grouped("g"))


def joint_logs(params, data):
    """Groups by components."""
    totals = pd.DataFrame(gaussian_logs(params, data["y"].to_numpy())).groupby(data["g"].to_numpy()).sum()
    return totals.to_numpy() + np.log([1 - params["c1.weight"], params["c1.weight"]])


def of_groups(x, data):
    return special.logsumexp(joint_logs(dict(zip(KEYS, x)), data), axis=1)


def test_the_fit_is_the_maximum_and_its_errors_are_those_of_the_groups():
    fit, data = sm.fit(CLASSES, subjects(), "y"), subjects()
    x = np.array([fit.params[key] for key in KEYS])
    scores = by_differences(lambda x: of_groups(x, data), x)
    assert np.abs(scores.sum(axis=1)).max() < 1e-4
    assert fit.log_likelihood == pytest.approx(of_groups(x, data).sum())
    assert fit.bic == pytest.approx(5 * np.log(50) - 2 * fit.log_likelihood)
    np.testing.assert_allclose(fit.predict_proba(), special.softmax(joint_logs(fit.params, data), axis=1)[data["g"]])
    bread = np.linalg.inv(by_differences(lambda x: -by_differences(lambda x: of_groups(x, data).sum(), x), x))
    for errors, covariance in (
        (fit.stderr(), bread @ scores @ scores.T @ bread),
        (fit.stderr(cluster=False), bread @ scores @ scores.T @ bread),
        (fit.stderr("observed"), bread),
    ):
        np.testing.assert_allclose([errors[key] for key in KEYS], np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "expected", "weights", "intercepts", "slope"),
    [
        (2, -181.3308, [0.699, 0.301], [-2.393, -1.649], -0.2553),
        (3, -159.3605, [0.239, 0.512, 0.249], [-2.834, -2.250, -1.610], -0.2582),
    ],
)
def test_beta_blockers_agree_with_flexmix(real_data, count, expected, weights, intercepts, slope):
    model = sm.Mixture([sm.Binomial("total", sm.Linear("treatment", tie="t"))] * count, labels=sm.Grouped("center"))
    fit = sm.fit(model, real_data("betablockers.csv").sample(frac=1, random_state=0), "deaths")
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    found = [[fit.params[f"c{c}.weight"], *fit.params[f"c{c}.prob"]] for c in range(count)]
    np.testing.assert_allclose(found, np.transpose([weights, intercepts, [slope] * count]), atol=1e-3)


@pytest.mark.slow
def test_a_case_weight_counts_copies_of_a_whole_group():
    data = subjects(count=40).assign(copies=lambda data: 1 + (data["g"] % 5 == 0))
    copied = pd.concat([data, data[data["copies"] == 2].assign(g=lambda data: data["g"] + 100)])
    weighted, plain = sm.fit(CLASSES, data, "y", case_weights="copies"), sm.fit(CLASSES, copied, "y")
    assert (weighted.log_likelihood, weighted.bic) == pytest.approx((plain.log_likelihood, plain.bic))
    np.testing.assert_allclose(weighted.summary().table, plain.summary().table, atol=1e-5)
    many = sm.fit(CLASSES, data.assign(copies=4), "y", case_weights="copies")
    for kind in ("cases", "parametric"):
        spread = sm.bootstrap(many, 200, kind=kind).stderr()["c1.weight"]
        assert spread == pytest.approx(many.stderr()["c1.weight"], rel=0.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: sm.fit(BY_W, d.assign(w=d["w"] + (d.index == 4)), "y"), "'w' varies within the group g = 2"),
        (lambda d: sm.simulate(BY_W, {}, d.assign(w=d["x"])), "'w' varies within the group g = 1"),
        (lambda d: sm.fit_many(BY_W, {**d, "w": np.stack([d["w"], d["x"]])}, np.stack([d["y"]] * 2)), "'w' varies"),
        (lambda d: sm.fit_many(CLASSES, {"g": np.stack([d["g"]] * 2)}, np.stack([d["y"]] * 2)), "must share"),
        (lambda d: sm.fit(CLASSES, d, "y", case_weights=1 + d["x"]), "case weights vary within the group g = 1"),
        (lambda d: sm.compile(CLASSES, d, "y").bind(case_weights=1 + d["x"]), "vary within a group"),
        (lambda d: sm.fit(CLASSES, d, "y", cluster=d.index % 9), "split the group g = 1"),
        (lambda d: sm.fit(CLASSES, d.assign(g="a"), "y"), "single group"),
    ],
)
def test_what_must_hold_for_a_whole_group(call, words):
    with pytest.raises(sm.DataError, match=words):
        call(subjects())


@pytest.mark.slow
def test_weights_follow_a_column_of_the_groups_and_new_groups_stay_apart():
    data = subjects().assign(g=lambda data: "s" + data["g"].astype(str))
    fit, logs = sm.fit(BY_W, data, "y"), lambda fit, rows: gaussian_logs(fit.params, np.asarray(rows["y"], float))
    by_group = data.assign(high=fit.predict_proba()[:, 1]).groupby("g").first()
    design = np.stack([np.ones(50), by_group["w"]])
    np.testing.assert_allclose(
        design @ (by_group["high"] - special.expit(fit.params["c1.weight"] @ design)), 0, atol=1e-5
    )
    new = {"g": ["p", "q", "p"], "w": [0.5, -1, 0.5], "y": [2, -1, 1]}
    odds = fit.params["c1.weight"] @ [1, 0.5] + np.diff(logs(fit, new))[[0, 2]].sum()
    np.testing.assert_allclose(fit.predict_proba(new)[[0, 2], 1], special.expit(odds))
    assert list(fit.labels(new)) == ["c1", "c0", "c1"]
    with pytest.raises(sm.DataError, match="'w' varies within the group g = p"):
        fit.predict(new | {"w": [0.5, -1, 0.6]})


def test_pairs_identify_what_single_rows_cannot():
    y = np.repeat([[0, 0], [0, 1], [1, 1]], [110, 60, 30], axis=0).ravel()
    model = sm.Mixture([sm.Zero(), sm.Binomial(1)], labels=sm.Grouped("g"))
    fit = sm.fit(model, {"g": np.arange(400) // 2, "y": y}, "y")
    assert (fit.params["c0.weight"], fit.params["c1.prob"]) == pytest.approx((0.4, 0.5), abs=1e-6)
    with pytest.raises(sm.ModelError, match="not identifiable"):
        sm.fit(model, {"g": np.arange(400), "y": y}, "y")


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-5)])
def test_groups_of_5000_rows(dtype, tolerance):
    g = np.repeat(np.arange(5), 5000)
    data = pd.DataFrame({"g": g, "y": np.random.default_rng(0).normal(1.0 * (g > 1))})
    fit = sm.fit(CLASSES, data, "y", dtype=dtype)
    expected = special.logsumexp(joint_logs(fit.params, data), axis=1).sum()
    assert (fit.log_likelihood, fit.log_prob().sum()) == pytest.approx((expected, expected), rel=tolerance)
    assert fit.params["c1.weight"] == pytest.approx(0.6, abs=1e-4)


def test_draws_give_a_group_one_label():
    truth = {"c1.weight": 0.3, "c0.mean": 0, "c0.sd": 1, "c1.mean": 100, "c1.sd": 1}
    is_high = (sm.simulate(CLASSES, truth, {"g": np.tile(np.arange(2000), 2)}) > 50).reshape(2, -1)
    np.testing.assert_array_equal(*is_high)
    assert is_high.mean() == pytest.approx(0.3, abs=0.03)


@pytest.mark.slow
def test_a_mixing_is_drawn_once_for_each_group():
    random, g = np.random.default_rng(0), np.repeat(np.arange(70), 4)
    x, nodes = random.standard_normal(280), np.linspace(-1, 3, 21)
    y = random.poisson(np.exp(random.choice([0.0, 2.0], 70)[g] + 0.4 * x))
    model = sm.Mixture([sm.Poisson(sm.Mixing(-1, 3, 21) + sm.Linear("x"))], labels=sm.Grouped("g"))
    fit = sm.fit(model, {"g": g, "x": x, "y": y}, "y", method="npmle")

    def kernels(slope):
        return stats.poisson.pmf(y[:, None], np.exp(nodes + slope * x[:, None])).reshape(70, 4, -1).prod(axis=1)

    slope, masses = fit.params["c0.rate"][1], fit.params["c0.rate[random intercept]"] * np.r_[0.1, [0.2] * 19, 0.1]
    density = kernels(slope) @ masses
    assert (fit.log_likelihood, fit.log_prob().sum()) == pytest.approx([np.log(density).sum()] * 2)
    assert np.mean(kernels(slope) / density[:, None], axis=0).max() < 1 + 1e-5  # no other density is likelier
    best = optimize.minimize_scalar(lambda slope: -np.log(kernels(slope) @ masses).sum(), (0.3, 0.5))
    assert slope == pytest.approx(best.x, abs=0.002)  # a fifteenth of its error, since the grid is coarse
    np.testing.assert_allclose(fit.posterior_mean(), (kernels(slope) @ (masses * nodes) / density)[g])
    assert np.corrcoef(fit.sample({"g": g, "x": 0 * x}).reshape(70, 4).T)[0, 1] > 0.5
    assert abs(np.corrcoef(fit.residuals().reshape(70, 4).T)[0, 1]) < 0.3


def test_select_counts_the_groups_for_every_model():
    table, _ = sm.select([sm.Mixture([sm.Gaussian()]), CLASSES], subjects(), "y")
    np.testing.assert_allclose(table["bic"], np.log(50) * table["df"] - 2 * table["log_likelihood"])


@pytest.mark.parametrize("grouping", ["g", "g:half"])
def test_classes_refuse_effects_that_belong_to_one_group(grouping):
    data = subjects().assign(half=lambda rows: (rows["x"] > 0.5).astype("category"))
    with pytest.raises(sm.ModelError, match=rf"Random in '{grouping}'.*nearest models"):
        sm.fit(sm.Mixture([sm.Gaussian(sm.Random(grouping))] * 2, labels=sm.Grouped("g")), data, "y")


@pytest.mark.slow
def test_weights_of_clear_classes_are_a_logistic_regression_of_the_groups():
    random, g = np.random.default_rng(1), np.repeat(np.arange(40), 50)
    w = random.standard_normal(40)
    is_high = random.random(40) < special.expit(w)
    fit = sm.fit(BY_W, {"g": g, "w": w[g], "y": random.normal(12.0 * is_high[g])}, "y")
    design = np.stack([np.ones(40), w])
    chances = special.expit(fit.params["c1.weight"] @ design)
    effects = np.linalg.solve(design * chances * (1 - chances) @ design.T, design * (is_high - chances))
    np.testing.assert_allclose(fit.stderr()["c1.weight"], np.linalg.norm(effects, axis=1), rtol=1e-4)
    assert not fit.stderr()["c0.weight"].any()
    assert "warning" not in fit.summary().lower()
