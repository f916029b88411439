"""New kinds of term, each in one class outside the package."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as statsmodels
from zoo import ROWS, assert_close

import semimix_jax as sm
from semimix_jax.results.io import contents
from semimix_jax.terms.basis import BasisTerm


@dataclass(frozen=True)
class Harmonics(BasisTerm):
    """A cycle, as the first sines and cosines of a column."""

    column: str
    period: float
    count: int = 1

    @property
    def _columns(self):
        return (self.column,)

    def _basis(self, dataset):
        angle = 2 * np.pi * dataset.columns[self.column] / self.period
        return {f"{f.__name__} {k}": f(k * angle) for k in range(1, self.count + 1) for f in (np.sin, np.cos)}


@dataclass(frozen=True)
class Shrunk(BasisTerm):
    """An effect for each level of a column, with a ridge penalty."""

    column: str
    ridge: float

    @property
    def _columns(self):
        return (self.column,)

    def _basis(self, dataset):
        return {level: dataset.columns[self.column] == k for k, level in enumerate(dataset.codings[self.column].levels)}

    def _penalty(self, size):
        return self.ridge * np.eye(size)


RANDOM = np.random.default_rng(0)
DAY, X = RANDOM.uniform(0, 365, ROWS), RANDOM.random(ROWS)
WAVES = np.column_stack([np.sin(2 * np.pi * DAY / 365), np.cos(2 * np.pi * DAY / 365)])
COUNTS = RANDOM.poisson(np.exp(1 + 0.5 * X + WAVES @ [0.4, -0.2]), (3, ROWS)) * 1.0
DATA = {"day": DAY, "x": X, "y": COUNTS[0]}
MODEL = sm.Mixture([sm.Poisson(sm.Linear("x") + Harmonics("day", 365))])


def peer(y):
    design = np.column_stack([np.ones(ROWS), X, WAVES])
    return statsmodels.GLM(y, design, statsmodels.families.Poisson()).fit(cov_type="HC0", tol=1e-12)


def joined(params):
    return np.concatenate([params["c0.rate"], params["c0.rate[day]"]], axis=-1)


def test_it_is_fitted_with_errors_drawn_and_saved(tmp_path):
    fit, expected = sm.fit(MODEL, DATA, "y"), peer(COUNTS[0])
    np.testing.assert_allclose([joined(fit.params), joined(fit.stderr())], [expected.params, expected.bse], atol=1e-6)
    np.testing.assert_allclose(fit.predict(DATA), expected.fittedvalues, rtol=1e-6)
    assert fit.aic == pytest.approx(expected.aic)
    assert fit.terms["c0.rate[day]"] == ["sin 1", "cos 1"]
    assert "log c0.rate[day][cos 1]" in fit.summary().table.index
    np.testing.assert_allclose(
        fit.curve("c0.rate[day]", DAY[:5])["estimate"], WAVES[:5] @ expected.params[2:], atol=1e-6
    )
    assert "day" in [axes.get_xlabel() for axes in fit.plot().axes]
    fit.save(tmp_path / "fit")
    assert_close(sm.load(tmp_path / "fit").stderr(), fit.stderr())


@pytest.mark.slow
def test_it_is_fitted_in_a_batch_with_errors():
    fits = sm.fit_many(MODEL, {"day": DAY, "x": X}, COUNTS)
    for y, params, errors in zip(COUNTS, joined(fits.params), joined(fits.stderr())):
        np.testing.assert_allclose([params, errors], [peer(y).params, peer(y).bse], atol=1e-6)


@pytest.mark.slow
def test_it_is_fitted_under_jit_with_errors():
    with jax.enable_x64(True):
        program = sm.compile(MODEL, DATA, "y")

        def coefficients(case_weights):
            bound = program.bind(case_weights=case_weights)
            found = bound.params(bound.solve(bound.init(jax.random.key(0))).state)["c0.rate[day]"]
            return found, found

        influences, found = jax.jit(jax.jacrev(coefficients, has_aux=True))(jnp.ones(ROWS))
    expected = peer(COUNTS[0])
    np.testing.assert_allclose(
        [found, np.linalg.norm(influences, axis=1)], [expected.params[2:], expected.bse[2:]], atol=1e-6
    )


@pytest.mark.slow
def test_it_can_give_the_weights():
    is_wet = RANDOM.random(ROWS) < 1 / (1 + np.exp(-WAVES @ [1, 0.5]))
    model = sm.Mixture({"dry": sm.Zero(), "wet": sm.LogNormal()}, Harmonics("day", 365))
    fit = sm.fit(model, {"day": DAY, "y": is_wet * (1 + X)}, "y")
    expected = statsmodels.Logit(is_wet, statsmodels.add_constant(WAVES)).fit(disp=0, cov_type="HC0")
    found = [np.r_[entry["wet.weight"], entry["wet.weight[day]"]] for entry in (fit.params, fit.stderr())]
    np.testing.assert_allclose(found, [expected.params, expected.bse], atol=1e-6)


@pytest.mark.slow
def test_a_penalty_gives_the_penalised_maximum_and_its_bayesian_errors():
    site = np.array(list("abcde"))[np.arange(ROWS) % 5]
    fit = sm.fit(sm.Mixture([sm.Poisson(Shrunk("site", 50.0))]), {"site": site, "y": COUNTS[0]}, "y")
    design, penalty = np.column_stack([np.ones(ROWS), site[:, None] == np.unique(site)]), np.diag([0.0] + [50.0] * 5)
    estimate, errors = (np.r_[entry["c0.rate"], entry["c0.rate[site]"]] for entry in (fit.params, fit.stderr()))
    rate = np.exp(design @ estimate)
    np.testing.assert_allclose(design.T @ (COUNTS[0] - rate), penalty @ estimate, atol=1e-4)
    np.testing.assert_allclose(errors**2, np.diag(np.linalg.inv(design.T * rate @ design + penalty)), rtol=1e-5)


def test_functions_that_the_rows_cannot_tell_apart_are_refused():
    with pytest.raises(sm.DataError, match="term in 'day' are collinear"):
        sm.fit(sm.Mixture([sm.Poisson(Harmonics("day", 4, 2))]), {"day": np.arange(ROWS) % 3, "y": COUNTS[0]}, "y")
    with pytest.raises(sm.ModelError, match="both in 'day'"):
        Harmonics("day", 7) + Harmonics("day", 365)


@pytest.mark.slow
def test_a_penalty_settles_a_level_that_a_series_lacks_and_no_penalty_leaves_it_unfitted():
    site = np.array(list("abcde"))[np.arange(ROWS) % 5]
    y = np.stack([COUNTS[0], np.where(site == "e", np.nan, COUNTS[1])])
    fits = sm.fit_many(sm.Mixture([sm.Poisson(Shrunk("site", 50.0))]), {"site": site}, y)
    assert fits.status.tolist() == ["ok", "ok"]
    assert fits.params["c0.rate[site]"][1, 4] == pytest.approx(0, abs=1e-9)

    day = np.arange(ROWS) % 4
    y = np.stack([COUNTS[0], np.where(day < 2, COUNTS[1], np.nan)])  # on two days, sine and cosine add up to 1
    with pytest.warns(sm.FitWarning, match="term in 'day' are collinear"):
        fits = sm.fit_many(sm.Mixture([sm.Poisson(Harmonics("day", 4))]), {"day": day}, y)
    assert fits.status.tolist() == ["ok", "too few rows"]


def test_a_penalty_that_reads_a_variable_is_read_again_for_each_fit():
    ridge = [1.0]

    class Changing(Shrunk):
        def _penalty(self, size):
            return ridge[0] * np.eye(size)

    data = {"site": np.array(list("abcde"))[np.arange(ROWS) % 5], "y": COUNTS[0]}
    sm.fit(sm.Mixture([sm.Poisson(Changing("site", 0))]), data, "y")
    ridge[0] = 50.0
    found, expected = (
        sm.fit(sm.Mixture([sm.Poisson(term)]), data, "y") for term in (Changing("site", 0), Shrunk("site", 50.0))
    )
    assert_close(found.params, expected.params)


SITES = np.array(list("abcdefgh"))[np.arange(ROWS) % 8]


@dataclass(frozen=True)
class Tuned(Shrunk):
    _is_tuned = True


def test_a_tuned_penalty_has_one_fit_whatever_the_scale_of_its_matrix():
    effects = np.linspace(-1, 1, 8)
    data = {"site": SITES, "y": effects[np.arange(ROWS) % 8] + np.random.default_rng(1).normal(size=ROWS)}
    weak, strong = (sm.fit(sm.Mixture([sm.Gaussian(Tuned("site", ridge))]), data, "y") for ridge in (1e-4, 1e4))
    assert_close(weak.params, strong.params)
    assert 6 < weak.edf["c0.mean[site]"] < 7
    np.testing.assert_allclose(weak.params["c0.mean[site]"], effects, atol=0.35)


@dataclass(frozen=True)
class Neighbours(Tuned):
    def _penalty(self, size):
        return np.diff(np.eye(size)) @ np.diff(np.eye(size)).T


def test_a_constant_that_has_no_penalty_is_left_to_the_intercept():
    data = {"site": SITES, "y": 5 + np.arange(ROWS) % 8 / 4 + np.random.default_rng(1).normal(size=ROWS)}
    fit = sm.fit(sm.Mixture([sm.Gaussian(Neighbours("site", 0))]), data, "y")
    assert fit.params["c0.mean"][0] == pytest.approx(data["y"].mean(), abs=1e-6)
    np.testing.assert_allclose(fit.params["c0.mean[site]"], (np.arange(8) - 3.5) / 4, atol=0.3)
    assert fit.stderr()["c0.mean[site]"].max() < 0.15


def test_a_file_from_before_penalties_had_a_state_opens_whole(tmp_path, monkeypatch):
    def as_in_version_3(entries):
        return {name: values for name, values in entries.items() if not name.endswith(("/spreads", "/freedom"))}

    model, export, recode = sm.Mixture([sm.Poisson(Shrunk("site", 5.0))]), contents.export_state, contents._recoded
    fit, fits = sm.fit(model, {"site": SITES, "y": COUNTS[0]}, "y"), sm.fit_many(model, {"site": SITES}, COUNTS)
    with monkeypatch.context() as patch:
        patch.setattr(contents, "export_state", lambda *arguments: as_in_version_3(export(*arguments)))
        patch.setattr(contents, "_recoded", lambda *arguments: as_in_version_3(recode(*arguments)))
        fit.save(tmp_path / "fit"), fits.save(tmp_path / "fits")
    for name, found in (("fit", fit), ("fits", fits)):
        loaded = sm.load(tmp_path / name)
        assert_close(loaded.params, found.params)
        assert_close(loaded.stderr(), found.stderr())
        np.testing.assert_array_equal(loaded.edf["c0.rate[site]"], 8)


@dataclass(frozen=True)
class Levels(Harmonics):
    """Its name is that of a coding, and its field that of a file's tag."""

    kind: str = "waves"


def test_it_is_saved_under_any_names(tmp_path, monkeypatch):
    fit = sm.fit(sm.Mixture([sm.Poisson(Levels("day", 365))]), DATA, "y")
    fit.save(tmp_path / "fit")
    assert sm.load(tmp_path / "fit").model.forms["c0.rate[day]"] == Levels("day", 365)
    monkeypatch.setattr(Levels, "__module__", "elsewhere")
    with pytest.raises(sm.ModelError, match=r"uses the term Levels from .* Define or import"):
        sm.load(tmp_path / "fit")
