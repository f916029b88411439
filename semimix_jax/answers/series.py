"""What a batch computes for each of its series, on the device; and what the host makes of a block's results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.answers import curves, rowwise
from semimix_jax.answers.diagnostics import NO_ROWS
from semimix_jax.answers.facts import freedom_of
from semimix_jax.answers.records import AGAIN
from semimix_jax.compiler.options import raw_key
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays, is_lazy
from semimix_jax.inference import batched, quantities
from semimix_jax.inference.batched import Recipe
from semimix_jax.inference.estimate import Debias
from semimix_jax.inference.intervals import Errors, normal_multiplier
from semimix_jax.model.problem import State
from semimix_jax.numerics.safe import ratio


def likelihood(program: Program, state: State, _: Program, settings: None) -> Arrays:
    """The log-likelihood, the rows, and the degrees of freedom of each unknown's coefficients."""
    seen, unknowns = program.evaluate(state), program.estimator.structure.unknowns
    return {
        "log_likelihood": seen.log_likelihood + seen.frequency @ program.log_jacobian(),
        "rows": seen.frequency.sum(),
        "freedom": jnp.array([freedom_of(program, state, unknown) for unknown in unknowns], float),
    }


def by_row(program: Program, state: State, rows: Program, function: rowwise.RowFunction) -> Arrays:
    """A function of `rowwise`, with NaN for rows that lack what it needs."""
    values, found = function(rows, rows.evaluate(state), raw_key(0)), rows.problem.rows
    is_whole = found.present & ~(jnp.isnan(found.y) & rowwise.needs_response(function))
    beyond = _beyond(rows, state, tuple(range(len(program.problem.smoothers))))
    return {"value": jnp.where(is_whole, values.T, jnp.nan).T, "beyond": beyond}


def _beyond(rows: Program, state: State, smoothers: tuple[int, ...]) -> Array:
    """How many rows lie outside the grid of a smoother that has ends."""
    outside = jnp.zeros_like(rows.problem.rows.present)
    for windows in (rows.evaluate(state).windows[number] for number in smoothers):
        if windows.smoother.period is None:
            slack = 1e-6 * (windows.grid[-1] - windows.grid[0])
            outside |= (windows.positions < windows.grid[0] - slack) | (windows.positions > windows.grid[-1] + slack)
    return jnp.sum(outside & rows.problem.rows.present)


def _uninformed(program: Program, state: State) -> dict[str, Any]:
    """For each key of `Fit.params`, whether it belongs only to components with no rows."""
    structure, seen = program.estimator.structure, program.evaluate(state)
    weights = structure.with_role("weights")
    if (
        weights is not None
        and weights.design is None
        and (structure.reduction or structure.formulas != structure.unknowns)
    ):
        # A bound that needs no pass over the rows.
        rows = seen.frequency.sum() * state[weights.name].reshape(len(weights.keys), -1).max(axis=1)
    else:
        rows = jnp.stack(seen.expectation_step[1]) @ seen.frequency
    is_empty = {u: jnp.all(rows[np.array([c for c, _ in u.uses])] < NO_ROWS) for u in structure.unknowns if u.uses}
    return {key: is_empty.get(unknown, False) for unknown in structure.unknowns for key in unknown.keys}


def standard_errors(program: Program, state: State, _: Program, settings: tuple[Recipe, bool]) -> Arrays:
    """Shaped like `Fit.params`. The flag says that totals at each grid point are enough."""
    recipe, is_sitewise = settings
    if is_sitewise:
        stderr, needs_care = batched.sitewise_errors(program, state, recipe, quantities.all_params)
    else:
        _, stderr, _, _, needs_care = batched.measured(program, state, program, quantities.all_params, recipe, False)  # type: ignore[assignment]
    params, uninformed, found = program.user_params(state), _uninformed(program, state), {}
    unknowns = {key: unknown for unknown in program.estimator.structure.unknowns for key in unknown.keys}
    for key, part in zip(params, jnp.split(stderr, np.cumsum([value.size for value in params.values()])[:-1])):
        has_none = uninformed[key] | (recipe.kind == "asymptotic" and not unknowns[key].is_formula)
        found[f"of/{key}"] = jnp.where(has_none, jnp.nan, part.reshape(params[key].shape))
    return found | {AGAIN: needs_care & (not recipe.careful)}


class Question(NamedTuple):
    """A quantity whose limits are wanted.

    Attributes:
        smoothers: Those along which it is evaluated; None for a function of whole curves.
        keys: The parameters that it depends on.
    """

    quantity: quantities.Quantity
    recipe: Recipe
    debias: Debias
    smoothers: tuple[int, ...] | None
    keys: tuple[str, ...] = ()

    @property
    def careful(self) -> "Question":
        return self._replace(recipe=self.recipe._replace(careful=True))


def with_errors(program: Program, state: State, rows: Program, question: Question) -> Arrays:
    value, stderr, centre, errors, needs_care = batched.measured(program, state, rows, *question[:3])
    seen, empty = program.evaluate(state), program.windows(state)[1]
    effective = jnp.full(value.shape, seen.frequency.sum())
    if question.smoothers is None:
        blank = _uses_empty_windows(program, state, question.quantity, empty)
    else:
        blank, along = ~rows.problem.rows.present, rows.evaluate(state).windows
        for number in question.smoothers:
            blank |= along[number].interpolate(empty[number].astype(float)) > 1e-6
        for number in question.smoothers[:1]:
            mass, squares = (
                seen.windows[number].total(seen.frequency),
                seen.windows[number].squared_total(seen.frequency),
            )
            effective = along[number].interpolate(ratio(mass**2, squares))
    uninformed = _uninformed(program, state)
    has_none = jnp.array([False, *(uninformed[key] for key in question.keys)]).any()
    return {
        "values": jnp.where(blank, jnp.nan, jnp.stack([value, centre, effective])),
        "errors": jnp.where(blank | has_none, jnp.nan, jnp.stack([stderr, *errors])),
        "beyond": _beyond(rows, state, question.smoothers or ()),
        AGAIN: needs_care & (not question.recipe.careful),
    }


def _uses_empty_windows(
    program: Program, state: State, quantity: quantities.Quantity, empty: tuple[Array, ...]
) -> Array:
    change = jax.tree.map(jnp.zeros_like, state)
    for u in (u for u in program.estimator.structure.formulas if u.smoother is not None):
        # Irregular steps, so that none cancel.
        steps = 2 + jnp.cos(jnp.arange(state[u.name].size) + len(u.name)).reshape(state[u.name].shape)
        change[u.name] = empty[u.smoother] * steps  # type: ignore[index]
    return jax.jvp(lambda state: quantity(program, state), (state,), (change,))[1] != 0


def _unstacked(found: Arrays, count: int) -> tuple[Any, ...]:
    value, centre, rows = np.moveaxis(found["values"][..., :count], 1, 0)
    stderr, *errors = np.moveaxis(found["errors"][..., :count], 1, 0)
    return value, stderr, centre, Errors(*errors), rows


def curve_columns(request: curves.Request, level: float, debias: bool, found: Arrays) -> Arrays:
    value, stderr, centre, errors, rows = _unstacked(found, len(request.points.dataset))
    value, lower, upper = curves.bounded(request, value, centre, errors, rows, normal_multiplier(level), debias)
    return {"estimate": value, "stderr": stderr, "lower": lower, "upper": upper, "beyond": found["beyond"]}


def estimate_columns(shape: tuple[int, ...], level: float, found: Arrays) -> Arrays:
    value, stderr, centre, errors, _ = _unstacked(found, found["values"].shape[-1])
    columns = curves.tested(value, stderr, centre, errors, level)
    return {name: values.reshape(-1, *shape) for name, values in columns.items()}


def first_rows(count: int, found: Arrays) -> Arrays:
    return found | {"value": found["value"][:, :count]}


def across_series(p_values: Any, batch_axes: int) -> Any:
    """Benjamini and Hochberg's adjustment over the batch axes, among the series that have a p-value."""
    if is_lazy(p_values):
        return p_values.rechunk(-1).map_blocks(across_series, batch_axes, meta=np.empty((0,) * p_values.ndim))
    from scipy.stats import false_discovery_control

    adjusted = np.array(p_values, float).reshape(int(np.prod(p_values.shape[:batch_axes])), -1)
    for column in adjusted.T:
        column[~np.isnan(column)] = false_discovery_control(column[~np.isnan(column)])
    return adjusted.reshape(p_values.shape)
