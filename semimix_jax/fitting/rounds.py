"""The compiled work on one series of a batch: a single fit, or its continuation, ending in a record."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from semimix_jax.answers.records import FIRST_FAILURE, STATUSES, restored
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.inference.asymptotics import BOUNDARY
from semimix_jax.inference.quantities import shape_grids
from semimix_jax.model.ordering import ordered
from semimix_jax.model.problem import HellingerSetup, State
from semimix_jax.model.structure import INDEX
from semimix_jax.runtime.bandwidths import Rules, apply_rules
from semimix_jax.runtime.search import explore


class Shared(NamedTuple):
    """What is the same for every series of a block. `given` is in the user's units."""

    program: Program
    noise: Any
    given: State
    steps: Any
    rules: Rules
    undersmooth: bool
    own_bandwidths: tuple[bool, ...]
    splits: Any = None
    candidates: Any = None


class Series(NamedTuple):
    """What differs between series.

    Attributes:
        splits: The folds of cross-validation, unless they are shared.
        at_edge: Whether a bandwidth chosen on the host is at an end of its search.
        previous: The record of the round before, or None in the first.
    """

    program: Program
    splits: Any = None
    at_edge: Any = None
    previous: Arrays | None = None


def solve_series(shared: Shared, series: Series) -> Arrays:
    """At most `shared.steps` steps on one series."""
    program, previous = eqx.combine(shared.program, series.program), series.previous
    if previous is None:
        program, state, at_edge = _begin(program, shared, series)
    else:
        (program, state), at_edge = (
            restored(program, previous, shared.own_bandwidths, is_final=False),
            previous["at_edge"],
        )
    if (reduced := program.estimator.reduced) and any(shared.own_bandwidths):
        # One series at a time, so that its kernel stays in the cache.
        program = program.with_problem(
            program.problem._replace(totals=sequential_vmap(reduced.totals)(program.problem))
        )
    solution = program.estimator.run(program.problem._replace(max_steps=shared.steps), state)
    state = ordered(program.estimator.structure, program.problem, solution.state)

    status = _status(program, state, solution.converged, at_edge)
    is_fitted, own_grids = status < FIRST_FAILURE, [origin is not None for origin in series.program.units.origins]
    return {
        **{name: jnp.where(is_fitted, value, jnp.nan) for name, value in _estimates(program, state, own_grids).items()},
        **{f"empty/{number}": empty for number, empty in enumerate(program.windows(state)[1])},
        "status": status,
        "converged": solution.converged & is_fitted,
        "steps": solution.steps + (0 if previous is None else previous["steps"]),
        "at_edge": at_edge,
    }


def _begin(program: Program, shared: Shared, series: Series) -> tuple[Program, State, Array]:
    given = import_state(program, shared.given)
    at_edge = jnp.array(False) if series.at_edge is None else series.at_edge
    if shared.rules:
        pilot, _ = explore(program, shared.noise, given)
        splits = series.splits or shared.splits
        program, searches = apply_rules(program, pilot, shared.rules, splits, shared.undersmooth, shared.candidates)
        at_edge = _anywhere([search.at_edge for search in searches.values()])
    return program, explore(program, shared.noise, given)[0], at_edge


def _anywhere(flags: list[Array]) -> Array:
    return jnp.any(jnp.array([False, *map(jnp.any, flags)]))


def _status(program: Program, state: State, converged: Array, at_edge: Array) -> Array:
    problem = program.problem
    on_boundary, collapsed = [], [program.estimator.penalty(program.evaluate(state)) >= COLLAPSE_PENALTY]
    for unknown in program.estimator.structure.formulas:
        value, domain = state[unknown.name], unknown.domain
        if unknown.design is None and domain.is_spread:
            collapsed.append(problem.at_floor(value))
        elif unknown.design is None and not domain.open_below:
            on_boundary.append((value < domain.lower + BOUNDARY) | (value > domain.upper - BOUNDARY))
    doubts = {
        "bandwidth at edge": at_edge,
        "boundary": _anywhere(on_boundary),
        "empty windows": _anywhere(list(program.windows(state)[1])),
        "collapsed": _anywhere(collapsed),
        "not converged": ~converged,
        "invalid response": ~program.is_valid(),
        "too few rows": ~program.has_enough_rows(),
    }
    return jnp.max(jnp.array([STATUSES.index(name) * applies for name, applies in doubts.items()]))


def _estimates(program: Program, state: State, own_grids: list[bool]) -> Arrays:
    """The state, the bandwidths and any grids of the series' own, in the user's units."""
    problem, units = program.problem, program.units
    record = {f"state/{name}": value for name, value in export_state(program, state).items()}
    for number, (smoother, grid) in enumerate(zip(problem.smoothers, program.windows(state)[0])):
        record[f"bandwidth/{number}"] = smoother.bandwidth * units.spans[number]
        if smoother.follows is not None:
            record[f"grid/{INDEX}"] = state[INDEX] @ units.origins[number] + units.spans[number] * grid
        elif own_grids[number]:
            record[f"grid/{number}"] = units.origins[number] + units.spans[number] * grid
    if isinstance(problem.setup, HellingerSetup):
        record["lattice"] = jnp.stack(problem.setup[:-1])
    record |= {f"grid/{key}": grid for key, grid in shape_grids(program, state).items()}
    return record
