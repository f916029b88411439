"""Smoothing bias, removed by extrapolating from a second fit with other smoothing."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.errors import ModelError
from semimix_jax.infer.influences import Solved
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import anywhere, is_traced, namespace
from semimix_jax.runtime.search import finish_merged

# How bias is removed: not at all, by `debias=True`, or for default limits.
Debias: TypeAlias = bool | Literal["undersmoothed"]
# Smoothing bias grows with the squared bandwidth, so two fits extrapolate to a bandwidth of 0.
BANDWIDTH_RATIOS = {True: 2**0.5, "undersmoothed": 2**-0.5}


class DebiasingFit(NamedTuple):
    """The second fit. The bias has gone at estimate + extrapolation_factor · (its estimate − estimate)."""

    solved: Solved
    extrapolation_factor: Scalar
    converged: Array


def has_smoothing_bias(program: Program) -> bool:
    return bool(program.problem.smoothers) or program.estimator.smooths


def require_smoothing(program: Program) -> None:
    if not has_smoothing_bias(program):
        raise ModelError("debias= corrects the bias of smoothing, and this model has no Local. Leave it out.")


def debiasing_fit(fit: Solved, empty: tuple[AnyArray, ...], debias: Debias) -> DebiasingFit:
    """On the host or under a trace. `empty` marks the fit's own empty windows."""
    program, state = fit
    require_smoothing(program)
    if not program.problem.smoothers and (later := program.estimator.less_smoothed(program.problem, state)):
        other = program.with_estimator(later[0]).with_problem(later[1])
        return _refit(other, state, 1.0)
    ratio: Scalar = BANDWIDTH_RATIOS[debias]
    if debias == "undersmoothed":  # unless narrower windows run out of rows
        has_gaps = anywhere(new & ~old for new, old in zip(_empty_windows(_rescaled(program, ratio), state), empty))
        ratio = namespace(has_gaps).where(has_gaps, BANDWIDTH_RATIOS[True], ratio)
    return _refit(_rescaled(program, ratio), state, 1 / (1 - ratio**2))


def _refit(program: Program, start: State, extrapolation_factor: Scalar) -> DebiasingFit:
    solution = finish_merged(program, start).solution
    return DebiasingFit(Solved(program, solution.state), extrapolation_factor, solution.converged)


def _rescaled(program: Program, ratio: Scalar) -> Program:
    smoothers = tuple(replace(each, bandwidth=each.bandwidth * ratio) for each in program.problem.smoothers)
    return program.with_problem(program.problem._replace(smoothers=smoothers))


def _empty_windows(program: Program, state: State) -> tuple[Array, ...]:
    if is_traced(*state.values()):
        return program.windows(state)[1]
    unmoved = program.with_problem(program.problem.roughly(0.0, 0))
    return finish_merged(unmoved, state).empty  # which is compiled already
