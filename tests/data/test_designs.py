"""Tests of `data/designs.py`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tables import ROWS, crossed, every_cell, in_each_place, least_squares, lowered, mean_of

import semimix_jax as sm
from semimix_jax.reading.tables import read


def test_two_factors_give_the_cell_means(tmp_path):
    data = crossed()
    fit = sm.fit(mean_of(sm.Linear("g:h")), data, "y")
    means = data.groupby(["g", "h"])["y"].transform("mean")
    assert fit.terms["c0.mean"] == ["intercept", "g[a]:h[v]", "g[b]:h[u]", "g[b]:h[v]", "g[c]:h[u]", "g[c]:h[v]"]
    assert_allclose(fit.predict(), means, atol=1e-8)
    fit.save(tmp_path / "fit")
    assert_allclose(sm.load(tmp_path / "fit").predict(data[::-1]), means[::-1], atol=1e-8)
    assert_allclose(sm.simulate(fit.model, {**fit.params, "c0.sd": 1e-9}, data), means, atol=1e-6)


def test_simulate_also_takes_an_intercept_and_a_value_for_every_cell():
    data, values = crossed(), np.array([10.0, 1, 2, 3, 5, 8, 13])
    drawn = sm.simulate(mean_of(sm.Linear("g:h")), {"c0.mean": values, "c0.sd": 1e-9}, data)
    assert_allclose(drawn, every_cell(data, ["g:h"]) @ values, atol=1e-6)


@pytest.mark.parametrize("terms", [("g", "g:h"), ("h:g", "g:h"), ("x:g", "x:h", "h"), ("x", "x:h:g")], ids=str)
def test_overlapping_terms_give_least_squares(terms):
    data = crossed()
    assert_allclose(sm.fit(mean_of(sm.Linear(*terms)), data, "y").predict(), least_squares(data, terms), atol=1e-7)


TERMS = st.lists(st.sampled_from("ghkxz"), min_size=1, max_size=4, unique=True).map(":".join)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(TERMS | st.sampled_from(["g:g", "g:h:g"]), min_size=1, max_size=5, unique=True))
def test_a_design_has_full_rank_and_spans_every_cell(terms):
    data = crossed()
    dataset, oracle = read(mean_of(sm.Linear(*terms)), data, "y"), every_cell(data, terms)
    design = np.column_stack([np.ones(ROWS), dataset.design(terms).T])
    rank = np.linalg.matrix_rank
    assert 1 + dataset.width(terms) == design.shape[1] == rank(design) == rank(oracle)
    assert rank(np.hstack([design, oracle])) == rank(oracle)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (("g:h", "h", "g"), "g[b]:h[v] g[c]:h[v] h[v] g[b] g[c]"),
        (("h", "g:h"), "h[v] g[b]:h[u] g[b]:h[v] g[c]:h[u] g[c]:h[v]"),
        (("h", "x:h"), "h[v] x:h[u] x:h[v]"),
        (("x:g:h",), "x:g[a]:h[u] x:g[a]:h[v] x:g[b]:h[u] x:g[b]:h[v] x:g[c]:h[u] x:g[c]:h[v]"),
        (("x", "x:x", "x:h", "x:x:h"), "x x:x x:h[v] x:x:h[v]"),
        (("x:h", "x:x:h"), "x:h[u] x:h[v] x:x:h[u] x:x:h[v]"),
        (("x", "x:x:h"), "x x:x:h[v]"),
        (("h:h",), "h[v]:h[v]"),
    ],
)
def test_the_layouts_that_saved_fits_rely_on(terms, names):
    assert read(mean_of(sm.Linear(*terms)), crossed(), "y").terms(terms) == names.split()


def test_cells_are_coded_wherever_terms_are_taken():
    for model in in_each_place("g:h", "g:k"):
        (design,) = lowered(model, crossed()).program.problem.rows.designs
        assert len(design) == np.linalg.matrix_rank(design) == 12
