"""Tests of `fitting/fitting.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from zoo import CLASSES, ROWS, ZOO, assert_close, fit_case, fitted, local

import semimix_jax as sm

X = {"x": np.linspace(0, 1, ROWS)}

FORMS = st.sampled_from([sm.Global(), sm.Linear("x"), local(0.2), "known"])

# Each family's varying parameter, with its values in the two components.
VARYING = {sm.Gaussian: ("mean", (0.0, 5.0)), sm.Poisson: ("rate", (3.0, 20.0)), sm.Binomial: ("prob", (0.2, 0.8))}


@pytest.mark.slow
@settings(max_examples=4)
@given(st.sampled_from(list(VARYING)), st.lists(FORMS, min_size=1, max_size=2), st.booleans(), FORMS)
def test_valid_declarations_simulate_fit_and_give_errors(kind, forms, inflated, weights):
    (parameter, values), components, truth = VARYING[kind], {}, {}
    for name, form, value in zip("ab", forms, values):
        fixed = {sm.Gaussian: {"sd": 1.0}, sm.Binomial: {"trials": 20}}.get(kind, {})
        components[name] = kind(**fixed, **{parameter: value if form == "known" else form})
        if form != "known":
            linked = float(kind.domains[parameter].to_real(value))
            truth[f"{name}.{parameter}"] = [linked, 0.2] if isinstance(form, sm.Linear) else value
    components |= {"zero": sm.Zero()} if inflated else {}
    count = len(components)
    if weights != "known" and count > 1:
        truth |= {f"{name}.weight": [0, 0] if isinstance(weights, sm.Linear) else 1 / count for name in components}
    model = sm.Mixture(components, [1 / count] * count if weights == "known" else weights)
    y = sm.simulate(model, truth, X)
    fit = sm.fit(model, X | {"y": y}, "y")
    assert fit.converged
    errors = fit.stderr()
    for key, value in truth.items():
        assert np.all(errors[key] > 0) or key.endswith(".weight"), key  # the baseline's log-odds are fixed
        assert np.all(errors[key] < max(0.6, 0.1 * np.max(value))), key
        assert np.all(np.abs(fit.params[key] - value) <= 4 * errors[key]), key
    assert fit.predict().mean() == pytest.approx(y.mean(), abs=3 * y.std() / ROWS**0.5)


@pytest.mark.parametrize("name", [*CLASSES, "recursion"])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_row_order_does_not_matter(name, seed):
    order = np.random.default_rng(seed).permutation(ROWS)
    assert_close(
        fit_case(name, {key: column[order] for key, column in ZOO[name].draw().items()}).params, fitted(name).params
    )


class Exponential(sm.Family):
    rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
    support = "positive"

    def log_density(self, y, rate):
        return jnp.log(rate) - rate * y

    def sample(self, key, size, rate):
        return jax.random.exponential(key, size) / rate


@pytest.mark.slow
def test_a_family_needs_only_a_density_and_a_sampler(tmp_path):
    y = np.random.default_rng(0).exponential(250, ROWS)
    sm.fit(sm.Mixture([Exponential()]), y).save(tmp_path / "fit")
    fit = sm.load(tmp_path / "fit")
    assert fit.params["c0.rate"] == pytest.approx(1 / y.mean())
    assert fit.stderr("asymptotic")["c0.rate"] == pytest.approx(1 / y.mean() / ROWS**0.5, rel=1e-3)
    assert fit.predict()[0] == pytest.approx(y.mean(), rel=1e-3)
    np.testing.assert_allclose(stats.norm.cdf(fit.residuals()), stats.expon.cdf(y, scale=y.mean()), atol=1e-3)
