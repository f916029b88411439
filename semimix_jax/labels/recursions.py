"""The recursions of a hidden Markov chain. Steps lie on the last axis, and chains follow each other along it.

Each step has a matrix, from the label before to its own. That of a chain's first step has equal rows, so it forgets the
chain before. What is carried forwards is a logarithm, so a label that is all but ruled out can still come back. The
matrices stay on the natural scale, so gradients at a chance of zero are right.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int, PyTree

from semimix_jax.labels.labelling import GREATEST_LOG_RATIO
from semimix_jax.numerics.arrays import ByRow
from semimix_jax.numerics.safe import ratio, tiny

Matrices: TypeAlias = Float[Array, "origins labels *steps"]
ByLabel: TypeAlias = Float[Array, " labels *steps"]

_NEVER = -1e30  # the logarithm of a chance of 0; sums and differences of it stay finite


class Filter(NamedTuple):
    """What is known of each step from the responses up to it.

    Attributes:
        log_density: That of its response, given the earlier ones.
        predicted: The chances of its label before its response is seen; and `filtered`, after.
        origins: Times the step's matrix, the chances of the label before, given the step's own.
    """

    log_density: ByRow
    predicted: ByLabel
    filtered: ByLabel
    origins: Matrices


def forward(matrices: Matrices, logs: ByLabel, is_seen: Bool[Array, " steps"]) -> Filter:
    """From each label's log density. Later steps learn nothing from a response that is not seen, or is impossible."""
    logs = jnp.maximum(logs, _NEVER)

    @jax.checkpoint  # a gradient then keeps only the carry
    def advance(before: ByLabel, step: tuple[Matrices, ByLabel]) -> tuple[ByLabel, ByLabel]:
        after = _ahead(before, step[0])[0] + step[1]
        return jnp.maximum(after - stop_gradient(after.max()), _NEVER), before

    told = jnp.where(is_seen & (logs.max(axis=0) > _NEVER), logs, 0)
    ahead, origins = _ahead(before := _scan(advance, jnp.zeros(len(logs), logs.dtype), (matrices, told)), matrices)
    log_density = _log_total(ahead + logs) - _log_total(before)
    predicted, filtered = jax.nn.softmax(ahead, axis=0), jax.nn.softmax(ahead + told, axis=0)
    return Filter(jnp.where(log_density > _NEVER / 2, log_density, -jnp.inf), predicted, filtered, origins)


def backward(matrices: Matrices, found: Filter, weights: ByRow, is_first: Bool[Array, " steps"]) -> ByLabel:
    """The derivative of Σ weight · log density in each label's own log density.

    With equal weights that is the weight times the chance of the label given the whole chain. The derivative in one
    weight then gives that step's score given its past, and those scores are uncorrelated, as a sandwich needs.
    A step with no weight passes on what comes from later ones.
    """

    def retreat(later: ByLabel, step: tuple[Matrices, ByLabel, Array]) -> tuple[ByLabel, ByLabel]:
        kernel, filtered, weight = step
        own = later + jnp.where(weight > 0, weight - later.sum(), 0) * filtered
        return jnp.sum(kernel * own, axis=1), own

    steps = jnp.where(is_first, 0, matrices * found.origins), found.filtered, weights
    return _scan(retreat, jnp.zeros(len(matrices), matrices.dtype), steps, reverse=True)


def chances(matrices: Matrices) -> ByLabel:
    """Those of each step's label, with no response seen."""

    def advance(before: ByLabel, matrix: Matrices) -> tuple[ByLabel, ByLabel]:
        after = jnp.sum(before[:, None] * matrix, axis=0)
        return (after / after.sum(),) * 2

    return _scan(advance, jnp.ones(len(matrices), matrices.dtype), matrices)


def likeliest_path(matrices: Matrices, logs: ByLabel) -> Int[Array, " steps"]:
    """By Viterbi's recursion. A step with no response has logs of 0."""
    logs = jnp.where(logs.max(axis=0) > _NEVER, jnp.maximum(logs, _NEVER), 0)

    def advance(best: ByLabel, step: tuple[Matrices, ByLabel]) -> tuple[ByLabel, Array]:
        paths = best[:, None] + step[0]
        after = paths.max(axis=0) + step[1]
        return jnp.maximum(after - after.max(), _NEVER), paths.argmax(axis=0)

    by_step = jnp.moveaxis(jnp.maximum(jnp.log(matrices), _NEVER), -1, 0), logs.T
    last, origins = jax.lax.scan(advance, jnp.zeros(len(logs), logs.dtype), by_step)
    return jax.lax.scan(lambda label, origin: (origin[label], label), last.argmax(), origins, reverse=True)[1]


def drawn_path(matrices: Matrices, levels: ByRow) -> Int[Array, " steps"]:
    """From a uniform number for each step."""
    after_each = jnp.sum(levels >= jnp.cumsum(matrices, axis=1)[:, :-1], axis=1, dtype=jnp.int32)
    return _scan(lambda label, following: (following[label],) * 2, jnp.int32(0), after_each)


def power(matrices: Matrices, bits: Bool[Array, "bits steps"]) -> Matrices:
    """Each matrix to the power that has these binary digits, the least first."""

    def advance(carry: tuple[Matrices, Matrices], bit: Array) -> tuple[tuple[Matrices, Matrices], None]:
        result, square = carry
        squared = _product(square, square)
        squared /= stop_gradient(squared.sum(axis=1, keepdims=True))  # or its rounding would double each time
        return (jnp.where(bit, _product(result, square), result), squared), None

    identity = jnp.broadcast_to(jnp.eye(len(matrices), dtype=matrices.dtype)[..., None], matrices.shape)
    if len(bits) == 1:
        return jnp.where(bits[0], matrices, identity)
    return jax.lax.scan(advance, (identity, matrices), bits)[0][0]


def stationary(matrices: Matrices) -> ByLabel:
    """The chances that each matrix leaves as they are, by state reduction (Grassmann, Taksar & Heyman, 1985).

    It subtracts nothing, so small chances keep their digits and zeros stay exact. Classes that never meet share evenly.
    """
    flows = []
    for last in range(len(matrices) - 1, 0, -1):
        into, out_of = matrices[:last, last], matrices[last, :last]
        flows.append((into, leaving := out_of.sum(axis=0)))
        matrices = matrices[:last, :last] + into[:, None] * ratio(out_of, leaving)
    shares = jnp.ones_like(matrices[0])
    for into, leaving in reversed(flows):
        entering = jnp.sum(shares * into, axis=0)
        own = ratio(entering, entering + leaving, 1 / (len(shares) + 1))
        others = ratio(leaving, entering + leaving, len(shares) / (len(shares) + 1))
        shares = jnp.concatenate([shares * others, own[None]])
    return shares


def _ahead(before: ByLabel, matrices: Matrices) -> tuple[ByLabel, Matrices]:
    """The log chances of the next label, up to the constant that `before` has; and `Filter.origins`."""
    top = stop_gradient(jnp.max(jnp.where(matrices > tiny(matrices), before[:, None], _NEVER), axis=0))
    odds = jnp.exp(jnp.minimum(before[:, None] - top, GREATEST_LOG_RATIO))
    total = jnp.sum(matrices * odds, axis=0)
    total = jnp.where(top > _NEVER, total, 1)
    return jnp.log(total) + top, jnp.where(top > _NEVER, odds / total, 0)


def _log_total(logs: ByLabel) -> ByRow:
    top = stop_gradient(logs.max(axis=0))
    return jnp.log(jnp.exp(logs - top).sum(axis=0)) + top


def _product(first: Matrices, second: Matrices) -> Matrices:
    return jnp.sum(first[:, :, np.newaxis] * second, axis=1)


def _scan(function: Callable, first: PyTree, steps: PyTree, *, reverse: bool = False) -> Array:
    """`lax.scan` along the last axis."""
    by_step = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), steps)
    return jnp.moveaxis(jax.lax.scan(function, first, by_step, reverse=reverse)[1], 0, -1)
