"""The second bandwidths. Smoothing bias grows with the squared bandwidth, so two fits extrapolate to one of 0."""

from dataclasses import replace

from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import anywhere, is_traced, namespace
from semimix_jax.runtime.search import finish_merged

_WIDER, _NARROWER = 2**0.5, 2**-0.5


def has_kernel_bias(program: Program) -> bool:
    return bool(program.problem.smoothers)


def at_other_bandwidths(
    program: Program, state: State, empty: tuple[AnyArray, ...], *, is_undersmoothed: bool
) -> tuple[Program, Scalar]:
    """The program of the second fit, and its `extrapolation_factor`. Narrower windows must not run out of rows."""
    ratio: Scalar = _WIDER
    if is_undersmoothed:
        narrow = _empty_windows(_rescaled(program, _NARROWER), state)
        has_gaps = anywhere(new & ~old for new, old in zip(narrow, empty))
        ratio = namespace(has_gaps).where(has_gaps, _WIDER, _NARROWER)
    return _rescaled(program, ratio), 1 / (1 - ratio**2)


def _rescaled(program: Program, ratio: Scalar) -> Program:
    smoothers = tuple(replace(each, bandwidth=each.bandwidth * ratio) for each in program.problem.smoothers)
    return program.with_problem(program.problem._replace(smoothers=smoothers))


def _empty_windows(program: Program, state: State) -> tuple[Array, ...]:
    if is_traced(*state.values()):
        return program.empty_windows(state)
    unmoved = program.with_problem(program.problem.roughly(0.0, 0))
    return finish_merged(unmoved, state).empty  # which is compiled already
