"""What a batch computes for each of its series, on the device; and what the host makes of a block's results."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.answers import rowwise
from semimix_jax.answers.records import AGAIN, Work
from semimix_jax.checks.evidence import bounded_component_rows, without_rows
from semimix_jax.compiler.options import raw_key
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays, Shapes, is_lazy
from semimix_jax.inference import quantities
from semimix_jax.inference.asymptotics import effective_rows
from semimix_jax.inference.averages import StackedAverages, on_each_edit
from semimix_jax.inference.branches import Branches
from semimix_jax.inference.debiasing import Debias
from semimix_jax.inference.engines import Solved
from semimix_jax.inference.estimate import draws_by_row, entries_in_empty_windows
from semimix_jax.inference.gradients import Linearisable, Target
from semimix_jax.inference.intervals import Errors, Inferred, Range, normal_multiplier, with_limits, with_test
from semimix_jax.inference.options import ErrorOptions
from semimix_jax.inference.pipeline import Inference
from semimix_jax.inference.support import on_closed_ends
from semimix_jax.model.layout import Layout
from semimix_jax.model.problem import State
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.safe import anywhere


def likelihood(program: Program, state: State, _: Program, settings: None) -> Arrays:
    """The log-likelihood, the cases, and the degrees of freedom of each unknown's coefficients."""
    evaluation, unknowns = program.evaluate(state), program.estimator.structure.unknowns
    return {
        "log_likelihood": evaluation.log_likelihood + evaluation.frequency @ program.log_jacobian(),
        "cases": evaluation.structure.labels._case_count(program.problem.rows),
        "freedom": jnp.array([unknown.freedom(program, state) for unknown in unknowns], float),
    }


def by_row(program: Program, state: State, rows: Program, function: rowwise.RowFunction) -> Arrays:
    """A function of `rowwise`, with NaN for rows that lack what it needs."""
    values, found = function(rows, rows.evaluate(state), jnp.asarray(raw_key(0))), rows.problem.rows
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


def _uninformed(program: Program, state: State) -> dict[str, Flag]:
    """For each key of `Fit.params`, whether it belongs only to components with no rows."""
    structure = program.estimator.structure
    lost = without_rows(structure, bounded_component_rows(program.evaluate(state)))
    return {key: lost[unknown.name] for unknown in structure.unknowns for key in unknown.keys}


class Question(NamedTuple):
    """A quantity whose errors are wanted.

    Attributes:
        smoothers: Those along which it is evaluated; None for a function of whole curves.
        keys: The parameters that it depends on.
        is_careful: Whether this is the second pass that `Branches` describes.
    """

    quantity: quantities.Quantity
    options: ErrorOptions
    debias: Debias = False
    smoothers: tuple[int, ...] | None = None
    keys: tuple[str, ...] = ()
    is_careful: bool = False

    @property
    def careful(self) -> "Question":
        return self._replace(is_careful=True)

    def as_work(self, function: Callable[..., Arrays], shapes: Shapes, finish: Callable[[Arrays], Arrays]) -> Work:
        return Work(function, self, shapes, self.options.is_heavy, self.careful, finish)

    def inference(self, program: Program, state: State, empty: tuple[Array, ...]) -> Inference:
        return Inference(Solved(program, state), empty, self.options, Branches(is_careful=self.is_careful))

    def again(self, inference: Inference) -> Arrays:
        return {AGAIN: jnp.asarray(inference.branches.needs_care & (not self.is_careful))}


def standard_errors(program: Program, state: State, _: Program, question: Question) -> Arrays:
    """Shaped like `Fit.params`."""
    inference = question.inference(program, state, ())
    stderr, _support = inference.stderr(Target(question.quantity, program).linearised(state).gradient)
    errors, uninformed = Layout.of(program.user_params(state)).unflatten(stderr), _uninformed(program, state)
    found: Arrays = {}
    for unknown in program.estimator.structure.unknowns:
        has_no_formula = question.options.kind == "asymptotic" and not unknown.is_formula
        found |= {
            f"of/{key}": jnp.where(uninformed[key] | has_no_formula, jnp.nan, errors[key]) for key in unknown.keys
        }
    return found | question.again(inference)


def with_errors(program: Program, state: State, rows: Program, question: Question) -> Arrays:
    """What `measured` gives of a quantity on some rows."""
    # A user's function may mix the rows.
    is_banded = question.options.is_block_diagonal and not isinstance(question.quantity, quantities.Function)
    found = measured(program, state, rows, question, Target(question.quantity, rows, is_banded=is_banded))
    return found | {"beyond": _beyond(rows, state, question.smoothers or ())}


def table_errors(program: Program, state: State, _: Program, question: Question) -> Arrays:
    """The same for some entries of `params`, each of which has its own key."""
    found = measured(program, state, program, question._replace(keys=()), Target(question.quantity, program))
    details, uninformed = program.evaluate(state)._labelling.details, _uninformed(program, state)
    draws = jnp.array([draws_by_row(program.estimator.structure, details, [key]) for key in question.keys])
    has_no_error = jnp.array([uninformed[key] for key in question.keys])
    value, centre, rows = found["values"]
    return found | {
        "values": jnp.stack([value, centre, rows * draws]),
        "errors": jnp.where(has_no_error, jnp.nan, found["errors"]),
    }


def effect_errors(program: Program, state: State, edited: Program, question: Question) -> Arrays:
    """The same for `Averages`, given a stack of edited rows."""
    smoothers = tuple(range(len(program.problem.smoothers)))
    beyond = on_each_edit(lambda rows: _beyond(rows, state, smoothers), edited).max()
    return measured(program, state, program, question, StackedAverages(question.quantity, edited)) | {"beyond": beyond}


def measured(program: Program, state: State, rows: Program, question: Question, target: Linearisable) -> Arrays:
    """All that the last stage of inference needs, with NaN where a fit of the series alone would give that."""
    structure, empty = program.estimator.structure, program.windows(state)[1]
    inference, quantity = question.inference(program, state, empty), target.linearised(state)
    found = inference.measure(quantity, question.debias)
    (value, stderr, centre, errors), is_unsupported = found.inferred, found.is_unsupported
    effective = jnp.full(value.shape, program.problem.rows.weights.sum())
    if question.smoothers is None:
        is_blank = quantity.gradient.depends_on(entries_in_empty_windows(structure, state, empty))
        is_unsupported |= quantity.gradient.depends_on(on_closed_ends(structure, state))
    else:
        is_blank, along = ~rows.problem.rows.present, rows.evaluate(state).windows
        for number in question.smoothers:
            is_blank |= along[number].interpolate(empty[number].astype(float)) > 1e-6
        for number in question.smoothers[:1]:
            effective = along[number].interpolate(jnp.asarray(effective_rows(program, state, number)))
    effective *= draws_by_row(structure, program.evaluate(state)._labelling.details, question.keys)
    uninformed = _uninformed(program, state)
    has_no_error = is_blank | anywhere(uninformed[key] for key in question.keys)
    return {
        "values": jnp.where(is_blank, jnp.nan, jnp.stack([value, centre, effective])),
        "errors": jnp.where(has_no_error, jnp.nan, jnp.stack([stderr, *errors])),
        "unsupported": is_unsupported & ~has_no_error,
    } | question.again(inference)


def unstacked(found: Arrays, count: int) -> tuple[Inferred, np.ndarray]:
    """A block's results, and the effective rows behind each."""
    value, centre, rows = np.moveaxis(found["values"][..., :count], 1, 0)
    stderr, *errors = np.moveaxis(found["errors"][..., :count], 1, 0)
    return Inferred(value, stderr, centre, Errors(*errors)), rows


def curve_columns(within: Range, count: int, level: float, found: Arrays) -> Arrays:
    inferred, rows = unstacked(found, count)
    flags = {"beyond": found["beyond"], "unsupported": found["unsupported"][:, :count].any(axis=1)}
    return with_limits(inferred, within, normal_multiplier(level), rows) | flags


def estimate_columns(shape: tuple[int, ...], level: float, found: Arrays) -> Arrays:
    inferred, _ = unstacked(found, found["values"].shape[-1])
    columns = with_test(inferred, level) | {"unsupported": found["unsupported"]}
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
