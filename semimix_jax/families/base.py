"""The base class of component distributions."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Self, TypeVar, dataclass_transform

from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.unknown import Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, check_choice, is_number
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import Form, Term, is_known
from semimix_jax.terms.constant import Global
from semimix_jax.terms.index import Index

# A known parameter: its form in a declaration, and its values once there are rows.
Known = TypeVar("Known")


def parameter(domain: Domain, *, default: object = Global()) -> Any:
    """Declare a parameter of a `Family`, with the values it may take. It is global unless given.

    Args:
        domain: The values that it may take: one of those in `domains`, or a `Domain` of your own.
        default: Its form where the user gives none. `dataclasses.MISSING` makes it required.

    Returns:
        A dataclass field, to assign in the body of the family.

    Example:
        ```python
        class Exponential(sm.Family):
            rate: sm.Form = sm.parameter(sm.domains.POSITIVE)

        Exponential().forms, Exponential(rate=sm.Linear("age")).forms
        ```
    """
    return dataclasses.field(default=default, metadata={"domain": domain})


@dataclass_transform(frozen_default=True)
class Family(FamilyFunctions):
    """A component distribution. Subclass it to add your own.

    Declare each parameter with `parameter`, set `support`, and write `log_density` and `sample` with
    `jax.numpy`. Both receive the parameters by name, as arrays that broadcast. The rest is optional.

    Example:
        ```python
        class Exponential(sm.Family):
            rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
            support = "positive"

            def log_density(self, y, rate):
                return jnp.log(rate) - rate * y

            def sample(self, key, size, rate):
                return jax.random.exponential(key, size) / rate
        ```

    Attributes:
        support: `"real"`, `"positive"`, `"counts"`, or `"zero"` for a point mass.
        linear_in_response: Whether the log density is linear in y, up to a term free of unknowns.
            Rows known to come from such a family can be replaced by their mean.
        unknown_density: Whether the shape of the density is itself estimated.
        scoring_stride: The share of a scoring or Newton step to take, if the curvature can far exceed `information`.
    """

    def __init_subclass__(cls) -> None:
        annotations = dict(cls.__annotations__)
        for name, value in vars(cls).items():
            if isinstance(value, dataclasses.Field):
                annotations.setdefault(name, Form)
        cls.__annotations__ = annotations
        declared: Any = dataclasses.dataclass(frozen=True)(cls)
        cls.domains = {f.name: f.metadata["domain"] for f in dataclasses.fields(declared) if f.metadata}
        check_choice("support", cls.support, ("real", "positive", "counts", "zero"))
        for helper, method in {"_tails": "cdf", "_with_fewer_zeros": "cdf", "_curvature_bound": "log_smooth"}.items():
            if method in vars(cls) and helper not in vars(cls):  # a parent's helper would contradict the new method
                setattr(cls, helper, getattr(Family, helper))
        if "weight" in cls.domains:
            raise ModelError(f"{cls.__name__} may not call a parameter 'weight': that names its share of a mixture.")

    def __post_init__(self) -> None:
        for name, domain in self.domains.items():
            label = f"{type(self).__name__}'s {name}"
            object.__setattr__(self, name, _checked_form(label, getattr(self, name), domain))

    @property
    def forms(self) -> dict[str, Form]:
        """Each parameter's form, by name."""
        return {name: getattr(self, name) for name in self.domains}

    def with_forms(self, **forms: Form) -> Self:
        """A copy with some parameters declared anew.

        Args:
            **forms: The new form of each of those parameters, by name.

        Returns:
            A family of the same class.
        """
        declared: Any = self
        return dataclasses.replace(declared, **forms)

    # Type checkers let an override name its own parameters only if these are `*args: Any, **params: Any`.

    @property
    def _wider(self) -> str | None:
        """A family like it with heavier tails, as a user would write it. `Fit.check` advises it."""
        return None

    @property
    def _location(self) -> str | None:
        """The parameter that mainly sets the mean."""
        return self.parameter_that("shifts") or next((name for name, d in self.domains.items() if not d.whole), None)

    @property
    def _spread(self) -> str | None:
        """The one that sets the spread about it, if it has another."""
        others = [name for name, domain in self.domains.items() if not domain.whole and name != self._location]
        return others[-1] if others else None

    def _check_among(self, name: str, components: Mapping[str, "Family"]) -> None:
        """Raise `ModelError` if the family, under this name, cannot be identified among these components."""

    def _without_numbers(self) -> "Family":
        """The family as compiled code has it. With its numbers, every new value would be a new program."""
        return self.with_forms(**{name: "known" if is_known(form) else Global() for name, form in self.forms.items()})

    def _declare(self, name: str, component: int, *, has_profile: bool) -> dict[Hashable, Unknown]:
        """The part of the state that is its own, and no term's. As `Term._declare`.

        `has_profile` is whether a Hellinger distance could profile its density out of the model.
        """
        return {}

    def _constants(self, density_bandwidth: float | None) -> dict[str, Scalar]:
        """What that part adds to `Problem.constants`, given the option of that name."""
        return {}


def without_numbers(family: Family) -> Family:
    return family._without_numbers()


def _checked_form(label: str, form: Any, domain: Domain) -> Form:
    if isinstance(form, Index):
        raise ModelError(f"{label} cannot be an Index itself: write Local({form!r}).")
    if domain.whole and not is_known(form):
        raise ModelError(f"{label} cannot be estimated: give a number or a column's name.")
    if isinstance(form, Term):
        return form._for_parameter(label, domain)
    if isinstance(form, str):
        return form
    if domain.whole and is_number(form) and abs(form - round(float(form))) < 1e-9:
        form = round(float(form))  # a count rebuilt from a proportion
    if not is_number(form) or not domain.contains(float(form)):
        shown = f"an array of shape {form.shape}" if getattr(form, "ndim", 0) else repr(form)
        raise ModelError(
            f"{label} must be {domain.description}, a column's name, or a form such as Global() or Local('x'); "
            f"got {shown}."
        )
    return float(form)
