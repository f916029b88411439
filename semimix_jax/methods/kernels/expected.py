"""Expected information, by autodiff of the log density and quadrature over the response. It serves any family.

Coordinates are those of one site: every unknown at one grid point, in standard units, less one of the weights.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.errors import ModelError
from semimix_jax.methods.kernels.sites import SiteCoordinates
from semimix_jax.numerics.draws import evenly_through
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once

_MOST_ROWS = 1152  # an average over this many rows is close enough, and each needs a quadrature


class Moments(NamedTuple):
    """At each grid point (or once, with no smoother): the information per row, and Λ′ and Λ″ of the bias."""

    information: Array
    drift: Array
    bend: Array


def require_one_smoother(structure: Structure, what: str) -> None:
    if not structure.is_local_constant:
        raise ModelError(
            f"{what} is derived for likelihood fits with at most one smoother, and no Index, sum of curves, "
            "local lines, Spline, Random or unknown density. "
            "Use the sandwich or sm.bootstrap for errors, and 'cv' for the bandwidth."
        )


def _site_moments(program: Program, coordinates: SiteCoordinates, outcomes: int, inputs: tuple) -> Moments:
    site, slope, curvature, known, designs = inputs
    declared = program.estimator.structure
    structure = replace(declared, unknowns=tuple(u.at_one_point() for u in declared.unknowns))
    values = program.problem.constants | known
    for unknown in structure.formulas:
        values |= formula_of(unknown).values(unknown, site[unknown.name], designs, values)
    nodes, masses = [], []
    for c, family in enumerate(structure.families):
        params = parameters_of(structure, c, values)
        if c == structure.atom:
            y, mass = jnp.zeros(1), jnp.ones(1)
        elif outcomes:
            y = jnp.arange(outcomes, dtype=float)
            mass = jnp.where(family.contains(y, **params), jnp.exp(family.log_density(y, **params)), 0)
        else:
            y, mass = family.quadrature(**params)
        nodes.append(y)
        masses.append(mass * values[structure.key(c, "weight")])
    mass = jnp.concatenate(masses)
    evaluation = Evaluation.of(structure, program.problem, jnp.concatenate(nodes), mass, known)
    evaluation = replace(evaluation, designs=tuple(design[:, None] for design in designs))

    def log_density(site: State) -> Array:
        return jnp.where(mass > 0, evaluation.at(site).log_density, 0)

    def along_curve(t: Array) -> Array:
        return log_density(jax.tree.map(lambda a, b, c: a + t * b + t**2 * c / 2, site, slope, curvature))

    scores = jax.jacfwd(lambda change: log_density(coordinates.moved(site, change)))(jnp.zeros(coordinates.size))
    first, second = jax.jvp(jax.jacfwd(along_curve), (jnp.zeros(()),), (jnp.ones(()),))
    weighted = scores.T * mass
    return Moments(weighted @ scores, weighted @ first, weighted @ (second + first**2))


@compiled_once
def site_moments(program: Program, state: State, slope: State, curvature: State, outcomes: int = 0) -> Moments:
    """With `outcomes`, the response is a count below that, so sums replace the quadrature."""
    structure, rows = program.estimator.structure, program.problem.rows
    coordinates, evaluation = SiteCoordinates(structure.formulas, state), Evaluation.of_rows(structure, program.problem)
    by_row = bool(rows.known or rows.designs)
    count = len(rows.y) if by_row else len(evaluation.windows[0].grid) if structure.smoothers else 1

    def at_points(values: State) -> State:
        spread = {}
        for unknown in structure.formulas:
            value = values[unknown.name]
            if not unknown.is_curve:
                value = jnp.repeat(value[..., None], count, axis=-1)
            elif by_row:
                value = evaluation.windows[0].interpolate(value)
            spread[unknown.name] = value
        return spread

    inputs = (at_points(state), at_points(slope), at_points(curvature), rows.known, rows.designs)
    inputs = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), inputs)
    at_site = functools.partial(_site_moments, program, coordinates, outcomes)
    moments = jax.lax.map(at_site, inputs, batch_size=count if count <= _MOST_ROWS else math.gcd(count, 512))
    if not by_row:
        return moments
    shares = rows.weights[:, None] * (evaluation.windows[0].matrix if structure.smoothers else 1)
    kept = jax.tree.map(lambda m: jnp.where((rows.weights > 0).reshape(-1, *(1,) * (m.ndim - 1)), m, 0), moments)
    return jax.tree.map(lambda m: jnp.tensordot((shares / shares.sum(axis=0)).T, m, 1), kept)


def moments(job: Job, state: State, derivatives: tuple[State, State] | None = None) -> Moments:
    """The moments at the fit. `derivatives` are those of the state along the covariate, for the bias."""
    state = {unknown.name: state[unknown.name] for unknown in job.structure.formulas}
    flat = jax.tree.map(np.zeros_like, state)
    dataset = job.dataset
    if len(dataset) > _MOST_ROWS:
        rows, share = systematic_sample(dataset, _MOST_ROWS)
        dataset = replace(dataset.take(rows), case_weights=dataset.weights[rows] * share)
    grid = max((len(smoother.grid) for smoother in job.program.problem.smoothers), default=1)
    sites = len(dataset) if dataset.columns.keys() - {w.covariate for w in job.model.windows} else grid
    numbers = 256 * len(job.model.names) * SiteCoordinates(job.structure.formulas, state).size
    job.memory.require("The information matrix", {"its integrals": 2 * sites * numbers}, "Use the sandwich")
    return job.run(site_moments, job.on(dataset), state, *(derivatives or (flat, flat)))


def moments_in_trace(
    program: Program, state: State, order: Array, derivatives: tuple[State, State] | None = None
) -> Moments:
    """The same for a series of a batch, whose rows have this canonical order."""
    problem, state = program.problem, {u.name: state[u.name] for u in program.estimator.structure.formulas}
    if len(order) > _MOST_ROWS:
        problem = problem.on_rows(*evenly_through(problem.rows.weights, order, _MOST_ROWS))
    return site_moments(
        program.with_problem(problem), state, *(derivatives or [jax.tree.map(jnp.zeros_like, state)] * 2)
    )


def inverse(matrices: Any) -> Any:
    """Inverses after scaling to a unit diagonal, so that a huge entry on a boundary disturbs no other."""
    xp = namespace(matrices)
    scale = 1 / xp.sqrt(xp.maximum(xp.abs(xp.einsum("gjj->gj", matrices)), xp.finfo(matrices.dtype).tiny ** 0.3))
    outer = scale[:, :, None] * scale[:, None]
    scaled = xp.nan_to_num(matrices * outer, posinf=0, neginf=0) + 1e-12 * xp.eye(matrices.shape[-1])
    return (invert(scaled) if xp is np else jax.vmap(invert)(scaled)) * outer
