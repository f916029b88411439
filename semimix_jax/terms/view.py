"""A view of a fitted term: the grids and levels along which it is shown, and which rows lie outside them.

Curves, splines, densities and effects all have one, so that one code gives their points, checks a user's rows against
their range, and labels their results. It lives on the host.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from semimix_jax.core.problem import Problem, State
from semimix_jax.core.units import Units
from semimix_jax.data.chunks import is_lazy
from semimix_jax.data.dataset import Dataset
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.axis import Axis


class Placed(NamedTuple):
    """What a term needs to know of a fit, to give its view."""

    dataset: Dataset
    problem: Problem
    units: Units
    state: State


@dataclass(frozen=True, eq=False)
class Grid:
    """One axis of an entry of `Fit.params`.

    Attributes:
        points: Coded like the axis's column. Where they differ by series, the batch axes come first.
        reach: How far from a row the fit has learnt from it.
        origin: For an index, the mean of its columns, through which its points run.
        recorded: If a batch keeps each series' own points: the name of their record, and their place in it.
    """

    axis: Axis
    points: Float[Any, "*series points"]
    period: float | None = None
    reach: float = math.inf
    origin: Any = None
    recorded: tuple[str, Any] | None = None

    def decoded(self, dataset: Dataset) -> Any:
        """The points in their column's own terms. Lazy dates stay as days since 1970."""
        if is_lazy(self.points):
            return self.points
        points = self.axis.coding(dataset).decode(np.array(self.points).ravel())
        return points if self.points.ndim == 1 else np.asarray(points).reshape(self.points.shape)

    def are_outside(self, positions: Float[np.ndarray, "*series rows"]) -> Bool[np.ndarray, "*series rows"]:
        """Which positions it does not reach."""
        return is_beyond(positions, self.points, self.period)


@dataclass(frozen=True, eq=False)
class View:
    """That of one key of `Fit.params`, whose axes are the grids' and then that of any names.

    Attributes:
        names: Those of its coefficients, or of its levels.
        levels: If the names are levels, the values that pick each from some columns.
        multipliers: The columns that it is a slope on. They are 1 wherever it is shown on its own.
        others: The other columns that its value at a row depends on.
        kernels: The numbers of the smoothers behind it, whose empty windows leave gaps.
    """

    grids: tuple[Grid, ...] = ()
    names: Sequence[str] = ()
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)
    multipliers: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    kernels: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return *(grid.points.shape[-1] for grid in self.grids), *[len(self.names)] * bool(self.names)

    @property
    def along(self) -> tuple[str, ...]:
        """The columns along which it is shown."""
        return *(name for grid in self.grids for name in grid.axis.columns), *self.levels

    @property
    def coefficients(self) -> Sequence[str]:
        """The names, unless they are levels."""
        return () if self.levels else self.names

    def decoded_grids(self, dataset: Dataset) -> Any:
        """Its entry of `Fit.grids`: the points of a curve, or the pair of a surface's."""
        each = tuple(grid.decoded(dataset) for grid in self.grids)
        return each if len(each) > 1 else each[0]

    def at(self, points: np.ndarray) -> "View":
        """With other points on its one grid."""
        (grid,) = self.grids
        return replace(self, grids=(replace(grid, points=points),))

    def mesh(self) -> dict[str, np.ndarray]:
        """Every point at every level, by the label of each grid and by each column of the levels."""
        count = len(self.names) if self.levels else 1
        *points, level = np.meshgrid(*(grid.points for grid in self.grids), np.arange(count), indexing="ij")
        on_grids = {grid.axis.label: values.ravel() for grid, values in zip(self.grids, points)}
        return on_grids | {name: values[level.ravel()] for name, values in self.levels.items()}


def is_beyond(at: AnyArray, grid: AnyArray, period: Scalar | None) -> Any:
    """Which positions a grid does not reach, on the host or under a trace. A cycle has ends only at a wide gap."""
    xp, first, last = namespace(at, grid), grid[..., :1], grid[..., -1:]
    extent = last - first
    slack = 1e-6 * extent
    if period is None:
        return (at < first - slack) | (at > last + slack)
    widest_step = xp.diff(grid).max(axis=-1, initial=0, keepdims=True)
    has_gap = period - extent > xp.maximum(3 * widest_step, period / 10)
    return has_gap & ((at - first + slack) % period > extent + 2 * slack)
