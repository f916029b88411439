"""From a user's table to a `Dataset`: which columns a model needs, and the checks on their values."""

import contextlib
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.data.codings import Coding, Groups, Levels, Numbers, coding_for, distinct
from semimix_jax.data.columns import Column, UserColumn, UserData, as_array, as_column, in_memory
from semimix_jax.data.dataset import Cluster, Dataset
from semimix_jax.data.date_parts import split_name
from semimix_jax.data.disguises import PackedDates, warn_of_dates_as_levels, warn_of_spellings
from semimix_jax.data.table import Table, as_name
from semimix_jax.errors import DataError, ModelError, warn
from semimix_jax.language.mixture import Mixture, designs_of, labels_of
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.reading.spans import check_time_spans, check_yearly_periods
from semimix_jax.reading.values import Allowed, check_frequencies, encode_used, nearly_whole, warn_if_unlogged
from semimix_jax.terms.base import offsets_of, terms_in

# From the loosest: any labels, even new ones; labels, dates or numbers; dates or numbers; numbers.
_ROLES = ("group", "predictor", "covariate", "known")


def needed_columns(model: Mixture, available: Container[str] = ()) -> dict[str, str]:
    """Each column the model reads, with its strictest role: one of `_ROLES`."""
    forms = model.forms.values()
    uses = [use for design in designs_of(model) for use in design.roles(available).items()]
    uses += labels_of(model)._roles.items()
    uses += [use for term in terms_in(model.forms.values()) for use in term._roles.items()]
    uses += [(name, "known") for form in forms for name in offsets_of(form)]
    uses += [(form, "known") for form in forms if isinstance(form, str)]
    return dict(uses) | dict(sorted(uses, key=lambda use: _ROLES.index(use[1])))


def read(
    model: Mixture,
    data: UserData,
    response: UserColumn = None,
    case_weights: UserColumn = None,
    cluster: Cluster = None,
) -> Dataset:
    """Read the data to fit."""
    if not isinstance(model, Mixture):
        raise ModelError(f"The model must be a Mixture, such as Mixture([Gaussian()]); got {type(model).__name__}.")
    response, case_weights, cluster = map(as_name, (response, case_weights, cluster))
    bare_name = response if isinstance(response, str) else getattr(data, "name", None)
    table = Table(data, bare_name if isinstance(bare_name, str) else "y")
    if response is None:
        response = _only_spare_column(table, [*needed_columns(model, table), case_weights, cluster])
    name = response if isinstance(response, str) else _name_for_values(table, response)
    if name in needed_columns(model, table) and isinstance(response, str):
        raise DataError(f"Column {name!r} is both the response and a covariate. Name another response.")
    values = _column(table, response, name)
    weight_name, frequencies = _frequencies(table, case_weights, len(values))
    y = as_responses(model, encode_used(Numbers(), values, name, _has_weight(frequencies)).copy())
    dataset = _to_fit(model, table, name, y, weight_name, frequencies, ~np.isnan(y))
    check_response(model, dataset)
    labels_of(model)._check_rows(model.weights, dataset)
    return dataset.with_clusters(labels_of(model)._clusters(dataset, cluster))


def read_responses(model: Mixture, values: UserColumn, name: str) -> np.ndarray:
    """Responses of any shape as numbers, with NaN where one is missing. A plain array may come back uncopied."""
    array = as_array(values, name)
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iufb"):
        array = Numbers().encode(array if array.ndim == 1 else array.ravel(), name).reshape(array.shape)
    return as_responses(model, array)


def as_responses(model: Mixture, numbers: np.ndarray) -> np.ndarray:
    """The numbers, made whole if the model is of counts and they miss by rounding alone."""
    return nearly_whole(numbers) if has_counts(model) else numbers


def read_shared_columns(
    model: Mixture,
    data: UserData,
    response: str,
    length: int,
    case_weights: UserColumn,
    codings: Mapping[str, Coding] | None = None,
    answered: np.ndarray | None = None,
) -> Dataset:
    """Read the columns of a batch of series, with a stand-in for the response.

    Those in `codings` are stand-ins too. `answered` marks the rows that some series uses, by default all.
    """
    stand_in = np.zeros(length) if has_counts(model) else np.linspace(1, 2, length)
    table = data if isinstance(data, Table) else Table(data)
    weight_name, frequencies = _frequencies(table, as_name(case_weights), length)
    answered = np.ones(length, bool) if answered is None else answered
    dataset = _to_fit(model, table, response, stand_in, weight_name, frequencies, answered)
    return replace(dataset, codings={**dataset.codings, **(codings or {})})


def _to_fit(
    model: Mixture,
    table: Table,
    response: str,
    y: np.ndarray,
    weight_name: str,
    frequencies: np.ndarray,
    answered: np.ndarray,
) -> Dataset:
    """The dataset, with values checked on the `answered` rows that have a weight and all their columns."""
    _check_length("case_weights", frequencies, len(y))
    wanted = answered & _has_weight(frequencies)
    dataset = _assemble(model, table, response, y, None, wanted)
    used, columns = wanted & dataset.has_covariates, {}
    frequencies = Allowed.in_weights(weight_name).screened(frequencies, used)
    check_frequencies(frequencies, weight_name)
    for name, column in dataset.columns.items():
        allowed = Allowed.in_column(model, name, dataset.codings[name])
        columns[name] = allowed.within_reach(allowed.screened(column, used), used)
    return _without_unused_levels(replace(dataset, case_weights=frequencies, columns=columns), used)


def read_covariates(
    model: Mixture,
    data: UserData,
    codings: Mapping[str, Coding] | None = None,
    response: str | None = None,
    *,
    fitted_response: str = "y",
) -> Dataset:
    """Read rows to predict or simulate, and their `response` if one is named.

    A bare array is the response if one is wanted, and otherwise the model's only column. `fitted_response`
    helps to tell one row of a frame from a bare array, and which rows a fit would have dropped.
    """
    data = in_memory(data)
    named = getattr(data, "columns", data if isinstance(data, Mapping) else ())
    needed = list(needed_columns(model, named if codings is None else codings))
    if isinstance(data, int | np.integer) and not needed and response is None:
        data = np.zeros(data)
    bare_name = response or (needed[0] if len(needed) == 1 else "y")
    table = data if isinstance(data, Table) else Table(data, bare_name, [*needed, response or fitted_response])
    y = as_responses(model, Numbers().encode(table[response], response)) if response else None
    length = len(y) if y is not None else len(table[needed[0]]) if needed else len(table)
    wanted = np.ones(length, bool) if y is None else ~np.isnan(y)
    dataset = _assemble(model, table, response or "y", np.full(length, np.nan) if y is None else y, codings, wanted)
    columns = {}
    for name, column in dataset.columns.items():
        allowed, used = Allowed.in_column(model, name, dataset.codings[name]), wanted & dataset.has_covariates
        if allowed.is_invalid(column).any():
            used &= _has_value(table, fitted_response, length)
        # A fit may have dropped such a row for its case weight, which new rows do not have.
        if (unexposed := allowed.is_zero_exposure(column) & used).any():
            warn(
                f"The offset {name!r} is -inf in {unexposed.sum()} row(s), the logarithm of an exposure of 0, so their "
                "results are NaN. Correct the exposure, or drop those rows."
            )
        columns[name] = allowed.screened(column, used & ~unexposed)
        warn_if_unlogged(allowed, columns[name])
    labels_of(model)._check_rows(model.weights, dataset := replace(dataset, columns=columns))
    return dataset


def _has_value(table: Table, name: str, length: int) -> np.ndarray:
    """False on the rows where the table has this column, and it is missing."""
    with contextlib.suppress(DataError):
        if len(values := table[name]) == length:
            return distinct(values)[0] >= 0
    return np.ones(length, bool)


def read_column(model: Mixture, name: str, values: Column, coding: Coding) -> np.ndarray:
    """A checked copy of one of the model's columns, as floats."""
    allowed = Allowed.in_column(model, name, coding)
    column = allowed.screened(allowed.rounded(coding.encode(values, name).copy()))
    warn_if_unlogged(allowed, column)
    return column


def possible_responses(model: Mixture, y: AnyArray, columns: Mapping[str, AnyArray]) -> Any:
    """Which responses some component can produce."""
    possible: Any = False
    for family in model.families:
        known = {p: columns[form] if isinstance(form, str) else form for p, form in family.forms.items()}
        possible = possible | family.contains(y, **known)
    return possible


def without_impossible_responses(model: Mixture, dataset: Dataset) -> Dataset:
    """The data, with a response that no component can produce marked as missing where its case weight is 0."""
    if not (weightless := dataset.case_weights == 0).any():
        return dataset
    dropped = weightless & ~np.isnan(dataset.y) & ~possible_responses(model, dataset.y, dataset.columns)
    return replace(dataset, y=np.where(dropped, np.nan, dataset.y)) if dropped.any() else dataset


def check_response(model: Mixture, dataset: Dataset) -> None:
    """Raise `DataError` at the first response that no component can produce."""
    impossible = (dataset.weights > 0) & ~possible_responses(model, dataset.y, dataset.columns)
    if not impossible.any():
        return
    row = int(np.argmax(impossible))
    value = dataset.y[row]
    if np.isinf(value):
        cause = (
            "Infinite values often come from the logarithm of 0, or z-scores of p-values of exactly 0 or 1: "
            "clip those first, or drop the rows."
        )
    elif not has_counts(model):
        cause = "The model needs positive responses: correct it, or add a Zero() component for exact zeros."
    elif value == 0:
        cause = "Positive has no zeros: put a Zero() beside it, which makes a hurdle model."
    elif value < 0 or value != round(value):
        cause = "Counts must be whole numbers of at least 0: correct it, or mark it as missing."
    else:
        cause = "It exceeds the number of trials: correct the count or the trials."
    raise DataError(
        f"Column {dataset.response!r} holds {value:.10g} in row {row}, which the model cannot produce "
        f"({impossible.sum()} such row(s) in all). {cause}"
    )


def _only_spare_column(table: Table, taken: list[object]) -> str:
    names = list(map(str, table.names))
    taken = [name if name in names else split_name(name)[0] for name in taken if isinstance(name, str)]
    spare = [name for name in map(str, table.variables) if name not in taken]
    if len(spare) != 1:
        raise DataError(f"Say which column is the response, as in response='y'. The data have {table.names[:12]}.")
    return spare[0]


def _name_for_values(table: Table, response: UserColumn) -> str:
    """Values with no name of their own must not be mistaken for an unrelated column in later data."""
    own = getattr(response, "name", None)
    if isinstance(name := as_name(own), str) and name and (name is own or name in table):
        return name
    return "response" if "y" in table.names else "y"


def _column(table: Table, source: UserColumn, name: str) -> Column:
    """The column that `source` names or holds."""
    return table[source] if isinstance(source, str) else as_column(source, name)


def _frequencies(table: Table, case_weights: UserColumn, length: int) -> tuple[str, np.ndarray]:
    """The name of the case weights, and a copy of them that later edits of the data cannot reach."""
    name = case_weights if isinstance(case_weights, str) else "case_weights"
    if case_weights is None:
        return name, np.ones(length)
    return name, Numbers().encode(_column(table, case_weights, name), name).copy()


def read_weights(table: Table, case_weights: UserColumn, length: int) -> np.ndarray:
    """The checked case weights of rows that are not fitted; by default ones."""
    name, weights = _frequencies(table, as_name(case_weights), length)
    _check_length(name, weights, length)
    return Allowed.in_weights(name).screened(weights)


def _has_weight(frequencies: np.ndarray) -> np.ndarray:
    return (frequencies != 0) & ~np.isnan(frequencies)


def _assemble(
    model: Mixture,
    table: Table,
    response: str,
    y: np.ndarray,
    codings: Mapping[str, Coding] | None,
    wanted: np.ndarray,
) -> Dataset:
    """Copies of the model's columns as floats, not yet checked. Only the `wanted` rows must be readable."""
    columns, chosen = {}, {}
    for name, role in needed_columns(model, table if codings is None else codings).items():
        values = table[name]
        if codings is not None:
            chosen[name] = own.including(values) if isinstance(own := codings[name], Groups) else own
        else:
            chosen[name] = coding_for(role, values)
            check_time_spans(model, name, values, chosen[name])
            check_yearly_periods(model, name, table, chosen[name])
        column = encode_used(chosen[name], values, name, wanted).copy()
        columns[name] = Allowed.in_column(model, name, chosen[name]).rounded(column)
        _check_length(name, column, len(y))
        if isinstance(coding := chosen[name], Levels):
            _check_levels(name, role, values, coding, column[wanted], codings and codings[name])
        elif codings is None and isinstance(coding, Numbers) and role in ("predictor", "covariate"):
            _check_numbers(model, name, role, column[wanted])
    return Dataset(response, y, np.ones(len(y)), columns, chosen, source=table if codings is None else None)


def _check_levels(name: str, role: str, values: Column, coding: Levels, codes: np.ndarray, fitted: object) -> None:
    """Doubt those that the rows in use have. New rows are judged only by the levels that they add to the `fitted`."""
    if isinstance(fitted, Levels):
        if coding != fitted:
            warn_of_spellings(name, coding.levels, fitted.levels)
        return
    levels = [coding.levels[code] for code in np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(int)))]
    warn_of_spellings(name, levels)
    if role == "predictor" and values.dtype.name != "category":
        warn_of_dates_as_levels(name, levels)


def _check_numbers(model: Mixture, name: str, role: str, numbers: np.ndarray) -> None:
    """A curve or a chain along dates such as 20191230 is wrong, where a line is only rough."""
    if dates := PackedDates.among(numbers, are_steps=labels_of(model)._roles.get(name) == "covariate"):
        if role == "covariate":
            raise DataError(dates.message(name))
        warn(dates.message(name))


def _check_length(name: str, column: np.ndarray, length: int) -> None:
    if len(column) != length:
        raise DataError(f"{name!r} has {len(column)} rows where {length} are expected. Give columns of one length.")


def has_counts(model: Mixture) -> bool:
    return any(family.support == "counts" for family in model.families)


def _without_unused_levels(dataset: Dataset, used: np.ndarray) -> Dataset:
    """A level with no row in the fit has no estimable coefficient."""
    columns, codings = dict(dataset.columns), dict(dataset.codings)
    for name, coding in dataset.codings.items():
        if type(coding) is Levels and used.any():
            kept = np.flatnonzero(np.bincount(columns[name][used].astype(int)))
            if len(kept) < len(coding.levels):
                codings[name] = Levels(tuple(coding.levels[code] for code in kept))
                positions = np.full(len(coding.levels) + 1, np.nan)
                positions[kept] = np.arange(len(kept))
                columns[name] = positions[np.nan_to_num(columns[name], nan=-1).astype(int)]
    return dataset if codings == dataset.codings else replace(dataset, columns=columns, codings=codings)
