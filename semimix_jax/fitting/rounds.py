"""The compiled work on one series of a batch: a single fit, or its continuation, ending in a record."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from semimix_jax.ask.checks.evidence import Evidence
from semimix_jax.ask.checks.resemblance import Witnesses
from semimix_jax.ask.checks.table import FIRST_FAILURE, traced_gravities
from semimix_jax.ask.restoring import restored
from semimix_jax.compiler.feasibility import ExpectedSigns
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.compiler.preparation import with_sample
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.series import Prepared
from semimix_jax.core.evaluation import density_of
from semimix_jax.core.ordering import ordered
from semimix_jax.core.problem import HellingerSetup, State
from semimix_jax.data.chunks import Arrays
from semimix_jax.methods.hellinger.reach import find_reach, has_lonely_rows
from semimix_jax.methods.hellinger.setup import with_lattice
from semimix_jax.methods.kernels.bandwidths import plugin_bandwidth
from semimix_jax.methods.kernels.checks import bandwidth_at_edge
from semimix_jax.methods.kernels.cross_validation import apply_rules
from semimix_jax.methods.kernels.portable import recorded_smoothers
from semimix_jax.methods.kernels.series import Folds, own_splits, with_own_pilots
from semimix_jax.methods.kernels.setup import Rules
from semimix_jax.methods.kernels.windows import with_smoother
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import anywhere
from semimix_jax.runtime.search import explore

# In a record until the batch is solved: the gravest status that a screen has left open, and whether the series lacks
# so many rows that the checks of the template's data do not speak for it.
SUSPECTED, IS_UNLIKE = "suspected", "is unlike"


class Settings(NamedTuple):
    """What is the same in every round. `given` and `density_bandwidth` are in the user's units."""

    given: State
    density_bandwidth: float | None
    rules: Rules
    undersmooth: bool
    own_bandwidths: tuple[bool, ...]
    signs: ExpectedSigns | None
    witnesses: Witnesses | None


class Round(NamedTuple):
    """So many `steps` from the starts, which have this `noise`; or without it from the record of the round before.

    Attributes:
        rows: The weight of the template's rows, which its pilot bandwidths are for.
    """

    settings: Settings
    steps: Any
    noise: Any = None
    rows: float = 1.0
    folds: Folds = Folds()


def is_lonely(prepared: Prepared, *_: None) -> Flag:
    return has_lonely_rows(prepared.program.problem)


def reach_of(prepared: Prepared, settings: Settings, _: None) -> Array:
    program, _ = _with_lattice(prepared, settings, None)
    return find_reach(program.estimator.structure, program.problem, import_state(program, settings.given))


def solve_series(prepared: Prepared, this: Round, known: Arrays) -> Arrays:
    """`known` is the record of the round before, or in the first any "reach"."""
    settings = this.settings
    program, has_notes = _with_lattice(prepared, settings, known.get("reach"))
    if this.noise is None:
        program, state = restored(program, known, settings.own_bandwidths, is_final=False)
    else:
        program, state = _begin(prepared._replace(program=program), this)
    if (reduced := program.estimator.reduced) and any(settings.own_bandwidths):  # each series has its own kernel
        totals = policy().for_heavy_work(reduced.totals)(program.problem)
        program = program.with_problem(program.problem._replace(totals=totals))
    solution, details = program.estimator.run_in_detail(program.problem._replace(max_steps=this.steps), state)
    state = ordered(program.estimator.structure, program.problem, solution.state)

    if settings.signs is not None:
        has_notes |= settings.signs.are_missing(prepared.responses, program.problem.rows.weights > 0)
    solved = solution._replace(state=state)
    evidence = Evidence.of_series(program, solved, details, settings.rules, settings.undersmooth, has_notes)
    status, suspected = traced_gravities(evidence)
    is_fitted, witnesses = status < FIRST_FAILURE, settings.witnesses
    own_grids = [origin is not None for origin in prepared.series.own.program.units.origins]
    return {
        **{name: jnp.where(is_fitted, value, jnp.nan) for name, value in _estimates(program, state, own_grids).items()},
        **{f"empty/{number}": empty for number, empty in enumerate(evidence.empty)},
        "status": status,
        "converged": solution.converged & is_fitted,
        "steps": solution.steps + known.get("steps", 0),
        "at_edge": jnp.asarray(anywhere(bandwidth_at_edge(evidence).values())),  # part of the saved format
        SUSPECTED: suspected,
        IS_UNLIKE: jnp.asarray(witnesses is not None and ~witnesses.are_kept_by(program.problem.rows)),
    }


def _with_lattice(prepared: Prepared, settings: Settings, reach: Array | None) -> tuple[Program, Any]:
    """The program with any lattice, and whether that raises a doubt."""
    program, scale = prepared.program, prepared.program.units.scale
    if not isinstance(program.problem.setup, HellingerSetup):
        return program, jnp.array(False)
    problem = program.problem if reach is None else program.problem.with_setup(reach=reach)
    bandwidth = None if settings.density_bandwidth is None else settings.density_bandwidth / scale
    problem, facts = with_lattice(program.estimator, problem, prepared.scales.spread / scale, bandwidth)
    return program.with_problem(problem), anywhere(facts.doubts)


def _begin(prepared: Prepared, this: Round) -> tuple[Program, State]:
    """The program at its chosen bandwidths, and the best of its starts."""
    settings, folds, problem = this.settings, this.folds, prepared.program.problem
    order = prepared.plan.dealer.order(problem.rows)
    if folds.places is not None:
        problem, order = problem.with_rows(y=problem.rows.y[order][folds.places]), jnp.argsort(folds.places)
    program = prepared.program.with_problem(with_sample(prepared.program.estimator, problem, order))
    given = import_state(program, settings.given)
    if settings.rules:
        if folds.candidates is None:
            program = with_own_pilots(program, prepared, settings.rules, this.rows)
        pilot, _ = explore(program, this.noise, given)
        if any(rule == "plugin" for _, rule in settings.rules):
            program = with_smoother(program, 0, bandwidth=plugin_bandwidth(program, pilot, order, settings.undersmooth))
        else:
            splits = own_splits(prepared, settings.rules, folds) if folds.splits is None else folds.splits
            program, _ = apply_rules(program, pilot, settings.rules, splits, settings.undersmooth, folds.candidates)
    return program, explore(program, this.noise, given)[0]


def _estimates(program: Program, state: State, own_grids: list[bool]) -> Arrays:
    """The state, the bandwidths and any grids of the series' own, in the user's units."""
    problem, units = program.problem, program.units
    record = {f"state/{name}": value for name, value in export_state(program, state).items()}
    structure = program.estimator.structure
    for unknown in structure.formulas:
        record |= unknown.form.recorded(unknown, state[unknown.name], units)
    record |= recorded_smoothers(program, state, own_grids)
    if isinstance(problem.setup, HellingerSetup):
        record |= {"lattice": jnp.stack(problem.setup[:4]), "reach": problem.setup.reach}
    for density in structure.densities:
        grids = density_of(density).fitted_grids(density, structure, problem, units, state)
        record |= {f"grid/{key}": grid for key, grid in grids.items()}
    return record
