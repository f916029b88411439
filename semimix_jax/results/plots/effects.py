"""The panels of `Effect.plot`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from semimix_jax.data.codings import label
from semimix_jax.results.plots.canvas import figure_with
from semimix_jax.results.plots.slices import draw_band

_MOST_BARS = 8  # more values of a number make a curve


def plot_effect(effect: pd.DataFrame, response: str, level: float) -> Figure:
    values = effect.iloc[:, 0]
    names = {"difference": "estimate", "difference_lower": "lower", "difference_upper": "upper"}
    first = f"{values.iloc[0]:.4g}" if values.dtype.kind == "f" else _name(values.iloc[0])
    with figure_with(2) as (figure, (of_means, of_differences)):
        _draw(of_means, values, effect[list(names.values())])
        of_means.set(ylabel=response, title=f"Mean over the rows, with {100 * level:g}% limits")
        of_differences.axhline(0, color="0.4", linewidth=0.8)
        _draw(of_differences, values, effect[list(names)].rename(columns=names))
        of_differences.set(ylabel=f"change in {response}", title=f"Difference from {values.name} = {first}")
    return figure


def _draw(axes: Axes, values: pd.Series, frame: pd.DataFrame) -> None:
    if values.dtype.kind in "fM":
        x = (values.dt.tz_localize(None) if values.dtype.kind == "M" else values).to_numpy()
        order = np.argsort(x)
        draw_band(axes, x[order], frame.iloc[order], "C0", bars=len(x) <= _MOST_BARS)
    else:  # levels, or dates of a calendar that Matplotlib lacks
        x = np.arange(len(values))
        draw_band(axes, x, frame, "C0", bars=True)
        axes.set_xticks(x, list(map(_name, values)), parse_math=False)
        axes.set_xlim(-0.5, len(x) - 0.5)
    axes.set(xlabel=values.name)


def _name(value: object) -> str:
    return label(value).split(" 00:00:00")[0]
