"""Tests of `results/plots/thinning.py`, and of the panels that leave rows out."""

import numpy as np
import pytest
from batches import LINE

import semimix_jax as sm
from semimix_jax.results.plots.thinning import thinned


def notes(axes):
    return " ".join(text.get_text() for text in axes.texts)


def test_a_row_that_stands_out_only_from_its_neighbours_is_kept():
    x = np.linspace(0, 1, 100_000)
    y = np.where(np.arange(len(x)) == 70_000, 0.3, x)
    kept = thinned(x, y, 1000)
    assert {0, 70_000, len(x) - 1} <= set(kept) and len(kept) < 1100


@pytest.mark.slow
def test_many_amounts_are_drawn_with_their_largest_and_a_note():
    random = np.random.default_rng(0)
    data = {"x": random.random(22_000), "y": random.gamma(0.5, 6, 22_000)}
    data["y"][7] = 300
    fit = sm.fit(LINE, data, "y")
    for axes, y in ((fit.plot("data").axes[0], data["y"]), (fit.check().plot().axes[1], fit.residuals())):
        drawn = axes.collections[0].get_offsets()[:, 1]
        np.testing.assert_allclose(np.sort(drawn)[-10:], np.sort(y)[-10:], rtol=1e-6)
        assert f"thinned to {len(drawn):,} of 22,000" in notes(axes) and len(drawn) < 6000
    assert "as far as 300" in notes(sm.fit(sm.Mixture([sm.Gaussian()]), data, "y").plot("data").axes[0])


def test_a_fit_with_clusters_and_fewer_rows_than_a_line_has_points_is_drawn_whole():
    random = np.random.default_rng(0)
    data = {"x": random.random(60), "y": random.random(60)}
    (axes,) = sm.fit(LINE, data, "y", cluster=np.arange(60) % 20).plot("data").axes
    assert len(axes.collections[0].get_offsets()) == 60 and not notes(axes)
