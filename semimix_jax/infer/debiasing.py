"""Smoothing bias, removed by extrapolating from a second fit with other smoothing."""

from typing import Literal, NamedTuple, TypeAlias

from jax import Array

from semimix_jax.compiler.program import Program
from semimix_jax.errors import ModelError
from semimix_jax.infer.influences import Solved
from semimix_jax.methods.kernels.debiasing import at_other_bandwidths, has_kernel_bias
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.runtime.search import finish_merged

# How bias is removed: not at all, by `debias=True`, or for default limits.
Debias: TypeAlias = bool | Literal["undersmoothed"]


class DebiasingFit(NamedTuple):
    """The second fit. The bias has gone at estimate + extrapolation_factor · (its estimate − estimate).

    Attributes:
        extrapolates: If not, the second fit is taken as it is.
    """

    solved: Solved
    extrapolation_factor: Scalar
    converged: Array
    extrapolates: bool


def has_smoothing_bias(program: Program) -> bool:
    return has_kernel_bias(program) or program.estimator.smooths


def require_smoothing(program: Program) -> None:
    if not has_smoothing_bias(program):
        raise ModelError("debias= corrects the bias of smoothing, and this model has no Local. Leave it out.")


def debiasing_fit(fit: Solved, empty: tuple[AnyArray, ...], debias: Debias) -> DebiasingFit:
    """On the host or under a trace. `empty` marks the fit's own empty windows."""
    program, state = fit
    require_smoothing(program)
    if extrapolates := has_kernel_bias(program):
        other, factor = at_other_bandwidths(program, state, empty, is_undersmoothed=debias == "undersmoothed")
    else:
        estimator, problem = program.estimator.less_smoothed(program.problem, state)
        other, factor = program.with_estimator(estimator).with_problem(problem), 1.0
    solution = finish_merged(other, state).solution
    return DebiasingFit(Solved(other, solution.state), factor, solution.converged, extrapolates)
