"""The nonparametric maximum likelihood estimate of a mixing distribution."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.mixing.estimators import OUTER_STEPS, OUTER_TOLERANCE, MixingEstimator, NearMaximum
from semimix_jax.methods.mixing.nodes import Kernels
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.linear_algebra import solve_positive
from semimix_jax.numerics.safe import carried, namespace, ratio
from semimix_jax.solve.binning import bin_response, worth_binning
from semimix_jax.solve.newton import rounding_of
from semimix_jax.solve.squarem import iterate

_NUDGES, _WIDTHS = 9, (5.0, 1.0, 0.2)  # across so many spacings of the grid, in turn
_SMOOTH_STEPS = 10  # of EM, for the density of the start
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-3, 60
_LEAST_SHARE = 1e-3  # of a step; one that falls even so is not taken


@dataclass(frozen=True)
class FullMaximum(MixingEstimator):
    """The nonparametric maximum on the grid, by a primal-dual interior-point method.

    Many rows with no known columns are binned first. If the certificate on the real rows then falls short,
    the method runs again on those.
    """

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        """Atoms would pin the other unknowns where they began, so those first settle beside a smooth density."""
        state, score = super().start(problem, noise, number)
        if not self.others:
            return state, score
        smooth = NearMaximum(self.structure, self.held, rule="count", horizon=_SMOOTH_STEPS)
        rough = problem.with_setup(steps=jnp.int32(_SMOOTH_STEPS)).roughly(_ROUGH_TOLERANCE, _ROUGH_STEPS)
        settled = smooth._settled(rough, smooth.adopt(problem, state)).state
        return state | {unknown.name: settled[unknown.name] for unknown in self.others}, score

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """The masses of the atoms add up to 1."""
        counted = super().freedom(unknown, problem, units, state)
        return namespace(counted).maximum(counted - 1, 1.0) if unknown == self.mixing else counted

    def _others_moved(self, problem: Problem, state: State) -> State:
        """Slopes turn about the predictors' mean. About 0 they drag the atoms across the grid, and never settle."""
        moved, base = super()._others_moved(problem, state), self.mixing.base
        return moved | {base: moved[base].at[0].set(jax.lax.stop_gradient(state[base][0]))} if base else moved

    def _settled(self, problem: Problem, state: State) -> Solution:
        """Each step is shortened until it raises the likelihood, which then judges the jumps too."""
        if not self.structure.maximises_likelihood:
            return super()._settled(problem, state)

        def step(state: State) -> tuple[State, Array]:
            found, path = self.run_with_path(self._given(problem, state), state)
            state, level = state | found.state, path[found.steps]
            moved = self._others_moved(problem, state)

            def after(share: Array) -> State:
                return state | {name: state[name] + share * (moved[name] - state[name]) for name in moved}

            def falls(share: Array) -> Array:
                reached = self._over_all_rows(self._given(problem, after(share)), self.pack(state))[0]
                return (share > _LEAST_SHARE) & ~(reached >= level - rounding_of(level))

            share = jax.lax.while_loop(falls, lambda share: share / 2, jnp.ones((), level.dtype))
            return after(jnp.where(share > _LEAST_SHARE, share, 0)), level

        return iterate(step, problem.roughly(OUTER_TOLERANCE, OUTER_STEPS), state, self.others, climbs=True)

    def solve_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        """Then the intercept goes back to 0, with the nearby slopes that best put the atoms on the grid."""
        if (name := self.mixing.base) is None:
            return super().solve_with_path(problem, state)
        anchor, nodes = jnp.asarray(problem.mixing.anchor).at[0].set(0), problem.mixing.nodes
        one_spacing = (nodes[1] - nodes[0]) * ratio(anchor, anchor @ anchor) * (name not in self.held)

        def constrained(state: State, slopes: Array) -> State:
            return state | {name: formula_of(self.structure.base_of(self.mixing)).constrained(slopes, problem)}

        def turn(last: State, _: None) -> tuple[State, Array]:
            found = self._settled(problem, last)
            return constrained(found.state, found.state[name]), found.converged

        def solved(near: State) -> tuple[Solution, Array]:
            found, path = self.run_with_path(self._given(problem, near), near)
            return Solution(near | found.state, found.converged & converged[-1], found.steps), path

        def closer(centre: State, width: Array) -> tuple[State, tuple[Solution, Array]]:
            nudges = jnp.linspace(-width / 2, width / 2, _NUDGES)[:, None] * one_spacing
            nearby = jax.vmap(lambda nudge: constrained(centre, centre[name] + nudge))(nudges)
            if self.structure.maximises_likelihood:  # the way back to the grid may lose all that was gained
                start = constrained(state, state[name])
                nearby = jax.tree.map(lambda stack, own: jnp.concatenate([stack, own[None]]), nearby, start)
            found, paths = jax.lax.map(solved, nearby)
            best = jnp.nanargmax(paths[jnp.arange(len(paths)), found.steps])
            found, path = jax.tree.map(lambda each: each[best], (found, paths))
            return found.state, (found, path)

        settled, converged = jax.lax.scan(turn, state, length=2)
        return jax.tree.map(lambda each: each[-1], jax.lax.scan(closer, settled, jnp.array(_WIDTHS))[1])

    def run_with_path(self, problem: Problem, state: State) -> tuple[Solution, Array]:
        accuracy = 1e-5 if problem.rows.y.dtype == jnp.float64 else 3e-3

        def maximum(of: Problem) -> tuple[Solution, Array]:
            """It is certified on all the rows: no node's `gradient` may exceed 1 (Lindsay, 1983)."""
            masses, steps, path = _interior_point(self.kernels(of), problem.max_steps)
            log_likelihood, gradient = self._over_all_rows(problem, masses)
            is_certified = jnp.max(gradient) - 1 < accuracy
            return Solution(self.unpack(masses), is_certified, steps), path.at[steps].set(log_likelihood)

        def on_the_rows(last: Any) -> Any:
            # The rows depend on the loop's flag, or the compiler would move the pass out of the loop and always run it.
            solution, path = maximum(problem.with_rows(y=jnp.where(last.is_binned, problem.rows.y, 0)))
            return last._replace(solution=solution, path=path, is_binned=False)

        if not worth_binning(problem):
            return maximum(problem)
        solution, path = maximum(bin_response(self.structure, problem)[0])
        # A loop of at most one pass, because a batched `cond` would run both branches.
        first = carried(solution=solution, path=path, is_binned=True)
        end = jax.lax.while_loop(lambda last: last.is_binned & ~last.solution.converged, on_the_rows, first)
        return end.solution, end.path


def _interior_point(kernels: Kernels, max_steps: Array, most: int = 100) -> tuple[Array, Array, Array]:
    """The masses, the steps taken, and the path of the log-likelihood.

    It minimises f(x) = Σ x − Σ w log(A x) over x ≥ 0, whose solution sums to 1 (Koenker & Mizera, 2014). With the slack
    s, each step is Newton's on ∇f(x) = s and x · s = μ, for a μ that falls to 0 (Nocedal & Wright, 2006, section 19.3):

        (∇²f + diag(s / x)) Δx = μ / x − ∇f,    Δs = (μ − s Δx) / x − s
    """
    matrix, weights = kernels.matrix, kernels.weights / kernels.weights.sum()
    size, eps = matrix.shape[1], jnp.finfo(matrix.dtype).eps

    def advance(last: Any) -> Any:
        x, slack, density = last.x, last.slack, kernels.density(last.x)
        gradient = 1 - weights / density @ matrix
        root_of_hessian = matrix * (jnp.sqrt(weights) / density)[:, None]
        system = root_of_hessian.T @ root_of_hessian + jnp.diag(slack / x)

        # μ falls twentyfold once ∇f = s nearly holds, and only by half before.
        infeasibility = jnp.max(jnp.abs(gradient - slack) / (1 + slack))
        mu = jnp.mean(x * slack) * jnp.clip(infeasibility, 0.05, 0.5)
        scale = jax.lax.rsqrt(jnp.diag(system))
        balanced = system * scale[:, None] * scale + 100 * eps * jnp.eye(size)
        change = scale * solve_positive(balanced, scale * (mu / x - gradient))
        slack_change = (mu - slack * change) / x - slack

        # Each variable keeps 1% of its value, and each row 30% of its density, so that Newton's model holds.
        fall_of_densities = jnp.max(-(matrix @ change) / density * (weights > 0))
        shrinkage = jnp.maximum(jnp.max(-change / x) / 0.99, fall_of_densities / 0.7)
        new_x = x + change / jnp.maximum(1, shrinkage)
        new_slack = slack + slack_change / jnp.maximum(1, jnp.max(-slack_change / slack) / 0.99)

        # The duality gap x · s bounds what is left to gain.
        has_failed = ~jnp.isfinite(jnp.sum(new_x + new_slack))
        return last._replace(
            steps=last.steps + 1,
            x=jnp.where(has_failed, x, new_x),
            slack=jnp.where(has_failed, slack, new_slack),
            is_done=has_failed | ((x @ slack < 1e4 * eps**1.1) & (infeasibility < jnp.sqrt(eps))),
            path=last.path.at[last.steps].set(kernels.log_likelihood(x / x.sum())),
        )

    ones, path = jnp.ones(size, matrix.dtype), jnp.full(most + 1, jnp.nan)
    first = carried(steps=jnp.int32(0), x=ones / size, slack=ones, is_done=jnp.array(False), path=path)
    end = jax.lax.while_loop(lambda last: ~last.is_done & (last.steps < jnp.minimum(most, max_steps)), advance, first)
    # At the solution either a mass or its slack is 0.
    masses = jnp.where((end.x < 0.01 * end.slack) & (end.x < jnp.sqrt(eps)), 0, end.x)
    return masses / masses.sum(), end.steps, end.path
