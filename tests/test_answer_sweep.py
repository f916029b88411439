"""A few declarations go through every answer. `benchmarks/answer_sweep.py` takes many."""

import warnings

import numpy as np
import pytest
from sweeps import answer_sweep, sweep

import semimix_jax as sm


@pytest.mark.slow
@pytest.mark.parametrize("number", [3, 6], ids=["a Mixing in groups", "a Spline and a Random in 60 grouped rows"])
def test_every_answer_works(number):
    _, declaration, model = answer_sweep.declared(number)
    assert declaration.labels == "groups"
    verdicts = answer_sweep.examine(declaration, model, number)
    assert {"summary", "check", "plot", "save", "bootstrap"} <= verdicts.keys()
    assert {name: verdict for name, verdict in verdicts.items() if verdict.outcome != "answered"} == {}


def raises(error):
    def question():
        raise error

    return question


@pytest.mark.parametrize(
    "question, outcome",
    [
        (lambda: {"a": [np.ones(2)]}, "answered"),
        (lambda: {"a": [np.array([1, np.nan])]}, "faulty"),
        (lambda: warnings.warn("No rows. Add some.", sm.FitWarning, 2) or np.nan, "answered"),
        (lambda: warnings.warn("overflow", RuntimeWarning, 2), "faulty"),
        (raises(sm.ModelError("A cause. A remedy.")), "refused"),
        (raises(sm.ModelError("A cause.")), "faulty"),
        (raises(TypeError("A cause. A remedy.")), "faulty"),
    ],
)
def test_the_sweep_sees_raw_errors_and_silent_gaps(question, outcome):
    assert answer_sweep.verdict_on(question).outcome == outcome


def test_the_sweep_sees_a_test_that_rejects_too_often():
    rejections = {"table": [[True, False]] * 4 + [[False, False]] * 20, "terms": [[True]] * 10 + [[False]] * 14}
    assert sweep.judge_levels(rejections) == ["terms: 42% of true nulls rejected"]
