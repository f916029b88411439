"""Tests of `runtime/cache.py`."""

import os
import stat
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from caches import call_afresh
from processes import run_script

import semimix_jax as sm
from semimix_jax.runtime import cache, executables, sources

BARE_INSTALLATION = """
import importlib.metadata, sys
import equinox, jax, narwhals, optax, pandas

def missing(name):
    raise importlib.metadata.PackageNotFoundError(name)

importlib.metadata.version = importlib.metadata.distribution = missing
sys.modules["jax.experimental.serialize_executable"] = None
import semimix_jax as sm
print(sm.fit(sm.Mixture([sm.Poisson()]), [1, 2, 3, 6]).params["c0.rate"].round(6))
"""


@pytest.mark.slow
def test_a_jax_that_cannot_serialise_and_no_metadata(tmp_path):
    assert run_script(BARE_INSTALLATION, cache=tmp_path) == ["3.0"]
    assert not list(tmp_path.rglob("*.program"))


@pytest.mark.parametrize("unknown", ["code", "version"])
def test_nothing_is_kept_where_the_key_cannot_be_known(unknown, folder, monkeypatch):
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    if unknown == "version":
        monkeypatch.delattr("optax.__version__")
    else:
        monkeypatch.setattr(sources, "DIGEST", None)
    assert [call_afresh(jnp.sin, np.zeros(1)) for _ in range(2)] == [(0, True), (0, True)]
    assert not list(folder.glob("*"))


@pytest.mark.skipif(sys.platform == "win32", reason="it has neither modes nor such pipes")
def test_an_entry_must_be_a_plain_file_that_only_the_user_can_write_to(folder):
    call_afresh(jnp.sin, np.ones(2))
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert call_afresh(jnp.sin, np.ones(2))[1]
    entry.unlink()
    os.mkfifo(entry, 0o600)  # reading it would never return
    assert call_afresh(jnp.sin, np.ones(2))[1]
    assert stat.S_ISREG(entry.stat().st_mode)


@pytest.fixture
def _restore_jaxs_cache():
    earlier = jax.config.jax_compilation_cache_dir
    yield
    cache._point_jax_at(earlier)


def compile_something_new(x):
    jax.jit(lambda a: a * np.random.default_rng().random())(x)


@pytest.mark.usefixtures("_restore_jaxs_cache")
@pytest.mark.parametrize("was_private", [False, True])
def test_nothing_is_written_to_a_folder_that_others_can_write_to(was_private, folder):
    folder.mkdir(0o700)
    if was_private:
        sm.enable_compilation_cache(folder)
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write.*chmod 700"):
        call_afresh(jnp.sin, np.ones(2)) if was_private else sm.enable_compilation_cache(folder)
    call_afresh(jnp.cos, np.ones(2))
    compile_something_new(np.ones(2))
    assert not list(folder.iterdir())


@pytest.mark.usefixtures("_restore_jaxs_cache")
@pytest.mark.parametrize("writer", ["ours", "jax"])
def test_the_bound_counts_every_file_of_the_cache_and_spares_all_others(writer, folder, monkeypatch):
    sm.enable_compilation_cache(folder)
    compile_something_new(np.ones(2))
    (jaxs,) = folder.iterdir()
    (folder / "xla_gpu_per_fusion_autotune_cache_dir").mkdir(exist_ok=True)
    stale = [jaxs.name, "tmp1234abcd.partial.program", "0" * 64 + ".program", "xla_gpu_per_fusion_autotune_cache_dir/a"]
    others = ["notes.txt", "concert.program", "browser-cache"]
    for name in stale + others:
        (folder / name).write_bytes(bytes(100_000))
        os.utime(folder / name, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 200_000)
    monkeypatch.setattr(cache, "_next_trim", 0.0 if writer == "jax" else np.inf)
    compile_something_new(np.ones(2)) if writer == "jax" else call_afresh(jnp.sin, np.ones(2))
    assert [sum((folder / name).exists() for name in names) for names in (stale, others)] == [1, 3]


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


@pytest.mark.slow
def test_a_later_process_neither_traces_nor_compiles(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "SEMIMIX_NO"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def events(seed):
        return int(subprocess.check_output([sys.executable, "-c", JOB, str(seed)], env=environment))

    assert events(0) >= 6
    assert events(1) <= 2  # binding LAPACK traces and lowers one call
    assert (tmp_path / "semimix_jax").stat().st_mode & 0o777 == 0o700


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
    assert sources.DIGEST in cache._environment()
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    assert call_afresh(count, programs[0])[1]


def test_users_code_is_never_kept(folder):
    class Own(sm.Gaussian):
        pass

    program = sm.compile(sm.Mixture([Own()]), np.arange(9.0))
    call_afresh(lambda program: program.row_count + 1, program)
    call_afresh(lambda f, x: f.call(x), executables.UsersFunction(jnp.sin), np.ones(2))
    assert not list(folder.glob("*"))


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
