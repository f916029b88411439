"""Facts that are worked out once, when a fit is made: its optima and its degrees of freedom."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semimix_jax.compiler.analysis import coefficient_count
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.inference.estimate import Estimate
from semimix_jax.language.forms import Mixing
from semimix_jax.language.mixture import Mixture
from semimix_jax.language.unknown import Shifted
from semimix_jax.model.effects import effect_nodes, node_widths
from semimix_jax.model.parts import POINTS_PER_BANDWIDTH
from semimix_jax.model.problem import State
from semimix_jax.model.structure import Unknown
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.bandwidths import extent_of
from semimix_jax.runtime.search import Report
from semimix_jax.smoothing.kernels import kernel_constants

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


def degrees_of_freedom(estimate: Estimate, unknowns: Iterable[Unknown]) -> float:
    """One for each global coefficient, and a kernel's constant times range / bandwidth for each curve."""
    return float(total_freedom(estimate.job, {u: freedom_of(estimate.program, estimate.state, u) for u in unknowns}))


def declared_grids(model: Mixture) -> dict[str, np.ndarray]:
    """The grids that the declaration fixes: those of a mixing density and of effects."""
    grids = {
        key: np.linspace(form.lower, form.upper, form.grid)
        for key, form in model.forms.items()
        if isinstance(form, Mixing)
    }
    return grids | {f"{n}.effects": effect_nodes(f.gap) for n, f in model.components.items() if isinstance(f, Shifted)}


def total_freedom(job: Job, each: Mapping[Unknown, Any]) -> Any:
    centred = sum(len(u.keys) - u.by_component for u in each if u.base is not None)
    return sum(freedom * coefficient_count(job.model, job.dataset, u) for u, freedom in each.items()) - centred


def freedom_of(program: Program, state: State, unknown: Unknown) -> Any:
    """The degrees of freedom of each of an unknown's coefficients, on the host or under a trace."""
    problem, value = program.problem, state[unknown.name]
    xp = namespace(value)
    if unknown.role == "mixing":  # a place and a mass for each mode
        heights = xp.pad(program.units.to_user(unknown, value), 1)
        inner = heights[1:-1]
        is_mode = (inner > heights[:-2]) & (inner >= heights[2:]) & (inner > 1e-3 * heights.max())
        return xp.maximum(2.0 * is_mode.sum() - (program.method == "npmle"), 1.0)
    if unknown.role in ("density", "kernel"):
        reached = xp.cumsum(value)
        step = (
            problem.lattice.spacing / problem.lattice.bandwidth
            if unknown.role == "density"
            else 1 / POINTS_PER_BANDWIDTH
        )
        return xp.maximum(1.0, kernel_constants("gaussian").freedom * step * xp.sum(reached < 0.999 * reached[-1]))
    if unknown.role == "effects":  # one for each spread that the effects cover
        return xp.maximum(1.0, (value > 0.1 * value.max()) @ np.minimum(node_widths(), 1))
    if not unknown.is_formula or unknown.smoother is None:
        return 1.0
    smoother = problem.smoothers[unknown.smoother]
    windows = extent_of(program, state, unknown.smoother) / smoother.bandwidth
    return xp.maximum(1.0 + unknown.degree, kernel_constants(smoother.kernel).freedom * windows)


def distinct_optima(estimate: Estimate, candidates: Report) -> tuple[Optimum, ...]:
    """The candidates merged: the chosen one first, then by objective, and collapsed ones last."""
    structure, objectives = estimate.job.structure, np.asarray(candidates.objective)
    compared = [
        np.reshape(candidates.solution.state[u.name], (len(objectives), -1))
        for u in structure.unknowns
        if u.role not in ("density", "kernel")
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
