"""The prior of effects that are correlated within a level: b ~ N(0, Σ), with Σ chosen by REML.

With H the information and V = (H + S)⁻¹, let Wⱼ be level j's block of H − HVH. It is the precision of the level's own
estimate about 0: the inverse of Σ plus its noise. With the pulls uⱼ = Σ⁻¹bⱼ, the restricted likelihood has

    the slope ½ (Σⱼ uⱼuⱼᵀ − Σⱼ Wⱼ) in Σ,  and about the information ½ Σⱼ Wⱼ ⊗ Wⱼ

(Harville, 1977). Both stay finite where Σ is singular, as it often is with few levels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.priors import AmongTerms, Change, Prior, Shrinkage, least_spread, times
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.spreads import FIRST_SPREAD, reliability
from semimix_jax.core.unknown import BOUNDARY
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.linear_algebra import eigh, invert_definite
from semimix_jax.numerics.safe import namespace, ratio

Square: TypeAlias = Float[Any, "terms terms"]
_LONGEST_STEP = 20.0  # times Σ and its noise


@dataclass(frozen=True)
class CovariancePrior(Prior):
    """Its entries are each term's spread, their correlations, a root of the estimate's noise, and the summaries.

    A step is a change of Σ, laid flat.
    """

    @property
    def correlation_key(self) -> str:
        return self.entries[len(self.terms)].name

    @property
    def _noise_key(self) -> str:
        return self.entries[len(self.terms) + 1].name

    def start(self, problem: Problem) -> State:
        identity = jnp.eye(len(self.terms), dtype=problem.rows.y.dtype)
        freedom = {term.freedom_key: jnp.ones(2, identity.dtype) for term in self.terms}
        return self._parameters(FIRST_SPREAD**2 * identity) | {self._noise_key: identity} | freedom

    def precision(self, problem: Problem, state: State) -> AmongTerms:
        return self._at_each_level(problem, invert_definite(self._invertible(state)))

    def covariance_root(self, problem: Problem, state: State) -> AmongTerms:
        return self._at_each_level(problem, _mapped(self._invertible(state), lambda values: values**0.5))

    def parameter_count(self, state: State) -> int:
        return len(self.terms) ** 2

    def change(self, problem: Problem, state: State, shrinkage: Shrinkage) -> Change:
        """Fisher's scoring step, taken back to the nearest covariance matrix. It is exact for balanced levels."""
        blocks = self._informations(shrinkage)
        pulls = times(self.precision(problem, state), shrinkage.distances)
        slope = jnp.einsum("apl,pq,bql->ab", pulls, self.between, pulls) - blocks.sum(axis=2)

        # Where the information is the identity, the nearest has the negative eigenvalues set to 0.
        root = self._noise_root(blocks)
        whitening = invert_definite(root)
        before = whitening @ self._covariance(state) @ whitening
        step = root @ slope @ root
        step /= jnp.maximum(1, jax.lax.stop_gradient(jnp.abs(step).max() / (_LONGEST_STEP * (1 + before.trace()))))
        step = _without_negative_part(before + step) - before
        step *= problem.penalties[self.terms[0].name].is_free[0]

        steps = (root @ step @ root).ravel()
        return Change(steps, jnp.abs(steps) * ratio(jnp.sum(step**2) / 2, steps @ steps))

    def moved(self, state: State, steps: Float[Array, " parameters"]) -> tuple[State, Float[Array, " parameters"]]:
        before = self._covariance(state)
        step = steps.reshape(before.shape)
        return self._parameters(before + (step + step.T) / 2), steps

    def summaries(self, problem: Problem, state: State, shrinkage: Shrinkage) -> State:
        """A level's degrees of freedom are shared out by the diagonal of Σ^½ W Σ^½, which is never negative."""
        blocks = self._informations(shrinkage)
        root = self.covariance_root(problem, state)[..., 0]
        each = jnp.abs(jnp.einsum("ab,bcl,ca->al", root, blocks, root))
        sums = {
            term.freedom_key: jnp.stack([own.sum(), own @ own / len(self.between)])
            for term, own in zip(self.terms, each)
        }
        return sums | {self._noise_key: self._noise_root(blocks)}

    def errors(self, problem: Problem, state: State) -> list[State]:
        """Those of a Wishart matrix, carried to the spreads and the correlations by the delta method.

        That would give a spread of 0 an infinite error, so it is taken at one that is as large as the noise could hide.
        """
        root, correlation = state[self._noise_key], state[self.correlation_key]
        xp, variances = namespace(root), self._spreads(state) ** 2
        totals = xp.diag(root @ root)
        contrasts = xp.stack([reliability(term, state)[0] for term in self.terms])
        noise_shares = xp.clip(1 - variances / (totals * contrasts**0.5), 0, 1)
        spreads = xp.sqrt(variances + noise_shares * totals / 2**0.5)
        # With n contrasts, Fisher's z has the variance 1 / (n − 2), where the delta method gives 1 / n.
        of_pairs = (1 - np.eye(len(root))) * xp.sqrt(contrasts.min() / xp.maximum(contrasts.min() - 2, 0.5))
        changes = []
        for a, b in zip(*np.triu_indices(len(root))):
            change = (xp.outer(root[a], root[b]) + xp.outer(root[b], root[a])) / (2**0.5 if a == b else 1)
            relative = xp.diag(change) / (2 * spreads**2)
            of_correlation = change / xp.outer(spreads, spreads) - correlation * (relative[:, None] + relative)
            of_spreads = {term.spreads_key: own for term, own in zip(self.terms, relative * spreads)}
            changes.append(of_spreads | {self.correlation_key: of_correlation * of_pairs})
        return changes

    def apart(self, state: State) -> State:
        return {self.correlation_key: cast(Array, np.eye(len(self.terms)))}

    def is_singular(self, state: State) -> Flag:
        """Whether some combination of the effects does not vary between the levels."""
        return eigh(state[self.correlation_key])[0][0] < BOUNDARY

    def _spreads(self, state: State) -> Float[Any, " terms"]:
        each = [state[term.spreads_key] for term in self.terms]
        return namespace(*each).stack(each)

    def _covariance(self, state: State) -> Square:
        spreads = self._spreads(state)
        return state[self.correlation_key] * spreads * spreads[:, None]

    def _parameters(self, covariance: Square) -> State:
        """An effect with a spread of 0 is correlated with none."""
        varies = jnp.diag(covariance) > least_spread() ** 2
        spreads = jnp.sqrt(jnp.where(varies, jnp.diag(covariance), 1))
        correlation = jnp.clip(covariance / spreads / spreads[:, None], -1, 1) * varies * varies[:, None]
        correlation = jnp.where(np.eye(len(spreads), dtype=bool), 1, correlation)
        return {term.spreads_key: own for term, own in zip(self.terms, spreads * varies)} | {
            self.correlation_key: correlation
        }

    def _invertible(self, state: State) -> Square:
        """Σ, with a ridge if it is singular or nearly so."""
        covariance = self._covariance(state)
        xp, (values, _) = namespace(covariance), eigh(covariance)
        ridge = xp.maximum(xp.maximum(_least_share() * values[-1], least_spread() ** 2) - values[0], 0)
        return covariance + ridge * xp.eye(len(values))

    def _at_each_level(self, problem: Problem, matrix: Square) -> AmongTerms:
        levels = len(problem.penalties[self.terms[0].name].is_pinned)
        return namespace(matrix).broadcast_to(matrix[..., None], (*matrix.shape, levels))

    def _informations(self, shrinkage: Shrinkage) -> AmongTerms:
        """Each level's W, summed over the predictors of any weights. In EM those all have one regression."""
        places = np.unique(shrinkage.places, axis=1)
        terms, predictors, levels = places.shape
        across = np.linalg.inv(self.between) if predictors == len(self.between) else np.full((1, 1), len(self.between))
        blocks = shrinkage.inverse.marginal_information(places.reshape(-1, levels))
        return jnp.einsum("apbql,pq->abl", blocks.reshape(terms, predictors, terms, predictors, levels), across)

    def _noise_root(self, blocks: AmongTerms) -> Square:
        """The symmetric R for which the information about Σ is about ½ R⁻² ⊗ R⁻².

        With m equal levels, W = A / m for their total A, and REML has m − 1 contrasts. So R² = A⁻¹ √(m − 1). For
        unequal ones, 1 / m is the sum of the squared shares of A. It only scales the steps, and so has no derivative.
        """
        blocks = jax.lax.stop_gradient(blocks)
        total = blocks.sum(axis=2)
        floor = jnp.finfo(total.dtype).eps * jnp.abs(total).max() + least_spread() ** 2
        whitening = _mapped(total, lambda values: (jnp.abs(values) + floor) ** -0.5)
        shares = jnp.einsum("ab,bcl,cd->adl", whitening, blocks, whitening)
        levels = ratio(jnp.asarray(float(len(total))), jnp.sum(shares**2))
        return whitening * (len(self.between) * jnp.maximum(levels - 1, 1)) ** 0.25


def _least_share() -> float:
    """Of the greatest eigenvalue of Σ, for its least. With less, rounding would unsettle the pulls."""
    return least_spread() ** 0.8


def _mapped(matrix: Square, function: Callable[[Any], Any]) -> Square:
    """A symmetric matrix with a function applied to its eigenvalues, and no derivative."""
    values, vectors = eigh(matrix)
    return vectors * function(values) @ vectors.T


def _without_negative_part(matrix: Square) -> Square:
    """With its negative eigenvalues set to 0. The derivative is by divided differences (Daleckii & Krein, 1965)."""
    values, vectors = eigh(matrix)
    kept = jnp.maximum(values, 0)
    slopes = ratio(kept + kept[:, None], jnp.abs(values) + jnp.abs(values)[:, None])
    change = vectors.T @ (matrix - jax.lax.stop_gradient(matrix)) @ vectors
    return vectors @ (jnp.diag(kept) + slopes * change) @ vectors.T
