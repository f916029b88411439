"""A fit seen along one covariate: its rows, and curves that stop where their rows do."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from semimix_jax.ask import curves, points, rowwise
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.language.mixture import labels_of
from semimix_jax.reading.tables import needed_columns
from semimix_jax.results.plots.coverage import among_rows
from semimix_jax.results.plots.rulers import Ruler, ruler_for
from semimix_jax.terms.design import AVERAGE_LEVEL
from semimix_jax.terms.view import Grid, View

_MOST_ROWS, _EXTREMES = 100_000, 500
_BEYOND_DOUBT = 0.9


@dataclass(frozen=True)
class Shown:
    """The fitted rows in a random order, shared by the panels of a figure."""

    fit: FitNumbers

    @cached_property
    def chosen(self) -> np.ndarray:
        """Of very many, a sample with the least and the greatest responses."""
        dataset = self.fit._estimate.job.dataset
        rows = np.random.default_rng(0).permutation(np.flatnonzero(dataset.weights > 0))
        is_kept, by_size = np.arange(len(rows)) < _MOST_ROWS, np.argsort(dataset.y[rows])
        is_kept[by_size[:_EXTREMES]] = is_kept[by_size[-_EXTREMES:]] = True
        return rows[is_kept]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.fit._estimate.job.dataset.weights))

    @cached_property
    def rows(self) -> Dataset:
        return self.fit._estimate.job.dataset.take(self.chosen)

    @cached_property
    def membership(self) -> np.ndarray:
        if len(self.fit.model.names) == 1:
            return np.ones((len(self.rows), 1))
        if (reported := self.fit._estimate.memberships) is not None:
            return np.asarray(reported).T[self.chosen]
        job = self.fit._estimate.job
        rows, places = labels_of(job.model)._with_companions(job.dataset, self.chosen)
        return np.nan_to_num(rowwise.on_dataset(self.fit._estimate, rowwise.membership, rows)[places])


class Slice:
    """One covariate varies over its grid, and other columns stay at their medians or first levels.

    Attributes:
        is_joined: Whether lines join the rows, as between a subject's visits. Curves then bridge the same gaps.
    """

    is_joined = False

    def __init__(self, sample: Shown, along: Grid) -> None:
        self.sample, self.estimate, self.along = sample, sample.fit._estimate, along
        axis, self.grid = along.axis, along.points
        rows = points.points_of(self.estimate, View((along,))).dataset
        groups = [name for name, role in needed_columns(sample.fit.model, rows.columns).items() if role == "group"]
        rows = replace(rows, columns={**rows.columns, **dict.fromkeys(groups, np.full(len(rows), AVERAGE_LEVEL))})
        self.x = axis.positions(sample.rows.columns, self.estimate.state)
        self.ruler: Ruler = ruler_for(axis.label, axis.coding(rows), along.period, self.grid, self.x)
        self.has_levels = isinstance(axis.coding(rows), Levels)
        # Repeated to the length of a line, levels share its compiled code.
        self.points = points.Points(rows.take(np.arange(max(len(rows), 100 * self.has_levels)) % len(rows)), {})

    def has_rows(self, components: list[int] | None) -> np.ndarray:
        """Which grid points have rows of these components, or with None any rows."""
        chances = 1.0 if components is None else self.sample.membership[:, components].sum(axis=1)
        shares = np.maximum(self.sample.rows.weights, 1) * chances
        if self.has_levels:
            return np.bincount(self.x.astype(int), shares, len(self.grid)) >= 0.5
        period, origin = self.ruler.period, self.grid[0]
        at, x = ((v - origin) % period if period else v for v in (self.grid, self.x))
        gap = min((period or np.ptp(x)) / 10, self.along.reach)
        order, gap = np.argsort(x), np.ptp(x) if self.is_joined else gap
        # Where components overlap throughout, a row is one's own if it is as sure as that component's usually are.
        sure = min(_BEYOND_DOUBT, np.sum(shares * chances) / max(shares.sum(), 1))
        own = shares * (chances >= sure) if self.estimate.job.structure.labels_can_swap else shares
        return among_rows(at, x[order], shares[order], gap, period, None if components is None else own[order])

    def draw(
        self, axes: Axes, request: curves.Request, level: float, owners: list[int] | None, colour: str, slot: float
    ) -> Line2D:
        """Draw a quantity where its `owners` have rows. At a level, a `slot` from 0 to 1 keeps bars apart."""
        frame = curves.answer(self.estimate, request, level, warns=False)[: len(self.grid)][self.has_rows(owners)]
        x, shown = self.ruler.trace(self.grid)
        x = x + 0.3 * (slot - 0.5) if self.has_levels else x
        return draw_band(axes, x, frame.reindex(shown), colour, bars=self.has_levels)


def draw_band(axes: Axes, x: np.ndarray, frame: pd.DataFrame, colour: str, *, bars: bool = False) -> Line2D:
    """Estimates with their limits. Where rows run out a band can be vast: it may leave the picture there."""
    estimate, lower, upper = frame["estimate"], frame["lower"], frame["upper"]
    drawn = np.pad(estimate.notna(), 1)
    alone = drawn[1:-1] & (bars | ~(drawn[:-2] | drawn[2:]))
    dots = {"marker": "o", "markersize": 7 if bars else 3, "markevery": alone.tolist()} if alone.any() else {}
    (line,) = axes.plot(x, estimate, color=colour, linewidth=2, linestyle="" if bars else "-", **dots)
    view = axes.dataLim.frozen()
    is_bounded = np.isfinite(upper - lower)
    margin = 2 * (upper - lower)[is_bounded].median() if is_bounded.any() else 0.0
    margin += (estimate.max() - estimate.min()) / 2
    lowest, highest = max(lower.min(), estimate.min() - margin), min(upper.max(), estimate.max() + margin)
    far = 1e4 * (highest - lowest or 1)  # Matplotlib leaves out what is infinite
    lower, upper = lower.clip(lower=lowest - far), upper.clip(upper=highest + far)
    if bars:
        axes.vlines(x, lower, upper, color=colour, linewidth=2)
    else:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    axes.dataLim.set(view)
    axes.update_datalim([(0, lowest), (0, highest)], updatex=False)
    return line
