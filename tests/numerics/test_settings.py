"""Tests of `numerics/settings.py`."""

import subprocess
import sys

import pytest
from processes import TESTS

SETTINGS = """
from zoo import *
import jax
def job():
    fit = sm.fit(GAUSSIANS, signal_data(), "y")
    fits = sm.fit_many(GAUSSIANS, None, [signal_data()["y"]])
    draws = [fit.sample(5), sm.bootstrap(fit, 8).params["c0.mean"], fits.params["c0.sd"]]
    return np.concatenate([fit.summary().table.to_numpy().ravel(), *draws])
settings = {"default_prng_impl": "rbg", "numpy_rank_promotion": "raise", "legacy_prng_key": "error", "debug_nans": True,
            "debug_infs": True, "numpy_dtype_promotion": "strict", "threefry_partitionable": False}
before = {name: getattr(jax.config, f"jax_{name}") for name in settings}
for name, value in settings.items():
    jax.config.update(f"jax_{name}", value)
with jax.set_mesh(jax.make_mesh((1,), ("x",))):
    found = job()
    program = sm.compile(rain_model(), rain_data(), "y").bind(response=rain_data(1)["y"])
    assert program.solve(program.init(jax.random.key(0))).converged
for name, value in before.items():
    jax.config.update(f"jax_{name}", value)
np.testing.assert_array_equal(found, job())
"""


@pytest.mark.slow
def test_the_callers_jax_settings_change_nothing():
    subprocess.run([sys.executable, "-c", SETTINGS], cwd=TESTS, check=True)
