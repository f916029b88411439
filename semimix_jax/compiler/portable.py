"""States and smoothers in the user's units, which keep their meaning however the data are standardised."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import PILOT, State
from semimix_jax.core.structure import INDEX
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.terms.local import as_curve


def with_smoothers(
    program: Program, state: State, bandwidths: Sequence[Scalar | None], grids: Sequence[AnyArray | None]
) -> Program:
    """The program at recorded bandwidths and grids, in the user's units. One that is None stays as it is."""
    units = program.units
    for number, (bandwidth, grid) in enumerate(zip(bandwidths, grids)):
        origin: AnyArray = units.origins[number]
        span = units.spans[number]
        if bandwidth is not None:
            program = program.with_smoother(number, bandwidth=bandwidth / span)
        if grid is not None and program.problem.smoothers[number].follows is not None:
            origin = state[INDEX] @ origin
            program = program.with_smoother(number, follows=np.bool_(False))
        if grid is not None:
            program = program.with_smoother(number, grid=(grid - origin) / span)
    return program


def _unknown_behind(program: Program, name: str) -> Unknown | None:
    for unknown in program.estimator.structure.entries:
        if name == unknown.name:
            return unknown
        if name == PILOT + unknown.name:
            return as_curve(unknown)
    return None


def export_state(program: Program, state: Mapping[str, AnyArray]) -> dict[str, Any]:
    return {
        name: program.units.to_user(unknown, value) if (unknown := _unknown_behind(program, name)) else value
        for name, value in state.items()
    }


def import_state(program: Program, exported: Mapping[str, AnyArray]) -> dict[str, Any]:
    return {
        name: program.units.to_standard(unknown, value) if (unknown := _unknown_behind(program, name)) else value
        for name, value in exported.items()
    }
