"""Errors of one series under a trace, so that a batch gets them on the device. They are those of an `Estimate`.

No covariance is formed. Each case's effect on the state is pushed through the quantity, and the squares are added up.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.memory import DEFAULT_MEMORY
from semimix_jax.compiler.program import Program
from semimix_jax.inference import jackknife
from semimix_jax.inference.ends import at_a_limit, near_zero, relative_units, towards_zero
from semimix_jax.inference.estimate import BANDWIDTH_RATIOS, Debias, check_kind, stopped_later
from semimix_jax.inference.formulas import asymptotic_factor, boundary_factor, is_on_boundary, outcome_count
from semimix_jax.inference.intervals import Errors
from semimix_jax.inference.jackknife import Cases
from semimix_jax.inference.leverage import Leverage, leverages
from semimix_jax.inference.observed import at_least_the_models, observed_factor
from semimix_jax.inference.quantities import Quantity
from semimix_jax.inference.sandwich import (
    can_move,
    can_run_off,
    has_linked_slopes,
    in_units,
    is_nearly_singular,
    padded_clusters,
    passes,
    placed,
    uses_totals,
    without_runaways,
)
from semimix_jax.inference.support import Gaps, Support, at_open_ends, has_thin_coefficients, may_lack_support
from semimix_jax.inference.totals import RIDGE, Clusters, Linearised, has_totals
from semimix_jax.model.problem import State
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.numerics.settings import is_double
from semimix_jax.runtime.search import finish

Push: TypeAlias = Callable[[Array], Array]  # from changes of the raveled state, as rows, to those of a quantity


class Recipe(NamedTuple):
    """How a batch's errors are computed. All but `clusters` is static.

    Attributes:
        refines: Whether limits get the jackknife's corrections.
        at_once: How many passes over the rows run side by side.
        careful: Whether to allow for boundaries and for any lack of support, which few series have.
    """

    kind: str
    clusters: Clusters | None
    refines: bool
    by_totals: bool
    outcomes: int
    at_once: int
    careful: bool = False

    @classmethod
    def of(cls, job: Job, kind: str, cluster: Any, *, for_limits: bool, debias: bool = False) -> "Recipe":
        codes = job.dataset.clusters_for(cluster)
        check_kind(job, kind, is_adjusted=debias or codes is not None)
        if kind == "jackknife":
            jackknife.require_jackknife(job, codes)
        refines = kind == "jackknife" or (for_limits and kind == "sandwich" and jackknife.is_routine(job, codes))
        # Without a case, a global spread sees the new means in a sweep but not in its equations.
        is_staged = any(u.role == "parameter" and u.smoother is None for u in job.structure.unknowns)
        by_totals = uses_totals(job) if refines and is_staged else has_totals(job)
        job.memory.require_covariance(job.memory.state)
        effects = {f"{job.memory.rows:,} rows by {job.memory.state:,} numbers": 4 * job.memory.rows * job.memory.state}
        job.memory.require("The errors of a series in a batch", effects, "Take the series one at a time, as fits[i]")
        return cls(
            kind, padded_clusters(codes), refines, by_totals, outcome_count(job), job.memory.batch(DEFAULT_MEMORY // 8)
        )

    def is_sitewise(self, job: Job) -> bool:
        """Whether standard errors need only totals at each grid point, which is light work."""
        reduction, program = job.structure.reduction, job.program
        is_small = reduction is None or (reduction.kind, reduction.patterns) == ("pooled", 1)
        is_plain = not program.problem.rows.designs and not any(s.bins for s in program.problem.smoothers)
        return (
            self.by_totals
            and program.method == "local"
            and is_small
            and is_plain
            and self.kind == "sandwich"
            and self.clusters is None
        )


class Effects(NamedTuple):
    """Changes of the raveled state, as rows.

    Attributes:
        main: Those whose squares add up to the covariance.
        extra: Those that a boundary or thin coefficients add.
        left_out: Each case's influence, by the jackknife.
        runaways: The directions that no row fixes, in `relative_units`.
    """

    main: Array
    extra: Array
    left_out: Array | None
    runaways: Array
    needs_care: Array


def _effects(program: Program, state: State, recipe: Recipe) -> Effects:
    """With no extras."""
    found, structure = ravel_pytree(state)[0], program.estimator.structure
    nothing, no = jnp.zeros((0, len(found))), jnp.array(False)
    if recipe.kind in ("asymptotic", "observed"):
        is_observed = recipe.kind == "observed"
        main = observed_factor(program, state) if is_observed else asymptotic_factor(program, state, recipe.outcomes)
        return Effects(main, nothing, None, nothing, no)
    scores, system, falls, positions = (_by_totals if recipe.by_totals else _by_passes)(program, state, recipe)
    runaways, needs_care = jnp.zeros((0, len(positions))), no
    if system.ndim == 3:  # already the inverse, at each grid point

        def solved(vectors: Array) -> Array:
            lines = vectors.reshape(len(vectors), *system.shape[1:])
            products: Any = sum(system[:, k] * lines[:, k, None] for k in range(len(system)))
            return placed(products.reshape(vectors.shape), positions, len(found))
    else:
        units = jnp.append(relative_units(structure, state), 1)[positions]
        bread = invert(system := in_units(system, units))
        if can_run_off(structure):
            needs_care = is_nearly_singular(bread)
            if recipe.careful:
                kept, runaways = without_runaways(system, is_double())
                bread, runaways = jnp.where(needs_care, kept, bread), needs_care * runaways
        bread = in_units(bread, 1 / units)

        def solved(vectors: Array) -> Array:
            return placed(vectors @ bread.T, positions, len(found))

    main, left_out, runaways = solved(scores), None, placed(runaways, positions, len(found))
    if falls is not None:
        cases = Cases.of(program.problem.rows.weights, recipe.clusters)
        falls = jackknife.defined(falls)
        left_out = jackknife.within_reach(falls if program.method == "mphd" else solved(falls), found)
        left_out = jnp.where(cases.counts[:, None] > 0, left_out / cases.sizes[:, None], 0)
        if recipe.kind == "jackknife":
            main = left_out * jnp.sqrt(cases.counts * (1 - 1 / cases.total))[:, None]
    return Effects(main, nothing, left_out, runaways, needs_care)


def _leverages(program: Program, state: State, recipe: Recipe) -> dict[str, Leverage]:
    return leverages(program, state, recipe.clusters) if recipe.kind in ("sandwich", "jackknife") else {}


def _with_extras(
    program: Program, state: State, recipe: Recipe, effects: Effects, found: dict[str, Leverage]
) -> Effects:
    """With `extra` if the recipe is careful, and otherwise with whether it has to be."""
    extras = [effects.extra]
    doubts = [effects.needs_care, *at_a_limit(program, state).values(), *near_zero(program, state).values()]
    if found and (is_held := is_on_boundary(program, state)) is not None:
        doubts.append(is_held)
        extras += [jnp.where(is_held, boundary_factor(program, state, recipe.outcomes), 0)] if recipe.careful else []
    if found and not recipe.careful:
        doubts.append(may_lack_support(program, state, found))
    elif found and (is_thin := has_thin_coefficients(program, state, found)) is not False:
        floor = at_least_the_models(program, state, effects.main.T @ effects.main, effects.runaways)
        extras.append(jnp.where(is_thin, floor, 0))
    return effects._replace(extra=jnp.vstack(extras), needs_care=jnp.array(list(map(jnp.any, doubts))).any())


def _support(
    program: Program, state: State, recipe: Recipe, push: Push, runaways: Array, found: dict[str, Leverage]
) -> Support | None:
    """As `Estimate.support`. A series that needs no care has full support."""
    if not recipe.careful:
        return None
    jacobian = push(jnp.eye(runaways.shape[1])).T
    at_zero: tuple[dict[str, Array], Array]
    at_zero = towards_zero(program, state) if near_zero(program, state) else ({}, runaways[:0])
    gaps = at_open_ends(program, state, *at_zero)
    is_uninformed = gaps.reach(jacobian) | Gaps(False, runaways, gaps.units).reach(jacobian)
    support = Support.of(
        program, state, jacobian, found, is_clustered=recipe.clusters is not None, dtype=jacobian.dtype
    )
    return support._replace(is_uninformed=is_uninformed)


def _by_totals(program: Program, state: State, recipe: Recipe) -> tuple[Any, ...]:
    one = Linearised(program, state)
    is_sitewise = program.method == "local" and not has_linked_slopes(program.estimator.structure)
    system = one.site_bread if is_sitewise else one.system()
    return one.by_case(recipe.clusters), system, one.moves(recipe.clusters) if recipe.refines else None, one.positions


def _by_passes(program: Program, state: State, recipe: Recipe) -> tuple[Any, ...]:
    weights, clusters, moves = (
        program.problem.rows.weights,
        recipe.clusters,
        can_move(program.estimator.structure, state),
    )
    directions = np.eye(len(moves))[moves]
    found = _in_parts(lambda part: passes((program,), (state,), part, None, False), directions, recipe.at_once)
    by_state, scores = (placed(part.T, np.flatnonzero(moves), len(moves)) for part in found)
    if clusters is None:
        scores *= jnp.sqrt(weights)[:, None]
    else:
        scores = jax.ops.segment_sum(scores * weights[:, None], clusters.labels, len(clusters.slots))
    falls, shared = None, ((program,), (state,), *jackknife.left_out(weights, clusters))

    def steps(units: Array) -> Array:
        if program.method == "mphd":
            return jackknife.solver_steps(*shared, units)
        return jax.vmap(lambda unit: jackknife.step_without(shared, unit))(units)

    if recipe.refines:
        reached = _in_parts(steps, np.arange(-1, len(scores), dtype=np.int32), recipe.at_once)
        falls = reached[0] - reached[1:]
    return scores, (1 + RIDGE) * jnp.eye(len(moves)) - by_state.T, falls, np.arange(len(moves))


def _in_parts(function: Callable[[Array], Any], inputs: np.ndarray, most: int) -> Any:
    """A function of a stack, applied to equal parts so that it is compiled once."""
    count = -(-len(inputs) // most)
    padded = np.resize(inputs, (count, -(-len(inputs) // count), *inputs.shape[1:]))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(inputs)], jax.lax.map(function, padded))


def _linear(quantity: Quantity, rows: Program, state: State) -> tuple[Array, Push]:
    """A quantity, and the map from changes of the raveled state to its own."""
    found, unravel = ravel_pytree(state)
    value, push = jax.linearize(lambda x: quantity(rows, unravel(x)), found)
    # Or what the derivative keeps would be computed again for every change.
    return value, jax.vmap(jax.lax.optimization_barrier(push))


def _pushed(effects: Effects, push: Push) -> tuple[Any, ...]:
    """The main, extra and left-out effects on a quantity."""
    return tuple(None if part is None else push(part) for part in effects[:3])


def _errors(program: Program, pushed: tuple[Any, ...], recipe: Recipe, support: Support | None) -> Errors:
    main, extra, left_out = pushed
    stderr = jnp.sqrt(jnp.sum(main**2, axis=0) + jnp.sum(extra**2, axis=0))
    cases = Cases.of(program.problem.rows.weights, recipe.clusters)
    errors = Errors.normal(
        stderr if support is None else support.stderr(stderr), jnp.inf if recipe.clusters is None else cases.total - 1
    )
    if left_out is not None:
        errors = cases.refine(errors, left_out, program.estimator.structure.is_discrete)
    return errors if support is None else support.with_freedom(errors)


def sitewise_errors(program: Program, state: State, recipe: Recipe, quantity: Quantity) -> tuple[Array, Array]:
    """The errors of values that each rescale one entry of a local likelihood's state, and whether they need care."""
    one, found, (_, push) = (
        Linearised(program, state),
        _leverages(program, state, recipe),
        _linear(quantity, program, state),
    )
    nothing = jnp.zeros((0, sum(map(jnp.size, state.values()))))
    effects = _with_extras(program, state, recipe, Effects(nothing, nothing, None, nothing, jnp.array(False)), found)
    variances = placed(one.site_variances(), one.positions, nothing.shape[1]) + jnp.sum(effects.extra**2, axis=0)
    stderr = jnp.abs(push(jnp.sqrt(jnp.maximum(variances, 0))[None])[0])
    support = _support(program, state, recipe, push, nothing, found)
    return stderr if support is None else support.stderr(stderr), effects.needs_care


def _partner(program: Program, state: State, debias: Debias) -> tuple[Program, State, Any]:
    """As `Estimate.partner`."""

    def at(ratio: Any) -> Program:
        smoothers = tuple(replace(s, bandwidth=s.bandwidth * ratio) for s in program.problem.smoothers)
        return program.with_problem(program.problem._replace(smoothers=smoothers))

    ratio: Any = BANDWIDTH_RATIOS[debias]
    if not program.problem.smoothers:
        other, way = stopped_later(program, state), 1.0
        return other, finish(other, state).solution.state, way
    if debias == "sharper":
        has_gaps = jnp.concatenate(
            [new & ~old for new, old in zip(at(ratio).windows(state)[1], program.windows(state)[1])]
        )
        ratio = jnp.where(has_gaps.any(), BANDWIDTH_RATIOS[True], ratio)
    return at(ratio), finish(at(ratio), state).solution.state, 1 / (1 - ratio**2)


def measured(
    program: Program, state: State, rows: Program, quantity: Quantity, recipe: Recipe, debias: Debias
) -> tuple[Any, Any, Any, Errors, Array]:
    """A quantity on `rows`, its standard error, the centre and errors of its limits, and whether they need care."""
    value, push = _linear(quantity, rows, state)
    found = _leverages(program, state, recipe)
    own = _with_extras(program, state, recipe, _effects(program, state, recipe), found)
    plain, support = _pushed(own, push), _support(program, state, recipe, push, own.runaways, found)
    errors = _errors(program, plain, recipe, support)
    if not debias:
        return value, errors.stderr, value, errors, own.needs_care
    other_program, other_state, way = _partner(program, state, debias)
    other_value, other_push = _linear(quantity, rows, other_state)
    other = _effects(other_program, other_state, recipe)._replace(extra=own.extra)
    if support is not None:
        gaps = Gaps(False, other.runaways, relative_units(program.estimator.structure, other_state))
        has_run_off = gaps.reach(other_push(jnp.eye(other.runaways.shape[1])).T)
        support = support._replace(is_uninformed=support.is_uninformed | has_run_off)
    extrapolated = jax.tree.map(lambda a, b: a + way * (b - a), plain, _pushed(other, other_push))
    joint = _errors(program, extrapolated, recipe, support)
    centre, needs_care = value + way * (other_value - value), own.needs_care | other.needs_care
    if debias is True:
        return centre, joint.stderr, centre, joint, needs_care
    return value, errors.stderr, centre, joint.tempered(errors) if program.problem.smoothers else joint, needs_care
