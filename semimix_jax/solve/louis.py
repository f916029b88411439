"""The likelihood's derivatives where rows share labels, by Louis's (1982) method.

    score = E[score of the complete data | responses]
    information = E[information of the complete data | responses] − Var[score of the complete data | responses]

Each row's complete-data terms depend on its own predictors alone, so one direction serves all the rows. The variance is
the missing information. It has a part within rows, and one across those that share labels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.numerics.arrow import Arrow
from semimix_jax.numerics.blocks import divisor_within
from semimix_jax.numerics.policy import policy
from semimix_jax.solve.groupings import GroupedPredictors
from semimix_jax.solve.predictors import LinearPredictors, RowScores

# From a direction, and the rows' complete and observed curvatures along it, to those that are to be totalled.
Blend = Callable[[Float[Array, " predictors"], RowScores, RowScores], RowScores]


class _Along(NamedTuple):
    """What is kept of the derivatives along one predictor.

    Attributes:
        block: The information between every column and its own ones.
        of_effects: For each grouping, the rows' curvatures in the predictors of its effects.
    """

    block: Float[Array, "columns widest"]
    of_effects: list[Float[Array, "effects rows"]]
    centred: PyTree


def shared_derivatives(
    predictors: GroupedPredictors, evaluation: Evaluation, blend: Blend, *, with_missing: bool
) -> tuple[Float[Array, " coordinates"], Arrow, Float[Array, "dense dense"]]:
    """The score, the information within rows, and that which is missing across them, at the evaluation's state.

    The observed information is the difference of the last two. Random effects have only their rows' own part of the
    missing information.
    """
    labelling, ordinary = evaluation._labelling, predictors.ordinary
    designs = predictors.designs(evaluation.designs, evaluation.groups, evaluation.frequency)
    columns, owners = jnp.concatenate(designs.ordinary), ordinary.owners
    unmoved = jnp.zeros((len(ordinary.unknowns), len(evaluation.frequency)), evaluation.frequency.dtype)

    def logs_and_scores(changes: RowScores) -> tuple[tuple[Array, RowScores], Callable]:
        logs, pull = jax.vjp(lambda changes: _complete_logs(ordinary, evaluation, changes), changes)
        return (logs, pull(labelling.expected_counts)[0]), pull

    (_, scores), push, pull = jax.linearize(logs_and_scores, unmoved, has_aux=True)

    def along(predictor: tuple[Float[Array, " predictors"], Int[Array, " widest"]]) -> _Along:
        direction, own_columns = predictor
        scores_by_label, bends = push(unmoved + direction[:, None])
        counted, centred = labelling.centred(scores_by_label) if with_missing else (None, None)
        missing = 0 if counted is None else pull(counted)[0]
        curvatures = blend(direction, -bends, -bends - missing)
        block = (curvatures[owners] * columns) @ columns[own_columns].T
        return _Along(block, predictors.of_effects(curvatures), centred)

    # A long chain takes one predictor at a time, since each has a score for every move of every step.
    directions = jnp.eye(len(unmoved), dtype=unmoved.dtype)
    at_once = divisor_within(len(directions), policy().cells // unmoved.shape[1])
    own_columns, places = _columns_by_predictor(owners)
    each = jax.lax.map(along, (directions, own_columns), batch_size=at_once)

    of_effects = [curvatures.swapaxes(0, 1) for curvatures in each.of_effects]
    dense = ordinary.matrix_in_coordinates(each.block[owners, :, places])
    within_rows = predictors.bordered(dense, designs, of_effects)
    across_rows = jnp.zeros_like(within_rows.dense)
    if with_missing:
        found = ordinary.matrix_in_coordinates(labelling.missing_across_rows(each.centred, owners, columns))
        across_rows = jnp.pad(found, (0, len(across_rows) - len(found)))
    return predictors.gradient(designs, scores), within_rows, across_rows


def _complete_logs(predictors: LinearPredictors, evaluation: Evaluation, changes: RowScores) -> Array:
    """`Labelling.complete_logs` after a change in each row's predictors."""
    values = dict(evaluation.values)
    for base in dict.fromkeys(predictors.unknowns):
        own = np.flatnonzero([unknown == base for unknown in predictors.unknowns])
        values |= base.link.shifted(base, values, changes[own])
    return replace(evaluation, computed_values=values)._labelling.complete_logs


def _columns_by_predictor(owners: np.ndarray) -> tuple[Int[np.ndarray, "predictors widest"], np.ndarray]:
    """Each predictor's columns, padded to one width; and each column's place among those of its predictor."""
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.zeros((owners[-1] + 1, places.max() + 1), np.int32)
    table[owners, places] = np.arange(len(owners))
    return table, places
