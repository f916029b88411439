"""What `effect` asks for: the values to give a column, the rows to average over, and the columns of the result."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semimix_jax import domains
from semimix_jax.ask import curves, points, rowwise
from semimix_jax.ask.questions import OfEdits, Subject, overflows, range_of_means
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.data.codings import Groups, Levels
from semimix_jax.data.columns import UserColumn, UserData, as_array, as_column
from semimix_jax.data.dataset import COLUMN, Cluster, Dataset
from semimix_jax.data.date_parts import date_part, split_name
from semimix_jax.data.describe import quantiles
from semimix_jax.data.table import Table, as_name
from semimix_jax.errors import DataError, ModelError, suggest, warn
from semimix_jax.infer import quantities
from semimix_jax.infer.averages import Averages
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.intervals import Confidence
from semimix_jax.language.mixture import labels_of
from semimix_jax.reading.tables import needed_columns, read_column, read_covariates, read_weights
from semimix_jax.terms.base import columns_read

_QUARTILES = np.array([0.25, 0.5, 0.75])
MOST_LEVELS = 1000  # each takes a pass over the rows, so all those of a large grouping would cost groups × rows


@dataclass(frozen=True)
class Edit:
    """Gives every row one value of a column.

    Attributes:
        values: Coded: that of the column, and those of any parts of its dates that the model reads.
        parts_rows: Whether that undoes the rows' groups or chains, so that each must stand alone.
    """

    column: str
    values: Mapping[str, float]
    parts_rows: bool

    def __call__(self, rows: Dataset) -> Dataset:
        # A missing value stays so, since its row had no part in the fit.
        new = {COLUMN + name: np.where(np.isnan(rows.columns[name]), np.nan, v) for name, v in self.values.items()}
        return replace(rows.with_arrays(new), are_points=self.parts_rows)


def edits_of(job: Job, column: object, values: UserColumn, fitted: Dataset | None = None) -> tuple[Edit, ...]:
    """Default values come from the `fitted` rows, which for one fit are the job's own."""
    name = column_read(job, column)
    if values is None:
        coded = _default_values(job, fitted or job.dataset, name)
        if len(coded) > MOST_LEVELS:
            raise DataError(
                f"{name!r} has {len(coded):,} levels, and effect takes at most {MOST_LEVELS:,} by default, since it "
                "averages over all rows for each. Name those that matter in values=. Every level's own effect is in "
                "params, with its error in stderr()."
            )
    else:
        given = as_column(values if as_array(values, "values").ndim else [values], "values")
        coding = job.dataset.codings[name]
        coded = read_column(job.model, name, given, Levels(coding.levels) if isinstance(coding, Groups) else coding)
        if not len(coded) or np.isnan(coded).any():
            raise DataError(f"values must be one or more values of {name!r}, with none missing; got {values!r}.")
    columns, codings = {name: coded}, job.dataset.codings
    for other, (base, part) in ((other, split_name(other)) for other in codings):
        if base == name and part and job.dataset.holds_dates(name):
            parts = date_part(as_column(codings[name].decode(coded), name), name, part)
            columns[other] = read_column(job.model, other, parts, codings[other])
    parts_rows = not columns.keys().isdisjoint(labels_of(job.model)._roles)
    return tuple(Edit(name, dict(zip(columns, map(float, own))), parts_rows) for own in zip(*columns.values()))


def column_read(job: Job, column: object) -> str:
    """The name of a column that some parameter or weight depends on."""
    forms, name = job.model.forms.values(), as_name(column)
    known = [form for form in forms if isinstance(form, str)]
    read = list(dict.fromkeys([*(each for form in forms for each in columns_read(form, job.dataset.columns)), *known]))
    if not isinstance(name, str):
        raise ModelError(f"effect takes the name of one column; got {column!r}. Ask for each column in turn.")
    if name not in read:
        hint = suggest(name, read) if read else "The model has no covariates."
        raise ModelError(
            f"No parameter or weight of the model depends on {name!r}, so it has no effect to estimate. {hint} "
            f"To bring it in, refit with a term such as Linear({name!r})."
        )
    return name


def _default_values(job: Job, fitted: Dataset, name: str) -> np.ndarray:
    """The levels or the quartiles. Where those coincide, as for a rare 0/1 column, the two ends."""
    if levels := fitted.levels_of(name):
        return np.arange(len(levels))
    column, weights = (np.ravel(a) for a in np.broadcast_arrays(fitted.columns[name], fitted.weights))
    column, weights = column[weights > 0], weights[weights > 0]
    if needed_columns(job.model, fitted.columns)[name] == "group":  # numbers that are only labels
        return np.unique(column)
    # As NumPy has them for the repeated rows: between the two cases on either side of each place.
    total = weights.sum()
    places = _QUARTILES * max(total - 1, 0)
    below, above = (quantiles(column, weights, (np.floor(places) + step) / total) for step in (1, 2))
    are_whole = (column == np.round(column)).all()  # a number of trials or of children has no values between
    found = np.unique(below if are_whole else below + places % 1 * (above - below))
    return found if len(found) > 1 else np.unique([column.min(), column.max()])


def shown(job: Job, edits: Sequence[Edit]) -> dict[str, Any]:
    """The column of the result that has the values."""
    name = edits[0].column
    return {name: job.dataset.codings[name].decode(np.array([edit.values[name] for edit in edits]))}


def stand_in(job: Job, edits: Sequence[Edit]) -> dict[str, Any]:
    """A single value in place of the edited column of a user's rows, which then need not have it."""
    return {} if edits[0].parts_rows else {name: values[0] for name, values in shown(job, edits[:1]).items()}


def rows_to_average(job: Job, edits: Sequence[Edit], data: UserData, case_weights: UserColumn) -> Dataset:
    if data is None:
        if case_weights is not None:
            raise DataError("case_weights are those of data=. Give both, or neither to use the fit's own.")
        return job.dataset
    needed = list(needed_columns(job.model, job.dataset.codings))
    named = [name] if isinstance(name := as_name(case_weights), str) else []
    table = Table(data, needed[0] if len(needed) == 1 else "y", [*needed, job.dataset.response, *named])
    # A column that is there tells how many rows there are, which may matter for their weights.
    single = stand_in(job, edits).items()
    table = table.replacing({name: [value] * len(table[name]) if name in table else value for name, value in single})
    rows = read_covariates(job.model, table, job.dataset.codings, fitted_response=job.dataset.response)
    return ready_to_average(replace(rows, case_weights=read_weights(table, case_weights, len(rows))))


def ready_to_average(rows: Dataset) -> Dataset:
    """A user's rows, which need no response. Those with no weight are made absent, whatever they hold."""
    rows = replace(rows, y=np.zeros(len(rows)))
    if not rows.weights.any():
        raise DataError("No row of data has all its covariates and a case weight above 0, so none can be averaged.")
    if count := np.sum(~rows.complete):
        warn(f"{count} row(s) of data have a missing value, and are left out of the average.")
    return replace(rows, case_weights=np.where(rows.case_weights == 0, np.nan, rows.case_weights))


def warn_of_new_rows(estimate: Estimate, edits: Sequence[Edit], rows: Dataset) -> None:
    for edit in edits:
        points.warn_of_new_rows(estimate, estimate.views.values(), edit(rows).take(rows.used))


def measure(
    estimate: Estimate,
    edits: Sequence[Edit],
    rows: Dataset,
    level: float,
    kind: str,
    cluster: Cluster,
    debias: bool | None,
) -> dict[str, np.ndarray]:
    """The columns of one fit."""
    question, subject = question_of(estimate.job, level), Subject.of_fit(estimate)
    warn_of_new_rows(estimate, edits, rows)
    job = estimate.job

    def programs(edit: Edit) -> Iterator[Program]:
        return (job.on(block) for _, block in rowwise.blocks_of(job, edit(rows)))

    averages = Averages(quantities.mean, [functools.partial(programs, edit) for edit in edits])
    with np.errstate(all="ignore"):  # an overflow is reported below
        found = estimate.measure(averages, kind, cluster, debias)
        reading, is_overflow = question.read(subject, estimate.program, found), overflows(subject, found)
    values = np.asarray(found.inferred.value)
    if is_overflow.any():
        warn("The mean of some edited rows overflows, so their averages are NaN. Choose values nearer the fitted ones.")
    if (reading.is_blank & ~is_overflow).any():
        warn("Some of the edited rows lie in empty windows, so their averages are NaN. Choose values that have rows.")
    if any(edit != edits[0] for edit in edits) and not values[len(edits) :].any():
        warn(
            f"The mean response is the same at all these values of {edits[0].column!r}. If the column sets only a "
            "spread, ask curve for that parameter instead."
        )
    curves.warn_of_doubts(estimate, [found], np.asarray(reading.is_blank), cluster, domains.REAL)
    return question.columns(reading)


def question_of(job: Job, level: float) -> OfEdits:
    return OfEdits(range_of_means(job.program, is_averaged=True), Confidence.of(level))
