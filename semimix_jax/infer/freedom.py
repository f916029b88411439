"""Degrees of freedom. Each term and density counts its own."""

from collections.abc import Iterable, Mapping

from semimix_jax.compiler.analysis import coefficient_count
from semimix_jax.compiler.lowering import Job
from semimix_jax.core.problem import State
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar


def degrees_of_freedom(job: Job, state: State, unknowns: Iterable[Unknown]) -> float:
    return float(total_freedom(job, {unknown: job.program.freedom(unknown, state) for unknown in unknowns}))


def total_freedom(job: Job, each: Mapping[Unknown, Scalar]) -> Scalar:
    """From that of each of some unknowns' coefficients."""
    return sum(
        freedom * coefficient_count(unknown, job.model, job.dataset) - unknown.form.constraint_count(unknown)
        for unknown, freedom in each.items()
    )
