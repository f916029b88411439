"""Facts that are worked out once, when a fit is made: its optima, and the grids of its densities."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semimix_jax.infer.estimate import Estimate
from semimix_jax.runtime.search import Report
from semimix_jax.solve.estimator import COLLAPSE_PENALTY

# Starts are solved roughly, so two count as one optimum if they end this close.
_SAME_STATE = 0.03
_SAME_OBJECTIVE = 0.02


@dataclass(frozen=True, eq=False)
class Optimum:
    """A distinct end point of the starts, solved roughly. Pass its `params` as `start` to fit it in full.

    Attributes:
        objective: The negative log-likelihood, or for a Hellinger fit 4n(1 − affinity).
        starts: How many starts ended here.
        collapsed: Whether a component has shrunk onto a point.
        params: The estimates there, keyed like `Fit.params`.
    """

    objective: float
    starts: int
    collapsed: bool
    params: dict[str, Any] = field(repr=False)


def read_only(params: Mapping[str, Any]) -> dict[str, Any]:
    """Scalars as NumPy floats, and arrays as copies that cannot be written to."""
    frozen = {name: np.array(value, float) for name, value in params.items()}
    for value in frozen.values():
        value.setflags(write=False)
    return {name: value[()] if value.ndim == 0 else value for name, value in frozen.items()}


def distinct_optima(estimate: Estimate, candidates: Report) -> tuple[Optimum, ...]:
    """The candidates merged: the chosen one first, then by objective, and collapsed ones last."""
    structure, objectives = estimate.job.structure, np.asarray(candidates.objective)
    compared = [
        np.reshape(candidates.solution.state[u.name], (len(objectives), -1))
        for u in structure.entries
        if not u.form.is_derived
    ]
    collapsed = np.asarray(candidates.penalty) >= COLLAPSE_PENALTY
    counts: dict[int, int] = {}
    for k in np.lexsort((objectives, collapsed, np.arange(len(objectives)) != candidates.best())):
        if np.isfinite(objectives[k]):
            same = (
                first
                for first in counts
                if abs(objectives[first] - objectives[k]) < _SAME_OBJECTIVE
                or all(np.mean((values[first] - values[k]) ** 2) < _SAME_STATE**2 for values in compared)
            )
            first = next(same, k)
            counts[first] = counts.get(first, 0) + 1
    return tuple(
        Optimum(
            float(objectives[k]),
            count,
            bool(collapsed[k]),
            read_only(
                estimate.program.user_params({name: values[k] for name, values in candidates.solution.state.items()})
            ),
        )
        for k, count in counts.items()
    )
