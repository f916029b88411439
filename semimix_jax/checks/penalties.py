"""Doubts about splines and random effects. Each predicate's subject is the term."""

from collections.abc import Container, Iterator

import numpy as np

from semimix_jax.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.lowering import Job
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.estimators.steps.adequacy import PATTERN
from semimix_jax.inference.penalties import reliability
from semimix_jax.model.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import designs_of

_BEYOND_CHANCE = 5.0  # standard deviations of a chi-squared statistic
_MATERIAL = 0.1  # of the scores' variance
_WIDEST_POSTERIOR = 0.3  # a variance on a log or logit scale; beyond it a spread comes out over a tenth too small


def _share_in_pattern(evidence: Evidence, term: Unknown) -> tuple[Scalar, Scalar]:
    """The statistic's excess over chance, as a share of the rows and in its standard deviations."""
    statistic, stretches = evidence.details[PATTERN + term.name]
    excess = statistic - stretches
    return excess / (1 + evidence.program.problem.rows.weights.sum()), excess / (1 + 2 * stretches) ** 0.5


def too_few_functions(evidence: Evidence) -> Hits:
    """Unless `df` was given, which asks for a curve that is so smooth."""
    hits = {}
    for term in (term for term in evidence.structure.penalised if term.grouping is None):
        share, surprise = _share_in_pattern(evidence, term)
        is_chosen = evidence.program.problem.penalties[term.name].rule.target[0] == 0
        hits[term] = (share > _MATERIAL) & (surprise > _BEYOND_CHANCE) & is_chosen
    return hits


def explain_too_few_functions(examined: Examined, term: Unknown, _: np.ndarray) -> Iterator[str]:
    yield (
        f"The residuals have a pattern that the spline of {term.keys[-1]} is too coarse to follow: about "
        f"{_share_in_pattern(examined.evidence, term)[0]:.0%} of their variance. Raise its size=, perhaps fourfold. If "
        "neighbouring rows are dependent instead, fit with cluster=, or add a Random term."
    )


def _gaps(job: Job, dataset: Dataset, passed_over: Container[str] = ()) -> Iterator[str]:
    for design, transform in zip(designs_of(job.model), job.program.units.transforms):
        if not any(COLUMN + name in passed_over for name in design.axes(transform)):
            yield from design.doubts_about_series(dataset, transform)


def has_gaps(template: Job, series: Dataset) -> bool:
    """A spline on a series' own covariate has its own knots."""
    return any(_gaps(template, series, template.own))


def explain_gaps(examined: Examined, *_: object) -> Iterator[str]:
    yield from dict.fromkeys(_gaps(examined.job, examined.job.dataset))


def _effects(evidence: Evidence) -> list[Unknown]:
    return [term for term in evidence.structure.penalised if term.grouping]


def no_spread(evidence: Evidence) -> Hits:
    return {term: evidence.state[term.spreads_key] == 0 for term in _effects(evidence)}


def explain_no_spread(examined: Examined, term: Unknown, _: np.ndarray) -> Iterator[str]:
    yield (
        f"{term.keys[-1]}.sd is on its boundary of 0: the levels of {term.grouping!r} differ no more than chance would "
        "make them. Its upper limit says how large a spread the data allow. The other estimates are those of the model "
        "without this term."
    )


def small_groups(evidence: Evidence) -> Hits:
    """Laplace's approximation needs each effect to be known well enough for its link to be nearly straight."""
    linked = (term for term in _effects(evidence) if evidence.structure.base_of(term).domain.link != "identity")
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
