"""Standard errors, intervals, information matrices, profiles, the bootstrap and tests."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import gaussian_kernel, maximise
from scipy import stats
from zoo import (
    GAUSSIANS,
    ROWS,
    ZOO,
    assert_close,
    fit_case,
    fitted,
    local,
    quietly,
    rain_data,
    rain_model,
    signal_data,
)

import semimix_jax as sm
from semimix_jax.runtime.search import finish


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow_for(
    "local-lines", "index-one-step", "lines-one-step", "symmetric-lines", "random-intercept", "parallel", "alternating"
)
def test_influences_are_finite_differences_of_refits(name):
    fit, size = fitted(name), 1e-4
    job, direction = fit._estimate.job, np.random.default_rng(0).standard_normal(ROWS)

    def refit(step):
        """On the fit's own grids and lattice."""
        problem = job.program.problem._replace(tolerance=np.float64(1e-13))
        problem = problem.with_rows(frequency=problem.rows.frequency + step * np.pad(direction, (0, 48)))
        report = job.run(finish, job.program.with_problem(problem), fit._estimate.state)
        return job.program.user_params(report.solution.state)

    above, below, influence, stderr = refit(size), refit(-size), fit.influence(), quietly(fit.stderr)
    for key, values in influence.items():
        slope = (above[key] - below[key]) / (2 * size)
        np.testing.assert_allclose(
            np.tensordot(direction, values, 1), slope, atol=2e-3 * np.abs(slope).max(), err_msg=key
        )
        np.testing.assert_allclose(stderr[key], np.sqrt(np.sum(values**2, axis=0)), rtol=1e-4, atol=1e-6, err_msg=key)


def test_curves_and_functions_use_the_same_covariance():
    fit = fitted("rain")
    curve, dry = fit.curve("wet.prob"), fit.probability(0)
    assert list(curve) == ["x", "estimate", "stderr", "lower", "upper"]
    np.testing.assert_allclose(curve[["estimate", "stderr"]].T, [fit.params["wet.prob"], fit.stderr()["wet.prob"]])
    by_hand = fit.curve(lambda p: p["dry.weight"] + p["wet.weight"] * (1 - p["wet.prob"]) ** 7)
    np.testing.assert_allclose(by_hand[["estimate", "stderr"]], dry[["estimate", "stderr"]])
    average = fit.estimate(lambda p: jnp.mean(p["wet.prob"]))
    assert average["stderr"][0] == pytest.approx(np.linalg.norm(fit.influence("wet.prob").mean(axis=1)))
    with pytest.raises(sm.ModelError, match=r"jax\.numpy"):
        fit.estimate(lambda p: np.exp(p["wet.prob"]))


def test_bands_widen_in_order_and_stay_in_range():
    fit = fitted("rain")
    narrow, usual, joint = (fit.probability(7, level=0.5), fit.probability(7), fit.probability(7, simultaneous=True))
    ordered = np.array(
        [joint["lower"], usual["lower"], narrow["lower"], narrow["upper"], usual["upper"], joint["upper"]]
    )
    assert (np.diff(ordered, axis=0, prepend=0, append=1) > 0).all()


def test_debiasing_extrapolates_from_two_bandwidths():
    fit, wide = fitted("rain"), sm.fit(rain_model(0.1 * 2**0.5), rain_data(), "y")
    curve = fit.curve("wet.prob", debias=True)
    np.testing.assert_allclose(curve["estimate"], 2 * fit.params["wet.prob"] - wide.params["wet.prob"], atol=1e-7)
    influence = 2 * fit.influence("wet.prob") - wide.influence("wet.prob")
    np.testing.assert_allclose(curve["stderr"], np.linalg.norm(influence, axis=0), rtol=1e-5)


def test_a_weight_on_its_boundary_keeps_an_honest_interval():
    data = rain_data()
    data["y"] = np.random.default_rng(1).binomial(7, 0.25, ROWS)
    data["y"][np.flatnonzero(data["y"] == 0)[::2]] = 1
    with pytest.warns(sm.FitWarning, match=r"dry\.weight is on its boundary of 0 at 25 of 25"):
        fit = sm.fit(rain_model(), data, "y")
    curve = fit.curve("dry.weight")
    assert (curve[["estimate", "lower"]] == 0).all(axis=None)
    assert (curve["upper"] > 0.04).all()
    np.testing.assert_allclose(curve["stderr"], fit.stderr("asymptotic")["dry.weight"], rtol=1e-6)


def rain_scores(weight, prob):
    y = np.arange(8)
    binomial = stats.binom.pmf(y, 7, prob)
    mass = weight * (y == 0) + (1 - weight) * binomial
    return mass, np.array([(y == 0) - binomial, (1 - weight) * binomial * (y - 7 * prob) / (prob * (1 - prob))]) / mass


def rain_information(weight, prob):
    mass, scores = rain_scores(weight, prob)
    return scores * mass @ scores.T


def test_information_and_theorem_3_2():
    fit = fitted("rain")
    information = fit.information()
    expected = np.array([rain_information(*pair) for pair in zip(fit.params["dry.weight"], fit.params["wet.prob"])])
    assert information.names == ("dry.weight", "wet.prob")
    np.testing.assert_allclose(information.matrix, expected, rtol=1e-8)
    kernel = gaussian_kernel(rain_data()["x"], information.grid, 0.1)
    variance = np.linalg.inv(expected)[:, 1, 1] * (kernel**2).sum(axis=0) / kernel.sum(axis=0) ** 2
    np.testing.assert_allclose(fit.stderr("asymptotic")["wet.prob"], np.sqrt(variance), rtol=1e-7)


def test_theorem_3_3_for_the_one_step_weight():
    fit, x = fitted("rain-one-step"), rain_data()["x"]
    matrices = np.array(
        [
            rain_information(fit.params["dry.weight"], p)
            for p in np.interp(x, fit.grids["wet.prob"], fit.params["wet.prob"])
        ]
    )
    spread = np.mean(matrices[:, 0, 0] + matrices[:, 0, 1] ** 2 * np.linalg.inv(matrices)[:, 1, 1])
    assert fit.stderr("asymptotic")["dry.weight"] == pytest.approx(
        np.sqrt(spread / ROWS) / matrices[:, 0, 0].mean(), rel=1e-3
    )


def test_gaussian_information_is_in_the_users_units():
    y = 50 * signal_data()["y"] + 7
    information = sm.fit(sm.Mixture([sm.Gaussian()]), y).information()
    np.testing.assert_allclose(information.matrix * y.var(), np.diag([1, 2]), atol=1e-6)


def test_the_asymptotic_bias_is_that_of_a_kernel_average():
    x = np.linspace(0, 1, ROWS)
    fit = sm.fit(sm.Mixture([sm.Gaussian(local(0.04), 1.0)]), {"x": x, "y": 3 * x**2}, "y")
    np.testing.assert_allclose(fit.bias()["c0.mean"][9:16], 3 * 0.04**2, rtol=0.05)
    best = (0.2821 / (4 * 3**2 * ROWS)) ** 0.2
    assert fit.plugin_bandwidths()["local"][12] == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize(("name", "key"), [("lines", "c0.mean"), ("curves", "c1.mean"), ("symmetric", "signal.center")])
def test_the_two_kinds_of_error_agree_under_the_model(name, key):
    fit = fitted(name)
    assert np.median(fit.stderr("asymptotic")[key] / fit.stderr()[key]) == pytest.approx(1, abs=0.2)


def test_the_profile_interval_is_where_the_likelihood_drops():
    fit, y = fitted("gaussians"), signal_data()["y"]
    profile = fit.profile("c1.mean")
    for mean in (profile.lower, profile.upper):
        _, top = maximise(
            lambda v, mean=mean: np.log(
                v[0] * stats.norm.pdf(y, v[1], v[2]) + (1 - v[0]) * stats.norm.pdf(y, mean, v[3])
            ).sum(),
            [0.6, 0, 1, 1],
            [(0.1, 0.9), (-1, 1), (0.5, 2), (0.5, 2)],
        )
        assert 2 * (fit.log_likelihood - top) == pytest.approx(3.841, abs=0.02)
    assert profile.plot().axes[0].get_xlabel() == "c1.mean"


def test_the_hellinger_profile_agrees_with_the_sandwich_where_the_weight_is_clear():
    fit = fitted("symmetric")
    profile = fit.profile("null.weight")
    assert profile.upper - profile.lower == pytest.approx(2 * 1.96 * fit.stderr()["null.weight"], rel=0.15)


@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_bootstrap_labels_never_swap(kind):
    y = np.random.default_rng(0).standard_normal(200) + np.repeat([0, 10], 100)
    replicates = sm.bootstrap(sm.fit(GAUSSIANS, y), 200, kind=kind)
    assert (replicates.failures, len(replicates.params["c0.mean"])) == (0, 200)
    assert [replicates.stderr()[key] for key in ("c0.mean", "c1.mean")] == pytest.approx([0.1, 0.1], abs=0.025)


def test_bootstrap_counts_failures():
    y = np.concatenate([np.random.default_rng(0).standard_normal(196), [20, 20.5, 21, 22]])
    with pytest.warns(sm.FitWarning, match="replicates did not converge or collapsed"):
        replicates = sm.bootstrap(quietly(sm.fit, GAUSSIANS, y), 200, kind="cases")
    assert len(replicates.params["c0.mean"]) == 200 - replicates.failures < 190


def test_bootstrap_bands_match_the_sandwich_whatever_the_block_size():
    fit = fitted("rain")
    replicates = sm.bootstrap(fit, 512)
    band, joint = replicates.probability(0), replicates.probability(0, simultaneous=True)
    np.testing.assert_allclose(band["stderr"], fit.probability(0)["stderr"], rtol=0.2)
    assert (joint["lower"] < band["lower"]).all()
    few = sm.bootstrap(fit, 6, memory=1)
    assert_close(few.params, {key: values[:6] for key, values in replicates.params.items()})


def test_bootstrap_gives_bands_for_a_mixing_density_from_a_frequency_table():
    values, counts = np.unique(np.round(signal_data()["y"], 1), return_counts=True)
    fit = fit_case("near-mle", {"y": values}, case_weights=counts)
    band, sandwich = sm.bootstrap(fit, 128).curve("c0.mean", [0, 4]), fit.curve("c0.mean", [0, 4])
    np.testing.assert_allclose(band["stderr"], sandwich["stderr"], rtol=0.3)


@pytest.mark.slow
def test_compare_rejects_only_false_nulls():
    one = sm.fit(sm.Mixture([sm.Gaussian()]), signal_data(), "y")
    test = sm.compare(one, fitted("gaussians"), 19)
    assert (test.statistic, test.p_value) == pytest.approx(
        (2 * (fitted("gaussians").log_likelihood - one.log_likelihood), 0.05)
    )
    assert 1 < np.median(test.null_statistics) < 8
    uninflated = rain_data(1, weight=lambda x: 0 * x)
    plain = sm.fit(sm.Mixture({"wet": sm.Binomial(7, local())}), uninflated, "y")
    assert sm.compare(plain, quietly(sm.fit, rain_model(), uninflated, "y"), 49).p_value > 0.05
    with pytest.raises(sm.ModelError, match="smaller model first"):
        sm.compare(fitted("gaussians"), one)
    with pytest.raises(sm.DataError, match="different responses"):
        sm.compare(one, fitted("curves"))
