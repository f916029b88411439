"""What every estimator offers the compiler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.observations import weighted_sum
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.squarem import iterate
from semimix_jax.solve.sweeps import Step, Sweep

COLLAPSE_PENALTY = 1e9
_THIN_COMPONENT_PENALTY = 10.0  # in log-likelihood: about what a component gains by fitting a row or two exactly
_RESTARTS = 10  # with these, 99% of the papers' simulated samples reach their best optimum


@dataclass(frozen=True)
class Estimator(ABC):
    """A way from a problem to a state. It holds no arrays, so it is a static argument of compiled code.

    Attributes:
        held: Keys of `Fit.params` that keep their value in the state: one weight or all, and any parameters.
        sweeps: The EM sweeps inside a step.
        notes: Further lines of the printed plan.
        is_resumable: Whether it can go on from any state. Otherwise it runs from a first guess to its own stop.
    """

    structure: Structure
    held: frozenset[str] = frozenset()
    is_likelihood: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    notes: ClassVar[tuple[tuple[str, str], ...]] = ()

    @abstractmethod
    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        """Start `number` of a series, and a log-likelihood of it that counts in the choice among optima.

        The first few are the likeliest to succeed. `noise` is standard normal, with the shape of `noise_shape`.
        """

    @abstractmethod
    def on(self, problem: Problem) -> Step:
        """Prepare the data once and return the step."""

    def run(self, problem: Problem, state: State) -> Solution:
        """Iterate to the estimate. This is not differentiable."""
        return iterate(self.on(problem), problem, state, self.structure.with_priors(self.free))

    def run_in_detail(self, problem: Problem, state: State) -> tuple[Solution, dict[str, Array]]:
        """`run`, with whatever else it finds on the way. An "objective" among that saves computing it again."""
        return self.run(problem, state), {}

    def fixed_point(self, problem: Problem, state: State) -> State:
        """The map M with estimate = M(estimate), whose derivatives give every row's influence."""
        return self.on(problem)(state)[0]

    def objective(self, evaluation: Evaluation) -> Array:
        """Lower is better. Twice a difference is on the scale of a chi-squared statistic."""
        return -evaluation.log_likelihood

    def penalty(self, evaluation: Evaluation) -> Array:
        """What a start forfeits for a component that has collapsed or rests on too few rows."""
        structure, penalty = self.structure, jnp.zeros(())
        if (own_penalty := em_rules_of(structure).penalty(evaluation)) is not None:
            return own_penalty
        if len(structure.spread_out) == 1:
            return penalty
        for c in _own_scales(structure):
            share = evaluation.frequency * evaluation.memberships[c]
            coefficients = sum(formula_of(u).rows_needed(u, evaluation) for u in structure.owned_by(c))
            rows = jnp.sum(share) / jnp.minimum(1, jnp.max(evaluation.frequency))
            is_spiked = _above_the_floor(evaluation, c) > 0
            penalty += COLLAPSE_PENALTY * (jnp.sum(share * (is_spiked - 0.25)) > 0)
            penalty += _THIN_COMPONENT_PENALTY * (rows < 2 * coefficients)
        return penalty

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        return unknown.form.freedom(unknown, problem, units, state)

    def with_fixed(self, problem: Problem, key: str) -> tuple["Estimator", Problem]:
        """The estimator and problem that leave one global parameter, and the labels, as the state has them."""
        return replace(self, structure=replace(self.structure, alike=()), held=frozenset([key])), problem

    def for_folds(self, problem: Problem, state: State) -> Problem:
        """The problem for the refits that score a bandwidth, which need not repeat the choices made for `state`."""
        return problem

    def less_smoothed(self, problem: Problem, state: State) -> tuple["Estimator", Problem]:
        """For one that `smooths`: one with which that bias has mostly gone, and its problem."""
        raise NotImplementedError

    @property
    def smooths(self) -> bool:
        """Whether it smooths of itself, as by stopping early."""
        return False

    @property
    def has_jackknife(self) -> bool:
        """Whether the estimate changes smoothly as whole rows leave."""
        return True

    def adapted(self, problem: Problem, earlier: Problem) -> tuple[Problem, Flag]:
        """The problem with its `setup` remade for its own rows from one made for `earlier`'s, and whether it serves."""
        return problem, True

    @property
    def for_passes(self) -> "Estimator":
        """The estimator whose `fixed_point` is cheapest to take for many case weights."""
        return self

    @property
    def scout(self) -> "Estimator":
        """The estimator that ranks starts. Its best state is handed to `adopt`."""
        return self

    def adopt(self, problem: Problem, state: State) -> State:
        """Complete a state that holds only the model's own unknowns."""
        return state

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        return ()

    @property
    def reduced(self) -> Sweep | None:
        """The only sweep, if kernel-weighted totals are all that it needs of the rows."""
        (first, *others) = self.sweeps or (None,)
        return first if first and not others and first.pointwise is not None and first.reduction else None

    @property
    def restarts(self) -> int:
        """How many starts to try by default."""
        structure = self.structure
        has_parameters = any(unknown.uses for unknown in structure.formulas)
        usual = _RESTARTS if has_parameters and len(structure.spread_out) > 1 else 1
        return em_rules_of(structure).restarts(structure) or usual

    @property
    def searches_a_sample(self) -> bool:
        """Whether starts are tried on `Problem.sample`. Reduced data are small enough as they are."""
        reduction = self.structure.reduction
        return bool(self.sweeps) and (reduction is None or reduction.kind != "pooled")

    @property
    def free(self) -> tuple[Unknown, ...]:
        """The unknowns that a step changes."""
        unknowns = self.structure.unknowns
        is_held = {u.name: (all if u.by_component else any)(key in self.held for key in u.keys) for u in unknowns}
        # Slopes that are tied to held ones cannot move either.
        ties = {u.tie for u in unknowns if u.tie and is_held[u.name]}
        return tuple(u for u in unknowns if not is_held[u.name] and u.tie not in ties)


def gain_of_spikes(evaluation: Evaluation) -> Scalar:
    """What the log-likelihood owes to scales below their floor, which does not hold those that have predictors.

    Such a scale can rightly be tiny at some rows, as an error that is proportional to x is. But it can also shrink onto
    a few that its mean passes through, and gain without bound. So starts are ranked without this.
    """
    gain: Scalar = 0.0
    for c, scales in _own_scales(evaluation.structure).items():
        if any(scale.on_link_scale for scale in scales):
            gain += weighted_sum(evaluation.frequency, jnp.fmax(_above_the_floor(evaluation, c), 0))
    return gain


def _own_scales(structure: Structure) -> dict[int, list[Unknown]]:
    """For each continuous component that could collapse, the parameters by which it would."""
    components = () if structure.is_discrete else structure.spread_out
    scales = {c: [u for u in structure.owned_by(c) if u.domain.link == "log"] for c in components}
    return {c: own for c, own in scales.items() if own}


def _above_the_floor(evaluation: Evaluation, component: int) -> Array:
    """Each row's log density, less the height that the scale floor gives, whatever the family calls its scale."""
    problem = evaluation.problem
    log_height = evaluation.log_densities[component] - jnp.log(0.3)  # a little under the standard normal's peak of 0.4
    excess = log_height + jnp.log(problem.floor)
    if evaluation.structure.families[component].support != "positive":
        return excess
    # Near 0 such a density can rightly have any height, but that of log y cannot.
    return jnp.minimum(excess, log_height + jnp.log(evaluation.responses[component] * problem.scale_floor))


def noise_shape(structure: Structure, problem: Problem) -> tuple[int, int]:
    """For each component: three numbers for its place, and one for each column that it might follow."""
    columns = (*problem.rows.designs, *problem.rows.covariates)
    return len(structure.names), 3 + sum(len(column) if column.ndim > 1 else 1 for column in columns)
