"""Tests of `methods/hellinger/family.py`."""

import numpy as np
import pytest
from scipy import stats
from zoo import (
    ROWS,
    SIGNAL,
    assert_close,
    fit_case,
    fitted,
    lines_data,
    local,
    quietly,
    signal_data,
)

import semimix_jax as sm

NEW = ["shifted", "symmetric-lines", "random-intercept"]


@pytest.mark.parametrize(("up", "down"), [(0.15, 0.15), (0.25, 0.08)])
def test_a_symmetric_signal_in_both_tails_names_shifted(up, down):
    random = np.random.default_rng(0)
    y = random.standard_normal(ROWS) + random.choice([0, 4, -4], ROWS, p=[1 - up - down, up, down])
    fit = quietly(sm.fit, SIGNAL, y)
    assert sum("Shifted" in doubt for doubt in fit.warnings) == 1
    with pytest.warns(sm.FitWarning, match="Use Shifted"):
        fit.discoveries()


@pytest.mark.slow
def test_a_weight_at_the_edge_of_the_search_keeps_an_error():
    fit = quietly(sm.fit, SIGNAL, signal_data(1, null=0.0)["y"])
    assert fit.params["null.weight"] < 1e-3
    assert 1e-3 < fit.stderr()["null.weight"] < 0.1


@pytest.mark.slow
def test_a_weakly_identified_fit_shows_its_profiles():
    fit = quietly(sm.fit, SIGNAL, signal_data(shift=1.5, null=0.3)["y"])
    table, profile = fit.summary().table, fit.profile("signal.center")
    assert fit.weakly_identified
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert tuple(table.loc["signal.center", ["lower", "upper"]]) == (profile.lower, profile.upper)
    assert fit.plot().axes[-1].get_xlabel() == "null.weight"


@pytest.mark.slow
def test_a_tied_density_is_the_symmetrised_kernel_estimate_of_the_residuals():
    fit, data = fitted("symmetric-lines"), lines_data()
    lines = np.array([fit.params[f"c{c}.center"] for c in (0, 1)])
    np.testing.assert_allclose(lines, [[0, 2], [5, -1]], atol=0.25)
    residuals, shares = (
        (data["y"][:, None] - lines[:, 0] - data["x"][:, None] * lines[:, 1]).ravel(),
        fit.predict_proba().ravel(),
    )
    drawn_in, grid = residuals / np.sqrt(1 + (1.5 * (ROWS + 1) ** -0.2) ** 2), fit.grids["c1.density"]
    estimate = (
        sum(stats.norm.pdf(grid[:, None], sign * drawn_in, fit.bandwidths["y"]) for sign in (1, -1))
        @ shares
        / (2 * ROWS)
    )
    np.testing.assert_allclose(fit.params["c1.density"], estimate, atol=0.01)
    assert "kernel EM" in repr(fit.program)
    assert len(fit.plot().axes) == 2


@pytest.mark.slow
def test_centres_do_not_stick_at_their_start():
    moved = fit_case("symmetric-lines", start={"c0.center": [0.6, 1.2], "c1.center": [4.5, -0.5]})
    assert_close(moved.params, fitted("symmetric-lines").params, 1e-5)


@pytest.mark.slow
def test_a_local_symmetric_centre_beside_a_companion_with_varying_weights():
    random = np.random.default_rng(0)
    x = random.random(ROWS)
    y = np.where(
        random.random(ROWS) < 0.3 + 0.4 * x, 5 + np.sin(4 * x) + random.uniform(-1, 1, ROWS), random.normal(0, 1, ROWS)
    )
    fit = sm.fit(sm.Mixture([sm.Gaussian(0.0), sm.Symmetric(local(0.06))], local(0.06)), {"x": x, "y": y}, "y")
    np.testing.assert_allclose(fit.params["c1.center"], 5 + np.sin(4 * fit.grids["c1.center"]), atol=0.4)
    assert np.mean((fit.local_fdr() < 0.5) == (y > 2.8)) > 0.99


@pytest.mark.slow
def test_old_faithful(real_data):
    params = sm.fit(sm.Mixture([sm.Symmetric(tie="errors")] * 2), real_data("old_faithful.csv"), "waiting").params
    assert params["c0.weight"] == pytest.approx(0.360, abs=0.02)
    assert (params["c0.center"], params["c1.center"]) == pytest.approx((54.61, 80.06), abs=0.5)
