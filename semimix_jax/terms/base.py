"""The base class of terms, and what may be asked of any form: a term, a known number or a known column.

A term is a declaration, and stays on the host. `_declare` makes the `Formula` that compiled code has in its place.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Int

from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.unknown import Link, Parametrisation, Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.domains import Domain
from semimix_jax.errors import is_number
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.design import Design
from semimix_jax.terms.features import Feature, coefficient_features
from semimix_jax.terms.view import Placed, View
from semimix_jax.terms.window import Window

if TYPE_CHECKING:
    from semimix_jax.terms.sum import Sum


class Slot(NamedTuple):
    """The parameter that a term is declared for. The fields are those of `Unknown`.

    Attributes:
        designs: Those of the whole model, in the order of `Rows.designs`; likewise `windows`.
        scores_slopes: Whether slopes that vary along a curve are found by scoring.
    """

    name: str
    domain: Domain
    keys: tuple[str, ...]
    uses: tuple[tuple[int, str], ...]
    link: Link
    designs: tuple[Design, ...]
    windows: tuple[Window, ...]
    base: str | None = None
    scored: bool = False
    scores_slopes: bool = False

    def unknown(self, form: Parametrisation) -> Unknown:
        """An unknown that fills the slot."""
        return Unknown(
            self.name, form, self.domain, self.keys, self.uses, self.link, base=self.base, scored=self.scored
        )


class Term:
    """A way for a parameter to depend on the rows. The defaults serve coefficients on a design, or one number.

    Attributes:
        _is_constant: Whether it has one value for all rows.
        _is_random: Whether it is random from row to row.
        _rank: The parts of a sum come in this order: curves, other terms, and a random intercept.
    """

    _is_constant: ClassVar[bool] = False
    _is_random: ClassVar[bool] = False
    _rank: ClassVar[int] = 1

    def __add__(self, other: Term) -> Sum:
        from semimix_jax.terms.sum import Sum

        return Sum(self, other)

    def __radd__(self, other: Term | int) -> Sum:
        from semimix_jax.terms.sum import Sum

        return Sum(self) if is_number(other) and other == 0 else Sum(other, self)  # `sum` starts from 0

    @property
    def _design(self) -> Design | None:
        """What its coefficients multiply."""
        return None

    @property
    def _window(self) -> Window | None:
        """The smoother that it needs. Terms with equal ones share it."""
        return None

    @property
    def _offsets(self) -> tuple[str, ...]:
        """The columns that it adds as they are."""
        return ()

    @property
    def _label(self) -> str | None:
        """What follows the parameter's key, if in a sum it has an entry of its own in `Fit.params`."""
        return None

    @property
    def _longer_label(self) -> str | None:
        """What tells it from another term of its sum with the same label, if anything does."""
        return self._label

    @property
    def _pieces(self) -> tuple[Term, ...]:
        """The terms that it stands for in a sum."""
        return (self,)

    @property
    def _trends(self) -> list[tuple[str, float | None]]:
        """The columns in which it holds every straight line, or with a period a cycle. No other term of a sum may."""
        return []

    @property
    def _lengths(self) -> list[tuple[str, str, object]]:
        """Its settings in a column's units: the column, what the setting is, and its value."""
        return []

    @property
    def _needs_full_rank(self) -> bool:
        """Whether, in a sum, its design must be independent of the others, since nothing else settles it."""
        return False

    @property
    def _parts(self) -> dict[str, Term]:
        """The terms within it that have entries of their own, by label."""
        return {}

    def _constants_left(self, terms: Sequence[Term], dataset: Dataset) -> int:
        """How many of its first functions it leaves to the intercept, or to the other terms of its sum."""
        return 0

    def _mapped(self, change: Callable[[Form], Form]) -> Form:
        """With `change` applied to it, or to each term within it."""
        return change(self)

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        """The form that a parameter keeps. This may refuse the parameter, or put the term in a sum."""
        return self

    def _check_among(self, weights: object, forms: Mapping[str, Form], families: Sequence[FamilyFunctions]) -> None:
        """Raise `ModelError` if the term cannot be identified or estimated in this mixture."""

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        """What the plot of a batch shows of it. `names` are those of its coefficients."""
        return coefficient_features(key, names, are_tested=True)

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        """Its part of the state. Unknowns that are declared under one key become one."""
        raise NotImplementedError

    def _constants(self, unknown: Unknown) -> dict[str, Scalar]:
        """What it adds to `Problem.constants`, in the user's units. Another value needs no other program."""
        return {}

    def _view(self, key: str, unknown: Unknown, fit: Placed) -> View:
        """How its entry of `Fit.params` lies along the data."""
        if self._design is None:
            return View()
        columns = (*self._design.columns(fit.dataset.columns), *self._offsets)
        return View(names=self._design.names(fit.dataset), others=columns)

    def _in_a_sum(self, label: str) -> str:
        """How a sum describes it."""
        return str(self)

    def _groups(self, rows: Dataset) -> dict[str, Int[np.ndarray, " rows"]]:
        """For random effects, each row's level under the name of the grouping."""
        return {}

    @property
    def _roles(self) -> dict[str, str]:
        """The columns that it reads beside those of its design and its offsets, and how: see `needed_columns`."""
        return {}

    @property
    def _is_flexible(self) -> bool:
        """Whether it can follow any shape of its columns."""
        return False


Form: TypeAlias = float | str | Term


def is_known(form: object) -> bool:
    """Whether the form is a constant or a column, with nothing to estimate."""
    return not isinstance(form, Term)


def is_same_in_all_rows(form: object) -> bool:
    return form._is_constant if isinstance(form, Term) else isinstance(form, float)


def is_random(form: object) -> bool:
    """Whether the form, or a term within it, is random from row to row."""
    return any(term._is_random for term in terms_in([form]))


def design_of(form: object) -> Design | None:
    return form._design if isinstance(form, Term) else None


def predictors(form: object) -> tuple[str, ...]:
    """The columns and interactions that get a slope in this form."""
    return design.predictors if (design := design_of(form)) else ()


def offsets_of(form: object) -> tuple[str, ...]:
    return form._offsets if isinstance(form, Term) else ()


def parts_of(form: object) -> dict[str, Term]:
    return form._parts if isinstance(form, Term) else {}


def needs_full_rank(term: Term) -> bool:
    return term._needs_full_rank


def features_of(form: object, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
    if isinstance(form, Term):
        return form._features(key, names, is_in_a_sum=is_in_a_sum, is_map=is_map)
    return coefficient_features(key, names, are_tested=False)


def tie_of(form: object) -> str | None:
    return getattr(form, "tie", None) if isinstance(form, Term) else None


def is_tied_constant(form: object) -> bool:
    """Whether the form is one unknown number that other parameters may share."""
    return is_same_in_all_rows(form) and bool(tie_of(form))


def terms_in(forms: Iterable[object]) -> list[Term]:
    """The terms among some forms, each followed by its parts."""
    return [term for form in forms if isinstance(form, Term) for term in (form, *form._parts.values())]


def columns_read(form: object, available: Container[str]) -> list[str]:
    """All that a term and its parts read."""
    terms = terms_in([form])
    columns = [name for term in terms if term._design for name in term._design.columns(available)]
    columns += [name for term in terms for name in term._roles]
    return list(dict.fromkeys([*columns, *offsets_of(form)]))


def lines_of(term: Term) -> list[str]:
    """The columns in which a term holds every straight line."""
    return [name for name, period in term._trends if period is None]


def shared_constants(form: object, label: str, dataset: Dataset) -> int:
    """`Term._constants_left`, for a part of a sum."""
    return parts_of(form)[label]._constants_left(cast("Sum", form).terms, dataset) if label else 0


def describe(form: object) -> str:
    """The role of a parameter, in words."""
    if isinstance(form, float):
        return f"known, {form:.10g}"
    return f"known, column {form}" if isinstance(form, str) else str(form)


Weights: TypeAlias = tuple[float, ...] | Term
