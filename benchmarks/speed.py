"""Warm fits beside their peers. Each job runs in a process of its own, with no cache.

Times are the median of warm public calls at a fixed bandwidth; "compile" is what the first call took longer.
The R peers need Rscript with mixtools, flexmix and mixsqp. A job whose peer is absent says so.

Each R peer is timed inside R, with its default stopping rule. mixsqp is handed its likelihood matrix, while our time
includes making it. `regmixEM.loc` uses another smoother and `spEMsymlocN01` another estimator, so those rows compare
errors on one data set, and not likelihoods. The NumPy peers are in `baselines.py`, and run to our tolerance.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import baselines
import designs
import jax
import numpy as np
import pandas as pd
from common import DATA, edmonton, show
from scipy import stats

import semimix_jax as sm


def timed(call, repeats=9):
    """The last result, the median warm time, and the extra time of the first call."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    warm = float(np.median(times[1:]))
    return result, warm, max(times[0] - warm, 0)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def in_r(job, data):
    if not shutil.which("Rscript"):
        raise FileNotFoundError("Rscript")
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(data).to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, str(path)]
        seconds, *result = map(
            float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        )
    return np.array(result), seconds


def row(ours, compiling, peer, check=""):
    return {
        "Ours": f"{ours * 1e3:,.1f} ms",
        "Compile": f"{compiling:.1f} s",
        "Peer": f"{peer * 1e3:,.1f} ms",
        "Ratio": f"{peer / ours:,.1f} × faster" if ours < peer else f"{ours / peer:,.1f} × as long",
        "Check": check,
    }


def likelihoods(ours, peer):
    return f"log-likelihood {ours:.2f}, peer {peer:.2f}"


def rain(random):
    """One rain fit, 1040 rows / the paper's EM in NumPy"""
    data, model = designs.rain_data(random, 1040), designs.rain_model(0.05)
    fit, *ours = timed(lambda: sm.fit(model, data, "y"), 51)
    grid, found = fit.grids["wet.prob"], np.array([fit.params["dry.weight"], fit.params["wet.prob"]])
    exact = baselines.rain_em(data["t"], data["y"], grid, 0.05, 1e-14)
    error = max(np.abs(found - exact).max(), 1e-8)
    # The peer gets the loosest stop that is as accurate as our tolerance.
    tolerance = next(
        t
        for t in 10.0 ** -np.arange(6, 14, 0.5)
        if np.abs(baselines.rain_em(data["t"], data["y"], grid, 0.05, t) - exact).max() <= error
    )
    _, peer, _ = timed(lambda: baselines.rain_em(data["t"], data["y"], grid, 0.05, tolerance), 5)
    _, trimmed, _ = timed(lambda: baselines.rain_em(data["t"], data["y"], grid, 0.05, tolerance, shortcut=True), 5)
    return row(
        *ours,
        peer,
        check=f"both within {error:.0e}; {trimmed / ours[0]:.0f} × an E-step trimmed to the zeros",
    )


def grid(random):
    """8192 rain series × 1040 weeks / two bare matrix products"""
    t = np.linspace(0, 1, 1040)
    y = np.array([designs.rain_data(random, 1040)["y"] for _ in range(8192)], float)
    fits, *ours = timed(lambda: sm.fit_many(designs.rain_model(0.05), {"t": t}, y), 5)
    peak = peak_gigabytes()
    with jax.enable_x64(jax.default_backend() != "tpu"):
        arrays = jax.device_put((y, (y == 0).astype(float), random.random((1040, 100))))
        products = jax.jit(lambda counts, zeros, kernel: (counts @ kernel, zeros @ kernel))
        _, peer, _ = timed(lambda: jax.block_until_ready(products(*arrays)))
    return row(*ours, peer, check=f"{peak:.2f} GB; {fits.converged.sum()} converged")


def curves(random):
    """Two local Gaussians, n = 2000, 10 starts / NumPy EM from the true labels"""
    x = random.random(2000)
    y, labels = designs.CURVES.draw(random, x)
    fit, *ours = timed(lambda: sm.fit(designs.curves_model(0.06), {"x": x, "y": y}, "y"), 21)
    objective, peer, _ = timed(lambda: baselines.local_gaussians_em(x, y, labels, 0.06), 21)
    return row(*ours, peer, likelihoods(fit.log_likelihood, objective))


def varying(random):
    """Varying proportions, n = 400 / mixtools::regmixEM.loc"""
    data = designs.LINES.data(random, 400)
    fit, *ours = timed(lambda: sm.fit(designs.lines_model(0.11), data, "y"), 21)
    weights, peer = in_r("varying", data)
    own = designs.values_at(fit, f"{designs.LINES.labels(fit, data['x'])[0]}.weight", data["x"])
    errors = [np.sqrt(np.mean((w - designs.LINES.weight(data["x"])) ** 2)) for w in (own, weights)]
    return row(*ours, peer, check="weight RASE {:.3f}, peer {:.3f}".format(*errors))


def lines(random):
    """Two lines, n = 2000, 10 starts each / flexmix"""
    data = designs.EVEN_LINES.data(random, 2000)
    fit, *ours = timed(lambda: sm.fit(designs.lines_model(), data, "y"))
    (objective,), peer = in_r("lines", data)
    return row(*ours, peer, likelihoods(fit.log_likelihood, objective))


def gaussians(random):
    """Two Gaussians, n = 1,000,000, 10 starts each / scikit-learn"""
    from sklearn.mixture import GaussianMixture

    y = designs.case_data(random, "II", 1_000_000)
    fit, *ours = timed(lambda: sm.fit(sm.Mixture([sm.Gaussian()] * 2), y), 5)
    other, peer, _ = timed(lambda: GaussianMixture(2, n_init=10, random_state=0).fit(y[:, None]), 1)
    return row(*ours, peer, likelihoods(fit.log_likelihood, other.score(y[:, None]) * len(y)))


def symmetric(random):
    """Known null and symmetric signal, n = 1000 / mixtools::spEMsymlocN01"""
    y = designs.case_data(random, "II", 1000)
    fit, *ours = timed(lambda: sm.fit(designs.case_model(1.0), y))
    theirs, peer = in_r("symmetric", {"y": y})
    errors = np.array([[fit.params["null.weight"], fit.params["signal.center"]], theirs]) - [0.3, 3]
    return row(*ours, peer, check="errors in (π, μ): {:.3f}, {:.3f}; peer {:.3f}, {:.3f}".format(*errors.ravel()))


def mixing(random):
    """Full maximum, 100,000 rows × 200 points / mixsqp"""
    y = random.normal(random.normal(np.where(random.random(100_000) < 0.75, 3, 7), 0.8), np.sqrt(0.5))
    model = sm.Mixture([sm.Gaussian(sm.Mixing(0, 10), np.sqrt(0.5))])
    fit, *ours = timed(lambda: sm.fit(model, y, method="npmle"), 5)
    masses, peer = in_r("mixing", {"y": y})
    objective = np.log(stats.norm.pdf(y[:, None], np.linspace(0, 10, 200), np.sqrt(0.5)) @ masses).sum()
    return row(*ours, peer, likelihoods(fit.log_likelihood, objective))


def bootstrap(random):
    """1000 bootstrap replicates of the Edmonton fit / one fit"""
    model, weeks = edmonton(DATA / "precip_edmonton.csv")
    fit, peer, _ = timed(lambda: sm.fit(model, weeks, "rain_days"), 51)
    replicates, *ours = timed(lambda: sm.bootstrap(fit, 1000))
    return row(*ours, peer, check=f"{replicates.failures} failed")


def scaling(random):
    """Two local Gaussians, 1,000,000 rows / 100,000 rows"""
    small, large = (designs.CURVES.data(random, n) for n in (100_000, 1_000_000))
    _, peer, _ = timed(lambda: sm.fit(designs.curves_model(0.03), small, "y"), 5)
    _, *ours = timed(lambda: sm.fit(designs.curves_model(0.03), large, "y"), 3)
    return row(*ours, peer, check=f"{peak_gigabytes():.2f} GB")


FIRST_FIT = """
import numpy as np, semimix_jax as sm
t, random = np.linspace(0, 1, 1040), np.random.default_rng(0)
season = sm.Local("t", bandwidth=0.05)
model = sm.Mixture([sm.Zero(), sm.Binomial(7, season)], weights=season)
sm.fit(model, {"t": t, "y": random.binomial(7, 0.5, 1040) * (random.random(1040) > 0.3)}, "y")
"""


def first(random):
    """The first rain fit in a new process / importing jax, equinox and optax"""
    ours, peer = (
        timed(lambda code=code: subprocess.run([sys.executable, "-c", code], check=True), 7)[1]
        for code in (FIRST_FIT, "import jax, equinox, optax")
    )
    return row(ours, 0, peer) | {"Compile": "included"}


def errors(random):
    """Standard errors of two local Gaussians, 100,000 rows"""
    fit = sm.fit(designs.curves_model(0.03), designs.CURVES.data(random, 100_000), "y")
    began = time.perf_counter()
    fit.stderr()
    peak = f"{peak_gigabytes():.2f} GB"
    return {"Ours": f"{time.perf_counter() - began:.1f} s", "Compile": "included", "Check": peak}


JOBS = {
    job.__name__: job
    for job in (rain, grid, curves, varying, lines, gaussians, symmetric, mixing, bootstrap, scaling, first, errors)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--child", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.FitWarning)
    if options.child:
        try:
            result = JOBS[options.child](np.random.default_rng(0))
        except (FileNotFoundError, ImportError, subprocess.CalledProcessError) as error:
            result = {"Check": f"not run: {error}"}
        print(json.dumps(result | {"device": jax.devices()[0].device_kind}))
        return
    # The parent never starts JAX, so each child has the accelerator to itself.
    rows, environment = [], os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "SEMIMIX_NO_CACHE": "1"}
    for name in options.only:
        child = subprocess.run(
            [sys.executable, __file__, "--child", name], stdout=subprocess.PIPE, env=environment, check=True
        )
        rows.append({"Job / peer": JOBS[name].__doc__} | json.loads(child.stdout.splitlines()[-1]))
    (device,) = {entry.pop("device") for entry in rows}
    show(f"Device: {device}, with {os.cpu_count()} cores; jax {jax.__version__}", rows)


if __name__ == "__main__":
    main()
