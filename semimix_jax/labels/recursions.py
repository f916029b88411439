"""The recursions of a hidden Markov chain. Steps lie on the first axis, and chains follow each other along it.

Each step has a matrix, from the label before to its own. That of a chain's first step has equal rows, so it forgets the
chain before. Each label's chance is carried forwards with a scale of its own, so one that is all but ruled out can
still come back. The matrices stay on the natural scale, so gradients at a chance of zero are right.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from semimix_jax.model.evaluation import weighted_sum
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio, tiny
from semimix_jax.numerics.wide import NEVER, Wide

Matrices: TypeAlias = Float[Array, "*steps origins labels"]
ByLabel: TypeAlias = Float[Array, "*steps labels"]

_RULED_OUT = -1e30  # the logarithm of a chance of 0; sums and differences of it stay finite


class Filter(NamedTuple):
    """What is known of each step from the responses up to it.

    Attributes:
        log_density: That of its response, given the earlier ones.
        predicted: The chances of its label before its response is seen; and `filtered`, after.
        before: The filtered chances of the step before, up to a factor.
    """

    log_density: ByRow
    predicted: ByLabel
    filtered: ByLabel
    before: Wide


class Smoother(NamedTuple):
    """The derivatives of Σ weight · log density.

    Attributes:
        shares: In each label's own log density. With equal weights, the weight times the label's chance given the
            whole chain.
        slopes: In each entry of each step's matrix.
    """

    shares: ByLabel
    slopes: Matrices


def forward(matrices: Matrices, logs: ByLabel, is_seen: Bool[Array, " steps"]) -> Filter:
    """From each label's log density. Later steps learn nothing from a response that is not seen, or is impossible."""

    @jax.checkpoint  # a gradient then keeps only the carry
    def advance(before: Wide, step: tuple[Matrices, Wide, Array]) -> tuple[Wide, tuple]:
        matrix, densities, is_seen = step
        ahead, _ = _ahead(before, matrix)
        joint = ahead.times(densities)
        chance, unit = joint.total(), before.total()
        is_told = is_seen & (chance.fraction > 0)
        after = jax.tree.map(functools.partial(jnp.where, is_told), joint, ahead).normalised()
        chance = Wide(chance.fraction / unit.fraction, chance.exponent - unit.exponent)
        return after, (chance, ahead.shares(), after.shares(), before)

    top = stop_gradient(logs.max(axis=1, keepdims=True))
    ones = Wide(jnp.ones(logs.shape[1], logs.dtype), jnp.zeros(logs.shape[1], jnp.int32))
    densities = Wide.of_logs(jnp.where(top > -jnp.inf, logs - top, 0))
    chance, *found = jax.lax.scan(advance, ones, (matrices, densities, is_seen))[1]
    return Filter(top[:, 0] + chance.log(), *found)


def backward(matrices: Matrices, found: Filter, weights: ByRow, is_first: Bool[Array, " steps"]) -> Smoother:
    """A step with no weight passes on what comes from later ones.

    The derivative of the result in one weight gives that step's score given its past. Those scores are uncorrelated, as
    the cases of a sandwich must be.
    """

    @jax.checkpoint
    def retreat(later: ByLabel, step: tuple[Matrices, Wide, ByLabel, Array, Array]) -> tuple[ByLabel, Smoother]:
        matrix, before, filtered, weight, is_first = step
        own = later + jnp.where(weight > 0, weight - later.sum(), 0) * filtered
        ahead, odds = _ahead(before, matrix)
        slopes = odds * ratio(own, ahead.fraction)
        return jnp.where(is_first, 0, jnp.sum(matrix * slopes, axis=1)), Smoother(own, slopes)

    steps = matrices, found.before, found.filtered, weights, is_first
    return jax.lax.scan(retreat, jnp.zeros(matrices.shape[1], matrices.dtype), steps, reverse=True)[1]


@jax.custom_jvp
def log_likelihood(matrices: Matrices, logs: ByLabel, weights: ByRow, is_first: Bool[Array, " steps"]) -> Array:
    """Σ weight · log density. Its derivative comes from the backward pass, so nothing of either loop is kept."""
    return weighted_sum(weights, forward(matrices, logs, weights > 0).log_density)


@log_likelihood.defjvp
def _log_likelihood_and_change(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    (matrices, logs, weights, is_first), (of_matrices, of_logs, of_weights, _) = arguments, changes
    found = forward(matrices, logs, weights > 0)
    shares, slopes = backward(matrices, found, weights, is_first)
    change = jnp.sum(slopes * of_matrices) + jnp.sum(jnp.where(weights[:, None] > 0, shares, 0) * of_logs)
    by_weight = jnp.where(found.log_density > -jnp.inf, found.log_density, 0)
    return weighted_sum(weights, found.log_density), change + by_weight @ of_weights


def chances(matrices: Matrices) -> ByLabel:
    """Those of each step's label, with no response seen."""

    def advance(before: ByLabel, matrix: Matrices) -> tuple[ByLabel, ByLabel]:
        after = jnp.sum(before[:, None] * matrix, axis=0)
        return (after / after.sum(),) * 2

    return jax.lax.scan(advance, jnp.ones(matrices.shape[1], matrices.dtype), matrices)[1]


def likeliest_path(matrices: Matrices, logs: ByLabel) -> Int[Array, " steps"]:
    """By Viterbi's recursion. A step with no response has logs of 0."""

    def advance(best: ByLabel, step: tuple[Matrices, ByLabel]) -> tuple[ByLabel, Array]:
        paths = best[:, None] + step[0]
        after = paths.max(axis=0) + step[1]
        return jnp.maximum(after - after.max(), _RULED_OUT), paths.argmax(axis=0)

    logs = jnp.where(logs.max(axis=1, keepdims=True) > _RULED_OUT, jnp.maximum(logs, _RULED_OUT), 0)
    steps = jnp.maximum(jnp.log(matrices), _RULED_OUT), logs
    last, origins = jax.lax.scan(advance, jnp.zeros(logs.shape[1], logs.dtype), steps)
    return jax.lax.scan(lambda label, origin: (origin[label], label), last.argmax(), origins, reverse=True)[1]


def drawn_path(matrices: Matrices, levels: ByRow) -> Int[Array, " steps"]:
    """From a uniform number for each step."""
    after_each = jnp.sum(levels[:, None, None] >= jnp.cumsum(matrices, axis=2)[..., :-1], axis=2, dtype=jnp.int32)
    return jax.lax.scan(lambda label, following: (following[label],) * 2, jnp.int32(0), after_each)[1]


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


def _ahead(before: Wide, matrix: Matrices) -> tuple[Wide, Matrices]:
    """The chances of the next label, up to the factor that `before` has; and those before, on the scale of each."""
    by_origin = Wide(before.fraction[:, None], before.exponent[:, None])
    top = jnp.max(jnp.where(matrix > tiny(matrix), by_origin.exponent, NEVER), axis=0)
    odds = by_origin.over(top)
    return Wide(jnp.where(top > NEVER, jnp.sum(matrix * odds, axis=0), 0), top), odds
