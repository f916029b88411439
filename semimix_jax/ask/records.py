"""What a batch keeps of its series."""

import functools
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from semimix_jax.ask.facts import declared_grids
from semimix_jax.ask.passes import BatchPoints, Pass, Work
from semimix_jax.ask.points import spline_grids
from semimix_jax.ask.restoring import recorded_state
from semimix_jax.compiler.given import user_grid
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.portable import import_state
from semimix_jax.core.structure import INDEX
from semimix_jax.data.chunks import Arrays, computed, is_lazy, map_series
from semimix_jax.data.dataset import COLUMN
from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.pages import Pages
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import design_of, window_of
from semimix_jax.terms.design import Design
from semimix_jax.terms.local import axis_of


@dataclass(frozen=True)
class Stack:
    """Series with their records. Arrays have the batch axes first, and may be lazy.

    Attributes:
        arrays: The responses, and whatever else of `Dataset.arrays` differs by series.
        per_task: The most series in one task of a lazy batch.
        pages: Those that have stayed on the device.
    """

    template: Job
    arrays: Arrays
    record: Arrays
    memory: float | None
    per_task: int
    pages: Pages = field(default_factory=Pages)

    @property
    def is_pending(self) -> bool:
        return is_lazy(self.record["status"])

    def without_gaps(self, values: Arrays) -> Arrays:
        """Arrays shaped like `params`, with NaN in empty windows."""
        values = dict(values)
        for unknown in self.template.structure.curves:
            empty = self.record[f"empty/{unknown.smoother}"].astype(bool)
            for key in unknown.keys if is_lazy(empty) or empty.any() else ():
                values[key] = np.where(empty if unknown.design is None else empty[..., None], np.nan, values[key])
        return values

    def own_grid(self, number: int) -> Any:
        """A smoother's grid in each series, or None if they share it."""
        window = self.template.model.windows[number]
        if axis_of(window).is_estimated:
            return self.record[f"grid/{INDEX}"]
        return (
            self.record[f"grid/{number}"] if isinstance(window.grid, int) and f"grid/{number}" in self.record else None
        )

    def decoded(self, axis: Axis, grid: Any) -> Any:
        """A grid in its covariate's own terms. Lazy dates stay as days since 1970."""
        if is_lazy(grid):
            return grid
        points = self.template.dataset.coding_of(axis).decode(grid.ravel())
        return points if grid.ndim == 1 else np.asarray(points).reshape(grid.shape)

    def grids(self) -> dict[str, Any]:
        model = self.template.model
        shapes = (unknown for unknown in self.template.structure.densities if unknown.declared_grid(model) is None)
        grids = declared_grids(self.template) | {
            key: self.record[f"grid/{key}"] for unknown in shapes for key in unknown.keys
        }
        for key, form in model.forms.items():
            if window := window_of(form):
                own = self.own_grid(number := model.windows.index(window))
                grids[key] = self.decoded(axis_of(window), user_grid(self.template, number) if own is None else own)
        for key, axes in spline_grids(self.template).items():
            own = dict(self.own_spline_grids(axes, key))
            each = tuple(self.decoded(Axis(name, (name,)), own.get(name, grid)) for name, grid in axes.items())
            grids[key] = each if len(each) > 1 else each[0]
        return grids

    def own_spline_grids(self, names: Container[str], key: str | None = None) -> Iterator[tuple[str, Any]]:
        """Those of some covariates that differ by series, with each series' grid: for one spline, or for any."""
        for own_key, axes in spline_grids(self.template).items():
            for position, name in enumerate(axes):
                if name in names and COLUMN + name in self.template.own and key in (None, own_key):
                    yield name, self.record[f"grid/{own_key}"][..., position, :]

    def beyond_own_splines(self, points: BatchPoints, keys: tuple[str, ...] = ()) -> Any:
        """For each series, how many rows lie outside a spline on a covariate of its own: under some keys, or any."""
        outside = np.zeros(1, bool)
        for key, axes in spline_grids(self.template).items():
            if keys and not key.startswith(keys):
                continue
            periods = cast(Design, design_of(self.template.model.forms[key])).periods
            has_own = any(COLUMN + name in self.template.own for name in axes)
            for position, name in enumerate(axes):
                if has_own and periods[position] is None:
                    grid = self.record[f"grid/{key}"][..., position, :]
                    x = points.own.get(COLUMN + name, points.shared.columns[name])
                    first, last = grid[..., :1], grid[..., -1:]
                    outside = outside | (abs(x - (first + last) / 2) > (0.5 + 1e-6) * (last - first))
        return outside.sum(axis=-1)

    def blank(self) -> Estimate:
        """An estimate that gives only shapes, for reading what is asked."""
        batch = self.record["status"].ndim
        ones = {name: np.ones(values.shape[batch:]) for name, values in recorded_state(self.record).items()}
        return Estimate(self.template, import_state(self.template.program, ones), ())

    def run(self, work: Work, points: BatchPoints | None = None, progress: bool | None = None) -> Arrays:
        """The results of all series; NaN for those with no estimates. They are lazy if the estimates are."""
        own_points = {} if points is None else dict(points.own)
        if points is not None:
            has_fitted_responses = own_points.get("y") is self.arrays["y"] and own_points.pop("y") is not None
            points = points._replace(own={}, has_fitted_responses=has_fitted_responses)
        groups = (self.arrays, self.record, own_points)
        template = replace(self.template, dataset=replace(self.template.dataset, source=None))
        is_in_tasks = any(is_lazy(values) for group in groups for values in group.values())
        task = Pass(template, work, points, self.memory, None if is_in_tasks else self.pages, progress)
        stacks = [values for group in groups for values in group.values()]
        results = map_series(
            functools.partial(task, [list(group) for group in groups]), stacks, work.shapes, self.per_task
        )
        return computed(results) if is_in_tasks and not self.is_pending else results
