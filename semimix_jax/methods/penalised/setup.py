"""What the host settles for penalised terms: whether the rows suit them, their penalties and their sizes."""

from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from typing import cast

from semimix_jax.compiler.analysis import entry_count
from semimix_jax.core.cases import Cases
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError, listed
from semimix_jax.language.mixture import Mixture
from semimix_jax.runtime.threads import ONE_BLAS_THREAD
from semimix_jax.terms.base import Term, is_known
from semimix_jax.terms.penalised import Penalised
from semimix_jax.terms.sum import Sum

MOST_CROSSED_EFFECTS = 2000  # their block of the information is dense


def check_penalised_terms(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    for term in structure.penalised:
        _declared(term, model)._check_rows(_beside(term, model), dataset, has_other_noise=_has_other_noise(term, model))


def check_groupings(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    effects = _effect_counts(model, structure, dataset, with_baseline=False)
    *others, largest = sorted(effects, key=effects.__getitem__) or [""]
    if (count := sum(effects[name] for name in others)) > MOST_CROSSED_EFFECTS:
        raise DataError(
            f"Beside the effects of {largest!r}, those of {listed(list(map(repr, others)))} number {count:,}, and the "
            f"limit for all groupings but the largest is {MOST_CROSSED_EFFECTS:,}. Drop one, or use a coarser grouping."
        )


def penalties_of(model: Mixture, structure: Structure, dataset: Dataset, units: Units) -> dict[str, Penalty]:
    return {
        term.name: _declared(term, model)._penalty_of(term, _beside(term, model), dataset, units)
        for term in structure.penalised
    }


def _declared(term: Unknown, model: Mixture) -> Penalised:
    return cast(Penalised, model.forms[term.keys[-1]])


def _beside(term: Unknown, model: Mixture) -> tuple[Term, ...]:
    """The terms of the sum that it is a part of, if it is."""
    if term.base is None:
        return ()
    return cast(Sum, model.weights if term.by_component else model.forms[term.base]).terms


def _has_other_noise(term: Unknown, model: Mixture) -> bool:
    if term.by_component:
        return True
    ((component, parameter),) = term.uses
    family = model.families[component]
    return family.unknown_density or any(not is_known(form) for name, form in family.forms.items() if name != parameter)


def for_clusters(structure: Structure, problem: Problem, dataset: Dataset) -> Problem:
    """With the data's clusters, if there is a spline whose smoothness must allow for them."""
    return problem._replace(clusters=Cases.of(dataset.clusters)) if structure.splines else problem


def largest_grouping(model: Mixture, structure: Structure, dataset: Dataset) -> int:
    """The numbers that it has in a state. Its information is held level by level."""
    return max(_effect_counts(model, structure, dataset, with_baseline=True).values(), default=0)


def blas_limit(structure: Structure) -> AbstractContextManager[None]:
    """BLAS's own threads slow the many small solves of a penalised fit."""
    return ONE_BLAS_THREAD if structure.penalised else nullcontext()


def _effect_counts(model: Mixture, structure: Structure, dataset: Dataset, *, with_baseline: bool) -> Counter[str]:
    counts = Counter[str]()
    for effects in structure.effects:
        predictors = len(effects.keys) - (effects.by_component and not with_baseline)
        counts[str(effects.grouping)] += entry_count(effects, model, dataset) // len(effects.keys) * predictors
    return counts
