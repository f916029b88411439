"""The checks of a single fit that a batch can make only on its series, since its template holds stand-ins."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.checks.data import series_of
from semimix_jax.checks.table import STATUSES
from semimix_jax.compiler.feasibility import check_terms
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.rank import check_rank, has_terms_to_tell_apart
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError, ModelError

_SERIES_TO_TRY = 20


def without_confounded_series(template: Job, arrays: Arrays) -> np.ndarray:
    """The responses, missing throughout for a series in which a curve or a basis cannot be told from other terms.

    Compiled code finds collinear predictors by itself, but would give such terms arbitrary values.
    """
    responses = arrays["y"]
    if not (has_terms_to_tell_apart(template.model) or template.structure.penalised):
        return responses
    # A series with the template's own rows and columns was checked with it.
    differs = np.isnan(responses[:, template.dataset.used]).any(axis=1) | bool(template.own)
    confounded = np.zeros(len(responses), bool)
    for member in np.flatnonzero(differs).tolist():
        confounded[member] = _lack_of_rank(template, series_of(template, arrays, member)) is not None
    return np.where(confounded[:, None], np.nan, responses) if confounded.any() else responses


def explain_unfitted(template: Job, arrays: Arrays, status: np.ndarray) -> Iterator[str]:
    """The cause for one series that has rows enough and was not fitted, if there is one."""
    unfitted = (status == STATUSES.index("too few rows")) & ~np.isnan(arrays["y"]).all(axis=-1)
    for place in np.argwhere(unfitted)[:_SERIES_TO_TRY].tolist():
        if cause := _lack_of_rank(template, series_of(template, arrays, tuple(place))):
            yield f"In series {place}: {cause}"
            return


def _lack_of_rank(template: Job, series: Dataset) -> str | None:
    rows = max(np.count_nonzero(series.weights), series.weights.sum())
    if rows < template.program.parameter_count:  # which is cause enough
        return None
    try:
        check_terms(template.model, template.structure, series)
        check_rank(template.model, series)
    except (DataError, ModelError) as error:
        return str(error)
    return None
