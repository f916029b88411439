"""Estimates that have run to an end of their range which is no value of it, on the host or under a trace.

A closed end, such as a rate of 0, is a value, and has one-sided limits. Towards an open end the likelihood is flat or
unbounded, so where the estimate stops is arbitrary.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.cases import Cases
from semimix_jax.core.coordinates import positive_values
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import BOUNDARY, Unknown
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.information import ObservedInformation
from semimix_jax.infer.leverage import curves_without_information
from semimix_jax.numerics.arrays import StateChanges, StateMask
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once

_NEAR_ZERO = 1e-4  # an iteration that heads for 0 stops below this, in float32 too
_FLAT = 0.1  # so little information leaves a logarithm with an error above 3


def at_a_limit(program: Program, state: State) -> dict[str, Any]:
    """Which values the solver holds at their ceiling, or at the floor of a spread."""
    found = {}
    for unknown in positive_values(program.estimator.structure) if program.estimator.is_likelihood else ():
        value, domain = state[unknown.name], unknown.domain
        if domain.is_spread or domain.ceiling < np.inf:
            is_collapsed = program.problem.at_floor(value) & domain.is_spread
            found[unknown.name] = is_collapsed | (value > domain.ceiling * (1 - BOUNDARY))
    return found


def near_zero(program: Program, state: State) -> dict[str, Any]:
    """Which values are so small that they may be on their way to an open end at 0. Only the information can tell."""
    unknowns = positive_values(program.estimator.structure) if program.estimator.is_likelihood else ()
    least = namespace(program.problem.tolerance).maximum(_NEAR_ZERO, 10 * program.problem.tolerance)
    return {u.name: state[u.name] < least for u in unknowns if u.domain.open_below and not u.domain.is_spread}


@compiled_once
def towards_zero(program: Program, state: State) -> tuple[dict[str, Array], StateMask, StateChanges]:
    """Which of the values `near_zero` have run there, which did so alone, and the directions of the others.

    Several unknowns may run off together and leave the distribution as it was, as a hurdle's mean and concentration
    do. Directions are in `relative_units`, among rows of zeros; a curve's values run off one by one, and have none.
    """
    is_small = near_zero(program, state)
    found = curves_without_information(program, state, is_small, _FLAT)
    layout = Layout.of_state(state)
    one_by_one = layout.filled(found, False)
    if not (numbers := {name: mask for name, mask in is_small.items() if name not in found}):
        return found, one_by_one, jnp.zeros((0, layout.size))
    directions = ObservedInformation(Solved(program, state), Cases(), Branches()).flat_directions(_FLAT)
    takes_part = {
        name: jnp.abs(directions) @ layout.filled({name: mask}, False) > 0.1 for name, mask in numbers.items()
    }
    has_run_off = jnp.stack(list(takes_part.values())).any(axis=0)
    return (
        found | {name: each.any() for name, each in takes_part.items()},
        one_by_one,
        directions * has_run_off[:, None],
    )


def with_linked_slopes(structure: Structure) -> list[Unknown]:
    """The coefficients behind a log or logit link, which can run off to infinity."""
    return [u for u in structure.formulas if u.design is not None and u.domain.link != "identity"]


def can_run_off(structure: Structure) -> bool:
    """Whether a flat direction is a fault. An unknown density always has some, between its neighbouring points."""
    is_parametric = structure.has_only_formulas
    return is_parametric or (
        bool(with_linked_slopes(structure)) and not any(u.form.is_random for u in structure.unknowns)
    )
