"""Doubts about splines and random effects. Each predicate's subject is the term."""

from collections.abc import Container, Iterable, Iterator

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.covariances import CovariancePrior
from semimix_jax.core.problem import State
from semimix_jax.core.spreads import reliability
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import Target
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.penalised.adequacy import PATTERN
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.runtime.executables import compiled_once

_BEYOND_CHANCE = 5.0  # standard deviations of a chi-squared statistic
_MATERIAL = 0.1  # of the scores' variance
_LEAST_Z = 2.5  # for the dependence of second differences
_WIDEST_POSTERIOR = 0.3  # a variance on a log or logit scale; beyond it a spread comes out over a tenth too small


def _share_in_pattern(evidence: Evidence, term: Unknown) -> tuple[Scalar, Scalar]:
    """The statistic's excess over chance, as a share of the rows and in its standard deviations."""
    statistic, stretches = evidence.details[PATTERN + term.name]
    excess = statistic - stretches
    return excess / (1 + evidence.program.problem.rows.weights.sum()), excess / (1 + 2 * stretches) ** 0.5


def too_few_functions(evidence: Evidence) -> Hits:
    """Unless `df` was given, which asks for a curve that is so smooth."""
    hits = {}
    for term in (term for term in evidence.structure.splines if PATTERN + term.name in evidence.details):
        share, surprise = _share_in_pattern(evidence, term)
        is_chosen = evidence.program.problem.penalties[term.name].target[0] == 0
        hits[term] = (share > _MATERIAL) & (surprise > _BEYOND_CHANCE) & is_chosen
    return hits


def explain_too_few_functions(examined: Examined, term: Unknown, _: np.ndarray) -> Iterator[str]:
    """Dependent rows leave such a pattern too. A finer spline would follow their noise; clusters allow for it."""
    share = f"about {_share_in_pattern(examined.evidence, term)[0]:.0%} of their variance"
    if not _are_dependent_along(examined, term):
        remedy = "cluster=" if examined.job.dataset.clusters is None else "longer clusters"
        yield (
            f"The residuals have a pattern that the spline of {term.keys[-1]} is too coarse to follow: {share}. Raise "
            f"its size=, perhaps fourfold. If neighbouring rows are dependent instead, fit with {remedy}, or add a "
            "Random term."
        )
    elif examined.job.dataset.clusters is None:
        yield (
            f"Neighbouring rows are dependent: {share} lies in runs of residuals that no curve would explain. The "
            f"spline of {term.keys[-1]} follows them, so it is too rough, and its limits are too narrow. Fit with "
            "cluster=, such as the year or any stretches that outlast the runs."
        )


def _are_dependent_along(examined: Examined, term: Unknown) -> bool:
    job, rows = examined.job, np.flatnonzero(examined.job.dataset.weights)
    grids = examined.estimate.views[term.keys[-1]].grids
    x = job.dataset.columns[grids[0].axis.label][rows]
    if len(grids) > 1 or len(np.unique(x)) < 0.9 * len(x):  # such rows have no one order
        return False
    rows = rows[np.argsort(x)]
    return outlasts_any_curve(
        job.run(_residuals, job.program, examined.estimate.state), np.stack([rows[:-1], rows[1:]])
    )


@compiled_once
def _residuals(program: Program, state: State) -> Float[Array, " rows"]:
    return program.problem.rows.filled - program.evaluate(state).mean()


def outlasts_any_curve(residuals: Float[np.ndarray, " rows"], pairs: Int[np.ndarray, "2 pairs"]) -> bool:
    """Whether neighbours are alike even in second differences, from which a smooth misfit has all but gone.

    Those of independent rows have correlations of −2/3 at lag one, with a variance of 0.3 / n by Bartlett's formula,
    and 1/6 at lag two. Autoregressive errors raise the first and lower the second, and what is left of a curve raises
    both. The pairs come in order, so that each may begin where the last ended.
    """
    is_joined = pairs[1, :-1] == pairs[0, 1:]
    second = is_joined * np.diff(residuals[pairs[1]] - residuals[pairs[0]])
    runs, squares = np.cumsum(~is_joined), second @ second / max(is_joined.sum(), 1)

    def correlation(lag: int) -> tuple[float, int]:
        products = (second[:-lag] * second[lag:])[is_joined[:-lag] & (runs[:-lag] == runs[lag:])]
        return products.sum() / max(len(products) * squares, 1e-300), len(products)

    (near, _), (far, count) = correlation(1), correlation(2)
    return bool((near + 2 / 3) * np.sqrt(count / 0.3) > _LEAST_Z and far < 1 / 6)


def _gaps(job: Job, dataset: Dataset, passed_over: Container[str] = ()) -> Iterator[str]:
    for design, transform in zip(designs_of(job.model), job.program.units.transforms):
        is_own = any(COLUMN + name in passed_over for name in design.columns(dataset.columns))
        if design.is_common_to_series or not is_own:
            yield from design.doubts_about_series(dataset, transform)


def has_gaps(template: Job, series: Dataset) -> bool:
    """A spline on a series' own covariate has its own knots."""
    return any(_gaps(template, series, template.own))


def explain_gaps(examined: Examined, *_: object) -> Iterator[str]:
    yield from dict.fromkeys(_gaps(examined.job, examined.job.dataset))


def no_spread(evidence: Evidence) -> Hits:
    return {term: evidence.state[term.spreads_key] == 0 for term in evidence.structure.effects}


def explain_no_spread(examined: Examined, term: Unknown, _: np.ndarray) -> Iterator[str]:
    yield (
        f"{term.keys[-1]}.sd is on its boundary of 0: the levels of {term.grouping!r} differ no more than chance would "
        "make them. Its upper limit says how large a spread the data allow. The other estimates are those of the model "
        "without this term."
    )


def singular(evidence: Evidence) -> Hits:
    priors = (prior for prior in evidence.structure.priors if isinstance(prior, CovariancePrior))
    return {prior: prior.is_singular(evidence.state) for prior in priors}


def explain_singular(examined: Examined, prior: CovariancePrior, _: np.ndarray) -> Iterator[str]:
    first = prior.terms[0]
    yield (
        f"{first.keys[-1]}.correlation is on its boundary: the levels of {first.grouping!r} cannot tell how one of "
        "their effects varies apart from the others. Centre any slope's column whose values lie far from 0. If the "
        "warning remains, drop a slope or use correlated=False."
    )


def small_groups(evidence: Evidence) -> Hits:
    """Laplace's approximation needs each effect to be known well enough for its link to be nearly straight."""
    linked = (term for term in evidence.structure.effects if evidence.structure.base_of(term).domain.link != "identity")
    return {
        term: evidence.state[term.spreads_key] ** 2 * (1 - reliability(term, evidence.state)[1]) > _WIDEST_POSTERIOR
        for term in linked
    }


def explain_small_groups(examined: Examined, term: Unknown, _: np.ndarray) -> Iterator[str]:
    yield (
        f"The groups of {term.grouping!r} are too small for the Laplace approximation: each says little about its own "
        f"effect, so {term.keys[-1]}.sd and the other coefficients are biased towards 0. Use larger groups, or leave "
        f"the term out and fit with cluster={term.grouping!r} for effects that are averaged over the groups."
    )


def freedom_beside_effects(estimate: Estimate, targets: Iterable[Target]) -> np.ndarray | None:
    """If there are random effects, the degrees of freedom of the fit's own limits. Few levels leave few."""
    if not estimate.job.structure.effects:
        return None
    each = [estimate.measure(target, "sandwich", None, False).inferred.errors.freedom for target in targets]
    return np.nan_to_num(np.concatenate(each), nan=np.inf, posinf=np.inf)
