"""Values that a user gives for parameters, checked and turned into entries of a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.views import view_of
from semimix_jax.core.problem import INDEX, State
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.designs import coded_terms
from semimix_jax.errors import ModelError, suggest


def state_from(job: Job, params: Mapping[str, Any] | None) -> State:
    """The entries that `params` determines. Weights that it leaves out share what remains."""
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise ModelError(f"Give parameters as a mapping such as {{'c0.mean': 1.0}}; got {type(params).__name__}.")
    structure = job.structure
    keys = [key for unknown in structure.entries for key in unknown.keys]
    for key in params:
        if key in job.model.forms and key not in keys:
            raise ModelError(f"{key!r} is declared as known, so it takes no value here. Leave it out.")
        if key not in keys:
            raise ModelError(f"The model has no unknown {key!r}. {suggest(key, keys)}")
    state: dict[str, Any] = {}
    for unknown in sorted(structure.entries, key=lambda unknown: unknown.name != INDEX):  # grids follow it
        given = [key for key in unknown.keys if key in params and not unknown.form.is_derived]
        if given:
            values = {key: _value(job, unknown, key, params[key], state) for key in given}
            state[unknown.name] = unknown.form.from_reported(unknown, values, job.program.units)
    return state


def _value(job: Job, unknown: Unknown, key: str, given: Any, state: State) -> np.ndarray:
    """Numbers, or a function of the grids, in the shape of an entry of `Fit.params`."""
    view = view_of(job, unknown, key, state)
    shape, grids = (
        view.shape or tuple(map(len, unknown.form.axes(unknown).values())),
        [grid.points for grid in view.grids],
    )
    try:
        value = np.asarray(unknown.form.from_function(given, *grids) if callable(given) and grids else given, float)
        if view.levels and grids and value.shape == shape[:-1]:  # one curve serves every level
            value = value[..., None]
        if unknown.design is not None and value.shape[-1:] != shape[-1:] and predictor_sets(job.model)[unknown.design]:
            value = _from_every_cell(job, unknown.design, value)
        value = np.broadcast_to(value, shape)
    except (TypeError, ValueError):
        layout = ", the intercept and then the slopes" * (list(view.coefficients[:1]) == ["intercept"])
        layout += ", one for each level" * bool(view.levels)
        also = "; a constant or a function of the grid also works" * bool(grids)
        raise ModelError(
            f"{key!r} needs numbers of shape {shape}{layout}{also}. Got shape {np.shape(given)}."
        ) from None
    return _without_gaps(value) if grids else value


def _from_every_cell(job: Job, design: int, value: np.ndarray) -> np.ndarray:
    """The coefficients that match an intercept and a value for every cell. Any other length raises `ValueError`."""
    names, rows = predictor_sets(job.model)[design], job.dataset.take(job.dataset.used)
    cells = [cell for term in coded_terms(names, rows.codings) for cell in term.cells()]
    if value.shape[-1:] != (1 + len(cells),):
        raise ValueError
    coded, full = (np.vstack([np.ones(len(rows)), part]) for part in (rows.design(names), rows.multiplied(cells)))
    return value @ np.linalg.lstsq(coded.T, full.T)[0].T


def _without_gaps(curve: np.ndarray) -> np.ndarray:
    """Fill a fit's empty windows, so that its parameters can start another."""
    gaps = np.isnan(curve)
    return curve if not gaps.any() or gaps.all() else np.where(gaps, np.nanmean(curve, axis=0), curve)
