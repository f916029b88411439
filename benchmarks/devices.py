"""Whole jobs with every default, on each kind of device that this machine has, from NumPy in to NumPy out.

Each first run has a process of its own and an empty cache. One is started for every two cores, so on a large machine
they contend. Then each job has the machine to itself, for the median of up to three warm runs. The globe shares the
programs of the splines, and runs once. Jobs that the time limit leaves out are listed as such.

Grid jobs include `stderr()`, and single fits their summary. A grid is cut down on a CPU, and fills an accelerator. The
CPU's series are the first of the accelerator's: the two must agree on those, and speeds are compared for one series.
A tenth of each series is missing at random in the jobs with gaps.

The host's share is the processor time of the warm job outside XLA's threads, in units of one `np.sin` over the
responses. Both are the least of their runs, since a run that touches new memory also pays for the system's page faults.
It needs Linux, and is given only for a CPU, since a thread that waits for a GPU spins.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
WARM_RUNS, WARM_SECONDS = 3, 2  # no further run begins after so long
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


class Answers(NamedTuple):
    params: dict
    errors: dict
    status: np.ndarray
    device: str
    limits: object = None


class Grid(NamedTuple):
    """A batch. `draw` gives the responses of so many series."""

    model: sm.Mixture
    data: dict | None
    draw: Callable
    on_a_cpu: int
    on_an_accelerator: int
    has_limits: bool = False

    def prepared(self, platform, dtype, memory=None):
        drawn = self.draw(np.random.default_rng(0), self.on_a_cpu or DISTINCT)
        y = np.resize(drawn, (self.on_a_cpu if platform == "cpu" else self.on_an_accelerator, drawn.shape[1]))

        def job():
            fits = sm.fit_many(self.model, self.data, y, dtype=dtype, memory=memory)
            limits = self.has_limits and fits.probability(0)
            return Answers(fits.params, fits.stderr(), fits.status, fits.device, limits)

        return job, y


class Single(NamedTuple):
    """One fit. `draw` gives its columns."""

    model: sm.Mixture
    draw: Callable
    replicates: int = 0

    def prepared(self, platform, dtype, memory=None):
        data = self.draw(np.random.default_rng(0))

        def job():
            fit = sm.fit(self.model, data, "y", dtype=dtype, max_memory=memory)
            fit.summary()
            errors = (sm.bootstrap(fit, self.replicates, memory=memory) if self.replicates else fit).stderr()
            params, errors = ({key: np.array([value]) for key, value in own.items()} for own in (fit.params, errors))
            return Answers(params, errors, np.array([len(fit.warnings)]), fit.device)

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


class Run(NamedTuple):
    """A job on one platform in one precision. Its programs and its measures are kept in a folder of its own."""

    name: str
    platform: str
    dtype: str

    def folder(self, root):
        return Path(root, " ".join(self))

    def note(self, root, **measures):
        self.folder(root).mkdir(exist_ok=True, mode=0o700)
        (self.folder(root) / "measures.json").write_text(json.dumps(self.measures(root) | measures))

    def measures(self, root):
        path = self.folder(root) / "measures.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def answers(self, root):
        with np.load(self.folder(root) / "answers.npz") as saved:
            return [saved[f"arr_{k}"] for k in range(3)]


def measure_first(run, root, memory):
    job, _ = JOBS[run.name].prepared(run.platform, run.dtype, memory)
    run.note(root, first=seconds(job), peak=peak_gigabytes())


def measure_warm(run, root, _):
    job, y = JOBS[run.name].prepared(run.platform, run.dtype)
    loaded, runs = None if run.name == "globe" else job(), []  # its programs come from the disk
    while len(runs) < WARM_RUNS and sum(wall for wall, _ in runs) < WARM_SECONDS:
        began, on_host = time.perf_counter(), host_seconds()
        found = job()
        runs.append((time.perf_counter() - began, host_seconds() - on_host))
    walls, on_host = zip(*runs)
    sample = y[:DISTINCT].astype(float)
    unit = min(seconds(lambda: np.sin(sample)) for _ in range(5)) * len(y) / len(sample)
    flat = (np.hstack([own[key][:DISTINCT].reshape(len(sample), -1) for key in found.params]) for own in found[:2])
    run.note(root, series=len(y), device=found.device, host=min(on_host) / unit)
    np.savez(run.folder(root) / "answers.npz", *flat, found.status[:DISTINCT])
    if loaded is None:
        run.note(root, warm=walls[0], peak=peak_gigabytes())
    else:
        repeats = all(np.array_equal(loaded.params[key], own, equal_nan=True) for key, own in found.params.items())
        run.note(root, warm=np.median(walls), repeats="yes" if repeats else "no")


def measure(stage, runs, root, memory):
    """The work of a child process."""
    warnings.simplefilter("ignore", sm.FitWarning)
    for run in map(Run._make, runs):
        os.environ["XDG_CACHE_HOME"] = str(run.folder(root))
        try:
            {"first": measure_first, "warm": measure_warm}[stage](run, root, memory)
        except Exception:
            traceback.print_exc()
            run.note(root, failed=True)


def launch(stage, runs, root, deadline, memory=None):
    """With `memory`, the process takes from the accelerator only what it is using, so that others can run beside it."""
    settings = {"JAX_PLATFORMS": "cpu"} if runs[0].platform == "cpu" else {}
    settings |= {"XLA_PYTHON_CLIENT_ALLOCATOR": "platform"} if memory else {}
    command = [sys.executable, __file__, "--measure", json.dumps([stage, runs, root, memory])]
    with contextlib.suppress(subprocess.TimeoutExpired):
        if subprocess.run(command, env=os.environ | settings, timeout=max(deadline - time.monotonic(), 0)).returncode:
            next((run for run in runs if stage not in run.measures(root)), runs[-1]).note(root, failed=True)


def agreement(run, reference, root):
    """With the CPU in float64: the speed, the statuses, and the largest gap in standard errors."""
    count = min(len(own.answers(root)[2]) for own in (run, reference))
    (params, _, status), (expected, errors, its_status) = (
        [array[:count] for array in own.answers(root)] for own in (run, reference)
    )
    gap = np.nanmax(np.abs(params - expected) / np.where(errors > 0, errors, np.inf))
    ours, theirs = (own.measures(root)["warm"] / own.measures(root)["series"] for own in (run, reference))
    return f"{theirs / ours:.3g} × as fast; {np.sum(status != its_status)} statuses differ; within {gap:.1g} errors"


def row(run, root):
    found, head = run.measures(root), {"Job": run.name, "Platform": run.platform, "Precision": run.dtype}
    first = f"{found['first']:.3g} s" if "first" in found else ""
    if "failed" in found or "warm" not in found:
        return head | {"Series": "**failed**" if "failed" in found else "out of time", "First": first}
    reference = Run("splines" if run.name == "globe" else run.name, "cpu", "float64")
    is_comparable = run != reference and "warm" in reference.measures(root)
    return head | {
        "Series": f"{found['series']:,}",
        "Fitted on": found["device"].split()[0],
        "First": first,
        "Warm": f"{found['warm']:.3g} s",
        "Host's share": f"{found['host']:.2g}" if isinstance(JOBS[run.name], Grid) and run.platform == "cpu" else "",
        "Host's memory": f"{found['peak']:.2g} GB" if "peak" in found else "",
        "Repeats exactly": found.get("repeats", ""),
        "Beside the CPU in float64": agreement(run, reference, root) if is_comparable else "",
    }


def default_platform():
    """It and a job's default memory there. Asked in another process, so that this one holds none of that memory."""
    script = "from semimix_jax.compiler.devices import Placement, jax; p = jax.default_backend()"
    asked = [sys.executable, "-c", f"{script}; print(p, Placement(p, 2**20).memory())"]
    platform, memory = subprocess.run(asked, stdout=subprocess.PIPE, text=True, check=True).stdout.split()
    return platform, float(memory)


def runs_of(name, platform):
    """A single fit is here to show what the accelerator's presence costs, so one precision will do."""
    precisions = {"cpu": [], "tpu": ["float32"]}.get(platform, ["float64", "float32"])
    own = [Run(name, platform, dtype) for dtype in precisions[: 1 if name.startswith("one-") else None]]
    return own if name == "globe" else [Run(name, "cpu", "float64"), *own]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seconds", type=float, default=520, help="the time limit")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.measure:
        return measure(*chosen.measure)
    if "globe" in chosen.only and "splines" not in chosen.only:
        parser.error("the globe needs the programs of the splines")
    deadline, (platform, memory) = time.monotonic() + chosen.seconds, default_platform()
    runs = [run for name in JOBS if name in chosen.only for run in runs_of(name, platform)]
    with tempfile.TemporaryDirectory() as root:
        for kind in (Grid, Single):  # so that short first runs contend only with each other
            with ThreadPoolExecutor(max(os.cpu_count() // 2, 1)) as pool:
                for run in (run for run in runs if isinstance(JOBS[run.name], kind) and run.name != "globe"):
                    pool.submit(launch, "first", [run], root, deadline, None if run.platform == "cpu" else memory)
        for own in dict.fromkeys(("cpu", platform)):
            launch("warm", [run for run in runs if run.platform == own], root, deadline)
        show("First and warm", [row(run, root) for run in runs])


if __name__ == "__main__":
    main()
