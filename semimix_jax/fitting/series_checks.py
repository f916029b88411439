"""The checks that a batch makes on the host, for the few series that its compiled screens have not cleared."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.ask.checks.data import series_of
from semimix_jax.ask.checks.evidence import Examined
from semimix_jax.ask.checks.table import FIRST_FAILURE, STATUSES, confirmed_gravity, gravity_of_data
from semimix_jax.ask.restoring import series_as_a_fit
from semimix_jax.compiler.feasibility import check_terms
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.rank import check_rank, has_terms_to_tell_apart
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError, ModelError
from semimix_jax.fitting.rounds import IS_UNLIKE, SUSPECTED
from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.progress import progress_bar

_SERIES_TO_TRY = 20
_NO_ROWS = STATUSES.index("too few rows")


def blank(record: Arrays, which: np.ndarray | int) -> None:
    """Give some series the record of one with no rows."""
    for name, values in record.items():
        values[which] = np.nan if values.dtype.kind == "f" else _NO_ROWS if name == "status" else 0


def confirm_statuses(
    template: Job, arrays: Arrays, record: Arrays, progress: bool | None, *, has_offset_doubts: bool
) -> None:
    """Give each series the status of its own fit, and take the screens' entries out of the record."""
    status, suspected, is_unlike = record["status"], record.pop(SUSPECTED), record.pop(IS_UNLIKE)
    if template.own:
        is_unlike[:] = True
    elif of_template := gravity_of_data(template, template.dataset):  # which a missing row may change
        is_unlike = np.isnan(arrays["y"][:, template.dataset.used]).any(axis=1)
        status[~is_unlike] = np.maximum(status[~is_unlike], of_template)
    if has_offset_doubts:
        suspected = np.maximum(suspected, STATUSES.index("doubtful"))
    suspects = np.flatnonzero((is_unlike | (suspected > status)) & (status < FIRST_FAILURE))
    with progress_bar(len(suspects), "checks", progress if len(suspects) else False) as bar:
        for member in suspects.tolist():
            series = series_of(template, arrays, member)
            if is_unlike[member] and has_terms_to_tell_apart(template.model) and _lack_of_rank(template, series):
                blank(record, member)
            elif is_unlike[member]:
                status[member] = max(status[member], gravity_of_data(template, series))
            if suspected[member] > status[member]:
                job, report = series_as_a_fit(template, series, {name: own[member] for name, own in record.items()})
                status[member] = confirmed_gravity(Examined(Estimate.of(job, report), report), status[member])
            bar.update()


def explain_unfitted(template: Job, arrays: Arrays, status: np.ndarray) -> Iterator[str]:
    """The cause for one series that has rows enough and was not fitted, if there is one."""
    unfitted = status == _NO_ROWS
    for place in np.argwhere(unfitted)[~np.isnan(arrays["y"][unfitted]).all(axis=-1)][:_SERIES_TO_TRY].tolist():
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
