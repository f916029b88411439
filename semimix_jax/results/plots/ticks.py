"""Labels that fit along an axis. They are measured from the font, which needs no pass of the renderer."""

import functools
import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import MINUTELY, SECONDLY, AutoDateLocator, ConciseDateFormatter
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator

_POINTS_BESIDE_PANEL = 60
_POINTS_OF_COLOUR_BAR = 60
_POINTS_UPRIGHT = 100
_LINE_HEIGHT, _LETTER_WIDTH = 1.3, 0.65  # in font sizes
_DEFAULT_LABEL_WIDTH = 3  # in font sizes; what Matplotlib allows for a number
# Eight concise dates fit the narrowest panel. With a narrower range, some spans have no interval that suits.
_FEWEST_DATES, _MOST_DATES = 3, 8


@functools.lru_cache(maxsize=1024)
def text_width(text: str, size: float) -> float:
    """The width of the longest line in points, with a gap to the next label."""
    font = FontProperties(size=size)
    return 0.35 * size + max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in text.split("\n"))


def panel_width(axes: Axes) -> float:
    """About how many points wide the layout will make a panel."""
    place = axes.get_subplotspec()
    assert place is not None
    figure_width = 72 * axes.figure.bbox.width / axes.figure.dpi
    cell_width = figure_width * len(place.colspan) / place.get_gridspec().ncols
    has_colour_bar = any(drawn.colorbar for drawn in axes.collections)
    return cell_width - _POINTS_BESIDE_PANEL - _POINTS_OF_COLOUR_BAR * has_colour_bar


def space_labels(axes: Axes) -> None:
    """Ask the horizontal axis's locator for no more ticks than there is room to label."""
    locator = axes.xaxis.get_major_locator()
    size = axes.xaxis.majorTicks[0].label1.get_fontproperties().get_size_in_points()
    if isinstance(locator, FixedLocator):
        _space_names(axes, size)
    elif isinstance(locator, AutoDateLocator):
        _space_dates(axes)
    elif isinstance(locator, LogLocator):
        _space_logarithms(axes, size)
    elif isinstance(locator, MaxNLocator):
        widest = _widest_label(axes, size) + _LETTER_WIDTH * size  # other ticks may need one more digit
        if widest > _DEFAULT_LABEL_WIDTH * size:
            locator.set_params(nbins=int(np.clip(panel_width(axes) / widest, 2, 9)))


def _labels(axes: Axes) -> list[str]:
    return axes.xaxis.get_major_formatter().format_ticks(list(axes.get_xticks()))


def _widest_label(axes: Axes, size: float) -> float:
    return max((text_width(label, size) for label in _labels(axes)), default=size)


def _space_dates(axes: Axes) -> None:
    zone = getattr(axes.xaxis.get_major_locator(), "tz", None)
    locator = AutoDateLocator(zone, minticks=_FEWEST_DATES, maxticks=_MOST_DATES)
    for unit in (MINUTELY, SECONDLY):  # without a step of 2, a span of nine may get a single tick
        locator.intervald[unit] = [1, 2, 5, 10, 15, 30]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))


def _space_logarithms(axes: Axes, size: float) -> None:
    """Ticks at 1, 2 and 5 times the powers of ten if they fit; or else at 1 and 3 times; or else at some powers."""
    lowest, highest = axes.get_xlim()
    if highest < 5 * lowest:  # there may be only one such tick in view
        axes.xaxis.set_major_locator(MaxNLocator(nbins=3))
        return
    most_labels = panel_width(axes) / _widest_label(axes, size)
    least_ratio = (highest / lowest) ** (1 / most_labels)  # between neighbouring ticks
    if least_ratio <= 3:
        locator = LogLocator(subs=(1, 2, 5) if least_ratio <= 2 else (1, 3), numticks=20)
    else:
        locator = LogLocator(numticks=max(math.floor(most_labels), 2))
    axes.xaxis.set_major_locator(locator)


def _space_names(axes: Axes, size: float) -> None:
    """Names are wrapped, or else turned upright, before any is left out."""
    ticks, names = axes.get_xticks(), _labels(axes)
    share_of_axis = np.diff(ticks).mean() / np.ptp(axes.get_xlim()) if len(ticks) > 1 else 1
    room = panel_width(axes) * min(share_of_axis, 1 / len(ticks))
    wrapped = [_wrapped(name, size, room) for name in names]
    if all(text_width(label, size) <= room and label.count("\n") <= 3 for label in wrapped):
        axes.set_xticks(ticks, wrapped, parse_math=False)
        return
    most_names = max(int(len(ticks) * room / (_LINE_HEIGHT * size)), 2)
    kept = np.isin(ticks, FixedLocator(list(ticks), nbins=most_names)())
    labels = [_shortened(name, size) for name, is_kept in zip(names, kept) if is_kept]
    axes.set_xticks(ticks[kept], labels, parse_math=False, rotation=90)


def _wrapped(name: str, size: float, room: float) -> str:
    if text_width(name, size) <= room:
        return name
    letters = max(int(room / (_LETTER_WIDTH * size)), 1)
    return textwrap.fill(name, letters, break_long_words=False)


def _shortened(name: str, size: float) -> str:
    """Both ends stay, since long names often share a beginning."""
    half = max(int(len(name) * _POINTS_UPRIGHT / text_width(name, size) / 2), 1)
    return name if len(name) <= 2 * half + 1 else f"{name[:half]}…{name[-half:]}"
