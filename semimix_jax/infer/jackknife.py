"""The sandwich's small-sample twin: cases are taken out whole, not infinitesimally.

Without case i the fixed point moves by about (I − ∂M/∂θ)⁻¹ (M(θ; w − eᵢ) − M(θ; w)), which is one Newton step and
needs no refit. It departs from the influence where one row matters: in a narrow window, or alone in a tail.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.cases import Cases
from semimix_jax.infer.gradients import Covariance, covariance_from
from semimix_jax.infer.intervals import Errors
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar, StateChanges, StateVector
from semimix_jax.numerics.safe import is_traced, namespace


class Jackknife(NamedTuple):
    """What is left out in turn. A row stands for as many cases as its weight, and one of them goes.

    Attributes:
        units: The rows or clusters: on the host those with any weight, and under a trace all.
        counts: The weight of each.
        sizes: How much of that goes.
        total: The number of cases.
    """

    units: Int[np.ndarray, " cases"]
    counts: Float[AnyArray, " cases"]
    sizes: Float[AnyArray, " cases"]
    total: Scalar

    @classmethod
    def of(cls, cases: Cases, weights: ByRow) -> "Jackknife":
        xp = namespace(weights)
        counts = cases.copies(weights)
        sizes = xp.where(counts > 0, xp.minimum(counts, 1), 1)
        total = xp.maximum(cases.size(weights), 2)
        if is_traced(weights):
            return cls(np.arange(len(counts)), counts, sizes, total)
        units = np.flatnonzero(counts)
        return cls(units, counts[units], sizes[units], total)

    def influences(self, steps: StateChanges, state: StateVector) -> StateChanges:
        """From each case's Newton step, that for a unit of its weight.

        Near a singular system the step overshoots without bound, and one such case would swamp every limit. So none may
        change an entry by more than its reach.
        """
        xp = namespace(steps)
        steps = steps / (xp.abs(steps) / reach_of(state)).max(axis=1, keepdims=True, initial=1)
        return xp.where(self.counts[:, None] > 0, steps / self.sizes[:, None], 0)

    def covariance(self, influences: StateChanges) -> Covariance:
        """The jackknife's, from each case's influence."""
        return covariance_from(influences * ((self.counts * (1 - 1 / self.total)) ** 0.5)[:, None])

    def refine(self, errors: Errors, influences: Float[AnyArray, "cases values"], is_discrete: bool) -> Errors:
        """`errors` with the jackknife's spread where it is larger, its bias, and Satterthwaite's degrees of freedom."""
        xp, shrinkage = namespace(influences), 1 - 1 / self.total
        with np.errstate(all="ignore"):
            # In units of the sandwich's error, so that fourth powers stay within float32.
            unit = xp.where((errors.stderr > 0) & (errors.stderr < np.inf), errors.stderr, 1)
            standard = influences.T * (1 / unit)[:, None]
            squares = standard**2
            first, second = standard @ self.counts, squares @ self.counts
            third, fourth = (
                squares * standard @ (self.counts * self.sizes**0.5),
                squares**2 @ (self.counts * self.sizes),
            )
            # That of the variance itself, which is 2 / freedom for a chi-squared.
            relative_variance = fourth / second**2 - 1 / self.total
            if is_discrete:  # the part that moves with the estimate, which for counts the link allows for
                relative_variance -= third**2 / second**3
            spread, bias = xp.maximum(unit * xp.sqrt(shrinkage * second), errors.stderr), -shrinkage * unit * first
            refined = xp.stack([errors.stderr, spread, bias, 2 / xp.maximum(relative_variance, 2 / (self.total - 1))])
        # A quantity that no row moves has no jackknife, nor has one with an infinite error.
        return Errors(*xp.where(xp.isfinite(refined).all(axis=0), refined, xp.stack(errors)))


def reach_of(entries: AnyArray) -> Array:
    """The longest move of each entry: its size plus one standard unit."""
    return 1 + namespace(entries).abs(entries)
