"""The panels of `Check.plot`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from semimix_jax.ask.diagnostics.residuals import Covariate, Residuals
from semimix_jax.data.describe import quantiles
from semimix_jax.results.plots.canvas import add_legend, figure_with
from semimix_jax.results.plots.rulers import ruler_for
from semimix_jax.results.plots.thinning import say_if_thinned, thinned

_MOST_PANELS = 9
_MOST_DOTS = 3000
_MOST_BARS = 40
_STRETCHES, _FEWEST_IN_A_STRETCH = 10, 15
_DASHES = {"marker": "_", "linestyle": "", "markersize": 14, "markeredgewidth": 2}
_QUARTILES = np.array([0.25, 0.5, 0.75])


def plot_check(cases: Residuals, covariates: Sequence[Covariate], tests: pd.DataFrame) -> Figure:
    panels: list[Callable[[Axes], None]] = [functools.partial(quantile_plot, cases)]
    if cases.estimate.job.structure.is_discrete:
        panels.append(functools.partial(_rootogram, cases))

    def own_tests(covariate: Covariate) -> pd.DataFrame:
        return tests[tests.index.isin([f"{name} along {covariate.label}" for name in ("pattern", "spread")])]

    worst = np.argsort([own_tests(covariate)["p_value"].min() for covariate in covariates])[
        : _MOST_PANELS - len(panels)
    ]
    for covariate in (covariates[k] for k in sorted(worst)):
        panels.append(functools.partial(_along, cases, covariate, own_tests(covariate)["is_misfit"].any()))
    with figure_with(len(panels), equal=True) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes):
            panel(axes)
    return figure


def quantile_plot(cases: Residuals, axes: Axes) -> None:
    """Of many cases it draws fewer in the middle, where they would overlap, and all in the tails."""
    order, count = np.argsort(cases.residuals), cases.count
    ranks = np.cumsum(cases.weights[order]) - cases.weights[order] / 2
    normal = ndtri(ranks / count)
    drawn = np.unique(np.round(normal * _MOST_DOTS / 10), return_index=True)[1]
    ranks, normal = ranks[drawn], normal[drawn]
    lower, upper = (ndtri(betaincinv(ranks + 0.5, count - ranks + 0.5, level)) for level in (0.025, 0.975))
    band = axes.fill_between(normal, lower, upper, color="0.88", linewidth=0)
    axes.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=1)
    axes.plot(normal, _finite(cases.residuals[order[drawn]]), ".", markersize=3)
    add_legend(axes, {"95% of a right model's, at each point": band})
    axes.set(xlabel="normal quantile", ylabel="quantile residual", title="Q-Q plot")


def _rootogram(cases: Residuals, axes: Axes) -> None:
    """Bars hang from the expected counts, so that a misfit is a gap from the axis (Kleiber & Zeileis, 2016)."""
    lowest, highest = quantiles(cases.y, cases.weights, np.array([0.002, 0.995]))
    lowest = 0 if lowest < _MOST_BARS / 4 else lowest
    width = np.ceil((highest - lowest + 1) / _MOST_BARS)
    edges = np.arange(lowest - 1, highest + width, width)  # a bar has the counts above one edge, up to the next
    expected = np.sqrt(np.maximum(np.diff([cases.weights @ cases.chances_up_to(edge) for edge in edges]), 0))
    observed = np.sqrt(np.histogram(cases.y, edges + 0.5, weights=cases.weights)[0])
    middles = edges[1:] - (width - 1) / 2
    bars = axes.bar(middles, observed, 0.85 * width, expected - observed, color="0.8")
    axes.axhline(0, color="0.3", linewidth=0.8)
    (line,) = axes.plot(middles, expected, ".-", color="C3")
    axes.use_sticky_edges = False
    axes.locator_params(axis="x", integer=True)
    add_legend(axes, {"expected": line, "observed, hanging from it": bars[0]})
    axes.set(xlabel=cases.dataset.response, ylabel="square root of the frequency", title="Rootogram")


def _along(cases: Residuals, covariate: Covariate, is_misfit: bool, axes: Axes) -> None:
    is_known, random = ~np.isnan(covariate.values), np.random.default_rng(0)
    values, residuals, weights = (a[is_known] for a in (covariate.values, _finite(cases.residuals), cases.weights))
    ruler = ruler_for(covariate.name, covariate.coding, covariate.period, values[[values.argmin()]], values)
    dots = thinned(values, residuals, _MOST_DOTS)
    say_if_thinned(axes, len(dots), len(values), "residuals")
    x = ruler.place(values[dots])
    x = x + random.uniform(-0.25, 0.25, len(x)) if covariate.has_levels else x
    axes.scatter(x, residuals[dots], s=7, color="0.45", alpha=np.clip(9 / len(x) ** 0.5, 0.2, 0.7), linewidths=0)

    if covariate.period is not None:  # stretches must not span the start of the cycle
        values = ruler.origin + (values - ruler.origin) % covariate.period
    bins = covariate._replace(values=values, period=None).bins(min(_STRETCHES, max(len(values) // 30, 2)))
    sizes = np.bincount(bins)  # ties can leave a stretch too few cases for its quartiles
    fewest = 1 if covariate.has_levels else min(_FEWEST_IN_A_STRETCH, int(sizes.max()))
    members = [np.flatnonzero(bins == k) for k in np.flatnonzero(sizes >= fewest)]
    middles = ruler.place(np.array([np.median(values[own]) for own in members]))
    quartiles = np.array([quantiles(residuals[own], weights[own], _QUARTILES) for own in members])
    for level in ndtri(_QUARTILES):
        expected = axes.axhline(level, color="0.2", linestyle="--", linewidth=0.8)
    marks: dict[str, Any] = _DASHES if covariate.has_levels else {"marker": "."}
    found, *_ = axes.plot(middles, quartiles, color="C3" if is_misfit else "C0", **marks)
    add_legend(axes, {"quartiles": found, "expected": expected})
    ruler.mark(axes)
    axes.set(ylabel="quantile residual", title=f"Along {covariate.label}" + ": a misfit" * bool(is_misfit))


def _finite(residuals: np.ndarray) -> np.ndarray:
    """A response that the fit calls impossible is drawn just beyond the others."""
    reach = 1.1 * np.abs(residuals[np.isfinite(residuals)]).max(initial=4)
    return np.clip(residuals, -reach, reach)
