"""What a batch keeps of its series."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from semimix_jax.ask.passes import BatchPoints, Pass, Work
from semimix_jax.ask.points import warn_if_outside
from semimix_jax.ask.restoring import recorded_state
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.portable import import_state
from semimix_jax.compiler.views import differs_by_series
from semimix_jax.core.problem import INDEX
from semimix_jax.data.chunks import Arrays, computed, is_lazy, map_series
from semimix_jax.data.dataset import COLUMN
from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.pages import Pages
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.view import Grid, View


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
        for key, view in self.blank.views.items():
            for empty in (self.record[f"empty/{number}"].astype(bool) for number in view.kernels):
                if is_lazy(empty) or empty.any():
                    values[key] = np.where(empty[..., None] if view.names else empty, np.nan, values[key])
        return values

    @cached_property
    def views(self) -> dict[str, View]:
        """The template's, with each series' own points where a grid follows its fit or its columns."""
        return {
            key: replace(view, grids=tuple(map(self.as_recorded, view.grids))) for key, view in self.blank.views.items()
        }

    def warn_if_outside(self, views: Iterable[View], points: BatchPoints) -> None:
        """Of the rows that lie outside some series' own points, in those of the template's views that have any."""
        grids = [
            self.as_recorded(grid) for view in views for grid in view.grids if differs_by_series(self.template, grid)
        ]
        columns = {name: points.own.get(COLUMN + name, column) for name, column in points.shared.columns.items()}
        if INDEX in points.own:  # they are positions along each series' own direction
            grids = [replace(grid, axis=Axis(INDEX, (INDEX,))) if grid.axis.is_estimated else grid for grid in grids]
            columns[INDEX] = points.own[INDEX]
        warn_if_outside(grids, columns, recorded_state(self.record))

    def as_recorded(self, grid: Grid) -> Grid:
        if not differs_by_series(self.template, grid):
            return grid
        name, place = cast(tuple[str, Any], grid.recorded)
        return replace(grid, points=self.record[name][place])

    @cached_property
    def blank(self) -> Estimate:
        """An estimate that gives only shapes, for reading what is asked."""
        batch = self.record["status"].ndim
        ones = {name: np.ones(values.shape[batch:]) for name, values in recorded_state(self.record).items()}
        return Estimate(self.template, import_state(self.template.program, ones), (), is_template=True)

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
