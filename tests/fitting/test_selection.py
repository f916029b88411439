"""Tests of `fitting/selection.py`."""

import numpy as np
import pytest
from zoo import (
    curves_data,
    curves_model,
    fitted,
    local,
)

import semimix_jax as sm


def test_masses_are_not_ranked_against_densities():
    with pytest.raises(sm.ModelError, match="probabilities where another gives densities"):
        sm.select([sm.Mixture([sm.Gaussian()]), sm.Mixture([sm.Zero(), sm.Gaussian()])], np.arange(9.0))


def test_select_finds_two_components():
    x = local()
    models = {"one": sm.Mixture([sm.Gaussian(x, x)]), "two": curves_model()}
    selection = sm.select(models, curves_data(), "y", bandwidths=[0.05, 0.5])
    table, best = selection
    assert list(table["best"]) == [False, False, True, False]
    assert best.bic == table["bic"].min() == fitted("curves").bic
    assert len(selection.plot().axes[0].lines) == 3
