"""Doubts that only one kind of unknown density can raise."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.hellinger.checks import explain_fault, signal_of
from semimix_jax.methods.mixing.density import MixingDensity
from semimix_jax.methods.mixing.term import nodes_of
from semimix_jax.methods.testing.family import Shifts

_MOST_UNRESOLVED = 0.05
_FEWEST_SIGNALS = 3.0


def piled_at_an_end(evidence: Evidence) -> Hits:
    if (unknown := evidence.structure.find(MixingDensity)) is None:
        return {}
    masses, units, hits = evidence.state[unknown.name], evidence.program.units, {}
    ends = units.value_to_user(unknown.domain, evidence.program.problem.mixing.nodes)
    density, reach = masses / units.mixing_widths, max(1, len(masses) // 25)
    for side, inward, natural in (("lower", 1, unknown.domain.lower), ("upper", -1, unknown.domain.upper)):
        near = density[::inward]
        is_piled = (masses[::inward][:reach].sum() > 0.02) & (near[0] > 1.2 * near[reach : 3 * reach].mean())
        hits[unknown, side] = is_piled & (ends[::inward][0] != natural)  # at the domain's own end, mass can truly lie
    return hits


def explain_piled_at_an_end(examined: Examined, subject: tuple[Unknown, str], _: np.ndarray) -> Iterator[str]:
    unknown, side = subject
    end = getattr(examined.job.model.forms[unknown.name], side)
    yield (
        f"The mixing density of {unknown.name} piles up at the {side} end of its interval, {end:g}. Widen the interval."
    )


def coarse_grid(evidence: Evidence) -> Hits:
    unknown = evidence.structure.find(MixingDensity)
    return {} if unknown is None else {unknown: evidence.details["unresolved"] > _MOST_UNRESOLVED}


def explain_coarse_grid(examined: Examined, unknown: Unknown, _: np.ndarray) -> Iterator[str]:
    grid = nodes_of(examined.job.model)
    yield (
        f"The grid of {unknown.name} is too coarse: {float(examined.report.details['unresolved']):.0%} of the rows fix "
        f"it more finely than the spacing of {grid[1] - grid[0]:.3g}, so their posterior means are pulled to grid "
        "points. Use a larger grid= or a narrower interval."
    )


def unlikely_signal(evidence: Evidence) -> Hits:
    """Effects on next to no rows, or on most of them beside an estimated null."""
    structure, rows = evidence.structure, evidence.component_rows
    if (signal := signal_of(structure)) is None or not structure.find(Shifts):
        return {}
    is_absent = rows[signal] < _FEWEST_SIGNALS
    is_most = ~is_absent & (rows[signal] > rows[1 - signal]) & bool(structure.owned_by(1 - signal))
    return {(signal, "absent"): is_absent, (signal, "most"): is_most}


def explain_unlikely_signal(examined: Examined, subject: tuple[int, str], _: np.ndarray) -> Iterator[str]:
    signal, fault = subject
    name, null = (examined.job.structure.names[c] for c in (signal, 1 - signal))
    if fault == "absent":
        rows = examined.report.component_rows[signal]
        doubt = f"No signal is identified: {name!r} holds about {rows:.1f} rows, so its effects mean little."
        widening = (
            f" An estimated {null!r} can widen to take in many effects near the gap. If it is wider than you expect, "
            "give its parameters, or use a smaller gap=."
        )
        yield doubt + widening * bool(examined.job.structure.owned_by(1 - signal))
    else:
        yield (
            f"Most rows are in {name!r}, so the estimated {null!r} may be a mere part of the central peak, and the "
            "false discovery rates too low. Give the null's parameters, or use a wider gap=."
        )


def misread_signal(evidence: Evidence) -> Hits:
    return evidence.faults_of_a_test


def explain_misread_signal(examined: Examined, fault: str, _: np.ndarray) -> Iterator[str]:
    yield explain_fault(examined.job.structure, fault)
