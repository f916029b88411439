"""The result of fitting one model to many series."""

import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from semimix_jax.ask.batch_findings import BatchFindings
from semimix_jax.ask.checks.data import series_of
from semimix_jax.ask.checks.table import FIRST_FAILURE
from semimix_jax.ask.numbers import ParamsFunction
from semimix_jax.ask.restoring import series_as_a_fit
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.chunks import computed, is_lazy, task_chunks
from semimix_jax.data.labelled import Output
from semimix_jax.errors import DataError
from semimix_jax.methods.kernels.portable import grid_names
from semimix_jax.results.assembly import assemble
from semimix_jax.results.fit import Fit
from semimix_jax.results.io.archive import write_archive
from semimix_jax.results.io.contents import job_to_plain, stack_to_plain
from semimix_jax.results.reports import as_text
from semimix_jax.runtime.pages import Pages
from semimix_jax.terms.view import Grid

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Position: TypeAlias = int | np.integer | slice  # along one batch axis


@dataclass(frozen=True, eq=False, repr=False)
class Fits(BatchFindings):
    """Fits of one model to many series. Arrays have the batch axes first, and indexing gives one `Fit`.

    It answers what a `Fit` answers, for all series at once: a frame becomes a dict of arrays, and with xarray input
    answers are labelled. Iterating goes along the first axis, and gives None for a series that has no estimates.
    For a Dask-backed input the arrays are lazy too, and `compute` runs the job once for all of them.
    """

    def compute(self) -> "Fits":
        """The same fits with their results in memory. The responses stay lazy, and are read again when needed.

        Returns:
            A `Fits`; this very one if nothing was left to compute.
        """
        return self._with(record=computed(self._stack.record)) if self._stack.is_pending else self

    def sel(
        self,
        labels: Mapping[str, object] | None = None,
        /,
        *,
        method: str | None = None,
        tolerance: object = None,
        **named: object,
    ) -> "Fit | Fits":
        """Pick series by the input's coordinates, as xarray's `sel` does.

        Args:
            labels: A mapping from the name of a coordinate to a label, a list of labels or a slice.
            method: How to match a label that is not there, such as `"nearest"`.
            tolerance: The greatest distance at which such a match counts.
            **named: The same as `labels`, by keyword.

        Returns:
            A `Fit` for one series, and a `Fits` for several.

        Raises:
            DataError: If the batch has no such coordinate, or the one series picked has no estimates.
        """
        positions = self._labels.positions({**(labels or {}), **named}, {"method": method, "tolerance": tolerance})
        part = self
        for axis, dim in reversed(list(enumerate(self._labels.dims))):
            part = part._part((*(slice(None),) * axis, positions[dim])) if dim in positions else part
        return part[()]

    def summary(self) -> str:
        """The model, its method and its device, and how many series have each status. A lazy batch is not computed.

        Returns:
            Text to print.
        """
        sizes = ", ".join(f"{size} {dim}" for dim, size in zip(self._labels.dims, self.shape)) or "1"
        facts = {"method": f"{self.method}, on {self.device}", "series": sizes, "status": self._status_counts}
        heading = f"{self._template.dataset.response} ~ {self.model.formula}"
        return as_text(heading, ["\n".join(f"{name:<16}{text}" for name, text in facts.items())], [])

    def plot(self, function: ParamsFunction | None = None, rate: float | None = 0.1) -> "Figure":
        """Draw maps for a batch with two axes, and otherwise lines.

        Args:
            function: A number to draw with its error, as for `estimate`. By default all parameters are drawn.
            rate: Series are marked where the function, a slope or a trend has a `q_value` of at most this; None tests
                nothing.

        Returns:
            A Matplotlib figure.
        """
        from semimix_jax.results.plots.maps import plot_batch  # Matplotlib is slow to import

        return plot_batch(self.compute(), function, rate)

    def to_xarray(self, *, stderr: bool = False) -> "xarray.Dataset":
        """The estimates, bandwidths, convergence, steps and status of every series, labelled.

        A result whose name is illegal or taken is renamed, and keeps the name as typed in its `long_name`.

        Args:
            stderr: Whether to add `"<name>.stderr"` variables.

        Returns:
            A Dataset with the input's coordinates and attributes, and names that NetCDF accepts.
        """
        errors, grids, outputs, coords = self.stderr() if stderr else {}, self.grids, [], []
        for key, value in self.params.items():
            axes: tuple[str, ...] = ()
            for name, grid in self._named_grids(key, grids[key]).items() if key in grids else ():
                axes, shared = (*axes, name), grid.ndim == 1
                coords.append(Output(name if shared else f"{name}_value", grid, axes[-1:], shared))
            unknown = cast(Unknown, self._template.structure.supplier(key))
            for name, labels in (
                {"term": terms} if (terms := self.terms.get(key)) else unknown.form.axes(unknown)
            ).items():
                axes = (*axes, f"{key}.{name}")
                coords.append(Output(axes[-1], list(labels), axes[-1:], shared=True))
            outputs.append(Output(key, value, axes))
            if stderr:
                outputs.append(Output(f"{key}.stderr", errors[key], axes))
        outputs += [Output(f"{label}.bandwidth", value) for label, value in self.bandwidths.items()]
        outputs += [Output(f"{key}.edf", value) for key, value in self._penalised_edf.items()]
        outputs += [Output(name, getattr(self, name)) for name in ("converged", "steps", "status")]
        return self._labels.label(outputs, coords, {"model": repr(self.model), "method": self.method})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits, with their responses, to a file that `load` reads.

        Args:
            path: The file to write.
        """
        stack, labels, rows = self.compute()._stack, self._labels, self._labels.rows
        contents = job_to_plain(stack.template) | {
            "kind": "fits",
            "dims": list(labels.dims),
            "labels": labels.to_plain(),
        }
        contents |= stack_to_plain(stack)
        contents["rows"] = rows and {"dim": rows.dims[0], "labels": rows.to_plain()}
        write_archive(path, contents, memory=8 * stack.per_task * len(stack.template.dataset))

    def __len__(self) -> int:
        """The length of the first batch axis.

        Returns:
            That length, or 1 if there are no batch axes.
        """
        return self.shape[0] if self.shape else 1

    def __iter__(self) -> Iterator["Fit | Fits | None"]:
        """Go along the first batch axis.

        Yields:
            A `Fits` for each position if there are further axes. Otherwise a `Fit`, or None for a series that has no
                estimates.
        """
        responses = self._stack.arrays["y"]
        if len(self.shape) > 1:
            yield from (self[position] for position in range(len(self)))
        elif not self.shape:
            yield self._fit_or_none()
        else:  # a lazy batch is read once for each task, not once for each series
            lengths = task_chunks(responses, self._stack.per_task)[0] if is_lazy(responses) else self.shape
            for start, stop in itertools.pairwise([0, *itertools.accumulate(lengths)]):
                part = self._part((slice(start, stop),))._in_memory()
                yield from (part._part((position,))._fit_or_none() for position in range(stop - start))

    def __reversed__(self) -> Iterator["Fit | Fits | None"]:
        return iter(self._part((slice(None, None, -1),)) if self.shape else self)

    def __getitem__(self, at: Position | tuple[Position, ...]) -> "Fit | Fits":
        """Pick series by position.

        Args:
            at: An integer or a slice for each of the first batch axes.

        Returns:
            One `Fit` for an integer on every batch axis; otherwise the `Fits` that are selected.

        Raises:
            DataError: If the one series picked has no estimates.
        """
        at = at if isinstance(at, tuple) else (at,)
        if len(at) > len(self.shape) or not all(isinstance(k, int | np.integer | slice) for k in at):
            raise IndexError(f"Index the batch axes {list(self._labels.dims)} with integers or slices.")
        part = self._part(at) if at else self
        if part.shape:
            return part
        part = part._in_memory()
        if (fit := part._fit_or_none()) is None:
            which = f"Series {at}" if at else "That series"
            raise DataError(f"{which} was not fitted: {part.status}. Fit it alone with sm.fit to see the cause.")
        return fit

    def __repr__(self) -> str:
        sizes = dict(zip(self._labels.dims, self.shape))
        return f"<Fits {self.model.formula}: {self.method}, {sizes}; {self._status_counts}; on {self.device}>"

    @property
    def _status_counts(self) -> str:
        if self._stack.is_pending:
            return "lazy"
        return ", ".join(f"{count} {status}" for status, count in zip(*np.unique(self.status, return_counts=True)))

    def _with(self, **changes: Any) -> "Fits":
        return replace(self, _stack=replace(self._stack, pages=Pages(), **changes))

    def _part(self, at: tuple[Position | np.ndarray, ...]) -> "Fits":
        arrays, record = (
            {name: a[at] for name, a in part.items()} for part in (self._stack.arrays, self._stack.record)
        )
        return replace(self._with(arrays=arrays, record=record), _labels=self._labels[at])

    def _in_memory(self) -> "Fits":
        if not is_lazy(self._stack.arrays["y"]):
            return self
        arrays, record = computed((self._stack.arrays, self._stack.record))
        return self._with(arrays=arrays, record=record)

    def _fit_or_none(self) -> Fit | None:
        stack = self._in_memory()._stack
        if stack.record["status"] >= FIRST_FAILURE:
            return None
        return assemble(*series_as_a_fit(stack.template, series_of(stack.template, stack.arrays, ()), stack.record))

    def _named_grids(self, key: str, grid: Any) -> dict[str, Any]:
        """An entry of `grids`, by the names of its axes. Only equal grids of one covariate share its name."""
        views, taken = self._blank.views, grid_names(self._template)
        if key in taken:
            return {taken[key]: grid}

        def name_of(own: Grid) -> str:
            if not own.axis.columns:
                return f"{key}.grid"
            first = next(other for view in views.values() for other in view.grids if other.axis == own.axis)
            is_plain = own.axis.label not in taken.values() and np.array_equal(own.points, first.points)
            return own.axis.label if is_plain else f"{own.axis.label} ({key})"

        return dict(zip(map(name_of, views[key].grids), grid if len(views[key].grids) > 1 else [grid]))
