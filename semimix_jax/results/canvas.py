"""Figures in the package's style. Matplotlib is imported only when one is drawn."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def figure_with(panels: int) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes. Names drawn inside the block appear as typed, never as mathematics."""
    import matplotlib.pyplot as plt

    columns = 1 if panels == 1 else 2
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(6.0 if panels == 1 else 10.5, 3.5 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    # With an odd count the first panel takes a whole row.
    places = [grid[0, :]] * (panels % 2) + [grid[k] for k in range(2 * (panels % 2), rows * columns)]
    all_axes = [figure.add_subplot(place) for place in places]
    try:
        yield figure, all_axes
    except BaseException:
        plt.close(figure)
        raise
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        legend = axes.get_legend()
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *(legend.get_texts() if legend else ())):
            text.set_parse_math(False)


def add_legend(axes: Any, entries: dict[str, Any]) -> None:
    """A legend from explicit handles, because Matplotlib would drop a label that starts with an underscore."""
    if entries:
        legend = axes.legend(list(entries.values()), ["name"] * len(entries), fontsize="small", framealpha=0.85)
        for text, label in zip(legend.get_texts(), entries):
            text.set_text(label)
