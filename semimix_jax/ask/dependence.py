"""Whether rows that follow each other in time are plainly dependent, which errors allow for only with `cluster=`."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from semimix_jax.ask import rowwise
from semimix_jax.ask.neighbours import Time, consecutive, is_ordered, panel_of, unmodelled_times
from semimix_jax.data.dataset import Dataset
from semimix_jax.infer.estimate import Estimate

_LEAST_CORRELATION, _LEAST_Z = 0.1, 3.5  # a weaker one changes errors by under a tenth, or could be chance
_MOST_ROWS = 20_000  # enough to tell


def serial_doubt(estimate: Estimate) -> list[str]:
    dataset = estimate.job.dataset
    rows = np.flatnonzero(dataset.weights > 0)[:_MOST_ROWS]
    y = dataset.y[rows]
    for layout, cluster, pairs in _neighbours(dataset, rows, unmodelled_times(estimate.job)):
        if not _is_plain(y, pairs):  # residuals need compiled code, so the responses are looked at first
            continue
        residuals = y - rowwise.on_dataset(estimate, rowwise.mean, dataset.take(rows))
        if _is_plain(residuals, pairs):
            return [
                f"The rows {layout}, and the residuals of neighbours have a correlation of "
                f"{_correlation(residuals, pairs):.2f}. The errors assume independent rows, so they may be too small. "
                f"Fit with cluster={cluster}, or model what neighbours share."
            ]
    return []


def _neighbours(
    dataset: Dataset, rows: np.ndarray, times: list[Time]
) -> Iterator[tuple[str, str, Int[np.ndarray, "2 pairs"]]]:
    """Pairs among some rows, with the words for their layout and for the clusters that would hold them."""
    if panel := panel_of(dataset, rows, (time for time in times if time.is_sure)):
        yield f"make a series for each {panel.key}", repr(panel.key), panel.along_time
    if not is_ordered(dataset.y[rows]) and any(is_ordered(time.values[rows]) for time in times):
        yield "are in order", ", such as the year", consecutive(np.arange(len(rows)))


def _correlation(values: np.ndarray, pairs: Int[np.ndarray, "2 pairs"]) -> float:
    """With outliers pulled in."""
    values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    earlier, later = (values - values.mean())[pairs]
    return float(earlier @ later / max(np.sqrt((earlier @ earlier) * (later @ later)), 1e-300))


def _is_plain(values: np.ndarray, pairs: Int[np.ndarray, "2 pairs"]) -> bool:
    return _correlation(values, pairs) > max(_LEAST_CORRELATION, _LEAST_Z / np.sqrt(max(pairs.shape[1], 1)))
