"""The recursions of a hidden Markov chain. Steps lie on the first axis, and chains follow each other along it.

Each step has a matrix, from the label before to its own. That of a chain's first step has equal rows, so it forgets the
chain before. Each label's chance is carried forwards with a scale of its own, so one that is all but ruled out can
still come back. The matrices stay on the natural scale, so gradients at a chance of zero are right.

Every recursion is a `blocked_scan`, so the stretches of a long chain run side by side, and so do short chains. Within
one the labels come first, and the steps last. A stretch is summed up by running it from each label in turn.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int, PyTree

from semimix_jax.core.observations import weighted_sum
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import carried, ratio, tiny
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
    """The forward filter (Rabiner, 1989), from each label's log density. With Γ the step's matrix and f the densities:

        predict:    predictedₜ(j) = Σᵢ filteredₜ₋₁(i) Γ(i, j)
        condition:  filteredₜ(j) = predictedₜ(j) f(j) / likelihoodₜ,  where likelihoodₜ = Σⱼ predictedₜ(j) f(j)

    Later steps learn nothing from a response that is not seen, or is impossible. Between steps the chances are known
    only up to a factor, since dividing by a power of two is cheaper and exact.
    """

    def advance(earlier: Wide, step: tuple[Array, Wide, Array]) -> tuple[Wide, Filtered]:
        matrix, densities, is_seen = step
        predicted, earlier_by_label = _predict(earlier, matrix)
        filtered, *_ = _condition_on(predicted, densities, is_seen)
        joint, factor = predicted.times(densities).total(), earlier.total()
        likelihood = Wide(joint.fraction / factor.fraction, joint.exponent - factor.exponent)
        gains = earlier_by_label * ratio(jnp.ones(()), predicted.fraction)
        return filtered, Filtered(likelihood.log(), predicted.shares(), filtered.shares(), gains)

    def extended(stretch: _Stretch, step: tuple[Array, Wide, Array]) -> _Stretch:
        matrix, densities, is_seen = _for_each_origin(step)
        predicted, _ = _predict(stretch.ends, matrix)
        ends, scale, is_impossible = _condition_on(predicted, densities, is_seen)
        return _Stretch(ends, stretch.scales + scale, stretch.passed_over + is_impossible)

    def crossed(earlier: Wide, stretch: _Stretch) -> Wide:
        """Σᵢ earlier(i) · 2 ** scales(i) · ends(j, i). An origin that passed over a response counts only if all did."""
        passed_over = jnp.where(earlier.fraction > 0, stretch.passed_over, len(logs))
        is_kept = passed_over == passed_over.min()
        scales = jnp.where(is_kept, stretch.scales + earlier.exponent, -jnp.inf)
        origins = Wide(is_kept * earlier.fraction, jnp.maximum(scales - scales.max(), NEVER).astype(jnp.int32))
        return Wide(*map(jnp.transpose, origins.times(stretch.ends))).total().balanced()

    count, top = logs.shape[1], stop_gradient(logs.max(axis=1))
    densities = Wide.of_logs(jnp.where(top > -jnp.inf, logs.T - top, 0))
    ones, zeros = jnp.ones(count, logs.dtype), jnp.zeros(count, jnp.int32)
    identity = Wide(jnp.diag(ones), NEVER * (1 - jnp.eye(count, dtype=jnp.int32)))
    passage = Passage(_Stretch(ends=identity, scales=0 * ones, passed_over=zeros), extended, crossed)
    found = blocked_scan(advance, Wide(ones, zeros), (_steps_last(matrices), densities, is_seen), passage)
    return Filtered(top + found.log_density, found.predicted.T, found.filtered.T, found.gains)


def backward(matrices: Matrices, found: Filtered, weights: ByRow, is_first: Bool[Array, " steps"]) -> Smoothed:
    """The backward smoother. Given the responses so far, the chain runs backwards by the reversed matrix R:

        R(i | j) = filteredₜ₋₁(i) Γ(i, j) / predictedₜ(j)
        smoothedₜ₋₁(i) = Σⱼ R(i | j) smoothedₜ(j)

    (Cappé, Moulines & Rydén, 2005, section 3.3). Where a step has more weight than the later ones, the rest enters with
    its filtered chances. A step with no weight passes on what comes from later ones.

    The derivative of the result in one weight gives that step's score given its past. Those scores are uncorrelated, as
    the cases of a sandwich must be.
    """

    def retreat(later: Array, step: tuple, has_weight: Array | bool = True) -> tuple[Array, Array]:
        matrix, gains, filtered, weight, is_first = step
        further_weight = jnp.where(weight > 0, has_weight * weight - later.sum(axis=0), 0)
        smoothed = later + further_weight * filtered
        reversal = jnp.swapaxes(jnp.where(is_first, 0, matrix * gains), 0, 1)
        return jnp.sum(reversal * smoothed[:, None], axis=0), smoothed

    # A stretch is an affine map. Its columns are what becomes of each label's share, and last what its weights add.
    def extended(columns: Array, step: tuple) -> Array:
        is_last = jnp.arange(count + 1)[:, None] == count
        return retreat(columns, _for_each_origin(step), is_last)[0]

    def crossed(later: Array, columns: Array) -> Array:
        return jnp.sum(columns * jnp.append(later, 1), axis=1)

    count = matrices.shape[1]
    passage = Passage(jnp.eye(count, count + 1, dtype=matrices.dtype), extended, crossed)
    steps = _steps_last(matrices), found.gains, found.filtered.T, weights, is_first
    shares = blocked_scan(retreat, jnp.zeros(count, matrices.dtype), steps, passage, reverse=True)
    shares = jax.lax.optimization_barrier(shares)  # or each slope would gather them from the blocks again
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
    """By Viterbi's (1967) recursion. A step with no response has logs of 0.

        bestₜ(j) = maxᵢ bestₜ₋₁(i) + log Γ(i, j) + log f(j)

    The path is then read backwards, from the origin that gave each maximum.
    """

    def best_after(best: Array, moves: Array) -> Array:
        return jnp.max(best[:, None] + moves, axis=0)

    def levelled(best: Array, top: Array) -> Array:
        return jnp.maximum(best - top, _RULED_OUT)

    def advance(best: Array, moves: Array) -> tuple[Array, tuple[Array, Array]]:
        after, origins = best_after(best, moves), (best[:, None] + moves).argmax(axis=0)
        return levelled(after, after.max(axis=0)), (origins, after.argmax(axis=0))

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
    """Each matrix to the power that has these binary digits, the least first, by repeated squaring."""

    def advance(last: Any, bit: Array) -> tuple[Any, None]:
        squared = last.square @ last.square
        squared /= stop_gradient(squared.sum(axis=-1, keepdims=True))  # or its rounding would double each time
        product = jnp.where(bit[:, None, None], last.product @ last.square, last.product)
        return last._replace(product=product, square=squared), None

    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    if len(bits) == 1:
        return jnp.where(bits[0, :, None, None], matrices, identity)
    end, _ = jax.lax.scan(advance, carried(product=identity, square=matrices), bits)
    return end.product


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


def _for_each_origin(step: PyTree) -> PyTree:
    """With an axis for the origins of a stretch, before that of the blocks."""
    return jax.tree.map(lambda values: values[..., None, :], step)


def _predict(earlier: Wide, matrix: Float[Array, "origins labels *steps"]) -> tuple[Wide, Array]:
    """Σᵢ earlier(i) Γ(i, j); and `earlier` as plain numbers, on the scale of each label's sum."""
    by_origin = Wide(earlier.fraction[:, None], earlier.exponent[:, None])
    exponent = jnp.max(jnp.where(matrix > tiny(matrix), by_origin.exponent, NEVER), axis=0)
    rescaled = by_origin.over(exponent)
    return Wide(jnp.where(exponent > NEVER, jnp.sum(matrix * rescaled, axis=0), 0), exponent), rescaled


def _condition_on(predicted: Wide, densities: Wide, is_seen: Array) -> tuple[Wide, Array, Array]:
    """predicted(j) f(j), over a power of two; that power; and whether the response is impossible."""
    joint = predicted.times(densities)
    exponent = joint.exponent.max(axis=0)
    is_used = is_seen & (exponent > NEVER)
    rescaled = Wide(joint.fraction, joint.exponent - exponent)
    filtered = jax.tree.map(functools.partial(jnp.where, is_used), rescaled, predicted)
    return filtered.balanced(), is_used * exponent, is_seen & ~is_used
