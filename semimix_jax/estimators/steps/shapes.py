"""The M-steps of unknown distributions: a symmetrised kernel estimate, and smoothed EM for effects."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.model.effects import Moved, first_masses
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.parts import KERNEL_POINTS, POINTS_PER_BANDWIDTH
from semimix_jax.model.problem import Problem, State
from semimix_jax.model.structure import BANDWIDTH, GIVEN_BANDWIDTH, Unknown
from semimix_jax.numerics.safe import ratio
from semimix_jax.smoothing.density import bin_linearly

_NORMAL_RULE = 1.5  # times the spread and rows^(−1/5); a score needs more smoothing than a density, with 1.06
_NORMAL_LOSS = 0.3443  # the mean of u² / (1 + u²) for a standard normal u
_TAIL_ROWS = 2.0  # spread widely, they keep the score tame where real rows are scarce
_FADING_POINTS = 16  # rows fade out towards the table's end, so that none jumps off it
_PRIOR_ROWS = 1.0  # with the first masses, so that no effect is ever ruled out
_LEAN = 0.3  # of that error; more costs power where effects lie near the gap
_BLUR = 1.0  # over the root of the rows: the share of a node's mass that passes to its neighbours in a step


def first_shape(unknown: Unknown, problem: Problem, sd: Array) -> State:
    """The first masses, or a normal density with its bandwidth."""
    if unknown.role == "effects":
        return {unknown.name: jnp.asarray(first_masses())}
    bandwidth = _bandwidth(problem, sd * _rule(problem.rows.weights.sum()))
    distances = jnp.arange(KERNEL_POINTS) * bandwidth / POINTS_PER_BANDWIDTH
    heights = jnp.exp(-0.5 * (distances / sd) ** 2) / (sd * math.sqrt(2 * math.pi))
    return {unknown.name: heights, unknown.name + BANDWIDTH: bandwidth}


def memberships(seen: Evaluation) -> list[Array]:
    """The E-step's, but beside a shifted component doubtful rows lean to its base, by about their sampling error.

    Free effects fit the chance excesses in the base's tails, which would make false discovery rates too low.
    """
    posterior, effects = seen.expectation_step[1], seen.structure.with_role("effects")
    if effects is None:
        return posterior
    ((c, _),) = effects.uses
    base = posterior[1 - c] * (1 + _LEAN / jnp.sqrt(1 + seen.frequency @ posterior[c]))
    chance = ratio(posterior[c], posterior[c] + base)
    return [1 - chance, chance] if c else [chance, 1 - chance]


def reshape(seen: Evaluation, shares: Sequence[Array], unknown: Unknown) -> State:
    return (_effects if unknown.role == "effects" else _kernel_estimate)(seen, shares, unknown)


def _effects(seen: Evaluation, shares: Sequence[Array], unknown: Unknown) -> State:
    """Plain EM creeps towards a few atoms. A little blur gives it a smooth fixed point, which has a sandwich."""
    ((c, _),) = unknown.uses
    counts = cast(Moved, seen.part(c)).counts(seen.responses[c], shares[c]) + _PRIOR_ROWS * first_masses()
    sides = (counts / counts.sum()).reshape(2, -1)
    flow = jnp.pad(jnp.diff(sides), ((0, 0), (1, 1))) * _BLUR / (4 * _BLUR + 2 * jnp.sqrt(counts.sum()))
    return {unknown.name: (sides + jnp.diff(flow)).ravel()}


def _rule(rows: Array) -> Array:
    return _NORMAL_RULE * (rows + 1) ** -0.2


def _bandwidth(problem: Problem, by_rule: Array) -> Array:
    given = problem.constants[GIVEN_BANDWIDTH]
    return jnp.where(given > 0, given, jnp.maximum(by_rule, problem.floor))


def _kernel_estimate(seen: Evaluation, shares: Sequence[Array], unknown: Unknown) -> State:
    """Of the components' weighted residuals and their mirror images. The bandwidth follows a robust spread of them."""
    distances = jnp.concatenate([jnp.abs(seen.responses[c] - seen.part(c).mean()) for c, _ in unknown.uses])
    weights = jnp.concatenate([shares[c] for c, _ in unknown.uses])
    rows, old = weights.sum(), seen.state[unknown.name + BANDWIDTH]
    loss = ratio(weights @ (1 - 1 / (1 + (distances * _rule(rows) / old) ** 2)), rows, _NORMAL_LOSS)
    bandwidth = _bandwidth(seen.problem, old * jnp.clip(loss / _NORMAL_LOSS, 1 / 3, 3))
    spacing, steps = bandwidth / POINTS_PER_BANDWIDTH, jnp.arange(KERNEL_POINTS)
    fading = jnp.minimum((KERNEL_POINTS - 1 - steps) / _FADING_POINTS, 1)
    # Drawn in, the residuals leave room for the kernel's own variance.
    shrinkage = jnp.where(seen.problem.constants[GIVEN_BANDWIDTH] > 0, 1, jax.lax.rsqrt(1 + _rule(rows) ** 2))
    counts = bin_linearly(shrinkage * distances / spacing, weights, KERNEL_POINTS) * fading
    # Binning and the spline add half a squared spacing of variance between them.
    variance = POINTS_PER_BANDWIDTH**2 - 0.5
    blur = sum(
        np.exp(-0.5 * (np.arange(KERNEL_POINTS)[:, None] + sign * np.arange(KERNEL_POINTS)) ** 2 / variance)
        for sign in (1, -1)
    )
    tail = fading / (1 + (steps * _rule(rows) / (2 * POINTS_PER_BANDWIDTH)) ** 2) ** 2
    heights = counts @ (blur / math.sqrt(2 * math.pi * variance)) + _TAIL_ROWS * tail / tail.sum()
    return {unknown.name: heights / (spacing * (2 * heights.sum() - heights[0])), unknown.name + BANDWIDTH: bandwidth}
