"""Where jobs run. A GPU is stood in for by its description, and several devices by a CPU's."""

import pickle
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from processes import TESTS
from zoo import fit_case

import semimix_jax as sm
from semimix_jax.compiler import devices
from semimix_jax.compiler.devices import Placement
from semimix_jax.numerics.policy import ACCELERATOR, CPU


class Card(SimpleNamespace):
    platform, device_kind = "gpu", "Card"
    __hash__ = object.__hash__

    def memory_stats(self):
        return {"bytes_limit": 60e9, "bytes_in_use": 10e9}


@pytest.fixture
def platforms(monkeypatch):
    found = {"cpu": jax.local_devices(backend="cpu")[:1], "gpu": [Card(id=0), Card(id=1)]}

    def local_devices(backend="gpu"):
        if backend not in found:
            raise RuntimeError("Unknown backend")
        return found[backend]

    monkeypatch.setattr(devices.jax, "local_devices", local_devices)
    with jax.default_device(None):
        yield found


@pytest.mark.parametrize(
    ("wanted", "series", "rows", "expected"),
    [
        ("auto", 1, 100_000, "cpu 0"),
        ("auto", 20, 1040, "cpu 0"),
        ("auto", 1, 5_000_000, "gpu 0 (Card)"),
        ("auto", 2048, 1040, "gpu 0, 1 (Card)"),
        ("cpu", 2048, 1040, "cpu 0"),
        ("gpu", 1, 50, "gpu 0 (Card)"),
        ("gpu:1", 2048, 1040, "gpu 1 (Card)"),
    ],
)
def test_large_jobs_use_the_accelerators_and_small_ones_the_cpu(wanted, series, rows, expected, platforms):
    placement = Placement(wanted, series, rows)
    assert (str(placement), placement.policy) == (expected, CPU if "cpu" in expected else ACCELERATOR)
    assert str(pickle.loads(pickle.dumps(placement))) == expected


def test_the_default_device_is_followed_and_the_cpu_may_be_missing(platforms):
    with jax.default_device(platforms["cpu"][0]):
        assert str(Placement("auto", 2048, 1040)) == "cpu 0"
    del platforms["cpu"]
    assert str(Placement("auto", 1, 50)) == "gpu 0 (Card)"


def test_memory_is_a_share_of_what_the_device_has_free(platforms):
    card, host = Placement("gpu"), Placement("cpu")
    assert (host.memory(), host.limit(), card.memory(1e6)) == (2**29, 4e9, 1e6)
    assert 50e9 / 3 < card.memory() < card.limit() < 50e9
    with pytest.raises(sm.ModelError, match="several platforms"):
        str(Placement("cpu,gpu"))


def test_the_summary_names_the_device():
    for choice in ("cpu", jax.devices("cpu")[0], jax.devices("cpu")[:1]):
        fit = fit_case("gaussians", device=choice)
        assert fit.device == "cpu 0"
    assert "on cpu 0" in fit.summary()


@pytest.mark.parametrize(
    ("choice", "message"), [("abacus", "it has .*cpu:0"), ("cpu:99", "no device"), ([], "a list"), (0, "got 0")]
)
def test_an_unknown_device_is_refused(choice, message):
    with pytest.raises(sm.ModelError, match=message):
        fit_case("gaussians", device=choice)


def with_devices(code, *arguments):
    prelude = "import jax, sys; jax.config.update('jax_num_cpu_devices', 3); from batches import *; from zoo import *\n"
    return subprocess.run([sys.executable, "-c", prelude + code, *arguments], cwd=TESTS, check=True)


ON_OTHER_DEVICES = """
from semimix_jax.runtime import executables
if sys.argv[1:] == ['again']:
    executables.stages.Lowered.compile = None
with jax.default_device(jax.devices()[2]):
    fit = fit_case('rain')
fits = sm.fit_many(rain_model(), {'x': X}, rain_series(7), device=jax.devices()[1:])
assert (fit.device, fits.device) == ('cpu 2', 'cpu 1, 2') and 'on cpu 1, 2' in fits.summary()
programs = [own for function in executables.Compiled._all for own in function._programs.values()]
used = {device.id for own in programs for device in own.executable.result().runtime_executable().local_devices()}
assert used == {1, 2}, used
alone = sm.fit(rain_model(), {'x': X, 'y': rain_series(7)[6]}, 'y', device='cpu:2')
assert_close({key: values[6] for key, values in fits.params.items()}, alone.params)
"""


@pytest.mark.slow
def test_programs_run_on_the_chosen_devices_and_load_from_the_disk():
    with_devices(ON_OTHER_DEVICES)
    with_devices(ON_OTHER_DEVICES, "again")


@pytest.mark.slow
def test_the_manuals_recipe_gives_each_of_dasks_workers_one_device(monkeypatch):
    from batches import field
    from distributed import Client, LocalCluster
    from zoo import rain_model

    def devices_used():
        from semimix_jax.runtime.batches import _run_blocks

        executables = (own.executable.result().runtime_executable() for own in _run_blocks._programs.values())
        return sorted({device.id for executable in executables for device in executable.local_devices()})

    page, recipe = (TESTS.parent / "docs" / "devices.md").read_text(), {}
    exec(re.search(r"import dask\.distributed.*?(?=\nwith )", page, re.S)[0], recipe)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(recipe["OneDeviceEach"]())
        fits = sm.fit_many(rain_model(), field().chunk(lat=1, lon=1), "rain").compute()
        assert sorted(client.run(devices_used).values()) == [[0], [1]]
    np.testing.assert_allclose(fits.params["wet.prob"], sm.fit_many(rain_model(), field(), "rain").params["wet.prob"])
