"""Penalties whose strength the fit chooses: the one mechanism behind splines and random effects.

Each term is written in a basis that makes its penalties diagonal. Coefficient j then has a normal prior of precision
Σₖ roughnessₖⱼ / spreadₖ², so a spread is λ^(−½). REML puts each spread where the degrees of freedom that it governs
equal the roughness that it charges for, and their ratio is the Fellner-Schall update (Wood & Fasiolo, 2017).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.model.cases import Cases
from semimix_jax.model.links import WorkingValues
from semimix_jax.model.regression import Regression
from semimix_jax.numerics.arrays import ByRow, Coefficients, Scalar
from semimix_jax.numerics.arrow import Arrow, Inverse, PenaltyMatrix, inverse_of
from semimix_jax.numerics.safe import namespace, ratio, tiny
from semimix_jax.numerics.settings import is_double

Spreads = Float[Array, " penalties"]

LONGEST_CHANGE = 3.0  # of log λ in one step
GREATEST_SPREAD = 1e6
_TYPICAL_SPREAD = 5.0  # in standard units; a sine of one cycle and of height 1 has about 0.85


def least_spread() -> float:
    """What stands for a spread of 0, so that precisions stay finite."""
    return float(np.finfo(np.float64 if is_double() else np.float32).eps) ** 0.5


class Rule(NamedTuple):
    """How each spread is chosen.

    Attributes:
        prior: The degrees of freedom that a prior adds to keep it off 0: at most 1, and 0 for plain REML.
        target: If positive, the degrees of freedom that it is to govern, in place of REML.
        is_free: 0 where it is held as it is.
        design_effect: How many times as noisy the rows are as the likelihood takes them to be.
    """

    prior: Float[Any, " penalties"]
    target: Float[Any, " penalties"]
    is_free: Float[Any, " penalties"]
    design_effect: Float[Any, " penalties"]

    def imbalance(self, spreads: Spreads, freedom: Spreads, roughness: Spreads) -> Spreads:
        """The Fellner-Schall change of log λ.

        Plain REML often flattens a weak curve altogether, and its limits then miss. Near 0 the prior is proportional to
        the spread (Chung et al., 2013). It is logistic in the logarithm, so it also holds a spread that no row informs.

        A design effect φ divides the log-likelihood, as in quasi-likelihood. The prior's own precision is then λ / φ.
        """
        freedom = freedom + self.prior * 2 * spreads / (spreads + _TYPICAL_SPREAD)
        roughness = jnp.where(self.target > 0, self.target, roughness / self.design_effect + self.prior)
        return self.is_free * (jnp.log(freedom + tiny(freedom)) - jnp.log(roughness + tiny(freedom)))


def changed(spreads: Spreads, change: Spreads) -> Spreads:
    """The spreads after a change of log λ. One that falls to its floor is exactly 0."""
    moved = jnp.maximum(spreads, least_spread()) * jnp.exp(-change / 2)
    return jnp.where(moved > 1.001 * least_spread(), jnp.minimum(moved, GREATEST_SPREAD), 0)


class Penalty(NamedTuple):
    """The traced part of one term's penalties. Its methods work on the host and under a trace.

    Attributes:
        roughness: The diagonal of each penalty.
        is_pinned: 1 for a coefficient that is held at 0, because another term has its effect.
        centre: What the coefficients are drawn towards. It is 0, but in the bootstrap and in derivatives.
    """

    roughness: Float[Any, "penalties coefficients"]
    is_pinned: Float[Any, " coefficients"]
    centre: Float[Any, "predictors coefficients"]
    rule: Rule

    def parts(self, spreads: Spreads) -> Float[Array, "penalties coefficients"]:
        """Each penalty's part of the precisions."""
        spreads = namespace(spreads).maximum(spreads, least_spread())
        return self.roughness / spreads.reshape(-1, 1) ** 2

    def precisions(self, spreads: Spreads) -> Float[Array, " coefficients"]:
        return self.parts(spreads).sum(axis=0) + self.is_pinned / least_spread() ** 4

    def shares(self, spreads: Spreads) -> Float[Array, "penalties coefficients"]:
        """How much of each coefficient's degree of freedom each penalty governs."""
        parts = self.parts(spreads)
        return parts / namespace(parts).where(self.is_penalised, parts.sum(axis=0), 1)

    @property
    def is_penalised(self) -> Any:
        return self.roughness.sum(axis=0) > 0

    def held(self) -> "Penalty":
        """With its spreads left as a state has them."""
        return self._replace(rule=self.rule._replace(is_free=0 * self.rule.is_free))

    def with_design_effect(self, design_effect: Scalar) -> "Penalty":
        """Clusters never make a curve rougher than independent rows would."""
        at_least_one = jnp.maximum(design_effect, jnp.ones_like(self.rule.design_effect))
        return self._replace(rule=self.rule._replace(design_effect=at_least_one))

    def centred(
        self, noise: Float[Array, "predictors coefficients"], spreads: Spreads, between: np.ndarray
    ) -> "Penalty":
        """With its centre moved by a draw from the prior, which standard normal noise stands for."""
        xp = namespace(noise, spreads)
        precisions = self.parts(spreads).sum(axis=0) / self.rule.design_effect[0]
        sizes = self.is_penalised / xp.sqrt(xp.where(self.is_penalised, precisions, 1))
        return self._replace(centre=self.centre + np.linalg.cholesky(np.linalg.inv(between)) @ noise * sizes)


def summed_freedom(freedom: Float[Array, "predictors coefficients"]) -> Float[Array, " 2"]:
    """What a state keeps of the coefficients' degrees of freedom: their sum, and that of their squares."""
    return jnp.stack([jnp.sum(freedom), jnp.sum(freedom**2)])


class DesignEffect(NamedTuple):
    """A ratio of variances, and the degrees of freedom that the clusters have left to estimate it with."""

    ratio: Scalar
    freedom: Scalar


@dataclass(frozen=True)
class Ridge(Regression):
    """The least squares behind a scoring step of a penalised term.

    Attributes:
        levels: For effects, each row's level. The design is then the one column that they multiply.
        has_intercept: Whether another term holds an intercept. It is fitted alongside and then left out, since a term
            that overlaps with it would otherwise take very many cycles to part from it.
    """

    precisions: Any = None
    levels: Any = None
    has_intercept: bool = False

    def fitted(self, coefficients: Coefficients) -> Float[Array, "components rows"]:
        if self.levels is None:
            return coefficients[..., 0] @ self.design
        return coefficients[:, self.levels, 0] * self.design[0]

    def step(self, working: WorkingValues, distances: Float[Array, "components coefficients"]) -> Coefficients:
        """The change of coefficients that lie at some distances from the penalty's centre."""
        slopes = self._totals(working.scores) - self.precisions * distances
        return self._solved(working.information, working.scores.sum(axis=1), slopes)

    def shortened(self, change: Coefficients, information: ByRow, bound: ByRow) -> Coefficients:
        moved = self.fitted(change)
        moved -= self.has_intercept * (moved @ information / (information.sum() + tiny(moved)))[:, None]
        slopes = self._totals(information * moved) + self.precisions * change[..., 0]
        return self._solved(bound, jnp.zeros(len(change)), slopes)

    def freedom(self, information: ByRow) -> Float[Array, " coefficients"]:
        return jnp.abs(self._inverse(information).freedom[1:])

    def design_effect(self, working: WorkingValues, clusters: Cases, weights: Any) -> DesignEffect:
        """The variance of a spline's coefficients between clusters, over what the information implies.

        It is a mean design effect (Rao & Scott, 1984), with `weights` for the coefficients in units of their errors.
        Each cluster gives the squares of its influence over their expectation. The fit has taken up the share h of
        that, its leverage. So the clusters are pooled as residuals are, by their sizes, over the sum of 1 − h.
        """
        scores, information = working
        design = jnp.concatenate([jnp.full((1, len(information)), float(self.has_intercept)), self.design])
        covariance = self._inverse(information).dense
        weights = jnp.pad(weights, (1, 0)) / jnp.diag(covariance)
        totals = clusters.totals(scores.T[:, :, None] * design.T[:, None])
        influences = totals @ covariance
        found = jnp.sum(influences**2, axis=1) @ weights
        expected = clusters.totals(information * (weights @ (covariance @ design) ** 2))

        at_own_rows = jnp.sum(clusters.at_rows(influences) * design.T[:, None], axis=2)
        taken_up = clusters.totals(information * jnp.sum(at_own_rows**2, axis=1))
        left = jnp.maximum(1 - ratio(taken_up, jnp.sum(influences * totals, axis=(1, 2))), least_spread())
        sizes = clusters.totals(information) * (expected > 0)
        pooled = ratio(sizes @ ratio(found, expected), sizes @ left, 1.0)
        return DesignEffect(pooled, freedom=ratio((sizes @ left) ** 2, sizes**2 @ left))

    def refitted(self, working: WorkingValues, coefficients: Float[Array, "components coefficients"]) -> WorkingValues:
        """The working values after a step from some coefficients to this regression's own."""
        scores = working.scores - working.information * self.fitted(self.step(working, coefficients))
        level = self.has_intercept * ratio(scores.sum(axis=1, keepdims=True), working.information.sum())
        return working._replace(scores=scores - working.information * level)

    def _totals(self, by_row: Float[Array, "components rows"]) -> Float[Array, "components coefficients"]:
        if self.levels is None:
            return by_row @ self.design.T
        return jnp.zeros((len(by_row), len(self.precisions))).at[:, self.levels].add(by_row * self.design[0])

    def _solved(self, information: ByRow, level: Float[Array, " components"], slopes: Array) -> Coefficients:
        joined = jnp.concatenate([self.has_intercept * level[:, None], slopes], axis=1)
        return self._inverse(information).solve(joined)[:, 1:, None]

    def _inverse(self, information: ByRow) -> Inverse:
        """That of the intercept and then the coefficients."""
        mass, overlap = information.sum().reshape(1, 1), self.has_intercept * self._totals(information[None])
        guard = float(jnp.finfo(mass.dtype).eps) ** (2 / 3) * mass + tiny(mass)
        if self.levels is not None:
            blocks = self._totals(information * self.design)
            return inverse_of(Arrow(mass, overlap[None], blocks[None]), PenaltyMatrix(guard, self.precisions[:1, None]))
        gram = jnp.block([[mass, overlap], [overlap.T, (self.design * information) @ self.design.T]])
        penalty = PenaltyMatrix(jnp.diag(jnp.pad(self.precisions, (1, 0)) + guard[0]))
        return inverse_of(Arrow(gram), penalty)
