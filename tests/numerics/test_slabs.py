"""Tests of `numerics/slabs.py`."""

import threading

import numpy as np
import pytest

from semimix_jax.numerics import slabs


@pytest.fixture(autouse=True)
def _small_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB", 20)
    monkeypatch.setattr(slabs, "_FOR_A_THREAD", 50)
    monkeypatch.setattr(slabs.os, "cpu_count", lambda: 3)


@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (1,), (333,), (37, 7), (2, 100), (5, 6, 7)])
def test_a_copy_has_every_entry_in_c_order(shape):
    array = np.random.default_rng(0).normal(size=shape[::-1]).astype(np.float32).T
    copy = slabs.copied(array)
    np.testing.assert_array_equal(copy, array, strict=True)
    assert copy.flags.c_contiguous and not np.shares_memory(copy, array)


@pytest.mark.parametrize("has_threads", [True, False])
def test_slabs_come_back_in_order_with_or_without_threads(monkeypatch, has_threads):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    if not has_threads:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    array = np.arange(259).reshape(37, 7)
    parts, threads = zip(*slabs.over_slabs(lambda at: (array[at], threading.current_thread()), array))
    np.testing.assert_array_equal(np.concatenate(parts), array)
    assert (threading.current_thread() not in threads) == has_threads
