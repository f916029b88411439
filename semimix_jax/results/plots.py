"""The panels of `Fit.plot`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from semimix_jax.data.codings import Levels, ModelDates, Numbers
from semimix_jax.data.describe import quantiles
from semimix_jax.estimators.structure import INDEX
from semimix_jax.inference import quantities
from semimix_jax.language.errors import ModelError, check_choice
from semimix_jax.language.forms import Index, Local, Mixing, predictors
from semimix_jax.results import curves, points, rowwise
from semimix_jax.results.canvas import add_legend, figure_with
from semimix_jax.results.fit import Fit

_MOST_DOTS = 5000

Panel = Callable[[Any], None]


def plot_fit(fit: Fit, wanted: str | Sequence[str] | None, level: float) -> Any:
    available: dict[str, list[Panel]] = {
        "data": [functools.partial(_data, fit, level)],
        "curves": _curve_panels(fit, level),
        "selection": [functools.partial(_selection, fit, label) for label in fit._outcome.selection],
        "path": [functools.partial(_path, fit)] if len(fit._outcome.details.get("path", ())) > 2 else [],
        "residuals": [functools.partial(_residuals, fit)],
    }
    names = list(available)[:-1] if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        check_choice("panel", name, available)
    panels = [panel for name in names for panel in available[name]]
    if not panels:
        raise ModelError(f"This fit has no {names} to draw. It has {[name for name in available if available[name]]}.")
    with figure_with(len(panels)) as (figure, all_axes):
        for panel, axes in zip(panels, all_axes):
            panel(axes)
    return figure


def _drawable(axes: Any, values: Any) -> Any:
    """Dates as Matplotlib can place them. A model calendar's dates become years with a fraction."""
    values = np.asarray(values.dt.tz_localize(None) if getattr(getattr(values, "dt", None), "tz", None) else values)
    if values.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if len(values) and hasattr(values[0], "calendar"):
        calendar = ModelDates(values[0].calendar)
        year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(calendar.calendar, 365.2425)
        return 1970 + calendar.encode(values, "date") / year
    return values


def _band(axes: Any, frame: pd.DataFrame, colour: str) -> Any:
    x = _drawable(axes, frame.iloc[:, 0])
    if x.dtype.kind == "O":
        reach = [frame["estimate"] - frame["lower"], frame["upper"] - frame["estimate"]]
        return axes.errorbar(np.arange(len(x)), frame["estimate"], reach, fmt="o", color=colour)
    (line,) = axes.plot(x, frame["estimate"], color=colour, linewidth=2)
    # Where rows run out a band can be vast. It may leave the picture there, and does not set the scale.
    view = axes.dataLim.frozen()
    reach = 2 * (frame["upper"] - frame["lower"]).median() + (frame["estimate"].max() - frame["estimate"].min()) / 2
    lowest = max(frame["lower"].min(), frame["estimate"].min() - reach)
    highest = min(frame["upper"].max(), frame["estimate"].max() + reach)
    upper = frame["upper"].clip(upper=highest + 1e4 * (highest - lowest))
    axes.fill_between(x, frame["lower"], upper, color=colour, alpha=0.2, linewidth=0)
    axes.dataLim.set(view)
    axes.update_datalim([(0, lowest), (0, highest)], updatex=False)
    return line


def _data(fit: Fit, level: float, axes: Any) -> None:
    forms = list(fit.model.forms.values())
    # The axis is the covariate that the components follow, or failing that the weights' covariate.
    own = [form for key, form in fit.model.forms.items() if not key.endswith(".weight")]
    along = [form for form in [*own, *forms] if isinstance(form, Local) or predictors(form)]
    if along:
        _scatter(fit, level, axes, along[0])
    else:
        _histogram(fit, axes)


def _scatter(fit: Fit, level: float, axes: Any, form: Any) -> None:
    estimate = fit._estimate
    dataset, structure = estimate.lowered.dataset, estimate.lowered.structure
    where = points.resolve(estimate, [form], None, hold_others=True)
    (label,) = where.shown
    random = np.random.default_rng(0)
    rows = dataset.take(random.permutation(np.flatnonzero(dataset.weights > 0))[:_MOST_DOTS])
    coding = (
        Numbers() if label == INDEX and isinstance(getattr(form, "covariate", None), Index) else dataset.codings[label]
    )
    x = points.positions(estimate, form.window, rows) if isinstance(form, Local) else rows.columns[label]
    if isinstance(form, Local) and form.period is not None:
        first = points.grid_of(estimate, form.window)[0]
        x = first + (x - first) % form.period
    if isinstance(coding, Levels):
        x = x + random.uniform(-0.15, 0.15, len(x))
        axes.set_xticks(range(len(coding.levels)), coding.levels, parse_math=False)
    else:
        x = _drawable(axes, pd.Series(coding.decode(x)))
    jitter = random.uniform(-0.2, 0.2, len(x)) * structure.is_discrete
    likeliest = np.argmax(rowwise.on_dataset(estimate, rowwise.membership, rows), axis=1)
    axes.scatter(
        x,
        rows.y + jitter,
        s=9,
        c=[f"C{c}" for c in likeliest],
        alpha=np.clip(12 / len(x) ** 0.5, 0.2, 0.8),
        linewidths=0,
    )

    handles, windows = {}, (form.window,) if isinstance(form, Local) else ()
    for c, name in enumerate(structure.names):
        request = curves.Request(quantities.ComponentMean(c), where, windows=windows)
        handles[name] = _band(axes, curves.answer(estimate, request, level), f"C{c}")
    add_legend(axes, handles)
    others = set(dataset.columns) - set(form.columns if isinstance(form, Local) else [label])
    title = "Component means" + (", other columns at their medians" if others else "")
    axes.set(xlabel=label, ylabel=fit.response, title=title)


def _histogram(fit: Fit, axes: Any) -> None:
    estimate = fit._estimate
    dataset, structure = estimate.lowered.dataset, estimate.lowered.structure
    y, weights = dataset.y[dataset.used], dataset.weights[dataset.used]
    lowest, lower, upper, highest = quantiles(y, weights, np.array([0, 0.25, 0.75, 1]))
    reach = 12 * (upper - lower) or np.inf
    lowest, highest = max(lowest, lower - reach), min(highest, upper + reach)
    if structure.is_discrete:
        step = np.ceil((highest - lowest + 1) / 100)
        edges = np.arange(lowest - 0.5, highest + step, step)
        at = np.arange(lowest, highest + 1, step)
    else:
        edges = np.linspace(lowest, highest + (highest == lowest), int(np.clip(2.5 * weights.sum() ** 0.4, 10, 70)))
        at = np.linspace(1.5 * edges[0] - 0.5 * edges[1], 1.5 * edges[-1] - 0.5 * edges[-2], 280)
        at = at[at != 0]
    at_atom = (y == 0) & (structure.atom is not None and not structure.is_discrete)
    heights = np.histogram(y, edges, weights=weights * ~at_atom)[0] / weights.sum() / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color="0.85")

    # Known columns differ from row to row, so the fitted density is averaged over some of the rows.
    rows = np.flatnonzero(dataset.weights > 0)
    rows = rows[:: -(-len(rows) // 100)] if dataset.columns else rows[:1]
    grid = replace(dataset.take(np.repeat(rows, len(at))), y=np.tile(at, len(rows)))
    parts = rowwise.on_dataset(estimate, rowwise.part_densities, grid).reshape(len(rows), len(at), -1)
    parts = np.average(parts, axis=0, weights=dataset.weights[rows])
    style = {"marker": "."} if structure.is_discrete else {}
    drawn = range(len(structure.names)) if structure.is_discrete else structure.spread_out
    handles = {structure.names[c]: axes.plot(at, parts[:, c], color=f"C{c}", **style)[0] for c in drawn}
    if len(handles) > 1:
        handles["mixture"] = axes.plot(at, parts.sum(axis=1), "--", color="0.15", linewidth=1)[0]
    add_legend(axes, handles)
    title = "Fitted parts" + (
        f"; {weights @ at_atom / weights.sum():.0%} exact zeros not shown" if at_atom.any() else ""
    )
    axes.set(xlabel=fit.response, ylabel="probability" if structure.is_discrete else "density", title=title)


def _curve_panels(fit: Fit, level: float) -> list[Panel]:
    """A panel for each parameter name and covariate, shared by the components."""
    groups: dict[tuple[str, str | None, Any], list[str]] = {}
    panels: list[Panel] = []
    for key, form in fit.model.forms.items():
        parameter, unknown = key.rpartition(".")[2], fit._estimate.lowered.structure.supplier(key)
        if isinstance(form, Mixing):
            panels.append(functools.partial(_mixing_density, fit, key, level))
        elif isinstance(form, Local) and form.slopes:
            for term in fit.terms[key]:
                groups.setdefault((parameter, term, form.window), []).append(key)
        elif unknown and (isinstance(form, Local) or predictors(form)) and not unknown.domain.shifts:
            groups.setdefault((parameter, None, form), []).append(key)  # locations are drawn over the data
    return panels + [functools.partial(_curves, fit, level, *group, keys) for group, keys in groups.items()]


def _curves(fit: Fit, level: float, parameter: str, term: str | None, form: Any, keys: list[str], axes: Any) -> None:
    estimate, handles = fit._estimate, {}
    where = points.resolve(estimate, [form], None, hold_others=True)
    for key in keys:
        request = curves.curve_request(estimate, {}, key, where, term)
        name = key.rpartition(".")[0]
        handles[name] = _band(axes, curves.answer(estimate, request, level), f"C{fit.model.names.index(name)}")
    add_legend(axes, handles)
    (label,) = where.shown
    if isinstance(coding := estimate.lowered.dataset.codings.get(label), Levels):
        axes.set_xticks(range(len(coding.levels)), coding.levels, parse_math=False)
    axes.set(xlabel=label, ylabel=parameter if term is None else f"{parameter}: {term}")
    if parameter == "weight" and term is None:
        axes.set_ylim(-0.02, 1.02)


def _mixing_density(fit: Fit, key: str, level: float, axes: Any) -> None:
    colour, grid = f"C{fit.model.names.index(key.rpartition('.')[0])}", fit.grids[key]
    if fit.method == "npmle":
        atoms = fit.atoms  # type: ignore[attr-defined]
        axes.vlines(atoms["location"], 0, atoms["mass"], color=colour, linewidth=2)
        axes.set(xlim=(grid[0] - 0.02 * np.ptp(grid), grid[-1] + 0.02 * np.ptp(grid)), ylabel="mass")
    else:
        _band(axes, fit.curve(key, level=level), colour)
        axes.set(ylabel="density")
    axes.set(xlabel=key, title="Mixing distribution", ylim=(0, None))


def _selection(fit: Fit, label: str, axes: Any) -> None:
    from matplotlib.ticker import FormatStrFormatter

    candidates, scores = fit._outcome.selection[label]
    axes.semilogx(candidates, scores - np.nanmin(scores), ".-", color="0.25")
    axes.axvline(fit.bandwidths[label], color="0.5", linestyle="--")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    rule = fit.model.windows[fit.program.window_labels.index(label)].bandwidth
    axes.set(xlabel=f"bandwidth for {label}", ylabel=f"{rule} score above its least")


def _path(fit: Fit, axes: Any) -> None:
    path = fit._outcome.details["path"]
    axes.plot(np.arange(1, len(path)), path[1:], ".-" if len(path) < 60 else "-", color="0.25")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="step", ylabel="log-likelihood")


def _residuals(fit: Fit, axes: Any) -> None:
    weights, residuals = fit._estimate.lowered.dataset.weights, fit.residuals()
    order = np.argsort(np.where(weights > 0, residuals, np.inf))[: np.count_nonzero(weights)]
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    axes.plot(ndtri(levels), residuals[order], ".", markersize=3)
    axes.axline((0, 0), slope=1, color="0.4", linestyle="--")
    axes.set(xlabel="normal quantile", ylabel="quantile residual")
