"""Likelihood estimators made of EM sweeps: shared labels, local likelihood, and backfitting."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import PILOT, Problem, Solution, State
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.solve.binning import bin_response, worth_binning
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import has_closed_form
from semimix_jax.solve.squarem import iterate, maximises_likelihood
from semimix_jax.solve.starts import draw_groups, fit_to_groups, flat_state
from semimix_jax.solve.sweeps import Step, Sweep

_OFF_BOUNDARY = 0.02  # EM never moves a weight of exactly zero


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
        if not self.searches_a_sample or not self.structure.em_rules.starts_from_groups:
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
        rules, step = self.structure.em_rules, self.on(problem)

        def several(state: State) -> tuple[State, Array | None]:
            return jax.lax.fori_loop(0, rules.steps_as_one, lambda _, last: step(last[0]), (state, jnp.zeros(())))

        whole, climbs = step if rules.steps_as_one == 1 else several, maximises_likelihood(self.structure)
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
        is_fine = width < self.structure.em_rules.widest_cell  # far outliers make the cells coarse
        is_done = is_fine & (not self.structure.em_rules.polishes)
        final = self._iterate(
            problem._replace(max_steps=problem.max_steps * ~is_done),
            jax.tree.map(lambda a, b: jnp.where(is_fine, a, b), rough.state, state),
        )
        final = final._replace(converged=jnp.where(is_done, rough.converged, final.converged))
        return final._replace(steps=rough.steps + final.steps)


@dataclass(frozen=True)
class LocalLikelihood(SharedLabels):
    """The kernel-weighted likelihood, maximised separately at each grid point (Cao & Yao, section 2.1)."""

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        return (Sweep.of_curves(self.structure),)

    def run(self, problem: Problem, state: State) -> Solution:
        return run_sweep(self.sweeps[0], problem, state)


@dataclass(frozen=True)
class Backfit(SharedLabels):
    """Global unknowns maximise the likelihood given the curves, and the curves their local likelihoods."""

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        structure = self.structure
        global_unknowns = tuple(unknown for unknown in self.free if not unknown.is_curve)
        # Curves come first, so that the jackknife's single step sees how they shrink a spread.
        return (Sweep.of_curves(structure), Sweep(structure, global_unknowns, held=self.held))

    @property
    def scout(self) -> Estimator:
        return SharedLabels(self.structure)


@dataclass(frozen=True)
class OneStep(Estimator):
    """A pilot with everything local, then the global unknowns, then the curves again (Huang & Yao, 2.3–2.5).

    The state keeps the pilot, so that the sandwich carries its error through the later stages.
    """

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        return (Sweep.of_pilot(self.structure), *Backfit(self.structure).sweeps[::-1])

    @property
    def scout(self) -> Estimator:
        return SharedLabels(self.structure)

    def with_fixed(self, problem: Problem, key: str) -> tuple[Estimator, Problem]:
        return Backfit(self.structure).with_fixed(problem, key)

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        return self.adopt(problem, self.scout.start(problem, noise, number)[0]), 0.0

    def adopt(self, problem: Problem, state: State) -> State:
        points = len(problem.smoothers[0].grid)
        pilot = {
            u.name: state[u.name] if u.is_curve else jnp.repeat(state[u.name][..., None], points, -1)
            for u in self.structure.unknowns
        }
        weights = self.structure.weights
        if weights and not weights.on_link_scale:
            pilot[WEIGHTS] = pilot[WEIGHTS] + _OFF_BOUNDARY * (1 / len(self.structure.names) - pilot[WEIGHTS])
        return self._join(pilot, state)

    def _split(self, state: State) -> tuple[State, State]:
        names = [unknown.name for unknown in self.structure.unknowns]
        return {name: state[PILOT + name] for name in names}, {name: state[name] for name in names}

    def _join(self, pilot: State, final: State) -> State:
        return final | {PILOT + name: value for name, value in pilot.items()}

    def _with_curves_of(self, source: State, state: State) -> State:
        return state | {u.name: source[u.name] for u in self.structure.curves}

    def on(self, problem: Problem) -> Step:
        first, second, third = (sweep.on(problem) for sweep in self.sweeps)

        def step(state: State) -> tuple[State, None]:
            pilot, final = self._split(state)
            pilot, _ = first(pilot)
            middle, _ = second(self._with_curves_of(pilot, final))
            final, _ = third(self._with_curves_of(final, middle))
            return self._join(pilot, final), None

        return step

    def run(self, problem: Problem, state: State) -> Solution:
        pilot, final = self._split(state)
        first = run_sweep(self.sweeps[0], problem, pilot)
        second = run_sweep(self.sweeps[1], problem, self._with_curves_of(first.state, final))
        third = run_sweep(self.sweeps[2], problem, self._with_curves_of(final, second.state))
        return Solution(
            self._join(first.state, third.state),
            first.converged & second.converged & third.converged,
            first.steps + second.steps + third.steps,
        )
