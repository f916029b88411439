"""Values that a user gives for parameters, checked and turned into entries of a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.compiler.lowering import Job
from semimix_jax.core.evaluation import INDEX_MARGIN
from semimix_jax.core.problem import State
from semimix_jax.core.structure import INDEX
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.designs import coded_terms
from semimix_jax.errors import ModelError, suggest


def user_grid(job: Job, smoother: int, direction: Any = None) -> np.ndarray:
    """A smoother's grid in the covariate's units (days, for dates)."""
    program = job.program
    settings = program.problem.smoothers[smoother]
    origin, span = program.units.origins[smoother], program.units.spans[smoother]
    if settings.follows is None:
        declared = job.model.windows[smoother].grid
        exact = isinstance(declared, tuple) and isinstance(declared[0], float)
        return np.array(declared) if exact else origin + span * np.asarray(settings.grid, float)
    if direction is None:
        raise ModelError("Curves along an Index have no meaning without its direction. Give 'index' too.")
    if not settings.follows:
        return direction @ origin + span * np.asarray(settings.grid, float)
    positions = direction @ job.dataset.design(job.model.windows[smoother].columns)[:, job.dataset.used]
    margin = INDEX_MARGIN * np.ptp(positions)
    return np.linspace(positions.min() - margin, positions.max() + margin, len(settings.grid))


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
        given = [key for key in unknown.keys if key in params and not unknown.is_derived]
        if given and unknown.is_penalised:
            state[unknown.name] = unknown.from_reported({key: params[key] for key in given}, job.program.units)
        elif given:
            values = {key: _value(job, unknown, key, params[key], state) for key in given}
            state[unknown.name] = np.asarray(
                job.program.units.to_standard(unknown, unknown.link.joined(unknown, values))
            )
    return state


def _value(job: Job, unknown: Unknown, key: str, given: ArrayLike, state: State) -> np.ndarray:
    grid = unknown.declared_grid(job.model)
    if unknown.smoother is not None:
        grid = user_grid(job, unknown.smoother, state.get(INDEX))
    shape: tuple[int, ...] = () if grid is None else grid.shape
    if names := unknown.coefficient_names(job.model, job.dataset, job.program.units):
        shape = (*shape, len(names))
    try:
        value = np.asarray(unknown.from_function(given, grid) if callable(given) and grid is not None else given, float)
        if unknown.design is not None and value.shape[-1:] != shape[-1:] and predictor_sets(job.model)[unknown.design]:
            value = _from_every_cell(job, unknown.design, value)
        value = np.broadcast_to(value, shape)
    except (TypeError, ValueError):
        layout = ", the intercept and then the slopes" if names[:1] == ["intercept"] else ""
        also = "" if grid is None else "; a constant or a function of the grid also works"
        raise ModelError(
            f"{key!r} needs numbers of shape {shape}{layout}{also}. Got shape {np.shape(given)}."
        ) from None
    return unknown.checked(key, _without_gaps(value) if grid is not None else value, job.program.units)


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
