"""The panels of `Fits.plot`: maps for a batch with two axes, and otherwise lines."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Mapping
from types import EllipsisType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from semimix_jax.ask.batch import BatchNumbers
from semimix_jax.ask.checks.table import FIRST_FAILURE
from semimix_jax.errors import DataError, ModelError, is_number
from semimix_jax.results.plots.canvas import add_legend, figure_with
from semimix_jax.terms.base import features_of
from semimix_jax.terms.features import Feature

_MOST_LINES, _MOST_NAMED, _MOST_TICKS = 300, 20, 25
_COLOURS, _STYLES = 10, ("-", "--")  # which tell so many named lines apart


class _Field(NamedTuple):
    """A number for each series. One that was tested says where it is significant."""

    title: str
    values: np.ndarray
    is_marked: np.ndarray | None = None
    limits: tuple[np.ndarray, np.ndarray] | None = None


def plot_batch(
    fits: BatchNumbers, function: Callable[[dict[str, Array]], ArrayLike] | None, rate: float | None
) -> Figure:
    if rate is not None and not (is_number(rate) and 0 < rate < 1):
        raise ModelError(f"rate is a false discovery rate between 0 and 1, such as 0.1; got {rate!r}.")
    if not (fits._stack.record["status"] < FIRST_FAILURE).any():
        raise DataError("No series was fitted, so there is nothing to draw. See .status for the causes.")
    axes_of = {dim: size for dim, size in zip(fits._labels.dims, fits.shape) if size > 1}
    is_map, panels = len(axes_of) == 2, list[Callable[[Axes], None]]()
    if function is not None:
        found = fits.estimate(function)
        if np.shape(found["estimate"]) != fits.shape:
            raise ModelError("The function must give one number for each series. For several, use fits.estimate.")
        name = getattr(function, "__name__", "")
        fields = [_tested(name if name.isidentifier() else "estimate", found, rate, ...)]
        fields += [_Field("standard error", np.asarray(found["stderr"]))] * is_map
    else:
        fields = _fields(fits, rate, is_map)
        curves = [key for key in _shown(fits) if key in fits.grids and fits.params[key].ndim == len(fits.shape) + 1]
        panels = [functools.partial(_lines, fits, key) for key in curves]
    draw = functools.partial(_map, fits, axes_of) if is_map else functools.partial(_dots, fits, axes_of)
    panels = [*(functools.partial(draw, field, rate) for field in fields), *panels]
    with figure_with(len(panels), equal=True) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes):
            panel(axes)
    return figure


def _shown(fits: BatchNumbers) -> list[str]:
    """All parameters but the weights' baseline, and one of two weights."""
    keys: list[str] = []
    for u in fits._template.structure.entries:
        keys += u.keys[1:] if u.has_baseline else u.keys if u.by_component and len(u.keys) > 2 else u.keys[:1]
    return keys


def _fields(fits: BatchNumbers, rate: float | None, is_map: bool) -> list[_Field]:
    """The features that are tested, and then the others."""
    features = [(key, feature) for key in _shown(fits) for feature in _features(fits, key, is_map)]
    plain = [_Field(f.title, np.asarray(f.of(fits.params[key]))) for key, f in features if not f.is_tested]
    if not (contrasts := [(key, feature) for key, feature in features if feature.is_tested]):
        return plain
    found = fits.estimate(lambda params: jnp.stack([feature.of(params[key]) for key, feature in contrasts]))
    return [*(_tested(feature.title, found, rate, (..., k)) for k, (_, feature) in enumerate(contrasts)), *plain]


def _features(fits: BatchNumbers, key: str, is_map: bool) -> list[Feature]:
    unknown = fits._template.structure.supplier(key)
    assert unknown is not None
    if key in fits.grids and not unknown.is_formula:  # a density is drawn whole
        return []
    if lines := unknown.form.lines(unknown):
        return [Feature(f"{key}[{name}]", operator.itemgetter((..., *place))) for name, place in lines.items()]
    form, names = fits.model.forms.get(key), fits.terms.get(key, [])
    return features_of(form, key, names, is_in_a_sum=unknown.base is not None, is_map=is_map)


def _tested(
    title: str, found: Mapping[str, ArrayLike], rate: float | None, at: EllipsisType | tuple[EllipsisType, int]
) -> _Field:
    estimate, q_value, lower, upper = (
        np.asarray(found[name])[at] for name in ("estimate", "q_value", "lower", "upper")
    )
    return _Field(title, estimate, None if rate is None else q_value <= rate, (lower, upper))


def _places(fits: BatchNumbers, dim: Hashable, size: int, axis: Axis) -> np.ndarray:
    """Where the series lie along an axis of the panel, which is labelled to suit."""
    labels = fits._labels.coordinate(dim)
    axis.set_label_text(str(dim) if fits._labels.is_labelled else "series" if len(fits.shape) == 1 else str(dim))
    if labels is not None and labels.dtype.kind in "iuf" and abs(np.sign(np.diff(labels)).sum()) == size - 1:
        return labels
    if labels is not None and size <= _MOST_TICKS:
        axis.set_ticks(range(size), list(map(str, labels)), parse_math=False)
    else:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10], integer=True, min_n_ticks=1))
    return np.arange(size)


def _map(fits: BatchNumbers, sizes: dict[Hashable, int], field: _Field, rate: float | None, axes: Axes) -> None:
    dims, values = list(sizes), field.values.reshape(*sizes.values())
    order = (1, 0) if str(dims[0]).lower() in ("x", "lon", "longitude", "rlon") else (0, 1)
    up, across = (dims[axis] for axis in order)
    x, y = _places(fits, across, sizes[across], axes.xaxis), _places(fits, up, sizes[up], axes.yaxis)
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(finite, [0.01, 0.99])  # a few wild cells must not take up the scale
    if field.is_marked is not None and low < 0 < high:
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    else:
        style = {"cmap": "YlGnBu", "vmin": low, "vmax": high}
    axes.set_facecolor("0.85")
    axes.figure.colorbar(axes.pcolormesh(x, y, values.transpose(order), shading="nearest", **style), ax=axes)
    axes.set(title=field.title)
    if field.is_marked is not None:
        rows, columns = np.nonzero(field.is_marked.reshape(values.shape).transpose(order))
        size = np.clip(2500 / values.size, 0.5, 16)
        dots = axes.scatter(x[columns], y[rows], s=size, color="black", edgecolors="white", linewidths=size / 30)
        add_legend(axes, {f"q ≤ {rate:g}: {len(rows)} of {np.isfinite(values).sum()}": dots})


def _dots(fits: BatchNumbers, sizes: dict[Hashable, int], field: _Field, rate: float | None, axes: Axes) -> None:
    values = field.values.ravel()
    x = _places(fits, next(iter(sizes)) if len(sizes) == 1 else "series", len(values), axes.xaxis)
    size = np.clip(60 / math.sqrt(len(values)), 2, 6)
    axes.plot(x, values, "o", markersize=size, color="C0")
    axes.set(ylabel=field.title)
    if field.limits is not None:
        lower, upper = (np.where(np.isfinite(end), end, np.nan).ravel() for end in field.limits)
        axes.vlines(x, lower, upper, color="C0", alpha=0.4)
    if field.is_marked is not None:
        axes.axhline(0, color="0.4", linewidth=0.8)
        marked = field.is_marked.ravel()
        (dots,) = axes.plot(x[marked], values[marked], "o", markersize=size, color="C3")
        add_legend(axes, {f"q ≤ {rate:g}: {marked.sum()} of {np.isfinite(values).sum()}": dots})


def _lines(fits: BatchNumbers, key: str, axes: Axes) -> None:
    values, grid = fits.params[key], fits.grids[key]
    if np.asarray(grid).dtype.kind == "O" and hasattr(first := np.ravel(grid)[0], "calendar"):  # which Matplotlib lacks
        grid = np.vectorize(
            lambda date: date.year + (date.dayofyr - 1) / (360 if first.calendar == "360_day" else 365)
        )(grid)
    x, y = (np.broadcast_to(a, values.shape).reshape(-1, values.shape[-1]) for a in (np.asarray(grid), values))
    step = 1 + len(y) // _MOST_LINES
    names = fits._labels.coordinate(fits._labels.dims[0]) if len(fits.shape) == 1 else None
    if names is not None and len(y) <= _MOST_NAMED:
        lines = [axes.plot(x[k], y[k], _STYLES[k // _COLOURS], color=f"C{k % _COLOURS}")[0] for k in range(len(y))]
        add_legend(axes, dict(zip(map(str, names), lines)))
    else:
        axes.plot(
            x[::step].T, y[::step].T, color="C0", linewidth=1, alpha=np.clip(2 / math.sqrt(len(y[::step])), 0.1, 1)
        )
    axes.set(xlabel=fits._blank.views[key].grids[0].axis.label, ylabel=key)
