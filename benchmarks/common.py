"""What the benchmark scripts share: arguments, Monte Carlo errors, tables and the data folder."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import semimix_jax as sm

DATA = Path(os.environ.get("SEMIMIX_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def arguments(description, replicates, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    # Doubtful fits stay in every study; none is dropped or refitted.
    warnings.simplefilter("ignore", sm.FitWarning)
    return parser.parse_args()


def mean_and_error(values):
    values = np.asarray(values, float)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def cell(ours, error, published, digits=3):
    """Ours (Monte Carlo error) / published; a miss is worse by over two errors and the published rounding."""
    missed = not ours <= published + 2 * error + 0.5 * 10.0**-digits
    return f"{ours:.{digits}f} ({error:.{digits}f}) / {published:.{digits}f}" + (" **miss**" if missed else "")


def show(title, rows):
    """Print a Markdown table."""
    frame = pd.DataFrame(rows).fillna("")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
    print(f"\n## {title}\n")
    for line in lines:
        print("| " + " | ".join(f"{v:.3f}" if isinstance(v, float) else str(v) for v in line) + " |", flush=True)


def weekly(dates, millimetres, threshold):
    """Rain days in each run of seven days from the first date; weeks with a missing day are left out."""
    days = np.asarray(millimetres, float)[: len(dates) // 7 * 7].reshape(-1, 7)
    weeks = pd.DataFrame({"date": np.asarray(dates)[3::7][: len(days)], "rain_days": (days > threshold).sum(axis=1)})
    return weeks[~np.isnan(days).any(axis=1)]


def rain_over_time(bandwidth):
    time = sm.Local("date", bandwidth=bandwidth)
    return sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, time)}, weights=time)


def edmonton(path):
    """Cao & Yao's model and weeks: 1961 to 1993, any rain at all, and a bandwidth of .75 years."""
    daily = pd.read_csv(path, parse_dates=["date"]).query("date < '1994'")
    return rain_over_time(0.75 * 365.25), weekly(daily["date"], daily["precip_mm"], 0)
