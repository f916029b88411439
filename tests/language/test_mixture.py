"""Tests of `language/mixture.py`."""

import dataclasses
import datetime
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import semimix_jax as sm

x = sm.Local("x")


def test_a_model_prints_every_role():
    model = sm.Mixture(
        {"dry": sm.Zero(), "wet": sm.Binomial("n", sm.Local("day", period=365.25))}, weights=sm.Linear("a", "b")
    )
    assert str(model).splitlines() == [
        "y ~ dry.weight · Zero() + wet.weight · Binomial(wet.trials, wet.prob)",
        "  dry.weight  linear in a + b",
        "  wet.weight  linear in a + b",
        "  wet.trials  known, column n",
        "  wet.prob    local in day (gaussian kernel, bandwidth by cv, period 365.25)",
    ]


def test_declarations_are_immutable_values():
    model = sm.Mixture([sm.Gaussian(x, x)] * 2, weights=sm.Local("x"))
    assert model == pickle.loads(pickle.dumps(model))
    assert len({model, sm.Mixture({"c0": sm.Gaussian(x, x), "c1": sm.Gaussian(x, x)}, x)}) == len(model.windows) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.weights = sm.Global()


@pytest.mark.parametrize("span", ["36 hours", datetime.timedelta(hours=36), np.timedelta64(36, "h")])
def test_time_spans_become_days(span):
    assert sm.Local("t", bandwidth=span).bandwidth == 1.5


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: sm.Mixture([sm.Zero(), sm.Binomial(1)]), "not identifiable"),
        (lambda: sm.Mixture([sm.Binomial(2, x)] * 2, x), "at least 3 trials"),
        (lambda: sm.Mixture([sm.Zero(), sm.Zero(), sm.Poisson()]), "same distribution"),
        (lambda: sm.Mixture([sm.Gaussian(sm.Global("m"), sm.Global("s"))] * 2), "same distribution"),
        (lambda: sm.Mixture([sm.Poisson(), sm.Gaussian()]), "cannot be added to a density"),
        (lambda: sm.Mixture([sm.Symmetric(), sm.Symmetric()]), "nearest model"),
        (lambda: sm.Mixture([sm.Gaussian(0), sm.Symmetric(0)]), "could absorb it"),
        (lambda: sm.Mixture([sm.Symmetric(tie="errors")] * 4), "not known to be identifiable"),
        (lambda: sm.Mixture({"null": sm.Gaussian(), "signal": sm.Shifted("nul")}), "Did you mean 'null'"),
        (lambda: sm.Mixture([sm.Gamma(), sm.Shifted("c0")]), "location and a spread"),
        (lambda: sm.Mixture([sm.Gaussian(), sm.Shifted("c0"), sm.Gaussian()]), "absorb any further"),
        (lambda: sm.Shifted("null", gap=0), "not identifiable"),
        (lambda: sm.Mixture([sm.Gaussian(sm.Mixing(0, 1) + sm.Linear("x"))]), "c0.sd is not identifiable"),
        (lambda: sm.Mixture([sm.Zero(), sm.Poisson()], sm.Mixing(0, 1) + sm.Linear("x")), "Random weights"),
        (lambda: sm.Mixture([sm.Gaussian(sm.Mixing(0, 1))]), "c0.sd is not identifiable"),
        (lambda: sm.Mixture([sm.Poisson(sm.Mixing(0, 9)), sm.Poisson(2)]), "Keep only a Zero"),
        (lambda: sm.Mixture([sm.Gaussian(sm.Global("t"), sm.Global("t"))]), "differ in range"),
        (lambda: sm.Mixture([sm.Gaussian()] * 2, [0.5, 0.6]), "sum to 1"),
        (lambda: sm.Mixture([sm.Gaussian]), r"such as Gaussian\(\)"),
        (lambda: sm.Mixture([]), "from 1 to 50"),
        (lambda: sm.Mixture([sm.Gaussian()] * 51), "from 1 to 50"),
        (lambda: sm.Binomial(sm.Global()), "cannot be estimated"),
        (lambda: sm.Binomial(7, 1.5), "probability from 0 to 1"),
        (lambda: sm.Gaussian(sd=0), "positive"),
        (lambda: sm.Gaussian(sm.Index("a", "b")), "write Local"),
        (lambda: sm.Poisson(sm.Mixing(-1, 5)), "Narrow the interval"),
        (lambda: sm.Mixing(2, 1), "lower < upper"),
        (lambda: sm.Local("x", bandwidth=0), "positive"),
        (lambda: sm.Local("x", bandwidth="CV"), "Did you mean 'cv'"),
        (lambda: sm.Local("x", kernel="epanechnikof"), "Did you mean 'epanechnikov'"),
        (lambda: sm.Local("x", grid=10**9), "10,000"),
        (lambda: sm.Local("x", grid=[2, 1]), "increasing"),
        (lambda: sm.Linear("x", "x"), "collinear"),
    ],
)
def test_bad_declarations_name_the_cause(declare, message):
    with pytest.raises(sm.ModelError, match=message):
        declare()


@settings(max_examples=60)
@given(st.sampled_from([sm.Gaussian, sm.Poisson, sm.Gamma, sm.StudentT]), st.data())
def test_invalid_values_raise_model_error(kind, data):
    name = data.draw(st.sampled_from(list(kind.domains)))
    wrong = st.sampled_from([np.nan, np.inf, None, True, [1.0], np.ones(3), sm.Global, 1j])
    if kind.domains[name].lower == 0:
        wrong |= st.floats(max_value=-1e-9)
    with pytest.raises(sm.ModelError, match=f"{kind.__name__}'s {name}"):
        kind(**{name: data.draw(wrong)})
