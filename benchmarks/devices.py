"""Whole jobs with every default, on each kind of device that this machine has, from NumPy in to NumPy out.

Each job runs in a process of its own with an empty cache: first, and then warm, which is the median of up to three
runs. Grid jobs include `stderr()`, and single fits their summary. A grid is cut down on a CPU, and fills an
accelerator; the CPU's series are the first of the accelerator's, and the two must agree on those. Jobs that the time
limit leaves out are listed as such.

The host's share is the processor time of the warm job outside XLA's threads, in units of one `np.sin` over the
responses. Both are the least of their runs, since a run that touches new memory also pays for the system's page faults.
It needs Linux. A tenth of each series is missing at random in the jobs with gaps.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import show
from scipy.special import expit
from speed import peak_gigabytes

import semimix_jax as sm

WEEKS, DAYS = 1040, 3650
T = np.linspace(0, 1, WEEKS)
DISTINCT = 2048  # series that are drawn; a larger grid repeats them, since drawing would take longer than fitting
WARM_RUNS, WARM_SECONDS = 3, 8  # no further run begins after so long
GLOBE = 1440 * 720


def rain(random, count, missing=0.0):
    wet = random.random((count, WEEKS)) > 0.3 + 0.15 * np.sin(6 * T)
    y = random.binomial(7, 0.5 + 0.2 * np.cos(5 * T), (count, WEEKS)) * wet
    return np.where(random.random(y.shape) < missing, np.nan, y)


def rain_model(form):
    return sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, form)}, weights=form)


def two_groups(random, count):
    return random.normal(3.0 * (random.random((count, WEEKS)) < 0.4))


def regimes(random, shape, stay, kinds):
    return np.cumsum((random.random(shape) > stay) * random.integers(1, kinds, shape), axis=-1) % kinds


class Grid(NamedTuple):
    """A batch. `draw` gives the responses of so many series."""

    model: sm.Mixture
    data: dict | None
    draw: Callable
    on_a_cpu: int
    on_an_accelerator: int
    has_limits: bool = False

    def prepared(self, platform, options):
        drawn = self.draw(np.random.default_rng(0), min(self.on_a_cpu, DISTINCT))
        y = np.resize(drawn, (self.on_a_cpu if platform == "cpu" else self.on_an_accelerator, drawn.shape[1]))

        def job():
            fits = sm.fit_many(self.model, self.data, y, **options)
            return fits.params, fits.stderr(), fits.status, self.has_limits and fits.probability(0)

        return job, y


class Single(NamedTuple):
    """One fit. `draw` gives its columns."""

    model: sm.Mixture
    draw: Callable
    replicates: int = 0

    def prepared(self, platform, options):
        data = self.draw(np.random.default_rng(0))

        def job():
            fit = sm.fit(self.model, data, "y", **options)
            fit.summary()
            errors = (sm.bootstrap(fit, self.replicates) if self.replicates else fit).stderr()
            params, errors = ({key: np.array([value]) for key, value in own.items()} for own in (fit.params, errors))
            return params, errors, np.array([len(fit.warnings)]), None

        return job, data["y"][None]


def amounts(random, count):
    wave = np.cos(2 * np.pi * np.arange(DAYS) / 365)
    wet = random.random((count, DAYS)) < expit(0.6 * wave)
    return random.gamma(0.8, np.exp(1.5 + 0.4 * wave), (count, DAYS)) * wet


def spells(random, count):
    return regimes(random, (count, DAYS), 0.7, 2) * random.gamma(0.8, 5, (count, DAYS))


def regression(random):
    x = random.normal(size=(20, 1_000_000))
    y = random.poisson(np.exp(0.5 + 0.1 * x.sum(axis=0))) * (random.random(x.shape[1]) > expit(x[0] - 1))
    return {f"x{k}": column for k, column in enumerate(x)} | {"y": y}


def long_chain(random):
    return {"t": np.arange(100_000), "y": random.normal(3.0 * regimes(random, 100_000, 0.9, 3))}


def many_levels(random):
    x, g = random.normal(size=100_000), random.integers(0, 5000, 100_000)
    return {"x": x, "g": g, "y": random.poisson(np.exp(0.5 + 0.3 * x + random.normal(0, 0.5, 5000)[g]))}


def one_series(random):
    day = 3 + 7 * np.arange(WEEKS)
    return {"t": T, "day": day % 365.25, "year": day / 365.25, "y": rain(random, 1)[0]}


def with_gaps(random, count):
    return rain(random, count, missing=0.1)


LOCAL, SPLINES = rain_model(sm.Local("t")), rain_model(sm.Spline("t"))
SEASON, LINE = sm.Spline("day", period=365, size=10), sm.Linear(*(f"x{k}" for k in range(20)))
DAILY = {"t": np.arange(DAYS), "day": np.arange(DAYS) % 365, "year": np.arange(DAYS) / 365}
AMOUNTS = sm.Mixture({"dry": sm.Zero(), "wet": sm.Gamma(rate=SEASON + sm.Linear("year"))}, weights=SEASON)
SPELLS = sm.Mixture({"dry": sm.Zero(), "wet": sm.Gamma()}, weights=SEASON, labels=sm.Markov("t"))
SIGNAL = sm.Mixture({"null": sm.Gaussian(mean=0.0), "signal": sm.Symmetric()})

# In the order in which the time is spent.
JOBS = {
    "splines": Grid(SPLINES, {"t": T}, rain, 2048, 65_536, has_limits=True),
    "globe": Grid(SPLINES, {"t": T}, rain, 0, GLOBE, has_limits=True),
    "bandwidths": Grid(LOCAL, {"t": T}, rain, 2048, 65_536),
    "gaussians": Grid(sm.Mixture([sm.Gaussian()] * 2), None, two_groups, 2048, 65_536),
    "hellinger": Grid(SIGNAL, None, two_groups, 256, 8192),
    "splines-gaps": Grid(SPLINES, {"t": T}, with_gaps, 2048, 65_536, has_limits=True),
    "bandwidths-gaps": Grid(LOCAL, {"t": T}, with_gaps, 2048, 16_384),
    "fixed-bandwidth": Grid(rain_model(sm.Local("t", bandwidth=0.05)), {"t": T}, rain, 2048, 262_144),
    "chains": Grid(SPELLS, DAILY, spells, 64, 4096),
    "amounts": Grid(AMOUNTS, DAILY, amounts, 256, 16_384),
    "one-chain": Single(sm.Mixture([sm.Gaussian()] * 3, labels=sm.Markov("t")), long_chain),
    "one-bandwidth": Single(LOCAL, one_series),
    "one-season": Single(rain_model(sm.Spline("day", period=365.25) + sm.Spline("year")), one_series),
    "one-regression": Single(sm.Mixture([sm.Zero(), sm.Poisson(LINE)], weights=LINE), regression),
    "one-random": Single(sm.Mixture([sm.Poisson(sm.Linear("x") + sm.Random("g"))]), many_levels),
    "bootstrap": Single(SPLINES, one_series, replicates=1000),
}


def host_seconds():
    """The processor time of this process so far, less that of the threads that XLA has named."""
    in_xla = 0
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):  # the thread has just ended
            if (thread / "comm").read_text().startswith(("tf_", "XLA")):
                in_xla += int((thread / "schedstat").read_text().split()[0])
    return time.process_time() - in_xla / 1e9


def seconds(work, clock=time.perf_counter):
    began = clock()
    work()
    return clock() - began


def measure(name, platform, dtype, path):
    """In a process of its own: write a job's times, and its first series' answers."""
    warnings.simplefilter("ignore", sm.FitWarning)
    job, y = JOBS[name].prepared(platform, {"dtype": dtype})
    began = time.perf_counter()
    first = job()
    found = {"series": len(y), "first": time.perf_counter() - began}
    runs = []
    while len(runs) < WARM_RUNS and sum(wall for wall, _ in runs) < WARM_SECONDS:
        began, on_host = time.perf_counter(), host_seconds()
        params, errors, status, _ = job()
        runs.append((time.perf_counter() - began, host_seconds() - on_host))
    walls, on_host = zip(*runs)
    found |= {"warm": np.median(walls), "host": min(on_host), "peak": peak_gigabytes()}
    sample = y[:DISTINCT].astype(float)
    found["host"] /= min(seconds(lambda: np.sin(sample)) for _ in range(5)) * len(y) / len(sample)
    found["repeats"] = all(np.array_equal(first[0][key], params[key], equal_nan=True) for key in params)
    flat = (np.hstack([own[key][:DISTINCT].reshape(len(sample), -1) for key in params]) for own in (params, errors))
    np.savez(path, *flat, status[:DISTINCT], found=json.dumps(found))


def run(name, platform, dtype, seconds_left):
    """The measures and the answers, or why there are none."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"XDG_CACHE_HOME": folder} | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})
        command = [sys.executable, __file__, "--measure", name, platform, dtype, f"{folder}/found.npz"]
        try:
            ran = subprocess.run(command, env=os.environ | settings, timeout=seconds_left, capture_output=True)
        except subprocess.TimeoutExpired:
            return "out of time"
        if ran.returncode:
            print(ran.stderr.decode(), file=sys.stderr)
            return "**failed**"
        with np.load(f"{folder}/found.npz") as saved:
            return json.loads(str(saved["found"])) | {"answers": [saved[f"arr_{k}"] for k in range(3)]}


def agreement(found, reference):
    """With the CPU in float64: the statuses, and the largest gap in standard errors."""
    count = min(len(found["answers"][2]), len(reference["answers"][2]))
    (params, _, status), (expected, errors, its_status) = (
        [a[:count] for a in r["answers"]] for r in (found, reference)
    )
    gap = np.nanmax(np.abs(params - expected) / np.where(errors > 0, errors, np.inf))
    faster = reference["warm"] / reference["series"] / (found["warm"] / found["series"])
    return f"{faster:.3g} × as fast; {np.sum(status != its_status)} statuses differ; within {gap:.1g} errors"


def row(name, platform, dtype, found, reference):
    head = {"Job": name, "Device": platform, "Precision": dtype}
    if isinstance(found, str):
        return head | {"Series": found}
    is_comparable = isinstance(reference, dict) and reference is not found
    return head | {
        "Series": f"{found['series']:,}",
        "First": f"{found['first']:.3g} s",
        "Warm": f"{found['warm']:.3g} s",
        "Host's share": f"{found['host']:.2g}" if isinstance(JOBS[name], Grid) else "",
        "Host's memory": f"{found['peak']:.2g} GB",
        "Repeats exactly": "yes" if found["repeats"] else "no",
        "Beside the CPU in float64": agreement(found, reference) if is_comparable else "",
    }


def default_platform():
    """Asked in another process, so that this one holds none of an accelerator's memory."""
    asked = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.run(asked, capture_output=True, text=True, check=True).stdout.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seconds", type=float, default=520, help="the time limit")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.measure:
        return measure(*chosen.measure)
    deadline, platform = time.monotonic() + chosen.seconds, default_platform()
    precisions = {"cpu": [], "tpu": ["float32"]}.get(platform, ["float64", "float32"])
    runs = [("cpu", "float64"), *((platform, dtype) for dtype in precisions)]
    rows = []
    for name in chosen.only:
        own = runs[1:] if name == "globe" else runs
        found = [run(name, *where, max(deadline - time.monotonic(), 0)) for where in own]
        rows += [row(name, *where, each, name != "globe" and found[0]) for where, each in zip(own, found)]
    show("First and warm", rows)


if __name__ == "__main__":
    main()
