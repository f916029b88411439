"""The design of a `Spline`: a curve or a surface, perhaps for each level of a factor or times a number."""

from __future__ import annotations

import functools
import math
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError
from semimix_jax.numerics.smoothing import splines
from semimix_jax.terms.design import Design, Matrix

MOST_FUNCTIONS = 1000
STRETCHES_PER_FUNCTION = 4  # in which residuals are searched for detail that the basis cannot follow
_FEWEST_VALUES = 3
_LONGEST_EMPTY_END = 0.05  # as a share of the values that the knots were placed on
_GRID_POINTS = {1: 100, 2: 25}  # along each covariate of a curve, and of a surface


class PlacedBasis(NamedTuple):
    """A basis as it was placed on the fitted rows.

    Attributes:
        functions: As columns, the B-splines' coefficients in each row of the design. The constant comes first, then the
            levels' heights, then the rest by rising roughness. All but the first have mean 0 over the rows.
        roughness: Along each covariate, and for each level. It is infinite for functions that are left out, since the
            distinct values cannot tell them from the smoother ones.
        on_grid: The design where results show it. The levels of a factor have an axis after the grids'.
    """

    knots: tuple[Float[np.ndarray, " knots"], ...]
    functions: Float[np.ndarray, "coefficients coefficients"]
    roughness: Float[np.ndarray, "penalties coefficients"]
    grids: tuple[Float[np.ndarray, " points"], ...]
    on_grid: Float[np.ndarray, "*points coefficients"]


@dataclass(frozen=True)
class SplineBasis(Design):
    """Products of the covariates' B-splines."""

    covariates: tuple[str, ...]
    sizes: tuple[int, ...]
    by: str | None
    periods: tuple[float | None, ...]

    is_saved = True

    def columns(self, available: Container[str]) -> list[str]:
        return [*self.covariates, *([] if self.by is None else [self.by])]

    def roles(self, available: Container[str]) -> dict[str, str]:
        return super().roles(available) | dict.fromkeys(self.covariates, "covariate")

    def levels(self, dataset: Dataset) -> list[str]:
        return [] if self.by is None else dataset.levels_of(self.by)

    def multipliers(self, dataset: Dataset) -> list[str]:
        return [] if self.by is None or self.levels(dataset) else [self.by]

    def width(self, dataset: Dataset) -> int:
        return math.prod(self.sizes) * max(len(self.levels(dataset)), 1)

    def distinct_counts(self, dataset: Dataset) -> list[int]:
        """How many values each covariate has in the fitted rows, within any period."""
        columns = (dataset.columns[name][dataset.used] for name in self.covariates)
        phases = (x if p is None else 1 + (x - x.min(initial=np.inf)) % p / p for x, p in zip(columns, self.periods))
        return [len(splines.distinct_values(own)) for own in phases]

    def check(self, dataset: Dataset) -> None:
        for name, period, count in zip(self.covariates, self.periods, self.distinct_counts(dataset)):
            if count < _FEWEST_VALUES:
                raise DataError(
                    f"A Spline needs at least 3 distinct values of {name!r}{' within its period' * bool(period)}, and "
                    f"the fitted rows have {count}. Use Linear({name!r})."
                )
        if (width := self.width(dataset)) > MOST_FUNCTIONS:
            raise DataError(
                f"The Spline in {', '.join(self.covariates)} needs {width:,} functions, and the limit is "
                f"{MOST_FUNCTIONS:,}. Use a smaller size=, or pool the levels of by=."
            )

    def unpenalised(self, dataset: Dataset) -> Matrix:
        rows = np.ones((1, len(dataset)))
        for name in (name for name, period in zip(self.covariates, self.periods) if period is None):
            x = dataset.columns[name]
            rows = _products(rows, np.stack([np.ones(len(x)), x - np.median(x)]))
        return _products(self._by(dataset.columns, len(self.levels(dataset))), rows)

    def witnesses(self, dataset: Dataset, transform: PlacedBasis) -> Matrix:
        """Also the two ends of each covariate."""
        each = self._reached(dataset, transform).values()
        ends = [own <= _LONGEST_EMPTY_END for reached in each for own in (reached, 1 - reached)]
        return np.vstack([self.unpenalised(dataset), *ends])

    def transform(self, dataset: Dataset) -> PlacedBasis:
        if dataset.y.ndim > 1:
            return jax.tree.map(lambda *each: np.stack(each), *map(self.transform, dataset.series()))
        rows, levels = dataset.take(dataset.used), len(self.levels(dataset))
        knots = tuple(map(splines.knots_for, (rows.columns[n] for n in self.covariates), self.sizes, self.periods))
        margins = [splines.by_roughness(own, is_cyclic=bool(period)) for own, period in zip(knots, self.periods)]
        functions = functools.reduce(np.kron, [margin.coefficients for margin in margins])
        roughness = np.array([own.ravel() for own in np.meshgrid(*(m.roughness for m in margins), indexing="ij")])
        functions, roughness = self._for_each_level(rows, knots, functions, roughness)
        counts = np.maximum(self.distinct_counts(rows), _FEWEST_VALUES)  # a series of a batch may have fewer
        places = np.meshgrid(*map(np.arange, self.sizes), indexing="ij")
        is_spare = np.any([own.ravel() >= count for own, count in zip(places, counts)], axis=0)
        roughness[:, np.tile(is_spare, max(levels, 1))] = np.inf
        is_constant = np.arange(len(functions)) % math.prod(self.sizes) == 0
        order = np.argsort(roughness.sum(axis=0) - is_constant, stable=True)
        functions, points = functions[:, order], _GRID_POINTS[len(knots)]
        grids = tuple(splines.grid_for(own, points, is_cyclic=bool(p)) for own, p in zip(knots, self.periods))
        on_grid = self._bsplines(self._mesh(grids, levels), knots, levels).T @ functions
        shape = (*map(len, grids), *[levels] * bool(levels), -1)
        return PlacedBasis(knots, functions, roughness[:, order], grids, on_grid.reshape(shape))

    def standardised(self, dataset: Dataset, transform: PlacedBasis) -> Matrix:
        def of_series(columns: dict[str, np.ndarray], placement: PlacedBasis) -> Matrix:
            return placement.functions.T @ self._bsplines(columns, placement.knots, len(self.levels(dataset)))

        return self._each_series(of_series, dataset, transform)

    def groups(self, dataset: Dataset, transform: PlacedBasis) -> Int[np.ndarray, "*series rows"]:
        def of_series(columns: dict[str, np.ndarray], placement: PlacedBasis) -> np.ndarray:
            found = np.nan_to_num(columns[str(self.by)]).astype(int) if self.levels(dataset) else 0
            for name, size, period, knots in zip(self.covariates, self.sizes, self.periods, placement.knots):
                count = size * round(STRETCHES_PER_FUNCTION ** (1 / len(self.covariates)))
                found = found * count + splines.stretches(columns[name], knots, count, is_cyclic=bool(period))
            return np.asarray(found)

        return self._each_series(of_series, dataset, transform)

    def doubts_about_fitted_rows(self, dataset: Dataset) -> Iterator[str]:
        for name, size in ((n, size) for n, size, p in zip(self.covariates, self.sizes, self.periods) if p is None):
            x = dataset.columns[name][dataset.used]
            if count := _count_beyond(x, splines.knots_for(x, size, None)):
                yield (
                    f"{count} row(s) lie very far from the others along {name!r}, so its Spline ends before them and "
                    "holds its end value there. Check those values, or smooth along the logarithm or the ranks."
                )

    def doubts_about_series(self, dataset: Dataset, transform: PlacedBasis) -> Iterator[str]:
        for name, reached in self._reached(dataset, transform).items():
            if max(reached.min(), 1 - reached.max()) > _LONGEST_EMPTY_END:
                yield (
                    f"The rows of this series cover only {np.ptp(reached):.0%} of the values of {name!r} in its batch. "
                    "Beyond them its Spline goes on as a straight line, with wide limits. Do not rely on it there."
                )

    def restored(self, parts: list[Any]) -> PlacedBasis:
        return PlacedBasis(*parts)

    def _reached(self, dataset: Dataset, transform: PlacedBasis) -> dict[str, np.ndarray]:
        """Along each covariate that has ends, the share of the knots that lies before each row in use."""
        return {
            name: np.interp(dataset.columns[name][dataset.used], knots, np.linspace(0, 1, len(knots)))
            for name, period, knots in zip(self.covariates, self.periods, transform.knots)
            if period is None
        }

    def _for_each_level(
        self, rows: Dataset, knots: tuple[np.ndarray, ...], functions: np.ndarray, roughness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One curve's functions, centred within each level. Their constants become one overall, and heights."""
        levels, size = max(len(self.levels(rows)), 1), len(functions)
        ones = {name: np.ones(len(rows)) for name in self.multipliers(rows)}
        bsplines = self._bsplines({**rows.columns, **ones}, knots, len(self.levels(rows)))
        totals = (bsplines @ rows.weights).reshape(-1, size)
        masses, blocks = totals.sum(axis=1), np.zeros((levels, size, levels, size))
        for level in range(levels):
            blocks[level, :, level] = functions - totals[level] @ functions / max(masses[level], 1e-300)
            blocks[:, :, level, 0] = (np.arange(levels) == level)[:, None] - masses[level] / max(masses.sum(), 1e-300)
        blocks[:, :, 0, 0] = 1
        scale = math.prod(rows.root_mean_square(name) for name in ones)
        return blocks.reshape(levels * size, -1) / scale, np.kron(np.eye(levels), roughness)

    def _mesh(self, grids: tuple[np.ndarray, ...], levels: int) -> dict[str, np.ndarray]:
        by = [] if self.by is None else [np.arange(levels, dtype=float) if levels else np.ones(1)]
        return dict(zip(self.columns(()), (values.ravel() for values in np.meshgrid(*grids, *by, indexing="ij"))))

    def _by(self, columns: Any, levels: int) -> Float[np.ndarray, "levels rows"]:
        if self.by is None:
            return np.ones((1, 1))
        return 1.0 * (columns[self.by] == np.arange(levels)[:, None]) if levels else columns[self.by][None]

    def _bsplines(self, columns: Any, knots: tuple[np.ndarray, ...], levels: int) -> Matrix:
        each = (
            splines.bsplines(columns[name], own, is_cyclic=bool(period))
            for name, own, period in zip(self.covariates, knots, self.periods)
        )
        return functools.reduce(_products, each, self._by(columns, levels))

    def _each_series(self, function: Any, dataset: Dataset, transform: PlacedBasis) -> np.ndarray:
        """A function of one series' columns and placement, stacked if either differs between series."""
        columns, has_own = {name: dataset.columns[name] for name in self.columns(())}, transform.functions.ndim > 2
        counts = [len(column) for column in columns.values() if column.ndim > 1] + [len(transform.functions)] * has_own
        if not counts:
            return np.asarray(function(columns, transform))

        def of_member(k: int) -> np.ndarray:
            own = {name: column[k] if column.ndim > 1 else column for name, column in columns.items()}
            return np.asarray(function(own, jax.tree.map(lambda part: part[k], transform) if has_own else transform))

        return np.stack([of_member(k) for k in range(counts[0])])


def _products(first: Matrix, second: Matrix) -> Matrix:
    """Each row of the first times each row of the second."""
    products = first[:, None] * second
    return products.reshape(len(first) * len(second), products.shape[-1])


def _count_beyond(x: np.ndarray, knots: np.ndarray) -> int:
    slack = 1e-6 * np.ptp(knots)
    return int(np.sum((x < knots[0] - slack) | (x > knots[-1] + slack)))
