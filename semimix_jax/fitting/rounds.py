"""The compiled work on one series of a batch: a single fit, or its continuation, ending in a record."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from semimix_jax.answers.facts import fitted_grids
from semimix_jax.answers.records import restored
from semimix_jax.checks.evidence import Evidence
from semimix_jax.checks.table import FIRST_FAILURE, traced_gravities
from semimix_jax.checks.windows import bandwidth_at_edge
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays
from semimix_jax.model.ordering import ordered
from semimix_jax.model.problem import HellingerSetup, State
from semimix_jax.model.structure import INDEX
from semimix_jax.numerics.safe import anywhere
from semimix_jax.runtime.bandwidths import Rules, apply_rules
from semimix_jax.runtime.search import explore

SUSPECTED = "suspected"  # in a record until the batch is solved: the gravest status that a screen has left open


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
        previous: The record of the round before, or None in the first.
    """

    program: Program
    splits: Any = None
    previous: Arrays | None = None


def solve_series(shared: Shared, series: Series) -> Arrays:
    """At most `shared.steps` steps on one series."""
    program, previous = eqx.combine(shared.program, series.program), series.previous
    if previous is None:
        program, state = _begin(program, shared, series)
    else:
        program, state = restored(program, previous, shared.own_bandwidths, is_final=False)
    if (reduced := program.estimator.reduced) and any(shared.own_bandwidths):
        # One series at a time, so that its kernel stays in the cache.
        program = program.with_problem(
            program.problem._replace(totals=sequential_vmap(reduced.totals)(program.problem))
        )
    solution, details = program.estimator.run_in_detail(program.problem._replace(max_steps=shared.steps), state)
    state = ordered(program.estimator.structure, program.problem, solution.state)

    evidence = Evidence.of_series(program, solution._replace(state=state), details, shared.rules, shared.undersmooth)
    status, suspected = traced_gravities(evidence)
    is_fitted, own_grids = status < FIRST_FAILURE, [origin is not None for origin in series.program.units.origins]
    return {
        **{name: jnp.where(is_fitted, value, jnp.nan) for name, value in _estimates(program, state, own_grids).items()},
        **{f"empty/{number}": empty for number, empty in enumerate(evidence.empty)},
        "status": status,
        "converged": solution.converged & is_fitted,
        "steps": solution.steps + (0 if previous is None else previous["steps"]),
        "at_edge": jnp.asarray(anywhere(bandwidth_at_edge(evidence).values())),  # part of the saved format
        SUSPECTED: suspected,
    }


def _begin(program: Program, shared: Shared, series: Series) -> tuple[Program, State]:
    given = import_state(program, shared.given)
    if rules := traced_rules(shared.rules):
        pilot, _ = explore(program, shared.noise, given)
        splits = series.splits or shared.splits
        program, _ = apply_rules(program, pilot, rules, splits, shared.undersmooth, shared.candidates)
    return program, explore(program, shared.noise, given)[0]


def traced_rules(rules: Rules) -> Rules:
    """The rules that compiled code applies. The plug-in rule is applied on the host."""
    return tuple(rule for rule in rules if rule[1] != "plugin")


def _estimates(program: Program, state: State, own_grids: list[bool]) -> Arrays:
    """The state, the bandwidths and any grids of the series' own, in the user's units."""
    problem, units = program.problem, program.units
    record = {f"state/{name}": value for name, value in export_state(program, state).items()}
    for term in program.estimator.structure.penalised:
        record[f"reported/{term.name}"] = units.reported(term, state[term.name])
    for number, (smoother, grid) in enumerate(zip(problem.smoothers, program.windows(state)[0])):
        record[f"bandwidth/{number}"] = smoother.bandwidth * units.spans[number]
        if smoother.follows is not None:
            record[f"grid/{INDEX}"] = state[INDEX] @ units.origins[number] + units.spans[number] * grid
        elif own_grids[number]:
            record[f"grid/{number}"] = units.origins[number] + units.spans[number] * grid
    if isinstance(problem.setup, HellingerSetup):
        record |= {"lattice": jnp.stack(problem.setup[:4]), "reach": problem.setup.reach}
    record |= {f"grid/{key}": grid for key, grid in fitted_grids(program, state).items()}
    return record
