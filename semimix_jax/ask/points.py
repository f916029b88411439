"""Where to evaluate a fit: the `at` argument as rows, and the covariate to show beside them."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.compiler.given import user_grid
from semimix_jax.compiler.lowering import Job
from semimix_jax.core.structure import INDEX
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.data.table import Table
from semimix_jax.errors import DataError, warn
from semimix_jax.infer.estimate import Estimate
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.reading.tables import read_column
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import design_of, designs_of, is_penalised, offsets_of, parts_of, terms_in, windows_in
from semimix_jax.terms.design import Design
from semimix_jax.terms.local import Local, axis_of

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


def columns_of(forms: Iterable[object], dataset: Dataset) -> tuple[list[Local], list[str]]:
    """The smoothers that some forms use, and the other columns that they read."""
    forms = [each for form in forms for each in (form, *parts_of(form).values())]
    plain = [name for design in map(design_of, forms) if design for name in design.columns(dataset.columns)]
    plain += [name for form in forms for name in ([form] if isinstance(form, str) else offsets_of(form))]
    return windows_in(forms), list(dict.fromkeys(plain))


def positions(estimate: Estimate, window: Local, dataset: Dataset) -> np.ndarray:
    """Each row's value of a smoother's covariate."""
    return axis_of(window).positions(dataset, estimate.state)


def grid_of(estimate: Estimate, window: Local) -> np.ndarray:
    return user_grid(estimate.job, estimate.job.model.windows.index(window), estimate.state.get(INDEX))


def on_grid(estimate: Estimate, window: Local, values: np.ndarray, dataset: Dataset) -> np.ndarray:
    """Values given on a smoother's grid, interpolated to some rows."""
    return np.interp(positions(estimate, window, dataset), grid_of(estimate, window), values, period=window.period)


def in_empty_windows(estimate: Estimate, windows: Iterable[Local], dataset: Dataset) -> np.ndarray:
    found = np.zeros(len(dataset), bool)
    for window in windows:
        empty = estimate.empty[estimate.job.model.windows.index(window)]
        found |= on_grid(estimate, window, empty.astype(float), dataset) > 1e-6
    return found


def is_beyond(at: AnyArray, grid: AnyArray, period: Scalar | None) -> AnyArray:
    """Which positions a grid does not reach, on the host or under a trace. A cycle has ends only at a wide gap."""
    xp, extent = namespace(at, grid), grid[-1] - grid[0]
    slack = 1e-6 * extent
    if period is None:
        return (at < grid[0] - slack) | (at > grid[-1] + slack)
    has_gap = period - extent > xp.maximum(3 * xp.diff(grid).max(initial=0), period / 10)
    return has_gap & ((at - grid[0] + slack) % period > extent + 2 * slack)


def warn_if_outside(estimate: Estimate, windows: Iterable[Local], dataset: Dataset) -> None:
    for window in windows if estimate.empty else ():  # an estimate that only gives shapes has no range
        if count := np.sum(is_beyond(positions(estimate, window, dataset), grid_of(estimate, window), window.period)):
            warn(
                f"{count} row(s) lie outside the fitted range of {window.covariate}, and get values from "
                "the curves' ends. Refit with data or a grid that covers them."
            )


def warn_of_new_rows(job: Job, forms: Iterable[object], dataset: Dataset) -> None:
    """Of those beyond a spline's range, or of an unseen level. A batch's template lacks its series' own ranges."""
    doubts = (
        design.doubts_about_new_rows(dataset, transform)
        for design, transform in designs_in(job, forms).items()
        if not any(COLUMN + name in job.own for name in design.axes(transform))
    )
    for doubt in dict.fromkeys(itertools.chain(*doubts)):
        warn(doubt)


def designs_in(job: Job, forms: Iterable[object]) -> dict[Design, Any]:
    """Those of the penalised terms among some forms, each with its transform."""
    designs = (design for term in terms_in(forms) if is_penalised(term) and (design := design_of(term)))
    return {design: job.program.units.transforms[designs_of(job.model).index(design)] for design in designs}


def spline_grids(job: Job) -> dict[str, dict[str, np.ndarray]]:
    """For each spline's key, the coded grid of each covariate."""
    each = {key: designs_in(job, [form]) for key, form in job.model.forms.items() if is_penalised(form)}
    return {key: axes for key, own in each.items() for design in own if (axes := design.axes(own[design]))}


def decoded_grid(dataset: Dataset, axes: Mapping[str, np.ndarray]) -> Any:
    """An entry of `Fit.grids`: the grid of a curve, or the pair of a surface's."""
    grids = tuple(dataset.codings[name].decode(np.array(grid)) for name, grid in axes.items())
    return grids if len(grids) > 1 else grids[0]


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


def _points_of_term(
    job: Job, design: Design, transform: Any, table: Table | None, needed: list[str]
) -> dict[str, np.ndarray] | None:
    """If they have every column needed: those at which a term is shown, or each of its levels at some bare values."""
    points, axes = design.points(job.dataset, transform), design.axes(transform)
    if not set(needed) <= points.keys():
        return None
    if table is None:
        return points
    if len(axes) != 1 or len(needed) == 1:
        return None
    ((name, grid),) = axes.items()
    values, levels = read_column(job.model, name, table[_AT], job.dataset.codings[name]), len(points[name]) // len(grid)
    return {other: np.tile(own[:levels], len(values)) for other, own in points.items()} | {name: values.repeat(levels)}


def resolve(
    estimate: Estimate, forms: Iterable[Any], at: Any, *, hold_others: bool = False, on_their_own: bool = False
) -> Points:
    """The rows that `at` means, for a quantity that depends on `forms`.

    `at` is None for the grid, values of the one covariate, or a frame with every column needed. Terms that are
    asked for `on_their_own` are slopes, where they multiply a column.
    """
    if isinstance(at, Points):
        return at
    job, forms = estimate.job, list(forms)
    model, dataset, designs = job.model, job.dataset, designs_in(job, forms)
    windows, plain = columns_of(forms, dataset)
    ones = [name for design in designs for name in design.multipliers(dataset)] if on_their_own else []
    plain = [name for name in plain if name not in ones or any(name in d.axes(own) for d, own in designs.items())]

    def points_at(given: dict[str, np.ndarray], count: int) -> Points:
        rows = typical_rows(dataset, count, {name: np.ones(count) for name in ones} | given)
        return Points(rows, {name: dataset.codings[name].decode(column) for name, column in given.items()})

    needed = list(dict.fromkeys([*(name for window in windows for name in window.columns), *plain]))
    table = None if at is None else _table(at, needed, dataset)
    if table is not None and (not table.is_bare or (needed and all(name in table for name in needed))):
        given = {name: read_column(model, name, table[name], dataset.codings[name]) for name in needed}
        if len(lengths := {len(column) for column in given.values()}) > 1:
            raise DataError(f"The columns of at have different lengths, {sorted(lengths)}. Give one value per row.")
        return points_at(given, lengths.pop() if given else len(table))
    for design, transform in designs.items() if not windows else ():
        if (own := _points_of_term(job, design, transform, table, needed)) is not None:
            return points_at({name: own[name] for name in needed}, len(own[needed[0]]))

    if not needed:
        if model.windows and at is not None:  # a constant, shown along the model's covariate
            return resolve(estimate, model.windows[:1], at)
        return Points(typical_rows(dataset, 1 if table is None else len(table), {}), {})
    window = windows[0] if windows else None
    axis = axis_of(window) if window else Axis(plain[0], (plain[0],))
    if not hold_others and (set(needed) - set(axis.columns) or (axis.is_estimated and plain)):
        raise DataError(f"This depends on the columns {needed}. Pass at= a frame or mapping that has them all.")
    coding = dataset.coding_of(axis)
    if table is not None:
        values = read_column(model, axis.label, table[_AT], coding)
    elif window:
        values = grid_of(estimate, window)
    elif isinstance(coding, Levels):
        values = np.arange(len(coding.levels), dtype=float)
    else:
        column = dataset.columns[axis.label][dataset.used]
        is_known = axis.label in model.forms.values()
        values = np.unique(column) if is_known else np.linspace(column.min(), column.max(), LINE_POINTS)
    origin = estimate.program.units.origins[model.windows.index(window)] if window else np.zeros(())
    given = {name: np.ones(len(values)) for name in ones} | axis.columns_at(values, estimate.state, origin)
    rows = typical_rows(dataset, len(values), given)
    return Points(rows, {axis.label: coding.decode(values)})
