import numpy as np
import pandas as pd
import pytest
from findings import poisson_fit
from numpy.testing import assert_allclose


@pytest.mark.parametrize("column, values", [("g", None), ("x", None), ("x", np.linspace(0.1, 0.9, 12))])
def test_the_means_and_their_differences_are_drawn(column, values):
    effect = poisson_fit().effect(column, values)
    of_means, of_differences = effect.plot().axes
    assert_allclose(of_means.lines[-1].get_ydata(), effect["estimate"])
    assert_allclose(of_differences.lines[-1].get_ydata(), effect["difference"])
    assert (of_means.get_xlabel(), of_means.get_ylabel()) == (column, "y")
    assert type(effect.round(2)) is pd.DataFrame
