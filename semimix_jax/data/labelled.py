"""xarray in and out: the dimension of observations, the labels of a batch, and names that NetCDF accepts."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from semimix_jax.data.chunks import MaybeLazy
from semimix_jax.data.columns import UserColumn, UserData
from semimix_jax.data.netcdf import unpacked
from semimix_jax.errors import DataError, optional_module, suggest

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_NAME = 255  # bytes, in NetCDF

Plain: TypeAlias = dict[str, Any]  # a Dataset as nested dicts, lists and arrays


class Output(NamedTuple):
    """A result to label, under its name as typed. It has the batch axes, unless `shared`, and then `axes`."""

    name: str
    values: MaybeLazy | pd.Index
    axes: tuple[str, ...] = ()
    shared: bool = False


@dataclass(frozen=True, eq=False)
class BatchAxes:
    """The names of the batch axes, with the coordinates and attributes that the input had.

    Attributes:
        source: A Dataset that holds them, or its `to_plain` form, so that xarray is needed only to label a result.
        picks: The selections made since, in order.
        rows: For xarray input, the labels of the observations.
    """

    dims: tuple[Hashable, ...]
    source: xr.Dataset | Plain = field(
        default_factory=lambda: {"coords": {}, "variables": {}, "indexes": {}, "attrs": {}}
    )
    picks: tuple[dict[Hashable, object], ...] = ()
    rows: BatchAxes | None = None

    @property
    def is_labelled(self) -> bool:
        """Whether the input was xarray. Files of format 1 tell only by their coordinates."""
        return self.rows is not None or not isinstance(self.source, dict) or bool(self.source["coords"])

    @property
    def rows_dim(self) -> Hashable:
        return "row" if self.rows is None else self.rows.dims[0]

    def along(self, values: xr.DataArray, dim: Hashable) -> BatchAxes:
        """With the observations that a DataArray has along `dim`."""
        index = values.coords.to_dataset().drop_dims([other for other in values.dims if other != dim], errors="ignore")
        index = index.drop_vars([name for name in index.coords if name not in index.xindexes])
        index.attrs = {}
        return replace(self, rows=BatchAxes((dim,), index)) if self.is_labelled else self

    def unplaced(self) -> BatchAxes:
        """With observations that have no labels."""
        return replace(self, rows=BatchAxes(("row",))) if self.is_labelled else self

    def aligned(self, values: xr.DataArray, name: str) -> MaybeLazy:
        """A DataArray's values, with an axis for each of the batch's and then one of observations."""
        dims, own = [*self.dims, self.rows_dim], self._dataset().indexes
        if extra := [dim for dim in values.dims if dim not in dims]:
            raise DataError(
                f"{name!r} has the dimension {extra[0]!r}, which the response lacks. Select along it first."
            )
        for dim in (dim for dim in self.dims if dim in own and dim in values.indexes):
            if not own[dim].equals(values.indexes[dim]):
                raise DataError(
                    f"{name!r} has other labels along {dim!r} than the series. Align it with sel or reindex."
                )
        return values.variable.set_dims(dims).data

    def positions(self, wanted: Mapping[str, object], options: Mapping[str, object]) -> dict[Hashable, np.ndarray]:
        """For each dimension that some labels select along, the position or positions."""
        dataset, found = self._dataset() if self.is_labelled else None, dict[Hashable, np.ndarray]()
        known = (
            [] if dataset is None else [n for n, c in dataset.coords.items() if c.ndim == 1 and c.dims[0] in self.dims]
        )
        for name, value in wanted.items():
            if dataset is None or name not in known:
                hint = suggest(name, known) if known else "Index by position, or fit xarray input with coordinates."
                raise DataError(f"The batch has no coordinate {name!r} to select by. {hint}")
            (dim,) = dataset[name].dims
            labels = dataset[name].variable.to_index_variable().to_index()
            places = found.get(dim, np.arange(len(labels)))
            places = optional_module("xarray", "xarray").DataArray(np.atleast_1d(places), dims="at")
            try:
                found[dim] = (
                    places.assign_coords(at=labels[places.values].rename("at")).sel(at=value, **options).values[()]
                )
            except KeyError:
                raise DataError(f"No series has {name} = {value!r}. {suggest(value, labels)}") from None
        return found

    def __getitem__(self, at: tuple[object, ...]) -> BatchAxes:
        pick = dict(zip(self.dims, at))
        kept = tuple(dim for dim in self.dims if not isinstance(pick.get(dim), int | np.integer))
        has_coords = not isinstance(self.source, dict) or self.source["coords"]
        return replace(self, dims=kept, picks=(*self.picks, pick) if has_coords else ())

    def to_plain(self) -> Plain:
        """Dicts, lists and arrays, from which `BatchAxes(dims, plain)` gives the same labels."""
        return self.source if isinstance(self.source, dict) and not self.picks else _to_plain(self._dataset())

    def label(self, outputs: list[Output], coords: list[Output], attrs: dict[str, str]) -> xr.Dataset:
        """A Dataset of results. The input's names stay, and a result that is renamed has its own as `long_name`."""
        result = self._dataset().copy(deep=True)
        taken = {*self.dims, *result.dims, *result.variables}
        axes = list(dict.fromkeys(axis for output in outputs for axis in output.axes))
        beside = [coord.name for coord in coords if coord.name not in axes]
        typed = {*axes, *beside, *(output.name for output in outputs)}
        names = [_free_name(output.name, "_fit", taken, typed) for output in outputs]
        own = {name: _free_name(name, "_grid", taken, typed) for name in (*axes, *beside)}

        def variable(name: str, output: Output) -> tuple[object, ...]:
            values, notes = output.values, {} if name == output.name else {"long_name": output.name}
            if getattr(values, "tz", None):  # NetCDF has no zones
                values, notes = values.tz_convert(None), notes | {"time_zone": "UTC"}
            return (*(() if output.shared else self.dims), *(own[axis] for axis in output.axes)), values, notes

        result = result.assign({name: variable(name, output) for name, output in zip(names, outputs)})
        result = result.assign_coords({own[coord.name]: variable(own[coord.name], coord) for coord in coords})
        return result.assign_attrs({f"semimix_{k}" if k in result.attrs else k: text for k, text in attrs.items()})

    def coordinate(self, dim: Hashable) -> np.ndarray | None:
        """The labels along a dimension, if it has any."""
        return self._dataset()[dim].values if self.is_labelled and dim in self._dataset().coords else None

    def by_row(self, values: MaybeLazy, name: str, **axes: object) -> xr.DataArray:
        """A DataArray from values with the batch axes, the observations, and then any `axes` with their labels."""
        coords = self._dataset().coords.to_dataset()
        coords = coords.drop_dims([dim for dim in coords.dims if dim not in self.dims])
        dims = (*self.dims, self.rows_dim, *axes)[: np.ndim(values)]
        if self.rows is not None and self.rows_dim in dims:
            coords = coords.assign_coords(self.rows._dataset().coords)
        return coords.assign_coords(axes).assign({"\0": (dims, values)})["\0"].rename(name)

    def _dataset(self) -> xr.Dataset:
        dataset = _from_plain(self.source) if isinstance(self.source, dict) else self.source
        for pick in self.picks:
            dataset = dataset.isel(pick, missing_dims="ignore")
        return dataset


def is_labelled(values: object) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def unlabel(
    data: UserData, response: xr.DataArray, columns: Iterable[str], dim: Hashable | None
) -> tuple[MaybeLazy, BatchAxes]:
    """A DataArray's values with the observations last, and its labels. `data` holds the shared `columns`."""
    dim = _observation_dim(data, response, columns, dim)
    response = unpacked(response).transpose(..., dim, transpose_coords=False)
    return response.data, BatchAxes(response.dims[:-1], _surroundings(data, response, dim)).along(response, dim)


def _observation_dim(data: UserData, response: xr.DataArray, columns: Iterable[str], dim: Hashable | None) -> Hashable:
    found = {name: column for name in columns if is_labelled(column := _look_up(data, name))}
    candidates = {column.dims[0] for column in found.values() if column.ndim == 1}
    candidates = set(response.dims) if response.ndim == 1 else candidates & set(response.dims) or candidates
    if dim is None and len(candidates) == 1:
        (dim,) = candidates
    if dim not in response.dims:
        raise DataError(f"dim must name the dimension of observations; got {dim!r}. {suggest(dim, response.dims)}")
    for name, column in found.items():
        own, other = response.indexes.get(dim), column.indexes.get(dim)
        if own is not None and other is not None and not own.equals(other) and set(own) == set(other):
            raise DataError(
                f"The response and {name!r} have {dim!r} in different orders, and are matched by position. "
                f"Sort both with sortby({dim!r})."
            )
    return dim


def _look_up(data: UserData, name: str) -> UserColumn:
    """A variable, a coordinate or a part of a date such as "time.month". The reader reports those that are absent."""
    try:
        return data[name] if is_labelled(data) or (isinstance(data, Mapping) and name in data) else None
    except (KeyError, AttributeError):
        return None


def _surroundings(data: UserData, response: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """A Dataset of the coordinates and attributes that do not vary along `dim`."""
    kept, attrs = response.coords.to_dataset().drop_dims(dim, errors="ignore"), response.attrs
    if hasattr(data, "data_vars"):
        attrs = {f"response_{key}": value for key, value in attrs.items()} | data.attrs
        # By the CF conventions, these attributes name other variables.
        linked = [coord.attrs.get("bounds") for coord in kept.coords.values()] + [response.attrs.get("grid_mapping")]
        others = data.drop_vars([name for name in data.data_vars if name not in linked]).drop_dims(dim, errors="ignore")
        # A response that was cut from the Dataset no longer lines up with the rest of it.
        if all(others.sizes.get(axis, size) == size for axis, size in response.sizes.items()) and all(
            name in others.coords and others.variables[name].equals(coord) for name, coord in kept.variables.items()
        ):
            kept = others.assign_coords(kept.coords)
    kept = kept.copy(deep=True)
    kept.attrs, kept.encoding = copy.deepcopy(attrs), {}
    for name, variable in kept.variables.items():
        if name not in kept.xindexes and (variable.ndim or isinstance(variable.dtype, np.dtype)):
            variable.data = _values(variable)
    return kept


def _values(variable: xr.Variable) -> np.ndarray | pd.Index:
    """In memory. xarray keeps every pandas type, and picks single values safely, only from an Index."""
    return variable.values if variable.ndim != 1 or isinstance(variable.dtype, np.dtype) else pd.Index(variable.data)


def _free_name(wanted: str, suffix: str, taken: set[Hashable], typed: set[str]) -> str:
    """A legal name that is still free. One that had to change keeps clear of all those `typed`."""
    legal = re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]| $", "_", unicodedata.normalize("NFC", wanted))
    legal = legal if re.match(r"\w|[^\x00-\x7f]", legal) else f"_{legal}"
    name, tries = legal, 0
    while name in taken or (name != wanted and name in typed) or len(name.encode()) > _LONGEST_NAME:
        tries += 1
        name = legal.encode()[: _LONGEST_NAME - 16].decode(errors="ignore") + suffix + (str(tries) if tries > 1 else "")
    taken.add(name)
    return name


def _to_plain(dataset: xr.Dataset) -> Plain:
    indexes = {name: getattr(index, "index", None) for name, index in dataset.xindexes.items()}
    stacked = {name: index for name, index in indexes.items() if isinstance(index, pd.MultiIndex)}

    def entry(name: Hashable) -> Plain:
        variable = dataset.variables[name]
        is_tuples = name in stacked and name in dataset.dims  # these are rebuilt from the index
        values = np.full(variable.shape, False) if is_tuples else _values(variable)
        encoding = {key: text for key, text in variable.encoding.items() if key in ("units", "calendar", "bounds")}
        return {"dims": list(variable.dims), "data": values, "attrs": variable.attrs, "encoding": encoding}

    return {
        "coords": {name: entry(name) for name in dataset.coords},
        "variables": {name: entry(name) for name in dataset.data_vars},
        # A MultiIndex is saved whole, since the order of its levels decides how it unstacks.
        "indexes": {
            name: stacked.get(name)
            for name, index in indexes.items()
            if name in dataset.dims or (index is not None and name not in stacked)
        },
        "attrs": dataset.attrs,
    }


def _from_plain(plain: Plain) -> xr.Dataset:
    xarray = optional_module("xarray", "xarray")
    coords, variables = ({n: xarray.Variable(**e) for n, e in plain[key].items()} for key in ("coords", "variables"))
    indexes: dict[Hashable, xr.Index] = {}
    for name, stacked in plain["indexes"].items():
        if stacked is None:
            index = xarray.indexes.PandasIndex.from_variables({name: coords[name]}, options={})
        else:
            index = xarray.indexes.PandasMultiIndex(stacked, name, {n: coords[n].dtype for n in stacked.names})
        indexed = index.create_variables(coords)
        coords, indexes = coords | indexed, indexes | dict.fromkeys(indexed, index)
    return xarray.Dataset(variables, xarray.Coordinates(coords, indexes), plain["attrs"])
