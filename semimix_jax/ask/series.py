"""How one series of a batch answers, under a trace; and the one step that needs all the series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from semimix_jax.ask import questions, rowwise
from semimix_jax.ask.questions import Question, Subject
from semimix_jax.compiler.options import raw_key
from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.data.chunks import Arrays, is_lazy
from semimix_jax.infer import quantities
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.debiasing import Debias
from semimix_jax.infer.gradients import Target
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.optimism import optimism
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.infer.pipeline import Inference
from semimix_jax.methods.penalised.marginal import cost_of_effects

AGAIN = "again"  # among results, whether the series needs the careful pass


def likelihood(program: Program, state: State, _: Program, settings: None) -> Arrays:
    """The log-likelihood, the cases, and the degrees of freedom of each unknown's coefficients."""
    evaluation, unknowns = program.evaluate(state), program.estimator.structure.entries
    return {
        "log_likelihood": evaluation.log_likelihood
        + evaluation.frequency @ program.log_jacobian()
        - cost_of_effects(evaluation),
        "cases": evaluation.structure.labels._case_count(program.problem.rows),
        "freedom": jnp.array([program.freedom(unknown, state) for unknown in unknowns], float),
    }


def charged_for_clusters(program: Program, state: State, _: Program, asked: "Asked") -> Arrays:
    """The `optimism` of the series' clusters."""
    branches = Branches(is_careful=asked.is_careful)
    found = optimism(Inference(Solved(program, state), program.empty_windows(state), asked.options, branches))
    return {"optimism": jnp.asarray(found), AGAIN: jnp.asarray(branches.needs_care & (not asked.is_careful))}


def by_row(program: Program, state: State, rows: Program, function: rowwise.RowFunction) -> Arrays:
    return {"value": rowwise.on_rows(function, rows, state, jnp.asarray(raw_key(0)))}


class Asked(NamedTuple):
    """A question, with how its errors are to be found.

    Attributes:
        question: None for the standard errors of `params`.
        is_careful: Whether this is the second pass that `Branches` describes.
    """

    question: Question | None
    options: ErrorOptions
    debias: Debias = False
    is_careful: bool = False


def with_errors(program: Program, state: State, rows: Program, asked: Asked) -> Arrays:
    subject, question = Subject.of_series(program, state), asked.question
    inference = Inference(Solved(program, state), subject.empty, asked.options, Branches(is_careful=asked.is_careful))
    if question is None:
        stderr, _ = inference.stderr(Target(quantities.all_params, program).linearised(state).gradient)
        by_key = Layout.of(program.user_params(state)).unflatten(stderr)
        found = {f"of/{k}": own for k, own in questions.standard_errors(subject, by_key, asked.options.kind).items()}
    else:
        measured = inference.measure(question.target(rows, asked.options).linearised(state), asked.debias)
        reading = question.read(subject, rows, measured)
        found = question.columns(reading)
        is_unsupported = reading.is_unsupported.reshape(-1, len(found["estimate"])).any(axis=0)
        found |= {"unsupported": is_unsupported}
        found["any unsupported"] = is_unsupported.any()
    return found | {AGAIN: jnp.asarray(inference.branches.needs_care & (not asked.is_careful))}


def across_series(p_values: Any, batch_axes: int) -> Any:
    """Benjamini and Hochberg's adjustment over the batch axes, among the series that have a p-value."""
    if is_lazy(p_values):
        return p_values.rechunk(-1).map_blocks(across_series, batch_axes, meta=np.empty((0,) * p_values.ndim))
    from scipy.stats import false_discovery_control

    adjusted = np.array(p_values, float).reshape(int(np.prod(p_values.shape[:batch_axes])), -1)
    for column in adjusted.T:
        column[~np.isnan(column)] = false_discovery_control(column[~np.isnan(column)])
    return adjusted.reshape(p_values.shape)
