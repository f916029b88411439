"""The result of fitting one model to many series."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from semimix_jax.compiler.batches import progress_bar
from semimix_jax.compiler.given import user_grid
from semimix_jax.compiler.lowering import Lowered
from semimix_jax.compiler.portable import import_state
from semimix_jax.compiler.search import examine
from semimix_jax.estimators.problem import Solution
from semimix_jax.estimators.structure import INDEX
from semimix_jax.language.errors import DataError, optional_module
from semimix_jax.language.forms import Local, Mixing
from semimix_jax.language.mixture import Mixture
from semimix_jax.results.assembly import assemble, with_smoothers
from semimix_jax.results.curves import term_names
from semimix_jax.results.fit import Fit

# In rising order of gravity; a series has the gravest that applies. The last two have no estimates.
STATUSES = (
    *("ok", "bandwidth at edge", "boundary", "empty windows", "collapsed", "not converged"),
    *("invalid response", "too few rows"),
)
FIRST_FAILURE = STATUSES.index("invalid response")

Record = dict[str, Any]


@dataclass(frozen=True)
class Labels:
    """The names of the batch axes, and the coordinates along them as `{name: [dims, values, attributes]}`."""

    dims: list[str]
    coords: dict[str, list[Any]]


def recorded_state(record: Record) -> dict[str, Any]:
    return {name.removeprefix("state/"): value for name, value in record.items() if name.startswith("state/")}


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask") and hasattr(array, "map_blocks")


def map_series(function: Callable[..., Record], arrays: list[Any], batch: int, shapes: Any) -> Record:
    """Apply a function of flat stacks of series to arrays with `batch` leading axes.

    Lazy arrays give lazy results, for which `shapes` must hold the shape of each result for one series.
    """
    shape = arrays[0].shape[:batch]
    if not is_lazy(arrays[0]):
        results = function(*(array.reshape(-1, *array.shape[batch:]) for array in arrays))
        return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}
    dask_array = optional_module("dask.array", "dask")
    tails, sizes = [array.shape[batch:] for array in arrays], [math.prod(tail) for tail in shapes.values()]
    joined = dask_array.concatenate([array.reshape(*shape, -1) for array in arrays], axis=-1).rechunk({batch: -1})
    task = functools.partial(_on_chunk, function, tails, list(shapes))
    packed = joined.map_blocks(task, chunks=(*joined.chunks[:-1], (sum(sizes),)), meta=np.empty((0,) * joined.ndim))
    ends = np.cumsum(sizes)
    return {
        name: packed[..., end - size : end].reshape((*shape, *tail))
        for (name, tail), size, end in zip(shapes.items(), sizes, ends)
    }


def _on_chunk(
    function: Callable[..., Record], tails: list[tuple[int, ...]], names: list[str], chunk: np.ndarray
) -> np.ndarray:
    flat = chunk.reshape(-1, chunk.shape[-1]).astype(float)
    parts = np.split(flat, np.cumsum([math.prod(tail) for tail in tails])[:-1], axis=1)
    results = function(*(part.reshape(-1, *tail) for part, tail in zip(parts, tails)))
    packed = np.concatenate([results[name].reshape(len(flat), -1) for name in names], axis=1, dtype=float)
    return packed.reshape(*chunk.shape[:-1], -1)


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """Fits of one model to many series. Arrays have the batch axes first, and indexing gives one `Fit`.

    For a Dask-backed input the arrays are lazy too, and `compute` runs the job once for all of them.
    """

    _template: Lowered
    _responses: Any
    _record: Record
    _labels: Labels

    @property
    def model(self) -> Mixture:
        """The declaration."""
        return self._template.model

    @property
    def method(self) -> str:
        """The estimator that was used."""
        return self._template.program.method

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the batch axes."""
        return tuple(self._responses.shape[:-1])

    @property
    def params(self) -> dict[str, Any]:
        """The estimates, as in `Fit.params`; NaN for a series that could not be fitted."""
        params, batch = {}, (slice(None),) * len(self.shape)
        for unknown in self._template.structure.unknowns:
            value = self._record[f"state/{unknown.name}"]
            for position, key in enumerate(unknown.keys):
                params[key] = value[(*batch, position)] if unknown.role == "weights" else value
                if unknown.is_formula and unknown.smoother is not None:
                    empty = self._record[f"empty/{unknown.smoother}"].astype(bool)
                    if is_lazy(empty) or empty.any():
                        params[key] = np.where(
                            empty if unknown.design is None else empty[..., None], np.nan, params[key]
                        )
        return params

    @property
    def grids(self) -> dict[str, Any]:
        """As in `Fit.grids`. Those of an index or a `Symmetric` differ by series, and have the batch axes."""
        grids = {
            key.removeprefix("grid/"): grid
            for key, grid in self._record.items()
            if key.endswith(".density") and key.startswith("grid/")
        }
        for key, form in self.model.forms.items():
            if isinstance(form, Mixing):
                grids[key] = np.linspace(form.lower, form.upper, form.grid)
            elif isinstance(form, Local) and isinstance(form.covariate, str):
                grid = user_grid(self._template, self.model.windows.index(form.window))
                grids[key] = self._template.dataset.codings[form.covariate].decode(grid)
            elif isinstance(form, Local):
                grids[key] = self._record[f"grid/{INDEX}"]
        return grids

    @property
    def bandwidths(self) -> dict[str, Any]:
        """Each series' bandwidths, keyed by covariate."""
        return {label: self._record[f"bandwidth/{k}"] for k, label in enumerate(self._template.program.window_labels)}

    @property
    def converged(self) -> Any:
        """Whether each series was fitted and reached its fixed point."""
        return self._record["converged"].astype(bool)

    @property
    def steps(self) -> Any:
        """The steps that each series took."""
        return self._record["steps"].astype(int)

    @property
    def status(self) -> Any:
        """For each series `"ok"`, or the gravest doubt about it.

        In rising order those are `"bandwidth at edge"`, `"boundary"`, `"empty windows"`, `"collapsed"` and
        `"not converged"`; then, with no estimates, `"invalid response"` and `"too few rows"`.
        """
        codes, names = self._record["status"].astype(int), np.array(STATUSES)
        return codes.map_blocks(names.take, dtype=names.dtype) if is_lazy(codes) else names[codes]

    @cached_property
    def log_likelihood(self) -> Any:
        """Each series' log-likelihood, computed on first use."""
        return self._from_each_fit(_log_likelihood, {"value": ()}, None)["value"]

    def stderr(self, kind: str = "sandwich", *, cluster: Any = None, progress: bool | None = None) -> dict[str, Any]:
        """Standard errors shaped like `params`. The arguments are those of `Fit.stderr`."""
        labels = self._template.dataset.other_column(cluster) if isinstance(cluster, str) else cluster
        shapes = {key: value.shape[len(self.shape) :] for key, value in self.params.items()}
        return self._from_each_fit(functools.partial(Fit._errors, kind=kind, cluster=labels), shapes, progress)

    def compute(self) -> "Fits":
        """The same fits in memory."""
        if not is_lazy(self._responses):
            return self
        responses, record = optional_module("dask", "dask").compute(self._responses, self._record)
        return replace(self, _responses=responses, _record=record)

    def to_xarray(self, *, stderr: bool = False) -> Any:
        """A labelled Dataset that writes to NetCDF. With `stderr` it also has `"<name>.stderr"` variables."""
        xarray, dims = optional_module("xarray", "xarray"), tuple(self._labels.dims)
        coords = {name: (tuple(along), values, attrs) for name, (along, values, attrs) in self._labels.coords.items()}
        errors, grids, variables = self.stderr() if stderr else {}, self.grids, {}
        for key, value in self.params.items():
            own: tuple[str, ...] = ()
            if key in grids:
                own = (name := self._grid_name(key),)
                grid = grids[key].tz_convert(None) if getattr(grids[key], "tz", None) else grids[key]
                coords[name if grid.ndim == 1 else f"{name}_value"] = ((*dims, name)[-grid.ndim :], grid, {})
            if terms := term_names(self._template, key):
                own, coords[f"{key}.term"] = (*own, f"{key}.term"), ((f"{key}.term",), terms, {})
            variables[key] = ((*dims, *own), value)
            if stderr:
                variables[f"{key}.stderr"] = ((*dims, *own), errors[key])
        variables |= {f"{label}.bandwidth": (dims, value) for label, value in self.bandwidths.items()}
        variables |= {name: (dims, getattr(self, name)) for name in ("converged", "steps", "status")}
        return xarray.Dataset(variables, coords, {"model": repr(self.model), "method": self.method})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits, with their responses, to a file that `load` reads."""
        from semimix_jax.results.storage import save_fits

        save_fits(self, path)

    def __len__(self) -> int:
        return self.shape[0] if self.shape else 1

    def __iter__(self) -> Iterator[Any]:
        return (self[position] for position in range(len(self))) if self.shape else iter([self[()]])

    def __getitem__(self, at: Any) -> Any:
        """One `Fit` for an integer on every batch axis; otherwise the `Fits` that integers and slices select."""
        at = at if isinstance(at, tuple) else (at,)
        if len(at) > len(self.shape) or not all(isinstance(k, int | np.integer | slice) for k in at):
            raise IndexError(f"Index the {len(self.shape)} batch axes {self._labels.dims} with integers or slices.")
        by_dim = dict(zip(self._labels.dims, at))
        kept = [dim for dim in self._labels.dims if isinstance(by_dim.get(dim, slice(None)), slice)]
        coords = {
            name: [
                [d for d in along if d in kept],
                np.asarray(values[tuple(by_dim.get(d, slice(None)) for d in along)]),
                attrs,
            ]
            for name, (along, values, attrs) in self._labels.coords.items()
        }
        part = Fits(
            self._template, self._responses[at], {n: v[at] for n, v in self._record.items()}, Labels(kept, coords)
        )
        if kept:
            return part
        part = part.compute()
        if part._record["status"] >= FIRST_FAILURE:
            raise DataError(f"Series {at} was not fitted: {part.status}. Fit it alone with sm.fit to see the cause.")
        return _one_fit(self._template, np.asarray(part._responses, float), part._record)

    def __repr__(self) -> str:
        counts = "lazy"
        if not is_lazy(self._responses):
            counts = ", ".join(f"{n} {status}" for status, n in zip(*np.unique(self.status, return_counts=True)))
        return f"<Fits {self.model.formula}: {self.method}, {dict(zip(self._labels.dims, self.shape))}; {counts}>"

    def _grid_name(self, key: str) -> str:
        form = self.model.forms.get(key)
        if not isinstance(form, Local):
            return f"{key}.grid"
        label = self._template.program.window_labels[self.model.windows.index(form.window)]
        return f"{label}_grid" if label in (INDEX, "status", "steps", "converged", *self._labels.dims) else label

    def _from_each_fit(self, function: Callable[[Fit], Record], shapes: Record, progress: bool | None) -> Record:
        template = replace(self._template, dataset=replace(self._template.dataset, source=None))
        task = functools.partial(_each_fit, template, function, list(self._record), shapes, progress)
        return map_series(task, [self._responses, *self._record.values()], len(self.shape), shapes)


def _log_likelihood(fit: Fit) -> Record:
    return {"value": fit.log_likelihood}


def _one_fit(template: Lowered, y: np.ndarray, record: Record) -> Fit:
    lowered = template.with_dataset(replace(template.dataset, y=y))
    state = import_state(lowered.program, {name: np.asarray(v, float) for name, v in recorded_state(record).items()})
    bandwidths = [record[f"bandwidth/{k}"] for k in range(len(template.model.windows))]
    grids = [
        None if smoother.follows is None else record[f"grid/{INDEX}"] for smoother in lowered.program.problem.smoothers
    ]
    lowered = with_smoothers(lowered, state, bandwidths, grids)
    solution = Solution(state, np.bool_(record["converged"]), np.int32(record["steps"]))  # type: ignore[arg-type]
    return assemble(lowered, lowered.run(examine, lowered.program, solution))


def _each_fit(
    template: Lowered,
    function: Callable[[Fit], Record],
    names: list[str],
    shapes: Record,
    progress: bool | None,
    responses: np.ndarray,
    *columns: np.ndarray,
) -> Record:
    results = {key: np.full((len(responses), *shape), np.nan) for key, shape in shapes.items()}
    with progress_bar(len(responses), "series", progress) as bar:
        for k, y in enumerate(responses):
            record = {name: column[k] for name, column in zip(names, columns)}
            if record["status"] < FIRST_FAILURE:
                for key, value in function(_one_fit(template, y.astype(float), record)).items():
                    results[key][k] = value
            bar.update()
    return results
