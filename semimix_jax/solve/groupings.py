"""`LinearPredictors` with random effects, whose designs are never formed: totals are taken level by level.

The coordinates are those of the ordinary terms, and then of each grouping. The grouping with the most effects comes
last, and its block of the information is held level by level, as an `Arrow`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.coordinates import free_layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import ByRow, DesignMatrix
from semimix_jax.numerics.arrow import Arrow
from semimix_jax.numerics.grams import weighted_grams
from semimix_jax.solve.predictors import LinearPredictors, RowCurvatures, RowScores

EffectCurvatures = Float[Array, "effects predictors rows"]


class Grouping(NamedTuple):
    """The effects that share one set of levels.

    Attributes:
        owners: For each effect, its predictor; and `designs`, the number of the design that it multiplies.
    """

    unknowns: tuple[Unknown, ...]
    owners: Int[np.ndarray, " effects"]
    designs: tuple[int, ...]
    levels: int

    @property
    def size(self) -> int:
        return len(self.owners) * self.levels


class Designs(NamedTuple):
    """On some rows: that of each predictor; and for each grouping what its effects multiply, and the rows' levels."""

    ordinary: list[DesignMatrix]
    multipliers: list[Float[Array, "effects rows"]]
    levels: list[Int[Array, " rows"]]


class GroupedPredictors:
    """The linear map from the `LinkCoordinates` of `formulas`, which are all but the curves, to the rows' predictors.

    Attributes:
        ordinary: The map for the terms that have no grouping.
        ordinary_size: The number of its coordinates; and `dense_size`, of all before those of the last grouping.
    """

    def __init__(self, structure: Structure, state: State) -> None:
        formulas = structure.global_formulas
        plain = [unknown for unknown in formulas if unknown.grouping is None]
        self.ordinary = LinearPredictors(plain, state)
        names = dict.fromkeys(unknown.grouping for unknown in formulas if unknown.grouping)
        each = (self._grouping([u for u in formulas if u.grouping == name], state) for name in names)
        self.groupings = sorted(each, key=lambda grouping: grouping.size)
        self.formulas = (*plain, *(unknown for grouping in self.groupings for unknown in grouping.unknowns))
        self.layout = free_layout(self.formulas, state)
        self.ordinary_size = self.layout.size - sum(grouping.size for grouping in self.groupings)
        self.dense_size = self.layout.size - sum(grouping.size for grouping in self.groupings[-1:])

    def _grouping(self, unknowns: list[Unknown], state: State) -> Grouping:
        effects = [
            (k, u.design) for u in unknowns for k, base in enumerate(self.ordinary.unknowns) if base.name == u.base
        ]
        owners, designs = zip(*effects)
        return Grouping(tuple(unknowns), np.array(owners), designs, np.shape(state[unknowns[0].name])[-1])

    def designs(self, designs: Sequence[DesignMatrix], groups: Sequence[Any], like: ByRow) -> Designs:
        """From those fields of `Rows`, and any array of their rows."""
        multipliers = [jnp.concatenate([designs[k] for k in grouping.designs]) for grouping in self.groupings]
        levels = [groups[grouping.designs[0]] for grouping in self.groupings]
        return Designs(self.ordinary.designs(designs, like), multipliers, levels)

    def gradient(self, designs: Designs, scores: RowScores) -> Float[Array, " coordinates"]:
        """The total of the rows' scores in the coordinates."""
        each = zip(self.groupings, designs.multipliers, designs.levels)
        totals = (
            _by_level(scores[g.owners] * multipliers, levels, g.levels).ravel() for g, multipliers, levels in each
        )
        return jnp.concatenate([self.ordinary.gradient(designs.ordinary, scores), *totals])

    def by_cluster(
        self, designs: Designs, scores: RowScores, labels: Int[Array, " rows"], count: int
    ) -> Float[Array, "clusters coordinates"]:
        """`gradient` within each cluster."""
        parts = [_by_level(self.ordinary.by_row(designs.ordinary, scores).T, labels, count)]
        for grouping, multipliers, levels in zip(self.groupings, designs.multipliers, designs.levels):
            cells = _by_level(scores[grouping.owners] * multipliers, levels * count + labels, grouping.levels * count)
            parts.append(cells.reshape(grouping.size, count))
        return jnp.concatenate(parts).T

    def matrix(self, designs: Designs, curvatures: RowCurvatures) -> Arrow:
        """The total of the rows' curvatures in the coordinates."""
        return self.bordered(self._ordinary_matrix(designs.ordinary, curvatures), designs, self.of_effects(curvatures))

    def of_effects(self, by_predictor: Array) -> list[Array]:
        """For each grouping, the entries of its effects' predictors."""
        return [by_predictor[grouping.owners] for grouping in self.groupings]

    def bordered(self, dense: Array, designs: Designs, of_effects: Sequence[EffectCurvatures]) -> Arrow:
        """That total, from its part in the ordinary terms and each grouping's curvatures."""
        if not self.groupings:
            return Arrow(dense)
        *crossed, last = (self._beside_earlier(k, designs, curvatures) for k, curvatures in enumerate(of_effects))
        for grouping, (cross, blocks) in zip(self.groupings, crossed):
            cross = jnp.moveaxis(cross, 1, 0).reshape(-1, grouping.size)
            own = (blocks[..., None] * np.eye(grouping.levels)).swapaxes(1, 2).reshape(grouping.size, -1)
            dense = jnp.block([[dense, cross], [cross.T, own]])
        return Arrow(dense, *last)

    def _ordinary_matrix(self, designs: list[DesignMatrix], curvatures: RowCurvatures) -> Array:
        """`LinearPredictors.matrix` for wide designs: only its upper blocks, with those of equal designs together."""
        kinds, pairs = self.ordinary.design_numbers, list(zip(*np.triu_indices(len(designs))))
        blocks: dict[Any, Array] = {}
        for first, second in dict.fromkeys((kinds[j], kinds[k]) for j, k in pairs):
            own = [(j, k) for j, k in pairs if (kinds[j], kinds[k]) == (first, second)]
            columns = designs[own[0][0]], None if first == second else designs[own[0][1]]
            blocks |= dict(zip(own, weighted_grams(jnp.stack([curvatures[pair] for pair in own]), *columns)))
        places = range(len(designs))
        whole = jnp.block([[blocks[j, k] if j <= k else blocks[k, j].T for k in places] for j in places])
        return self.ordinary.matrix_in_coordinates(whole)

    def _beside_earlier(self, number: int, designs: Designs, curvatures: EffectCurvatures) -> tuple[Array, Array]:
        """A grouping's `Arrow.cross` with all earlier coordinates, and its `Arrow.blocks`."""
        grouping, levels = self.groupings[number], designs.levels[number]
        weighted = curvatures * designs.multipliers[number][:, None]
        by_column = weighted[:, self.ordinary.owners] * jnp.concatenate(designs.ordinary)
        cross = [self.ordinary.in_coordinates(_by_level(by_column, levels, grouping.levels).mT).mT]
        for other, multipliers, own in zip(self.groupings[:number], designs.multipliers, designs.levels):
            pairs = own * grouping.levels + levels
            cells = _by_level(weighted[:, other.owners] * multipliers, pairs, other.levels * grouping.levels)
            cross.append(cells.reshape(len(grouping.owners), other.size, grouping.levels))
        blocks = _by_level(weighted[:, grouping.owners] * designs.multipliers[number], levels, grouping.levels)
        return jnp.concatenate(cross, axis=1), blocks


def _by_level(values: Float[Array, "*many rows"], levels: Int[Array, " rows"], count: int) -> Array:
    """Totals with the levels in place of the rows. A row's values lie side by side while they are added."""
    totals = jnp.zeros((count, *values.shape[:-1]), values.dtype).at[levels].add(jnp.moveaxis(values, -1, 0))
    return jnp.moveaxis(totals, 0, -1)
