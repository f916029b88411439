"""One view of the containers users bring: frames, mappings of columns and bare arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semimix_jax.language.errors import DataError, suggest


class Table:
    """Columns by name, matched by position: a pandas index is never used to align them."""

    def __init__(self, data: Any, bare_name: str = "y") -> None:
        if data is None or isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
            raise DataError(
                f"data must be a frame, a mapping of columns or an array; got {data!r}. "
                "Read a file first, for example with pandas.read_csv."
            )
        if hasattr(data, "collect") and hasattr(data, "collect_schema"):
            data = data.collect()
        fields = getattr(getattr(data, "dtype", None), "names", None)
        self.is_bare = not (hasattr(data, "columns") or isinstance(data, Mapping) or fields)
        # A frame is copied lightly, so that sorting it later cannot misalign a fit's rows.
        self._data = {bare_name: data} if self.is_bare else data.copy(deep=False) if hasattr(data, "iloc") else data
        self.names = list(fields or getattr(self._data, "columns", getattr(self._data, "variables", self._data)))
        self.index = getattr(data, "index", None) if hasattr(data, "iloc") else None

    def __len__(self) -> int:
        return len(self[self.names[0]]) if self.names else 0 if self.index is None else len(self.index)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            hint = "Pass a frame or a mapping of columns." if self.is_bare else suggest(name, self.names)
            raise DataError(f"The data have no column {name!r}. {hint}")
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop all but one.")
        return as_column(self._data[name], name)


def as_column(values: Any, name: str) -> Any:
    """A flat NumPy array, or a pandas Series where only that keeps the type (time zones, categories)."""
    if type(values).__module__.startswith("polars") and hasattr(values, "dtype"):
        return _from_polars(values)
    if hasattr(values, "iloc") and values.ndim == 1 and not isinstance(values.dtype, np.dtype):
        return values
    if hasattr(values, "categories") or getattr(values, "tz", None) is not None:
        import pandas as pd

        return pd.Series(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float if values.dtype.kind in "iufb" else object), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"Column {name!r} is ragged. Give one value per row.") from error
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        array = np.asarray(values, dtype=object)  # NumPy would turn a NaN among text into the text "nan"
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = "For many series, use fit_many." if array.ndim else "Give one value per row."
        raise DataError(f"Column {name!r} must be one-dimensional; it has shape {array.shape}. {hint}")
    return array


def _from_polars(values: Any) -> Any:
    zone, kind = getattr(values.dtype, "time_zone", None), type(values.dtype).__name__
    if zone is None and kind not in ("Enum", "Categorical"):
        return values.to_numpy()
    import pandas as pd

    if zone is not None:
        return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    levels = values.dtype.categories.to_list() if kind == "Enum" else None
    return pd.Series(pd.Categorical(values.to_list(), categories=levels))
