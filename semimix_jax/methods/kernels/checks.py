"""Doubts about a smoother's windows and its bandwidth. Each predicate's subject is the smoother's number."""

from collections.abc import Iterable, Iterator

import numpy as np

from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown, smoothers_of
from semimix_jax.data.codings import Numbers
from semimix_jax.data.describe import quantiles
from semimix_jax.methods.kernels.asymptotics import effective_rows
from semimix_jax.methods.kernels.cross_validation import UNDERSMOOTHING_RATE, candidate_bandwidths
from semimix_jax.methods.kernels.setup import Rules, rules_of
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.terms.local import positions_along

_SKEWED = 4.0  # how many times further a covariate reaches on one side of its median than on the other

_MOST_BEYOND = 0.25  # of the rows


def empty_windows(evidence: Evidence) -> Hits:
    return dict(enumerate(evidence.empty))


def explain_empty_windows(examined: Examined, number: int, hits: np.ndarray) -> Iterator[str]:
    yield (
        f"{hits.sum()} of {len(hits)} grid points along {_label(examined.job, number)} have empty windows, with no "
        f"rows in reach of the kernel, so the curves are NaN there. {remedy_for_thin_windows(examined.job, number)}"
    )


def too_thin_for_slopes(evidence: Evidence) -> Hits:
    program, hits = evidence.program, {}
    for number, empty in enumerate(evidence.empty):
        designs = [u.design for u in evidence.structure.curves if u.smoother == number and u.design is not None]
        if designs:
            needed = 1 + max(len(program.units.transforms[design]) for design in designs)
            hits[number] = (effective_rows(program, evidence.state, number) < needed) & ~empty
    return hits


def explain_too_thin_for_slopes(examined: Examined, number: int, hits: np.ndarray) -> Iterator[str]:
    yield (
        f"{hits.sum()} grid points along {_label(examined.job, number)} have too few rows in reach for their slopes, "
        f"so the estimates there are unreliable. {remedy_for_thin_windows(examined.job, number)}"
    )


def beyond_the_grid(evidence: Evidence) -> Hits:
    """A local likelihood fits each grid point on its own, so rows beyond a given grid do it no harm."""
    program = evidence.program
    given = [k for k, smoother in enumerate(program.problem.smoothers) if not smoother.even and smoother.period is None]
    return {k: _share_beyond(evidence, k) > _MOST_BEYOND for k in given if program.method != "local"}


def _share_beyond(evidence: Evidence, number: int) -> AnyArray:
    problem = evidence.program.problem
    grid, at, used = (
        problem.smoothers[number].grid,
        positions_along(problem, number, evidence.state),
        problem.rows.weights > 0,
    )
    return (used & ((at < grid[0]) | (at > grid[-1]))).sum() / used.sum()


def explain_beyond_the_grid(examined: Examined, number: int, _: np.ndarray) -> Iterator[str]:
    yield (
        f"{_share_beyond(examined.evidence, number):.0%} of the rows lie beyond the grid of "
        f"{_label(examined.job, number)}, and are fitted by its end values. Widen it."
    )


def bandwidth_at_edge(evidence: Evidence) -> Hits:
    return _edges(evidence.program, evidence.state, evidence.rules, evidence.undersmooth)


def _edges(program: Program, state: State, rules: Rules, undersmooth: bool) -> dict[tuple[int, str], Flag]:
    hits: dict[tuple[int, str], Flag] = {}
    for number, rule in rules:
        candidates = candidate_bandwidths(program, state, number)
        if undersmooth:
            candidates = candidates * program.problem.rows.weights.sum() ** UNDERSMOOTHING_RATE
        # A choice inside the search lies at least half a step from its ends.
        bandwidth = program.problem.smoothers[number].bandwidth
        hits[number, "upper"] = bandwidth > candidates[-1] ** 0.75 * candidates[-2] ** 0.25
        if rule != "plugin":
            hits[number, "lower"] = bandwidth < candidates[0] ** 0.75 * candidates[1] ** 0.25
    return hits


def explain_bandwidth_at_edge(examined: Examined, subject: tuple[int, str], _: np.ndarray) -> Iterator[str]:
    yield _edge_sentence(examined.job, *subject)


def edge_notes(job: Job, state: State) -> list[str]:
    """The same doubts for a program that has its bandwidths, and has not been solved."""
    hits = _edges(job.program, state, rules_of(job.model), job.options.undersmooth)
    return [_edge_sentence(job, *subject) for subject, applies in hits.items() if applies]


def _edge_sentence(job: Job, number: int, edge: str) -> str:
    if edge == "upper":
        return (
            f"The bandwidth for {_label(job, number)} is at the upper edge of its search, so the curves are nearly "
            f"{'straight. Linear()' if job.model.windows[number].degree else 'flat. Global()'} may describe the data "
            "as well."
        )
    return (
        f"The bandwidth for {_label(job, number)} is at the lower edge of its search. The curves may have detail finer "
        "than the grid, or neighbouring rows may be dependent: use a larger grid=, or set the bandwidth yourself."
    )


def _label(job: Job, number: int) -> str:
    return job.program.window_labels[number]


def remedy_for_thin_windows(job: Job, number: int) -> str:
    dataset, window = job.dataset, job.model.windows[number]
    name = window.columns[0]
    if len(window.columns) == 1 and window.period is None and isinstance(dataset.codings[name], Numbers):
        values, weights = dataset.columns[name][dataset.used], dataset.weights[dataset.used]
        lowest, median, highest = quantiles(values, weights, np.array([0, 0.5, 1]))
        if max(highest - median, median - lowest) > _SKEWED * min(highest - median, median - lowest):
            other = "its logarithm or its ranks" if lowest > 0 and highest - median > median - lowest else "its ranks"
            return f"{name!r} is skewed: smooth along {other} instead, or use a larger bandwidth."
    return "Use a larger bandwidth, or a grid that keeps to where the rows are."


def remedies_for_thin_windows(job: Job, unknowns: Iterable[Unknown]) -> list[str]:
    return [remedy_for_thin_windows(job, number) for number in smoothers_of(unknowns)]


def heights_of_curves(structure: Structure, state: State) -> dict[Unknown, Scalar]:
    """The largest size of each one's coefficients, by which a curve is judged to have run off."""
    return {curve: abs(state[curve.name]).max() for curve in structure.curves}
