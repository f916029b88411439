"""Where to evaluate a fit: the `at` argument as rows, and the covariate to show beside them."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.views import differs_by_series
from semimix_jax.data.chunks import is_lazy
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.table import Table
from semimix_jax.errors import DataError, warn
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import designs_of
from semimix_jax.reading.tables import read_column
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.view import Grid, View

LINE_POINTS = 100
_AT = "at="


@dataclass(frozen=True)
class Points:
    """Rows to evaluate, and the columns that identify them in a result."""

    dataset: Dataset
    shown: dict[str, Any]

    def frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """The shown columns and then the results. A covariate named like a result gains an underscore."""
        shown = {}
        for name, values in self.shown.items():
            free = name
            while free in columns or (free != name and free in self.shown):
                free += "_"
            shown[free] = values
        return pd.DataFrame(shown | dict(columns))


def columns_of(views: Iterable[View]) -> list[str]:
    """All that some views read."""
    views = list(views)
    along = [name for view in views for name in view.along]
    return list(dict.fromkeys([*along, *(name for view in views for name in (*view.multipliers, *view.others))]))


def warn_of_new_rows(estimate: Estimate, views: Iterable[View], rows: Dataset) -> None:
    """Of those that lie outside a grid, or have a level that the fit has not seen.

    The template of a batch passes over the grids that differ by series.
    """
    job, views = estimate.job, list(views)
    grids = (grid for view in views for grid in view.grids)
    known = tuple(grid for grid in grids if not (estimate.is_template and differs_by_series(job, grid)))
    warn_if_outside(known, rows.columns, estimate.state)
    warn_of_new_levels(job, columns_of(views), rows)


def warn_if_outside(grids: Iterable[Grid], columns: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    """The grids, the columns and the state may have the axes of a batch first. Lazy ones cannot tell."""
    doubts = []
    for grid in (grid for grid in grids if grid.axis.columns):
        if any(map(is_lazy, [grid.points, *(columns[name] for name in grid.axis.columns)])):
            continue
        counts = grid.are_outside(grid.axis.positions(columns, state)).sum(axis=-1)
        if most := counts.max(initial=0):
            rows = f"Up to {most} row(s) of a series" if counts.ndim else f"{most} row(s)"
            doubts.append(
                f"{rows} lie outside the fitted range of {grid.axis.title}, and get values from the curves' ends. "
                "Refit with data or a grid that covers them."
            )
    for doubt in dict.fromkeys(doubts):
        warn(doubt)


def warn_of_new_levels(job: Job, columns: Container[str], rows: Dataset) -> None:
    """In the groupings that are made of some columns."""
    doubts: list[str] = []
    for design, transform in zip(designs_of(job.model), job.program.units.transforms):
        if all(name in columns for name in design.columns(rows.columns)):
            doubts += design.doubts_about_new_rows(rows, transform)
    for doubt in dict.fromkeys(doubts):
        warn(doubt)


def typical_rows(dataset: Dataset, count: int, given: Mapping[str, np.ndarray]) -> Dataset:
    """Rows with the `given` columns, and every other column at its median or baseline."""
    columns = {
        name: given[name]
        if name in given
        else np.full(
            count,
            0.0
            if isinstance(dataset.codings[name], Levels)
            else np.quantile(column[dataset.used], 0.5, method="lower"),
        )
        for name, column in dataset.columns.items()
    }
    return Dataset(dataset.response, np.zeros(count), np.ones(count), columns, dataset.codings, are_points=True)


def _table(at: Any, needed: list[str], dataset: Dataset) -> Table:
    """`at` as a table. Values that bear the name of a covariate, or none, count for more than their own labels."""
    wanted = [*needed, _AT, *(() if needed else dataset.columns), dataset.response]
    table = Table([at] if isinstance(at, str) else at, _AT, wanted)
    return Table(table[_AT], _AT) if table.is_bare and getattr(at, "name", None) in (None, *needed) else table


def resolve(estimate: Estimate, views: Sequence[View], at: Any, *, on_their_own: bool = False) -> Points:
    """The rows that `at` means, for a quantity that depends on some views.

    `at` is None for the grid, values of the one covariate, or a frame with every column needed. Terms that are
    asked for `on_their_own` are slopes, where they multiply a column.
    """
    if isinstance(at, Points):
        return at
    dataset, ones = estimate.job.dataset, [name for view in views for name in view.multipliers]
    needed = columns_of(replace(view, multipliers=()) if on_their_own else view for view in views)
    table = None if at is None else _table(at, needed, dataset)
    if table is not None and (not table.is_bare or (needed and all(name in table for name in needed))):
        return _from_table(estimate, table, needed, ones)
    if not needed:
        curves = [view for view in estimate.views.values() if len(view.grids) == 1 and view.along and not view.levels]
        if curves and at is not None:  # a constant, shown along the model's covariate
            return resolve(estimate, [View(curves[0].grids)], at)
        return Points(typical_rows(dataset, 1 if table is None else len(table), {}), {})

    view = next((view for view in views if _suffices(view, views, needed, has_values=table is not None)), None)
    if view is None and len(needed) > 1:
        raise DataError(f"This depends on the columns {needed}. Pass at= a frame or mapping that has them all.")
    view = view or View((line_along(estimate.job, needed[0]),))
    if table is not None:
        axis = view.grids[0].axis
        view = view.at(read_column(estimate.job.model, axis.label, table[_AT], axis.coding(dataset)))
    return points_of(estimate, view, ones, shown=[name for name in view.multipliers if name in needed])


def _suffices(view: View, views: Sequence[View], needed: list[str], *, has_values: bool) -> bool:
    """Whether its own points, or its levels at some values, have every column needed.

    A position along an index leaves the index's columns open, so no other term may read them.
    """
    is_open = any(grid.axis.is_estimated for grid in view.grids) and any(each.others for each in views)
    has_points = len(view.grids) == 1 if has_values else bool(view.along)
    return has_points and not is_open and set(needed) <= {*view.along, *view.multipliers}


def _from_table(estimate: Estimate, table: Table, needed: list[str], ones: list[str]) -> Points:
    model, dataset = estimate.job.model, estimate.job.dataset
    given = {name: read_column(model, name, table[name], dataset.codings[name]) for name in needed}
    if len(lengths := {len(column) for column in given.values()}) > 1:
        raise DataError(f"The columns of at have different lengths, {sorted(lengths)}. Give one value per row.")
    count = lengths.pop() if given else len(table)
    rows = typical_rows(dataset, count, dict.fromkeys(ones, np.ones(count)) | given)
    return Points(rows, {name: dataset.codings[name].decode(column) for name, column in given.items()})


def points_of(estimate: Estimate, view: View, ones: Sequence[str] = (), shown: Sequence[str] = ()) -> Points:
    """Every point of a view at every level. The columns `ones` are 1, and the result names those in `shown`."""
    dataset, mesh = estimate.job.dataset, view.mesh()
    count = len(next(iter(mesh.values())))
    columns, labels = dict.fromkeys(ones, np.ones(count)), {}
    for grid in view.grids:
        columns |= grid.axis.columns_at(mesh[grid.axis.label], estimate.state, grid.origin)
        labels[grid.axis.label] = grid.axis.coding(dataset).decode(mesh[grid.axis.label])
    columns |= {name: mesh[name] for name in view.levels}
    labels |= {name: dataset.codings[name].decode(columns[name]) for name in (*view.levels, *shown)}
    return Points(typical_rows(dataset, count, columns), labels)


def line_along(job: Job, name: str) -> Grid:
    """A grid for a column that has none: its levels, its values if it is a known parameter, or an even line."""
    coding, column = job.dataset.codings[name], job.dataset.columns[name][job.dataset.used]
    if isinstance(coding, Levels):
        points = np.arange(len(coding.levels), dtype=float)
    elif name in job.model.forms.values():
        points = np.unique(column)
    else:
        points = np.linspace(column.min(), column.max(), LINE_POINTS)
    return Grid(Axis(name, (name,)), points)
