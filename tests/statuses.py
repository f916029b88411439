"""The status that the table of checks gives a single fit."""

from semimix_jax.ask.checks.evidence import Examined
from semimix_jax.ask.checks.table import STATUSES, findings, gravest
from semimix_jax.core.problem import Solution
from semimix_jax.runtime.search import examine


def status_of(fit):
    estimate = fit._estimate
    report = estimate.job.run(examine, estimate.program, Solution(estimate.state, fit.converged, fit.steps))
    found = findings(Examined(estimate, report._replace(details=dict(fit._details))))
    assert tuple(finding.message for finding in found) == fit.warnings
    return STATUSES[gravest(found)]
