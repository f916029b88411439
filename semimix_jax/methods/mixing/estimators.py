"""Estimators of a mixing density (Chae, Martin & Walker).

All work on one vector of probabilities: one for each grid point, and one more if there is a point mass at zero.
Any other unknowns are iterated outside: at each step the density is found for them, and they are scored given it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.mixing.density import Mixed
from semimix_jax.methods.mixing.intercepts import start_of_sum
from semimix_jax.methods.mixing.nodes import Kernels, after_steps
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.derivatives import by_gradients
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import carried, is_traced, namespace, ratio
from semimix_jax.numerics.smoothing.density import kernel_estimate_likelihood
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import maximise
from semimix_jax.solve.squarem import iterate
from semimix_jax.solve.starts import flat_state
from semimix_jax.solve.sweeps import Step

STOP = "stop"
UNCHOSEN = -1  # as the count of steps, where the held-out rule is to choose it
_LIKELIHOOD_GAP = 0.05  # δ of the paper's rule 6
_LATER = 10  # a mixing density's bias has mostly gone after this many times its steps
_LATEST = 511  # the most steps that need no larger program
_MOST_STEPS_IN_A_FOLD = 40  # a sharper density ranks bandwidths no differently
_RECURSION_DECAY = 0.67  # the paper's rate for the recursion's gains
_JUDGING_ROWS = 100.0  # a jump is judged as if there were this many, or a tenth of the rows if that is fewer
OUTER_TOLERANCE, OUTER_STEPS = 1e-5, 300  # the density's own accuracy allows no closer


@dataclass(frozen=True)
class MixingEstimator(Estimator):
    """What the three estimators share. The step is that of EM."""

    notes = (("reduction", "one matrix of each row's density at each grid point"), ("M-step", "closed form"))
    is_resumable = False

    @property
    def mixing(self) -> Unknown:
        (unknown,) = self.structure.densities
        return unknown

    @property
    def has_jackknife(self) -> bool:
        """A missing row shifts the visits of a recursion, or the support of a maximum."""
        return False

    @property
    def _free_atom(self) -> bool:
        weights = self.structure.weights
        return weights is not None and weights.is_constant

    @property
    def others(self) -> tuple[Unknown, ...]:
        """The unknowns that are not among the probabilities."""
        formulas = tuple(u for u in self.structure.formulas if not (self._free_atom and u.name == WEIGHTS))
        return self.structure.with_priors(formulas)

    def _given(self, problem: Problem, state: State) -> Problem:
        return problem.with_setup(others={unknown.name: state[unknown.name] for unknown in self.others})

    def _others_moved(self, problem: Problem, state: State) -> State:
        if not self.others:
            return {}
        evaluation = Evaluation.of_rows(self.structure, problem).at(state)
        free = [unknown for unknown in self.others if unknown in self.free]
        moved = maximise(evaluation, evaluation.shares, free)
        return {unknown.name: moved[unknown.name] for unknown in self.others}

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        state = (flat_state(self.structure, problem) if self.others else {}) | self.first_guess(problem)
        if self.mixing.base is not None:
            state |= start_of_sum(self.structure, problem, self.mixing)
        return self.adopt(problem, state), 0.0

    def first_guess(self, problem: Problem) -> State:
        state = {self.mixing.name: problem.mixing.first_guess}
        return state | {WEIGHTS: jnp.full(2, 0.5)} if self._free_atom else state

    def pack(self, state: State) -> Array:
        masses, atom = state[self.mixing.name], self.structure.atom
        if atom is None or not self._free_atom:
            return masses
        return jnp.append(masses * state[WEIGHTS][1 - atom], state[WEIGHTS][atom])

    def unpack(self, masses: Array) -> State:
        masses = masses / masses.sum()
        if not self._free_atom:
            return {self.mixing.name: masses}
        pair = jnp.stack([masses[-1], masses[:-1].sum()])
        spread = ratio(masses[:-1], pair[1], 1 / (len(masses) - 1))
        return {self.mixing.name: spread, WEIGHTS: pair if self.structure.atom == 0 else pair[::-1]}

    def kernels(self, problem: Problem) -> Kernels:
        evaluation = Evaluation.of_rows(self.structure, problem).at(
            self.first_guess(problem) | (problem.mixing.others or {})
        )
        atom, ((c, _),) = self.structure.atom, self.mixing.uses
        part = cast(Mixed, evaluation.distribution(c))
        pooled = evaluation._labelling.pooled
        logs = pooled((evaluation.offsets[c][:, None] + part.log_kernels(evaluation.responses[c])).T).T
        of_atom = -jnp.inf if atom is None else pooled(evaluation.offsets[atom])
        top = jnp.max(logs, axis=1) if atom is None else jnp.maximum(jnp.max(logs, axis=1), of_atom)
        top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0))
        matrix = jnp.exp(logs - top[:, None])
        if atom is not None:
            at_atom = jnp.exp(of_atom - top)[:, None]
            known = evaluation.weights[atom][..., None] * at_atom + evaluation.weights[c][..., None] * matrix
            matrix = jnp.concatenate([matrix, at_atom], axis=1) if self._free_atom else known
        return Kernels(matrix, top, evaluation._labelling.cases)

    def on(self, problem: Problem) -> Step:
        fixed = None if self.others else self.kernels(problem)

        def step(state: State) -> tuple[State, Array]:
            kernels, masses = fixed or self.kernels(self._given(problem, state)), self.pack(state)
            state = state | self.unpack(masses * kernels.gradient(masses))
            return state | self._others_moved(problem, state), kernels.log_likelihood(masses)

        return step

    def density_map(self, problem: Problem, state: State) -> State:
        """`fixed_point` for the density, given the other unknowns."""
        return self.unpack(self.pack(state) * self.kernels(problem).gradient(self.pack(state)))

    def fixed_point(self, problem: Problem, state: State) -> State:
        return self.density_map(self._given(problem, state), state) | self._others_map(problem, state)

    def _others_map(self, problem: Problem, state: State) -> State:
        """`fixed_point` for the other unknowns. A pass through it would hold a kernel matrix for each grid point."""
        if not self.others or any(unknown.is_curve for unknown in self.others):
            return self._others_moved(problem, state)
        layout = Layout.of({unknown.name: state[unknown.name] for unknown in self.others})
        moved = by_gradients(lambda problem, state: layout.flatten(self._others_moved(problem, state)))
        return layout.unflatten(moved(problem, state))

    def _total(self, problem: Problem, of_block: Callable[[Kernels], PyTree]) -> PyTree:
        """The sum of `of_block` over all the rows, in blocks that stay in the cache."""
        if not self.structure.is_rowwise:
            return of_block(self.kernels(problem))
        size = len(problem.rows.y)
        while size > policy().kernel_rows and size % 2 == 0:
            size //= 2
        blocks = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, size), -2, 0), problem.rows)
        parts = jax.lax.map(lambda rows: of_block(self.kernels(problem._replace(rows=rows))), blocks)
        return jax.tree.map(lambda part: part.sum(axis=0), parts)

    def _over_all_rows(self, problem: Problem, masses: Array) -> tuple[Array, Array]:
        """The log-likelihood and `Kernels.gradient`."""
        log_likelihood, ratios = self._total(
            problem, lambda block: (block.log_likelihood(masses), block.ratios(masses))
        )
        return log_likelihood, ratios / self.structure.labels._case_count(problem.rows)

    def objective(self, evaluation: Evaluation) -> Array:
        return -self._over_all_rows(self._given(evaluation.problem, evaluation.state), self.pack(evaluation.state))[0]

    @abstractmethod
    def run_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        """The solution, and the log-likelihood before each step and after the last, padded with NaN."""

    def _settled(self, problem: Problem, state: State) -> Solution:
        """The other unknowns' fixed point. It is no maximum, so the likelihood judges a jump only loosely."""
        looseness = _JUDGING_ROWS / jnp.maximum(problem.rows.weights.sum(), 10 * _JUDGING_ROWS)

        def step(state: State) -> tuple[State, Array]:
            found, path = self.run_with_path(self._given(problem, state), state)
            state = state | found.state
            return state | self._others_moved(problem, state), path[found.steps] * looseness

        # Squared scores stand in for the curvature, and are far too small where the density has a peak for each row.
        return iterate(step, problem.roughly(OUTER_TOLERANCE, OUTER_STEPS), state, self.others, may_swing=True)

    def solve_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        """`run_with_path`, with any other unknowns solved too."""
        if not self.others:
            return self.run_with_path(problem, state)
        outer = self._settled(problem, state)
        inner, path = self.run_with_path(self._given(problem, outer.state), state)
        return Solution(outer.state | inner.state, outer.converged & inner.converged, inner.steps), path

    def run(self, problem: Problem, state: State) -> Solution:
        return self.solve_with_path(problem, state)[0]

    def run_in_detail(self, problem: Problem, state: State) -> tuple[Solution, dict[str, Array]]:
        solution, path = self.solve_with_path(problem, state)
        problem = self._given(problem, solution.state)
        masses, nodes = self.pack(solution.state), len(problem.mixing.nodes)
        weight = jnp.asarray(self.structure.labels._case_count(problem.rows))
        log_likelihood, ratios, unresolved = self._total(
            problem, lambda block: (block.log_likelihood(masses), block.ratios(masses), block.unresolved_weight(nodes))
        )
        # The largest directional derivative of the mean log-likelihood bounds the gap to the maximum.
        details = {"certificate": jnp.max(ratios / weight) - 1, "unresolved": ratio(unresolved, weight)}
        return solution, details | {"path": path + self._log_jacobian(problem), "objective": -log_likelihood}

    def _log_jacobian(self, problem: Problem) -> Array:
        """What the log-likelihood gains on returning to the response's units."""
        rows = problem.rows
        return -problem.mixing.log_scale * jnp.sum(rows.weights * ((rows.y != 0) | (self.structure.atom is None)))


@dataclass(frozen=True)
class NearMaximum(MixingEstimator):
    """EM from a smooth first guess, stopped while the density is still smooth.

    Attributes:
        horizon: The most steps that can be taken.
    """

    rule: Literal["held-out", "likelihood-gap", "count"] = "held-out"
    horizon: int = 512

    def adopt(self, problem: Problem, state: State) -> State:
        return {STOP: jnp.zeros(())} | state

    @property
    def smooths(self) -> bool:
        return True

    def for_folds(self, problem: Problem, state: State) -> Problem:
        if self.rule == "likelihood-gap":
            return problem
        steps = namespace(state[STOP]).minimum(state[STOP], _MOST_STEPS_IN_A_FOLD)
        return problem.with_setup(steps=steps.astype(np.int32))

    def less_smoothed(self, problem: Problem, state: State) -> tuple[Estimator, Problem]:
        xp, steps = namespace(state[STOP]), state[STOP].astype(np.int32)
        later = xp.maximum(xp.minimum(_LATER * steps, _LATEST), steps)
        if self.rule == "held-out" and not is_traced(steps):  # its programs are compiled already
            return self, problem.with_setup(steps=later)
        return replace(self, rule="count"), problem.with_setup(folds=None, steps=later)

    def run_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        kernels, first = self.kernels(problem), self.pack(self.first_guess(problem))
        count = jnp.array(self.horizon) if self.rule == "likelihood-gap" else problem.mixing.steps
        assert count is not None
        if self.rule == "held-out":
            assert problem.mixing.folds is not None
            best = self._best_held_out(kernels, first, problem.mixing.folds, count == UNCHOSEN)
            count = jnp.where(count == UNCHOSEN, best, count)
        elif self.rule == "likelihood-gap":
            reference = kernel_estimate_likelihood(problem.rows.filled, problem.rows.weights)
            gap = _LIKELIHOOD_GAP * jnp.abs(reference + self._log_jacobian(problem))  # rule 6 is in the user's units

        def goes_on(last: Any) -> Array:
            if self.rule != "likelihood-gap":
                return last.steps < count
            is_near = reference - last.path[last.steps] < gap
            return (last.steps < count) & ((last.steps == 0) | ~is_near)

        def em_step(last: Any) -> Any:
            """m(θ) ← m(θ) · the mean over the rows of f(y | θ) / f(y) (Laird, 1978)."""
            steps, masses = last.steps + 1, last.masses * kernels.gradient(last.masses)
            return last._replace(
                steps=steps, masses=masses, path=last.path.at[steps].set(kernels.log_likelihood(masses))
            )

        path = jnp.full(self.horizon + 1, jnp.nan).at[0].set(kernels.log_likelihood(first))
        steps, masses, path = jax.lax.while_loop(goes_on, em_step, carried(steps=jnp.int32(0), masses=first, path=path))
        state = self.unpack(masses) | {STOP: steps.astype(masses.dtype)}
        stopped_by_rule = (steps < self.horizon) | (self.rule != "likelihood-gap")
        return Solution(state, stopped_by_rule & jnp.isfinite(path[steps]), steps), path

    def solve_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        """A count that changed with the other unknowns would leave them no fixed point, so it is chosen twice."""
        if not self.others or self.rule == "count":
            return super().solve_with_path(problem, state)

        def turn(state: State, max_steps: Array) -> tuple[State, tuple[Solution, Array]]:
            steps = self.run_with_path(self._given(problem, state), state)[0].steps
            counted = problem.with_setup(steps=steps)._replace(max_steps=max_steps)
            found = replace(self, rule="count").solve_with_path(counted, state)
            return found[0].state, found

        is_given = self.rule == "held-out" and problem.mixing.steps != UNCHOSEN
        most_steps = jnp.stack([jnp.where(is_given, 0, problem.max_steps), problem.max_steps])
        return jax.tree.map(lambda both: both[-1], jax.lax.scan(turn, state, most_steps)[1])

    def _best_held_out(self, kernels: Kernels, first: Array, folds: Array, is_wanted: AnyArray) -> Array:
        """The count of steps with the best held-out likelihood, sought until twice as many bring no gain."""
        held = (folds * kernels.weights).T
        training = kernels.weights[:, None] - held

        def em_step_in_each_fold(last: Any) -> Any:
            density = jnp.maximum(kernels.matrix @ last.masses, 1e-30)
            score = jnp.sum(held * jnp.log(density))
            is_better = (score > last.best_score + 1e-3) | (last.steps <= 1)
            return last._replace(
                steps=last.steps + 1,
                masses=last.masses * ratio(kernels.matrix.T @ (training / density), training.sum(axis=0), 1.0),
                best=jnp.where(is_better, last.steps, last.best),
                best_score=jnp.where(is_better, score, last.best_score),
            )

        def goes_on(last: Any) -> Array:
            return is_wanted & (last.steps <= self.horizon) & (last.steps < 2 * last.best + 10)

        masses = jnp.repeat(first[:, None], len(folds), axis=1)
        start = carried(steps=jnp.array(0), masses=masses, best=jnp.array(0), best_score=jnp.array(-jnp.inf))
        return jax.lax.while_loop(goes_on, em_step_in_each_fold, start).best

    def density_map(self, problem: Problem, state: State) -> State:
        """The estimate is the chosen count of steps from the first guess; that count is held fixed."""
        stop = jnp.round(jax.lax.stop_gradient(state[STOP]))
        masses = after_steps(self.kernels(problem), self.pack(self.first_guess(problem)), stop.astype(int))
        return self.unpack(masses) | {STOP: stop}


@dataclass(frozen=True)
class PredictiveRecursion(MixingEstimator):
    """Newton's (2002) recursion, averaged over seeded orders of the rows.

    At the i-th row, m ← m + γᵢ (posterior − m), with the gain γᵢ = (i + 1) ** −0.67.
    """

    def density_map(self, problem: Problem, state: State) -> State:
        kernels, orders = self.kernels(problem), problem.mixing.visits
        assert orders is not None and problem.mixing.copies is not None
        # A row is visited once for each copy it stands for; a padding visit has no weight.
        visit_weights = jnp.append(kernels.weights / problem.mixing.copies, 0)[orders]
        gains = 1 - (1 - (1 + jnp.maximum(jnp.cumsum(visit_weights, axis=0), 1)) ** -_RECURSION_DECAY) ** visit_weights

        def visit(masses: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            rows, gain = step
            joint = masses * jnp.take(kernels.matrix, rows, axis=0, mode="clip")
            posterior = ratio(joint, joint.sum(axis=1, keepdims=True), masses)
            return masses + gain[:, None] * (posterior - masses), None

        first = jnp.repeat(self.pack(self.first_guess(problem))[None], orders.shape[1], axis=0)
        return self.unpack(jax.lax.scan(visit, first, (orders, gains))[0].mean(axis=0))

    def run_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        state, kernels = self.density_map(problem, state), self.kernels(problem)
        path = jnp.stack([kernels.log_likelihood(self.pack(s)) for s in (self.first_guess(problem), state)])
        return Solution(state, jnp.isfinite(path[1]), jnp.array(1, jnp.int32)), path
