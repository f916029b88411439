"""Tests of `runtime/threads.py`."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from processes import run_script

import semimix_jax as sm
from semimix_jax.runtime import batches, cache, executables, threads

POISSON = sm.Mixture([sm.Poisson()])

SERIES = np.array([[1.0, 2, 3, 6], [2, 4, 6, 12]])


def allow_threads(monkeypatch, count, error=RuntimeError):
    start, allowed = threading.Thread.start, iter(range(count))

    def limited(thread):
        if next(allowed, None) is None:
            raise error("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)


@pytest.mark.filterwarnings("error")
def test_a_batch_is_compiled_and_fitted_with_no_threads(monkeypatch):
    monkeypatch.setenv(cache.SWITCH, "1")
    allow_threads(monkeypatch, 0)
    assert executables.compiled(jnp.sin)(np.ones(1)) == pytest.approx(np.sin(1))
    assert sm.fit_many(POISSON, {}, SERIES, progress=True).params["c0.rate"] == pytest.approx([3, 6])


@pytest.mark.parametrize("failure", ["interrupt", "compiler"])
def test_a_failure_leaves_no_program_to_wait_for(failure, monkeypatch):
    monkeypatch.setenv(cache.SWITCH, "1")
    sine = executables.compiled(jnp.sin)
    with monkeypatch.context() as patches, pytest.raises((KeyboardInterrupt, ZeroDivisionError)):
        if failure == "interrupt":
            allow_threads(patches, 0, KeyboardInterrupt)
        patches.setattr(executables, "_compile", lambda *_: 1 / 0)
        sine(np.ones(1))
    assert sine.is_new(np.ones(1))
    assert sine(np.ones(1)) == pytest.approx(np.sin(1))


@pytest.mark.parametrize("is_first", [True, False])
def test_a_load_waits_for_the_first_compile_and_for_no_other(is_first, folder, monkeypatch):
    cache.store("kept", jax.jit(lambda x: x + 1).lower(np.ones(1)).compile(), np.ones(1))
    monkeypatch.setattr(threads, "FIRST_COMPILE", type(threads.FIRST_COMPILE)())
    if not is_first:
        executables.compiled(jnp.sin)(np.ones(1))
    began, may_end, compile = threading.Event(), threading.Event(), executables._compile

    def held(*args):
        began.set()
        may_end.wait(30)
        return compile(*args)

    monkeypatch.setattr(executables, "_compile", held)
    executables.compiled(jnp.cos).prepare(np.ones(1))
    assert began.wait(30)
    with ThreadPoolExecutor() as pool:
        loaded = pool.submit(cache.load, "kept")
        has_waited = bool(wait([loaded], 0.5 if is_first else 20).not_done)
        may_end.set()
    assert has_waited == is_first
    assert loaded.result()[0](np.ones(1)) == 2


def test_a_users_function_may_call_the_code_that_is_tracing_it():
    apply = executables.compiled(lambda f, x: f.call(x))

    def shifted(x):
        return x + apply(executables.UsersFunction(lambda z: 2 * z), np.ones(1))

    found = []
    caller = threading.Thread(target=lambda: found.append(apply(executables.UsersFunction(shifted), np.ones(1))))
    caller.daemon = True
    caller.start()
    caller.join(60)
    assert found == [3]


@pytest.mark.parametrize("count", [0, 1, 2])
def test_work_keeps_its_order_and_stops_at_an_error(count, monkeypatch):
    def reciprocal(k):
        begun.append(threading.current_thread())
        time.sleep(0.01)
        return 1 / (k - 3)

    allow_threads(monkeypatch, count)
    begun, results = [], []
    with pytest.raises(ZeroDivisionError):
        results.extend(threads.map_on_threads(reciprocal, range(500), 2))
    assert results == [-1 / 3, -1 / 2, -1]
    assert len(begun) < 500
    assert len(set(begun) - {threading.current_thread()}) == count
    assert not any(thread.is_alive() for thread in set(begun) - {threading.current_thread()})


LATE = """
import atexit, threading

def batch(when):
    rates = sm.fit_many(model, {}, [[1, 2, 3, 6], [2, 4, 6, 12]], progress=True).params["c0.rate"]
    print(when, rates.round(6), flush=True)

def resample():
    print(0.5 < sm.bootstrap(sm.fit(model, [1, 2, 3, 6]), 200).stderr()["c0.rate"] < 1.2)

atexit.register(batch, "after JAX has cleaned up")
import semimix_jax as sm
model = sm.Mixture([sm.Poisson()])
atexit.register(resample)
threading.Thread(target=lambda: (threading.main_thread().join(), batch("after the main thread"))).start()
"""


@pytest.mark.slow
def test_work_is_done_after_the_main_thread_has_ended(tmp_path):
    printed = run_script(LATE, cache=tmp_path)
    assert printed == ["after the main thread [3. 6.]", "True", "after JAX has cleaned up [3. 6.]"]


FORKED = """
import multiprocessing, sys, jax, numpy as np

def attempt(code):
    import semimix_jax as sm
    model, y = sm.Mixture([sm.Poisson()]), np.array([1, 2, 3, 6])
    return eval(code, globals() | locals())

def in_a_pool(*codes):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for code in codes:
            try:
                print(pool.apply(attempt, (code,)))
            except RuntimeError as error:
                print("refused" if "get_context('spawn')" in str(error) else error)

FIT = "sm.fit(model, y).params['c0.rate'].round(6)"
"""

AFTER_A_FIT = """
from semimix_jax.runtime import executables
in_a_pool(FIT)
executables.compiled(jax.numpy.sort).prepare(np.ones(99))
in_a_pool(FIT)
fit, program = attempt("sm.fit(model, y), sm.compile(model, y)")
state = program.init(jax.random.key(0))
own = attempt("sm.fit(sm.Mixture([type('Own', (sm.Poisson,), {'__module__': '__main__'})()]), y)")
in_a_pool(FIT, "sm.fit_many(model, {}, [y])", "sm.bootstrap(fit)", "fit.predict()", "sm.compile(model, y)")
in_a_pool("program.solve(state)", "sm.simulate(model, fit.params, 5)", "own.save(sys.argv[1])")
in_a_pool("fit.params['c0.rate'].round(6)")
print(attempt(FIT))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_pool_works_before_jax_has_started_and_is_refused_after(tmp_path):
    assert run_script(FORKED + AFTER_A_FIT, tmp_path / "fit", cache=tmp_path) == ["3.0", *["refused"] * 9, "3.0", "3.0"]


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/task"), reason="only Linux shows an earlier fork")
def test_a_fork_before_the_import_is_refused_too(tmp_path):
    script = FORKED + "jax.numpy.ones(3).block_until_ready(); in_a_pool(FIT); print(attempt(FIT))"
    assert run_script(script, cache=tmp_path) == ["refused", "3.0"]


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}


def test_batches_that_overlap_leave_blas_as_it_was(monkeypatch):
    """The first to begin is the first to end, and its thread lives on, as a pool's does."""
    sm.fit_many(POISSON, None, SERIES)
    side_by_side, seen = batches.side_by_side, []
    gates = {name: (threading.Event(), threading.Event()) for name in ("first_0", "second_0")}

    def held(*arguments):
        has_begun, may_go_on = gates[threading.current_thread().name]
        seen.append(blas_threads())
        has_begun.set()
        assert may_go_on.wait(60)
        return side_by_side(*arguments)

    def set_threads(count):
        with ThreadPoolExecutor(1) as passing:  # one that lived on would keep control of OpenBLAS
            passing.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    monkeypatch.setattr(batches, "side_by_side", held)
    before = max(blas_threads())
    with ThreadPoolExecutor(1, "first") as first, ThreadPoolExecutor(1, "second") as second:
        try:
            set_threads(2)
            calls = []
            for pool, (has_begun, _) in zip((first, second), gates.values()):
                calls.append(pool.submit(sm.fit_many, POISSON, None, SERIES))
                assert has_begun.wait(60)
            for call, (_, may_go_on) in zip(calls, gates.values()):
                may_go_on.set()
                call.result()
            assert seen[:2] == [{1}, {1}]
            assert blas_threads() == {2}
            with threadpoolctl.threadpool_limits(1, "blas"):  # the user is in control again
                assert blas_threads() == {1}
        finally:
            set_threads(before)
