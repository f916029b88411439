"""One view of the containers users bring: frames, mappings of columns, single rows and bare arrays."""

import copy
import datetime
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from semimix_jax.data.codings import Numbers
from semimix_jax.data.columns import Column, UserColumn, UserData, as_array, as_column, as_frame, in_memory
from semimix_jax.data.date_parts import date_part, split_name
from semimix_jax.errors import DataError, suggest

__all__ = ["Table", "as_column", "as_name", "as_numbers"]


class Table:
    """Columns by name, matched by position: a pandas index is never used to align them.

    A name may also be that of an index level, a coordinate, or a part of a date, as in "time.month". A column whose
    label is not text, such as 0, answers to that label as text, which is how fits and saved files know it.

    Args:
        data: The container.
        bare_name: The name of the only column, if `data` is a bare array.
        wanted: The columns that new rows may have. With these, `data` may be one row, and single values repeat.
    """

    def __init__(self, data: UserData, bare_name: str = "y", wanted: Iterable[str] = ()) -> None:
        self._wanted, self._replaced = list(wanted), dict[str, UserColumn]()
        if data is None or isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
            raise DataError(
                f"data must be a frame, a mapping of columns or an array; got {data!r}. "
                "Read a file first, for example with pandas.read_csv."
            )
        data = in_memory(data)
        if isinstance(data, pd.Series | pd.DataFrame):
            data = data.copy(deep=False)  # so that sorting it later cannot misalign a fit's rows
        self._is_row = self._is_frame_row(data)
        columns = data.to_dict() if self._is_row else _named_columns(data)
        self.is_bare = columns is None
        self._labels = {} if self._is_row else _row_labels(data if self.is_bare else columns)
        if self.is_bare:
            own_name = getattr(data, "name", None)
            # Values named otherwise, or not at all, do not stand in for a column that their index holds.
            is_label = bare_name in self._labels or (own_name != bare_name and split_name(bare_name)[0] in self._labels)
            columns = {} if is_label and own_name != bare_name else {bare_name: data}
        self._data: UserData = columns
        fields = getattr(getattr(columns, "dtype", None), "names", None)
        self.names = list(fields or getattr(columns, "columns", getattr(columns, "variables", columns)))
        self.index = data.index if isinstance(data, pd.Series | pd.DataFrame) and not self._is_row else None

    def __len__(self) -> int:
        if self.index is not None:
            return len(self.index)
        names = [key for name in self._wanted for key in self._keys(name)] or self.names
        return max((_length(self._data[name]) for name in names), default=0)

    def __contains__(self, name: Hashable) -> bool:
        return any(self._keys(key) or key in self._labels for key in (name, split_name(name)[0]))

    def replacing(self, columns: Mapping[str, UserColumn]) -> "Table":
        """The table with other values for some columns."""
        table = copy.copy(self)
        table._replaced = self._replaced | dict(columns)
        return table

    def __getitem__(self, name: str) -> Column:
        values = self.held(name)
        if self._wanted and (values := as_array(values, name)).ndim == 0:
            return np.repeat(values, self._rows_wanted)
        return as_column(values, name)

    @property
    def variables(self) -> list[Hashable]:
        """The names of the columns that are not coordinates."""
        return list(getattr(self._data, "data_vars", self.names))

    @cached_property
    def _rows_wanted(self) -> int:
        return max((_length(self.held(name)) for name in self._wanted if name in self), default=1)

    def held(self, name: str) -> UserColumn:
        """A column as the user holds it, of any shape."""
        if name in self._replaced:
            return self._replaced[name]
        if len(keys := self._keys(name)) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop all but one.")
        if keys:
            return self._data[keys[0]]
        if name in self._labels:
            return self._labels[name]
        if name not in self:
            hint = suggest(split_name(name)[0], [*self.names, *(key for key in self._labels if key != "index")])
            if self._is_row:
                hint += " A row taken with iloc[0] has lost the frame's index; iloc[[0]] keeps it."
            elif self.is_bare and not set(self._labels) - {"index"}:
                hint = "Pass a frame or a mapping of columns."
            raise DataError(f"The data have no column {name!r}. {hint}")
        base, part = split_name(name)
        dates = as_array(self.held(base), base)
        return date_part(as_column(dates, base), base, part) if dates.ndim else date_part(dates[None], base, part)[0]

    def _keys(self, name: Hashable) -> list[Hashable]:
        """The labels of the columns that a name means."""
        return [key for key in self.names if key == name] or [key for key in self.names if str(key) == name]

    def _is_frame_row(self, data: UserData) -> bool:
        if not (self._wanted and isinstance(data, pd.Series)):
            return False
        if data.index.inferred_type not in ("string", "mixed-integer"):  # integers alone could be labels of rows
            return False
        names = {key for name in self._wanted for key in (name, split_name(name)[0])}
        return isinstance(data.name, datetime.date) or not names.isdisjoint(map(str, data.index))


def as_name(source: UserColumn) -> str | UserColumn:
    """An argument that names a column or holds its values, with an integer name as text."""
    return str(source) if isinstance(source, int | np.integer) and not isinstance(source, bool) else source


def as_numbers(values: UserColumn, name: str) -> np.ndarray:
    """One flat column as floats, with NaN where a value is missing. A plain float array is not copied."""
    return Numbers().encode(as_column(values, name), name)


def _named_columns(data: UserData) -> UserData:
    """The data as something that gives columns by name, or None for a bare array."""
    if isinstance(data, dict):
        return dict(data)
    if hasattr(data, "createVariable"):  # a netCDF4 file
        return dict(data.variables)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return data
    if hasattr(data, "_asdict"):
        return data._asdict()
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(list(data))
    if hasattr(data, "dtype"):  # arrays and series, which may answer to any label as an attribute
        return None
    if (frame := as_frame(data)) is not None:
        return frame
    return data if hasattr(data, "columns") or hasattr(data, "variables") else None


def _row_labels(data: UserData) -> Mapping[Hashable, UserColumn]:
    """The index levels of a frame or series, or the coordinates of an array. An unnamed index is "index"."""
    if not isinstance(data, pd.DataFrame | pd.Series | pd.Index):
        return getattr(data, "coords", {})
    index = data if isinstance(data, pd.Index) else data.index
    if index.names == [None]:
        return {} if isinstance(index, pd.RangeIndex) else {"index": index}
    return {name: index.get_level_values(level) for level, name in enumerate(index.names) if name is not None}


def _length(values: UserColumn) -> int:
    is_single = isinstance(values, str | bytes) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0
    return 1 if is_single else len(values)
