"""Reasons to doubt a fit of a null beside a symmetric signal. They are found on the host or under a trace."""

from typing import Any

import numpy as np

from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import parameters_of
from semimix_jax.core.problem import HellingerSetup, State, within_reach
from semimix_jax.core.structure import WEIGHTS, Structure
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.profile import Profiler, holding, with_weight
from semimix_jax.methods.hellinger.density import SymmetricDensity, has_one_center
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.runtime.executables import Each
from semimix_jax.runtime.search import finish

WEAK_REACH = 0.15  # a weight whose interval reaches this far from the estimate is weakly identified
_CHI_SQUARED_95 = 3.841
_NEAREST_SIGNAL = 0.6  # in spreads of the null; the published cases are all 1.5 or more
_TAILS = {2.5: 6.2e-3, 3.5: 2.3e-4}  # distances in spreads, with the normal's mass beyond each
_OUTLYING = 8.0  # spreads; a Hellinger fit is meant to ignore rows beyond
_REMEDY = "For z-values with effects in both tails, use Mixture({'null': Gaussian(), 'signal': Shifted('null')})."
_TOLERANCE = 0.01  # of the refits
# Each fault, with the entry of a fit's details that records it.
FLAGS = {"central": "misread", "two-sided": "misread", "absent": "weak", "weak": "weak"}


def signal_of(structure: Structure) -> int | None:
    """The component of unknown shape, if it stands beside one null."""
    signals = [c for c, family in enumerate(structure.families) if family.unknown_density]
    return signals[0] if len(signals) == 1 and len(structure.names) == 2 and structure.atom is None else None


def faults_of_a_test(program: Program, state: State, objective: Any, rows: AnyArray) -> dict[str, Flag]:
    """Which of the `FLAGS` apply: at most one about the signal's place, and one about the null's weight."""
    structure = program.estimator.structure
    if (signal := signal_of(structure)) is None or not structure.find(SymmetricDensity):
        return {}
    is_absent, is_weak = np.False_, np.False_
    if not program.estimator.is_likelihood and structure.weights is not None:
        is_absent, is_weak = _of_weight(program, state, objective, 1 - signal)
    is_central, is_two_sided = _of_place(program, state, rows, signal)
    of_signal = {"central": is_central, "two-sided": is_two_sided & ~is_central, "weak": is_weak}
    return {fault: applies & ~is_absent for fault, applies in of_signal.items()} | {"absent": is_absent}


def explain_fault(structure: Structure, fault: str) -> str:
    signal = signal_of(structure)
    assert signal is not None
    name, null, key = structure.names[signal], structure.names[1 - signal], structure.key(1 - signal, "weight")
    return {
        "central": f"{name!r} is centred on {null!r}, so it may hold the central peak and leave {null!r} the tails. "
        f"The weights and discoveries are not to be trusted. {_REMEDY}",
        "two-sided": f"The tail away from {name!r} holds far more rows than {null!r} can explain, so the effects seem "
        f"to be two-sided. One symmetric signal misses or misplaces them. {_REMEDY}",
        "absent": f"No signal is identified: the data fit almost as well with {key} = 1. The other component's weight, "
        "centre and density describe noise, and should not be reported.",
        "weak": f"{key} is weakly identified: values {WEAK_REACH} from the estimate fit about as well. Report the "
        f"interval of fit.profile({key!r}). False discovery rates use its upper end, since too low a weight "
        "understates them.",
    }[fault]


def rivals(estimate: Estimate) -> list[State]:
    """The refits by which a null's weight is judged to be weakly identified."""
    if (signal := signal_of(estimate.job.structure)) is None:
        return []
    profiler = Profiler(estimate, estimate.job.structure.key(1 - signal, "weight"), _TOLERANCE)
    weights = profiler.best + WEAK_REACH, profiler.best - WEAK_REACH
    return [profiler.refit(weight)[1] for weight in weights if 0 < weight < 1]


def _of_weight(program: Program, state: State, objective: Scalar, null: int) -> tuple[Any, Any]:
    """In a Hellinger fit: whether there seems to be no signal at all, and whether the weight is weakly identified."""
    structure, xp, best = program.estimator.structure, namespace(objective), state[WEIGHTS][null]
    held = holding(program, structure.key(null, "weight"), _TOLERANCE)
    start = {unknown.name: state[unknown.name] for unknown in structure.unknowns}

    def rises(weights: AnyArray) -> AnyArray:
        """In twice the objective, with the null's weight at each of these. One out of range is not tried."""
        is_tried = (weights > 0) & (weights < 1)
        starts = xp.stack([with_weight(state[WEIGHTS], null, weight) for weight in xp.where(is_tried, weights, best)])
        return xp.where(is_tried, 2 * (finish(held, start | {WEIGHTS: Each(starts)}).objective - objective), np.inf)

    weights = xp.stack([best + WEAK_REACH, best - WEAK_REACH, xp.asarray(1 - 1e-4)])
    found = rises(weights if is_traced(best) else weights[:2])  # the host can wait to see whether it needs the last
    is_weak = (found[:2] < _CHI_SQUARED_95).any()
    may_be_absent = is_weak | (best > 0.8)
    if not is_traced(best):
        found = rises(weights[2:]) if may_be_absent else found
    # A free symmetric part gains this much by fitting noise alone, at about the 1% level.
    freedom = 2 + kernel_constants("gaussian").freedom * 3 / program.problem.lattice.bandwidth
    return may_be_absent & (found[-1] < freedom + 3 * xp.sqrt(2 * freedom)), is_weak


def _of_place(program: Program, state: State, rows: AnyArray, signal: int) -> tuple[Any, Any]:
    """A signal with one centre cannot be told from the null's own peak, nor stand for effects in both tails."""
    structure, problem, null, xp = program.estimator.structure, program.problem, 1 - signal, namespace(rows)
    plain = (u for u in structure.formulas if u.uses and u.is_constant)
    values = problem.constants | problem.rows.known | {key: state[u.name] for u in plain for key in u.keys}
    family, params = structure.families[null], parameters_of(structure, null, values)
    location, spread = family.parameter_that("shifts"), family.parameter_that("is_spread")
    if not (location and spread and len(params) == len(family.domains) and has_one_center(structure, problem, signal)):
        return np.False_, np.False_
    offset = xp.median((values[structure.key(signal, "center")] - params[location]) / params[spread])
    away, weights = (params[location] - problem.rows.filled) / params[spread] * xp.sign(offset), problem.rows.weights
    if isinstance(problem.setup, HellingerSetup):  # rows that were set aside have misled nothing
        weights = weights * within_reach(problem.rows.filled, problem.setup.reach)

    def is_excess(distance: float, mass: Any) -> Flag:
        found, expected = weights @ ((away > distance) & (away < _OUTLYING)), rows[null] * mass
        return found > 2 * expected + 4 * xp.sqrt(expected) + 3

    is_two_sided: Any = np.False_
    for distance, normal_mass in _TAILS.items():
        # The family's own tail takes compiled code, and is seldom thinner than the normal's.
        if is_traced(beyond_normal := is_excess(distance, normal_mass)) or beyond_normal:
            own_mass = xp.asarray(family.cdf(xp.asarray(-distance), **params | {location: 0.0, spread: 1.0})).mean()
            is_two_sided |= beyond_normal & is_excess(distance, own_mass)
    return abs(offset) < _NEAREST_SIGNAL, is_two_sided
