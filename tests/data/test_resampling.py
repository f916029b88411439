"""Tests of `data/resampling.py`."""

import numpy as np
from batches import LINE, YEAR, X
from zoo import ROWS

from semimix_jax.data.resampling import fold_shares
from semimix_jax.reading.tables import read


def test_folds_hold_clusters_out_whole_in_any_order_of_rows():
    order, labels = np.random.default_rng(0).permutation(ROWS), np.char.add("site ", YEAR.astype(str))
    for repeat in (0, 1):
        folds, shuffled = (
            fold_shares(read(LINE, {"x": X[rows], "y": X[rows]}, "y", None, labels[rows]), 5, 0, repeat, "x")
            for rows in (slice(None), order)
        )
        assert (folds.sum(axis=0) == 1).all()
        assert sorted(set(folds.reshape(5, 20, 20).sum(axis=2).ravel())) == [0, 20]
        np.testing.assert_array_equal(shuffled, folds[:, order])
