"""The panels of penalised terms that are not one curve: curves by level, slopes, surfaces and effects."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from semimix_jax.ask import curves
from semimix_jax.results.plots.canvas import add_legend
from semimix_jax.results.plots.rulers import ruler_for
from semimix_jax.results.plots.slices import Shown, Slice, draw_band

_MOST_NAMED_LEVELS = 30
_MOST_IN_LEGEND = 10  # the colours repeat after so many
_MOST_SURFACES = 6
_MOST_DOTS = 2000
_FAR_FROM_ROWS = 0.1  # of the covariates' ranges; a surface is left blank there


def term_panels(sample: Shown, level: float, key: str, label: str) -> list[Callable[[Axes], None]]:
    """Those of one key of `params`, whose values `label` describes; none for a plain curve."""
    view = sample.fit._estimate.views[key]
    if len(view.grids) > 1:
        shown = range(min(len(view.names), _MOST_SURFACES)) if view.levels else [None]
        return [functools.partial(_surface, sample, key, label, position) for position in shown]
    if view.levels or view.multipliers:
        return [functools.partial(_by_level if view.grids else _effects, sample, level, key, label)]
    return []


def _answer(sample: Shown, key: str, level: float) -> pd.DataFrame:
    estimate = sample.fit._estimate
    return curves.answer(estimate, curves.curve_request(estimate, key, None, None), level, warns=False)


def _by_level(sample: Shown, level: float, key: str, label: str, axes: Axes) -> None:
    """A line for each level of a factor, where that level has rows; or the one slope on a number."""
    term = sample.fit._estimate.views[key]
    (along,), names, (by,) = term.grids, term.names, term.levels or term.multipliers
    view, frame, handles = Slice(sample, along), _answer(sample, key, level), {}
    x, shown = view.ruler.trace(view.grid)
    for position, name in enumerate(names or [by]):
        own = frame.iloc[position :: max(len(names), 1)].reset_index(drop=True)
        if names and along.period is None and len(at := view.x[sample.rows.columns[by] == position]):
            own = own[
                (view.grid >= at.min() - np.diff(view.grid).max()) & (view.grid <= at.max() + np.diff(view.grid).max())
            ]
        handles[name] = draw_band(axes, x, own.reindex(shown), f"C{position}")
    add_legend(axes, handles if 0 < len(names) <= _MOST_IN_LEGEND else {})
    view.ruler.mark(axes)
    axes.set(ylabel=label if names else f"{label}, for each unit of {by}", title=key)


def _surface(sample: Shown, key: str, label: str, position: int | None, axes: Axes) -> None:
    fit, rows = sample.fit, sample.rows
    first, second = pair = fit._estimate.views[key].grids
    values, title = fit.params[key], key
    if position is not None:
        rows = rows.take(rows.columns[next(iter(fit._estimate.views[key].levels))] == position)
        values, title = values[..., position], f"{key}: {fit.terms[key][position]}"
    grids, columns = [own.points for own in pair], [rows.columns[own.axis.label][:_MOST_DOTS] for own in pair]
    rulers = [
        ruler_for(own.axis.label, rows.codings[own.axis.label], None, g, c) for own, g, c in zip(pair, grids, columns)
    ]
    columns = [c if own.period is None else g[0] + (c - g[0]) % own.period for own, g, c in zip(pair, grids, columns)]
    gaps = [((grid[:, None] - column) / np.ptp(grid)) ** 2 for grid, column in zip(grids, columns)]
    is_far = (gaps[0][:, None] + gaps[1]).min(axis=-1, initial=np.inf) > _FAR_FROM_ROWS**2
    places = [ruler.place(grid) for ruler, grid in zip(rulers, grids)]
    filled = axes.contourf(*places, np.ma.array(values, mask=is_far).T, levels=12, cmap="YlGnBu")
    axes.contour(filled, colors="0.25", linewidths=0.4, linestyles="solid")
    axes.plot(*(ruler.place(c) for ruler, c in zip(rulers, columns)), ".", color="0.2", markersize=1.5, alpha=0.3)
    axes.figure.colorbar(filled, ax=axes).set_label(label, parse_math=False)
    axes.set(xlabel=first.axis.label, ylabel=second.axis.label, title=title)


def _effects(sample: Shown, level: float, key: str, label: str, axes: Axes) -> None:
    """In rising order, each with its limits."""
    frame = _answer(sample, key, level).sort_values("estimate", kind="stable")
    ranks, is_named = np.arange(1, len(frame) + 1), len(frame) <= _MOST_NAMED_LEVELS
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.hlines(ranks, frame["lower"], frame["upper"], color="C0", alpha=np.clip(40 / len(frame), 0.05, 0.5))
    axes.plot(frame["estimate"], ranks, "o", color="C0", markersize=np.clip(25 / len(frame) ** 0.5, 1.5, 5))
    if is_named:
        names = np.array(sample.fit.terms[key])[frame.index]
        axes.set_yticks(ranks, names, parse_math=False, fontsize=min(10, 190 / len(frame)))
    axes.set(xlabel=label, ylabel="" if is_named else "levels, in order", title=key)
