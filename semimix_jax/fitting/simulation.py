"""Drawing responses from a model at given parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.answers import rowwise
from semimix_jax.compiler.given import state_from, user_grid
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.portable import with_smoothers
from semimix_jax.data.dataset import read_covariates
from semimix_jax.errors import ModelError
from semimix_jax.inference.estimate import Estimate
from semimix_jax.language.forms import MAX_GRID, Local
from semimix_jax.language.mixture import Mixture
from semimix_jax.model.parts import POINTS_PER_BANDWIDTH
from semimix_jax.model.structure import BANDWIDTH, INDEX
from semimix_jax.smoothing.density import LATTICE_POINTS


def simulate(model: Mixture, params: Mapping[str, Any], data: Any, seed: int = 0) -> np.ndarray:
    """Draw a response for each row of `data`.

    Args:
        model: The declaration.
        params: A value for every unknown, keyed like `Fit.params`; one weight may be left out. A curve or a
            mixing density is a function, a constant, or its values on the grid. A `Symmetric`'s density is a
            function of the distance from its centre, or a pair of distances and heights. A `Shifted`'s
            effects are a density, as a function of the effect in spreads of the base.
        data: The covariates, or with none a count of rows.
        seed: Seeds the draws.

    Example:
        ```python
        y = sm.simulate(model, {"dry.weight": 0.3, "wet.prob": lambda day: 0.5 + 0.2 * np.cos(day / 58)}, weeks)
        ```
    """
    if not isinstance(model, Mixture) or not isinstance(params, Mapping):
        raise ModelError("simulate takes a Mixture, a mapping of its parameters' values, and the covariates.")
    if all(
        callable(value) or np.ndim(value) == 0
        for key, value in params.items()
        if isinstance(model.forms.get(key), Local)
    ):
        # With no values tied to the declared grid, a fine one follows the functions closely.
        model = model.map_forms(lambda form: replace(form, grid=MAX_GRID) if isinstance(form, Local) else form)
    dataset = read_covariates(model, data)
    if not dataset.has_covariates.any():
        return np.full(len(dataset), np.nan)
    # The stand-in response only fixes units, which are then set to the user's own.
    stand_in = replace(dataset, y=np.zeros(len(dataset)))
    job = lower(model, stand_in, Options(seed=seed, bins=2), check=False)
    state = state_from(job, params)
    for shape in (unknown for unknown in job.structure.unknowns if unknown.role in ("density", "kernel")):
        spacing, state[shape.name] = _tabulated(shape.name, next((params[k] for k in shape.keys if k in params), None))
        if shape.role == "density":
            job = job.with_setup(spacing=spacing / job.program.units.scale)
        else:
            state[shape.name + BANDWIDTH] = POINTS_PER_BANDWIDTH * spacing / job.program.units.scale
    missing = [key for unknown in job.structure.unknowns if unknown.name not in state for key in unknown.keys]
    weights = job.structure.with_role("weights")
    if weights and len(absent := [key for key in weights.keys if key not in params]) > 1:
        missing = list(dict.fromkeys(missing + absent))
    if missing:
        raise ModelError(f"simulate needs values for {missing}. Only one weight may be left out.")
    # An index's grid is fixed now, or it would follow each block of rows.
    smoothers, spans = job.program.problem.smoothers, job.program.units.spans
    grids = [user_grid(job, number, state.get(INDEX)) for number in range(len(smoothers))]
    job = job.with_program(with_smoothers(job.program, state, spans, grids))  # drawing uses no bandwidth
    return rowwise.on_dataset(Estimate(job, state, ()), rowwise.draw, stand_in, seed)


def _tabulated(key: str, given: Any) -> tuple[Any, Any]:
    """The spacing and heights of a symmetric density, out to where its mass ends."""
    if callable(given):
        distances = np.concatenate([[0], np.geomspace(1e-9, 1e9, 20_000)])
        with np.errstate(all="ignore"):
            heights = np.nan_to_num(np.asarray(given(distances), float))
    elif isinstance(given, tuple) and len(given) == 2:
        distances, heights = (np.asarray(part, float) for part in given)
        distances, heights = distances[distances >= 0], heights[distances >= 0]
    else:
        raise ModelError(
            f"Give {key!r} as a function of the distance from the centre, or as (distances, heights). "
            "To draw from a fit, use fit.sample."
        )
    reached = np.cumsum(heights * np.gradient(distances))
    if heights.min() < 0 or not reached[-1] > 0:
        raise ModelError(f"{key!r} must be a density: non-negative, and not all zero.")
    spacing = distances[np.searchsorted(reached, (1 - 1e-4) * reached[-1])] / (LATTICE_POINTS - 1)
    table = np.interp(spacing * np.arange(LATTICE_POINTS), distances, heights)
    return spacing, table
