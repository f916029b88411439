"""The checks of a single fit that a batch can make only on its series, since its template holds stand-ins."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from semimix_jax.answers.records import STATUSES
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.compiler.rank import check_rank, has_curves_to_tell_apart
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import COLUMN, Dataset, possible_responses
from semimix_jax.data.values import on_log_scales
from semimix_jax.errors import DataError, ModelError, warn

_SERIES_TO_TRY = 20


def check_offsets(template: Job, arrays: Arrays) -> None:
    """Judge the offsets as `fit` would, on the series that can show the most."""
    model = template.model
    if not (names := {name for _, form in on_log_scales(model) for name in getattr(form, "offsets", ())}):
        return
    informative = np.count_nonzero(np.nan_to_num(arrays["y"]), axis=1)
    members = {int(np.argmax(informative))}
    for key in arrays.keys() & {COLUMN + name for name in names}:
        largest = np.fmax.reduce(arrays[key], axis=1, where=~np.isnan(arrays["y"]), initial=-np.inf)
        members.add(int(np.argmax(largest)))
    doubts: tuple[str, ...] = ()
    for member in sorted(members):
        series = _series(template, arrays, member)
        possible = (series.weights > 0) & possible_responses(model, series.y, series.columns)
        if possible.any():
            doubts = doubts_about_offsets(model, series.take(possible)) or doubts
    for doubt in doubts:
        warn(doubt)


def without_confounded_series(template: Job, arrays: Arrays) -> np.ndarray:
    """The responses, missing throughout for a series in which curves cannot be told from other terms.

    Compiled code finds collinear predictors by itself, but would give such curves arbitrary values.
    """
    responses = arrays["y"]
    if not has_curves_to_tell_apart(template.model):
        return responses
    # A series with the template's own rows and columns was checked with it.
    differs = np.isnan(responses[:, template.dataset.used]).any(axis=1) | bool(template.own)
    confounded = np.zeros(len(responses), bool)
    for member in np.flatnonzero(differs):
        confounded[member] = _lack_of_rank(template, _series(template, arrays, member)) is not None
    return np.where(confounded[:, None], np.nan, responses) if confounded.any() else responses


def explain_unfitted(template: Job, arrays: Arrays, status: np.ndarray) -> Iterator[str]:
    """The cause for one series that has rows enough and was not fitted, if there is one."""
    unfitted = (status == STATUSES.index("too few rows")) & ~np.isnan(arrays["y"]).all(axis=-1)
    for place in np.argwhere(unfitted)[:_SERIES_TO_TRY].tolist():
        if cause := _lack_of_rank(template, _series(template, arrays, tuple(place))):
            yield f"In series {place}: {cause}"
            return


def _series(template: Job, arrays: Arrays, member: Any) -> Dataset:
    return template.dataset.with_arrays({name: np.asarray(values[member], float) for name, values in arrays.items()})


def _lack_of_rank(template: Job, series: Dataset) -> str | None:
    rows = max(np.count_nonzero(series.weights), series.weights.sum())
    if rows < template.program.parameter_count:  # which is cause enough
        return None
    try:
        check_rank(template.model, series)
    except (DataError, ModelError) as error:
        return str(error)
    return None
