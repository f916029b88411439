"""How the information about each unknown is shared among the rows, or among the clusters.

At the estimate, an unknown is a weighted least squares fit to its rows' scores, once for each grid point if it is a
curve. That working regression says how much of the variance the fit takes out of its own residuals, where the
sandwich cannot see it (Bell & McCaffrey, 2002). With m cases of equal weight the share is 1 / m.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.inference.totals import Clusters
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.problem import State
from semimix_jax.model.regression import Regression, slope_ridge
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.linear_algebra import invert_positive
from semimix_jax.numerics.safe import ratio
from semimix_jax.runtime.executables import compiled_once
from semimix_jax.smoothing.smoother import Windows

_CELLS_AT_ONCE = 2**18  # rows × coefficients × grid points, so that a block stays in the cache


class Leverage(NamedTuple):
    """Covariances of an unknown's coefficients on the link scale: grid points by coefficients by coefficients.

    Attributes:
        expected: What the information implies.
        lost: The part of that which no residual shows.
        observed: What the residuals of single rows imply, less what half an event would give. On a log or logit
            scale, information counts events: a rate from k of them has a variance of 1 / k.
    """

    expected: Array
    lost: Array
    observed: Array


class _Working(NamedTuple):
    """For each row: its case weight, and the information and the squared score of one of its cases.

    `least_events` is how many the residuals must show, which is none for a location or a shape.
    """

    cases: Array
    information: Array
    squared_score: Array
    least_events: float


@compiled_once
def leverages(program: Program, state: State, clusters: Clusters | None) -> dict[str, Leverage]:
    """The leverage of each global or smooth unknown, by name."""
    evaluation, found = program.evaluate(state), {}
    shares = evaluation.shares
    working = {u.name: _working(evaluation, shares, u) for u in evaluation.structure.formulas if u.base is None}
    for unknown in evaluation.structure.formulas:
        rows = working[unknown.base or unknown.name]
        design, windows, penalty = unknown.regression(evaluation)
        if unknown.design is None and not unknown.degree and clusters is None:
            found[unknown.name] = _of_averages(rows, windows)
        else:
            found[unknown.name] = _of_regressions(rows, Regression(design, windows, penalty), clusters)
    return found


def _working(evaluation: Evaluation, shares: list[Array], unknown: Unknown) -> _Working:
    """Every component that shares the unknown, or its slopes, informs it."""
    sharers = [u for u in evaluation.structure.formulas if u is unknown or (unknown.tie and u.tie == unknown.tie)]
    users = [replace(u, uses=(use,)) for u in sharers for use in u.uses] or [unknown]
    scores, information = zip(*(user.link.working_values(user, evaluation, shares) for user in users))
    per_case = ratio(jnp.ones(()), evaluation.frequency)
    squares = jnp.sum((jnp.concatenate(scores) * per_case) ** 2, axis=0)
    domain = evaluation.structure.base_of(unknown).domain
    counts_events = domain.link != "identity" and domain.ceiling == math.inf
    return _Working(evaluation.frequency, sum(information) * per_case, squares, 0.5 * counts_events)


def _of_averages(rows: _Working, windows: Windows | None) -> Leverage:
    """With one coefficient and independent rows, totals under powers of the kernel are enough."""

    def total(values: Array, power: int) -> Array:
        return (values @ rows.cases)[None] if windows is None else windows.total_to_power(values * rows.cases, power)

    inverse = ratio(jnp.ones(()), total(rows.information, 1))
    lost = total(jnp.minimum(rows.cases, 1) * rows.information**2, 3) * inverse
    observed = total(rows.squared_score, 2)
    if rows.least_events:
        observed -= rows.least_events * total(rows.information, 3) * inverse
    parts = total(rows.information, 2), lost, observed
    return Leverage(*((part * inverse * inverse)[:, None, None] for part in parts))


def _of_regressions(rows: _Working, regression: Regression, clusters: Clusters | None) -> Leverage:
    design, windows, penalty = regression
    if windows is None:
        whole = _of_one_regression(rows, design, 1.0, clusters, 0.0 if penalty is None else jnp.asarray(penalty))
        return jax.tree.map(lambda part: part[None], whole)
    smoother = windows.smoother

    def at_grid_point(point: Array) -> Leverage:
        kernel = smoother.weights(windows.positions, point[None])[:, 0]
        if not smoother.degree:
            return _of_one_regression(rows, design, kernel, clusters)
        tilted = design * smoother.in_bandwidths(windows.positions, point[None])[:, 0]
        gram = (design * kernel * rows.cases * rows.information) @ design.T
        ridge = jnp.pad(slope_ridge(smoother.kernel) * gram, (len(design), 0))
        both = _of_one_regression(rows, jnp.vstack([design, tilted]), kernel, clusters, ridge)
        return jax.tree.map(lambda part: part[: len(design), : len(design)], both)

    at_once = math.gcd(len(windows.grid), 20) if 20 * design.size <= _CELLS_AT_ONCE else None
    return jax.lax.map(at_grid_point, windows.grid, batch_size=at_once)


def _of_one_regression(
    rows: _Working, design: Array, kernel: Array | float, clusters: Clusters | None, ridge: Array | float = 0.0
) -> Leverage:
    information = rows.cases * rows.information
    effects = invert_positive((design * kernel * information) @ design.T + ridge) @ design * kernel

    def covariance(weights: Array) -> Array:
        return (effects * weights) @ effects.T

    per_event = jnp.sum(effects * design, axis=0)
    if clusters is None:
        hat = jnp.minimum(rows.cases, 1) * rows.information * per_event
        lost = covariance(information * hat)
    else:

        def by_cluster(column: Array) -> Array:
            return jax.ops.segment_sum((effects * information * column).T, clusters.labels, len(clusters.slots))

        def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
            """The hat matrix is designᵀ · effects, so its blocks are summed a column at a time and never formed."""
            return total + by_cluster(columns[0]).T @ by_cluster(columns[1]), None

        lost, _ = jax.lax.scan(add, jnp.zeros((len(design), len(design))), (design, effects))
    observed = covariance(rows.cases * rows.squared_score - rows.least_events * information * per_event)
    return Leverage(covariance(information), lost, observed)
