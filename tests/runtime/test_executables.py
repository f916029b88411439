"""Tests of `runtime/executables.py`."""

import contextlib
import io
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from caches import call_afresh
from zoo import (
    GAUSSIANS,
    SIGNAL,
    curves_data,
    curves_model,
    lines_data,
    lines_model,
    local,
    rain_data,
    rain_model,
    signal_data,
)

import semimix_jax as sm
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.runtime import cache, executables


def operations(jaxpr):
    """A function is compiled again wherever it is called, so each call counts."""
    inner = [p for e in jaxpr.eqns for p in jax.tree.leaves(list(e.params.values())) if hasattr(p, "eqns")]
    return len(jaxpr.eqns) + sum(map(operations, inner))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "draw", "most_programs", "most_operations"),
    [
        (GAUSSIANS, signal_data, 6, 3100),
        (rain_model("cv"), rain_data, 7, 4950),
        (lines_model(local("cv")), lines_data, 8, 5750),
        (curves_model("cv"), curves_data, 7, 5700),
        (SIGNAL, signal_data, 5, 4150),
    ],
    ids=["gaussians", "rain", "lines", "curves", "symmetric"],
)
def test_a_whole_job_stays_small(model, draw, most_programs, most_operations, monkeypatch):
    """The ceilings are a tenth above today's counts. Raise one only with the times of `whole_jobs.py` in hand."""
    used, program = {}, executables.Compiled._program

    def recording(self, leaves, tree):
        used[self, executables._key(leaves, tree)] = (self._function, leaves, tree)
        return program(self, leaves, tree)

    monkeypatch.setattr(executables.Compiled, "_program", recording)
    fit = sm.fit(model, draw(), "y")
    fit.summary()
    fit.plot()
    with fit._estimate.job.scope():
        traced = [eqx.filter_make_jaxpr(f)(*tree.unflatten(leaves))[0] for f, leaves, tree in used.values()]
    assert 2 <= len(traced) <= most_programs
    assert sum(map(operations, traced)) <= most_operations


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory maps")
def test_programs_leave_memory_before_its_maps_run_out(monkeypatch):
    sine, cosine = map(executables.compiled, (jnp.sin, jnp.cos))
    monkeypatch.setattr(executables.Compiled, "_all", {sine, cosine})
    monkeypatch.setattr(executables, "_FEW_PROGRAMS", 0)
    sine(np.zeros(1)), cosine(np.zeros(1))
    assert not sine.is_new(np.zeros(1))
    monkeypatch.setattr(executables, "_most_maps", lambda: 10)
    cosine(np.zeros(2))
    assert sine.is_new(np.zeros(1))
    assert sine(np.ones(1)) == pytest.approx(np.sin(1))


def test_a_users_function_is_compiled_once_for_what_it_computes():
    inverse = executables.compiled(lambda f, x: invert(f.call(x)))
    for factor in (2, 2, 4):
        found = inverse(executables.UsersFunction(lambda x, factor=factor: factor * x), np.eye(40))
        np.testing.assert_allclose(found, np.eye(40) / factor, atol=1e-6)
    assert len({future for future, *_ in inverse._programs.values()}) == 2


@pytest.mark.parametrize(("patience", "is_said"), [(0.0, True), (60.0, False)])
def test_a_long_compile_is_announced_in_a_terminal(patience, is_said, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv(cache.SWITCH, "1")
    monkeypatch.setattr(executables, "_PATIENCE", patience)
    unique = np.random.default_rng().random()  # so that JAX's own cache cannot hold it
    with contextlib.redirect_stderr(Terminal()) as shown:
        call_afresh(lambda x: jnp.sort(jnp.cumsum(x * unique)), np.ones(99))
    assert ("Compiling" in shown.getvalue()) == is_said


@pytest.mark.parametrize(("steps", "is_small"), [(100, True), (100_000, False)])
def test_a_long_recursion_is_optimised_even_if_its_result_is_small(steps, is_small, monkeypatch):
    seen, hints = [], executables._hints
    monkeypatch.setattr(executables, "_hints", lambda **kind: seen.append(kind["is_small"]) or hints(**kind))
    monkeypatch.setattr(cache, "name_for", lambda *_: None)
    halved = executables.Compiled(lambda x: jax.lax.scan(lambda x, _: (x / 2 + 1, None), x, length=steps)[0], once=True)
    np.testing.assert_allclose(halved(np.zeros(1000)), 2)
    assert seen == [is_small]
