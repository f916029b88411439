"""What can be said against a declaration before any data are seen."""

import itertools
from collections.abc import Mapping
from typing import Any

from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family
from semimix_jax.labels.base import Labels
from semimix_jax.terms.base import design_of, is_known, is_random, is_tied_constant, predictors, terms_in, tie_of


def check_mixture(components: Mapping[str, Family], weights: Any, labels: Labels) -> None:
    """Raise `ModelError` if the mixture is not identifiable or no estimator covers it."""
    _check_families(components)
    _check_ties(components)
    labels._check_among(components)
    for name, family in components.items():
        family._check_among(name, components)
    forms = {f"{name}.{key}": form for name, family in components.items() for key, form in family.forms.items()}
    for term in terms_in([weights, *forms.values()]):
        term._check_among(weights, forms, list(components.values()))
    _check_distinct(components, weights)
    together = labels._most_rows_together(None, weights)
    if together == 1 and (absorbed := absorbed_by_mixing(components)):
        raise ModelError(
            f"{absorbed} If rows repeat the same draw, as the visits of a patient do, say so with "
            "labels=Grouped('patient')."
        )
    largest = [_constant_largest(family) for family in components.values()]
    if None not in largest:
        check_enough_outcomes(components, weights, max(value or 0 for value in largest), together)


def absorbed_by_mixing(components: Mapping[str, Family]) -> str | None:
    """Why the model is not identifiable if each row has its own draw of a `Mixing`; None if it is.

    Only a mean stays apart from the density then. A spread or a shape can be traded against it, until repeats show it.
    """
    forms = {f"{n}.{p}": (form, f.domains[p]) for n, f in components.items() for p, form in f.forms.items()}
    random = [key for key, (form, _) in forms.items() if is_random(form)]
    absorbed = [k for k, (form, own) in forms.items() if own.open_below and not is_known(form) and k not in random]
    if not (random and absorbed):
        return None
    return (
        f"{absorbed[0]} is not identifiable beside the mixing density of {random[0]}, which can absorb it. "
        "Give it as a constant or a column, as in Gaussian(mean=Mixing(-5, 5), sd='standard_error')."
    )


def check_enough_outcomes(components: Mapping[str, Family], weights: object, largest: float, together: float) -> None:
    """Counts from 0 to `largest` have that many free probabilities, so they identify no more unknowns.

    Rows that speak of one label `together` add up to larger counts.
    """
    forms = [form for family in components.values() for form in family.forms.values() if not is_known(form)]
    if any(is_random(form) or design_of(form) for form in [weights, *forms]):
        return
    for family in components.values():  # known values that differ by row add information that counting misses
        if any(isinstance(form, str) and not family.domains[name].whole for name, form in family.forms.items()):
            return
    ties = [tie_of(form) for form in forms if is_tied_constant(form)]
    unknowns = len(forms) - len(ties) + len(set(ties)) + (0 if is_known(weights) else len(components) - 1)
    if unknowns > largest * together:
        counts = f"counts from 0 to {largest:g}" + f", at most {together:g} to a label," * (together > 1)
        raise ModelError(
            f"The model is not identifiable: {counts} determine at most {largest * together:g} "
            f"unknown(s), and it has {unknowns}. Drop a component, make a parameter known, or pool rows to get "
            f"at least {unknowns} trials."
        )


def _constant_largest(family: Family) -> float | None:
    largest = family.largest(**family.forms)
    return largest if isinstance(largest, float) else None


def _check_families(components: Mapping[str, Family]) -> None:
    for family in components.values():
        missing = [m for m in ("log_density", "sample") if getattr(type(family), m) is getattr(Family, m)]
        if missing and not family.unknown_density:
            raise ModelError(f"{type(family).__name__} must define {' and '.join(missing)}; see help(Family).")
    supports = {family.support for family in components.values()}
    if supports == {"zero"}:
        raise ModelError("A point mass alone has nothing to fit. Add a component, such as Poisson().")
    if "counts" in supports and supports & {"real", "positive"}:
        raise ModelError(
            "A probability of counts cannot be added to a density. Use only count families or only continuous "
            "ones; Zero() may join either."
        )


def _check_ties(components: Mapping[str, Family]) -> None:
    first_use: dict[str, tuple[str, object]] = {}
    for name, family in components.items():
        for parameter, form in family.forms.items():
            if (tie := tie_of(form)) is not None:
                own = (family.domains[parameter], predictors(form))
                key, first = first_use.setdefault(tie, (f"{name}.{parameter}", own))
                if first != own:
                    raise ModelError(
                        f"The tie {tie!r} joins {key} and {name}.{parameter}, which differ in range, "
                        "units or predictors. Give them different tie names."
                    )


def _check_distinct(components: Mapping[str, Family], weights: object) -> None:
    for (first, one), (second, other) in itertools.combinations(components.items(), 2):
        pinned = all(is_known(f) or is_tied_constant(f) for f in one.forms.values())
        if one == other and pinned and (not is_known(weights) or one.support == "zero"):
            raise ModelError(
                f"Components {first!r} and {second!r} are the same distribution, so their weights are not "
                "identifiable. Drop one, or let a parameter differ."
            )
