"""The panels of `Fit.plot`."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from semimix_jax.ask import curves, points, rowwise
from semimix_jax.ask.diagnostics.residuals import Residuals
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.ask.outliers import outlying_rows
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.describe import quantiles
from semimix_jax.errors import ModelError, check_choice
from semimix_jax.infer import quantities
from semimix_jax.labels.grouped import Grouped
from semimix_jax.methods.kernels.panels import selection_panel
from semimix_jax.methods.penalised.panels import term_panels
from semimix_jax.results.plots.canvas import add_legend, add_note, figure_with
from semimix_jax.results.plots.checks import quantile_plot
from semimix_jax.results.plots.densities import density_panels, tested_signal
from semimix_jax.results.plots.labels import (
    draw_trajectories,
    series_panels,
    trajectories_by_position,
    transition_panels,
)
from semimix_jax.results.plots.slices import Shown, Slice
from semimix_jax.results.plots.thinning import say_if_thinned, thinned
from semimix_jax.terms.base import columns_read, design_of, is_random, offsets_of, parts_of
from semimix_jax.terms.view import Grid, View

_MOST_DOTS = 5000
_CUT_OFF = 0.2  # the default of `discoveries`
_OTHERS_HELD = "other columns at their medians or first levels"

Panel = Callable[[Axes], None]


def plot_fit(fit: FitNumbers, wanted: str | Sequence[str] | None, level: float) -> Figure:
    sample = Shown(fit)
    available: dict[str, list[Panel]] = {
        "data": [*series_panels(sample), *_data_panels(sample, level)],
        "curves": [*transition_panels(fit), *_curve_panels(sample, level)],
        "selection": [functools.partial(selection_panel, fit, label) for label in fit._selection],
        "path": [functools.partial(_path, fit)] if len(fit._details.get("path", ())) > 2 else [],
        "profile": [functools.partial(_profile, fit, level)] if "weak" in fit._details else [],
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


def _covariates(key: str, fit: FitNumbers) -> list[Grid]:
    """What a parameter or a term is drawn along. Slopes that vary have panels of their own, along their curve."""
    job, view = fit._estimate.job, fit._estimate.views.get(key, View())
    if len(view.grids) > 1:  # a surface's grids are coarse
        return [replace(points.line_along(job, grid.axis.label), period=grid.period) for grid in view.grids]
    if view.along:
        return list(view.grids)
    design = design_of(fit.model.forms[key])
    return [
        points.line_along(job, name) for name in dict.fromkeys(design.columns(job.dataset.columns) if design else ())
    ]


def _identity(along: Grid) -> Hashable:
    """What the grids of one panel have in common."""
    return along.axis, along.period


def _data_panels(sample: Shown, level: float) -> list[Panel]:
    """A panel for each covariate of the locations; failing that, of the other parameters, or of the weights."""
    fit, structure = sample.fit, sample.fit._estimate.job.structure
    varying = [(structure.supplier(key), along) for key in fit.model.forms for along in _covariates(key, fit)]
    own = [(unknown, along) for unknown, along in varying if unknown and unknown.uses]
    of_locations = [(unknown, along) for unknown, along in own if structure.base_of(unknown).domain.shifts]
    chosen: dict[Hashable, Grid] = {}
    for _, along in of_locations or own or varying:
        chosen.setdefault(_identity(along), along)
    panels: list[Panel] = [functools.partial(_scatter, sample, level, along) for along in chosen.values()]
    if not own and isinstance(fit.model.labels, Grouped):
        panels.insert(0, functools.partial(trajectories_by_position, sample))
    return [functools.partial(_histogram, fit)] * (tested_signal(structure) is not None or not chosen) + panels


def _scatter(sample: Shown, level: float, along: Grid, axes: Axes) -> None:
    view, structure = Slice(sample, along), sample.fit._estimate.job.structure
    dots = thinned(view.x, sample.rows.y, _MOST_DOTS)
    x, y = view.ruler.place(view.x[dots]), sample.rows.y[dots]
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, (2, len(y)))
    colours = to_rgba_array([f"C{c}" for c in range(len(structure.names))])
    view.is_joined = draw_trajectories(sample, view.ruler.place(view.x), axes)
    if not view.is_joined:
        say_if_thinned(axes, len(dots), sample.count, "rows")
        axes.scatter(
            x + jitter[0] if view.has_levels else x,
            y + jitter[1] * structure.is_discrete,
            s=9,
            c=colours[np.argmax(sample.membership[dots], axis=1)],
            alpha=np.clip(12 / len(y) ** 0.5, 0.2, 0.8) / (1 + view.has_levels),
            linewidths=0,
        )
    handles, behind = {}, [each for each in sample.fit._estimate.views.values() if along in each.grids]
    for c, name in enumerate(structure.names):
        request = curves.Request(quantities.mean_of(structure, c), view.points, views=behind)
        handles[name] = view.draw(axes, request, level, [c], f"C{c}", (c + 0.5) / len(structure.names))
        handles[name].set_path_effects([withStroke(linewidth=4.5, foreground="white")] * view.is_joined)
    add_legend(axes, handles)
    view.ruler.mark(axes)
    has_others = _covariate_names(sample) - set(along.axis.columns)
    axes.set(ylabel=sample.fit.response, title=f"Means, {_OTHERS_HELD}" if has_others else "Component means")


def _covariate_names(sample: Shown) -> set[str]:
    """The columns that parameters depend on, or are."""
    forms = sample.fit.model.forms.values()
    known = {form for form in forms if isinstance(form, str)}
    return known.union(*(columns_read(form, sample.rows.columns) for form in forms))


def _histogram(fit: FitNumbers, axes: Axes) -> None:
    estimate = fit._estimate
    dataset, structure = estimate.job.dataset, estimate.job.structure
    is_outlier = outlying_rows(estimate.job)
    y, weights = (values[(dataset.weights > 0) & ~is_outlier] for values in (dataset.y, dataset.weights))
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
    grid = replace(dataset.take(np.repeat(rows, len(at))), y=np.tile(at, len(rows)), are_points=True)
    parts = rowwise.on_dataset(estimate, rowwise.part_densities, grid).reshape(len(rows), len(at), -1)
    parts = np.average(parts, axis=0, weights=dataset.weights[rows])
    marker = "." if structure.is_discrete else None
    drawn = range(len(structure.names)) if structure.is_discrete else structure.spread_out
    handles = {structure.names[c]: axes.plot(at, parts[:, c], color=f"C{c}", marker=marker)[0] for c in drawn}
    if len(handles) > 1:
        handles["mixture"] = axes.plot(at, parts.sum(axis=1), "--", color="0.15", linewidth=1)[0]
    if (signal := tested_signal(structure)) is not None:
        is_found = parts[:, 1 - signal] <= _CUT_OFF * parts.sum(axis=1)
        for edge in (at[1:] + at[:-1])[np.diff(is_found)] / 2:
            label = f"local rate {_CUT_OFF}" + ", on average" * bool(dataset.columns)
            handles[label] = axes.axvline(edge, color="C3", linestyle=":")
    add_legend(axes, handles)
    title = "Fitted parts"
    if at_atom.any():
        title += f"; {weights @ at_atom / weights.sum():.0%} exact zeros not shown"
    if (is_beyond := (y < lowest) | (y > highest)).any():
        furthest = y[np.argmax(np.maximum(lowest - y, y - highest))]
        add_note(axes, f"{weights @ is_beyond:,.10g} row(s) lie beyond the axis, as far as {furthest:.4g}")
    if is_outlier.any():
        title += f"; {dataset.weights @ is_outlier:.10g} outlier(s) not shown"
    axes.set(xlabel=fit.response, ylabel="probability" if structure.is_discrete else "density", title=title)


def _curve_panels(sample: Shown, level: float) -> list[Panel]:
    """A panel for each parameter name and covariate, shared by the components."""
    fit, apart = sample.fit, list[Panel]()
    shared: dict[Hashable, tuple[str, str | None, Grid, list[str]]] = {}

    def add(key: str, parameter: str, term: str | None, along: Grid) -> None:
        shared.setdefault((parameter, term, _identity(along)), (parameter, term, along, []))[-1].append(key)

    for key, form in fit.model.forms.items():
        if (unknown := fit._estimate.job.structure.supplier(key)) is None or is_random(form):
            continue
        view, parameter = fit._estimate.views[key], _parameter_name(fit, unknown)
        is_baseline = unknown.by_component and key == unknown.keys[0]
        if is_baseline and unknown.base:
            continue  # its terms are zero by definition
        if of_term := term_panels(sample, level, key, parameter):
            apart += [] if is_baseline and len(unknown.keys) == 2 else of_term  # one of two weights tells the other
        elif view.grids and view.coefficients:
            for term in view.coefficients:
                add(key, parameter, term, view.grids[0])
        elif not unknown.domain.shifts:  # locations are drawn over the data
            for along in _covariates(key, fit):
                add(key, parameter, None, along)
    return [
        *density_panels(fit, level),
        *(functools.partial(_curves, sample, level, *each) for each in shared.values()),
        *apart,
    ]


def _parameter_name(fit: FitNumbers, unknown: Unknown) -> str:
    """A smooth term is an effect on the link scale."""
    name = unknown.uses[0][1] if unknown.uses else "weight"
    if unknown.origin is not None:
        name = f"chance after {fit.model.names[unknown.origin]}"
    link = fit._estimate.job.structure.base_of(unknown).domain.link
    if unknown.base is None:
        return name
    return "effect on " + (
        f"log-odds of {name}" if unknown.by_component else f"{link} {name}".removeprefix("identity ")
    )


def _curves(
    sample: Shown, level: float, parameter: str, term: str | None, along: Grid, keys: list[str], axes: Axes
) -> None:
    view, model, handles = Slice(sample, along), sample.fit.model, {}
    for k, key in enumerate(keys):
        unknown = view.estimate.job.structure.supplier(key)
        assert unknown is not None
        position = unknown.keys.index(key)
        name = model.names[position if unknown.by_component else unknown.uses[position][0]]
        # A weight is known wherever there are rows, and a tied parameter wherever any of its users has some.
        owners = [c for c, _ in unknown.uses] or None
        request = curves.curve_request(view.estimate, key, view.points, term)
        handles[name] = view.draw(axes, request, level, owners, f"C{model.names.index(name)}", (k + 0.5) / len(keys))
    add_legend(axes, handles)
    view.ruler.mark(axes)
    axes.set(ylabel=parameter if term is None else f"{parameter}: {term}")
    forms = {key: model.forms[key] for key in keys}
    if any(len(_covariates(key, sample.fit)) > 1 or parts_of(form) or offsets_of(form) for key, form in forms.items()):
        axes.set(title=_OTHERS_HELD.capitalize())
    if unknown and unknown.by_component and unknown.base is None and term is None:
        axes.set_ylim(-0.02, 1.02)


def _profile(fit: Any, level: float, axes: Axes) -> None:
    (fit._null_profile if level == 0.95 else fit.profile(fit._null_key, level)).draw(axes)


def _path(fit: FitNumbers, axes: Axes) -> None:
    path = fit._details["path"]
    axes.plot(np.arange(1, len(path)), path[1:], ".-" if len(path) < 60 else "-", color="0.25")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="step", ylabel="log-likelihood")


def _residuals(fit: FitNumbers, axes: Axes) -> None:
    quantile_plot(Residuals.of(fit._estimate, seed=0), axes)
