"""What can be said against a declaration before any data are seen."""

import itertools
from collections.abc import Mapping

from semimix_jax.errors import ModelError, suggest
from semimix_jax.families.base import Family
from semimix_jax.language.forms import (
    Global,
    Index,
    Local,
    Mixing,
    has_coefficients,
    has_mixing,
    is_known,
    predictors,
    with_terms,
)
from semimix_jax.language.unknown import Shifted, Symmetric

_MOST_SHIFTS = 3  # Hunter, Wang & Hettmansperger (2007)


def check_mixture(components: Mapping[str, Family], weights: object) -> None:
    """Raise `ModelError` if the mixture is not identifiable or no estimator covers it."""
    _check_families(components)
    _check_ties(components)
    _check_smoothers(with_terms([weights, *(form for family in components.values() for form in family.forms.values())]))
    _check_shifted(components)
    _check_symmetric(components)
    _check_mixing(components, weights)
    _check_distinct(components, weights)
    largest = [_constant_largest(family) for family in components.values()]
    if None not in largest:
        check_enough_outcomes(components, weights, max(value or 0 for value in largest))


def check_enough_outcomes(components: Mapping[str, Family], weights: object, largest: float) -> None:
    """Counts from 0 to `largest` have that many free probabilities, so they identify no more unknowns."""
    forms = [form for family in components.values() for form in family.forms.values() if not is_known(form)]
    if any(isinstance(form, Mixing) or has_coefficients(form) for form in [weights, *forms]):
        return
    for family in components.values():  # known values that differ by row add information that counting misses
        if any(isinstance(form, str) and not family.domains[name].whole for name, form in family.forms.items()):
            return
    ties = [form.tie for form in forms if isinstance(form, Global) and form.tie]
    unknowns = len(forms) - len(ties) + len(set(ties)) + (0 if is_known(weights) else len(components) - 1)
    if unknowns > largest:
        raise ModelError(
            f"The model is not identifiable: counts from 0 to {largest:g} determine at most {largest:g} "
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
            if (tie := getattr(form, "tie", None)) is not None:
                own = (family.domains[parameter], predictors(form))
                key, first = first_use.setdefault(tie, (f"{name}.{parameter}", own))
                if first != own:
                    raise ModelError(
                        f"The tie {tie!r} joins {key} and {name}.{parameter}, which differ in range, "
                        "units or predictors. Give them different tie names."
                    )


def _check_smoothers(forms: list[object]) -> None:
    indexed = {form.window for form in forms if isinstance(form, Local) and isinstance(form.covariate, Index)}
    if len(indexed) > 1:
        raise ModelError("A model can have one Index with one smoother. Use the same Local(Index(...)) throughout.")


def _check_shifted(components: Mapping[str, Family]) -> None:
    nearest = "The nearest model that works is Mixture({'null': Gaussian(), 'signal': Shifted('null')})."
    for name, family in components.items():
        if not isinstance(family, Shifted):
            continue
        if family.base not in components or family.base == name:
            others = [other for other in components if other != name]
            raise ModelError(
                f"Shifted needs the name of another component, not {family.base!r}. {suggest(family.base, others)}"
            )
        if len(components) > 2:
            raise ModelError(f"A Shifted can absorb any further component, so that is not identifiable. {nearest}")
        base = components[family.base]
        placed = (base.parameter_that("shifts"), base.parameter_that("is_spread"))
        if base.support != "real" or None in placed or any(map(has_mixing, base.forms.values())):
            raise ModelError(f"The base of a Shifted needs a location and a spread, and no Mixing. {nearest}")
        if shapes := [p for p, form in base.forms.items() if p not in placed and not isinstance(form, float | Global)]:
            raise ModelError(
                f"The base of a Shifted has one shape for all rows. Make {shapes[0]} a constant or Global()."
            )


def _check_symmetric(components: Mapping[str, Family]) -> None:
    unknown = [family for family in components.values() if isinstance(family, Symmetric)]
    if not unknown:
        return
    nearest = "The nearest model that works is Mixture([Gaussian(mean=0.0), Symmetric()])."
    located = [(f, f.forms[name]) for f in components.values() if (name := f.parameter_that("shifts"))]
    for (one, center), (other, its_center) in itertools.combinations(located, 2):
        is_pinned = is_known(center) or (isinstance(center, Global) and center.tie)
        if (one.unknown_density or other.unknown_density) and center == its_center and is_pinned:
            raise ModelError(
                f"A Symmetric centred on another component could absorb it, so it is not identifiable. {nearest}"
            )
    fixed = [
        family.tie or position for position, family in enumerate(unknown) if isinstance(family.center, float | Global)
    ]
    if len(set(fixed)) > 1:
        raise ModelError(
            "Symmetric components with densities of their own and no covariates are not identifiable. The nearest "
            "model that works shares the density: Mixture([Symmetric(tie='errors')] * 2)."
        )
    if len(fixed) > _MOST_SHIFTS:
        raise ModelError(
            f"More than {_MOST_SHIFTS} shifts of one symmetric density are not known to be identifiable. Use fewer, or "
            "a parametric family such as StudentT()."
        )


def _check_mixing(components: Mapping[str, Family], weights: object) -> None:
    forms = {f"{n}.{p}": (form, f.domains[p]) for n, f in components.items() for p, form in f.forms.items()}
    random = [key for key, (form, _) in forms.items() if has_mixing(form)]
    if has_mixing(weights):
        raise ModelError("Random weights average out, so they are not identifiable. Leave the Mixing out of them.")
    if not random:
        return
    # Only a mean stays apart from a mixing density: a spread or a shape can always be traded against it.
    absorbed = [key for key, (form, domain) in forms.items() if domain.open_below and not is_known(form)]
    if unknown := [key for key in (*absorbed, *random) if key != random[0]]:
        raise ModelError(
            f"{unknown[0]} is not identifiable beside the mixing density of {random[0]}, which can absorb it. "
            "Give it as a constant or a column, as in Gaussian(mean=Mixing(-5, 5), sd='standard_error')."
        )
    if sum(family.support != "zero" for family in components.values()) > 1 or any(
        f.unknown_density for f in components.values()
    ):
        raise ModelError(
            f"The mixing density of {random[0]} can absorb other components. Keep only a Zero() beside it."
        )
    terms = with_terms([weights, *(form for form, _ in forms.values())])
    if any(isinstance(term, Local) and isinstance(term.covariate, Index) for term in terms):
        raise ModelError("No estimator covers an Index beside a Mixing. Use Linear, or a Local for each column.")


def _check_distinct(components: Mapping[str, Family], weights: object) -> None:
    for (first, one), (second, other) in itertools.combinations(components.items(), 2):
        pinned = all(is_known(f) or (isinstance(f, Global) and f.tie) for f in one.forms.values())
        if one == other and pinned and (not is_known(weights) or one.support == "zero"):
            raise ModelError(
                f"Components {first!r} and {second!r} are the same distribution, so their weights are not "
                "identifiable. Drop one, or let a parameter differ."
            )
