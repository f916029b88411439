"""From a solver's report to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from semimix_jax.ask.checks.evidence import Examined
from semimix_jax.ask.checks.table import findings
from semimix_jax.ask.facts import Optimum, distinct_optima, read_only
from semimix_jax.compiler.lowering import Job
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.freedom import degrees_of_freedom
from semimix_jax.methods.hellinger.checks import FLAGS
from semimix_jax.methods.mixing.fit import fit_of
from semimix_jax.results.fit import Fit
from semimix_jax.runtime.search import MOST_ROWS_TO_JUDGE, Report, merge_loss
from semimix_jax.solve.estimator import COLLAPSE_PENALTY


def assemble(
    job: Job,
    report: Report,
    candidates: Report | None = None,
    selection: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    if (overlaps := report.details.pop("overlap", None)) is not None:
        found = (report.solution.state, report.log_likelihood, report.component_rows, overlaps)
        report = report._replace(details=job.run(merge_loss, job.program, *found) | report.details)
    examined = Examined(estimate := Estimate.of(job, report), report)
    job = estimate.job
    params = read_only(job.program.user_params(estimate.state, estimate.empty))
    flags = {FLAGS[fault]: np.array(True) for fault, applies in examined.evidence.faults_of_a_test.items() if applies}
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
        degrees_of_freedom=degrees_of_freedom(job, estimate.state, job.structure.entries),
        converged=bool(report.solution.converged),
        steps=int(report.solution.steps),
        warnings=tuple(finding.message for finding in findings(examined)),
        optima=optima,
        _params=params,
        _selection=dict(selection or {}),
        _details=details,
        _unidentified=examined.unidentified,
    )
