"""Samples, folds and shuffles that depend on what the rows hold, and not on the order they came in.

A row with a case weight of 3 is treated as three copies, so a frequency table and the rows it stands for
get the same folds. Samples and folds are drawn for a block of series at once, as each series would get them alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError

MOST_COPIES = 2_000_000


def canonical_order(dataset: Dataset) -> np.ndarray:
    """The rows in use, sorted by their values. In a block of series, each one's unused rows follow."""
    if dataset.y.ndim > 1:
        keys = list(np.broadcast_arrays(dataset.weights <= 0, *dataset.columns.values(), dataset.y))
        return np.lexsort(keys[::-1])
    rows = np.arange(len(dataset))[dataset.used]
    keys = [column[dataset.used] for column in (*dataset.columns.values(), dataset.y)]
    order = np.argsort(keys[0])
    if len(keys) > 1 and not np.diff(keys[0][order]).all():
        order = np.lexsort(keys[::-1])
    return rows[order]


def systematic_sample(dataset: Dataset, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` row numbers, and the factor by which each must be weighted up. Spare places get a factor of 0."""
    order, count = np.atleast_2d(canonical_order(dataset)), np.count_nonzero(np.atleast_2d(dataset.weights), axis=1)
    share = 1.0 * (np.arange(size) < count[:, None])
    chosen = np.pad(order[:, :size], ((0, 0), (0, max(size - order.shape[1], 0)))) * (share > 0)
    if (many := count > size).any():
        weights = np.take_along_axis(np.atleast_2d(dataset.weights)[many], order[many], 1)
        reached, lanes = np.cumsum(weights, axis=1), np.arange(many.sum())[:, None]
        # Each series has a lane of its own, so that one search serves all.
        wanted = (np.arange(size) + 0.5) / size + 2 * lanes
        places = np.searchsorted((reached / reached[:, -1:] + 2 * lanes).ravel(), wanted - 1e-11) % order.shape[1]
        chosen[many] = np.take_along_axis(order[many], places, 1)
        share[many] = reached[:, -1:] / size / np.take_along_axis(weights, places, 1)
    return chosen.reshape(*dataset.y.shape[:-1], size), share.reshape(*dataset.y.shape[:-1], size)


def _copy_counts(weights: np.ndarray, rounding: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    shrinkage = MOST_COPIES / np.maximum(weights.sum(axis=-1, keepdims=True), MOST_COPIES)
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
    order, length = np.atleast_2d(canonical_order(dataset)), len(dataset)
    # Rounded, since a weight just above 1, split in two, would predict itself.
    counts = _copy_counts(np.take_along_axis(np.atleast_2d(dataset.weights), order, 1), np.round)
    held, totals = np.zeros((len(order), folds, length)), counts.sum(axis=1)
    for total in np.unique(totals[totals > 0]):  # the shuffle depends on it
        alike = np.flatnonzero(totals == total)
        rows = np.repeat(order[alike], counts[alike].ravel()).reshape(-1, total)[:, shuffle(total)]
        if along is not None:
            values = np.broadcast_to(dataset.columns[along], (len(order), length))[alike[:, None], rows]
            rows = np.take_along_axis(rows, np.argsort(values, kind="stable"), 1)
        cells = (np.arange(len(alike))[:, None] * folds + np.arange(total) % folds) * length + rows
        held[alike] = np.bincount(cells.ravel(), minlength=held[alike].size).reshape(-1, folds, length)
    return (held / np.maximum(held.sum(axis=1, keepdims=True), 1)).reshape(*dataset.y.shape[:-1], folds, length)


def in_canonical_slots(template: Dataset, block: Dataset) -> Dataset | None:
    """The block with responses exchanged among rows that agree in all else, so that it has the template's folds.

    None if its series differ in more than the values of their responses.
    """
    if any(array.ndim > 1 for name, array in block.arrays.items() if name != "y"):
        return None
    if np.isnan(block.y[:, template.used]).any():
        return None
    order = canonical_order(template)
    is_new = np.any([np.diff(column[order]) != 0 for column in template.columns.values()], axis=0)
    if is_new.all() or template.clusters is not None:
        return block
    if np.diff(template.weights[order])[~is_new].any():
        return None
    y, groups = block.y.copy(), np.cumsum(np.append(False, is_new))
    for size in np.unique(sizes := np.bincount(groups)):
        rows = order[sizes[groups] == size].reshape(-1, size)
        y[:, rows] = np.sort(y[:, rows])
    return replace(block, y=y)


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
