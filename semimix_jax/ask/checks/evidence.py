"""What the checks look at. Predicates take `Evidence`, on the host or under a trace; messages are for the host."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import Solution, State
from semimix_jax.core.ridge import allowing_for_clusters
from semimix_jax.core.structure import WEIGHTS, Structure
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.hellinger.checks import faults_of_a_test
from semimix_jax.methods.kernels.setup import Rules, rules_of
from semimix_jax.methods.penalised.adequacy import residual_patterns
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.runtime.search import Report, can_merge, component_rows, merge_loss, overlap

NO_ROWS = 1e-4

# What a predicate finds: for each thing that it looks at, where the doubt applies.
Hits: TypeAlias = Mapping[Any, AnyArray | Flag]


class Evidence(NamedTuple):
    """A solution, and what the solver found on the way. The fields are those of a `Report`.

    Attributes:
        rules: The bandwidths that a rule chose.
        undersmooth: Whether they were narrowed after that.
        faults_of_a_test: Those of a null beside a symmetric signal.
        has_notes: Whether preparing the responses of a series raised a doubt. One fit has the `notes` of its job.
    """

    program: Program
    state: State
    empty: tuple[AnyArray, ...]
    converged: Flag
    component_rows: Float[AnyArray, " components"]
    penalty: Scalar
    log_likelihood: Scalar
    details: Mapping[str, AnyArray]
    rules: Rules
    undersmooth: bool
    faults_of_a_test: Mapping[str, Flag]
    has_notes: Flag = False

    @classmethod
    def of_fit(cls, job: Job, report: Report) -> "Evidence":
        solution = report.solution
        found = (report.component_rows, report.penalty, report.log_likelihood, report.details)
        settings = rules_of(job.model), job.options.undersmooth
        with job.scope() if job.structure.densities else contextlib.nullcontext():  # only those refit
            faults = faults_of_a_test(job.program, solution.state, report.objective, report.component_rows)
        return cls(job.program, solution.state, report.empty, solution.converged, *found, *settings, faults)

    @classmethod
    def of_series(
        cls,
        program: Program,
        solution: Solution,
        details: dict[str, Array],
        rules: Rules,
        undersmooth: bool,
        has_notes: Flag,
    ) -> "Evidence":
        """Under a trace, and with no pass over rows that have been reduced."""
        state, estimator = solution.state, program.estimator
        evaluation = program.evaluate(state)
        log_likelihood: Scalar = 0.0  # of reduced rows it is infinite only at a boundary, which has the same status
        if estimator.reduced is None or estimator.structure.alike:
            objective = details["objective"] if estimator.is_likelihood and details else -evaluation._labelling.merit
            log_likelihood = evaluation.frequency @ program.log_jacobian() - objective
        rows, details = bounded_component_rows(evaluation), details | evaluation._labelling.details
        details |= residual_patterns(evaluation, allowing_for_clusters(evaluation))
        if can_merge(program):
            rows = component_rows(evaluation)
            details = details | merge_loss(program, state, log_likelihood, rows, overlap(evaluation))
        found = (rows, estimator.penalty(evaluation), log_likelihood, details)
        doubts = faults_of_a_test(program, state, details.get("objective"), rows), has_notes
        return cls(
            program, state, program.empty_windows(state), solution.converged, *found, rules, undersmooth, *doubts
        )

    @property
    def structure(self) -> Structure:
        return self.program.estimator.structure

    @property
    def without_rows(self) -> dict[str, Flag]:
        return without_rows(self.structure, self.component_rows)


HasSolution: TypeAlias = Evidence | Estimate  # each has a program, a state and its empty windows


@dataclass(frozen=True, eq=False)
class Examined:
    """A fit on the host, with all that a message may need."""

    estimate: Estimate
    report: Report

    @property
    def job(self) -> Job:
        return self.estimate.job

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence.of_fit(self.job, self.report)

    @cached_property
    def unidentified(self) -> frozenset[str]:
        """The keys of the parameters that belong only to components with no rows."""
        lost = self.evidence.without_rows
        return frozenset(key for unknown in self.job.structure.entries if lost[unknown.name] for key in unknown.keys)


def without_rows(structure: Structure, rows: Float[AnyArray, " components"]) -> dict[str, Flag]:
    """For each unknown, whether it belongs only to components with no rows."""
    users = {unknown.name: np.array([c for c, _ in unknown.uses], int) for unknown in structure.entries}
    return {name: (rows[own] < NO_ROWS).all() if len(own) else np.False_ for name, own in users.items()}


def bounded_component_rows(evaluation: Evaluation) -> Float[Array, " components"]:
    """`component_rows`; or where rows were reduced, a bound from above that needs no pass over them."""
    structure = evaluation.structure
    if structure.reduction is None or structure.weights is None:
        return component_rows(evaluation)
    return evaluation.frequency.sum() * evaluation.state[WEIGHTS].reshape(len(structure.names), -1).max(axis=1)
