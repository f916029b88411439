"""Values that a user gives for parameters, checked and turned into entries of a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.compiler.lowering import Job
from semimix_jax.data.designs import coded_terms
from semimix_jax.errors import ModelError, suggest
from semimix_jax.language.forms import Mixing
from semimix_jax.model.effects import effect_nodes, node_widths
from semimix_jax.model.evaluation import INDEX_MARGIN
from semimix_jax.model.problem import State
from semimix_jax.model.structure import GAP, INDEX, Unknown


def user_grid(job: Job, smoother: int, direction: Any = None) -> np.ndarray:
    """A smoother's grid in the covariate's units (days, for dates)."""
    program = job.program
    settings, origin, span = (
        program.problem.smoothers[smoother],
        program.units.origins[smoother],
        program.units.spans[smoother],
    )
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
    keys = [key for unknown in structure.unknowns for key in unknown.keys]
    for key in params:
        if key in job.model.forms and key not in keys:
            raise ModelError(f"{key!r} is declared as known, so it takes no value here. Leave it out.")
        if key not in keys:
            raise ModelError(f"The model has no unknown {key!r}. {suggest(key, keys)}")
    state: dict[str, Any] = {}
    for unknown in sorted(structure.unknowns, key=lambda unknown: unknown.role != "index"):
        values = {key: _value(job, unknown, key, params[key], state) for key in unknown.keys if key in params}
        if unknown.role == "parameter" and len({value.tobytes() for value in values.values()}) > 1:
            raise ModelError(f"{list(values)} are tied, but were given different values. Give one of them.")
        if values and unknown.role not in ("density", "kernel"):
            value = _all_weights(unknown, values) if unknown.by_component else next(iter(values.values()))
            state[unknown.name] = np.asarray(job.program.units.to_standard(unknown, value))
    return state


def _value(job: Job, unknown: Unknown, key: str, given: Any, state: State) -> np.ndarray:
    grid, form = None, job.model.forms.get(key)
    if unknown.role in ("density", "kernel"):
        return np.zeros(())
    if unknown.role == "effects":
        grid = effect_nodes(job.program.problem.constants[GAP])
        given = given(grid) * node_widths() if callable(given) else given  # a function is a density
    elif isinstance(form, Mixing):
        grid = np.linspace(form.lower, form.upper, form.grid)
    elif unknown.is_formula and unknown.smoother is not None:
        grid = user_grid(job, unknown.smoother, state.get(INDEX))
    shape: tuple[int, ...] = () if grid is None else grid.shape
    if unknown.role == "index" and unknown.smoother is not None:
        shape = job.program.units.origins[unknown.smoother].shape
    if unknown.design is not None:
        shape = (*shape, len(job.program.units.transforms[unknown.design]))
    try:
        value = np.asarray(given(grid) if callable(given) and grid is not None else given, float)
        if unknown.design is not None and value.shape[-1:] != shape[-1:] and shape[-1] > 1:
            value = _from_every_cell(job, unknown.design, value)
        value = np.broadcast_to(value, shape)
    except (TypeError, ValueError):
        layout = ", the intercept and then the slopes" if unknown.design is not None else ""
        also = "" if grid is None else "; a constant or a function of the grid also works"
        raise ModelError(
            f"{key!r} needs numbers of shape {shape}{layout}{also}. Got shape {np.shape(given)}."
        ) from None
    return _checked(unknown, key, _without_gaps(value) if grid is not None else value, job)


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


def _checked(unknown: Unknown, key: str, value: np.ndarray, job: Job) -> np.ndarray:
    if unknown.role in ("mixing", "effects"):
        if not (np.isfinite(value).all() and value.min() >= 0 and value.max() > 0):
            raise ModelError(f"{key!r} must be a density: finite, non-negative and not all zero.")
        return value / (value @ job.program.units.mixing_widths if unknown.role == "mixing" else value.sum())
    inside = np.isfinite(value) if unknown.design is not None else unknown.domain.contains(value)
    if not np.all(inside):
        wanted = "a finite number" if unknown.design is not None else unknown.domain.description
        raise ModelError(f"Each value of {key!r} must be {wanted}; got {value[~inside].flat[0]:g}.")
    if unknown.role == "index" and not value.any():
        raise ModelError("'index' must be a direction, so it cannot be all zeros.")
    return value / np.linalg.norm(value) if unknown.role == "index" else value


def _all_weights(unknown: Unknown, values: dict[str, np.ndarray]) -> np.ndarray:
    total, missing = sum(values.values(), np.zeros(())), len(unknown.keys) - len(values)
    if unknown.design is not None or unknown.base:
        stacked = np.stack([values.get(key, 0 * total) for key in unknown.keys])
        return stacked - stacked[0]
    if np.any(total > 1 + 1e-5) or (not missing and np.any(total < 1 - 1e-5)):
        worst = total.flat[np.argmax(np.abs(total - 1) if not missing else total)]
        raise ModelError(
            f"The weights must sum to 1, but those given sum to {worst:g}. Leave one out to have it filled in."
        )
    return np.stack([values.get(key, np.maximum(1 - total, 0) / max(missing, 1)) for key in unknown.keys])
