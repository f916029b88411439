"""EM: the estimator that repeats a sweep until nothing moves."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.solve.binning import bin_response, worth_binning
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import has_closed_form
from semimix_jax.solve.squarem import iterate
from semimix_jax.solve.starts import draw_groups, fit_to_groups, flat_state
from semimix_jax.solve.sweeps import Step, Sweep


def run_sweep(sweep: Sweep, problem: Problem, state: State) -> Solution:
    step, by_site = sweep.on(problem), sweep.pointwise is not None
    if not sweep.sets_weights:
        return iterate(step, problem, state, sweep.free, by_site=by_site)
    # Where events are rare the weights swing widely, which would stall the acceleration.
    solution = iterate(step, problem, state, [u for u in sweep.free if u.name != WEIGHTS], by_site=by_site)
    return solution._replace(state=solution.state | {WEIGHTS: step(solution.state)[0][WEIGHTS]})


@dataclass(frozen=True)
class SharedLabels(Estimator):
    """EM with one set of labels for all grid points (Huang, Li & Wang, section 3.3); plain EM with no grid."""

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        return (Sweep(self.structure, self.free, held=self.held),)

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        structure, state = self.structure, flat_state(self.structure, problem, number)
        has_no_groups = len(structure.spread_out) == 1 and structure.has_only_formulas
        if has_no_groups and not has_closed_form(structure, structure.formulas):
            return state, 0.0  # the solver's first steps do as well, and are compiled anyway
        if not self.searches_a_sample or not em_rules_of(self.structure).starts_from_groups:
            return state, 0.0  # pooled counts have one optimum
        evaluation = Evaluation.of_rows(self.structure, problem).at(state)
        return fit_to_groups(evaluation, draw_groups(evaluation, noise, number)), 0.0

    def on(self, problem: Problem) -> Step:
        steps = [sweep.on(problem) for sweep in self.sweeps]

        def step(state: State) -> tuple[State, Array | None]:
            for each in steps:
                state, merit = each(state)
            return state, merit

        return step

    def _iterate(self, problem: Problem, state: State) -> Solution:
        rules, step = em_rules_of(self.structure), self.on(problem)

        def several(state: State) -> tuple[State, Array | None]:
            return jax.lax.fori_loop(0, rules.steps_as_one, lambda _, last: step(last[0]), (state, jnp.zeros(())))

        whole, climbs = step if rules.steps_as_one == 1 else several, self.structure.maximises_likelihood
        return iterate(
            whole, problem, state, self.structure.with_priors(self.free), patience=rules.steps_with_jumps, climbs=climbs
        )

    def run(self, problem: Problem, state: State) -> Solution:
        if len(self.sweeps) == 1 and self.sweeps[0].sets_weights:
            return run_sweep(self.sweeps[0], problem, state)
        if self.structure.is_discrete or not worth_binning(problem):
            return self._iterate(problem, state)
        binned, width = bin_response(self.structure, problem)
        rough = self._iterate(binned, state)
        is_fine = width < em_rules_of(self.structure).widest_cell  # far outliers make the cells coarse
        is_done = is_fine & (not em_rules_of(self.structure).polishes)
        final = self._iterate(
            problem._replace(max_steps=problem.max_steps * ~is_done),
            jax.tree.map(lambda a, b: jnp.where(is_fine, a, b), rough.state, state),
        )
        final = final._replace(converged=jnp.where(is_done, rough.converged, final.converged))
        return final._replace(steps=rough.steps + final.steps)
