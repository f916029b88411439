"""Smoothers in the user's units, as fits and batches keep them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import INDEX, State
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.kernels.windows import with_smoother
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.terms.lengths import MAX_GRID
from semimix_jax.terms.local import Local, user_grid, window_of
from semimix_jax.terms.view import Placed


def with_smoothers(
    program: Program, state: State, bandwidths: Sequence[Scalar | None], grids: Sequence[AnyArray | None]
) -> Program:
    """The program at recorded bandwidths and grids, in the user's units. One that is None stays as it is."""
    units = program.units
    for number, (bandwidth, grid) in enumerate(zip(bandwidths, grids)):
        origin: AnyArray = units.origins[number]
        span = units.spans[number]
        if bandwidth is not None:
            program = with_smoother(program, number, bandwidth=bandwidth / span)
        if grid is not None and program.problem.smoothers[number].follows is not None:
            origin = state[INDEX] @ origin
            program = with_smoother(program, number, follows=np.bool_(False))
        if grid is not None:
            program = with_smoother(program, number, grid=(grid - origin) / span)
    return program


def user_grids(job: Job, state: State) -> list[np.ndarray]:
    fit = Placed(job.dataset, job.program.problem, job.program.units, state)
    return [user_grid(window, number, fit) for number, window in enumerate(job.model.windows)]


def smoothers_to_plain(job: Job, state: State, empty: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    each = zip(job.program.problem.smoothers, job.program.units.spans, user_grids(job, state), empty)
    return [
        {"bandwidth": float(smoother.bandwidth * span), "grid": grid, "empty": is_empty}
        for smoother, span, grid, is_empty in each
    ]


def has_vertices(program: Program) -> bool:
    return any(smoother.vertices for smoother in program.problem.smoothers)


def with_windows(model: Mixture, **settings: Any) -> Mixture:
    """The model with these settings in every `Local`."""
    return model.map_forms(lambda form: replace(form, **settings) if isinstance(form, Local) else form)


def with_fine_grids(model: Mixture, params: Mapping[str, Any]) -> Mixture:
    """For a simulation. With no values tied to the declared grids, fine ones follow the given functions closely."""
    of_curves = (value for key, value in params.items() if window_of(model.forms.get(key)))
    are_free = all(callable(value) or np.ndim(value) == 0 for value in of_curves)
    return with_windows(model, grid=MAX_GRID) if are_free else model


def recorded_smoothers(program: Program, state: State, own_grids: list[bool]) -> dict[str, Any]:
    """What a batch keeps of one series: its bandwidths, and the grids that follow its fit or its own columns."""
    units, record = program.units, {}
    for number, (smoother, grid) in enumerate(zip(program.problem.smoothers, program.evaluate(state).grids)):
        record[f"bandwidth/{number}"] = smoother.bandwidth * units.spans[number]
        if smoother.follows is not None:
            record[f"grid/{INDEX}"] = state[INDEX] @ units.origins[number] + units.spans[number] * grid
        elif own_grids[number]:
            record[f"grid/{number}"] = units.origins[number] + units.spans[number] * grid
    return record


def with_recorded_smoothers(
    program: Program, state: State, record: Mapping[str, Any], rules: tuple[bool, ...], *, is_final: bool
) -> Program:
    """The inverse of that. `rules` says which bandwidths are the series' own. Until the end an index still turns."""
    bandwidths = [record[f"bandwidth/{k}"] if is_own else None for k, is_own in enumerate(rules)]
    follows = (is_final and smoother.follows is not None for smoother in program.problem.smoothers)
    return with_smoothers(program, state, bandwidths, [record[f"grid/{INDEX}"] if own else None for own in follows])


def has_rules(template: Job) -> tuple[bool, ...]:
    return tuple(isinstance(window.bandwidth, str) for window in template.model.windows)


def bandwidths_of(job: Job) -> dict[str, float]:
    """In their covariates' units. One that was given is returned as it was, and not by way of standard units."""
    program = job.program
    each = zip(program.window_labels, job.model.windows, program.problem.smoothers, program.units.spans)
    return {
        label: float(smoother.bandwidth * span) if isinstance(window.bandwidth, str) else window.bandwidth
        for label, window, smoother, span in each
    }


def grid_names(job: Job) -> dict[str, str]:
    """For each key of a curve, what a batch calls its grid: as it does its bandwidth."""
    labels = [f"{label}_grid" if label == INDEX else label for label in job.program.window_labels]
    return {key: labels[cast(int, curve.smoother)] for curve in job.structure.curves for key in curve.keys}
