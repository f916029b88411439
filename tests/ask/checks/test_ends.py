"""Tests of `ask/checks/ends.py`."""

import numpy as np
import pytest
from zoo import ROWS, quietly

import semimix_jax as sm

LEVELS = np.array(list("abc"))[np.arange(ROWS) % 3]
INFLATED = sm.Mixture({"absent": sm.Zero(), "present": sm.Poisson()}, sm.Linear("g"))


def inflated(level):
    """Counts in which one level has no excess zeros."""
    random = np.random.default_rng(0)
    y = random.poisson(3, ROWS) * ((random.random(ROWS) > 0.3) | (level == LEVELS))
    y[np.flatnonzero((y == 0) & (level == LEVELS))[2:]] = 1
    return y


@pytest.mark.parametrize("level", "ab")
def test_a_level_with_no_excess_zeros_needs_no_zero(level):
    (warning,) = quietly(sm.fit, INFLATED, {"g": LEVELS, "y": inflated(level)}, "y").warnings
    assert warning.startswith(f"The level {level!r} of 'g' needs no Zero") and "Drop" not in warning


def test_a_level_of_zeros_alone_is_still_separated():
    separated, lacking = quietly(sm.fit, INFLATED, {"g": LEVELS, "y": inflated("b") * (LEVELS != "c")}, "y").warnings
    assert "all at an extreme for the level 'c' of 'g'," in separated and "level 'b' of 'g' needs no Zero" in lacking
