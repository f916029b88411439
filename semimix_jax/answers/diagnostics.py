"""Reasons to doubt a fit, each as a sentence that names the cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.answers import points, unsupported
from semimix_jax.answers.facts import degrees_of_freedom
from semimix_jax.compiler.options import dtype_of
from semimix_jax.data.dataset import Dataset
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.inference.estimate import Estimate
from semimix_jax.language.forms import Mixing
from semimix_jax.model.structure import WEIGHTS
from semimix_jax.runtime.bandwidths import edge_notes
from semimix_jax.runtime.search import Report

NO_ROWS = 1e-4
_MOST_UNRESOLVED = 0.05


def doubts(estimate: Estimate, report: Report) -> list[str]:
    lost = unidentified(estimate, report)  # their values are arbitrary, so a boundary means nothing
    # No signal is a finding, which the checks of a test report.
    lost |= {
        key
        for u in estimate.job.structure.formulas
        if estimate.job.structure.with_role("effects") and u.name == WEIGHTS and u.smoother is None
        for key in u.keys
    }
    informed = [u for u in estimate.job.structure.formulas if u.design is None and not u.base and u.keys[0] not in lost]
    boundaries = [doubt for unknown in informed for doubt in unsupported.closed_ends(estimate, unknown)]
    return [
        *_data(estimate),
        *_solver(estimate, report),
        *_windows(estimate),
        *edge_notes(estimate.job, estimate.state),
        *unsupported.separation(estimate),
        *unsupported.tangled(estimate),
        *(text for name, text in unsupported.open_ends(estimate) if name not in lost),
        *boundaries,
        *_components(estimate, report),
        *_mixing_ends(estimate),
        *_mixing_grid(estimate, report),
    ]


def unidentified(estimate: Estimate, report: Report) -> frozenset[str]:
    """The parameters that belong only to components with no rows."""
    is_empty = np.asarray(report.component_rows) < NO_ROWS
    unknowns = estimate.job.structure.unknowns
    return frozenset(key for u in unknowns if u.uses and all(is_empty[c] for c, _ in u.uses) for key in u.keys)


def missing_values(dataset: Dataset) -> str:
    columns = {dataset.response: dataset.y, **dataset.columns, "case_weights": dataset.case_weights}
    return f"a missing value in {', '.join(repr(name) for name, column in columns.items() if np.isnan(column).any())}"


def _data(estimate: Estimate) -> Iterator[str]:
    dataset = estimate.job.dataset
    if dropped := int(np.sum(~dataset.complete)):
        yield f"{dropped} of {len(dataset)} rows were dropped for {missing_values(dataset)}."
    yield from estimate.job.notes


def _solver(estimate: Estimate, report: Report) -> Iterator[str]:
    if not report.solution.converged:
        structure = estimate.job.structure
        remedies = {
            "fewer components": len(structure.spread_out) > 1,
            "a larger bandwidth": bool(structure.smoothers),
            "fewer predictors": any(unknown.design is not None for unknown in structure.formulas),
            "dtype='float64'": dtype_of(estimate.job.options) == "float32",
            "a higher max_steps=": True,
        }
        advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
        yield f"The fit did not converge in {report.solution.steps} steps. Try {advice}."
    if not np.isfinite(report.log_likelihood):
        yield "Some rows have no probability under the fit, so its log-likelihood is not finite. Look for outliers."


def _windows(estimate: Estimate) -> Iterator[str]:
    job = estimate.job
    for window, empty, label in zip(job.model.windows, estimate.empty, job.program.window_labels):
        if empty.any():
            yield (
                f"{empty.sum()} of {len(empty)} grid points along {label} have empty windows, with no rows in reach "
                f"of the kernel, so the curves are NaN there. {unsupported.remedy_for_thin_windows(estimate, window)}"
            )
        number = job.model.windows.index(window)
        designs = [u.design for u in job.structure.formulas if u.smoother == number and u.design is not None]
        needed = 1 + max((len(job.program.units.transforms[design]) for design in designs), default=0)
        if designs and (thin := np.sum((estimate.window_rows[number] < needed) & ~empty)):
            yield (
                f"{thin} grid points along {label} have too few rows in reach for their slopes, so the estimates "
                f"there are unreliable. {unsupported.remedy_for_thin_windows(estimate, window)}"
            )
        if isinstance(window.grid, tuple) and window.period is None and job.program.method != "local":
            grid, at = points.grid_of(estimate, window), points.positions(estimate, window, job.dataset)
            if (beyond := np.mean((at < grid[0]) | (at > grid[-1]))) > 0.25:
                yield (
                    f"{beyond:.0%} of the rows lie beyond the grid of {label}, and are fitted by its end "
                    "values. Widen it."
                )


def _components(estimate: Estimate, report: Report) -> Iterator[str]:
    structure, rows = estimate.job.structure, np.asarray(report.component_rows)
    if structure.with_role("effects"):  # it has checks of its own
        return
    if lost := sorted(unidentified(estimate, report)):
        yield (
            f"No rows inform {', '.join(lost)}, so their values are arbitrary and have no standard "
            "errors. Drop the component."
        )
    elif report.penalty >= COLLAPSE_PENALTY:
        spreads = [estimate.state[u.name] for u in structure.formulas if u.domain.is_spread and u.design is None]
        if not any(np.any(estimate.program.problem.at_floor(spread)) for spread in spreads):  # or that is said already
            yield "A component has collapsed onto a point. The data may not support so many components: use fewer."
    elif report.penalty > 0:
        thin = min(structure.spread_out, key=lambda c: rows[c])
        yield (
            f"Component {structure.names[thin]!r} rests on about {rows[thin]:.1f} rows, too few for its parameters. "
            "They may be outliers, or there may be too many components."
        )
    elif "merge_loss" in report.details:
        pair, loss = np.asarray(report.details["closest_pair"]), float(report.details["merge_loss"])
        own = structure.owned_by(int(pair[0]))
        weights = [u for u in structure.formulas if u.role == "weights"]
        cost = degrees_of_freedom(estimate, own) + degrees_of_freedom(estimate, weights) / (len(structure.names) - 1)
        if loss < cost + 3:
            yield (
                f"Merging components {structure.names[pair[0]]!r} and {structure.names[pair[1]]!r} would lose only "
                f"{max(loss, 0):.1f} of log-likelihood. There may be too many components: see sm.select or sm.compare."
            )


def _mixing_ends(estimate: Estimate) -> Iterator[str]:
    if (unknown := estimate.job.structure.with_role("mixing")) is None:
        return
    masses, form = np.asarray(estimate.state[unknown.name]), estimate.job.model.forms[unknown.name]
    density, reach = masses / estimate.program.units.mixing_widths, max(1, len(masses) // 25)
    for side, inward, natural in (("lower", 1, unknown.domain.lower), ("upper", -1, unknown.domain.upper)):
        end, near = getattr(form, side), density[::inward]
        piled = masses[::inward][:reach].sum() > 0.02 and near[0] > 1.2 * near[reach : 3 * reach].mean()
        if piled and end != natural:  # at the domain's own end, mass can truly lie
            yield (
                f"The mixing density of {unknown.name} piles up at the {side} end of its interval, "
                f"{end:g}. Widen the interval."
            )


def _mixing_grid(estimate: Estimate, report: Report) -> Iterator[str]:
    if (share := float(report.details.get("unresolved", 0))) > _MOST_UNRESOLVED:
        ((key, form),) = ((k, f) for k, f in estimate.job.model.forms.items() if isinstance(f, Mixing))
        yield (
            f"The grid of {key} is too coarse: {share:.0%} of the rows fix it more finely than the spacing of "
            f"{(form.upper - form.lower) / (form.grid - 1):.3g}, so their posterior means are pulled to grid points. "
            "Use a larger grid= or a narrower interval."
        )
