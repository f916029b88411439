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

from semimix_jax.estimators.steps import scoring
from semimix_jax.estimators.steps.maximise import Block, block_statistics, plan_stages, solve_block, weighted
from semimix_jax.estimators.steps.sweeps import Sweep
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.problem import State
from semimix_jax.model.structure import Structure, Unknown
from semimix_jax.numerics.safe import ratio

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
    if sweep.free != structure.unknowns or structure.unknowns != structure.formulas or not structure.smoothers:
        return False
    if sweep.pointwise is not None:
        return sweep.reduction is not None
    stages = plan_stages(structure, sweep.free)
    numerical = [unknown for stage in stages for unknown in stage.numerical]
    curves = [u for stage in stages for u in stage.scored if u.smoother is not None]
    return all(u.smoother is None and not u.tie and len(u.uses) <= 1 for u in numerical) and all(
        _has_information(structure, unknown) for unknown in curves
    )


def _has_information(structure: Structure, unknown: Unknown) -> bool:
    """Otherwise scoring takes it from all the rows together, and a statistic is not of one row alone."""
    if unknown.by_component:
        return True
    ((c, name),) = unknown.uses
    family = structure.families[c]
    return name in jax.eval_shape(lambda params: family.information(**params), dict.fromkeys(family.domains, 0.5))


def equations(sweep: Sweep, seen: Evaluation) -> list[Equation]:
    """Those of a sweep, at the state of `seen`."""
    problem = seen.problem
    if sweep.pointwise is not None:

        def step(state: State, totals: list[list[Array]]) -> State:
            return sweep.on(problem._replace(totals=totals[0][0]))(state)[0]

        return [Equation(sweep.pointwise, [sweep.statistics(problem)], step)]
    seen = replace(seen, frequency=(seen.frequency > 0).astype(float))
    shares, found = [seen.frequency * part for part in seen.expectation_step[1]], []
    working = functools.cache(lambda base: scoring.working_values(seen, shares, base))
    for stage in plan_stages(sweep.structure, sweep.free):
        found += [_closed(seen, shares, stage.smoother, block) for block in stage.closed]
        for unknown in (*stage.scored, *stage.numerical):
            found += _scored(seen, unknown, *working(sweep.structure.base_of(unknown)))
    return found


def levels(structure: Structure) -> State:
    """The further unknowns, at zero."""
    terms = [unknown for unknown in structure.unknowns if unknown.base is not None]
    return {LEVEL + term.name: jnp.zeros(len(term.keys) - term.by_component) for term in terms}


def _closed(seen: Evaluation, shares: Sequence[Array], smoother: int | None, block: Block) -> Equation:
    def solve(_: State, totals: list[list[Array]]) -> State:
        sums = [total[0] if smoother is not None else total[0][..., 0] for total in totals]
        return solve_block(block, sums, seen.problem.floor)

    return Equation(smoother, [weighted(*request) for request in block_statistics(seen, shares, block)], solve)


def _scored(seen: Evaluation, unknown: Unknown, slopes: Array, information: Array) -> list[Equation]:
    def beside_baseline(values: Array) -> Array:
        return values[1:] - values[0] if unknown.by_component else values

    design = jnp.ones((1, len(information))) if unknown.design is None else seen.designs[unknown.design]
    name, windows, target = unknown.name, seen.windows.get(unknown.smoother), beside_baseline(slopes)  # type: ignore[arg-type]
    if windows is not None:
        at_rows = windows.interpolate(beside_baseline(scoring.to_link(unknown, seen.state[name])))
        target += information * jnp.sum(at_rows * design, axis=1)

    def solve(state: State, totals: list[list[Array]]) -> State:
        new = scoring.least_squares(totals[0], None if windows is None else windows.smoother.kernel)
        if windows is None:
            longest = jnp.inf if unknown.domain.link == "identity" else scoring.LONGEST_STEP
            new = beside_baseline(scoring.to_link(unknown, state[name])) + jnp.clip(new, -longest, longest)
        if unknown.base is not None:
            new -= state[LEVEL + name][:, None, None] * (jnp.arange(len(design)) == 0)[:, None]
        new = jnp.concatenate([jnp.zeros_like(new[:1]), new]) if unknown.by_component else new
        return {name: scoring.from_link(unknown, new, seen).reshape(state[name].shape)}

    def centre(state: State, totals: list[list[Array]]) -> State:
        return {LEVEL + name: state[LEVEL + name] + ratio(totals[0][0][:, 0], totals[1][0][0])}

    found = [Equation(unknown.smoother, [scoring.least_squares_statistics(design, information, target)], solve)]
    return found if unknown.base is None else [*found, Equation(None, [at_rows[:, 0], seen.frequency], centre)]
