"""Reading a batch: the responses and any other columns that differ by series, beside those that they share."""

import functools
from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from semimix_jax.data.chunks import Arrays, MaybeLazy, check_chunks, computed, elementwise, is_lazy, read_lazily
from semimix_jax.data.codings import Coding, Levels, Numbers, coding_for
from semimix_jax.data.columns import Column, UserColumn, UserData, as_array, in_memory
from semimix_jax.data.dataset import COLUMN, Cluster, Dataset
from semimix_jax.data.labelled import BatchAxes, is_labelled, unlabel
from semimix_jax.data.netcdf import unpacked
from semimix_jax.data.table import Table, as_name
from semimix_jax.errors import DataError, suggest
from semimix_jax.language.mixture import Mixture, designs_of, labels_of
from semimix_jax.numerics.slabs import copied, slabs
from semimix_jax.reading.spans import check_time_spans
from semimix_jax.reading.tables import needed_columns, read_covariates, read_responses, read_shared_columns
from semimix_jax.reading.values import Allowed, InvalidValue

Reader = Callable[[UserColumn], np.ndarray]
_SERIES_AT_ONCE = 1024
_MANY_TRIALS = 1000.0  # stands in for lazy counts, so that no check of the model fails on their account


@dataclass(frozen=True)
class Own:
    """Values that differ by series, with the observations last, how to read them, and what they may hold."""

    values: MaybeLazy
    read: Reader
    allowed: Allowed | None = None

    def numbers(self, per_task: int) -> MaybeLazy:
        return read_lazily(self.values, self.read, per_task) if is_lazy(self.values) else self.read(self.values)


@dataclass(frozen=True)
class Batch:
    """Series as they were given.

    Attributes:
        shared: The columns that they share. Stand-ins take the place of the rest.
        own: That rest, by the keys of `Dataset.arrays`.
        is_to_fit: False for rows to predict.
    """

    shared: Dataset
    own: dict[str, Own]
    shape: tuple[int, ...]
    labels: BatchAxes
    is_to_fit: bool = True

    def arrays(self, per_task: int) -> Arrays:
        """Those as checked numbers of one shape. They are copies, which later edits of the data cannot reach."""
        numbers = {key: own.numbers(per_task) for key, own in self.own.items()}
        arrays, shape = {}, (*self.shape, len(self.shared))
        for key, values in numbers.items():
            if allowed := self.own[key].allowed:
                values = self._screened(allowed, values, numbers)
            values = values if is_lazy(values) else copied(values)
            arrays[key] = values if values.shape == shape else np.broadcast_to(values, shape)
        return arrays

    def _screened(self, allowed: Allowed, values: MaybeLazy, numbers: Arrays) -> MaybeLazy:
        shared = self.shared.has_covariates & (self.shared.case_weights > 0)
        used = _in_use(numbers) & shared
        if not self.is_to_fit:
            used = used & ~allowed.is_zero_exposure(values)
        if not (is_lazy(values) or is_lazy(used)):
            values = allowed.screened(values, used)
        elif is_lazy(values) or allowed.is_invalid(values).any():
            values = elementwise(allowed.screened, values, used, np.arange(len(shared))[(None,) * len(self.shape)])
        return allowed.within_reach(values, used) if self.is_to_fit and not is_lazy(used) else values


def _in_use(numbers: Arrays) -> MaybeLazy:
    """Where the series have all their own values, and a weight."""
    used = functools.reduce(np.logical_and, (~np.isnan(values) for values in numbers.values()))
    return used & (numbers["case_weights"] != 0) if "case_weights" in numbers else used


def _answered(own: dict[str, Own]) -> np.ndarray:
    """The rows that some series uses. Lazy series are read for this."""
    numbers = {key: entry.numbers(_SERIES_AT_ONCE) for key, entry in own.items()}
    if (y := numbers.get("y")) is not None and y.ndim > 1 and y.size and not any(map(is_lazy, numbers.values())):
        first = _in_use({key: values[slabs(y)[0]] for key, values in numbers.items()})
        if first.any(axis=tuple(range(y.ndim - 1))).all():  # the first few series usually settle it
            return np.ones(y.shape[-1], bool)
    used = _in_use(numbers)
    answered = used.any(axis=tuple(range(used.ndim - 1)))
    return computed(answered) if is_lazy(answered) else answered


def read_batch(
    model: Mixture,
    data: UserData,
    response: UserColumn,
    dim: Hashable | None,
    case_weights: UserColumn,
    cluster: Cluster,
) -> Batch:
    """Read series to fit."""
    data, (response, case_weights, cluster) = in_memory(data), map(as_name, (response, case_weights, cluster))
    name, responses = _response(data, response)
    data = responses if data is None and is_labelled(responses) else data
    table = _table(data)
    roles = needed_columns(model, table)
    if isinstance(response, str) and name in roles:
        raise DataError(f"Column {name!r} is both the response and a covariate. Name another response.")
    named = [column for column in (*roles, case_weights, cluster) if isinstance(column, str)]
    if is_labelled(responses):
        responses, labels = unlabel(data, responses, named, dim)
    elif dim is not None:
        raise DataError("dim= names a dimension of xarray input. For an array, put the observations on the last axis.")
    else:
        responses = responses if is_lazy(responses) else as_array(responses, name)
        labels = BatchAxes(tuple(f"dim_{axis}" for axis in range(responses.ndim - 1)))
    if is_lazy(responses):
        check_chunks(responses)
    if not responses.ndim or not responses.size:
        raise DataError(
            f"The response has shape {responses.shape}, so there is nothing to fit. Give an array (..., n)."
        )
    read = functools.partial(read_responses, model, name=name)
    own = {"y": Own(responses, read) if is_lazy(responses) else Own(read(responses), np.asarray)}
    shape, stand_ins, codings = responses.shape, {}, {}
    for column, role in roles.items():
        if (values := _own_values(table.held(column), column, shape, labels, is_lazy(responses))) is not None:
            _require_shared_groups(model, column, table)
            examples = np.zeros(1, values.dtype) if is_lazy(values) else values.ravel()
            coding = codings[column] = coding_for(role, examples)
            if not is_lazy(values):
                check_time_spans(model, column, examples, coding)
            own[COLUMN + column] = _own_column(values, coding, Allowed.in_column(model, column, coding))
            stand_ins[column] = _stand_in(coding, own[COLUMN + column], shape[-1])
    held = table.held(case_weights) if isinstance(case_weights, str) else case_weights
    if (values := _own_values(held, "case_weights", shape, labels, is_lazy(responses))) is not None:
        own["case_weights"], case_weights = _own_column(values, Numbers(), Allowed.in_weights("case_weights")), None
    held = table.held(cluster) if isinstance(cluster, str) else cluster
    if np.shape(held)[1:] not in ((), (1,)):
        raise DataError("The series must share their clusters. Give cluster= one label for each observation.")

    def shared_for(answered: np.ndarray) -> Dataset:
        rows = table.replacing(stand_ins)
        shared = read_shared_columns(model, rows, name, shape[-1], case_weights, codings, answered)
        in_use = replace(shared, y=np.where(answered, shared.y, np.nan)) if answered.any() else shared
        labels_of(model)._check_rows(model.weights, in_use, list(stand_ins))
        return replace(shared, clusters=in_use.with_clusters(labels_of(model)._clusters(in_use, cluster)).clusters)

    try:
        shared = shared_for(np.ones(shape[-1], bool) if is_lazy(responses) else _answered(own))
    except InvalidValue:  # only this is worth a pass over lazy series, to see whether any uses the row
        if not is_lazy(responses):
            raise
        shared = shared_for(_answered(own))
    return Batch(shared, own, shape[:-1], labels)


def read_new_rows(
    model: Mixture, fitted: Batch, data: UserData, *, with_response: bool, given: Mapping[str, object] | None = None
) -> Batch:
    """Read rows at which to evaluate fitted series. What is `given` takes the place of some columns."""
    name, codings, labels = fitted.shared.response, fitted.shared.codings, fitted.labels
    needed = list(needed_columns(model, codings))
    if is_labelled(data) and not hasattr(data, "data_vars"):
        data = data.to_dataset(name=name if with_response or len(needed) != 1 or data.name == name else needed[0])
    table = Table(data, name if with_response or len(needed) != 1 else needed[0], [*needed, name])
    table = table.replacing(given or {})
    held = {column: table.held(column) for column in [*needed, *[name] * with_response]}
    along = {dim for values in held.values() for dim in getattr(values, "dims", ()) if dim not in labels.dims}
    if len(along) > 1:
        raise DataError(f"The data have the dimensions {sorted(map(str, along))} beside the batch's. Keep one.")
    labels = (
        labels.along(next(v for v in held.values() if along <= set(getattr(v, "dims", ()))), *along)
        if along
        else labels.unplaced()
    )
    lengths = [
        values.sizes.get(labels.rows_dim, 1) if is_labelled(values) else (np.shape(values) or [1])[-1]
        for values in held.values()
    ]
    shape, own, stand_ins = (*fitted.shape, max(lengths, default=0) or len(table)), dict[str, Own](), {}
    for column, values in held.items():
        if (values := _own_values(values, column, shape, labels, keeps_lazy=True)) is None:
            continue
        if column == name:
            own["y"] = Own(values, functools.partial(read_responses, model, name=name))
            answered = np.ones(shape[-1], bool) if is_lazy(values) else _answered({"y": own["y"]})
            stand_ins[name] = np.where(answered, 0, np.nan)
        else:
            _require_shared_groups(model, column, codings)
            allowed = Allowed.in_column(model, column, codings[column])
            own[COLUMN + column] = _own_column(values, codings[column], allowed)
            example = fitted.shared.columns[column][fitted.shared.used][:1]
            stand_ins[column] = codings[column].decode(np.repeat(example, shape[-1]))
    shared = read_covariates(
        model, table.replacing(stand_ins), codings, name if with_response else None, fitted_response=name
    )
    return Batch(shared, own, fitted.shape, labels, is_to_fit=False)


def _require_shared_groups(model: Mixture, column: str, available: Container[str]) -> None:
    if column in labels_of(model)._roles:
        raise DataError(
            f"The series must share the columns of labels={model.labels!r}. Give {column!r} one value for each "
            "observation, and mark the responses that a series lacks as missing."
        )
    if any(design.roles(available).get(column) == "group" for design in designs_of(model)):
        raise DataError(
            f"The series must share the groups of a Random. Give {column!r} one label for each observation."
        )


def _table(data: UserData) -> Table:
    return Table({} if data is None else data.coords if is_labelled(data) and not hasattr(data, "data_vars") else data)


def _response(data: UserData, response: UserColumn) -> tuple[str, UserColumn]:
    """The response's name, and its values as the user holds them."""
    if not isinstance(response, str):
        values = data if response is None else response
        if values is None or isinstance(values, Mapping):
            raise DataError("Say which variable is the response, as in response='y'.")
        return str(getattr(values, "name", None) or "y"), values
    table = Table(data, response)
    if response not in map(str, table.names):
        raise DataError(f"The data have no variable {response!r}. {suggest(response, table.names)}")
    # A frame's column is one series; anything else is taken as it is, with its batch axes and its laziness.
    by_name = isinstance(data, Mapping | np.ndarray) or hasattr(data, "variables")
    return response, data if table.is_bare else table.held(response) if by_name else table[response]


def _own_values(
    values: UserColumn, name: str, shape: tuple[int, ...], labels: BatchAxes, keeps_lazy: bool
) -> MaybeLazy | None:
    """A column that differs by series, with an axis for each of `shape`; None if the series share it."""
    if is_labelled(values) and labels.is_labelled:
        if not set(values.dims) & set(labels.dims) and values.ndim <= 1:
            return None
        values = labels.aligned(unpacked(values), name)
    else:
        if isinstance(values, list | tuple):
            values = as_array(values, name)
        if len(np.shape(values)) < 2 or np.shape(values) == (shape[-1], 1):
            return None
        values = unpacked(values).data if is_labelled(values) else values
    if is_lazy(values) and keeps_lazy and values.dtype.kind != "O":
        check_chunks(values)
    else:
        values = np.asarray(as_array(values, name))
    if values.ndim > len(shape) or any(own not in (1, size) for own, size in zip(values.shape[::-1], shape[::-1])):
        raise DataError(
            f"{name!r} has shape {values.shape}, which does not broadcast to {shape}. Put the observations last."
        )
    return values[(None,) * (len(shape) - values.ndim)]


def _own_column(values: MaybeLazy, coding: Coding, allowed: Allowed) -> Own:
    return Own(values, functools.partial(_read_column, coding, allowed), allowed)


def _read_column(coding: Coding, allowed: Allowed, values: UserColumn) -> np.ndarray:
    array = np.asarray(as_array(values, allowed.name))
    return allowed.rounded(coding.encode(array.ravel(), allowed.name)).reshape(array.shape)


def _stand_in(coding: Coding, own: Own, length: int) -> Column:
    """A column for the checks that all series share: a sample of their values, or for lazy ones any that are valid."""
    assert own.allowed is not None
    name = own.allowed.name
    random = np.random.default_rng(list(name.encode()))
    if isinstance(coding, Levels):
        return coding.decode(random.permutation(np.arange(length) % len(coding.levels)).astype(float))
    if is_lazy(own.values):
        is_count = any(domain.whole for domain in own.allowed.within)
        return np.full(length, _MANY_TRIALS) if is_count else random.uniform(0.1, 0.9, length)
    numbers = own.read(own.values)
    if not (valid := ~np.isnan(numbers) & ~own.allowed.is_invalid(numbers)).any():
        own.allowed.screened(numbers)
        raise DataError(f"Column {name!r} is missing in every series. Check it, or leave it out of the model.")
    numbers = numbers[valid]
    return np.append(random.choice(numbers, max(length - 2, 0)), [numbers.min(), numbers.max()])[-length:]
