"""The papers' large-sample variances, under a trace. Each comes as a factor F, with covariance FᵀF over the state.

| Variance of | Source |
|---|---|
| curves | Cao & Yao, Theorems 3.2 and 3.4; Huang, Li & Wang, Theorem 2; Huang & Yao, Theorem 3 |
| one-step global estimates | Cao & Yao, Theorem 3.3; Huang & Yao, Theorem 2 |
| Hellinger estimates | Xiang, Yao & Wu, Theorem 3, divided by four |
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.analysis import largest_response
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.core.unknown import BOUNDARY
from semimix_jax.methods.hellinger.estimator import WEIGHT_EDGE, Hellinger
from semimix_jax.methods.kernels.expected import inverse, site_moments
from semimix_jax.methods.kernels.sites import SiteCoordinates
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.linear_algebra import eigh, solve
from semimix_jax.numerics.safe import ratio
from semimix_jax.numerics.smoothing.kernels import kernel_weight
from semimix_jax.runtime.executables import compiled_once

_MOST_ROWS = 4608  # an average over this many is close enough, and each needs a quadrature
_MOST_OUTCOMES = 64


def outcome_count(job: Job) -> int:
    """A power of two above every possible count, where the declaration alone gives a small one; otherwise 0."""
    is_fixed = job.structure.is_discrete and not job.program.problem.rows.known
    largest = largest_response(job.model, job.dataset) if is_fixed else None
    return 0 if largest is None or largest >= _MOST_OUTCOMES else max(8, 1 << int(largest).bit_length())


def _representative(problem: Problem) -> Problem:
    """The problem on a weighted sample of its rows, which ignores their order and favours those of high leverage."""
    rows = problem.rows
    columns = [*rows.designs, *rows.covariates, *rows.known.values()]
    if len(rows.y) <= _MOST_ROWS or not columns:
        return problem
    stacked = jnp.vstack(columns)
    order = jnp.argsort(np.log(2 + np.arange(len(stacked))) @ stacked)  # equal rows become neighbours
    # Designs are whitened, so a row's squared length is its leverage times the count of rows.
    chances = rows.weights * sum((jnp.sum(design**2, axis=0) for design in rows.designs), 1.0)
    reached = jnp.cumsum(chances[order])
    chosen = order[jnp.searchsorted(reached, (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * reached[-1])]
    return problem.on_rows(chosen, ratio(reached[-1] / _MOST_ROWS, chances[chosen]))


def _variances(program: Program, state: State, outcomes: int) -> dict[bool, Array]:
    """Of the global coordinates and, under True, of the local ones: sites by coordinates by coordinates."""
    structure, problem, evaluation = program.estimator.structure, program.problem, program.evaluate(state)
    formulas = {unknown.name: state[unknown.name] for unknown in structure.formulas}
    flat, sample = jax.tree.map(jnp.zeros_like, formulas), program.with_problem(_representative(problem))
    information = site_moments(sample, formulas, flat, flat, outcomes).information
    local, size, variances = SiteCoordinates(structure.formulas, state).is_local, evaluation.frequency.sum(), {}
    nearest = size[None]

    def block(of: np.ndarray, by: np.ndarray, matrices: Array = information) -> Array:
        return matrices[:, of][:, :, by]

    def average(matrices: Array) -> Array:
        return jnp.tensordot(nearest / size, matrices, 1)[None]

    own, cross, through_curves = block(~local, ~local), block(~local, local), 0.0
    if local.any():
        windows, curves = evaluation.windows[0], inverse(block(local, local))
        (nearest,) = jax.linear_transpose(windows.interpolate, windows.grid)(evaluation.frequency)
        # ΣK² / (ΣK)² is ν₀ / (n h g) away from the ends of the range, and stays right at them.
        variances[True] = (
            curves
            * (windows.squared_total(evaluation.frequency) / windows.total(evaluation.frequency) ** 2)[:, None, None]
        )
        through_curves = cross @ curves @ cross.mT
    if program.method == "one-step":
        bread, pilot = inverse(average(own)), block(local, local, inverse(information))
        variances[False] = bread @ average(own + cross @ pilot @ cross.mT) @ bread / size
    elif not local.all():
        variances[False] = inverse(average(own - through_curves)) / size
    return variances


def _over_state(program: Program, state: State, factors: Array, is_local: bool) -> Array:
    """From factors of each site's covariance. Sites are correlated as their windows overlap."""
    coordinates, overlap = SiteCoordinates(program.estimator.structure.formulas, state), jnp.ones((1, 1))
    if is_local:
        smoother = program.problem.smoothers[0]
        overlap = kernel_weight(smoother.kernel, smoother.distance(smoother.grid, smoother.grid) / smoother.bandwidth)
        overlap /= jnp.linalg.norm(overlap, axis=0)
    count, own = (
        len(overlap) * factors.shape[-1],
        [u.name for u in coordinates.unknowns if u.is_curve == is_local],
    )
    parts = {name: jnp.zeros((*value.shape, count)) for name, value in state.items()}
    for name in own:
        spread = coordinates.bases[name][:, coordinates.is_local == is_local] @ factors
        parts[name] = jnp.einsum("gek,hg->egkh", spread, overlap).reshape(parts[name].shape)
    return Layout.of_state(state).flatten(parts).T


@compiled_once
def asymptotic_factor(program: Program, state: State, outcomes: int) -> Array:
    if not program.estimator.is_likelihood:
        return _hellinger_factor(program, state)
    variances = _variances(program, state, outcomes)
    return jnp.vstack([_over_state(program, state, jax.vmap(square_root)(v), local) for local, v in variances.items()])


def is_on_boundary(program: Program, state: State) -> Flag:
    """Whether `boundary_factor` has anything to add, on the host or under a trace."""
    structure = program.estimator.structure
    weights = structure.weights
    if not program.estimator.is_likelihood and structure.formulas:
        return _at_edge(program, state).any()
    if weights is None or weights.on_link_scale or not structure.is_local_constant or structure.labels_are_observed:
        return False
    return state[WEIGHTS].min() < BOUNDARY


@compiled_once
def boundary_factor(program: Program, state: State, outcomes: int) -> Array:
    """For the variance that weights held at zero, or anything at the edge of a Hellinger search, would have if free.

    The sandwich sees such an entry as fixed, and reports no error for it.
    """
    if not program.estimator.is_likelihood:
        factor, is_held = _hellinger_factor(program, state), _at_edge(program, state)
        own = jnp.sum(factor**2, axis=0)
        # Where even that fails, the data say nothing of the entry.
        rows = jnp.where((own > 0) & jnp.isfinite(own), factor.T @ factor * _capped(own), jnp.eye(len(own)) / 2).T
        return jnp.where(is_held[:, None], rows, 0)
    coordinates, weights = SiteCoordinates(program.estimator.structure.formulas, state), state[WEIGHTS]
    is_local = weights.ndim == 2
    entries = coordinates.bases[WEIGHTS][:, coordinates.is_local == is_local]
    along = _variances(program, state, outcomes)[is_local] @ entries.T
    own = jnp.einsum("cj,gjc->gc", entries, along)
    is_held = (weights.reshape(len(weights), -1).T < BOUNDARY) & (own > 0) & (own < 1e6)
    return _over_state(program, state, jnp.where(is_held[:, None], along * _capped(own)[:, None], 0), is_local)


def _at_edge(program: Program, state: State) -> Any:
    """Which entries of the state a Hellinger search has pressed against an edge."""
    found = {}
    for unknown in program.estimator.structure.formulas:
        (low, high), value = unknown.bounds(program.problem.floor), state[unknown.name]
        if unknown.by_component:
            found[unknown.name] = value < 1.01 * np.exp(-WEIGHT_EDGE)
        elif unknown.domain.link != "identity":
            found[unknown.name] = (value <= 1.001 * low) | (value >= 0.999 * high)
    return Layout.of_state(state).filled(found, False)


def _capped(variance: Array) -> Array:
    """What turns a weight's covariances into a factor. No weight's error can exceed one half."""
    return 1 / jnp.sqrt(variance) / jnp.maximum(1, 2 * jnp.sqrt(variance))


def _hellinger_factor(program: Program, state: State) -> Array:
    """For ⟨s̈, √h⟩⁻¹ ⟨ṡ, ṡ⟩ ⟨s̈, √h⟩⁻¹ / 4n, with s the root of the profiled density."""
    estimator, problem = cast(Hellinger, program.estimator), program.problem
    coordinates, histogram = SiteCoordinates(estimator.structure.formulas, state), estimator.histogram(problem)
    origin = jnp.zeros(coordinates.size)
    slopes = jax.jacfwd(lambda change: estimator.root_density(histogram, coordinates.moved(state, change)))(origin)
    curvature = jax.hessian(lambda change: estimator.objective(program.evaluate(coordinates.moved(state, change))))(
        origin
    )
    return (
        jnp.sqrt(4 * histogram.size * histogram.spacing)
        * slopes
        @ solve(curvature, jnp.asarray(coordinates.over_state(state).T))
    )


def square_root(matrix: Any) -> Any:
    values, vectors = eigh(matrix)
    return vectors * (values * (values > 0)) ** 0.5 @ vectors.T
