"""The papers' estimators for curves: local likelihood, backfitting and the one-step fit; and when each applies."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from semimix_jax.core.problem import PILOT, Problem, Solution, State
from semimix_jax.core.structure import WEIGHTS, Structure
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.solve.em import SharedLabels, run_sweep
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.sweeps import Step, Sweep

_OFF_BOUNDARY = 0.02  # EM never moves a weight of exactly zero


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


def default_for_kernels(structure: Structure) -> tuple[str, str] | None:
    """The method and the reason for it, if the model has any."""
    if not structure.smoothers:
        return None
    if not structure.is_rowwise:
        return "em", "rows share their labels, and so do all grid points"
    if obstacle := obstacle_to_local_likelihood(structure, "local"):
        return "em", f"{obstacle}, so all grid points share one set of labels"
    return "local", "every unknown is local in one covariate and labels cannot swap"


def obstacle_to_local_likelihood(structure: Structure, method: str) -> str | None:
    has_global = bool(structure.global_formulas)
    if not structure.smoothers:
        return "no unknown is local"
    if structure.penalised:
        return "a Spline or a Random has no local likelihood"
    if structure.has_terms_in_sums:
        return "the terms of a sum are found by local scoring"
    if structure.index_smoother is not None:
        return None
    if len(structure.smoothers) > 1:
        return "there are several smoothers"
    if method == "one-step" and any(u.tie or u.addends for u in structure.unknowns):
        return "tied slopes and offsets have no local pilot"
    if method != "local":
        return None if has_global else "no unknown is global"
    if has_global:
        return "some unknowns are global"
    if any(unknown.scored for unknown in structure.unknowns):
        return "the curves are found by local scoring"
    return "labels could swap between grid points" if structure.labels_can_swap else None
