"""The maximum of a likelihood that has no kernels and no closed M-step, with any priors, by Newton's method."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.lax import stop_gradient

from semimix_jax.core.coordinates import Bounds
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.solve.descent import Descent, Memory, newton_map
from semimix_jax.solve.em import SharedLabels
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.likelihood import Likelihood
from semimix_jax.solve.newton import TRUSTED_DAMPING, least_tolerance, minimise
from semimix_jax.solve.sweeps import Step


@dataclass(frozen=True)
class MaximumLikelihood(SharedLabels):
    """It starts as EM does, and takes EM's step until the likelihood's own curvature can be trusted."""

    notes = (("solver", "Newton's method on the likelihood, damped towards EM, with REML for any priors"),)

    @property
    def for_passes(self) -> Estimator:
        return SharedLabels(self.structure, self.held)

    def on(self, problem: Problem) -> Step:
        """EM's step. Where priors are free it has another fixed point, so one step of the solver takes its place."""
        if self.held or self.structure.maximises_likelihood:
            return super().on(problem)
        one_step = problem._replace(max_steps=jnp.int32(1))
        return lambda state: (self._maximised(one_step, state, damping=0.0).state, None)

    def fixed_point(self, problem: Problem, state: State) -> State:
        likelihood = self._likelihood(problem, state)
        return newton_map(likelihood, self._bounds(likelihood))

    def _iterate(self, problem: Problem, state: State) -> Solution:
        if self.sweeps[0].held_weight is not None:  # that constraint is not linear in the log-odds
            return super()._iterate(problem, state)
        has_rivals = len(self.structure.spread_out) > 1  # EM's steps then find the basin
        return self._maximised(problem, state, damping=1.0 if has_rivals else TRUSTED_DAMPING)

    def _maximised(self, problem: Problem, state: State, damping: float) -> Solution:
        likelihood = self._likelihood(problem, state)
        bounds = self._bounds(likelihood)
        descent = Descent(likelihood, bounds, least_tolerance(problem.tolerance))
        end = minimise(descent, likelihood.x, Memory.first(likelihood), bounds, problem.max_steps, damping)
        # The last step is too short to need a trial, and it squares the error.
        x = bounds.clip(end.x + jnp.where(end.converged, end.step, 0))
        found = likelihood.coordinates.state(x) | end.memory.entries
        kept = {name: jnp.where(problem.max_steps > 0, value, state[name]) for name, value in found.items()}
        steps = jnp.clip(end.steps + end.converged, 0, problem.max_steps)
        return Solution(kept, end.converged, steps.astype(jnp.int32))

    def _likelihood(self, problem: Problem, state: State) -> Likelihood:
        return Likelihood(self.sweeps[0].observations(problem).at(state))

    def _bounds(self, likelihood: Likelihood) -> Bounds:
        is_held = likelihood.of_formulas(lambda unknown: unknown not in self.free)
        return likelihood.bounds.holding(is_held, stop_gradient(likelihood.x)) if self.held else likelihood.bounds
