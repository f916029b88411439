"""The M-step of unknowns that have no closed form: one safeguarded Newton step, for a curve at each grid point."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from semimix_jax.core.coordinates import LinkCoordinates
from semimix_jax.core.distribution import Distribution
from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import informing
from semimix_jax.numerics.arrays import ByRow, DesignMatrix
from semimix_jax.numerics.derivatives import by_partials
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import carried, ratio, tiny
from semimix_jax.numerics.smoothing.vertices import Vertices
from semimix_jax.solve.newton import BACKTRACK, MOST_BACKTRACKS
from semimix_jax.solve.newton_step import inverse_root, newton_step

_REACH_BETWEEN_VERTICES = 1.0  # in standard units, beyond their own difference
_TRUSTED_GAIN = 0.02  # for each case; a step that promises less is too short for the quadratic to fail

Curves = Float[Array, "coordinates points"]


class _StepRows(NamedTuple):
    """What a numerical M-step reads of the rows. `held` has the parameters that it leaves alone."""

    shares: tuple[ByRow, ...]
    responses: tuple[ByRow, ...]
    held: dict[str, ByRow]
    designs: tuple[DesignMatrix, ...]
    distributions: dict[int, Distribution]


class _Objective(NamedTuple):
    """Σ share · log(weight · density), in the terms that some unknowns enter."""

    structure: Structure
    unknowns: tuple[Unknown, ...]
    floor: Array

    @property
    def components(self) -> Sequence[int]:
        if self.unknowns[0].by_component:
            return range(len(self.structure.names))
        return sorted({c for unknown in self.unknowns for c, _ in unknown.uses})

    def mass(self, observations: _StepRows) -> ByRow:
        return functools.reduce(jnp.add, [observations.shares[c] for c in self.components])

    def gain(self, trial: State, observations: _StepRows) -> ByRow:
        """Each observation's term."""
        shares, responses, values, designs, distributions = observations
        for unknown in self.unknowns:
            values = values | formula_of(unknown).values(unknown, trial[unknown.name], designs, values)

        def log_term(c: int) -> ByRow:
            if self.unknowns[0].by_component:
                return jnp.log(jnp.maximum(values[self.unknowns[0].keys[c]], tiny(self.floor)))
            return distributions[c].at(parameters_of(self.structure, c, values)).log_smooth(responses[c])

        return functools.reduce(jnp.add, [shares[c] * log_term(c) for c in self.components])

    def improved(self, current: State, observations: _StepRows) -> State:
        """The step for global unknowns, or at one grid point."""
        coordinates = LinkCoordinates(self.unknowns, current, self.floor)

        def loss(vector: Array, observations: _StepRows) -> Array:
            gain = jnp.sum(self.gain(coordinates.state(vector), observations))
            return -ratio(gain, stop_gradient(jnp.sum(self.mass(observations))))

        stride = self.structure.stride(self.unknowns)
        return coordinates.state(newton_step(loss, coordinates.vector, observations, coordinates.bounds, stride)[0])


def numerical_step(
    evaluation: Evaluation, shares: Sequence[Array], unknowns: tuple[Unknown, ...], smoother: int | None
) -> State:
    """New values of some unknowns, given the rest. `smoother` is the one that weights the rows, if any."""
    shares = informing(unknowns[0], shares)
    current = {unknown.name: evaluation.state[unknown.name] for unknown in unknowns}
    held = evaluation.values_of([unknown for unknown in evaluation.structure.formulas if unknown not in unknowns])
    distributions = {c: evaluation.distribution(c, {}) for unknown in unknowns for c, _ in unknown.uses}
    observations = _StepRows(tuple(shares), evaluation.responses, held, evaluation.designs, distributions)
    objective = _Objective(evaluation.structure, unknowns, evaluation.problem.floor)
    if evaluation.pointwise is not None and smoother is None:
        sites = evaluation.frequency.shape[-1]
        spread = jax.tree.map(lambda a: jnp.broadcast_to(a, (*jnp.shape(a)[:-1], sites)), observations)
        return jax.vmap(objective.improved, in_axes=-1, out_axes=-1)(current, spread)
    if smoother is None:
        return objective.improved(current, observations)

    windows = evaluation.windows[smoother]
    if isinstance(windows, Vertices):  # the observations are its cells already
        return _from_vertices(objective, current, observations, windows)
    if windows.vertices is not None:
        cells = jax.tree.map(windows.vertices.in_cells, observations)
        return _from_vertices(objective, current, jax.lax.optimization_barrier(cells), windows.vertices)

    def at_grid_point(site: tuple[State, Array]) -> State:
        return objective.improved(site[0], observations._replace(shares=tuple(share * site[1] for share in shares)))

    by_site = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), (current, windows.matrix))
    block = max(1, 4 * policy().cells // len(windows.matrix))  # each cell holds few numbers
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), jax.lax.map(at_grid_point, by_site, batch_size=block))


def _from_vertices(objective: _Objective, current: State, cells: _StepRows, vertices: Vertices) -> State:
    """A vertex takes its own Newton step. A point between two takes one from the straight line that joins them."""
    unknowns, floor = objective.unknowns, objective.floor
    coordinates = LinkCoordinates(unknowns, {name: curve[..., 0] for name, curve in current.items()}, floor)
    bounds = jax.tree.map(lambda limit: limit[:, None], coordinates.bounds)
    x = jax.vmap(lambda site: LinkCoordinates(unknowns, site, floor).vector, in_axes=-1, out_axes=-1)(current)
    mass, slopes, curvatures = _totals_at_vertices(objective, coordinates, x, cells, vertices)

    around = x[:, vertices.sides]
    between = jnp.sum(around * vertices.nearness, axis=1)
    slope = _slope_between(slopes, curvatures, between[:, None] - around, vertices)
    is_held = bounds.are_pressed(between, slope)
    whole = _newton_steps(slope, curvatures.sum(axis=2), is_held)
    whole *= jnp.where(vertices.is_vertex, objective.structure.stride(unknowns), 1)

    def loss_after(step: Curves) -> Float[Array, " points"]:
        trial = vertices.interpolate(bounds.clip(stop_gradient(between) + step))
        return -ratio(vertices.total(objective.gain(coordinates.state(trial), stop_gradient(cells))), mass)

    # As in `newton_step`, the reach and the line search move the point, and stay out of the derivative.
    reach = jnp.where(vertices.is_vertex, bounds.reach, _REACH_BETWEEN_VERTICES + jnp.abs(around[:, 1] - around[:, 0]))
    step = stop_gradient(whole / jnp.maximum(1, jnp.max(jnp.abs(whole) / reach, axis=0)))
    is_bold = vertices.is_vertex & (-jnp.sum(slope * step, axis=0) > _TRUSTED_GAIN)
    moved = between + _backtracked(loss_after, step, is_bold) + (whole - stop_gradient(whole))
    moved = bounds.clip(jnp.where(is_held, jnp.where(slope > 0, bounds.lower, bounds.upper), moved))
    return {name: vertices.filled(curve, mass) for name, curve in coordinates.state(moved).items()}


def _totals_at_vertices(
    objective: _Objective, coordinates: LinkCoordinates, x: Curves, cells: _StepRows, vertices: Vertices
) -> tuple[Array, Float[Array, "coordinates 2 points"], Float[Array, "coordinates coordinates 2 points"]]:
    """Each window's mass, and for a unit of that the loss's slopes and curvatures, by `Vertices.totals_by_side`."""
    size = len(x)

    @by_partials
    def expansion(at_cells: list[Array], cells: _StepRows) -> list[Array]:
        cells = cells._replace(designs=tuple(map(jnp.stack, cells.designs)))
        slopes, bends = _expanded(lambda x: -objective.gain(coordinates.state(x), cells), jnp.stack(at_cells))
        return [*slopes, *bends.reshape(size**2, -1)]

    by_cell = expansion(list(vertices.interpolate(x)), cells._replace(designs=jax.tree.map(list, cells.designs)))
    masses, totals = jnp.split(vertices.totals_by_side(jnp.stack([objective.mass(cells), *by_cell])), [1])
    mass = stop_gradient(masses.sum(axis=(0, 1)))
    slopes, curvatures = jnp.split(ratio(totals, mass), [size])
    return mass, slopes, curvatures.reshape(size, *slopes.shape)


def _slope_between(slopes: Array, curvatures: Array, distances: Array, vertices: Vertices) -> Curves:
    """The loss's slope at each grid point, from `_totals_at_vertices` and its distances from its two vertices.

    The vertices' tangents miss it by as much as their chord does, on the other side, so half of each is right. But a
    vertex that runs to the end of the range loses its curvature, and there only the tangents leave it without a say.
    """
    own = jnp.abs(jnp.einsum("jjsg->jsg", curvatures)) * vertices.nearness[::-1]
    imbalance = ratio(own[:, 1] - own[:, 0], own.sum(axis=1))
    of_tangents = (1 + imbalance[:, None] ** 4) / 2
    return jnp.sum(slopes + jnp.sum(curvatures * of_tangents * distances, axis=1), axis=1)


def _newton_steps(slope: Curves, curvature: Float[Array, "coordinates coordinates points"], is_held: Array) -> Curves:
    """Between vertices a step does not vanish at the fixed point, so its derivative takes in the curvature's."""
    root = jax.vmap(inverse_root, in_axes=-1, out_axes=-1)(*stop_gradient((curvature, slope)), is_held)

    def solved(right: Curves) -> Curves:
        return -jnp.sum(root * jnp.sum(root * right[:, None], axis=0), axis=1)

    step = solved(stop_gradient(slope))
    return solved(slope + jnp.sum((curvature - stop_gradient(curvature)) * step, axis=1))


def _expanded(function: Callable[[Array], Array], x: Float[Array, "coordinates cells"]) -> tuple[Array, Array]:
    """The slopes and curvatures of a function that takes each cell on its own."""
    directions = np.eye(len(x))

    def along(function: Callable, x: Array) -> tuple:
        return jax.vmap(lambda d: jax.jvp(function, (x,), (d[:, None] + jnp.zeros_like(x),)), out_axes=(None, 0))(
            directions
        )

    (_, slopes), (_, bends) = along(functools.partial(along, function), x)
    return slopes, bends


def _backtracked(loss_after: Callable[[Curves], Array], step: Curves, is_judged: Array) -> Curves:
    """The step, shortened at each judged grid point until it lowers the loss. The first pass finds that as it is."""

    def shorten(last: Any) -> Any:
        is_first = last.passes == 0
        loss = loss_after(last.step * ~is_first)
        is_open = last.is_open & (is_first | ~(loss <= last.level))
        return last._replace(
            step=jnp.where(is_open & ~is_first, BACKTRACK * last.step, last.step),
            level=jnp.where(is_first, loss, last.level),
            is_open=is_open,
            passes=last.passes + 1,
        )

    first = carried(step=step, level=jnp.zeros_like(step[0]), is_open=is_judged, passes=jnp.int32(0))
    return jax.lax.while_loop(lambda last: last.is_open.any() & (last.passes <= MOST_BACKTRACKS), shorten, first).step
