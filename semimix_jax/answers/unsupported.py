"""Why the data do not support an estimate, in sentences that name the cause and a remedy."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from semimix_jax.answers.facts import Optimum
from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.compiler.options import dtype_of
from semimix_jax.data.codings import Levels, Numbers
from semimix_jax.data.describe import quantiles
from semimix_jax.data.designs import factors_of
from semimix_jax.errors import listed
from semimix_jax.inference.asymptotics import BOUNDARY
from semimix_jax.inference.concurvity import Tangle
from semimix_jax.inference.ends import at_a_limit
from semimix_jax.inference.estimate import Estimate
from semimix_jax.inference.quantities import state_rows
from semimix_jax.inference.support import Support, on_closed_ends
from semimix_jax.language.forms import Local
from semimix_jax.model.structure import OFFSET, Unknown

_SATURATED, _RUN_OFF = 12.0, 25.0  # on the link scale: as good as at the end of the range, and beyond any real value
_CLOSE_RIVAL = np.log(100)  # of log-likelihood; a miss by a whole peak costs more than a miss by a tail
_SKEWED = 4.0  # how many times further a covariate reaches on one side of its median than on the other

Names = Callable[[np.ndarray], list[str]]  # what to call those of some quantities that a mask picks


def doubts_about(
    estimate: Estimate, jacobian: np.ndarray, support: Support, is_fragile: np.ndarray, cluster: Any, names: Names
) -> list[str]:
    """The doubts about some quantities. Those that concern the whole fit come in the words that it warned in.

    `is_fragile` marks those whose jackknife dwarfs their sandwich. Rows of the Jacobian with NaN are passed over.
    """

    def rests(is_doubted: np.ndarray) -> str:
        return f"{listed(names(is_doubted))} rest{'s' * (len(names(is_doubted)) == 1)}"

    is_shown, touches, found = ~np.isnan(jacobian).any(axis=1), _touches(estimate, jacobian), []
    if (is_uninformed := is_shown & support.is_uninformed).any():
        ends = [text for name, text in open_ends(estimate) if touches[name][is_uninformed].any()]
        found += [*separation(estimate), *ends] or [
            f"{rests(is_uninformed)} on no information: other values fit the data as well, so the errors are "
            "infinite. Use a simpler model."
        ]
    is_informed = is_shown & ~support.is_uninformed
    if (is_thin := is_informed & (support.is_thin | is_fragile)).any():
        unknowns = [u for u in estimate.job.structure.formulas if touches[u.name][is_thin].any()]
        found.append(
            f"{rests(is_thin)} on a single row or cluster, or on very few, so the data cannot check the errors and "
            f"limits{', and some or all are infinite' * bool(support.has_no_error[is_thin].any())}. "
            + _remedy_for_few_cases(estimate, unknowns, cluster)
        )
    if (is_tied := is_informed & ~is_thin & support.is_tied).any():
        values = [u for u in estimate.job.structure.formulas if u.design is None and not u.base]
        ends = [text for u in values if touches[u.name][is_tied].any() for text in closed_ends(estimate, u)]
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
    for tangle in estimate.tangles:  # the sum of the terms is sound
        if (is_shown & (touches[tangle.term] != np.all([touches[name] for name in tangle.rivals], axis=0))).any():
            found += tangled(estimate)
    return list(dict.fromkeys(found))


def boundaries_behind(estimate: Estimate, jacobian: np.ndarray) -> list[str]:
    """The doubts about parameters on a boundary, for quantities whose limits take them as fixed."""
    is_held = on_closed_ends(estimate.job.structure, estimate.state)
    touches = _touches(estimate, np.nan_to_num(jacobian) * is_held)
    return [text for u in estimate.job.structure.formulas if touches[u.name].any() for text in closed_ends(estimate, u)]


def _touches(estimate: Estimate, jacobian: np.ndarray) -> dict[str, np.ndarray]:
    """For each unknown, which quantities depend on it."""
    return {name: (jacobian[:, at.ravel()] != 0).any(axis=1) for name, at in state_rows(estimate.state).items()}


def _remedy_for_few_cases(estimate: Estimate, unknowns: Sequence[Unknown], cluster: Any) -> str:
    job, remedies = estimate.job, []
    sets = predictor_sets(job.model)
    columns = [
        c
        for u in unknowns
        if u.design is not None
        for name in sets[u.design]
        for c in factors_of(name, job.dataset.columns)
    ]
    if (codes := job.dataset.clusters_for(cluster)) is not None:
        count, used = estimate.cluster_count(cluster), job.dataset.used
        fixed = [c for c in columns if np.unique([codes[used], job.dataset.columns[c][used]], axis=1).shape[1] == count]
        within = f", and {listed(list(map(repr, fixed)))} does not vary within them" if fixed else ""
        remedies.append(
            f"There are {count} clusters{within}. Bring more or finer clusters, or if the rows are independent, "
            "use cluster=False."
        )
    elif columns:
        remedies.append("Pool rare levels, and look for outlying predictors.")
    for number in dict.fromkeys(u.smoother for u in unknowns if u.smoother is not None):
        remedies.append(remedy_for_thin_windows(estimate, job.model.windows[number]))
    return " ".join(dict.fromkeys(remedies)) or "Bring more rows, or use fewer components."


def remedy_for_thin_windows(estimate: Estimate, window: Local) -> str:
    dataset, name = estimate.job.dataset, window.columns[0]
    if len(window.columns) == 1 and window.period is None and isinstance(dataset.codings[name], Numbers):
        values, weights = dataset.columns[name][dataset.used], dataset.weights[dataset.used]
        lowest, median, highest = quantiles(values, weights, np.array([0, 0.5, 1]))
        if max(highest - median, median - lowest) > _SKEWED * min(highest - median, median - lowest):
            other = "its logarithm or its ranks" if lowest > 0 and highest - median > median - lowest else "its ranks"
            return f"{name!r} is skewed: smooth along {other} instead, or use a larger bandwidth."
    return "Use a larger bandwidth, or a grid that keeps to where the rows are."


def tangled(estimate: Estimate) -> Iterator[str]:
    """One sentence for each set of columns."""
    worst: dict[frozenset[str], Tangle] = {}
    for tangle in sorted(estimate.tangles, key=lambda tangle: -tangle.concurvity):
        worst.setdefault(frozenset(tangle.columns), tangle)
    for _, _, (own, *others), concurvity in worst.values():
        yield (
            f"The terms are hard to tell apart: {listed(list(map(repr, others)))} can imitate {concurvity:.1%} of a "
            f"curve in {own!r} (concurvity). Their sum holds, but each term may lie far outside its own limits. "
            "Drop one, or replace one column by its difference from the other."
        )


def close_rivals(estimate: Estimate, optima: Sequence[Optimum]) -> list[Optimum]:
    """The other optima that are within a factor of 100 in likelihood."""
    others = optima[1:] if estimate.program.estimator.is_likelihood else ()
    return [o for o in others if not o.collapsed and abs(o.objective - optima[0].objective) < _CLOSE_RIVAL]


def beyond_limits(parameters: dict[str, tuple[np.ndarray, float, float]]) -> Iterator[str]:
    """From each parameter's values at the close rivals, and its lower and upper limit."""
    beyond = [
        label
        for label, (values, lower, upper) in parameters.items()
        if np.any(np.maximum(lower - values, values - upper) > (upper - lower) / 2)
    ]
    if beyond:
        yield (
            f"Another optimum fits nearly as well, with {listed(beyond)} far outside the limits, which describe this "
            "optimum alone. Look at fit.optima, and use a simpler model or sm.bootstrap."
        )


def _at_grid_points(unknown: Unknown, hits: np.ndarray) -> str:
    return "" if unknown.smoother is None else f" at {hits.sum()} of {len(hits)} grid points"


def closed_ends(estimate: Estimate, unknown: Unknown) -> Iterator[str]:
    """The values at a closed end of their range."""
    value, domain = np.asarray(estimate.state[unknown.name]), unknown.domain
    shown = slice(None) if unknown.smoother is None else ~estimate.empty[unknown.smoother]
    for key, entry in zip(unknown.keys, value if unknown.role == "weights" else [value]):
        entry = np.atleast_1d(entry)[shown]
        edges = {domain.lower: (entry < domain.lower + BOUNDARY) & (not domain.open_below)}
        if unknown.role != "weights":
            edges[domain.upper] = entry > domain.upper * (1 - BOUNDARY)
        for edge, hits in edges.items():
            if hits.any():
                yield (
                    f"{key} is on its boundary of {edge:g}{_at_grid_points(unknown, hits)}. The usual "
                    "standard error does not apply there: rely on the one-sided limits, or on sm.bootstrap."
                )


def open_ends(estimate: Estimate) -> Iterator[tuple[str, str]]:
    """For each unknown that has run to a limit of its range, its name and a sentence."""
    at_limit, at_zero = at_a_limit(estimate.program, estimate.state), estimate.run_to_zero[0]
    for unknown in estimate.job.structure.formulas:
        shown = slice(None) if unknown.smoother is None else ~estimate.empty[unknown.smoother]
        domain, keys = unknown.domain, listed(unknown.keys)
        if unknown.name in at_limit and (hits := np.atleast_1d(at_limit[unknown.name])[shown]).any():
            where = _at_grid_points(unknown, hits)
            if domain.is_spread:
                text = (
                    f"is at the variance floor{where}: the component has collapsed onto tied or too few values. Use "
                    "fewer components or a larger bandwidth; if the spread is real, lower scale_floor=."
                )
            elif domain.at_ceiling:
                text = (
                    f"is as good as infinite{where}: the data show no overdispersion, and the fit has ended at "
                    f"{domain.at_ceiling}. Use that simpler family."
                )
            else:
                text = (
                    f"is on its boundary of {domain.ceiling:g}{where}, which is as good as infinite, and so is its "
                    "standard error. Give it a known value, or use a simpler family."
                )
            yield unknown.name, f"{keys} {text}"
        if unknown.name in at_zero and (hits := np.atleast_1d(at_zero[unknown.name])[shown]).any():
            yield (
                unknown.name,
                f"{keys} is at its lower limit of 0{_at_grid_points(unknown, hits)}: any smaller value fits as well, "
                "so its standard error is infinite, as are those of any parameters that follow it there. Give it a "
                "known value, or use another family.",
            )


def separation(estimate: Estimate) -> Iterator[str]:
    """Predictors separate the rows if some have a parameter at the end of its range, and the rest cannot fix it."""
    job, dataset = estimate.job, estimate.job.dataset
    names: list[str] = []
    causes: list[str] = []
    for unknown in (u for u in job.structure.formulas if u.design is not None and u.domain.link != "identity"):
        assert unknown.design is not None
        value, columns = np.asarray(estimate.state[unknown.name]), predictor_sets(job.model)[unknown.design]
        if unknown.smoother is not None:
            if np.abs(value).max() > _RUN_OFF:
                names, causes = [*names, unknown.name], [*causes, *map(repr, columns)]
            continue
        design = job.program.problem.rows.designs[unknown.design][:, : len(dataset)][:, dataset.used]
        linked = np.array(value @ design, ndmin=2)
        if (offset := job.program.problem.rows.known.get(unknown.name + OFFSET)) is not None:
            linked[int(unknown.role == "weights") :] += np.asarray(offset)[: len(dataset)][dataset.used]
        linked = linked - linked.max(axis=0) if unknown.role == "weights" else linked
        has_two_ends = unknown.domain.link == "logit" or unknown.domain.ceiling < np.inf
        for depth in np.abs(linked) if has_two_ends else -linked:
            extreme = depth > (_SATURATED if depth.min() < _SATURATED else _RUN_OFF)
            if extreme.any() and np.linalg.eigvalsh((design * ~extreme) @ design.T)[0] < 1e-6:
                levels = [
                    f"the level {level!r} of {name!r}"
                    for name in dict.fromkeys(part for term in columns for part in factors_of(term, dataset.columns))
                    if isinstance(coding := dataset.codings[name], Levels) and not extreme.all()
                    for k, level in enumerate(coding.levels)
                    if extreme[dataset.columns[name][dataset.used] == k].all()
                ]
                names, causes = [*names, unknown.name], [*causes, *(levels or map(repr, columns))]
    if names:
        yield (
            f"Some coefficients of {listed(names)} are running off to infinity: the responses are all at an extreme "
            f"for {listed(causes)}, which separates the rows. Their standard errors are infinite, and the others hold. "
            "Drop or pool those rows."
        )
