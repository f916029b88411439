"""The likelihood's derivatives, row by row in the link-scale predictors, and their totals in the coefficients.

A row's log density depends on the coefficients only through a few predictors: one for each unknown parameter, and one
for each weight but the first. So it is differentiated in those, elementwise, and the compiled derivative does not grow
with the coefficients. Gradients and Hessians are then matrix products with the designs.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.coordinates import free_layout
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import State
from semimix_jax.core.unknown import Unknown, per_unit_of_link
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix
from semimix_jax.numerics.safe import namespace

_MOST_MULTIPLIED = 32  # coordinates; more are put in order by indexing

RowScores = Float[Array, "predictors rows"]
RowCurvatures = Float[Array, "*kinds predictors predictors rows"]


class RowDerivatives(NamedTuple):
    """Those of one case of each row, in the predictors.

    Attributes:
        complete: The information that the row would hold if its label were known, averaged over its memberships.
        observed: The information of the mixture's own likelihood. It is less by the variance of the scores over the
            labels (Louis, 1982).
    """

    scores: RowScores
    complete: RowCurvatures
    observed: RowCurvatures


def component_derivatives(
    evaluation: Evaluation, component: int, predictors: Sequence[Unknown]
) -> tuple[RowScores, RowCurvatures]:
    """The slopes of a component's log density in some predictors, and its curvatures with their sign changed."""
    distribution, y = evaluation.distribution(component), evaluation.responses[component]
    own = {name: (k, u.domain) for k, u in enumerate(predictors) for c, name in u.uses if c == component}
    values = {name: jnp.broadcast_to(distribution.params[name], evaluation.frequency.shape) for name in own}

    def log_density(values: dict[str, ByRow]) -> ByRow:
        return distribution.at(distribution.params | values).log_smooth(y)

    def change(values: dict[str, ByRow], direction: Array) -> dict[str, ByRow]:
        return {name: direction[k] * per_unit_of_link(domain, values[name]) for name, (k, domain) in own.items()}

    def slopes(values: dict[str, ByRow]) -> RowScores:
        return jax.vmap(lambda direction: jax.jvp(log_density, (values,), (change(values, direction),))[1])(directions)

    directions = np.eye(len(predictors))
    scores, bends = jax.vmap(
        lambda direction: jax.jvp(slopes, (values,), (change(values, direction),)), out_axes=(None, 0)
    )(directions)
    return scores, -bends


def _label_scores(weights: Float[Array, "components rows"], count: int) -> Float[Array, "components log_odds rows"]:
    """∂ log π꜀ / ∂ηₖ = δ꜀ₖ − πₖ. As the sum of the other weights, 1 − πₖ keeps its digits where it is tiny."""
    is_own = np.eye(len(weights), dtype=bool)[:, 1 : 1 + count, None]
    others = functools.reduce(jnp.add, [jnp.where(own, 0, weight) for own, weight in zip(is_own, weights)])
    return jnp.where(is_own, others, -weights[1 : 1 + count])


class LinearPredictors:
    """The linear map from the `LinkCoordinates` of some unknowns to the rows' predictors.

    A column is a row of some design within one predictor. Tied slopes give several columns one coordinate. Totals
    work on the host and under a trace.

    Attributes:
        unknowns: For each predictor, the parameter or the weights that it belongs to. The weights come first.
        owners: For each column, its predictor.
    """

    def __init__(self, formulas: Sequence[Unknown], state: State) -> None:
        self._layout = free_layout(formulas, state)
        self.unknowns: list[Unknown] = []
        self._terms: list[list[Unknown]] = []
        coordinates = []
        for base in sorted((u for u in formulas if u.base is None), key=lambda u: not u.by_component):
            terms = [base, *(u for u in formulas if u.base == base.name)]
            for own in np.hstack([self._coordinates_of(term) for term in terms]):
                self.unknowns.append(base)
                self._terms.append(terms)
                coordinates.append(own)
        self.owners = np.repeat(np.arange(len(coordinates)), list(map(len, coordinates)))
        self._coordinates = np.concatenate(coordinates)

    def _coordinates_of(self, unknown: Unknown) -> Int[np.ndarray, "predictors columns"]:
        own = self._layout.positions[unknown.name]
        if unknown.borrows_slopes:
            own = np.concatenate([own, self._layout.positions[str(unknown.tie)][1:]])
        return own.reshape(len(own) if unknown.by_component else 1, -1)

    def derivatives(self, evaluation: Evaluation) -> RowDerivatives:
        """At the evaluation's state. A row with no weight has zeros."""
        shape, count = evaluation.frequency.shape, len(self.unknowns)
        of_weights = sum(unknown.by_component for unknown in self.unknowns)
        weights = jnp.stack([jnp.broadcast_to(weight, shape) for weight in evaluation.weights])
        of_labels = _label_scores(weights, of_weights)
        complete = weights[1 : 1 + of_weights, None] * of_labels[1 : 1 + of_weights]
        complete = embedded(complete, range(of_weights), count, 2)
        complete = jnp.where(evaluation.frequency > 0, complete, 0)
        each, memberships = [], [jnp.where(evaluation.frequency > 0, part, 0) for part in evaluation.memberships]
        for c, membership in enumerate(memberships):
            score = embedded(of_labels[c], range(of_weights), count, 1)
            if own := [k for k, unknown in enumerate(self.unknowns) if any(user == c for user, _ in unknown.uses)]:
                slopes, bends = component_derivatives(evaluation, c, [self.unknowns[k] for k in own])
                score += embedded(jnp.where(membership > 0, slopes, 0), own, count, 1)
                complete += embedded(jnp.where(membership > 0, membership * bends, 0), own, count, 2)
            each.append(score)
        scores = sum(membership * score for membership, score in zip(memberships, each))
        missing = sum(r * (score - scores) * (score - scores)[:, None] for r, score in zip(memberships, each))
        return RowDerivatives(jnp.asarray(scores), complete, complete - missing)

    def designs(self, designs: Sequence[DesignMatrix], like: ByRow) -> list[DesignMatrix]:
        """That of each predictor, from `Rows.designs` and any array of their rows."""
        xp = namespace(like, *designs)
        ones = xp.ones((1, like.shape[-1]))
        each = [[ones if term.design is None else designs[term.design] for term in terms] for terms in self._terms]
        return [own[0] if len(own) == 1 else xp.concatenate(own) for own in each]

    @property
    def design_numbers(self) -> list[tuple[int | None, ...]]:
        """For each predictor, which of `Rows.designs` make up its own."""
        return [tuple(term.design for term in terms) for terms in self._terms]

    def in_coordinates(self, by_column: AnyArray) -> Array:
        """Derivatives in the columns, on the last axis, as derivatives in the coordinates."""
        if np.array_equal(self._coordinates, np.arange(self._layout.size)):
            return by_column  # type: ignore[return-value]
        if len(self._coordinates) == self._layout.size > _MOST_MULTIPLIED:  # no slopes are tied
            return by_column[..., np.argsort(self._coordinates)]  # type: ignore[return-value]
        return by_column @ np.eye(self._layout.size)[self._coordinates]

    def matrix_in_coordinates(self, by_columns: AnyArray) -> Array:
        """The same for symmetric second derivatives, on the last two axes."""
        return self.in_coordinates(self.in_coordinates(by_columns).mT)

    def of_coordinates(self, by_predictor: Sequence[bool]) -> AnyArray:
        """Which coordinates belong to some of the predictors."""
        return self.in_coordinates(np.array(by_predictor)[self.owners]) > 0

    def by_row(self, designs: Sequence[DesignMatrix], scores: RowScores) -> Float[Array, "rows coordinates"]:
        """Each row's scores in the coordinates."""
        xp = namespace(scores, *designs)
        return self.in_coordinates(xp.concatenate([own * design for own, design in zip(scores, designs)]).T)

    def gradient(self, designs: Sequence[DesignMatrix], scores: RowScores) -> Float[Array, " coordinates"]:
        """The total of `by_row`."""
        xp = namespace(scores, *designs)
        return self.in_coordinates(xp.concatenate([design @ own for own, design in zip(scores, designs)]))

    def matrix(
        self, designs: Sequence[DesignMatrix], curvatures: RowCurvatures
    ) -> Float[Array, "*kinds coordinates coordinates"]:
        """The total of the rows' curvatures in the coordinates."""
        xp = namespace(curvatures, *designs)
        columns = xp.concatenate(designs)
        blocks = [(curvatures[..., k, self.owners, :] * columns) @ design.T for k, design in enumerate(designs)]
        return self.matrix_in_coordinates(xp.concatenate(blocks, axis=-1))

    def within_rows(self, designs: Sequence[DesignMatrix], root: Float[AnyArray, "coordinates directions"]) -> Array:
        """The covariance of each row's predictors, if that of the coordinates is root · rootᵀ."""
        xp, by_column = namespace(root, *designs), root[self._coordinates]
        moves = xp.stack([by_column[self.owners == k].T @ design for k, design in enumerate(designs)])
        return xp.einsum("jdn,kdn->jkn", moves, moves)


def embedded(values: Array, places: Sequence[int] | np.ndarray, count: int, axes: int) -> Array:
    """Values whose first axes run over some of `count` places, with zeros at the others."""
    xp, first = namespace(values), places[0] if len(places) else 0
    if list(places) == list(range(first, first + len(places))):
        return xp.pad(values, [(first, count - first - len(places))] * axes + [(0, 0)] * (values.ndim - axes))
    for axis in range(axes):
        values = xp.moveaxis(xp.tensordot(np.eye(count)[:, places], values, (1, axis)), 0, axis)
    return values
