"""Whether rows that come in time order are plainly dependent, which errors allow for only with `cluster=`."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from semimix_jax.answers import rowwise
from semimix_jax.data.codings import Levels, infer_coding
from semimix_jax.inference.estimate import Estimate

_LEAST_CORRELATION, _LEAST_Z = 0.1, 3.5  # a weaker one changes errors by under a tenth, or could be chance
_MOST_ROWS = 20_000  # enough to tell
_TIME = re.compile(r"date|time|year|month|week|day", re.IGNORECASE)


def serial_doubt(estimate: Estimate) -> list[str]:
    if not estimate.job.structure.is_rowwise:
        return []
    dataset = estimate.job.dataset
    rows = np.flatnonzero(dataset.weights > 0)[:_MOST_ROWS]
    y = dataset.y[rows]
    # Residuals need compiled code, so the responses are looked at first.
    if not _is_plain(y) or is_ordered(y) or not any(is_ordered(time[rows]) for time in _times(estimate)):
        return []
    residuals = y - rowwise.on_dataset(estimate, rowwise.mean, dataset.take(rows))
    if not _is_plain(residuals):
        return []
    return [
        f"The rows are in order, and the residuals of neighbours have a correlation of {_lag_one(residuals):.2f}. The "
        "errors assume independent rows, so they may be too small. Fit with cluster=, such as the year, or model what "
        "neighbours share."
    ]


def _lag_one(values: np.ndarray) -> float:
    """With outliers pulled in."""
    values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300))


def _is_plain(values: np.ndarray) -> bool:
    return _lag_one(values) > max(_LEAST_CORRELATION, _LEAST_Z / np.sqrt(len(values)))


def is_ordered(values: np.ndarray) -> bool:
    """Whether they move one way, apart from the starts of cycles."""
    steps = np.diff(values)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(max(rises, falls) >= 4 + 6 * min(rises, falls))


def _times(estimate: Estimate) -> Iterator[np.ndarray]:
    """Columns that may show the rows' order: the model's, the frame's dates, and those named like a time."""
    dataset, table = estimate.job.dataset, estimate.job.dataset.source
    yield from (column for name, column in dataset.columns.items() if not isinstance(dataset.codings[name], Levels))
    if table is not None:
        index = [] if table.index is None or table.index.dtype.kind != "M" else [table.index.name or "index"]
        for name in (*index, *(name for name in table.names if _TIME.search(str(name)))):
            with contextlib.suppress(ValueError, TypeError):  # it is no concern of the fit's if one cannot be read
                column = infer_coding(values := table[name], labels=False).encode(values, name)
                if len(column) == len(dataset):
                    yield column
