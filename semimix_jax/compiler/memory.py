"""The one estimate of memory, from sizes alone. It refuses jobs before they allocate, and sizes blocks of work."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np

from semimix_jax.compiler.dealing import ORDERS
from semimix_jax.compiler.devices import HOST_MEMORY, Placement
from semimix_jax.compiler.options import Options
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import ModelError
from semimix_jax.families.base import has_a_corner
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.hellinger.density import KERNEL_POINTS
from semimix_jax.methods.mixing.estimators import MixingEstimator
from semimix_jax.numerics.blocks import rows_at_once
from semimix_jax.numerics.padding import padded_size
from semimix_jax.numerics.smoothing.density import LATTICE_POINTS
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import plan_stages
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood
from semimix_jax.terms.base import designs_of
from semimix_jax.terms.local import Local, axis_of

CALLS_IN_FLIGHT = 2  # the host prepares one while the other runs
_FEWEST_ROWS_TO_BIN = 16_384  # with fewer, exact totals are about as fast
_BINS = 4096  # binning then errs by under 1% of a standard error
_SCORING_BINS = 500  # a fifth of the default grid's spacing
_VERTICES = 20  # a Gaussian kernel reaches so many, half a bandwidth apart
_MOST_TURNS = 256  # blocks in one call; enough to hide the host's work, and few enough to show progress
_PAGE_SHARE = 0.25  # of the memory, for the data of the series in hand
# About how many arrays of each kind are alive at once.
_LIVE_ROW_ARRAYS, _LIVE_WIDE_ARRAYS, _LIVE_DESIGNS, _LIVE_STATES, _LIVE_COVARIANCES = 12, 6, 4, 20, 8
_LIVE_CURVATURES = 4
_LIVE_CHUNKS = 4  # a chunk's pieces and their join, with as much again for the solver


class Blocks(NamedTuple):
    """How many problems one call takes: on each device, so many `turns` of a `width` side by side."""

    devices: tuple[jax.Device, ...]
    width: int
    turns: int

    def for_a_few(self, count: int) -> "Blocks":
        """Narrower ones, for some problems that need more work than the rest. Steps of 16 keep the programs few."""
        enough = 16 ** math.ceil(math.log2(max(count, 2)) / 4)
        return self._replace(width=max(min(self.width // 8, enough), 1))

    def halved(self) -> "Blocks":
        return self._replace(width=max(self.width // 2, 1), turns=max(self.turns // 2, 1))


@dataclass(frozen=True)
class Footprint:
    """The sizes of a job's arrays, in numbers. Those in a dict are keyed by what to tell the user about them.

    Attributes:
        shared: What all solves of a batch use together.
        by_row: What one solve needs for each of its rows.
        kernels: The kernel weights, which a solve at a bandwidth of its own does not share.
        state: The numbers in a state.
        max_memory: The most bytes allowed, if the user has said.
        matrices: What one solve needs for the information about penalised terms.
    """

    rows: int
    shared: dict[str, float]
    by_row: dict[str, float]
    kernels: float
    state: int
    max_memory: float | None
    placement: Placement
    matrices: int = 0

    @property
    def limit(self) -> float:
        return self.max_memory or self.placement.limit()

    def solve(self, rows: int | None = None) -> float:
        """The numbers alive in one solve."""
        return (rows or self.rows) * sum(self.by_row.values()) + _LIVE_STATES * self.state + self.matrices

    def require(self, job: str, parts: Mapping[str, float], remedy: str) -> None:
        """Refuse a job whose `parts` would pass the limit."""
        if (needed := 8 * sum(parts.values())) > self.limit:
            largest = max(parts, key=lambda what: parts[what])
            raise ModelError(
                f"{job} would need about {needed / 1e9:,.1f} GB, mostly for {largest}, and "
                f"the limit is {self.limit / 1e9:.3g} GB. {remedy}, or fit with a higher max_memory=."
            )

    def require_fit(self, restarts: int, searched: int, folds: int) -> None:
        """Refuse a fit whose largest stage is too large: starts on `searched` rows, the folds, or the last solve."""
        stages = [
            {what: self.rows * size for what, size in self.by_row.items()} | {"the information matrix": self.matrices},
            {f"{restarts} restarts side by side": restarts * self.solve(searched)},
            {f"{folds} folds side by side": folds * self.solve()},
        ]
        parts = self.shared | max(stages, key=lambda stage: sum(stage.values()))
        self.require("This fit", parts, "Make that smaller, merge equal rows with case_weights")

    def require_covariance(self, size: int) -> None:
        what = {f"the covariance of {size:,} numbers": _LIVE_COVARIANCES * size**2}
        self.require("Standard errors", what, "Use a smaller grid or sm.bootstrap")

    def side_by_side(self, count: int, memory: float, copies: int = 1, further: float = 0.0) -> int:
        """How many of `count` problems one device solves at once: a power of two, so that few sizes compile.

        Each problem is solved `copies` times over, and each copy needs some `further` numbers.
        """
        devices = len(self.placement.devices)
        fitting = memory // (8 * copies * (self.solve() + further) * devices * CALLS_IN_FLIGHT)
        most = max(1, int(min(fitting, self.placement.policy.solves // copies)))
        return min(1 << (most.bit_length() - 1), _power_of_two(count / devices))

    def blocks(self, count: int, width: int) -> Blocks:
        """Where blocks are small, a call takes several in turn."""
        devices, policy = self.placement.devices, self.placement.policy
        turns = min(_power_of_two(count / (width * len(devices) * CALLS_IN_FLIGHT)), 4 * policy.solves // width)
        return Blocks(devices, width, min(turns, _MOST_TURNS) if policy.takes_turns else 1)

    def series_per_page(self, memory: float, *, has_own_columns: bool) -> int:
        """How many series' data to have on the devices at once. Those with their own columns bring their designs."""
        numbers = self.rows + self.state + has_own_columns * (self.rows + sum(self.shared.values()) - self.kernels)
        return 1 << max(int(_PAGE_SHARE * memory // (8 * numbers)).bit_length() - 1, 0)

    def series_per_task(self, memory: float | None, arrays: int = 1) -> int:
        """How many whole series, with their estimates and errors, one task of a lazy batch may hold."""
        return max(1, int((memory or HOST_MEMORY) // (8 * _LIVE_CHUNKS * (arrays * self.rows + 2 * self.state))))

    def rows_at_once(self) -> int:
        """How many rows to predict in one call."""
        return max(1, int(HOST_MEMORY // (8 * sum(self.by_row.values()))))

    def batch(self, memory: float) -> int:
        """How many solves or derivatives fit in `memory` bytes, or 1."""
        return max(1, int(memory // (8 * self.solve())))


def _power_of_two(least: float) -> int:
    return 1 << max(math.ceil(least) - 1, 0).bit_length()


def entry_count(unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
    """How many numbers a penalised term has in a state."""
    assert unknown.design is not None
    design = designs_of(model)[unknown.design]
    return len(unknown.keys) * design.width(dataset) * design.level_count(dataset)


def footprint(
    model: Mixture, estimator: Estimator, dataset: Dataset, options: Options, placement: Placement
) -> Footprint:
    structure, rows = estimator.structure, padded_size(len(dataset))
    widths = [design.width(dataset) for design in designs_of(model)]
    shared: dict[str, float] = {f"the {sum(widths)} columns of predictors": _LIVE_DESIGNS * rows * sum(widths)}
    by_row: dict[str, float] = {"the posterior memberships": _LIVE_ROW_ARRAYS * len(structure.names)}
    by_row["the labels that rows share"] = structure.labels._numbers_by_row(len(structure.names))
    kernels, state, matrices = 0.0, 0, 0
    for number, window in enumerate(model.windows):
        points, is_index = grid_size(window), axis_of(window).is_estimated
        what = f"the grid of {points:,} points along {'the index' if is_index else window.covariate}"
        vertices = vertex_count(window, number, estimator, options)
        is_wide = number in smoothers_over_all_rows(estimator)
        is_exact = is_wide and not vertices
        weights = (
            (2 + 3 * window.degree)
            * points
            * (rows if is_exact else min(bin_count(window, structure, dataset, options) or rows, rows))
        )
        by_row[what] = _LIVE_WIDE_ARRAYS * (2 * vertices or points) * is_wide + is_index * weights / rows
        shared[f"the kernel weights on {what}"] = weights
        kernels += weights
    entries = {unknown: entry_count(unknown, model, dataset) for unknown in structure.penalised}
    for unknown, count in entries.items():
        state += count
        by_row[f"the functions of {unknown.name}"] = 2 * (len(unknown.keys) if unknown.grouping else count)
    for unknown in (u for u in structure.formulas if u not in entries):
        count = unknown.coefficient_count(model, dataset)
        state += (count + count // max(len(unknown.keys) - 1, 1) * unknown.by_component) * (
            1 if unknown.smoother is None else grid_size(model.windows[unknown.smoother])
        )
        if unknown.design is not None:  # products of pairs of columns, if they go through a kernel
            by_row[f"the slopes of {unknown.name}"] = 2 * count**2 if unknown.is_curve else 2 * count
    if isinstance(estimator, MaximumLikelihood):
        predictors = sum(len(u.keys) - 1 if u.by_component else 1 for u in structure.formulas if u.base is None)
        effects = {u.grouping: sum(n for v, n in entries.items() if v.grouping == u.grouping) for u in entries}
        sparse = max((count for grouping, count in effects.items() if grouping), default=0)
        columns = state - sum(count for grouping, count in effects.items() if grouping)
        by_row["the rows' curvatures"] = (
            rows_at_once(rows, columns) / rows * _LIVE_CURVATURES * (predictors**2 + columns)
        )
        matrices = _LIVE_COVARIANCES * state * (state - sparse) * bool(entries)
    state += KERNEL_POINTS * sum(bool(unknown.uses) for unknown in structure.shapes)
    if not estimator.is_likelihood:
        shared["the kernel of the density estimate"] = LATTICE_POINTS**2
        kernels, state = kernels + LATTICE_POINTS**2, state + LATTICE_POINTS * bool(structure.densities)
    has_mixing = isinstance(estimator, MixingEstimator)
    if isinstance(estimator, MixingEstimator):
        nodes = np.size(cast(np.ndarray, estimator.mixing.declared_grid(model)))
        by_row[f"the mixing density's grid of {nodes:,} points"] = (2 if structure.is_rowwise else 6) * nodes
        state += nodes
        if options.method == "npmle":
            shared["the curvature of the full maximum"] = _LIVE_WIDE_ARRAYS * nodes**2
        if options.method == "predictive-recursion":
            shared["the orders of the recursion"] = 3 * ORDERS * max(rows, dataset.weights.sum(axis=-1).max())
    if has_mixing or any(window.bandwidth in ("cv", "cv-squared") for window in model.windows):
        splits = options.folds * options.repeats
        shared[f"the {splits:,} folds of cross-validation"] = 3 * splits * rows
    return Footprint(rows, shared, by_row, kernels, state, options.max_memory, placement, matrices)


@functools.lru_cache(maxsize=256)
def smoothers_over_all_rows(estimator: Estimator) -> frozenset[int]:
    """The smoothers for which a step evaluates every row at every grid point, or at several vertices."""
    found = {sweep.pointwise for sweep in estimator.sweeps if sweep.reduction is None}
    for sweep in estimator.sweeps:
        found |= {s.smoother for s in plan_stages(sweep.structure, sweep.free, sweep.pointwise) if s.numerical}
    return frozenset(number for number in found if number is not None)


def vertex_count(window: Local, number: int, estimator: Estimator, options: Options) -> int:
    """At how many vertices the numerical M-steps of a smoother's curves evaluate each row; 0 for every grid point.

    A likelihood with a corner, or with an unknown density, gives rough curves, which vertices would not follow.
    """
    stages = (stage for sweep in estimator.sweeps for stage in plan_stages(sweep.structure, sweep.free))
    is_numerical = any(stage.numerical and stage.smoother == number for stage in stages)
    is_smooth = not any(map(has_a_corner, estimator.structure.families)) and not estimator.structure.densities
    pays = is_numerical and is_smooth and grid_size(window) >= 2 * _VERTICES
    return _VERTICES if pays and not options.exact_windows else 0


def grid_size(window: Local) -> int:
    return window.grid if isinstance(window.grid, int) else len(window.grid)


def bin_count(window: Local, structure: Structure, dataset: Dataset, options: Options) -> int:
    """How many bins stand in for the rows in a smoother's totals; 0 for none."""
    if options.bins is not None:
        return options.bins
    if window.kernel == "uniform":  # its jump would make the error of binning first-order
        return 0
    if padded_size(len(dataset)) > _FEWEST_ROWS_TO_BIN:
        return max(_BINS, 16 * grid_size(window))
    # Local scoring takes many steps, each with its own totals.
    return max(_SCORING_BINS, 5 * grid_size(window)) if any(unknown.scored for unknown in structure.unknowns) else 0
