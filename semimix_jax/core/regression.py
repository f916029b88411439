"""The weighted least squares behind a scoring step: once, or in each window of a smoother."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from semimix_jax.numerics.arrays import AnyArray, ByRow, Coefficients, DesignMatrix
from semimix_jax.numerics.linear_algebra import solve_normal_equations
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.numerics.smoothing.smoother import Windows

_SLOPE_RIDGE = 0.002  # of the kernel's variance; a window with one row then gives a constant


class WorkingValues(NamedTuple):
    """The quadratic approximation of an M-step's objective in one parameter, on its link scale, row by row."""

    scores: Float[Array, "components rows"]
    information: ByRow


@dataclass(frozen=True)
class Regression:
    """How a term is fitted to working responses.

    Attributes:
        windows: Those that weight the rows, for a curve.
        penalty: The matrix S of a penalty βᵀSβ / 2 on the log-likelihood, which leverages allow for.
        centring: For a curve in a sum, the rows' weights, over which its mean is 0.
    """

    design: DesignMatrix
    windows: Windows | None = None
    penalty: Float[AnyArray, "coefficients coefficients"] | None = None
    centring: ByRow | None = None

    def fitted(self, coefficients: Coefficients) -> Float[Array, "components rows"]:
        on_rows = coefficients if self.windows is None else self.windows.interpolate(coefficients)
        return jnp.sum(on_rows * self.design, axis=1)

    def intercepts(self, coefficients: Coefficients) -> Float[Array, "components rows"]:
        """The first coefficient's part of `fitted`."""
        return replace(self, design=self.design[:1]).fitted(coefficients[:, :1])

    def statistics(self, weights: ByRow, weighted: Float[Array, "components rows"]) -> Array:
        """What `solve` needs totals of, for a stack of weighted responses."""
        return jnp.concatenate([self.design * weights, weighted])[:, None] * self.design

    def totals(self, statistics: Array) -> Sequence[Array]:
        """Under each power of the distance that a local polynomial needs."""
        return [statistics.sum(axis=-1, keepdims=True)] if self.windows is None else self.windows.moments(statistics)

    def solve(self, totals: Sequence[Array]) -> Coefficients:
        size = totals[0].shape[1]
        gram, moment = totals[0][:size], totals[0][size:]
        if self.windows is not None and len(totals) > 1:
            tilt = totals[1][:size]
            spread = totals[2][:size] + slope_ridge(self.windows.smoother.kernel) * gram
            gram = jnp.concatenate([jnp.concatenate([gram, tilt], axis=1), jnp.concatenate([tilt, spread], axis=1)])
            moment = jnp.concatenate([moment, totals[1][size:]], axis=1)
        return jax.vmap(lambda one: solve_normal_equations(gram, one))(moment)[:, :size]

    def change(self, working: WorkingValues, old: Coefficients) -> Coefficients:
        """The step to the maximum of the quadratic approximation: a regression on the working response η + u / W."""
        weighted_responses = working.information * self.fitted(old) + working.scores
        new = self.solve(self.totals(self.statistics(working.information, weighted_responses)))
        if self.centring is None:
            return new - old
        mean = self.intercepts(new) @ self.centring / self.centring.sum()
        return new - old - mean[:, None, None] * (jnp.arange(len(self.design)) == 0)[:, None]

    def shortened(self, change: Coefficients, information: ByRow, bound: ByRow) -> Coefficients:
        """A step as it would be with `bound` for each row's information. It ends at the same fixed point."""
        design, size = self.design, len(self.design)
        grams = self.totals(jnp.concatenate([design * bound, design * information])[:, None] * design)
        moments = [jnp.sum(gram[size:] * change[:, None], axis=2) for gram in grams]
        return self.solve([jnp.concatenate([gram[:size], moment]) for gram, moment in zip(grams, moments)])


def slope_ridge(kernel: str) -> float:
    """What a local line adds to the variance of its rows' distances, in squared bandwidths."""
    return _SLOPE_RIDGE * kernel_constants(kernel).sd ** 2
