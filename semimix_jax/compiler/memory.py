"""The one estimate of memory, from sizes alone. It refuses jobs before they allocate, and sizes blocks of work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax

from semimix_jax.compiler.analysis import entry_count
from semimix_jax.compiler.devices import HOST_MEMORY, Placement
from semimix_jax.compiler.options import Options
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import ModelError
from semimix_jax.language.mixture import Mixture, designs_of, labels_of
from semimix_jax.methods.hellinger.density import KERNEL_POINTS
from semimix_jax.methods.kernels.setup import is_cross_validated, kernel_sizes
from semimix_jax.methods.mixing.estimators import MixingEstimator
from semimix_jax.methods.mixing.setup import mixing_sizes
from semimix_jax.methods.penalised.setup import largest_grouping
from semimix_jax.numerics.blocks import rows_at_once
from semimix_jax.numerics.padding import padded_size
from semimix_jax.numerics.smoothing.density import LATTICE_POINTS
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood

CALLS_IN_FLIGHT = 2  # the host prepares one while the other runs
_MOST_TURNS = 256  # blocks in one call; enough to hide the host's work, and few enough to show progress
_PAGE_SHARE = 0.25  # of the memory, for the data of the series in hand
# About how many arrays of each kind are alive at once.
_LIVE_ROW_ARRAYS, _LIVE_DESIGNS, _LIVE_STATES, _LIVE_COVARIANCES, _LIVE_CURVATURES = 12, 4, 20, 8, 4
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
        matrices: What one solve needs for the information matrix.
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


def footprint(
    model: Mixture, estimator: Estimator, dataset: Dataset, options: Options, placement: Placement
) -> Footprint:
    structure, rows = estimator.structure, padded_size(len(dataset))
    shared, by_row, state = kernel_sizes(model, estimator, dataset, options)
    kernels, matrices = sum(shared.values()), 0
    widths = [design.width(dataset) for design in designs_of(model)]
    shared[f"the {sum(widths)} columns of predictors"] = _LIVE_DESIGNS * rows * sum(widths)
    by_row["the posterior memberships"] = _LIVE_ROW_ARRAYS * len(structure.names)
    by_row["the labels that rows share"] = labels_of(model)._numbers_by_row(len(structure.names))
    columns = 0
    for unknown in structure.formulas:
        state += entry_count(unknown, model, dataset)
        own = (len(unknown.keys) if unknown.by_component else 1) * (
            1 if unknown.design is None else widths[unknown.design]
        )
        by_row[f"the coefficients of {unknown.name}"] = 0 if unknown.design is None else 2 * own
        columns += own
    if isinstance(estimator, MaximumLikelihood):
        predictors = sum(len(u.keys) - 1 if u.by_component else 1 for u in structure.formulas if u.base is None)
        share_at_once = rows_at_once(rows, columns) / rows
        by_row["the rows' curvatures"] = share_at_once * _LIVE_CURVATURES * (predictors**2 + columns)
        matrices = _LIVE_COVARIANCES * state * (state - largest_grouping(model, structure, dataset))
    state += KERNEL_POINTS * sum(bool(unknown.uses) for unknown in structure.shapes)
    if not estimator.is_likelihood:
        shared["the kernel of the density estimate"] = LATTICE_POINTS**2
        kernels, state = kernels + LATTICE_POINTS**2, state + LATTICE_POINTS * bool(structure.densities)
    if has_mixing := isinstance(estimator, MixingEstimator):
        more_shared, more_by_row, nodes = mixing_sizes(model, structure, dataset, options)
        shared, by_row, state = shared | more_shared, by_row | more_by_row, state + nodes
    if has_mixing or is_cross_validated(model):
        splits = options.folds * options.repeats
        shared[f"the {splits:,} folds of cross-validation"] = 3 * splits * rows
    return Footprint(rows, shared, by_row, kernels, state, options.max_memory, placement, matrices)
