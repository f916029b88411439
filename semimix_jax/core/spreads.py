"""The prior of a spline, or of independent random effects, with its spreads chosen by REML.

Coefficient j has the precision Σₖ roughnessₖⱼ / spreadₖ², so a spread is λ^(−½). REML puts each spread where the
degrees of freedom that it governs equal the roughness that it charges for. Their ratio is the Fellner-Schall update of
λ (Wood & Fasiolo, 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.penalties import Penalty
from semimix_jax.core.priors import AmongTerms, Change, Prior, Shrinkage, least_spread
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.linear_algebra import eliminate
from semimix_jax.numerics.safe import namespace, tiny

Spreads: TypeAlias = Float[Array, " penalties"]
FIRST_SPREAD = 0.3  # of random effects, in standard units
_FIRST_INFORMATION = 0.3  # of a row, in standard units; a curve's first penalty matches that at its middle function
_TYPICAL_SPREAD = 5.0  # in standard units; a sine of one cycle and of height 1 has about 0.85
_GREATEST_SPREAD = 1e6
_LONGEST_CHANGE = 3.0  # of log λ in one step
_LEAST_SLOPE = 1e-3  # of the imbalance in log λ; it vanishes on the way to a spread of 0


@dataclass(frozen=True)
class DiagonalPrior(Prior):
    """That of one term. Its parameters are each log λ.

    Attributes:
        first_spread: Where its one spread starts. With None they start from the roughness, as a curve's do.
    """

    first_spread: float | None = None

    def start(self, problem: Problem) -> State:
        (term,) = self.terms
        spreads = self.first_spread or self._first_spreads_of_a_curve(problem)
        dtype = problem.rows.y.dtype
        return {term.spreads_key: jnp.asarray(spreads, dtype), term.freedom_key: jnp.ones(2, dtype)}

    def precision(self, problem: Problem, state: State) -> AmongTerms:
        of_pins = self._penalty(problem).is_pinned / least_spread() ** 4
        return (self._parts(problem, state).sum(axis=0) + of_pins)[None, None]

    def covariance_root(self, problem: Problem, state: State) -> AmongTerms:
        penalty = self._penalty(problem)
        precisions = self._parts(problem, state).sum(axis=0) / penalty.design_effect[0]
        return (penalty.is_shrunk / (precisions + ~penalty.is_shrunk) ** 0.5)[None, None]

    def parameter_count(self, state: State) -> int:
        return len(self._spreads(state))

    def change(self, problem: Problem, state: State, shrinkage: Shrinkage) -> Change:
        """The Fellner-Schall update."""
        governed, charged = self._balance(problem, state, shrinkage)
        imbalance = _imbalance(self._penalty(problem), self._spreads(state), governed, charged)
        return Change(jnp.clip(imbalance, -_LONGEST_CHANGE, _LONGEST_CHANGE), governed * jnp.abs(imbalance))

    def moved(self, state: State, steps: Spreads) -> tuple[State, Spreads]:
        """A spread that falls to its floor is exactly 0."""
        key, least = self.terms[0].spreads_key, least_spread()
        before = jnp.maximum(self._spreads(state), least)
        after = jnp.minimum(before * jnp.exp(-steps / 2), _GREATEST_SPREAD)
        after = jnp.where(after > 1.001 * least, after, 0)
        taken = 2 * jnp.log(before / jnp.maximum(after, least))
        return {key: after.reshape(state[key].shape)}, taken

    def errors(self, problem: Problem, state: State) -> list[State]:
        """For a spread that is reported, as that of effects is. A curve's errors are taken at its fitted smoothness.

        The variance of a level's mean is known as well as a chi-squared with so many contrasts, and its noise as well
        as one with the rows that are left. The delta method from their difference would give a spread of 0 an infinite
        error, so it is taken at a spread that is as large as the noise could hide.
        """
        (term,) = self.terms
        if not self.entries[0].keys:
            return []
        xp = namespace(state[term.name])
        contrasts, share = reliability(term, state)
        signal = xp.maximum(state[term.spreads_key], least_spread()) ** 2
        noise = signal / share - signal
        rows_left = xp.maximum(problem.rows.weights.sum() - contrasts, 1)
        of_variance = xp.sqrt(2 * (signal + noise) ** 2 / contrasts + 2 * noise**2 / rows_left)
        return [{term.spreads_key: of_variance / 2 / xp.sqrt(signal + (1 - share) * of_variance / 2)}]

    @classmethod
    def joint_change(
        cls, priors: Sequence[Self], problem: Problem, state: State, shrinkages: Sequence[Shrinkage]
    ) -> Change:
        """Newton's step in all log λ at once. The Fellner-Schall update crawls where a curve is weak or a spread is 0.

        With F = V H, Aₖ the shares of penalty k, and Sₖ = Aₖ S, on a quadratic likelihood (Wood, 2011):

            ∂ governedⱼ / ∂ log λₖ = δⱼₖ governedⱼ − 2 tr(Aⱼ Aₖ F) + tr(Aⱼ F Aₖ F)
            ∂ chargedⱼ / ∂ log λₖ = δⱼₖ chargedⱼ − 2 βᵀ Sⱼ V Sₖ β
        """
        inverse = shrinkages[0].inverse
        each = [prior._in_coordinates(problem, state, shrinkage) for prior, shrinkage in zip(priors, shrinkages)]
        shares, pulls, distances = (jnp.concatenate(parts) for parts in zip(*each))
        governed = shares @ jnp.abs(inverse.freedom)
        charged = jnp.sum(pulls * distances, axis=1)

        signed = shares * jnp.sign(inverse.freedom)
        of_governed = jnp.diag(governed) - 2 * (signed * inverse.freedom) @ shares.T
        of_governed += inverse.traces_of_squares(signed, shares)
        of_charged = jnp.diag(charged) - 2 * pulls @ inverse.solve(pulls).T

        rules = [prior._penalty(problem)._replace(roughness=None, is_pinned=None, centre=None) for prior in priors]
        rule = jax.tree.map(lambda *parts: jnp.concatenate(parts), *rules)
        spreads = jnp.concatenate([prior._spreads(state) for prior in priors])

        def imbalance_after(steps: Spreads) -> tuple[Spreads, Spreads]:
            moved = spreads * (1 - steps / 2)
            imbalance = _imbalance(rule, moved, governed + of_governed @ steps, charged + of_charged @ steps)
            return imbalance, imbalance

        slopes, imbalance = jax.jacfwd(imbalance_after, has_aux=True)(jnp.zeros_like(governed))
        # Where the criterion is not concave, a dominant diagonal keeps the change on the side of the imbalance.
        off_diagonal = -slopes * (1 - np.eye(len(slopes)))
        diagonal = jnp.maximum(-jnp.diag(slopes), jnp.abs(off_diagonal).sum(axis=1) + _LEAST_SLOPE)
        steps = eliminate(off_diagonal + jnp.diag(diagonal), imbalance[:, None])[:, 0]
        return Change(jnp.clip(steps, -_LONGEST_CHANGE, _LONGEST_CHANGE), governed * jnp.abs(imbalance))

    def _in_coordinates(self, problem: Problem, state: State, shrinkage: Shrinkage) -> list[Array]:
        """For each penalty, over all the coordinates of V: its shares Aₖ, its pull Sₖβ, and β."""
        shares = self._shares(problem, state)[:, None] * np.ones((len(self.between), 1))
        pulls = self._parts(problem, state)[:, None] * (self.between @ shrinkage.distances)
        distances = jnp.broadcast_to(shrinkage.distances, shares.shape)
        first = int(shrinkage.places.min())
        padding = (0, 0), (first, len(shrinkage.inverse.freedom) - first - shrinkage.places.size)
        return [jnp.pad(values.reshape(len(values), -1), padding) for values in (shares, pulls, distances)]

    def _balance(self, problem: Problem, state: State, shrinkage: Shrinkage) -> tuple[Spreads, Spreads]:
        """For each penalty: the degrees of freedom that it governs, tr(Aₖ V H); and what it charges, βᵀSₖβ."""
        (distances,), (freedom,) = shrinkage.distances, shrinkage.freedom
        squares = jnp.sum(distances * (self.between @ distances), axis=0)
        return self._shares(problem, state) @ freedom.sum(axis=0), self._parts(problem, state) @ squares

    def _penalty(self, problem: Problem) -> Penalty:
        return problem.penalties[self.terms[0].name]

    def _spreads(self, state: State) -> Spreads:
        return state[self.terms[0].spreads_key].reshape(-1)

    def _parts(self, problem: Problem, state: State) -> Float[Array, "penalties coefficients"]:
        """Each penalty's part of the precisions."""
        spreads = self._spreads(state)
        return self._penalty(problem).roughness / namespace(spreads).maximum(spreads, least_spread())[:, None] ** 2

    def _shares(self, problem: Problem, state: State) -> Float[Array, "penalties coefficients"]:
        """How much of each coefficient's degree of freedom each penalty governs."""
        parts = self._parts(problem, state)
        return parts / (parts.sum(axis=0) + ~self._penalty(problem).is_shrunk)

    def _first_spreads_of_a_curve(self, problem: Problem) -> Spreads:
        """The functions come in order of their roughness."""
        penalty = self._penalty(problem)
        roughness = jnp.sum(penalty.roughness, axis=0)
        middle = roughness[jnp.minimum((jnp.argmax(roughness) + 1) // 2 + 1, len(roughness) - 1)]
        rows = jnp.maximum(problem.rows.weights.sum(), 1)
        return jnp.full(len(penalty.roughness), jnp.sqrt(jnp.maximum(middle, 1) / (_FIRST_INFORMATION * rows)))


def _imbalance(penalty: Penalty, spreads: Spreads, governed: Spreads, charged: Spreads) -> Spreads:
    """The Fellner-Schall change of log λ: log(governed / charged).

    Plain REML often flattens a weak curve altogether, and its limits then miss. So a curve's spread has the `support`
    of a density that near 0 is proportional to the spread (Chung et al., 2013). It is logistic in the logarithm, so it
    also holds a spread that no row informs. A design effect φ divides the log-likelihood, as in quasi-likelihood, and
    the prior's own precision is then λ / φ.
    """
    governed = governed + penalty.support * 2 * spreads / (spreads + _TYPICAL_SPREAD)
    charged = jnp.where(penalty.target > 0, penalty.target, charged / penalty.design_effect + penalty.support)
    return penalty.is_free * (jnp.log(governed + tiny(governed)) - jnp.log(charged + tiny(governed)))


def reliability(term: Unknown, state: State) -> tuple[Scalar, Scalar]:
    """As if its levels were balanced: how many contrasts some effects have, and what share of each is signal."""
    total, squares = state[term.freedom_key]
    xp = namespace(total)
    contrasts = xp.maximum(total / (squares + tiny(total) ** 2) * total - 1, 1)
    return contrasts, xp.clip(total / contrasts, tiny(total), 1)
