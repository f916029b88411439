"""Why the data do not support an answer, in sentences that name the cause and a remedy."""

from collections.abc import Callable, Sequence

import numpy as np

from semimix_jax.ask.checks.data import concurvity_sentences
from semimix_jax.ask.checks.ends import closed_end_sentences, open_end_sentences, separation_sentences
from semimix_jax.compiler.options import dtype_of
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import listed
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import Jacobian
from semimix_jax.infer.support import Support, on_closed_ends
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.kernels.checks import remedies_for_thin_windows
from semimix_jax.numerics.arrays import StateMask, ValueMask

Names = Callable[[np.ndarray], list[str]]  # what to call those of some quantities that a mask picks


def doubts_about(
    estimate: Estimate,
    jacobian: Jacobian,
    is_shown: np.ndarray,
    support: Support,
    is_fragile: np.ndarray,
    cluster: Cluster,
    names: Names,
) -> list[str]:
    """The doubts about some quantities. Those that concern the whole fit come in the words that it warned in.

    `is_fragile` marks those whose jackknife dwarfs their sandwich. Those not shown, or NaN, are passed over.
    """

    def rests(is_doubted: np.ndarray) -> str:
        return f"{listed(names(is_doubted))} rest{'s' * (len(names(is_doubted)) == 1)}"

    def behind(is_doubted: np.ndarray) -> list[Unknown]:
        return [unknown for unknown in estimate.job.structure.formulas if touches[unknown.name][is_doubted].any()]

    is_shown, touches, found = is_shown & ~jacobian.is_missing, _touches(estimate, jacobian, True), []
    if (is_uninformed := is_shown & support.is_uninformed).any():
        ends = open_end_sentences(estimate, behind(is_uninformed))
        found += [*separation_sentences(estimate), *ends] or [
            f"{rests(is_uninformed)} on no information: other values fit the data as well, so the errors are "
            "infinite. Use a simpler model."
        ]
    is_informed = is_shown & ~support.is_uninformed
    if (is_thin := is_informed & (support.is_thin | is_fragile)).any():
        found.append(
            f"{rests(is_thin)} on a single row or cluster, or on very few, so the data cannot check the errors and "
            f"limits{', and some or all are infinite' * bool(support.has_no_error[is_thin].any())}. "
            + _remedy_for_few_cases(estimate, behind(is_thin), cluster)
        )
    if (is_tied := is_informed & ~is_thin & support.is_tied).any():
        ends = closed_end_sentences(estimate, behind(is_tied))
        found += ends or [  # beside its boundary, a curve has the same cause
            f"{rests(is_tied)} on responses that do not vary, or that hold next to no events, so the errors are the "
            "model's own. Pool rare levels, or use a larger bandwidth."
        ]
    if (is_rounded := is_informed & support.is_rounded).any():
        dtype = dtype_of(estimate.job.options)
        found.append(
            f"{rests(is_rounded)} on more digits than {dtype} holds, so the errors are those of rounding. "
            + ("Use dtype='float64'." if dtype == "float32" else "Subtract a typical value from the response.")
        )
    for terms in estimate.concurvity:  # the sum of the terms is sound
        if (is_shown & (touches[terms.term] != np.all([touches[name] for name in terms.rivals], axis=0))).any():
            found += concurvity_sentences(estimate)
    return list(dict.fromkeys(found))


def boundaries_behind(estimate: Estimate, jacobian: Jacobian, is_shown: np.ndarray) -> list[str]:
    """The doubts about parameters on a boundary, for quantities whose limits take them as fixed."""
    is_held = on_closed_ends(estimate.job.structure, estimate.state)
    touches = _touches(estimate, jacobian.take(is_shown & ~jacobian.is_missing), is_held)
    return closed_end_sentences(estimate, [u for u in estimate.job.structure.formulas if touches[u.name].any()])


def _touches(estimate: Estimate, jacobian: Jacobian, among: StateMask | bool) -> dict[str, ValueMask]:
    """For each unknown, which quantities depend on those of its entries that are `among` some."""
    layout = estimate.layout
    return {name: jacobian.depends_on((layout.owners == k) & among) for k, name in enumerate(layout.shapes)}


def _remedy_for_few_cases(estimate: Estimate, unknowns: Sequence[Unknown], cluster: Cluster) -> str:
    job, remedies = estimate.job, []
    designs = [designs_of(job.model)[unknown.design] for unknown in unknowns if unknown.design is not None]
    columns = [name for design in designs for name in design.columns(job.dataset.columns)]
    if (codes := job.clusters_for(cluster)) is not None:
        count, used = estimate.cluster_count(cluster), job.dataset.used
        fixed = [c for c in columns if np.unique([codes[used], job.dataset.columns[c][used]], axis=1).shape[1] == count]
        within = f", and {listed(list(map(repr, fixed)))} does not vary within them" if fixed else ""
        remedies.append(
            f"There are {count} clusters{within}. "
            + (
                "Bring more of them, or use kind='observed' for the model's own errors."
                if job.unmodelled_clusters(cluster) is None
                else "Bring more or finer clusters, or if the rows are independent, use cluster=False."
            )
        )
    elif columns:
        remedies.append("Pool rare levels, and look for outlying predictors.")
    remedies += remedies_for_thin_windows(job, unknowns)
    return " ".join(dict.fromkeys(remedies)) or "Bring more rows, or use fewer components."
