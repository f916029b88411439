"""What files before version 4 lack of penalised terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.data.chunks import Arrays
from semimix_jax.infer.freedom import degrees_of_freedom
from semimix_jax.methods.penalised.marginal import cost_of_effects
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.runtime.executables import compiled_once


def needs_version_4(job: Job) -> bool:
    """Whether an earlier release would misread its likelihood or its smoothness."""
    return bool(job.structure.effects) or job.program.problem.clusters is not None


def with_strengths(job: Job, state: Arrays, batch: tuple[int, ...] = ()) -> Arrays:
    """Up to version 3 a `BasisTerm` kept nothing of its penalty. The strength was 1, and each coefficient counted."""
    filled = {name: np.asarray(values) for name, values in state.items()}
    for term in (term for term in job.structure.penalised if term.spreads_key not in state):
        coefficients = job.program.problem.penalties[term.name].centre.size
        filled |= {term.spreads_key: np.ones(batch), term.freedom_key: np.full((*batch, 2), float(coefficients))}
    return filled


def with_effects_integrated(job: Job, state: State, facts: dict[str, Any]) -> dict[str, Any]:
    """Version 3 has the likelihood at the fitted effects. The other optima keep their distances from the best."""
    if not job.structure.effects:
        return {}
    cost = float(job.run(_cost_of_effects, job.program, state))
    return {
        "log_likelihood": facts["log_likelihood"] - cost,
        "degrees_of_freedom": degrees_of_freedom(job, state, job.structure.entries),
        "optima": tuple(replace(optimum, objective=optimum.objective + cost) for optimum in facts["optima"]),
    }


@compiled_once
def _cost_of_effects(program: Program, state: State) -> Scalar:
    return cost_of_effects(program.evaluate(state))
