"""What answers need to know of a fit's windows: which are empty, and how many rows the others hold."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import warn
from semimix_jax.numerics.arrays import AnyArray, Values
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.local import positions_along
from semimix_jax.terms.view import View


def at_rows(rows: Program, state: State, number: int, on_grid: AnyArray) -> Values:
    """Values on a smoother's grid, interpolated to some rows, on the host or under a trace."""
    at, smoother = positions_along(rows.problem, number, state), rows.problem.smoothers[number]
    return namespace(at, on_grid).interp(at, smoother.grid, 1.0 * on_grid, period=smoother.period)


def warn_of_empty_windows(views: Iterable[View], empty: Sequence[np.ndarray], rows: Dataset, state: State) -> None:
    in_gaps = np.zeros(len(rows), bool)
    for view in views:
        for number, grid in zip(view.kernels, view.grids):
            at = grid.axis.positions(rows.columns, state)
            in_gaps |= np.interp(at, grid.points, 1.0 * empty[number], period=grid.period) > 1e-6
    if in_gaps.any():
        warn(f"{in_gaps.sum()} row(s) lie in or beside empty windows, where overall averages stand in for the curves.")


def with_smoother(program: Program, number: int, **changes: Any) -> Program:
    """A copy with some settings of one smoother changed, in standard units."""
    smoothers = list(program.problem.smoothers)
    smoothers[number] = replace(smoothers[number], **changes)
    return program.with_problem(program.problem._replace(smoothers=tuple(smoothers)))


def with_smoothers_of(program: Program, other: Program) -> Program:
    return program.with_problem(program.problem._replace(smoothers=other.problem.smoothers))


def with_fixed_index(program: Program, grids: Sequence[AnyArray]) -> Program:
    """The grid of any index stops following its direction, so that refits and derivatives share it."""
    if (number := program.estimator.structure.index_smoother) is None:
        return program
    return with_smoother(program, number, grid=grids[number], follows=np.bool_(False))


def scores_for_folds(evaluation: Evaluation) -> tuple[Array, ...]:
    """What any bandwidths are judged by: each row's log density, and its posterior mean response."""
    if not evaluation.structure.smoothers:
        return ()
    return evaluation.log_density, jnp.sum(jnp.stack(evaluation.memberships) * evaluation.means(), axis=0)


def banded_gradient(push: Callable[[Array], Array], rows: Program, state: State) -> Callable[[Array], Array]:
    """A value lies between two grid points, so a few pushes give all its derivatives."""
    (windows,), size = rows.evaluate(state).windows.values(), Layout.of_state(state).size
    colours, touched = windows.colouring()
    lines, points = size // colours.shape[1], colours.shape[1]
    slopes = jax.lax.optimization_barrier(jax.vmap(push)(jnp.asarray(np.kron(np.eye(lines), colours))))
    entries = (points * np.arange(lines)[:, None, None] + touched).reshape(slopes.shape)

    def along(changes: Array) -> Array:
        """`Sitewise` lays each entry's changes side by side in memory, so they are read whole."""
        terms = (slope[:, None] * changes.T.at[at].get(mode="promise_in_bounds") for slope, at in zip(slopes, entries))
        return jax.lax.optimization_barrier(functools.reduce(jnp.add, terms)).T

    return along
