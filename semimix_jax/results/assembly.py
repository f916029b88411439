"""From a solver's report to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from semimix_jax.answers import diagnostics
from semimix_jax.answers.facts import Optimum, degrees_of_freedom, distinct_optima, read_only
from semimix_jax.answers.testing import doubts_of_a_test
from semimix_jax.compiler.lowering import Job
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.inference.estimate import Estimate
from semimix_jax.results.densities import fit_of
from semimix_jax.results.fit import Fit
from semimix_jax.runtime.search import MOST_ROWS_TO_JUDGE, Report, merge_loss


def assemble(
    job: Job,
    report: Report,
    candidates: Report | None = None,
    selection: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    report = report._replace(details=job.run(merge_loss, job.program, report) | report.details)
    if (index := job.structure.with_role("index")) and index.smoother is not None:
        # The grid stops following the direction, so that refits and derivatives share it.
        fixed = job.program.with_smoother(index.smoother, grid=report.grids[index.smoother], follows=np.bool_(False))
        job = job.with_program(fixed)
    estimate = Estimate(job, report.solution.state, tuple(map(np.asarray, report.empty)))
    params = read_only(job.program.user_params(estimate.state, estimate.empty))
    doubts, flags = doubts_of_a_test(estimate, report)
    details = {name: np.asarray(value) for name, value in report.details.items()} | flags
    if "path" in details:
        details["path"] = details["path"][: int(report.solution.steps) + 1]
    optima: tuple[Optimum, ...] = (
        Optimum(float(report.objective), 1, bool(report.penalty >= COLLAPSE_PENALTY), params),
    )
    if candidates is not None and (rough := distinct_optima(estimate, candidates)):
        # A sample gives differences well, but not the level.
        shift = (optima[0].objective - rough[0].objective) * (len(job.dataset) > MOST_ROWS_TO_JUDGE)
        others = (replace(optimum, objective=optimum.objective + shift) for optimum in rough[1:])
        optima = (replace(optima[0], starts=rough[0].starts), *others)
    return fit_of(
        estimate,
        log_likelihood=float(report.log_likelihood),
        degrees_of_freedom=degrees_of_freedom(estimate, job.structure.unknowns),
        converged=bool(report.solution.converged),
        steps=int(report.solution.steps),
        warnings=(*diagnostics.doubts(estimate, report), *doubts),
        optima=optima,
        _params=params,
        _selection=dict(selection or {}),
        _details=details,
        _unidentified=diagnostics.unidentified(estimate, report),
    )
