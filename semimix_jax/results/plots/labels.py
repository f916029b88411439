"""The panels of labels that rows share: trajectories by class, a series by regime, and a matrix of transitions."""

import functools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from semimix_jax.ask import rowwise
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.labels.grouped import Grouped
from semimix_jax.labels.markov import Markov
from semimix_jax.results.plots.canvas import add_legend
from semimix_jax.results.plots.rulers import ruler_for
from semimix_jax.results.plots.slices import Shown
from semimix_jax.results.plots.thinning import say_if_thinned, thinned
from semimix_jax.terms.base import columns_read

_MOST_TRAJECTORIES = 300
_MOST_CHAINS = 2
_MOST_STEPS = 366  # more would hide spells of a step or two
_MOST_WRITTEN = 8  # components, whose chances still fit in their cells


def draw_trajectories(sample: Shown, x: np.ndarray, axes: Axes) -> bool:
    """Join the rows of each group along `x`, in the colour of its class; if there are groups, and it varies in them."""
    if not isinstance(labels := sample.fit.model.labels, Grouped):
        return False
    dataset, groups = sample.fit._estimate.job.dataset, labels._units(sample.rows)
    order = np.lexsort((x, groups))
    is_next = np.diff(groups[order]) != 0
    if not np.any((x[order][1:] != x[order][:-1]) & ~is_next):
        return False
    each = np.split(order, np.flatnonzero(is_next) + 1)
    firsts = np.flatnonzero(np.append(True, is_next))
    lowest, highest = (extreme.reduceat(sample.rows.y[order], firsts) for extreme in (np.minimum, np.maximum))
    each = [each[k] for k in thinned(lowest, highest, _MOST_TRAJECTORIES)]
    say_if_thinned(axes, len(each), len(np.unique(labels._units(dataset)[dataset.used])), "groups")
    style = {"linewidth": 0.8, "marker": ".", "markersize": 2, "alpha": np.clip(4 / len(each) ** 0.5, 0.2, 0.7)}
    for rows in each:
        axes.plot(x[rows], sample.rows.y[rows], color=f"C{np.argmax(sample.membership[rows[0]])}", **style)
    return True


def trajectories_by_position(sample: Shown, axes: Axes) -> None:
    """For a model with no covariate to draw them along."""
    fit, labels = sample.fit, sample.fit.model.labels
    assert isinstance(labels, Grouped)
    groups = labels._units(sample.rows)
    order, positions = np.lexsort((sample.chosen, groups)), np.empty(len(groups))
    positions[order] = 1 + np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    if not draw_trajectories(sample, positions, axes):
        axes.scatter(positions, sample.rows.y, s=9, c=[f"C{c}" for c in np.argmax(sample.membership, axis=1)])
    add_legend(axes, {name: Patch(color=f"C{c}") for c, name in enumerate(fit.model.names)})
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=f"row within {labels.group}", ylabel=fit.response, title="Groups by their likeliest class")


def series_panels(sample: Shown) -> list[Callable[[Axes], None]]:
    """One for each of the longest chains."""
    fit = sample.fit
    if not isinstance(chain := fit.model.labels, Markov):
        return []
    dataset = fit._estimate.job.dataset
    rows, is_first, _ = chain._gaps(dataset)
    chains = sorted(np.split(rows, np.flatnonzero(is_first)[1:]), key=lambda own: -dataset.weights[own].sum())
    path = functools.cache(lambda: rowwise.on_dataset(fit._estimate, rowwise.label, dataset))
    return [functools.partial(_series, fit, chain, own, path) for own in chains[:_MOST_CHAINS]]


def _series(fit: FitNumbers, chain: Markov, rows: np.ndarray, path: Callable[[], np.ndarray], axes: Axes) -> None:
    dataset, step = fit._estimate.job.dataset, fit._estimate.program.units.labels
    rows = rows[: 1 + np.flatnonzero(dataset.weights[rows]).max(initial=0)]
    title = "Likeliest regimes" + f", last {_MOST_STEPS} of {len(rows)} rows" * (len(rows) > _MOST_STEPS)
    if chain.by is not None:
        title += f"; {chain.by} = {dataset.labels_of(chain.by, dataset.columns[chain.by][rows[:1]])[0]}"
    rows = rows[-_MOST_STEPS:]
    times, labels = dataset.columns[chain.order][rows], path()[rows]
    ruler, gaps = ruler_for(chain.order, dataset.codings[chain.order], None, times, times), np.diff(times)
    is_skip = step.counts(np.diff(chain._clock(dataset, rows))) > 1
    half = np.where(is_skip, step.length, gaps) / 2
    outer = np.median(half) if len(half) else 0.5
    lefts, rights = ruler.place(times - np.r_[outer, half]), ruler.place(times + np.r_[half, outer])
    firsts = np.flatnonzero(np.r_[True, is_skip | (labels[1:] != labels[:-1])])
    for first, last in zip(firsts, np.r_[firsts[1:], len(rows)] - 1):
        if not np.isnan(labels[first]):
            axes.axvspan(lefts[first], rights[last], color=f"C{labels[first]:.0f}", alpha=0.3, linewidth=0)
    breaks, y = np.flatnonzero(is_skip) + 1, np.where(dataset.weights[rows] > 0, dataset.y[rows], np.nan)
    x = ruler.place(np.insert(times, breaks, times[breaks]))
    axes.plot(x, np.insert(y, breaks, np.nan), ".-", color="0.2", linewidth=0.7, markersize=2)
    add_legend(axes, {name: Patch(color=f"C{c}", alpha=0.3, linewidth=0) for c, name in enumerate(fit.model.names)})
    ruler.mark(axes)
    axes.set(xlim=(lefts[0], rights[-1]), ylabel=fit.response, title=title)


def transition_panels(fit: FitNumbers) -> list[Callable[[Axes], None]]:
    """The matrix, if it is constant. One that varies is drawn along its covariates, as any weights are."""
    is_constant = not columns_read(fit.model.weights, fit._estimate.job.dataset.columns)
    has_matrix = isinstance(fit.model.labels, Markov) and is_constant and len(fit.model.names) > 1
    return [functools.partial(_matrix, fit)] * has_matrix


def _matrix(fit: FitNumbers, axes: Axes) -> None:
    names, values = fit.model.names, {**fit.model.forms, **fit.params}
    matrix = np.array([[values[f"{origin}->{name}.weight"] for name in names] for origin in names], float)
    axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (origin, label), chance in np.ndenumerate(matrix) if len(names) <= _MOST_WRITTEN else ():
        axes.text(label, origin, f"{chance:.3f}", ha="center", va="center", color="white" if chance > 0.6 else "black")
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlabel="to", ylabel="from", title="Transitions")
