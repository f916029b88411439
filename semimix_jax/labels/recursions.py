"""The recursions of a hidden Markov chain. Steps lie on the first axis, and chains follow each other along it.

Each step has a matrix, from the label before to its own. That of a chain's first step has equal rows, so it forgets the
chain before. Each label's chance is carried forwards with a scale of its own, so one that is all but ruled out can
still come back. The matrices stay on the natural scale, so gradients at a chance of zero are right.

Every recursion is a `blocked_scan`, so the stretches of a long chain run side by side, and so do short chains. Within
one the labels come first, and the steps last. A stretch is summed up by running it from each label in turn.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from semimix_jax.core.evaluation import weighted_sum
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio, tiny
from semimix_jax.numerics.scans import Passage, blocked_scan, walk
from semimix_jax.numerics.settings import within_settings
from semimix_jax.numerics.wide import NEVER, Wide

Matrices: TypeAlias = Float[Array, "*steps origins labels"]
ByLabel: TypeAlias = Float[Array, "*steps labels"]

_RULED_OUT = -1e30  # the logarithm of a chance of 0; sums and differences of it stay finite


class Filtered(NamedTuple):
    """What is known of each step from the responses up to it.

    Attributes:
        log_density: That of its response, given the earlier ones.
        predicted: The chances of its label before its response is seen; and `filtered`, after.
        gains: The filtered chance of each origin over the predicted chance of each label, with the steps last.
    """

    log_density: ByRow
    predicted: ByLabel
    filtered: ByLabel
    gains: Float[Array, "origins labels steps"]


class Smoothed(NamedTuple):
    """The derivatives of Σ weight · log density.

    Attributes:
        shares: In each label's own log density. With equal weights, the weight times the label's chance given the
            whole chain.
        slopes: In each entry of each step's matrix.
    """

    shares: ByLabel
    slopes: Matrices


class _Stretch(NamedTuple):
    """What some steps make of each label before them. The origins lie on the second axis of `ends`.

    Attributes:
        ends: The chances of the last label, divided by 2 ** scales.
        passed_over: How many responses were impossible from each origin.
    """

    ends: Wide
    scales: Float[Array, " origins *blocks"]
    passed_over: Int[Array, " origins *blocks"]


def forward(matrices: Matrices, logs: ByLabel, is_seen: Bool[Array, " steps"]) -> Filtered:
    """From each label's log density. Later steps learn nothing from a response that is not seen, or is impossible.

    α(j) ∝ Σᵢ α_before(i) · matrix(i, j) · density(j)
    """

    def advance(before: Wide, step: tuple[Array, Wide, Array]) -> tuple[Wide, tuple]:
        matrix, densities, is_seen = step
        ahead, odds = _ahead(before, matrix)
        after, *_ = _told(ahead, densities, is_seen)
        chance, unit = ahead.times(densities).total(), before.total()
        chance = Wide(chance.fraction / unit.fraction, chance.exponent - unit.exponent)
        return after, (chance.log(), ahead.shares(), after.shares(), odds * ratio(jnp.ones(()), ahead.fraction))

    def extended(stretch: _Stretch, step: tuple[Array, Wide, Array]) -> _Stretch:
        matrix, densities, is_seen = jax.tree.map(lambda own: own[..., None, :], step)
        ends, scale, is_impossible = _told(_ahead(stretch.ends, matrix)[0], densities, is_seen)
        return _Stretch(ends, stretch.scales + scale, stretch.passed_over + is_impossible)

    def crossed(before: Wide, stretch: _Stretch) -> Wide:
        """An origin that had to pass over a response counts only if all did."""
        passed_over = jnp.where(before.fraction > 0, stretch.passed_over, len(logs))
        is_kept = passed_over == passed_over.min()
        scales = jnp.where(is_kept, stretch.scales + before.exponent, -jnp.inf)
        origins = Wide(is_kept * before.fraction, jnp.maximum(scales - scales.max(), NEVER).astype(jnp.int32))
        return Wide(*map(jnp.transpose, origins.times(stretch.ends))).total().balanced()

    count, top = logs.shape[1], stop_gradient(logs.max(axis=1))
    densities = Wide.of_logs(jnp.where(top > -jnp.inf, logs.T - top, 0))
    ones, zeros = jnp.ones(count, logs.dtype), jnp.zeros(count, jnp.int32)
    unmoved = Wide(jnp.diag(ones), NEVER * (1 - jnp.eye(count, dtype=jnp.int32)))
    passage = Passage(_Stretch(unmoved, 0 * ones, zeros), extended, crossed)
    steps = _steps_last(matrices), densities, is_seen
    log_chance, predicted, filtered, gains = blocked_scan(advance, Wide(ones, zeros), steps, passage)
    return Filtered(top + log_chance, predicted.T, filtered.T, gains)


def backward(matrices: Matrices, found: Filtered, weights: ByRow, is_first: Bool[Array, " steps"]) -> Smoothed:
    """A step with no weight passes on what comes from later ones.

    The derivative of the result in one weight gives that step's score given its past. Those scores are uncorrelated, as
    the cases of a sandwich must be.
    """

    def retreat(later: Array, step: tuple, has_weight: Array | bool = True) -> tuple[Array, Array]:
        matrix, gains, filtered, weight, is_first = step
        own = later + jnp.where(weight > 0, has_weight * weight - later.sum(axis=0), 0) * filtered
        reversal = jnp.swapaxes(jnp.where(is_first, 0, matrix * gains), 0, 1)  # each origin's chance, given the label
        return jnp.sum(reversal * own[:, None], axis=0), own

    # A stretch is an affine map. Its columns are what becomes of each label's share, and last what its weights add.
    def extended(columns: Array, step: tuple) -> Array:
        is_last = jnp.arange(count + 1)[:, None] == count
        return retreat(columns, jax.tree.map(lambda own: own[..., None, :], step), is_last)[0]

    def crossed(later: Array, columns: Array) -> Array:
        return jnp.sum(columns * jnp.append(later, 1), axis=1)

    count = matrices.shape[1]
    passage = Passage(jnp.eye(count, count + 1, dtype=matrices.dtype), extended, crossed)
    steps = _steps_last(matrices), found.gains, found.filtered.T, weights, is_first
    shares = blocked_scan(retreat, jnp.zeros(count, matrices.dtype), steps, passage, reverse=True)
    return Smoothed(shares.T, jnp.moveaxis(found.gains * shares, -1, 0))


@jax.custom_jvp
def log_likelihood(matrices: Matrices, logs: ByLabel, weights: ByRow, is_first: Bool[Array, " steps"]) -> Array:
    """Σ weight · log density. Its derivative comes from the backward pass, so nothing of either loop is kept."""
    return weighted_sum(weights, forward(matrices, logs, weights > 0).log_density)


@log_likelihood.defjvp
@within_settings
def _log_likelihood_and_change(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    (matrices, logs, weights, is_first), (of_matrices, of_logs, of_weights, _) = arguments, changes
    found = forward(matrices, logs, weights > 0)
    shares, slopes = backward(matrices, found, weights, is_first)
    change = jnp.sum(slopes * of_matrices) + jnp.sum(jnp.where(weights[:, None] > 0, shares, 0) * of_logs)
    by_weight = jnp.where(found.log_density > -jnp.inf, found.log_density, 0)
    return weighted_sum(weights, found.log_density), change + by_weight @ of_weights


def chances(matrices: Matrices) -> ByLabel:
    """Those of each step's label, with no response seen."""

    def moved(before: Array, matrix: Array) -> Array:
        after = jnp.sum(before[:, None] * matrix, axis=0)
        return after / after.sum(axis=0)

    def extended(ends: Array, matrix: Array) -> Array:
        return moved(ends, matrix[..., None, :])

    count = matrices.shape[1]
    passage = Passage(jnp.eye(count, dtype=matrices.dtype), extended, lambda before, ends: moved(before, ends.T))
    ones = jnp.ones(count, matrices.dtype)
    return blocked_scan(lambda *both: (moved(*both),) * 2, ones, _steps_last(matrices), passage).T


def likeliest_path(matrices: Matrices, logs: ByLabel) -> Int[Array, " steps"]:
    """By Viterbi's recursion. A step with no response has logs of 0."""

    def best_after(best: Array, moves: Array) -> Array:
        return jnp.max(best[:, None] + moves, axis=0)

    def levelled(best: Array, top: Array) -> Array:
        return jnp.maximum(best - top, _RULED_OUT)

    def advance(best: Array, moves: Array) -> tuple[Array, tuple[Array, Array]]:
        after = best_after(best, moves)
        return levelled(after, after.max(axis=0)), ((best[:, None] + moves).argmax(axis=0), after.argmax(axis=0))

    def extended(ends: Array, moves: Array) -> Array:
        after = best_after(ends, moves[..., None, :])
        return levelled(after, after.max(axis=(0, 1)))

    logs = jnp.where(logs.max(axis=1, keepdims=True) > _RULED_OUT, jnp.maximum(logs, _RULED_OUT), 0)
    moves, count = _steps_last(jnp.maximum(jnp.log(matrices), _RULED_OUT) + logs[:, None]), logs.shape[1]
    unmoved = _RULED_OUT * (1 - jnp.eye(count, dtype=logs.dtype))
    passage = Passage(unmoved, extended, lambda best, ends: advance(best, ends.T)[0])
    origins, leaders = blocked_scan(advance, jnp.zeros(count, logs.dtype), moves, passage)
    return walk(jnp.hstack([origins[:, 1:], jnp.full((count, 1), leaders[-1])]), reverse=True)


def drawn_path(matrices: Matrices, levels: ByRow) -> Int[Array, " steps"]:
    """From a uniform number for each step."""
    return walk(jnp.sum(levels[:, None, None] >= jnp.cumsum(matrices, axis=2)[..., :-1], axis=2).T)


def power(matrices: Matrices, bits: Bool[Array, "bits steps"]) -> Matrices:
    """Each matrix to the power that has these binary digits, the least first."""

    def advance(carry: tuple[Matrices, Matrices], bit: Array) -> tuple[tuple[Matrices, Matrices], None]:
        result, square = carry
        squared = square @ square
        squared /= stop_gradient(squared.sum(axis=-1, keepdims=True))  # or its rounding would double each time
        return (jnp.where(bit[:, None, None], result @ square, result), squared), None

    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    if len(bits) == 1:
        return jnp.where(bits[0, :, None, None], matrices, identity)
    return jax.lax.scan(advance, (identity, matrices), bits)[0][0]


def stationary(matrices: Matrices) -> ByLabel:
    """The chances that each matrix leaves as they are, by state reduction (Grassmann, Taksar & Heyman, 1985).

    It subtracts nothing, so small chances keep their digits and zeros stay exact. Classes that never meet share evenly.
    """
    flows = []
    for last in range(matrices.shape[-1] - 1, 0, -1):
        into, out_of = matrices[..., :last, last], matrices[..., last, :last]
        flows.append((into, leaving := out_of.sum(axis=-1, keepdims=True)))
        matrices = matrices[..., :last, :last] + into[..., None] * ratio(out_of, leaving)[..., None, :]
    shares = jnp.ones_like(matrices[..., 0])
    for count, (into, leaving) in enumerate(reversed(flows), 2):
        entering = jnp.sum(shares * into, axis=-1, keepdims=True)
        own, others = ratio(entering, entering + leaving, 1 / count), ratio(leaving, entering + leaving, 1 - 1 / count)
        shares = jnp.concatenate([shares * others, own], axis=-1)
    return shares


def _steps_last(matrices: Matrices) -> Float[Array, "origins labels steps"]:
    return jnp.moveaxis(matrices, 0, -1)


def _ahead(before: Wide, matrix: Float[Array, "origins labels *steps"]) -> tuple[Wide, Array]:
    """The chances of the next label, up to the factor that `before` has; and those before, on the scale of each."""
    by_origin = Wide(before.fraction[:, None], before.exponent[:, None])
    top = jnp.max(jnp.where(matrix > tiny(matrix), by_origin.exponent, NEVER), axis=0)
    odds = by_origin.over(top)
    return Wide(jnp.where(top > NEVER, jnp.sum(matrix * odds, axis=0), 0), top), odds


def _told(ahead: Wide, densities: Wide, is_seen: Array) -> tuple[Wide, Array, Array]:
    """The chances once a response is known, over a power of two; that power; and whether the response is impossible."""
    joint = ahead.times(densities)
    top = joint.exponent.max(axis=0)
    is_told = is_seen & (top > NEVER)
    after = jax.tree.map(functools.partial(jnp.where, is_told), Wide(joint.fraction, joint.exponent - top), ahead)
    return after.balanced(), is_told * top, is_seen & ~is_told
