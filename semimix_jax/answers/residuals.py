"""Randomised quantile residuals (Dunn & Smyth, 1996), from whichever tail keeps its digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.answers import rowwise
from semimix_jax.compiler.program import Program
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import check_count
from semimix_jax.inference.estimate import Estimate
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.numerics.arrays import ByRow


class RowTails(NamedTuple):
    """Where each row's response lies in its distribution, given the earlier rows of its group or chain.

    Attributes:
        lower: The probability of a response no greater.
        upper: That of a greater one.
        log_density: In standard units.
        has_mass: Whether that is a probability, as it is for a count or an exact zero.
        of_zero: The probability of a zero.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_density: np.ndarray
    has_mass: np.ndarray
    of_zero: np.ndarray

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


class _TailsAt(NamedTuple):
    """The fields of `RowTails`. With a `value` other than NaN, the two tails are taken there."""

    value: float

    def __call__(self, program: Program, evaluation: Evaluation, key: Array) -> Array:
        y, structure, units = program.problem.rows.filled, evaluation.structure, program.units
        at = jnp.where(jnp.isnan(self.value), y, (self.value - units.center) / units.scale)
        each = [part.given_earlier_rows().tails(at) for part in evaluation.distributions]
        chances = evaluation._labelling.predicted
        lower, upper = (sum(chance * tail for chance, tail in zip(chances, tails)) for tails in zip(*each))
        has_mass = structure.is_discrete | ((y == 0) & (structure.atom is not None))
        columns = lower, upper, evaluation.log_density, has_mass, _chance_of_zero(program, evaluation)
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=1)


def _chance_of_zero(program: Program, evaluation: Evaluation) -> ByRow | float:
    structure, rows, chances = evaluation.structure, program.problem.rows, evaluation._labelling.predicted
    if not structure.is_discrete:
        return 0.0 if structure.atom is None else chances[structure.atom]
    zeros = Evaluation.of(structure, program.problem, jnp.zeros_like(rows.y), rows.weights, rows.known)
    return sum(
        chance * jnp.exp(offset + part.given_earlier_rows().log_kernel(y))
        for chance, part, y, offset in zip(chances, evaluation.distributions, zeros.responses, zeros.offsets)
    )


def tails_of(estimate: Estimate, rows: Dataset) -> RowTails:
    lower, upper, log_density, has_mass, of_zero = rowwise.on_dataset(estimate, _TailsAt(np.nan), rows).T
    return RowTails(lower, upper, log_density, has_mass == 1, of_zero)


def chances_up_to(estimate: Estimate, rows: Dataset, value: float) -> np.ndarray:
    """Each row's probability of a response of at most `value`, given the earlier rows of its group or chain."""
    return rowwise.on_dataset(estimate, _TailsAt(float(value)), rows)[:, 0]


def generator(seed: int) -> np.random.Generator:
    """Its stream is its own: data are often simulated from the same seed, and the draws must not follow them."""
    check_count("seed", seed, 0, 2**32 - 1)
    return np.random.default_rng([seed, *b"residuals"])
