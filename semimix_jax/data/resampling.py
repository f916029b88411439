"""Samples, folds and shuffles that depend on what the rows hold, and not on the order they came in.

A row with a case weight of 3 is treated as three copies, so a frequency table and the rows it stands for
get the same folds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError
from semimix_jax.numerics.draws import evenly_through

MOST_COPIES = 2_000_000


def canonical_order(dataset: Dataset) -> np.ndarray:
    """The rows in use, sorted by their values and then by their weights."""
    rows = np.arange(len(dataset))[dataset.used]
    keys = [column[dataset.used] for column in (*dataset.columns.values(), dataset.y)]
    keys += [weights] if np.diff(weights := dataset.weights[dataset.used]).any() else []
    order = np.argsort(keys[0])
    if len(keys) > 1 and not np.diff(keys[0][order]).all():
        order = np.lexsort(keys[::-1])
    return rows[order]


def covariate_ranks(dataset: Dataset) -> np.ndarray:
    """Each row's place among the distinct values of all columns but the response; in a block, within each series."""
    keys = np.broadcast_arrays(*dataset.columns.values() or [np.zeros(len(dataset))])
    order = np.argsort(keys[0])
    if len(keys) > 1 and not np.diff(np.take_along_axis(keys[0], order, -1)).all():
        order = np.lexsort(keys[::-1])
    ranks, is_new = np.zeros(order.shape, np.int32), np.zeros_like(order[..., 1:], bool)
    for key in keys:
        is_new = is_new if is_new.all() else is_new | (np.diff(np.take_along_axis(key, order, -1)) != 0)
    np.put_along_axis(ranks, order[..., 1:], np.cumsum(is_new, axis=-1), -1)
    return ranks


def systematic_sample(dataset: Dataset, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` row numbers, and the factor by which each must be weighted up. Spare places get a factor of 0."""
    return evenly_through(dataset.weights, canonical_order(dataset), size)


def _copy_counts(weights: np.ndarray, rounding: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    shrinkage = MOST_COPIES / np.maximum(weights.sum(), MOST_COPIES)
    return rounding(weights * shrinkage - 1e-9).astype(int).clip(1) * (weights > 0)


def copies(dataset: Dataset) -> np.ndarray:
    """The row behind each copy, in canonical order."""
    order = canonical_order(dataset)
    return np.repeat(order, _copy_counts(dataset.weights[order], np.ceil))


def fold_shares(dataset: Dataset, folds: int, seed: int, repeat: int = 0, along: str | None = None) -> np.ndarray:
    """The share of each row held out in each fold: folds by rows.

    With `along`, neighbours in that column go to different folds, which comes close to leaving one out. Clusters are
    held out whole, and at first dealt in the order of their labels.
    """

    def shuffle(count: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        return [random.permutation(count) for _ in range(repeat + 1)][-1]

    if (clusters := dataset.clusters) is not None:
        dealt = shuffle(clusters.max() + 1)[clusters] if repeat else clusters
        return 1.0 * (dealt % folds == np.arange(folds)[:, None])
    order = canonical_order(dataset)
    # Rounded, since a weight just above 1, split in two, would predict itself.
    rows = np.repeat(order, _copy_counts(dataset.weights[order], np.round))
    rows = rows[shuffle(len(rows))]
    if along is not None:
        rows = rows[np.argsort(dataset.columns[along][rows], kind="stable")]
    cells = np.arange(len(rows)) % folds * len(dataset) + rows
    held = np.bincount(cells, minlength=folds * len(dataset)).reshape(folds, -1)
    return held / np.maximum(held.sum(axis=0), 1)


def single_cases(weights: np.ndarray, fewest: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each case: its row, how many of that row's came before, and its weight. A row has the `fewest` or more."""
    counts = np.ceil(weights - 1e-9).astype(int).clip(fewest)
    rows = np.repeat(np.arange(len(weights)), counts)
    earlier_copies = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    return rows, earlier_copies, np.minimum(weights[rows] - earlier_copies, 1)


def as_single_rows(dataset: Dataset) -> Dataset:
    """The same data with a row for each whole case, and one for any fraction of a case that a weight leaves over."""
    if dataset.weights.max() <= 1:
        return dataset
    if dataset.weights.sum() > MOST_COPIES:
        raise DataError(
            f"The case weights sum to {dataset.weights.sum():,.0f}, and responses can be drawn for at most "
            f"{MOST_COPIES:,} cases. Use a bootstrap with kind='cases'."
        )
    rows, earlier_copies, weights = single_cases(dataset.weights)
    return replace(dataset.take(rows), case_weights=weights, copy_numbers=earlier_copies, source=None)
