"""One EM sweep over some of the unknowns, on the rows or on what they were reduced to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.maximise import maximise
from semimix_jax.estimators.problem import Problem, State
from semimix_jax.estimators.scene import Frame, Scene, make_frame, parameters_of, weighted_sum
from semimix_jax.estimators.structure import INDEX, WEIGHTS, Reduction, Structure, Unknown
from semimix_jax.language.numerics import exp_and_complement, ratio, tiny

# A state to the next, with the log-likelihood of the former where that is computed on the way.
Step: TypeAlias = Callable[[State], tuple[State, Array | None]]

# Few enough to fade as windows fill. From 2 to 40 rows, the slopes of crossing lines come out much the same.
ANCHOR_ROWS = 10.0


@dataclass(frozen=True)
class Sweep:
    """Which unknowns to update, and how.

    Attributes:
        pointwise: The smoother at whose grid points separate local likelihoods are maximised. With None,
            all grid points share one set of labels.
        held_weight: A component whose global weight stays as it is, for a profile.
        anchored: Those of `free` whose windows all hold `ANCHOR_ROWS` more rows, spread over the whole data.
    """

    structure: Structure
    free: tuple[Unknown, ...]
    pointwise: int | None = None
    held_weight: int | None = None
    anchored: tuple[Unknown, ...] = ()

    @classmethod
    def of_curves(cls, structure: Structure) -> "Sweep":
        """The local unknowns of a model with one smoother, by local likelihood if only one component can move.

        Where two can overlap, separate fits at each grid point swap labels or lose the weights, so they share
        labels. With labels in plain sight the two agree, and sharing needs no rows-by-grid arrays.
        """
        free = tuple(unknown for unknown in structure.formulas if unknown.smoother is not None)
        shared = structure.localised().labels_can_swap or structure.labels_are_seen
        return cls(structure, free, None if shared else 0)

    @classmethod
    def of_pilot(cls, structure: Structure) -> "Sweep":
        """Every unknown as a curve, the global ones anchored if two components can move.

        Where components overlap, one window cannot tell them apart: labels trade places and spreads collapse.
        Distant rows settle that, and add no bias to a parameter that is in truth constant.
        """
        sweep = cls.of_curves(structure.localised())
        if not sweep.structure.labels_can_swap:
            return sweep
        global_names = {unknown.name for unknown in structure.formulas if unknown.smoother is None}
        return replace(sweep, anchored=tuple(unknown for unknown in sweep.free if unknown.name in global_names))

    @property
    def reduction(self) -> Reduction | None:
        """The reduction in force. Interpolated curves differ from row to row, which rules one out."""
        usable = self.pointwise is not None or not self.structure.smoothers
        return self.structure.reduction if usable else None

    @property
    def sets_weights(self) -> bool:
        """Whether the weights follow from the other unknowns, and so need not be iterated."""
        is_pooled = self.reduction is not None and self.reduction.kind == "pooled"
        return is_pooled and self.held_weight is None and any(unknown.role == "weights" for unknown in self.free)

    def on(self, problem: Problem, turn: Callable[[Scene, State], Array] | None = None) -> Step:
        """Prepare the data once and return the step.

        `turn` gives an index its new direction. That happens between the E-step and the M-step, so that the
        new curves belong to the new direction and its grid.
        """
        scene = Scene.of_rows(self.structure, problem)
        if self.reduction is not None and self.reduction.kind == "pooled":
            return self._pooled_step(scene)
        if self.reduction is not None:
            scene = self._tabulated(scene, self.reduction)
        elif self.pointwise is not None:
            weights = scene.frame.weights[:, None] * scene.ready().windows[self.pointwise].matrix
            scene = replace(scene, frame=scene.frame.at_sites(weights), pointwise=self.pointwise)
        else:
            scene.ready()

        def step(state: State) -> tuple[State, Array]:
            turned, weights = scene.facing(state), scene.frame.weights
            log_density, posterior = turned.expect(turned.values(state))
            if turn is not None:
                state = state | {INDEX: turn(turned, state)}
                turned = scene.facing(state)
            shares = [weights * part for part in posterior]
            new = maximise(turned, state, shares, [unknown for unknown in self.free if unknown not in self.anchored])
            if self.anchored:
                raised = turned.windows[0].raised(ratio(jnp.asarray(ANCHOR_ROWS), weights.sum()))
                new = maximise(replace(turned, windows={0: raised}), new, shares, self.anchored)
            return self._keep_held_weight(state, new), weighted_sum(weights, log_density)

        return step

    def _keep_held_weight(self, old: State, new: State) -> State:
        if self.held_weight is None:
            return new
        held = old[WEIGHTS][self.held_weight]
        others = new[WEIGHTS].at[self.held_weight].set(0)
        return new | {WEIGHTS: (others * ratio(1 - held, others.sum())).at[self.held_weight].set(held)}

    def _cell_totals(self, scene: Scene, cell: Array, count: int, values: Array) -> Array:
        """Totals of `values` within each cell, kernel-weighted if the sweep is pointwise."""
        if self.pointwise is None:
            return jax.ops.segment_sum(values, cell, count)
        by_cell = values[None] if count == 1 else jnp.where(cell == jnp.arange(count)[:, None], values, 0)
        return scene.windows[self.pointwise].total(by_cell)

    def _on_cells(self, scene: Scene, frame: Frame) -> Scene:
        frame = frame if self.pointwise is None else frame.at_sites(frame.weights)
        return replace(scene, frame=frame, pointwise=self.pointwise)

    def _tabulated(self, scene: Scene, reduction: Reduction) -> Scene:
        problem, levels = scene.problem, reduction.levels
        rows, count = problem.rows, reduction.patterns * levels
        cell = rows.filled.astype(jnp.int32) + (0 if rows.pattern is None else rows.pattern * levels)
        known = problem.constants | {key: jnp.repeat(value, levels) for key, value in problem.patterns.items()}
        y = jnp.tile(jnp.arange(levels, dtype=rows.y.dtype), reduction.patterns)
        weights = self._cell_totals(scene, cell, count, rows.weights)
        return self._on_cells(scene, make_frame(self.structure, y, weights, known))

    def _pooled_step(self, scene: Scene) -> Step:
        """A point mass beside one family that is linear in the response.

        Only the zeros have a doubtful label. Given the family's parameters the best weight is explicit, so
        it is set rather than approached, and reaches its boundary exactly.
        """
        structure, problem, reduction = self.structure, scene.problem, self.reduction
        assert reduction is not None
        rows, (counted,) = problem.rows, structure.spread_out
        cell = jnp.zeros(len(rows.y), jnp.int32) if rows.pattern is None else rows.pattern
        zeros, others, events = (
            self._cell_totals(scene, cell, reduction.patterns, rows.weights * statistic)
            for statistic in (rows.filled == 0, rows.filled > 0, rows.filled)
        )
        cells = self._on_cells(scene, Frame(zeros, (), (), problem.constants | problem.patterns, ()))
        parameters = [unknown for unknown in self.free if unknown.role != "weights"]

        def step(state: State) -> tuple[State, None]:
            values = cells.values(state)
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
            frame = cells.frame._replace(responses=(ratio(events, share),) * 2)
            return maximise(replace(cells, frame=frame), state, (share, share), parameters), None

        return step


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
    return odds if len(excess) == 1 else jax.lax.fori_loop(0, 8, refine, odds)
