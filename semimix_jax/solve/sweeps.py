"""One EM sweep over some of the unknowns, on the rows or on what they were reduced to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.observations import by_observation
from semimix_jax.core.problem import INDEX, Problem, State
from semimix_jax.core.structure import WEIGHTS, Reduction, Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.safe import exp_and_complement, ratio, tiny
from semimix_jax.numerics.smoothing.smoother import EMPTY_WINDOW, Windows
from semimix_jax.numerics.smoothing.vertices import Vertices
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.maximise import maximise
from semimix_jax.terms.local import as_curve

# A state to the next, with the log-likelihood of the former where that is computed on the way.
Step: TypeAlias = Callable[[State], tuple[State, Array | None]]

# Few enough to fade as windows fill. From 2 to 40 rows, the slopes of crossing lines come out much the same.
ANCHOR_ROWS = 10.0
_ODDS_STEPS = 8  # of Newton's method from a close bound, which reach rounding level


@dataclass(frozen=True)
class Sweep:
    """Which unknowns to update, and how.

    Attributes:
        pointwise: The smoother at whose grid points separate local likelihoods are maximised. With None,
            all grid points share one set of labels.
        held: Keys of `Fit.params` that stay as they are. A single weight among them is still in `free`.
        anchored: Those of `free` whose windows all hold `ANCHOR_ROWS` more rows, spread over the whole data.
    """

    structure: Structure
    free: tuple[Unknown, ...]
    pointwise: int | None = None
    held: frozenset[str] = frozenset()
    anchored: tuple[Unknown, ...] = ()

    @classmethod
    def of_curves(cls, structure: Structure) -> "Sweep":
        """The local unknowns of a model with one smoother, by local likelihood if only one component can move.

        Where two can overlap, separate fits at each grid point swap labels or lose the weights, so they share
        labels. With labels in plain sight the two agree, and sharing needs no rows-by-grid arrays.
        """
        free = structure.curves
        shared = _localised(structure).labels_can_swap or structure.labels_are_observed or any(u.scored for u in free)
        return cls(structure, free, None if shared else 0)

    @classmethod
    def of_pilot(cls, structure: Structure) -> "Sweep":
        """Every unknown as a curve, the global ones anchored if two components can move.

        Where components overlap, one window cannot tell them apart: labels trade places and spreads collapse.
        Distant rows settle that, and add no bias to a parameter that is in truth constant.
        """
        sweep = cls.of_curves(_localised(structure))
        if not sweep.structure.labels_can_swap:
            return sweep
        global_names = {unknown.name for unknown in structure.global_formulas}
        return replace(sweep, anchored=tuple(unknown for unknown in sweep.free if unknown.name in global_names))

    @property
    def reduction_note(self) -> str:
        """What the printed plan says of its `reduction`."""
        reduction, weighted = self.reduction, "" if self.pointwise is None else "kernel-weighted "
        if reduction is None:
            how = "rows to kernel-weighted totals at every step" if self.structure.smoothers else "none"
            return how if self.pointwise is None else "none; each window has its own labels"
        totals = (
            "totals (zeros, other rows, their sum)"
            if reduction.kind == "pooled"
            else f"counts of {reduction.levels} responses"
        )
        patterns = f" for each of up to {reduction.patterns} sets of known values" if reduction.patterns > 1 else ""
        return f"rows to {weighted}{totals}{patterns}, once; no step touches the rows"

    @property
    def held_weight(self) -> tuple[str, int] | None:
        """The name of its unknown, and its component."""
        held = [(u.name, c) for u in self.structure.weight_sets for c, key in enumerate(u.keys) if key in self.held]
        return held[0] if len(held) == 1 else None

    @property
    def reduction(self) -> Reduction | None:
        """The reduction in force. Interpolated curves differ from row to row, which rules one out."""
        usable = self.pointwise is not None or not self.structure.smoothers
        return self.structure.reduction if usable else None

    @property
    def is_pooled(self) -> bool:
        return self.reduction is not None and self.reduction.kind == "pooled"

    @property
    def sets_weights(self) -> bool:
        """Whether the weights follow from the other unknowns, and so need not be iterated."""
        return self.is_pooled and self.held_weight is None and self.structure.weights in self.free

    def observations(self, problem: Problem) -> Evaluation:
        """The rows or their table, ready for a loop."""
        evaluation = Evaluation.of_rows(self.structure, problem)
        if self.reduction is not None:
            return self._tabulated(evaluation, self.reduction)
        evaluation.ready()
        if self.pointwise is None:
            return evaluation
        windows = evaluation.windows[self.pointwise]
        if windows.vertices is None:
            return evaluation.at_sites(self.pointwise, evaluation.frequency[:, None] * windows.matrix)
        # A cell has a label of its own, so EM on the cells maximises each vertex's local likelihood.
        by_cell = jax.tree.map(windows.vertices.in_cells, by_observation(evaluation))
        return replace(evaluation, windows={self.pointwise: cast(Windows, windows.vertices)}, **by_cell)

    def on(self, problem: Problem, turn: Callable[[Evaluation], Array] | None = None) -> Step:
        """Prepare the data once and return the step.

        `turn` gives an index its new direction. That happens between the E-step and the M-step, so that the
        new curves belong to the new direction and its grid.
        """
        if self.is_pooled:
            return self._pooled_step(Evaluation.of_rows(self.structure, problem))
        evaluation = self.observations(problem)

        def step(state: State) -> tuple[State, Array | None]:
            before = evaluation.at(state)
            turned = before if turn is None else before.at(state | {INDEX: turn(before)})
            shares = em_rules_of(self.structure).shares(before)
            new = maximise(turned, shares, [unknown for unknown in self.free if unknown not in self.anchored])
            if self.anchored:
                raised = evaluation.windows[0].raised(ratio(jnp.asarray(ANCHOR_ROWS), evaluation.frequency.sum()))
                new = maximise(replace(evaluation, windows={0: raised}).at(new), shares, self.anchored)
            if self.pointwise is not None and isinstance(cells := evaluation.windows.get(self.pointwise), Vertices):
                log_density = jnp.where(evaluation.frequency > 0, before.log_density, 0)
                mass, merit = cells.total(evaluation.frequency * jnp.stack([jnp.ones_like(log_density), log_density]))
                return new | {unknown.name: cells.filled(new[unknown.name], mass) for unknown in self.free}, merit
            return self._keep_held_weight(state, new), em_rules_of(self.structure).merit(before)

        return step

    def _keep_held_weight(self, old: State, new: State) -> State:
        if self.held_weight is None:
            return new
        name, c = self.held_weight
        held, others = old[name][c], new[name].at[c].set(0)
        return new | {name: (others * ratio(1 - held, others.sum())).at[c].set(held)}

    def _cells(self, problem: Problem) -> tuple[Array, int, Array]:
        """Each row's cell in the reduction, the count of cells, and the values that are totalled in each."""
        rows, reduction = problem.rows, self.reduction
        assert reduction is not None
        pattern = jnp.zeros(len(rows.y), jnp.int32) if rows.pattern is None else rows.pattern
        if reduction.kind == "pooled":
            return pattern, reduction.patterns, jnp.stack([rows.filled == 0, rows.filled > 0, rows.filled])
        cell = pattern * reduction.levels + rows.filled.astype(jnp.int32)
        return cell, reduction.patterns * reduction.levels, jnp.ones((1, len(rows.y)))

    def statistics(self, problem: Problem) -> Array:
        """What each row adds to the reduction's totals, for each unit of its weight."""
        cell, count, values = self._cells(problem)
        if count == 1:
            return values
        return jnp.where(cell == jnp.arange(count)[:, None], values[:, None], 0).reshape(-1, len(cell))

    def totals(self, problem: Problem) -> Array:
        """All that a step needs of reduced rows, kernel-weighted if the sweep is pointwise."""
        rows = problem.rows
        if problem.totals is not None:
            return problem.totals
        if self.pointwise is None:
            cell, count, values = self._cells(problem)
            return jax.ops.segment_sum((values * rows.weights).T, cell, count).T.ravel()
        windows = Windows(problem.smoothers[self.pointwise], rows.covariates[self.pointwise])
        return windows.total(self.statistics(problem) * rows.weights)

    def mass(self, totals: Array) -> Array:
        """The weight of all rows, from those totals."""
        return totals[: 2 * len(totals) // 3 if self.is_pooled else None].sum(axis=0)

    def _tabulated(self, evaluation: Evaluation, reduction: Reduction) -> Evaluation:
        problem, levels = evaluation.problem, reduction.levels
        known = {key: jnp.repeat(value, levels) for key, value in problem.patterns.items()}
        y, weights = jnp.tile(jnp.arange(levels, dtype=problem.rows.y.dtype), reduction.patterns), self.totals(problem)
        return Evaluation.of(self.structure, problem, y, weights, known).at_sites(self.pointwise, weights)

    def _pooled_step(self, evaluation: Evaluation) -> Step:
        """A point mass beside one family that is linear in the response.

        Only the zeros have a doubtful label. Given the family's parameters the best weight is explicit, so
        it is set rather than approached, and reaches its boundary exactly.
        """
        structure, problem, (counted,) = self.structure, evaluation.problem, self.structure.spread_out
        # Fused with the slicing, a step would not be vectorised.
        zeros, others, events = jax.lax.optimization_barrier(jnp.split(self.totals(problem), 3))
        cells = Evaluation(
            structure=structure, problem=problem, frequency=zeros, known=problem.constants | problem.patterns
        )
        cells = cells.at_sites(self.pointwise, zeros)
        parameters = [unknown for unknown in self.free if unknown.name != WEIGHTS]

        def step(state: State) -> tuple[State, None]:
            values = cells.at(state).values
            log_zero_mass = structure.families[counted].log_zero_mass(**parameters_of(structure, counted, values))
            zero_mass, other_mass = exp_and_complement(log_zero_mass)
            if self.sets_weights:
                odds = _best_odds(zeros * other_mass, zero_mass, others.sum(axis=0))
                weight = 1 / (1 + odds)
                pair = [odds * weight, weight]
                state = state | {WEIGHTS: jnp.stack(pair if counted == 1 else pair[::-1])}
            else:
                weight = values[structure.key(counted, "weight")]
                odds = ratio(1 - weight, weight, 1 / tiny(weight))
            share = others + zeros * ratio(zero_mass, odds + zero_mass, 1.0)
            pooled = replace(cells, responses=(ratio(events, share),) * 2, state=state)
            return maximise(pooled, (share, share), parameters), None

        return step


def _localised(structure: Structure) -> Structure:
    """The same model with every global unknown made local in the first smoother."""
    return replace(structure, unknowns=tuple(map(as_curve, structure.unknowns)))


def _best_odds(excess: Array, zero_mass: Array, others: Array) -> Array:
    """The odds o ≥ 0 of the point mass that solve Σ excess / (o + zero_mass) = others, over patterns.

    The reciprocal of the sum is concave in o, so Newton's method rises steadily from Jensen's lower bound,
    which is already exact for one pattern.
    """

    def at_least_zero(odds: Array) -> Array:
        return jnp.where(odds > 0, odds, 0)

    def refine(_: Array, odds: Array) -> Array:
        inverse = 1 / (odds + zero_mass + 1e-12)
        total, slope = jnp.sum(excess * inverse, axis=0), jnp.sum(excess * inverse * inverse, axis=0)
        return at_least_zero(odds + ratio(total, slope) * (ratio(total, others, 1.0) - 1))

    total = excess.sum(axis=0)
    typical_mass = jnp.broadcast_to(zero_mass, excess.shape)[0]
    if len(excess) > 1:
        typical_mass = ratio(jnp.sum(excess * zero_mass, axis=0), total)
    odds = at_least_zero(ratio(total, others, 1 / tiny(total)) - typical_mass)
    return odds if len(excess) == 1 else jax.lax.fori_loop(0, _ODDS_STEPS, refine, odds)


def empty_windows(evaluation: Evaluation, reduced: Sweep | None) -> tuple[Array, ...]:
    """For each smoother, which windows hold no rows. A sweep on `reduced` rows has their masses already."""
    least = EMPTY_WINDOW * jnp.clip(jnp.max(evaluation.frequency), 1e-6, 1)
    if reduced:
        return (reduced.mass(reduced.totals(evaluation.problem)) < least,)
    return tuple(windows.total(evaluation.frequency) < least for _, windows in sorted(evaluation.windows.items()))
