"""Information matrices, asymptotic biases and plug-in bandwidths in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.ask import points
from semimix_jax.ask.facts import read_only
from semimix_jax.ask.points import Points
from semimix_jax.errors import ModelError
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.kernels.asymptotics import Asymptotics, require_room_for_bias
from semimix_jax.terms.view import View


@dataclass(frozen=True, eq=False)
class Information:
    """The expected information in one row.

    Attributes:
        names: The parameters. One weight is left out, since the others determine it.
        matrix: Names by names, after a first axis of grid points if there is a smoother.
        grid: Those grid points, or None.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    grid: Any


def information(estimate: Estimate) -> Information:
    asymptotics = estimate.asymptotics("The information matrix")
    coordinates, units = asymptotics.coordinates, estimate.program.units
    names, rows = [], []
    for unknown in coordinates.unknowns:
        site, shape = unknown.at_one_point(), coordinates.shapes[unknown.name]
        origin = site.to_user(units, np.zeros(shape))
        moves = np.stack(
            [site.to_user(units, v.reshape(shape)) - origin for v in coordinates.bases[unknown.name].T], -1
        )
        kept = unknown.link.free_keys(unknown)
        keys, moves = unknown.keys[kept], moves[kept] if unknown.by_component else moves
        own = slice(1 if unknown.borrows_slopes else None)  # tied slopes are listed once
        for key in keys:
            names += [f"{key}[{term}]" for term in estimate.views[key].names[own]] or [key]
        rows.append(moves.reshape(-1, coordinates.size)[own])
    back = np.linalg.inv(np.concatenate(rows))
    matrix = back.T @ asymptotics.information @ back
    if not estimate.empty:
        return Information(tuple(names), matrix[0], None)
    (grid,) = _grid_points(estimate).shown.values()
    return Information(tuple(names), np.where(estimate.empty[0][:, None, None], np.nan, matrix), grid)


def bias(estimate: Estimate) -> dict[str, Any]:
    change = _with_smoother(estimate, "The asymptotic bias").bias()
    zero = estimate.program.user_params({name: 0 * value for name, value in change.items()})
    return read_only(
        {key: value - zero[key] for key, value in estimate.program.user_params(change, estimate.empty).items()}
    )


def plugin_bandwidths(estimate: Estimate) -> pd.DataFrame:
    pointwise, overall = _with_smoother(estimate, "The plug-in bandwidth").optimal_bandwidths()
    span = estimate.program.units.spans[0]
    columns = {"local": np.where(estimate.empty[0], np.nan, pointwise * span), "global": overall * span}
    return _grid_points(estimate).frame(columns)


def _with_smoother(estimate: Estimate, what: str) -> Asymptotics:
    if not estimate.empty:
        raise ModelError(f"{what} concerns smoothing, and this model has no Local.")
    asymptotics = estimate.asymptotics(what)
    require_room_for_bias(estimate.job)
    return asymptotics


def _grid_points(estimate: Estimate) -> Points:
    return points.points_of(estimate, View(next(view.grids for view in estimate.views.values() if view.kernels)))
