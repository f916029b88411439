"""From a solver's report to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from semimix_jax.compiler.lowering import Lowered
from semimix_jax.compiler.search import Candidates, Report
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.inference.estimate import Estimate
from semimix_jax.results import diagnostics
from semimix_jax.results.densities import fit_of
from semimix_jax.results.fit import Fit
from semimix_jax.results.outcome import Optimum, Outcome, degrees_of_freedom, distinct_optima, read_only


def with_index_grid(lowered: Lowered, grid: np.ndarray) -> Lowered:
    """Stop an index's grid from following the direction, so that refits and derivatives share one grid."""
    index = lowered.structure.with_role("index")
    assert index is not None and index.smoother is not None
    return lowered.with_program(lowered.program.with_smoother(index.smoother, grid=grid, follows=np.bool_(False)))


def assemble(
    lowered: Lowered,
    report: Report,
    candidates: Candidates | None = None,
    selection: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    if (index := lowered.structure.with_role("index")) and index.smoother is not None:
        lowered = with_index_grid(lowered, np.asarray(report.grids[index.smoother]))
    estimate = Estimate(lowered, report.solution.state, tuple(map(np.asarray, report.empty)))
    params = read_only(lowered.program.user_params(estimate.state, estimate.empty))
    doubts, is_weak = diagnostics.weak_identification(estimate, report)
    details = {name: np.asarray(value) for name, value in report.details.items()}
    if "path" in details:
        details["path"] = details["path"][: int(report.solution.steps) + 1]
    if is_weak:
        details["weak"] = np.array(True)
    outcome = Outcome(
        params=params,
        log_likelihood=float(report.log_likelihood),
        degrees_of_freedom=degrees_of_freedom(estimate),
        converged=bool(report.solution.converged),
        steps=int(report.solution.steps),
        warnings=(*diagnostics.doubts(estimate, report), *doubts),
        optima=(Optimum(float(report.objective), 1, bool(report.penalty >= COLLAPSE_PENALTY), params),),
        selection=dict(selection or {}),
        details=details,
        unidentified=diagnostics.unidentified(estimate, report),
    )
    if candidates is not None:
        outcome = replace(outcome, optima=distinct_optima(estimate, candidates))
    return fit_of(estimate, outcome)
