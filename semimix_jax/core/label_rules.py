"""What compiled code asks of a kind of label. `Labels` adds the declaration."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from semimix_jax.core.labelling import Labelling
from semimix_jax.core.observations import Observations
from semimix_jax.core.problem import Rows
from semimix_jax.numerics.arrays import AnyArray, ByRow, Flag, Scalar
from semimix_jax.numerics.draws import evenly_through


class Sample(NamedTuple):
    """The rows that starts are sought on, how many rows each stands for, and their own `Rows.links`."""

    rows: Int[Any, " sampled"]
    share: Float[Any, " sampled"]
    links: PyTree


@dataclass(frozen=True)
class LabelRules:
    """The defaults are those of rows that share nothing. All of it works under a trace.

    Attributes:
        _is_rowwise: Whether each row has a label of its own. Only then may rows be pooled, binned or taken in blocks.
        _units_are_copied: Whether a case weight counts copies of a whole unit. Otherwise the model says how the rows
            of a unit depend on each other, and its own errors serve where the units are few.
    """

    _is_rowwise: ClassVar[bool] = False
    _units_are_copied: ClassVar[bool] = True

    def _sample(self, rows: Rows, order: Int[AnyArray, " rows"], size: int) -> Sample:
        """`size` rows for the starts. `order` ignores the input's, and has the unused rows last."""
        return Sample(*evenly_through(rows.weights, order, size), None)

    def _case_count(self, rows: Rows) -> Scalar:
        """The size of the sample, for BIC."""
        return rows.weights.sum()

    def _obstacle_to(self, method: str) -> str | None:
        """Why an estimator cannot take such labels, if it cannot."""
        is_served = self._is_rowwise or method in ("em", "near-mle", "npmle")
        return None if is_served else "it takes each row alone, and these rows share their labels"

    def _allows_frequencies(self, rows: Rows) -> Flag:
        """Whether the case weights count whole units."""
        return np.True_

    def _check_bound_frequencies(self, rows: Rows, frequency: Any) -> None:
        """Refuse case weights that `Program.bind` is given, as far as they are known."""

    def _chances(self, evaluation: Observations) -> list[ByRow]:
        """For each component, its chance at each row taken alone."""
        return [evaluation.values[f"{name}.weight"] for name in evaluation.names]

    def _labelling(self, evaluation: Observations) -> Labelling:
        """Rows that have no `links` stand alone, as the points of a curve do."""
        return Labelling(evaluation) if evaluation.links is None else self._linked_labelling(evaluation)

    def _linked_labelling(self, evaluation: Observations) -> Labelling:
        raise NotImplementedError
