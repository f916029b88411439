"""What the host settles for the smoothers before a fit: their grids, pilot bandwidths, bins and sizes."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from semimix_jax.compiler.analysis import coefficient_count, entry_count
from semimix_jax.compiler.options import Options
from semimix_jax.core.family import has_a_corner
from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import ModelError
from semimix_jax.language.mixture import Mixture
from semimix_jax.numerics.padding import padded_size
from semimix_jax.numerics.safe import shown
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.numerics.smoothing.smoother import Smoother
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import plan_stages
from semimix_jax.terms.window import Window

PILOT_RATE = -0.2  # of the rows, in the bandwidth that a rule starts from
_FEWEST_ROWS_TO_BIN = 16_384  # with fewer, exact totals are about as fast
_BINS = 4096  # binning then errs by under 1% of a standard error
_SCORING_BINS = 500  # a fifth of the default grid's spacing
_VERTICES = 20  # a Gaussian kernel reaches so many, half a bandwidth apart
_LIVE_WIDE_ARRAYS = 6  # of rows by grid points, about how many are alive at once

Rules: TypeAlias = tuple[tuple[int, str], ...]  # a smoother's number, and its rule


def rules_of(model: Mixture) -> Rules:
    return tuple((k, window.bandwidth) for k, window in enumerate(model.windows) if isinstance(window.bandwidth, str))


def is_cross_validated(model: Mixture) -> bool:
    return any(rule.startswith("cv") for _, rule in rules_of(model))


def cycles_of(model: Mixture) -> list[tuple[str, float]]:
    """The column and the period of each smoother that has one."""
    return [(window.columns[0], window.period) for window in model.windows if window.period]


def placed_smoothers(
    model: Mixture,
    estimator: Estimator,
    dataset: Dataset,
    options: Options,
    earlier_for: Callable[[Iterable[str]], Any],
) -> Iterator[tuple[np.ndarray, np.ndarray, Smoother]]:
    """The origin, the span and the settings of each. Or those of any program that is `earlier_for` its columns."""
    for number, window in enumerate(model.windows):
        if earlier := earlier_for(window.columns):
            smoother = earlier.problem.smoothers[number]
            # An index turns about the mean of its own rows, which the errors of its curves depend on.
            origin = window.axis.units(dataset)[0] if smoother.follows else earlier.units.origins[number]
            yield origin, earlier.units.spans[number], smoother
        else:
            origin, span = window.axis.units(dataset)
            bins = bin_count(window, estimator.structure, dataset, options)
            smoother = _smoother(window, dataset, origin, span, bins)
            yield origin, span, replace(smoother, vertices=vertex_count(window, number, estimator, options))


def standardised_covariates(model: Mixture, dataset: Dataset, units: Units, kept: np.ndarray) -> list[Any]:
    """For each smoother, what `Axis.standardised` gives."""
    each = zip(model.windows, units.origins, units.spans)
    return [window.axis.standardised(dataset, origin, span, kept) for window, origin, span in each]


def _smoother(window: Window, dataset: Dataset, origin: np.ndarray, span: np.ndarray, bins: int) -> Smoother:
    axis = window.axis
    period = None if window.period is None else window.period / span
    if isinstance(window.grid, int):
        last = 1.0 if period is None else np.minimum(1.0, period * (1 - 1 / window.grid))
        grid = np.linspace(0, last, window.grid, axis=-1)
    else:
        name, grid = (
            window.columns[0],
            (dataset.grid_points(window.columns[0], window.grid) - origin[..., None]) / span[..., None],
        )
        if period is not None and np.any(np.ptp(grid, axis=-1) > period * (1 + 1e-9)):
            raise ModelError(f"The grid of {name!r} spans more than its period. Keep the points within one cycle.")

    if isinstance(window.bandwidth, str):
        # A pilot for the rule to start from: a third of the spread, shrinking at the optimal rate.
        spread = axis.typical_spread(period)
        bandwidth = (
            0.4
            * spread
            * np.maximum(dataset.weights.sum(axis=-1), 1) ** PILOT_RATE
            / kernel_constants(window.kernel).sd
        )
    else:
        bandwidth = window.bandwidth / span
    follows = np.bool_(True) if axis.is_estimated else None
    return Smoother(
        grid, np.float64(bandwidth), period, follows, window.kernel, isinstance(window.grid, int), bins, window.degree
    )


def kernel_sizes(
    model: Mixture, estimator: Estimator, dataset: Dataset, options: Options
) -> tuple[dict[str, float], dict[str, float], int]:
    """What smoothers add to `Footprint.shared`, to its `by_row` and to its `state`."""
    rows, shared, by_row, state = padded_size(len(dataset)), dict[str, float](), dict[str, float](), 0
    for number, window in enumerate(model.windows):
        points, is_index = grid_size(window), window.axis.is_estimated
        what = f"the grid of {points:,} points along {'the index' if is_index else window.covariate}"
        vertices, is_wide = (
            vertex_count(window, number, estimator, options),
            number in smoothers_over_all_rows(estimator),
        )
        bins = 0 if is_wide and not vertices else bin_count(window, estimator.structure, dataset, options)
        weights = (2 + 3 * window.degree) * points * min(bins or rows, rows)
        by_row[what] = _LIVE_WIDE_ARRAYS * (2 * vertices or points) * is_wide + is_index * weights / rows
        shared[f"the kernel weights on {what}"] = weights
        for curve in (curve for curve in estimator.structure.curves if curve.smoother == number):
            state += (points - 1) * entry_count(curve, model, dataset)
            if curve.design is not None:  # products of pairs of columns go through the kernel
                by_row[f"the slopes of {curve.name}"] = 2 * coefficient_count(curve, model, dataset) ** 2
    return shared, by_row, state


@functools.lru_cache(maxsize=256)
def smoothers_over_all_rows(estimator: Estimator) -> frozenset[int]:
    """The smoothers for which a step evaluates every row at every grid point, or at several vertices."""
    found = {sweep.pointwise for sweep in estimator.sweeps if sweep.reduction is None}
    for sweep in estimator.sweeps:
        found |= {s.smoother for s in plan_stages(sweep.structure, sweep.free, sweep.pointwise) if s.numerical}
    return frozenset(number for number in found if number is not None)


def vertex_count(window: Window, number: int, estimator: Estimator, options: Options) -> int:
    """At how many vertices the numerical M-steps of a smoother's curves evaluate each row; 0 for every grid point.

    A likelihood with a corner, or with an unknown density, gives rough curves, which vertices would not follow.
    """
    stages = (stage for sweep in estimator.sweeps for stage in plan_stages(sweep.structure, sweep.free))
    is_numerical = any(stage.numerical and stage.smoother == number for stage in stages)
    is_smooth = not any(map(has_a_corner, estimator.structure.families)) and not estimator.structure.densities
    pays = is_numerical and is_smooth and grid_size(window) >= 2 * _VERTICES
    return _VERTICES if pays and not options.exact_windows else 0


def grid_size(window: Window) -> int:
    return window.grid if isinstance(window.grid, int) else len(window.grid)


def bin_count(window: Window, structure: Structure, dataset: Dataset, options: Options) -> int:
    """How many bins stand in for the rows in a smoother's totals; 0 for none."""
    if options.bins is not None:
        return options.bins
    if window.kernel == "uniform":  # its jump would make the error of binning first-order
        return 0
    if padded_size(len(dataset)) > _FEWEST_ROWS_TO_BIN:
        return max(_BINS, 16 * grid_size(window))
    # Local scoring takes many steps, each with its own totals.
    return max(_SCORING_BINS, 5 * grid_size(window)) if any(unknown.scored for unknown in structure.unknowns) else 0


def plan_of_smoothers(problem: Problem, units: Units, labels: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Their lines of the printed plan."""
    for label, smoother, span in zip(labels, problem.smoothers, units.spans):
        bandwidth, points = shown((smoother.bandwidth, span), np.prod), smoother.grid.shape[-1]
        binned = f", rows binned into {smoother.bins}" if smoother.bins else ""
        binned += f", each row at {smoother.vertices} vertices" if smoother.vertices else ""
        yield "smoother", f"{label}: {smoother.kernel} kernel, bandwidth {bandwidth}, {points} points{binned}"
