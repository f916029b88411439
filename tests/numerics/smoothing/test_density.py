"""Tests of `numerics/smoothing/density.py`."""

import numpy as np
import pytest
from zoo import SIGNAL, signal_data

import semimix_jax as sm
from semimix_jax.data.describe import robust_scales
from semimix_jax.numerics.smoothing.density import choose_lattice


def lattice_of(values):
    values, weights = np.asarray(values, float), np.ones(len(values))
    return choose_lattice(values, weights, robust_scales(values, weights)[1])


def test_the_diffusion_bandwidth_is_near_the_best_for_normal_data_in_any_units():
    y = np.random.default_rng(0).standard_normal(5000)
    found = lattice_of(y)
    assert (found.is_fallback, found.bandwidth) == (False, pytest.approx(1.059 * 5000**-0.2, rel=0.12))
    assert lattice_of(1e6 * y + 5e6).bandwidth == pytest.approx(1e6 * found.bandwidth, rel=1e-6)


def test_awkward_samples_get_a_bandwidth_and_a_grid_that_resolves_the_bulk():
    y = np.random.default_rng(0).standard_normal(200)
    assert lattice_of([1, 1, 1, 1, 2]).is_fallback
    assert min(lattice_of(values).bandwidth for values in ([1, 1, 1, 1, 2], np.round(y), np.round(2 * y))) >= 0.5
    spoiled = lattice_of([*y[:100], 1e6])
    assert spoiled.spacing < 0.05
    assert spoiled.bandwidth == pytest.approx(lattice_of(y[:100]).bandwidth)
    with pytest.warns(sm.FitWarning, match="Silverman"):
        sm.fit(SIGNAL, np.round(signal_data()["y"]))


def test_a_ceiling_lowers_the_bandwidth_but_loses_no_row():
    y, weights = np.random.default_rng(0).standard_normal(200), np.ones(200)
    assert choose_lattice(y, weights, 1.0, ceiling=0.2).bandwidth == 0.2 < lattice_of(y).bandwidth
    y[:4] += 50
    assert choose_lattice(y, weights, 1.0, ceiling=0.2).coverage == 1
