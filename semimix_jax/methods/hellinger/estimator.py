"""Minimum Hellinger distance between a mixture and a kernel density estimate (Xiang, Yao & Wu).

Parametric components are blurred by the estimate's own kernel, so that smoothing does not inflate their scales.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.coordinates import Bounds, LinkCoordinates
from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.problem import Problem, Solution, State, endless_reach, within_reach
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.hellinger import signal as symmetric
from semimix_jax.methods.hellinger.bells import START_LEVELS, bell_start
from semimix_jax.methods.hellinger.reach import find_reach, has_lonely_rows
from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.numerics.safe import ratio
from semimix_jax.numerics.smoothing.density import (
    LATTICE_POINTS,
    LEAST_COVERAGE,
    bin_linearly,
    blur_matrix,
    choose_lattice,
    read_folded,
)
from semimix_jax.solve.estimator import COLLAPSE_PENALTY, Estimator
from semimix_jax.solve.newton import Proposal, Search, least_tolerance, minimise, rounding_of, within
from semimix_jax.solve.newton_step import newton_direction, newton_step
from semimix_jax.solve.squarem import iterate
from semimix_jax.solve.sweeps import Step

WEIGHT_EDGE = 8.0  # on the logit scale; a fainter component has no curvature to steer by
_LONGEST_STEP = 0.5  # a longer one could leave the start's basin for a spurious minimum
_MOST_NEWTON_STEPS = 150  # a search that needs more is cycling
_MOST_RESCALING = 2.5  # a rule's bandwidth serves other data whose spread is within this factor


class Histogram(NamedTuple):
    """The data on the lattice: binned into `shares`, and blurred into an `estimate` of their density."""

    problem: Problem
    shares: Array
    points: Array
    spacing: Array
    blur: Array
    estimate: Array
    size: Array


@dataclass(frozen=True)
class Hellinger(Estimator):
    """The exact profile over a symmetric density, or with `alternating` the published two-step iteration."""

    alternating: bool = False
    is_likelihood = False

    notes = (
        ("reduction", f"rows to a kernel density estimate on {LATTICE_POINTS} points, once"),
        ("step", "Newton step on the distance, with a line search"),
    )

    @property
    def restarts(self) -> int:
        return len(START_LEVELS)

    @property
    def _density(self) -> Unknown | None:
        return next(iter(self.structure.densities), None)

    @property
    def _signal(self) -> int | None:
        return self._density.uses[0][0] if self._density else None

    def with_fixed(self, problem: Problem, key: str) -> tuple[Estimator, Problem]:
        # The choice is traced, so the check on the weight that follows every fit compiles nothing.
        position = next((k for k, unknown in enumerate(self.structure.formulas) if key in unknown.keys), -1)
        exact = Hellinger(replace(self.structure, alike=()))
        return exact, problem.with_setup(held=np.int32(position))

    def adapted(self, problem: Problem, earlier: Problem) -> tuple[Problem, Flag]:
        fixed = jax.lax.stop_gradient(problem)
        rows, lattice = fixed.rows, fixed.lattice
        if not self.alternating:
            endless = jnp.asarray(endless_reach(len(self.structure.names)))
            reach = jax.lax.cond(has_lonely_rows(fixed), lambda: find_reach(self.structure, fixed, {}), lambda: endless)
            lattice = lattice._replace(reach=reach)
        weights = jnp.where(within_reach(rows.y, lattice.reach), rows.weights, 0)
        laid = choose_lattice(rows.filled, weights, fixed.spread, lattice.bandwidth)
        problem = problem.with_setup(origin=laid.origin, spacing=laid.spacing, reach=lattice.reach)
        is_covered = weights @ problem.lattice.holds(rows.filled) >= LEAST_COVERAGE * weights.sum()
        change = jnp.abs(jnp.log(ratio(problem.spread, lattice.chosen_for, 1.0)))
        return problem, is_covered & (change < np.log(_MOST_RESCALING))

    def histogram(self, problem: Problem) -> Histogram:
        rows, origin, spacing = problem.rows, problem.lattice.origin, problem.lattice.spacing
        weights = jnp.where(within_reach(rows.filled, problem.lattice.reach), rows.weights, 0)
        points, size = origin + spacing * jnp.arange(LATTICE_POINTS), weights.sum()
        shares = bin_linearly((rows.filled - origin) / spacing, weights, LATTICE_POINTS) / size
        blur = blur_matrix(spacing, problem.lattice.bandwidth)
        return Histogram(problem, shares, points, spacing, blur, shares @ blur, size)

    def _on_lattice(self, histogram: Histogram) -> Evaluation:
        return Evaluation.of(self.structure, histogram.problem, histogram.points, histogram.shares, {})

    def _parametric_part(self, histogram: Histogram, evaluation: Evaluation) -> Array:
        masses = jnp.zeros(LATTICE_POINTS)
        for c, weight in enumerate(evaluation.weights):
            if c != self._signal:
                own = jnp.exp(evaluation.log_density_of(c)) * histogram.spacing
                masses += weight * own / jnp.maximum(own.sum(), 1)  # a spike gains no mass
        return masses @ histogram.blur

    def _center(self, evaluation: Evaluation) -> Array:
        assert self._signal is not None
        (center,) = parameters_of(self.structure, self._signal, evaluation.values).values()
        return center

    def _sides(self, histogram: Histogram, state: State) -> tuple[Array, Array, Array, Array]:
        """The arguments of the functions in `symmetric`: estimate, known part, signal's mass, widths."""
        assert self._signal is not None
        evaluation = self._on_lattice(histogram).at(state)
        place = (self._center(evaluation) - histogram.points[0]) / histogram.spacing
        heights = jnp.stack([histogram.estimate, self._parametric_part(histogram, evaluation)])
        estimate, known = read_folded(heights, place) + symmetric.FAINT
        return estimate, known, evaluation.weights[self._signal], symmetric.widths(LATTICE_POINTS, histogram.spacing)

    def root_density(self, histogram: Histogram, state: State) -> Array:
        """The square root of the fitted density at the lattice's points, the signal profiled out."""
        evaluation = self._on_lattice(histogram).at(state)
        heights = self._parametric_part(histogram, evaluation)
        if self._density:
            signal, _ = symmetric.exact_signal(*self._sides(histogram, state))
            distances = histogram.spacing * jnp.arange(LATTICE_POINTS)
            heights += jnp.interp(jnp.abs(histogram.points - self._center(evaluation)), distances, signal)
        return jnp.sqrt(heights + symmetric.FAINT)

    def _profile(self, histogram: Histogram, state: State) -> tuple[Array, State]:
        """One less the affinity with the signal at its best, and that signal's density as an entry of a state."""
        if self._density is None:
            root = jnp.sqrt(histogram.estimate + symmetric.FAINT)
            return 1 - root @ self.root_density(histogram, state) * histogram.spacing, {}
        sides = self._sides(histogram, state)
        signal, affinity = symmetric.exact_signal(*sides)
        signal = symmetric.mirrored_signal(*sides) if self.alternating else signal
        return 1 - affinity, {self._density.name: signal / (2 * signal @ sides[3])}

    def _slopes(self, histogram: Histogram, coordinates: LinkCoordinates, vectors: Array) -> tuple[Array, Array, State]:
        """`_profile` and its gradient at points close to the first. By the envelope theorem the signal is held."""
        if self._density is None:
            distance = jax.value_and_grad(lambda x: self._profile(histogram, coordinates.state(x))[0])
            return *jax.vmap(distance)(vectors), {}
        sides, pull = jax.vjp(jax.vmap(lambda x: self._sides(histogram, coordinates.state(x))), vectors)
        guess = symmetric.search_signal(*(side[0] for side in sides))
        signal, multiplier = jax.vmap(functools.partial(symmetric.polish_signal, guess=guess))(*sides)
        affinity, by_side = jax.vmap(jax.value_and_grad(symmetric.lagrangian))(sides, signal, multiplier)
        return 1 - affinity, -pull(by_side)[0], {self._density.name: signal[0] / (2 * signal[0] @ sides[3][0])}

    def _loss(self, histogram: Histogram, state: State) -> Array:
        """What a step descends: the profile, or in the two-step iteration the distance at the state's density."""
        if self._density is None or not self.alternating:
            return self._profile(histogram, state)[0]
        estimate, known, mass, width = self._sides(histogram, state)
        return 1 - symmetric.affinity(estimate, known, mass * state[self._density.name], width)

    def objective(self, evaluation: Evaluation) -> Array:
        histogram = self.histogram(evaluation.problem)
        return 4 * histogram.size * self._profile(histogram, evaluation.state)[0]

    def adopt(self, problem: Problem, state: State) -> State:
        return state | self._profile(self.histogram(problem), state)[1]

    def _coordinates(self, problem: Problem, state: State) -> tuple[LinkCoordinates, Bounds]:
        """The formulas as a vector, with its bounds."""
        coordinates = LinkCoordinates(self.structure.formulas, state, problem.floor)
        is_weight = np.array([unknown.by_component for unknown in self.structure.formulas])[coordinates.layout.owners]
        bounds = Bounds(
            lower=jnp.where(is_weight, -WEIGHT_EDGE, coordinates.bounds.lower),
            upper=jnp.where(is_weight, WEIGHT_EDGE, coordinates.bounds.upper),
            reach=jnp.minimum(coordinates.bounds.reach, _LONGEST_STEP),
        )
        is_held = coordinates.layout.owners == problem.lattice.held
        return coordinates, bounds.holding(is_held, jax.lax.stop_gradient(coordinates.vector))

    def _minimised(self, histogram: Histogram, state: State) -> tuple[Solution, Array]:
        """The minimum of the exact profile, and the distance there.

        The curvature comes from differences of the gradient, so the program holds one copy of the profile.
        """
        problem = histogram.problem.roughly(0.0, _MOST_NEWTON_STEPS)
        coordinates, bounds = self._coordinates(problem, state)
        size = len(coordinates.vector)
        nudge = float(jnp.finfo(coordinates.vector.dtype).eps) ** 0.4
        nudges = nudge * jnp.eye(size + 1, size, -1)
        slopes_at = jax.jit(functools.partial(self._slopes, histogram, coordinates))

        def descent(x: Array, last: Search) -> Proposal:
            distances, slopes, density = slopes_at(x + nudges)
            distance, slope = distances[0], slopes[0]
            differences = (slopes[1:] - slope) / nudge
            step = within(newton_direction(x, slope, (differences + differences.T) / 2, bounds), bounds.reach)
            length = jnp.max(jnp.abs(bounds.clip(x + step) - x))
            last_length = jnp.max(jnp.abs(bounds.clip(x - last.step) - x))
            # Steps that stop shrinking and gain nothing are rounding noise.
            is_noise = (last.steps >= 0) & (length > last_length / 2) & (-slope @ step < rounding_of(distance))
            return Proposal(
                loss=distance,
                level=distance + rounding_of(distance),
                step=step,
                is_usable=jnp.array(True),
                has_arrived=(length < least_tolerance(problem.tolerance)) | is_noise,
                memory=(distance, density),
            )

        density = jax.tree.map(jnp.zeros_like, jax.eval_shape(slopes_at, coordinates.vector + nudges)[2])
        unknown_distance = jnp.asarray(jnp.nan, coordinates.vector.dtype)
        end = minimise(descent, coordinates.vector, (unknown_distance, density), bounds, problem.max_steps)
        distance, density = end.memory
        converged = (end.converged | end.is_stuck) & jnp.isfinite(distance)  # the profile has kinks
        return Solution(coordinates.state(end.x) | density, converged, jnp.maximum(end.steps, 0)), distance

    def _descend(self, histogram: Histogram, state: State) -> tuple[State, Array]:
        if not self.structure.formulas:
            return state, jnp.zeros(())
        coordinates, bounds = self._coordinates(histogram.problem, state)

        def loss(vector: Array, data: tuple[Histogram, State]) -> Array:
            return self._loss(data[0], data[1] | coordinates.state(vector))

        vector, distance = newton_step(loss, coordinates.vector, (histogram, state), bounds)
        return state | coordinates.state(vector), -4 * histogram.size * distance

    def on(self, problem: Problem) -> Step:
        histogram = self.histogram(problem)

        def step(state: State) -> tuple[State, Array]:
            if self.alternating:
                return self._descend(histogram, state | self._profile(histogram, state)[1])
            state, merit = self._descend(histogram, state)
            return state | self._profile(histogram, state)[1], merit

        return step

    def fixed_point(self, problem: Problem, state: State) -> State:
        """For the exact profile a gradient step, which has the same influences and is far smaller to compile."""
        if self.alternating or not self.structure.formulas:
            return super().fixed_point(problem, state)
        histogram, (coordinates, bounds) = self.histogram(problem), self._coordinates(problem, state)
        _, (slope,), density = self._slopes(histogram, coordinates, coordinates.vector[None])
        moved, lower, upper = coordinates.vector - slope, bounds.lower, bounds.upper
        return coordinates.state(jnp.where(moved <= lower, lower, jnp.where(moved >= upper, upper, moved))) | density

    def run(self, problem: Problem, state: State) -> Solution:
        return self.run_in_detail(problem, state)[0]

    def run_in_detail(self, problem: Problem, state: State) -> tuple[Solution, dict[str, Array]]:
        histogram, formulas = self.histogram(problem), self.structure.formulas
        if self.alternating or not formulas:
            solution = iterate(self.on(problem), problem, state, formulas)
            distance, density = self._profile(histogram, solution.state)
            solution = solution._replace(state=solution.state | density)
        else:
            solution, distance = self._minimised(histogram, state)
        return solution, {"objective": 4 * histogram.size * distance}

    def penalty(self, evaluation: Evaluation) -> Array:
        spreads = [evaluation.state[u.name] for u in self.structure.formulas if u.domain.is_spread]
        return sum(
            (COLLAPSE_PENALTY * (spread < evaluation.problem.lattice.spacing / 2) for spread in spreads), jnp.zeros(())
        )

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        """Bells, and their score.

        A unit of their log-likelihood has a `worth` in units of the objective, and each of a few far rows a `voice`.
        """
        if self.alternating:
            # The iteration keeps every row. Muted, outliers decide the score only if the bulk shows no signal.
            worth, voice = 10.0, 0.3
        else:
            # A profile has spurious minima, where the free density has fitted noise, so the bells decide unless the
            # objectives differ widely. Far rows that were not set aside belong to a component, and count in full.
            worth, voice = 100.0, 1.0
        histogram = self.histogram(problem)
        evaluation = self._on_lattice(histogram)
        state, score = bell_start(evaluation, histogram.points, histogram.size, noise, number, voice)
        if self._density is None:
            return state, 0.0
        return state | {self._density.name: jnp.zeros(LATTICE_POINTS)}, worth * score
