"""Labels that fit along an axis. They are measured from the font, which needs no pass of the renderer."""

import functools
import textwrap
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, Locator

_POINTS_BESIDE_PANEL = 60
_POINTS_UPRIGHT = 100


@functools.lru_cache(maxsize=1024)
def text_width(text: str, size: float) -> float:
    """The width of the longest line in points, with a gap to the next label."""
    font = FontProperties(size=size)
    return 0.35 * size + max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in text.split("\n"))


def panel_width(axes: Any) -> float:
    """About how many points wide the layout will make a panel."""
    place = axes.get_subplotspec()
    return 72 * axes.figure.get_figwidth() * len(place.colspan) / place.get_gridspec().ncols - _POINTS_BESIDE_PANEL


class Spaced(Locator):
    """Every k-th tick of another locator, for the least k at which no labels touch at the size drawn."""

    axis: Any

    def __init__(self, inner: Locator, size: float, upright: bool) -> None:
        self.inner, self.size, self.upright = inner, size, upright

    def __call__(self) -> Any:
        lowest, highest = sorted(self.axis.get_view_interval())
        slack = 1e-10 * (highest - lowest)
        ticks = np.array([tick for tick in self.inner() if lowest - slack <= tick <= highest + slack])
        if len(ticks) < 2:
            return ticks
        pixels = self.axis.axes.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
        places = pixels * 72 / self.axis.figure.dpi
        if self.upright:
            widths = np.full(len(ticks), 1.3 * self.size)
        else:
            widths = np.array([text_width(text, self.size) for text in self.axis.major.formatter.format_ticks(ticks)])
        for k in range(1, len(ticks)):
            if np.all(2 * np.abs(np.diff(places[::k])) >= widths[::k][1:] + widths[::k][:-1]):
                return ticks[::k]
        return ticks[:1]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.inner.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.inner.view_limits(vmin, vmax)

    def set_params(self, **settings: Any) -> None:
        self.inner.set_params(**settings)


def space_labels(axes: Any) -> None:
    """Keep the horizontal axis's labels apart. Names are wrapped, or else turned upright, before any is left out."""
    axis, upright = axes.xaxis, False
    locator, size = axis.get_major_locator(), axis.majorTicks[0].label1.get_fontsize()
    if isinstance(locator, FixedLocator):
        ticks = locator()
        names, room = axis.major.formatter.format_ticks(ticks), panel_width(axes) / len(ticks)
        letters = max(int(room / (0.65 * size)), 1)
        labels = [
            name if text_width(name, size) <= room else textwrap.fill(name, letters, break_long_words=False)
            for name in names
        ]
        upright = any(text_width(label, size) > room or label.count("\n") > 3 for label in labels)
        if upright:
            labels = [_shortened(name, size) for name in names]
        axes.set_xticks(ticks, labels, parse_math=False, rotation=90 * upright)
    axis.set_major_locator(Spaced(axis.get_major_locator(), size, upright))


def _shortened(name: str, size: float) -> str:
    """Both ends stay, since long names often share a beginning."""
    half = max(int(len(name) * _POINTS_UPRIGHT / text_width(name, size) / 2), 1)
    return name if len(name) <= 2 * half + 1 else f"{name[:half]}…{name[-half:]}"
