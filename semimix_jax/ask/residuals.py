"""Randomised quantile residuals (Dunn & Smyth, 1996), from whichever tail keeps its digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.ask import rowwise
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import check_count
from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.executables import Partial

_SMALL_COUNTS = 10


class RowTails(NamedTuple):
    """Where each row's response lies in its distribution, given the earlier rows of its group or chain.

    Attributes:
        lower: The probability of a response no greater.
        upper: That of a greater one.
        log_density: In standard units.
        has_mass: Whether that is a probability, as it is for a count or an exact zero.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_density: np.ndarray
    has_mass: np.ndarray

    def take(self, rows: np.ndarray) -> "RowTails":
        return RowTails(*(column[rows] for column in self))

    def residuals(self, random: np.random.Generator) -> np.ndarray:
        """Φ⁻¹ of the distribution function, drawn uniformly across its jump where there is one."""
        from scipy.special import ndtri, ndtri_exp

        mass = np.exp(np.where(self.has_mass, self.log_density, -np.inf))
        share = random.random(len(mass))
        below = np.maximum(self.lower - mass, 0) + share * mass
        above = self.upper + (1 - share) * mass
        size = -ndtri(tail := np.minimum(below, above))
        # So far out that the tail is lost, its logarithm is as good as that of the density.
        is_lost = tail <= 0
        size[is_lost] = -ndtri_exp(np.minimum(self.log_density[is_lost], np.log(np.finfo(float).eps)))
        return np.where(below < above, -size, size)


def _tails_at(value: float, program: Program, evaluation: Evaluation, key: Array) -> Array:
    """The fields of `RowTails`. With a `value` other than NaN, the two tails are taken there."""
    y, structure, units = program.problem.rows.filled, evaluation.structure, program.units
    at = jnp.where(jnp.isnan(value), y, (value - units.center) / units.scale)
    each = [part.given_earlier_rows().tails(at) for part in evaluation.distributions]
    chances = evaluation._labelling.predicted
    lower, upper = (sum(chance * tail for chance, tail in zip(chances, tails)) for tails in zip(*each))
    has_mass = structure.is_discrete | ((y == 0) & (structure.atom is not None))
    return jnp.stack(jnp.broadcast_arrays(lower, upper, evaluation.log_density, has_mass), axis=1)


def _masses(program: Program, evaluation: Evaluation, key: Array) -> Float[Array, "rows counts"]:
    structure, rows, chances = evaluation.structure, program.problem.rows, evaluation._labelling.predicted
    if structure.atom is not None and not structure.is_discrete:
        return jnp.broadcast_to(chances[structure.atom], rows.y.shape)[:, None]
    parts = evaluation.distributions  # whose densities are already those given the earlier rows

    def mass(count: Array) -> Array:
        at = Evaluation.of(structure, program.problem, jnp.full_like(rows.y, count), rows.weights, rows.known)
        each = zip(chances, parts, at.responses, at.offsets)
        return jnp.asarray(sum(chance * jnp.exp(offset + part.log_kernel(y)) for chance, part, y, offset in each))

    return jax.lax.map(mass, jnp.arange(_SMALL_COUNTS + 1.0)).T


def tails_of(estimate: Estimate, rows: Dataset) -> RowTails:
    lower, upper, log_density, has_mass = rowwise.on_dataset(estimate, Partial(_tails_at, (np.nan,)), rows).T
    return RowTails(lower, upper, log_density, has_mass == 1)


def chances_up_to(estimate: Estimate, rows: Dataset, value: float) -> np.ndarray:
    """Each row's probability of a response of at most `value`, given the earlier rows of its group or chain."""
    return rowwise.on_dataset(estimate, Partial(_tails_at, (float(value),)), rows)[:, 0]


def masses_of(estimate: Estimate, rows: Dataset) -> Float[np.ndarray, "rows counts"]:
    """Likewise the probability of each small count from 0; or for a density beside a point mass, of 0 alone."""
    return rowwise.on_dataset(estimate, _masses, rows)


def generator(seed: int) -> np.random.Generator:
    """Its stream is its own: data are often simulated from the same seed, and the draws must not follow them."""
    check_count("seed", seed, 0, 2**32 - 1)
    return np.random.default_rng([seed, *b"residuals"])
