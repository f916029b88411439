"""The base class of terms, and what may be asked of any form: a term, a known number or a known column.

A term is both a declaration and the rules of its unknown. The hooks on declarations read the term's own fields. The
others are called on the copy that `_declare` put in an `Unknown`, and may run under a trace.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax import domains
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.links import Link
from semimix_jax.core.parametrisation import Parametrisation
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.regression import Regression
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, is_number
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.design import Design

if TYPE_CHECKING:
    from semimix_jax.data.dataset import Dataset
    from semimix_jax.families.base import Family
    from semimix_jax.language.mixture import Mixture
    from semimix_jax.terms.local import Local
    from semimix_jax.terms.sum import Sum


_WIDEST_FUSED_DESIGN = 4  # written out, so few products fuse with what follows


class Slot(NamedTuple):
    """The parameter that a term is declared for. The fields are those of `Unknown`.

    Attributes:
        scores_slopes: Whether slopes that vary along a curve are found by scoring.
    """

    name: str
    domain: Domain
    keys: tuple[str, ...]
    uses: tuple[tuple[int, str], ...]
    link: Link
    base: str | None = None
    scored: bool = False
    scores_slopes: bool = False

    def unknown(self, form: Parametrisation) -> Unknown:
        """An unknown that fills the slot."""
        return Unknown(
            self.name, form, self.domain, self.keys, self.uses, self.link, base=self.base, scored=self.scored
        )


class Feature(NamedTuple):
    """One number that stands for a term in the plot of a batch.

    Attributes:
        of: From the term's entry of `params`, on the last axes, to that number.
        is_tested: Whether it is a contrast, which the plot marks where it differs from 0.
    """

    title: str
    of: Callable[[AnyArray], AnyArray]
    is_tested: bool = False

    def of_coefficient(self, key: str, name: str, position: int) -> Feature:
        """One entry of a last axis that it leaves."""
        return self._replace(title=self.title.replace(key, f"{key}[{name}]", 1), of=lambda v: self.of(v)[..., position])


def curve_features(
    key: str, names: Sequence[str], along: object, *, is_trend: bool, is_centred: bool, is_map: bool
) -> list[Feature]:
    """A trend's change is tested. Other curves are drawn whole, or on a map as their mean or range."""
    mean = f"{key}, mean over {along}"
    if names:
        means = Feature(mean, lambda curves: _mean(np.swapaxes(curves, -1, -2)))
        return [means.of_coefficient(key, name, k) for k, name in enumerate(names)]
    if is_trend:
        return [Feature(f"{key}, last less first", lambda curve: curve[..., -1] - curve[..., 0], is_tested=True)]
    if not is_map:
        return []
    return [Feature(f"{key}, range", _range) if is_centred else Feature(mean, _mean)]


def _mean(curves: AnyArray) -> np.ndarray:
    """Over the grid points that have a value."""
    values = np.asarray(curves)
    count = np.sum(~np.isnan(values), axis=-1)
    mean = np.nansum(values, axis=-1) / np.maximum(count, 1)
    return np.where(count > 0, mean, np.nan)


def _range(curves: AnyArray) -> np.ndarray:
    return np.fmax.reduce(curves, axis=-1) - np.fmin.reduce(curves, axis=-1)


def coefficient_features(key: str, names: Sequence[str], *, are_tested: bool) -> list[Feature]:
    """Each coefficient, or the one number. An intercept is never tested."""
    if not names:
        return [Feature(key, lambda value: value)]
    return [
        Feature(f"{key}[{name}]", operator.itemgetter((..., k)), are_tested and name != "intercept")
        for k, name in enumerate(names)
    ]


class Term(Parametrisation):
    """A way for a parameter to depend on the rows. The defaults serve coefficients on a design, or one number.

    Attributes:
        _is_constant: Whether it has one value for all rows.
        _has_totals: Whether `methods/kernels/equations.py` can write its update in totals over the rows.
    """

    _is_formula = True
    _is_constant: ClassVar[bool] = False
    _has_totals: ClassVar[bool] = True

    def __add__(self, other: Term) -> Sum:
        from semimix_jax.terms.sum import Sum

        return Sum(self, other)

    def __radd__(self, other: Term | int) -> Sum:
        from semimix_jax.terms.sum import Sum

        return Sum(self) if is_number(other) and other == 0 else Sum(other, self)  # `sum` starts from 0

    # The declaration

    @property
    def _design(self) -> Design | None:
        """What its coefficients multiply."""
        return None

    @property
    def _window(self) -> Local | None:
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

    def _check_among(self, components: Mapping[str, Family], weights: object) -> None:
        """Raise `ModelError` if the term cannot be identified or estimated in this mixture."""

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        """What the plot of a batch shows of it. `names` are those of its coefficients."""
        return coefficient_features(key, names, are_tested=True)

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        """Its part of the state. Unknowns that are declared under one key become one."""
        raise NotImplementedError

    # The unknown

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        value = self._first_constant(unknown, problem, guess)
        if unknown.design is not None:
            value = value[..., None] * (jnp.arange(len(problem.rows.designs[unknown.design])) == 0)
        return {unknown.name: self._constrained(value.astype(problem.rows.y.dtype), problem)}

    def _first_constant(self, unknown: Unknown, problem: Problem, guess: Guess) -> Array:
        if unknown.base is not None:
            return jnp.zeros((len(unknown.keys),) * unknown.by_component)
        return jnp.asarray(unknown.link.guess(unknown, guess))

    def _constrained(self, value: Array, problem: Problem) -> Array:
        """An entry of the state, made to meet any constraint that identifies it."""
        return value

    def _coefficients_on_rows(self, unknown: Unknown, value: Array, evaluation: Evaluation) -> Array:
        """An entry of the state as it applies to each observation."""
        return value

    def _predictor(self, unknown: Unknown, coefficients: Array, designs: Sequence[DesignMatrix]) -> ByRow:
        """Its value on the rows for one component, before anything is added and the link is undone."""
        return coefficients if unknown.design is None else _linear_predictor(coefficients, designs[unknown.design])

    def _regression(self, unknown: Unknown, evaluation: Evaluation) -> Regression:
        """The least squares fit that a scoring step makes. It also gives the leverages."""
        if unknown.design is None:
            return Regression(jnp.ones((1, len(evaluation.frequency))))
        return Regression(evaluation.designs[unknown.design])

    def _sketch(self, unknown: Unknown, evaluation: Evaluation) -> tuple[Array, Array]:
        """For one with a design: the lines, and the few bends, that the search for starts may follow."""
        assert unknown.design is not None
        design = evaluation.designs[unknown.design]
        return design[1:], design[:0]

    def _to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        if unknown.design is None:
            return super()._to_user(unknown, value, units)
        factor, shift = units.of_coefficients(unknown, namespace(value))
        return value @ units.transforms[unknown.design].T * factor + shift

    def _to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        if unknown.design is None:
            return super()._to_standard(unknown, value, units)
        factor, shift = units.of_coefficients(unknown, namespace(value))
        return (value - shift) / factor @ invert(units.transforms[unknown.design]).T

    def _coefficient_names(self, unknown: Unknown, model: Mixture, dataset: Dataset, units: Units) -> list[str]:
        return [] if unknown.design is None else designs_of(model)[unknown.design].names(dataset)

    def _coefficient_count(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
        if unknown.borrows_slopes:
            return 1
        width = 1 if unknown.design is None else designs_of(model)[unknown.design].width(dataset)
        return width * (len(unknown.keys) - 1 if unknown.by_component else 1)

    def _checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        domain = domains.REAL if unknown.on_link_scale else unknown.domain
        if not np.all(inside := domain.contains(value)):
            raise ModelError(f"Each value of {key!r} must be {domain.description}; got {value[~inside].flat[0]:g}.")
        return value


Form: TypeAlias = float | str | Term


def is_known(form: object) -> bool:
    """Whether the form is a constant or a column, with nothing to estimate."""
    return not isinstance(form, Term)


def declare(form: object, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
    return form._declare(slot, model) if isinstance(form, Term) else {}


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


def window_of(form: object) -> Local | None:
    return form._window if isinstance(form, Term) else None


def offsets_of(form: object) -> tuple[str, ...]:
    return form._offsets if isinstance(form, Term) else ()


def parts_of(form: object) -> dict[str, Term]:
    return form._parts if isinstance(form, Term) else {}


def curves_of(form: object) -> dict[str, Local]:
    """The parts that have a smoother."""
    return {label: cast("Local", term) for label, term in parts_of(form).items() if term._window}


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


def windows_in(forms: Iterable[object]) -> list[Local]:
    """The distinct smoothers of some forms, in order of first use."""
    return list(dict.fromkeys(window for term in terms_in(forms) if (window := term._window)))


def columns_read(form: object, available: Container[str]) -> list[str]:
    """All that a term and its parts read."""
    terms = terms_in([form])
    columns = [name for term in terms if term._design for name in term._design.columns(available)]
    columns += [name for window in windows_in(terms) for name in window.columns]
    return list(dict.fromkeys([*columns, *offsets_of(form)]))


def designs_of(model: Mixture) -> tuple[Design, ...]:
    """The distinct designs, in the order of `Rows.designs`."""
    return model._designs


def lengths_in(model: Mixture, column: str) -> set[tuple[str, object]]:
    """The settings that are in a column's units, each with what it is."""
    terms = terms_in(model.forms.values())
    return {(what, value) for term in terms for name, what, value in term._lengths if name == column}


def lines_of(term: Term) -> list[str]:
    """The columns in which a term holds every straight line."""
    return [name for name, period in term._trends if period is None]


def shared_constants(form: object, label: str, dataset: Dataset) -> int:
    """`Term._constants_left`, for a part of a sum."""
    return parts_of(form)[label]._constants_left(cast("Sum", form).terms, dataset) if label else 0


def is_penalised(form: object) -> bool:
    return isinstance(form, Term) and form._is_penalised


def describe(form: object) -> str:
    """The role of a parameter, in words."""
    if isinstance(form, float):
        return f"known, {form:.10g}"
    return f"known, column {form}" if isinstance(form, str) else str(form)


def column_names(owner: str, columns: Sequence[str], fewest: int) -> tuple[str, ...]:
    if not all(isinstance(column, str) for column in columns):
        raise ModelError(f"{owner} takes column names, such as 'x1', 'x2'; got {tuple(columns)!r}.")
    if len(columns) < fewest:
        simpler = "Global()" if owner == "Linear" else "Local('x')"
        raise ModelError(f"{owner} needs at least {fewest} column(s). With fewer, write {simpler}.")
    if len(set(columns)) < len(columns):
        raise ModelError(f"{owner} names a column twice, so they are collinear: {tuple(columns)!r}. Drop one.")
    return tuple(columns)


def _linear_predictor(coefficients: Array, design: DesignMatrix) -> ByRow:
    if len(design) <= _WIDEST_FUSED_DESIGN:
        return functools.reduce(jnp.add, [c * column for c, column in zip(coefficients, design)])
    padding = (1,) * (design.ndim - coefficients.ndim)
    return jnp.sum(coefficients.reshape(len(design), *padding, *coefficients.shape[1:]) * design, axis=0)
