"""The panel that shows how a bandwidth was chosen."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from semimix_jax.ask.numbers import FitNumbers


def selection_panel(fit: FitNumbers, label: str, axes: Axes) -> None:
    candidates, scores = fit._selection[label]
    axes.semilogx(candidates, scores - np.nanmin(scores), ".-", color="0.25")
    axes.axvline(fit.bandwidths[label], color="0.5", linestyle="--")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    rule = fit.model.windows[fit._estimate.program.window_labels.index(label)].bandwidth
    axes.set(xlabel=f"bandwidth for {label}", ylabel=f"{rule} score above its least")
