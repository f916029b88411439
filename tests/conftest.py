import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

from semimix_jax.runtime import cache

matplotlib.use("agg")
# Shrinking would compile a program for every attempt.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("SEMIMIX_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def pytest_configure(config):
    """Workers and child processes share compiled programs, for this run only."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, at the other workers' cost
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first worker would take most of a GPU
    gc.set_threshold(50_000)  # tracing makes many objects and little garbage
    if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:  # the time goes into compiling, and the data are small
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)
    if "SEMIMIX_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="semimix-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["SEMIMIX_TEST_CACHE"] = folder.name
    os.environ["XDG_CACHE_HOME"] = os.environ["SEMIMIX_TEST_CACHE"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.callspec.id not in mark.args for mark in item.iter_markers("quick_for")):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def data_file():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed with the project; set SEMIMIX_DATA to a folder that has it")
        return DATA / name

    return find


@pytest.fixture
def real_data(data_file):
    return lambda name: pd.read_csv(data_file(name))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", [tmp_path / "kept"])
    monkeypatch.delenv(cache.SWITCH, raising=False)
    return tmp_path / "kept"
