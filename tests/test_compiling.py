"""How much a whole job compiles, and the programs that are kept on disk."""

import contextlib
import io
import os
import subprocess
import sys
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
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
from semimix_jax.compiler import editions
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.runtime import cache, executables


def operations(jaxpr):
    """A function is compiled again wherever it is called, so each call counts."""
    inner = [p for e in jaxpr.eqns for p in jax.tree.leaves(list(e.params.values())) if hasattr(p, "eqns")]
    return len(jaxpr.eqns) + sum(map(operations, inner))


@pytest.mark.parametrize(
    ("model", "draw", "most_programs", "most_operations"),
    [
        (GAUSSIANS, signal_data, 6, 3100),
        (rain_model("cv"), rain_data, 7, 3800),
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


JOB = """
import sys, jax, numpy as np, semimix_jax as sm
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
y = np.random.default_rng(int(sys.argv[1])).poisson(3, 60)
fit = sm.fit(sm.Mixture([sm.Poisson(sm.Linear("x"))]), {"x": np.arange(60) % 2, "y": y}, "y")
np.testing.assert_allclose(fit.predict()[:2], [y[::2].mean(), y[1::2].mean()])
assert jax.config.values == before
print(sum("compile" in event for event in events))
"""


def test_a_later_process_neither_traces_nor_compiles(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "SEMIMIX_NO"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def events(seed):
        return int(subprocess.check_output([sys.executable, "-c", JOB, str(seed)], env=environment))

    assert events(0) >= 6
    assert events(1) <= 2  # binding LAPACK traces and lowers one call
    assert (tmp_path / "semimix_jax").stat().st_mode & 0o777 == 0o700


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", [tmp_path / "kept"])
    monkeypatch.delenv(cache.SWITCH, raising=False)
    return tmp_path / "kept"


def call_afresh(function, *args):
    """The result as a new process would get it, and whether the function was traced."""
    traces = []

    def counted(*args):
        traces.append(1)
        return function(*args)

    result = executables.compiled(counted)(*args)
    for thread in threading.enumerate():
        if thread.name.startswith("semimix"):
            thread.join()
    return result, bool(traces)


def test_a_damaged_entry_costs_a_recompile(folder):
    x = np.arange(3.0)
    assert [call_afresh(jnp.sin, x)[1] for _ in range(2)] == [True, False]
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for contents in (b"", whole[: len(whole) // 2], whole[:500] + bytes(9) + whole[509:-1]):
        entry.write_bytes(contents)
        result, traced = call_afresh(jnp.sin, x)
        assert (traced, result) == (True, pytest.approx(np.sin(x)))
        assert not call_afresh(jnp.sin, x)[1]


def test_the_key_covers_the_structure_the_shapes_and_the_code(folder, monkeypatch):
    def count(program):
        return jnp.asarray(len(program.estimator.structure.unknowns)) + 0 * program.row_count

    y = np.arange(1.0, 9)
    models = [sm.Gaussian(), sm.Gaussian(0.0), sm.Gaussian(sd=1.0), sm.Gamma()]
    programs = [sm.compile(sm.Mixture([family]), y) for family in models]
    assert [call_afresh(count, program) for program in programs] == [(2, True), (1, True), (1, True), (2, True)]
    assert call_afresh(count, sm.compile(sm.Mixture([sm.Gaussian(3.0)]), y + 1)) == (1, False)
    assert call_afresh(count, sm.compile(sm.Mixture([sm.Gaussian()]), np.arange(200.0)))[1]
    assert editions.digest() in cache._environment()
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    assert call_afresh(count, programs[0])[1]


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


def test_users_code_is_never_kept(folder):
    class Own(sm.Gaussian):
        pass

    program = sm.compile(sm.Mixture([Own()]), np.arange(9.0))
    call_afresh(lambda program: program.row_count + 1, program)
    call_afresh(lambda f, x: f.call(x), executables.UsersFunction(jnp.sin), np.ones(2))
    assert not list(folder.glob("*"))


def test_a_users_function_is_compiled_once_for_what_it_computes():
    inverse = executables.compiled(lambda f, x: invert(f.call(x)))
    for factor in (2, 2, 4):
        found = inverse(executables.UsersFunction(lambda x, factor=factor: factor * x), np.eye(40))
        np.testing.assert_allclose(found, np.eye(40) / factor, atol=1e-6)
    assert len({future for future, *_ in inverse._programs.values()}) == 2


def test_a_folder_that_others_can_write_to_is_refused(folder):
    call_afresh(jnp.sin, np.ones(2))
    folder.chmod(0o770)
    with pytest.warns(UserWarning, match="others can write"):
        assert call_afresh(jnp.sin, np.ones(2))[1]


def test_the_switch_and_an_unusable_home(folder, monkeypatch):
    monkeypatch.setenv(cache.SWITCH, "1")
    assert [call_afresh(jnp.sin, np.ones(2))[1] for _ in range(2)] == [True, True]
    assert not folder.exists()
    monkeypatch.delenv(cache.SWITCH)
    folder.write_text("a file, so no folder can be made here")
    assert call_afresh(jnp.sin, np.zeros(1)) == (0, True)


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    for size in (1, 2):
        call_afresh(jnp.sin, np.ones(size))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.25 * sum(entry.stat().st_size for entry in folder.iterdir()))
    for size in (1, 3):
        time.sleep(0.02)
        call_afresh(jnp.sin, np.ones(size))
    assert [call_afresh(jnp.sin, np.ones(size))[1] for size in (1, 3, 2)] == [False, False, True]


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
