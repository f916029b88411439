"""Blocks, pages and what stays on the device. The accelerator's policy runs on the CPU."""

import pickle

import jax
import numpy as np
import pytest
from batches import X, rain_series
from hypothesis import given
from hypothesis import strategies as st
from zoo import ROWS, assert_close, rain_model

import semimix_jax as sm
from semimix_jax.compiler.memory import Blocks
from semimix_jax.numerics.policy import ACCELERATOR, imposed
from semimix_jax.numerics.settings import own_settings
from semimix_jax.runtime import batches, residence
from semimix_jax.runtime.batches import Inputs, in_blocks

FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")


def scaled(factor, value):
    return factor * value


def run(which, width, turns):
    with own_settings(True, None):
        blocks = Blocks(tuple(jax.local_devices()[:1]), width, turns)
        found = list(in_blocks(scaled, lambda members: Inputs(3.0, 1.0 * members), which, blocks))
    return [np.concatenate([np.zeros(0), *part]) for part in zip(*found)]


@given(count=st.integers(1, 40), shape=st.sampled_from([(1, 1), (1, 4), (4, 1), (4, 2)]))
def test_every_member_is_run_once_and_in_order(count, shape):
    members, found = run(2 * np.arange(count), *shape)
    np.testing.assert_array_equal([members, found], [2 * np.arange(count), 6 * np.arange(count)])


def short_of_memory(monkeypatch, is_too_much):
    widths, real = [], batches._run_blocks

    def limited(function, devices, width, *rest):
        widths.append(width)
        if is_too_much(width, len(widths)):
            raise FULL
        return real(function, devices, width, *rest)

    monkeypatch.setattr(batches, "_run_blocks", limited)
    return widths


def test_running_out_of_memory_makes_the_blocks_smaller_and_loses_nothing(monkeypatch):
    widths = short_of_memory(monkeypatch, lambda width, calls: width > 1 and calls > 2)
    np.testing.assert_array_equal(run(np.arange(30), 4, 1), [np.arange(30), 3 * np.arange(30)])
    assert sorted(set(widths)) == [1, 2, 4]


def test_a_series_that_cannot_fit_is_explained_and_other_errors_pass(monkeypatch):
    short_of_memory(monkeypatch, lambda *_: True)
    with pytest.raises(MemoryError, match="device='cpu'"):
        run(np.arange(3), 4, 1)
    monkeypatch.setattr(residence, "is_out_of_memory", lambda _: False)
    with pytest.raises(jax.errors.JaxRuntimeError):
        run(np.arange(3), 4, 1)


@pytest.fixture
def copied(monkeypatch):
    """How many series' responses have been copied to the device, under the accelerator's policy."""
    counts, put = [], jax.device_put

    def counting(arrays, *where):
        counts.extend(len(array) for array in jax.tree.leaves(arrays) if array.shape[1:] == (ROWS,))
        return put(arrays, *where)

    monkeypatch.setattr(jax, "device_put", counting)
    with imposed(ACCELERATOR):
        yield counts


def test_responses_cross_once_for_a_fit_and_its_answers(copied):
    fits = sm.fit_many(rain_model(), {"x": X}, rain_series(8))
    errors = fits.stderr()
    assert np.isfinite(fits.log_prob()).all()
    assert copied == [8]
    assert residence.release_all()
    assert_close(fits.stderr(), errors, 1e-12)
    assert_close(pickle.loads(pickle.dumps(fits)).stderr(), errors, 1e-12)
    assert_close(fits[4:].stderr(), {key: values[4:] for key, values in errors.items()})


@pytest.mark.slow
def test_a_grid_larger_than_the_memory_streams_through_it(copied):
    y, memory = rain_series(64), 80_000
    y[8:12], y[20, ::3] = np.nan, np.nan
    assert y.nbytes > 2 * memory
    with pytest.warns(sm.FitWarning, match="4 too few rows"):
        fits, expected = (sm.fit_many(rain_model(), {"x": X}, y, memory=own) for own in (memory, None))
    copied.clear()
    assert_close(fits.params, expected.params)
    assert_close(fits.stderr(), expected.stderr())
    assert set(copied) == {4}
    assert 0 < 8 * ROWS * (len(y) - sum(copied)) <= memory / 2  # those that stayed


@pytest.mark.slow
def test_a_batch_survives_a_device_with_little_memory(copied, monkeypatch):
    expected = sm.fit_many(rain_model(), {"x": X}, rain_series(8))
    widths = short_of_memory(monkeypatch, lambda width, _: width > 2)
    fits = sm.fit_many(rain_model(), {"x": X}, rain_series(8))
    assert (widths[0], widths[-1]) == (8, 2)
    assert_close(fits.params, expected.params, 1e-10)
