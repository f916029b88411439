"""Figures in the package's style. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_POINTS = 9
_MOST_ABOVE = 8  # entries of a legend; more would squeeze the panel flat
_EXPONENT_POINTS = 25  # the corner where a vertical axis shows its power of ten
_WIDTHS = {1: 6.0, 2: 10.5, 3: 14.0}


@contextlib.contextmanager
def figure_with(panels: int, *, equal: bool = False) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure and its axes. Names drawn inside the block appear as typed, never as mathematics."""
    import matplotlib.pyplot as plt

    from semimix_jax.results.plots.ticks import space_labels

    columns = 1 if panels == 1 else 2 if panels <= 6 else 3
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(_WIDTHS[columns], 3.7 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    # Unless all are equal, the first panel takes the places that are left over.
    spare = 0 if equal else rows * columns - panels
    places = [grid[k] if k > spare else grid[: k + 1] for k in range(spare, spare + panels)]
    all_axes = [figure.add_subplot(place) for place in places]
    try:
        yield figure, all_axes
    except BaseException:
        plt.close(figure)
        raise
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        space_labels(axes)
        legend = axes.get_legend()
        entries = legend.get_texts() if legend else []
        lines = -(-len(entries) // _legend_columns(axes, [entry.get_text() for entry in entries]))
        lines *= len(entries) <= _MOST_ABOVE
        axes.set_title(axes.get_title(), y=1, pad=8 + 1.6 * _LEGEND_POINTS * lines, fontsize="medium")
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *entries):
            text.set_parse_math(False)


def add_legend(axes: Axes, entries: Mapping[str, Artist]) -> None:
    """A legend above the data, or beside them if it is long.

    It is made from explicit handles, since Matplotlib would drop a label that starts with an underscore.
    """
    if entries:
        is_beside = len(entries) > _MOST_ABOVE
        legend = axes.legend(
            list(entries.values()),
            ["name"] * len(entries),
            loc="upper left" if is_beside else "lower center",
            bbox_to_anchor=(1, 1) if is_beside else (0.5, 1),
            ncols=1 if is_beside else _legend_columns(axes, entries),
            fontsize=_LEGEND_POINTS - is_beside,
            labelspacing=0.2 if is_beside else None,
            frameon=False,
            borderaxespad=0.1,
        )
        for text, label in zip(legend.get_texts(), entries):
            text.set_text(label)


def add_note(axes: Axes, text: str) -> None:
    """Small print under a panel, on what it leaves out."""
    across = ("axes fraction", axes.xaxis.label)
    axes.annotate(text, (0.5, 0), (0, -3), across, "offset points", ha="center", va="top", color="0.35", size="small")


def _legend_columns(axes: Axes, labels: Iterable[str]) -> int:
    from semimix_jax.results.plots.ticks import panel_width, text_width

    widest = max((text_width(label, _LEGEND_POINTS) for label in labels), default=0) + 4.5 * _LEGEND_POINTS
    return max(int((panel_width(axes) - 2 * _EXPONENT_POINTS) / widest), 1)
