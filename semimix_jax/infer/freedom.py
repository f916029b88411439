"""Degrees of freedom. Each term and density counts its own."""

from collections.abc import Iterable, Mapping
from typing import Any

from semimix_jax.compiler.lowering import Job
from semimix_jax.core.problem import State
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar


def degrees_of_freedom(job: Job, state: State, unknowns: Iterable[Unknown]) -> float:
    return float(total_freedom(job, {unknown: unknown.freedom(job.program, state) for unknown in unknowns}))


def total_freedom(job: Job, each: Mapping[Unknown, Scalar]) -> Scalar:
    """From that of each of some unknowns' coefficients."""
    return sum(
        freedom * unknown.coefficient_count(job.model, job.dataset) - unknown.constraint_count()
        for unknown, freedom in each.items()
    )


def curve_freedom(job: Job, each: Mapping[Unknown, Scalar]) -> dict[str, Any]:
    """From that of the coefficients of some curves: that of each of their keys, not counting an intercept."""
    return {
        key: freedom * max(len(curve.coefficient_names(job.model, job.dataset, job.program.units)), 1) - 1
        for curve, freedom in each.items()
        for key in curve.keys
    }
