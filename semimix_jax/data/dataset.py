"""The columns a model needs, read and checked. Incomplete rows stay in place and get no weight."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.data.codings import Coding, Dates, Levels, ModelDates, Numbers, distinct, label
from semimix_jax.data.columns import Column, as_column
from semimix_jax.data.designs import Product, coded_terms
from semimix_jax.data.disguises import warn_of_spellings
from semimix_jax.data.table import Table, as_name
from semimix_jax.errors import DataError, ModelError

# As users give it: a column's name or a label for each row; None for the fit's own clusters, and False for none.
Cluster: TypeAlias = str | ArrayLike | None
COLUMN = "column/"  # before the name of a column, in `Dataset.arrays`


@dataclass(frozen=True)
class Dataset:
    """Checked float columns of equal length, with the codings that made them.

    In a block of series, the response and whatever else differs between them has a first axis of series.

    Attributes:
        source: The table they came from, in which columns named later (clusters) are looked up. It is never pickled.
        clusters: Each row's cluster, numbered in the order of the labels, if rows may be dependent.
        copy_numbers: Where rows were repeated in place of their case weights, which copy each is.
        are_points: Whether each row stands alone, as a point of a curve does, whatever the model's labels.
    """

    response: str
    y: np.ndarray
    case_weights: np.ndarray
    columns: Mapping[str, np.ndarray]
    codings: Mapping[str, Coding]
    source: Table | None = None
    clusters: np.ndarray | None = None
    copy_numbers: np.ndarray | None = None
    are_points: bool = False

    def __len__(self) -> int:
        return self.y.shape[-1]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"source": None}

    @cached_property
    def has_covariates(self) -> np.ndarray:
        """Which rows have every column but the response."""
        present = np.ones(len(self), bool)
        for column in self.columns.values():
            present = present & ~np.isnan(column)
        return present

    @cached_property
    def complete(self) -> np.ndarray:
        """Which rows have no missing value."""
        return self.has_covariates & ~np.isnan(self.y) & ~np.isnan(self.case_weights)

    @cached_property
    def weights(self) -> np.ndarray:
        """The frequency of each row in the fit."""
        return np.where(self.complete, self.case_weights, 0.0)

    @cached_property
    def used(self) -> np.ndarray | slice:
        """An index to the rows with a positive weight."""
        positive = self.weights > 0
        return slice(None) if positive.all() else np.flatnonzero(positive)

    def other_column(self, name: str) -> Column:
        if self.source is None:
            raise DataError(f"This fit does not keep the column {name!r}. Pass its values instead of its name.")
        return self.source[name]

    def _cluster_labels(self, cluster: Cluster) -> Column:
        name = as_name(cluster)
        return self.other_column(name) if isinstance(name, str) else as_column(cluster, "cluster")

    def cluster_codes(self, cluster: Cluster) -> np.ndarray:
        """Each row's cluster as a number from 0, given a column's name or its labels."""
        labels = self._cluster_labels(cluster)
        if len(labels) != len(self):
            raise DataError(f"cluster has {len(labels)} labels for {len(self)} rows. Give one for each input row.")
        codes, entries = distinct(labels)
        if any(isinstance(entry, str | bytes) for entry in entries):  # text is matched as it is for levels
            merged, texts = distinct(np.array(list(map(label, entries)), object))
            warn_of_spellings(name if isinstance(name := as_name(cluster), str) else "cluster", texts)
            codes = np.append(merged, -1)[codes]
        if (unlabelled := (codes < 0) & (self.weights > 0)).any():
            raise DataError(f"cluster is missing in row {np.argmax(unlabelled)}. Give every fitted row a label.")
        if len(np.unique(codes[self.used])) < 2:
            raise DataError("cluster has a single label, which leaves no variation to measure. Use finer clusters.")
        return np.maximum(codes, 0)

    def clusters_for(self, cluster: Cluster) -> np.ndarray | None:
        """The codes that a method's `cluster` stands for: by default the data's own, and with False none."""
        return self.clusters if cluster is None else None if cluster is False else self.cluster_codes(cluster)

    def with_clusters(self, cluster: Cluster) -> "Dataset":
        """The data with clusters of their own. Folds follow their numbers, which must ignore the rows' order."""
        if cluster is None or cluster is False:
            return self
        codes, rows = self.cluster_codes(cluster), np.arange(len(self))[self.used]
        labels = np.asarray(self._cluster_labels(cluster))
        found, first = np.unique(codes[rows], return_index=True)
        entries, ranks = labels[rows[first]], np.zeros(codes.max() + 1, int)
        try:
            order = np.argsort(entries)
        except TypeError:  # labels of several types
            order = np.argsort(list(map(label, entries)))
        ranks[found[order]] = np.arange(len(found))
        return replace(self, clusters=ranks[codes])

    def grid_points(self, column: str, grid: tuple[object, ...]) -> np.ndarray:
        """The points that a `Local` lists as its grid, coded like its covariate."""
        coding = Numbers() if isinstance(grid[0], float) else self.codings[column]
        points = coding.encode(as_column(grid, "grid"), "grid")
        if not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
            raise ModelError("The points of a grid must be finite and increasing; sort them and drop repeats.")
        return points

    def take(self, rows: np.ndarray | slice) -> "Dataset":
        clusters, copies = (None if codes is None else codes[rows] for codes in (self.clusters, self.copy_numbers))
        taken = self.with_arrays({name: array[..., rows] for name, array in self.arrays.items()})
        return replace(taken, clusters=clusters, copy_numbers=copies)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All that can differ between series."""
        columns = {COLUMN + name: column for name, column in self.columns.items()}
        return {"y": self.y, "case_weights": self.case_weights} | columns

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> "Dataset":
        """A copy with some of `arrays` replaced."""
        new = {**self.arrays, **arrays}
        columns = {name: new[COLUMN + name] for name in self.columns}
        return replace(self, y=new["y"], case_weights=new["case_weights"], columns=columns)

    def series(self) -> Iterator["Dataset"]:
        """Each series of a block."""
        for member in range(max(len(array) for array in self.arrays.values() if array.ndim > 1)):
            yield self.with_arrays({name: array[member] for name, array in self.arrays.items() if array.ndim > 1})

    def levels_of(self, name: str) -> list[str]:
        """Those of a column, if it holds labels."""
        return list(coding.levels) if isinstance(coding := self.codings[name], Levels) else []

    def holds_dates(self, name: str) -> bool:
        return isinstance(self.codings[name], Dates | ModelDates)

    def labels_of(self, name: str, values: np.ndarray) -> list[str]:
        """Some coded values of a column, as text."""
        return [label(entry) for entry in self.codings[name].decode(values)]

    def root_mean_square(self, name: str) -> float:
        """That of a column over the rows in use, or 1 if it is 0."""
        squares = self.columns[name][self.used] ** 2
        return float(np.sqrt(self.weights[self.used] @ squares / max(self.weights.sum(), 1e-300))) or 1.0

    def design(self, names: Iterable[str]) -> np.ndarray:
        """The predictors, one row per coefficient but the intercept."""
        return self.multiplied(self._products(names))

    def multiplied(self, products: Iterable[Product]) -> np.ndarray:
        """A row for each product of columns and levels."""

        def factor(name: str, level: int | None) -> np.ndarray:
            column = self.columns[name]
            return column if level is None else np.where(np.isnan(column), np.nan, column == level)

        rows = [math.prod(itertools.starmap(factor, product)) for product in products]
        return np.stack(np.broadcast_arrays(*rows), axis=-2, dtype=float) if rows else np.empty((0, len(self)))

    def terms(self, names: Iterable[str]) -> list[str]:
        """The names of the rows of `design`."""

        def factor(name: str, level: int | None) -> str:
            coding = self.codings[name]
            return f"{name}[{coding.levels[level]}]" if isinstance(coding, Levels) and level is not None else name

        return [":".join(itertools.starmap(factor, product)) for product in self._products(names)]

    def width(self, names: Iterable[str]) -> int:
        """The number of rows of `design`, found without listing them."""
        return sum(term.width for term in coded_terms(names, self.codings))

    def moments(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariance of some predictors over the rows in use."""
        weights = self.weights[..., None, :]
        values, shares = (
            np.where(weights > 0, self.design(names), 0),
            weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300),
        )
        means = np.sum(values * shares, axis=-1, keepdims=True)
        return means[..., 0], ((values - means) * shares) @ (values - means).mT

    def _products(self, names: Iterable[str]) -> list[Product]:
        return [product for term in coded_terms(names, self.codings) for product in term.products()]
