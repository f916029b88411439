"""Reasons to doubt a fit of a null beside a symmetric signal."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from semimix_jax.families.symmetric_density import SymmetricDensity, has_one_center
from semimix_jax.inference.estimate import Estimate
from semimix_jax.inference.profile import Profiler
from semimix_jax.model.evaluation import parameters_of
from semimix_jax.model.problem import HellingerSetup, State, within_reach
from semimix_jax.model.structure import Structure
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.runtime.search import Report
from semimix_jax.smoothing.kernels import kernel_constants

WEAK_REACH = 0.15  # a weight whose interval reaches this far from the estimate is weakly identified
_CHI_SQUARED_95 = 3.841
_NEAREST_SIGNAL = 0.6  # in spreads of the null; the published cases are all 1.5 or more
_TAILS = {2.5: 6.2e-3, 3.5: 2.3e-4}  # distances in spreads, with the normal's mass beyond each
_OUTLYING = 8.0  # spreads; a Hellinger fit is meant to ignore rows beyond
_REMEDY = "For z-values with effects in both tails, use Mixture({'null': Gaussian(), 'signal': Shifted('null')})."


def signal_of(structure: Structure) -> int | None:
    """The component of unknown shape, if it stands beside one null."""
    signals = [c for c, family in enumerate(structure.families) if family.unknown_density]
    return signals[0] if len(signals) == 1 and len(structure.names) == 2 and structure.atom is None else None


def doubts_of_a_test(estimate: Estimate, report: Report) -> dict[str, list[str]]:
    """For a symmetric signal: under "misread" those about its place, and under "weak" about the null's weight."""
    structure = estimate.job.structure
    if (signal := signal_of(structure)) is None or not structure.find(SymmetricDensity):
        return {}
    has_profile = not estimate.program.estimator.is_likelihood
    weak, is_absent = _of_weight(estimate, report, 1 - signal) if has_profile else ([], False)
    return {"misread": [] if is_absent else _of_place(estimate, report.component_rows, signal), "weak": weak}


def rivals(estimate: Estimate) -> list[State]:
    """The refits by which a null's weight is judged to be weakly identified."""
    signal = signal_of(estimate.job.structure)
    return [] if signal is None else [state for _, state in _at_a_distance(_weight_profiler(estimate, 1 - signal))]


def _weight_profiler(estimate: Estimate, null: int) -> Profiler:
    return Profiler(estimate, estimate.job.structure.key(null, "weight"), tolerance=0.01)


def _at_a_distance(profiler: Profiler) -> Iterator[tuple[float, State]]:
    weights = profiler.best + WEAK_REACH, profiler.best - WEAK_REACH
    return (profiler.refit(weight) for weight in weights if 0 < weight < 1)


def _of_weight(estimate: Estimate, report: Report, null: int) -> tuple[list[str], bool]:
    """Doubts about the null's weight in a Hellinger fit, and whether there seems to be no signal at all."""
    if estimate.job.structure.weights is None:
        return [], False
    key = estimate.job.structure.key(null, "weight")
    profiler, lowest = _weight_profiler(estimate, null), 2 * float(report.objective)
    is_weak = any(objective - lowest < _CHI_SQUARED_95 for objective, _ in _at_a_distance(profiler))
    if is_weak or profiler.best > 0.8:
        # A free symmetric part gains this much by fitting noise alone, at about the 1% level.
        freedom = 2 + kernel_constants("gaussian").freedom * 3 / float(estimate.program.problem.lattice.bandwidth)
        if profiler.refit(1 - 1e-4)[0] - lowest < freedom + 3 * np.sqrt(2 * freedom):
            return [
                f"No signal is identified: the data fit almost as well with {key} = 1. The other component's weight, "
                "centre and density describe noise, and should not be reported."
            ], True
    if not is_weak:
        return [], False
    return [
        f"{key} is weakly identified: values {WEAK_REACH} from the estimate fit about as well. Report the interval of "
        f"fit.profile({key!r}). False discovery rates use its upper end, since too low a weight understates them."
    ], False


def _of_place(estimate: Estimate, rows: AnyArray, signal: int) -> list[str]:
    """A signal with one centre cannot stand for effects in both tails, nor be told from the null's own peak."""
    structure, problem, null = estimate.job.structure, estimate.program.problem, 1 - signal
    plain = (u for u in structure.formulas if u.uses and u.is_constant)
    values = problem.constants | problem.rows.known | {key: estimate.state[u.name] for u in plain for key in u.keys}
    family, params = structure.families[null], parameters_of(structure, null, values)
    location, spread = family.parameter_that("shifts"), family.parameter_that("is_spread")
    if not (location and spread and len(params) == len(family.domains) and has_one_center(estimate.program, signal)):
        return []
    name, null_name = structure.names[signal], structure.names[null]
    offset = np.median((values[structure.key(signal, "center")] - params[location]) / params[spread])
    if abs(offset) < _NEAREST_SIGNAL:
        return [
            f"{name!r} is centred on {null_name!r}, so it may hold the central peak and leave {null_name!r} the tails. "
            f"The weights and discoveries are not to be trusted. {_REMEDY}"
        ]
    away, weights = (
        (params[location] - problem.rows.filled) / params[spread] * (np.sign(offset) or 1),
        problem.rows.weights,
    )
    if isinstance(problem.setup, HellingerSetup):  # rows that were set aside have misled nothing
        weights = weights * within_reach(problem.rows.filled, problem.setup.reach)
    for distance, normal_mass in _TAILS.items():

        def is_excess(mass: Any, found: Any = weights @ ((away > distance) & (away < _OUTLYING))) -> bool:
            return bool(found > 2 * rows[null] * mass + 4 * np.sqrt(rows[null] * mass) + 3)

        # The family's own tail takes compiled code, and is seldom thinner than the normal's.
        standard = params | {location: 0.0, spread: 1.0}
        if is_excess(normal_mass) and is_excess(np.mean(estimate.job.run(family.cdf, -distance, **standard).tolist())):
            return [
                f"The tail away from {name!r} holds far more rows than {null_name!r} can explain, so the effects seem "
                f"to be two-sided. One symmetric signal misses or misplaces them. {_REMEDY}"
            ]
    return []
