"""Tests of `core/layout.py`."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from semimix_jax.core.layout import Layout

SHAPES = st.dictionaries(st.text("abc/.", min_size=1), st.lists(st.integers(1, 3), max_size=3).map(tuple), max_size=4)


def arrays_of(shapes, further=()):
    return {name: np.random.default_rng(len(name)).random((*shape, *further)) for name, shape in shapes.items()}


@given(SHAPES)
def test_a_state_is_laid_out_as_jax_lays_it(shapes):
    state = arrays_of(shapes)
    layout = Layout.of_state(state)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(layout.flatten(state), ravel_pytree(state)[0])
    for number, name in enumerate(sorted(state)):
        np.testing.assert_array_equal(layout.flatten(state)[layout.positions[name]], state[name])
        np.testing.assert_array_equal(layout.filled({name: True}, False), layout.owners == number)


@given(SHAPES.filter(bool), st.sampled_from([(), (2,), (3, 1)]))
def test_further_axes_come_back_as_they_were(shapes, further):
    arrays = arrays_of(shapes, further)
    layout = Layout.of(arrays, len(further))
    vector = layout.flatten(arrays)
    assert vector.shape == (layout.size, *further)
    np.testing.assert_equal(layout.unflatten(vector), arrays)
