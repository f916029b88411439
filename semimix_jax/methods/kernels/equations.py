"""A sweep's fixed point as equations in totals: θ = update(θ, Σ wᵢ Kᵢ sᵢ(θ)).

All unknowns are updated at once from one state, and coefficients by scoring. That is no way to iterate, but it has the
sweep's fixed point, and so its sandwich. The centring of each term of a sum becomes a further unknown.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import State
from semimix_jax.core.regression import WorkingValues
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import working_values
from semimix_jax.numerics.arrays import Coefficients
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.maximise import Block, block_statistics, plan_stages, solve_block, weighted
from semimix_jax.solve.scoring import LONGEST_STEP
from semimix_jax.solve.sweeps import Sweep

LEVEL = "level/"  # before the name of a term, for what its centring takes from it


class Equation(NamedTuple):
    """Statistics of each row, for a unit of its weight; the smoother that totals them; and what the totals give.

    `solve` takes a state, and for each statistic its totals under each power of the distance.
    """

    smoother: int | None
    statistics: Sequence[Array]
    solve: Callable[[State, list[list[Array]]], State]


@functools.lru_cache(maxsize=256)
def has_equations(sweep: Sweep) -> bool:
    """Whether no update of a curve needs every row at every grid point."""
    structure = sweep.structure
    if (
        sweep.free != structure.unknowns
        or not all(u.is_formula and not u.prior and not _lacks_an_intercept(u) for u in sweep.free)
        or not structure.curves
    ):
        return False
    if sweep.pointwise is not None:
        return sweep.reduction is not None
    stages = plan_stages(structure, sweep.free)
    numerical = [unknown for stage in stages for unknown in stage.numerical]
    curves = [u for stage in stages for u in stage.scored if u.is_curve]
    return all(not u.is_curve and not u.tie and len(u.uses) <= 1 for u in numerical) and all(
        _has_information(structure, unknown) for unknown in curves
    )


def _has_information(structure: Structure, unknown: Unknown) -> bool:
    """Otherwise scoring takes it from all the rows together, and a statistic is not of one row alone."""
    if unknown.by_component:
        return True
    ((c, name),) = unknown.uses
    family = structure.families[c]
    return name in jax.eval_shape(lambda params: family.information(**params), dict.fromkeys(family.domains, 0.5))


def equations(sweep: Sweep, evaluation: Evaluation) -> list[Equation]:
    """Those of a sweep, at the state of `evaluation`."""
    problem = evaluation.problem
    if sweep.pointwise is not None:

        def step(state: State, totals: list[list[Array]]) -> State:
            return sweep.on(problem._replace(totals=totals[0][0]))(state)[0]

        return [Equation(sweep.pointwise, [sweep.statistics(problem)], step)]
    evaluation = replace(evaluation, frequency=(evaluation.frequency > 0).astype(float))
    shares, found = evaluation.shares, []
    working = functools.cache(lambda base: working_values(base, evaluation, shares))
    for stage in plan_stages(sweep.structure, sweep.free):
        found += [_closed(evaluation, shares, stage.smoother, block) for block in stage.closed]
        for unknown in (*stage.scored, *stage.numerical):
            found += _scored(evaluation, unknown, working(sweep.structure.base_of(unknown)))
    return found


def levels(structure: Structure) -> State:
    """The further unknowns, at zero."""
    terms = [unknown for unknown in structure.unknowns if unknown.base is not None]
    return {LEVEL + term.name: jnp.zeros(len(term.keys) - term.by_component) for term in terms}


def _closed(evaluation: Evaluation, shares: Sequence[Array], smoother: int | None, block: Block) -> Equation:
    def solve(_: State, totals: list[list[Array]]) -> State:
        sums = [total[0] if smoother is not None else total[0][..., 0] for total in totals]
        return solve_block(block, sums, evaluation.problem.floor)

    return Equation(smoother, [weighted(*request) for request in block_statistics(evaluation, shares, block)], solve)


def _scored(evaluation: Evaluation, unknown: Unknown, working: WorkingValues) -> list[Equation]:
    """A curve is refitted to its working responses, and coefficients take a step along their scores."""

    def beside_baseline(values: Array) -> Array:
        return values[1:] - values[0] if unknown.by_component else values

    def coefficients(state: State) -> Coefficients:
        return beside_baseline(unknown.link.to_coefficients(unknown, state[unknown.name]))

    name, regression = unknown.name, formula_of(unknown).regression(unknown, evaluation)
    target = beside_baseline(working.scores)
    if unknown.is_curve:
        target += working.information * regression.fitted(coefficients(evaluation.state))

    def solve(state: State, totals: list[list[Array]]) -> State:
        new = regression.solve(totals[0])
        if not unknown.is_curve:
            longest = jnp.inf if unknown.domain.link == "identity" else LONGEST_STEP
            new = coefficients(state) + jnp.clip(new, -longest, longest)
        if unknown.base is not None:
            new -= state[LEVEL + name][:, None, None] * (jnp.arange(len(regression.design)) == 0)[:, None]
        new = jnp.concatenate([jnp.zeros_like(new[:1]), new]) if unknown.by_component else new
        return {name: unknown.link.from_coefficients(unknown, new, evaluation.problem.floor).reshape(state[name].shape)}

    def centre(state: State, totals: list[list[Array]]) -> State:
        return {LEVEL + name: state[LEVEL + name] + ratio(totals[0][0][:, 0], totals[1][0][0])}

    update = Equation(unknown.smoother, [regression.statistics(working.information, target)], solve)
    if unknown.base is None:
        return [update]
    heights = regression.intercepts(coefficients(evaluation.state))
    return [update, Equation(None, [heights, evaluation.frequency], centre)]


def _lacks_an_intercept(unknown: Unknown) -> bool:
    """The equations centre each term of a sum by its first coefficient, which a term that is a basis does not have."""
    return unknown.base is not None and not unknown.is_curve
