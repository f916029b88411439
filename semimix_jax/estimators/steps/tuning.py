"""The penalties of a whole model in its coordinates, and Newton's step towards the spreads that REML chooses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.estimators.steps.groupings import GroupedPredictors
from semimix_jax.model.design_effects import penalty_at
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.layout import Layout
from semimix_jax.model.penalties import LONGEST_CHANGE, Rule, Spreads, summed_freedom
from semimix_jax.model.problem import Problem, State
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import Inverse, InverseWithLevels, PenaltyMatrix, Vectors
from semimix_jax.numerics.linear_algebra import eliminate
from semimix_jax.numerics.safe import namespace

_LEAST_SLOPE = 1e-3  # of the imbalance in log λ; it vanishes on the way to a spread of 0


class Balance(NamedTuple):
    """For each penalty: the degrees of freedom that it governs, and the roughness that it charges for."""

    freedom: Spreads
    roughness: Spreads


class Penalties:
    """All of them, at one vector of spreads. But for `newton_change`, it works on the host and under a trace."""

    def __init__(self, predictors: GroupedPredictors, problem: Problem, state: State) -> None:
        self._predictors, self._own = predictors, problem.penalties
        self._terms = [unknown for unknown in predictors.formulas if unknown.is_penalised]
        self._layout = Layout.of({term.spreads_key: state[term.spreads_key] for term in self._terms})
        self.spreads = self._layout.flatten(state)
        self._state, self._problem = state, problem

    @property
    def _xp(self) -> Any:
        return namespace(self.spreads)

    def at(self, spreads: Spreads) -> "Penalties":
        return Penalties(self._predictors, self._problem, self._state | self._layout.unflatten(spreads))

    def allowing_for(self, evaluation: Evaluation) -> "Penalties":
        """With the design effects of any clusters, as the residuals of an evaluation show them."""
        problem = self._problem._replace(penalties={term.name: penalty_at(term, evaluation) for term in self._terms})
        return Penalties(self._predictors, problem, self._state)

    def entries(self, freedom: Float[Array, " coordinates"]) -> State:
        """Those of a state, given each coordinate's degrees of freedom."""
        each = self._predictors.layout.unflatten(freedom)
        summed = {term.freedom_key: summed_freedom(each[term.name]) for term in self._terms}
        return self.spread_entries | summed

    @property
    def spread_entries(self) -> State:
        return self._layout.unflatten(self.spreads)

    @property
    def rule(self) -> Rule:
        return jax.tree.map(lambda *each: jnp.concatenate(each), *(self._own[term.name].rule for term in self._terms))

    def matrix(self) -> PenaltyMatrix:
        xp, layout, size = self._xp, self._predictors.layout, self._predictors.dense_size
        sparse = [term for grouping in self._predictors.groupings[-1:] for term in grouping.unknowns]
        dense = xp.zeros((size, size), self.spreads.dtype)
        for term in (term for term in self._terms if term not in sparse):
            first, own = int(layout.positions[term.name].min()), xp.diag(self._precisions(term))
            own = xp.kron(_between(term), own)
            dense = dense + xp.pad(own, (first, size - first - len(own)))
        block = None
        for own in (_between(term) * self._precisions(term)[0] for term in sparse):
            block = own if block is None else xp.pad(block, (0, len(own))) + xp.pad(own, (len(block), 0))
        return PenaltyMatrix(dense, block)

    def distances(self, x: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        """Those from the penalties' centres."""
        return x - self._joined({term.name: self._own[term.name].centre for term in self._terms})

    def pull(self, x: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        """The slope of the whole penalty."""
        each = self._predictors.layout.unflatten(self.distances(x))
        return self._joined(
            {t.name: _between(t) @ _by_predictor(each[t.name]) * self._precisions(t) for t in self._terms}
        )

    def loss(self, x: Float[Array, " coordinates"]) -> Float[Array, ""]:
        return self.distances(x) @ self.pull(x) / 2

    @property
    def shares(self) -> Float[Array, "penalties coordinates"]:
        """`Penalty.shares` of every term."""
        layout, rows = self._predictors.layout, []
        for term in self._terms:
            own = self._xp.tile(self._own[term.name].shares(self._state[term.spreads_key]), len(_between(term)))
            first = int(layout.positions[term.name].min())
            rows.append(self._xp.pad(own, ((0, 0), (first, layout.size - first - own.shape[1]))))
        return self._xp.concatenate(rows)

    def root(self, term: Unknown) -> Vectors:
        """A factor F of one term's part of the penalty's matrix, FᵀF, but for its pinned coefficients."""
        xp, layout = self._xp, self._predictors.layout
        sizes = xp.sqrt(self._own[term.name].parts(self._state[term.spreads_key]).sum(axis=0))
        own, first = xp.kron(np.linalg.cholesky(_between(term)).T, xp.diag(sizes)), layout.positions[term.name].min()
        return xp.pad(own, ((0, 0), (int(first), int(layout.size - first - len(own)))))

    def balance(self, inverse: Inverse, x: Float[Array, " coordinates"]) -> Balance:
        """A mixture's information may be indefinite. A negative degree of freedom counts by its size, so that it calls
        for a heavier penalty, and leads away from where H + S is singular.
        """
        return Balance(self.shares @ jnp.abs(inverse.freedom), self.shares @ (self.distances(x) * self.pull(x)))

    def squared_freedom(self, inverse: Inverse, effects: Unknown) -> Scalar:
        """tr F², with F the block of V H for some effects. It is twice REML's information about their log variance."""
        places, size = self._predictors.layout.positions[effects.name].ravel(), self._predictors.dense_size
        if isinstance(inverse, InverseWithLevels) and places[0] >= size:  # exact for balanced levels
            return inverse.reliabilities[places - size] @ inverse.freedom[places]
        block = inverse.dense_hat[np.ix_(places, places)]
        return (block * block.T).sum()

    def newton_change(self, inverse: Inverse, x: Float[Array, " coordinates"]) -> tuple[Spreads, Spreads]:
        """The change of each log λ that ends the imbalance, if x is the maximum of a quadratic likelihood; and about
        how much it gains. The Fellner-Schall update alone crawls where a curve is weak or a spread is near 0.
        """
        shares, size, (freedom, roughness) = self.shares, self._predictors.dense_size, self.balance(inverse, x)
        signed, pulls = shares * jnp.sign(inverse.freedom), shares * self.pull(x)
        squares = signed[:, :size] @ (inverse.dense_hat * inverse.dense_hat.T) @ shares[:, :size].T
        if self._predictors.groupings:  # levels are nearly independent
            squares += (signed[:, size:] * inverse.freedom[size:] ** 2) @ shares[:, size:].T
        of_freedom = jnp.diag(freedom) - 2 * (signed * inverse.freedom) @ shares.T + squares
        of_roughness = jnp.diag(roughness) - 2 * pulls @ inverse.solve(pulls).T

        def imbalance(change: Spreads) -> tuple[Spreads, Spreads]:
            moved = self.spreads * (1 - change / 2), freedom + of_freedom @ change, roughness + of_roughness @ change
            return (self.rule.imbalance(*moved),) * 2

        slopes, here = jax.jacfwd(imbalance, has_aux=True)(jnp.zeros_like(freedom))
        # Where the criterion is not concave, a dominant diagonal keeps the change on the side of the imbalance.
        others = -slopes * (1 - np.eye(len(here)))
        own = jnp.maximum(-jnp.diag(slopes), jnp.abs(others).sum(axis=1) + _LEAST_SLOPE)
        change = jnp.clip(eliminate(others + jnp.diag(own), here[:, None])[:, 0], -LONGEST_CHANGE, LONGEST_CHANGE)
        return change, freedom * jnp.abs(here)

    def _precisions(self, term: Unknown) -> Float[Array, " coefficients"]:
        return self._own[term.name].precisions(self._state[term.spreads_key])

    def _joined(self, by_term: dict[str, Array]) -> Float[Array, " coordinates"]:
        layout = self._predictors.layout
        return layout.filled({name: own.reshape(layout.shapes[name]) for name, own in by_term.items()}, 0.0)


def _between(term: Unknown) -> np.ndarray:
    return term.link.penalty_between_predictors(term)


def _by_predictor(values: Array) -> Float[Array, "predictors coefficients"]:
    return values.reshape(-1, values.shape[-1])
