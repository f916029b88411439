"""Tests of `inference/observed.py`."""

import pytest
from zoo import fitted

import semimix_jax as sm


def test_observed_errors_are_refused_for_curves():
    with pytest.raises(sm.ModelError, match="no curves"):
        fitted("rain").stderr("observed")
