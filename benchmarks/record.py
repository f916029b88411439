"""Run benchmarks, and write what each prints to its page in docs/results.

    python record.py accuracy       # every seeded study
    python record.py speed          # every timing; leave the machine idle
    python record.py cao-yao        # one page
    python record.py gpu-times      # the page that needs an NVIDIA GPU

A page has its script's docstring, the command, the versions and the tables. A script that fails leaves the old page.
"""

import argparse
import ast
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGES = HERE.parent / "docs" / "results"

# Each page's title and command.
ACCURACY = {
    "real-data": ("Real data", "real_data.py"),
    "cao-yao": ("Cao & Yao", "cao_yao.py"),
    "huang-li-wang": ("Huang, Li & Wang", "huang_li_wang.py"),
    "local-lines": ("Local lines", "local_lines.py --replicates 100"),
    "huang-yao": ("Huang & Yao", "huang_yao.py"),
    "constant-weights": ("The test of constant weights", "constant_weights.py"),
    "single-index": ("Single index", "single_index.py"),
    "hellinger": ("Hellinger distance", "hellinger.py"),
    "hellinger-outliers": ("Outliers in a Hellinger fit", "hellinger_outliers.py"),
    "hellinger-limits": ("Limits of a Hellinger fit", "hellinger_limits.py --replicates 100"),
    "symmetric-errors": ("Symmetric errors", "symmetric_lines.py --only accuracy"),
    "two-sided": ("Two-sided testing", "two_sided.py --only beyond inside nulls"),
    "mixing-densities": ("Mixing densities", "mixing_densities.py"),
    "intervals": ("Limits at fixed bandwidths", "interval_coverage.py"),
    "regression-limits": ("Limits of regressions", "regression_limits.py"),
    "curves": ("Limits of curves", "curve_coverage.py"),
    "vertices": ("Curves from vertices", "vertices.py"),
    "splines": ("Splines and random effects", "splines.py --only one mixtures published surface real"),
    "effects-and-terms": ("Limits of random effects, and tests of terms", "splines.py --only effects tests"),
    "labels": ("Groups and chains", "shared_labels.py --only peers coverage edmonton"),
    "seasonal-chains": ("Seasonal chains", "shared_labels.py --only seasons --replicates 250"),
    "checks": ("Checks and effects", "model_checks.py --only level power effect"),
    "trend-maps": ("Trend maps", "trend_map.py --replicates 12"),
    "comparisons": ("Tests and criteria with groups and clusters", "comparisons.py"),
    "sweep": ("Declarations drawn at random", "sweep.py --declarations 70 --replicates 24"),
    "answers": ("Every answer of random declarations", "answer_sweep.py --declarations 40"),
}
SPEED = {
    "whole-jobs": ("Whole jobs", "whole_jobs.py --rounds 7"),
    "peer-times": ("Warm fits beside their peers", "speed.py"),
    "regression-times": ("Regressions", "regressions.py"),
    "season-times": ("Season plus trend", "season_and_trend.py"),
    "spline-times": ("Splines and random effects", "spline_speed.py"),
    "label-times": ("Groups and chains", "shared_labels.py --only flexmix hmmlearn scaling grid"),
    "check-times": ("Checks and effects", "model_checks.py --only speed"),
    "device-times": ("Whole jobs on each device", "devices.py"),
    "grid-times": ("The job on a grid", "grid_job.py"),
    "symmetric-times": ("Symmetric errors", "symmetric_lines.py --only speed"),
    "testing-times": ("Two-sided testing", "two_sided.py --only speed"),
}
ON_A_GPU = {"gpu-times": ("Whole jobs on a GPU", "devices.py")}
ALL = ACCURACY | SPEED | ON_A_GPU


def processor():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def cards():
    asked = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    lines = subprocess.run(asked, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    return "".join("an {} (driver {}) and ".format(*line.split(", ")) for line in lines)


def record(name):
    title, command = ALL[name]
    machine = f"{cards() if name in ON_A_GPU else ''}a CPU with {os.cpu_count()} cores"
    script, *options = command.split()
    ran = subprocess.run([sys.executable, script, *options], cwd=HERE, stdout=subprocess.PIPE, text=True, check=True)
    method = ast.get_docstring(ast.parse((HERE / script).read_text()))
    conditions = (
        f"`benchmarks/record.py {name}` wrote this page from `{command}`, on {machine}\n"
        f"({processor()}), with Python {platform.python_version()} and jax {version('jax')}."
    )
    PAGES.mkdir(exist_ok=True)
    (PAGES / f"{name}.md").write_text(f"# {title}\n\n{method}\n\n{conditions}\n\n{ran.stdout.strip()}\n")


def main():
    groups = {"accuracy": list(ACCURACY), "speed": list(SPEED)} | {name: [name] for name in ALL}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="+", choices=groups)
    for group in parser.parse_args().pages:
        for name in groups[group]:
            print(name, flush=True)
            record(name)


if __name__ == "__main__":
    main()
