"""States in the user's units, which keep their meaning however the data are standardised."""

from collections.abc import Mapping
from typing import Any

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import PILOT
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.terms.local import as_curve


def _unknown_behind(program: Program, name: str) -> Unknown | None:
    for unknown in program.estimator.structure.entries:
        if name == unknown.name:
            return unknown
        if name == PILOT + unknown.name:
            return as_curve(unknown)
    return None


def export_state(program: Program, state: Mapping[str, AnyArray]) -> dict[str, Any]:
    return {
        name: unknown.to_user(program.units, value) if (unknown := _unknown_behind(program, name)) else value
        for name, value in state.items()
    }


def import_state(program: Program, exported: Mapping[str, AnyArray]) -> dict[str, Any]:
    return {
        name: unknown.to_standard(program.units, value) if (unknown := _unknown_behind(program, name)) else value
        for name, value in exported.items()
    }
