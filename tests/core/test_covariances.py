"""Correlated random effects, against lme4's figures and a direct maximum of the restricted likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from zoo import quietly

import semimix_jax as sm

KEY = "c0.mean[g].correlation"
LINES = sm.Linear("x") + sm.Random("g", "x", correlated=True)
MODEL = sm.Mixture([sm.Gaussian(LINES)])


def sample(seed, correlation=-0.6, spreads=(1.0, 0.7), levels=30, rows=300):
    """Groups of uneven sizes. `signal` is each row's part of the effects."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"g": random.integers(levels, size=rows), "x": random.normal(size=rows)})
    frame["w"] = random.normal(size=rows)
    matrix = np.where(np.eye(len(spreads)), 1, correlation) * np.outer(spreads, spreads)
    effects = random.multivariate_normal(np.zeros(len(spreads)), matrix, levels)[frame.g]
    frame["signal"] = np.sum(effects * frame.assign(one=1)[["one", "x", "w"][: len(spreads)]].to_numpy(), axis=1)
    return frame.assign(y=2 + 0.5 * frame.x + frame.signal + random.normal(size=rows))


def by_reml(frame, slopes):
    """The covariance of the effects, and the residual spread."""
    z = np.column_stack([np.ones(len(frame)), frame[slopes]])
    x, y, same = z[:, :2], frame.y.to_numpy(), frame.g.to_numpy()[:, None] == frame.g.to_numpy()
    lower = np.tril_indices(z.shape[1])

    def parts(entries):
        root = np.zeros((z.shape[1],) * 2)
        root[lower] = entries
        relative = np.eye(len(y)) + same * (z @ root @ root.T @ z.T)
        solved = np.linalg.solve(relative, np.column_stack([x, y]))
        residuals = y - x @ np.linalg.solve(x.T @ solved[:, :2], x.T @ solved[:, 2])
        variance = residuals @ solved[:, 2] / (len(y) - 2)
        logs = np.linalg.slogdet(relative)[1] + np.linalg.slogdet(x.T @ solved[:, :2])[1]
        return logs + (len(y) - 2) * np.log(variance), variance * root @ root.T, variance**0.5

    found = optimize.minimize(lambda entries: parts(entries)[0], np.eye(z.shape[1])[lower], tol=1e-7, jac="3-point")
    return parts(found.x)[1:]


def covariance_of(fit, slopes):
    spreads = [fit.params[f"c0.mean[{label}].sd"] for label in ("g", *(f"{slope}:g" for slope in slopes))]
    return fit.params[KEY] * np.outer(spreads, spreads)


def test_sleepstudy_as_in_lme4(real_data):
    model = sm.Mixture([sm.Gaussian(sm.Linear("days") + sm.Random("subject", "days", correlated=True))])
    fit = sm.fit(model, real_data("sleepstudy.csv"), "reaction_ms")
    found = [fit.params[key] for key in ("c0.mean[subject].sd", "c0.mean[days:subject].sd", "c0.sd")]
    np.testing.assert_allclose(found, [24.741, 5.922, 25.592], atol=1e-3)
    np.testing.assert_allclose(fit.params["c0.mean[subject].correlation"], [[1, 0.066], [0.066, 1]], atol=1e-3)
    np.testing.assert_allclose(fit.stderr()["c0.mean"], [6.825, 1.546], atol=1e-3)
    assert (fit.degrees_of_freedom, fit.aic) == (6, pytest.approx(1763.94, abs=0.1))  # lme4's is at the maximum
    assert "correlation[intercept, days]" in fit.summary()


@pytest.mark.parametrize(
    ("slopes", "settings"),
    [
        (["x"], {}),
        pytest.param(["x", "w"], {"correlation": 0.4, "spreads": (1.0, 0.7, 0.5)}, marks=pytest.mark.slow),
    ],
)
def test_uneven_groups_have_the_maximum_of_the_restricted_likelihood(slopes, settings):
    frame = sample(0, rows=150, levels=15, **settings)
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("x") + sm.Random("g", slopes, correlated=True))]), frame, "y")
    covariance, spread = by_reml(frame, slopes)
    np.testing.assert_allclose(covariance_of(fit, slopes), covariance, atol=1e-4)
    assert fit.params["c0.sd"] == pytest.approx(spread, abs=1e-4)


def test_a_singular_covariance_is_reached_and_named():
    frame = sample(1, correlation=1.0, rows=150, levels=15)
    with pytest.warns(sm.FitWarning, match=r"correlation is on its boundary"):
        fit = sm.fit(MODEL, frame, "y")
    assert fit.converged
    np.testing.assert_allclose(covariance_of(fit, ["x"]), by_reml(frame, ["x"])[0], atol=1e-4)
    line = fit.summary().table.loc[KEY + "[intercept, x]"]
    assert line.lower < 0.99 < line.upper <= 1


def test_the_origin_of_a_slope_changes_nothing_but_the_meaning_of_the_intercept():
    frame = sample(0, rows=150, levels=15)
    near, far = sm.fit(MODEL, frame, "y"), sm.fit(MODEL, frame.assign(x=frame.x + 50), "y")
    np.testing.assert_allclose(far.predict(), near.predict(), atol=1e-4)
    assert far.stderr()["c0.mean"][1] == pytest.approx(near.stderr()["c0.mean"][1], rel=1e-4)
    with pytest.raises(sm.DataError, match="Subtract about 2000 from 'x'"):
        sm.fit(MODEL, frame.assign(x=frame.x + 2000), "y")


@pytest.mark.parametrize(
    ("arguments", "message"), [((), "only intercepts, so nothing can be correlated"), (("x", "yes"), "True or False")]
)
def test_a_wrong_declaration_is_refused(arguments, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.Random("g", *(arguments or ((), True)))


@pytest.mark.slow
def test_a_batch_a_file_a_plot_and_a_bootstrap_agree_with_the_fit(tmp_path):
    frame = sample(3)
    fit = sm.fit(MODEL, frame, "y")
    fits = sm.fit_many(MODEL, frame[["g", "x"]], np.stack([frame.y, frame.y + frame.w]))
    fit.save(tmp_path / "fit"), fits.save(tmp_path / "fits")
    for other in (sm.load(tmp_path / "fit"), fits[0], sm.load(tmp_path / "fits")[0]):
        np.testing.assert_allclose(other.params[KEY], fit.params[KEY], atol=1e-5)
        np.testing.assert_allclose(other.stderr()[KEY], fit.stderr()[KEY], atol=1e-5)
    np.testing.assert_allclose(fits.stderr()[KEY][0], fit.stderr()[KEY], atol=1e-5)
    assert len(fit.plot().axes) >= 2
    assert KEY + "[intercept, x]" in [axes.get_title() or axes.get_ylabel() for axes in fits.plot().axes]
    labelled = fits.to_xarray()[KEY].sel({KEY + ".term": "x", KEY + ".other_term": "intercept"})
    np.testing.assert_array_equal(labelled, fits.params[KEY][:, 1, 0])
    assert sm.bootstrap(fit, 200).stderr()[KEY][0, 1] == pytest.approx(fit.stderr()[KEY][0, 1], rel=0.35)


@pytest.mark.slow
def test_simulated_effects_have_the_given_correlation():
    columns = {"g": np.arange(6000) // 10, "x": np.random.default_rng(0).normal(size=6000)}
    truth = {"c0.mean": [1, 2], "c0.sd": 0.3, "c0.mean[g].sd": 2.0, "c0.mean[x:g].sd": 0.5, KEY: -0.7}
    fit = sm.fit(MODEL, columns | {"y": sm.simulate(MODEL, truth, columns)}, "y")
    np.testing.assert_allclose(covariance_of(fit, ["x"]), [[4, -0.7], [-0.7, 0.25]], rtol=0.2)
    with pytest.raises(sm.ModelError, match=r"simulate also needs \['c0.mean\[g\].correlation'\]"):
        sm.simulate(MODEL, {key: value for key, value in truth.items() if key != KEY}, columns)
    with pytest.raises(sm.ModelError, match="must be a matrix of correlations"):
        sm.simulate(MODEL, truth | {KEY: [[1, 0.5], [0.1, 1]]}, columns)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["Poisson", "Laplace", "weights", "three weights", "crossed", "chain", "float32"])
def test_it_is_found_in_any_parameter_by_either_solver(case):
    frame, random = sample(4, levels=60, rows=3000), np.random.default_rng(5)
    frame["h"], frame["t"] = np.arange(len(frame)) % 100, np.arange(len(frame))
    second = frame.signal + random.logistic(size=len(frame)) > 0
    third = np.argmax(np.outer(frame.signal, [0, 1, 0]) + random.gumbel(size=(len(frame), 3)), axis=1)
    apart = [sm.Gaussian(0.0, 1.0), sm.Gaussian(8.0, 1.0), sm.Gaussian(16.0, 1.0)]
    model, y, key = {
        "Poisson": (sm.Mixture([sm.Poisson(LINES)]), random.poisson(np.exp(1 + 0.6 * frame.signal)), "c0.rate"),
        "Laplace": (sm.Mixture([sm.Laplace(LINES)]), frame.y, "c0.loc"),
        "weights": (sm.Mixture(apart[:2], LINES), 8 * second + frame.w, "c1.weight"),
        "three weights": (sm.Mixture(apart, LINES), 8 * third + frame.w, "c1.weight"),
        "crossed": (sm.Mixture([sm.Gaussian(LINES + sm.Linear("w") + sm.Random("h"))]), frame.y, "c0.mean"),
        "chain": (
            sm.Mixture([sm.Gaussian(LINES), sm.Zero()], labels=sm.Markov("t")),
            frame.y * (frame.t % 9 < 6),
            "c0.mean",
        ),
        "float32": (MODEL, frame.y, "c0.mean"),
    }[case]
    fit = quietly(sm.fit, model, frame.assign(y=y), "y", dtype="float32" if case == "float32" else "float64")
    line = fit.summary().table.loc[f"{key}[g].correlation[intercept, x]"]
    assert fit.converged
    assert abs(line.estimate + 0.6) < 2.5 * line.stderr < 0.5


@pytest.mark.slow
def test_the_gradient_of_a_solution_passes_through_the_covariance():
    frame = sample(6, rows=100, levels=10)
    with jax.enable_x64():
        program = sm.compile(MODEL, frame, "y", tolerance=1e-10)
        start = program.init(jax.random.key(0))

        @jax.jit
        def correlation(step):
            bound = program.bind(response=frame.y.to_numpy() + step * frame.w.to_numpy())
            return bound.params(bound.solve(start).state)[KEY][0, 1]

        difference = (correlation(1e-3) - correlation(-1e-3)) / 2e-3
        assert abs(difference) > 0.01
        np.testing.assert_allclose(jax.grad(correlation)(0.0), difference, rtol=1e-3)


@pytest.mark.slow
def test_beside_correlated_effects_in_the_scale_a_test_keeps_a_sane_statistic(real_data):
    in_scale = sm.Linear("days") + sm.Random("subject", "days", correlated=True)
    model = sm.Mixture([sm.Gaussian(sm.Linear("days") + sm.Random("subject"), in_scale)])
    terms = sm.fit(model, real_data("sleepstudy.csv"), "reaction_ms").summary().terms
    assert 50 < terms.statistic["c0.mean[subject]"] < 1000
