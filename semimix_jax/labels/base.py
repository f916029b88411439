"""The base class of the ways in which rows share a component.

A kind of label is a declaration, with what the host must know to lay it over some rows. Its `Labelling` is the part
that runs under a trace. The hooks begin with an underscore because the kinds are public classes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from semimix_jax.core.label_rules import LabelRules
from semimix_jax.core.problem import Rows
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.data.dataset import Cluster, Dataset
from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.base import Form, Weights


class WeightSet(NamedTuple):
    """One set of chances that add up to 1.

    Attributes:
        name: That of its unknown.
        keys: For each component, its key in `Fit.params`.
        origin: The label after which they apply, if there is one.
    """

    name: str
    keys: tuple[str, ...]
    form: Weights
    origin: int | None = None


@dataclass(frozen=True)
class Labels(LabelRules):
    """Which rows share a component. The defaults are those of rows that share nothing."""

    # The declaration

    @property
    def _roles(self) -> dict[str, str]:
        """The columns that it reads, and how: see `needed_columns`."""
        return {}

    @property
    def _stand_in(self) -> Labels:
        """With the names of columns left out, as compiled code has it."""
        return self

    def _weight_sets(self, names: Sequence[str], weights: Weights) -> tuple[WeightSet, ...]:
        return (WeightSet(WEIGHTS, tuple(f"{name}.weight" for name in names), weights),)

    def _formula(self, parts: Mapping[str, str]) -> str:
        """The right-hand side of the model, from each component's distribution."""
        return " + ".join(f"{name}.weight · " * (len(parts) > 1) + part for name, part in parts.items())

    def _check_among(self, components: Mapping[str, Family]) -> None:
        """Raise `ModelError` if no estimator covers these components with such labels."""
        for name, family in components.items():
            if family._moved_component:
                raise ModelError(
                    f"No estimator covers the Shifted {name!r} with labels={self!r}: its false discovery rates are for "
                    "independent tests. The nearest models that work have labels=None, or a Symmetric in its place."
                )

    # On the host

    def _settled(self, weights: Weights, dataset: Dataset) -> Labels:
        """With the choices made that it leaves to the fitted rows' columns."""
        return self

    def _for_values(self, keys: Collection[str]) -> Labels:
        """With the choices made that the keys of some given parameters imply."""
        return self

    def _most_rows_together(self, dataset: Dataset | None, weights: Weights) -> float:
        """How many rows can speak of one label: in some data, or with None in any."""
        return 1

    def _check_rows(self, weights: Weights, dataset: Dataset, stand_ins: Sequence[str] = ()) -> None:
        """Raise `DataError` if it cannot be laid over these rows. The columns `stand_ins` are passed over."""

    def _check_fitted_rows(self, weights: Weights, forms: Iterable[Form], dataset: Dataset) -> None:
        """Refuse rows that cannot identify it."""

    def _doubts_about_fitted_rows(self, dataset: Dataset) -> Iterator[str]:
        """The sentences of any warnings."""
        yield from ()

    def _transform(self, dataset: Dataset) -> PyTree:
        """What is chosen on the fitted rows, and holds for any others."""
        return None

    def _placed(self, weights: Weights, dataset: Dataset) -> np.ndarray | bool:
        """The rows whose weights matter even if another column is missing."""
        return False

    def _links(self, weights: Weights, dataset: Dataset, transform: PyTree, size: int) -> PyTree:
        """`Rows.links`, for rows that are padded to `size`."""
        return None

    def _units(self, dataset: Dataset) -> Int[np.ndarray, " rows"] | None:
        """The sets of rows that are independent of each other; None if each row is."""
        return None

    def _in_sequence(self, dataset: Dataset) -> Int[np.ndarray, " placed"]:
        """The rows, one unit after another, and within each in the order in which they follow each other."""
        units = self._units(dataset)
        return np.arange(len(dataset)) if units is None else np.argsort(units, kind="stable")

    def _clusters(self, dataset: Dataset, cluster: Cluster) -> Cluster:
        """Those of errors, folds and the bootstrap, given what a user asked for."""
        return cluster

    def _facts(self, dataset: Dataset, transform: PyTree) -> list[tuple[str, str]]:
        """Its lines of the summary."""
        return []

    def _for_dependence(self, with_clusters: str) -> str:
        """What `Fit.check` advises if neighbouring rows have like residuals. `with_clusters` says how to give some."""
        raise NotImplementedError

    def _first_remedy(self, with_clusters: str) -> str:
        """The same in a few words. Clusters are no remedy within a group or a chain."""
        return "mend that"

    def _unmodelled(self, times: list[Any]) -> list[Any]:
        """Of some columns that tell the time, those along which it takes the rows as independent."""
        return []

    def _with_companions(self, dataset: Dataset, rows: Int[np.ndarray, " some"]) -> tuple[Dataset, np.ndarray]:
        """The data to evaluate in order to learn about some rows, and their places in it."""
        return dataset, rows

    def _numbers_by_row(self, components: int) -> int:
        """About how many numbers its E-step holds for each row, beyond those of independent labels."""
        return 0


def first_of(is_chosen: AnyArray, size: int) -> tuple[Any, Any]:
    """`size` places, the chosen ones first; and which of them are chosen."""
    places = namespace(is_chosen).argsort(~is_chosen, stable=True)[:size]
    return places, is_chosen[places]


def scaled_up(rows: Rows, sampled: AnyArray, is_kept: AnyArray) -> Any:
    """The one share that gives a sample the weight of all the rows. Spare places get 0."""
    total = rows.weights[sampled] @ is_kept
    return is_kept * rows.weights.sum() / namespace(total).where(total > 0, total, 1)


def of_each_series(function: Callable[[Dataset], Any], dataset: Dataset) -> Any:
    """Its arrays for one series; or for a block, those of each series, stacked and padded with zeros."""
    if all(array.ndim == 1 for array in dataset.arrays.values()):
        return function(dataset)

    def stacked(*each: np.ndarray) -> np.ndarray:
        shape = np.max([array.shape for array in each], axis=0)
        return np.stack([np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape)]) for array in each])

    return jax.tree.map(stacked, *map(function, dataset.series()))


def check_column(owner: str, argument: str, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f"{owner} takes the name of one column as {argument}; got {name!r}.")


def padded_order(first: Int[np.ndarray, " some"], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows and then all the others up to `size`; and each row's place in that order."""
    is_left = np.ones(size, bool)
    is_left[first] = False
    order, places = np.concatenate([first, np.flatnonzero(is_left)]).astype(np.int32), np.empty(size, np.int32)
    places[order] = np.arange(size)
    return order, places
