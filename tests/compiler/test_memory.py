"""Tests of `compiler/memory.py`."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from zoo import (
    fit_case,
    local,
    rain_data,
    rain_model,
)

import semimix_jax as sm


def large_jobs():
    random = np.random.default_rng(0)
    x = sm.Local("x", 0.1)
    rows = {"x": random.random(4000), "y": random.gamma(2, 1, 4000)}
    levels = {"g": pd.Categorical.from_codes(np.arange(2_000_000) % 400, range(400)), "y": np.ones(2_000_000)}
    fine = sm.fit(rain_model(grid=10_000), rain_data(), "y")
    return {
        "summary": fine.summary,
        "plot": fine.plot,
        "asymptotic errors": lambda: fine.stderr("asymptotic"),
        "replicates": lambda: sm.bootstrap(fine, 100_000),
        "levels": lambda: sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("g"))]), levels, "y"),
        "restarts": lambda: sm.fit(sm.Mixture([sm.StudentT(4, x, x)] * 2), rows, "y", restarts=1000),
        "folds": lambda: sm.fit(sm.Mixture([sm.Gaussian(local("cv"))]), rows, "y", folds=1000, repeats=1000),
        "full maximum": lambda: sm.fit(
            sm.Mixture([sm.Gaussian(sm.Mixing(0, 9, 10_000), 1)]), rows, "y", method="npmle"
        ),
    }


@pytest.mark.slow
def test_jobs_beyond_the_memory_limit_are_refused_before_they_allocate():
    for name, job in large_jobs().items():
        tracemalloc.start()
        began = time.process_time()
        with pytest.raises(sm.ModelError, match=r"would need about .* GB.*max_memory="):
            job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (peak < 5e8, time.process_time() - began < 5) == (True, True), name
    with pytest.raises(sm.ModelError, match=r"limit is 0\.0001 GB"):
        fit_case("rain", max_memory=1e5)
