"""`Random`: a normal effect for each level of a grouping, with an estimated spread."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax import domains
from semimix_jax.core.covariances import CovariancePrior
from semimix_jax.core.observations import Observations
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.priors import Prior
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.spreads import FIRST_SPREAD, DiagonalPrior
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Parametrisation, Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import factors_of
from semimix_jax.domains import Domain
from semimix_jax.errors import DataError, ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix, Scalar, Values
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.base import Slot, Term, predictors
from semimix_jax.terms.design import AVERAGE_LEVEL, Design, Matrix, column_names
from semimix_jax.terms.features import Feature
from semimix_jax.terms.penalised import Penalised, PenalisedFormula, kept_entry, penalty_for, values_at_rows
from semimix_jax.terms.sum import Sum
from semimix_jax.terms.view import Placed, View

if TYPE_CHECKING:
    from scipy.sparse import sparray

MOST_LEVELS = 100_000
_FARTHEST_ORIGIN = 100  # in standard deviations of a correlated slope's column; further off, rounding decides the fit


@dataclass(frozen=True, init=False)
class Random(Term):
    """An intercept, and any slopes, for each level of a column. They are normal, with mean 0.

    REML estimates their spreads. A level that the fit has not seen has effects of 0, with the spread in its limits.

    Args:
        group: A column of labels or numbers, with at most 100,000 levels. `"site:plot"` has a level for each plot of
            each site.
        slopes: Columns of numbers whose slopes differ between the levels. Put them in `Linear` too, for their mean.
        correlated: Whether a level's intercept and slopes are correlated, as lme4's `(age | child)` has them. `params`
            then has their matrix, with the intercept first, under a key such as `"c0.mean[child].correlation"`.

    Example:
        ```python
        growth = sm.Mixture([sm.Gaussian(sm.Linear("age") + sm.Random("child", slopes="age"))])
        ```
    """

    group: str
    slopes: tuple[str, ...]
    correlated: bool

    def __init__(self, group: str, slopes: str | Sequence[str] = (), correlated: bool = False) -> None:
        is_one = isinstance(slopes, str) or not isinstance(slopes, Iterable)
        names = column_names("Random", [group, *([slopes] if is_one else slopes)], fewest=1)
        object.__setattr__(self, "group", names[0])
        object.__setattr__(self, "slopes", names[1:])
        if not isinstance(correlated, bool | np.bool_):
            raise ModelError(f"correlated must be True or False; got {correlated!r}.")
        if correlated and not self.slopes:
            raise ModelError(f"Random({group!r}) has only intercepts, so nothing can be correlated. Give it slopes=.")
        object.__setattr__(self, "correlated", bool(correlated))

    def __str__(self) -> str:
        slopes = f" ({'correlated ' * self.correlated}slopes on {' + '.join(self.slopes)})" if self.slopes else ""
        return f"random in {self.group}{slopes}"

    @property
    def _pieces(self) -> tuple[Term, ...]:
        return tuple(Effects(self.group, slope, self.correlated) for slope in (None, *self.slopes))

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        return Sum(self)


@dataclass(frozen=True)
class Effects(Penalised):
    """The intercepts of a `Random`, or one of its slopes."""

    group: str
    slope: str | None
    is_correlated: bool

    def __str__(self) -> str:
        what = "intercepts" if self.slope is None else f"slopes on {self.slope}"
        return f"{'correlated ' * self.is_correlated}normal {what} for each {self.group}"

    @property
    def _design(self) -> Indicators:
        return Indicators(self.group, self.slope)

    @property
    def _formula(self) -> EffectsFormula:
        return EffectsFormula()

    def _view(self, key: str, unknown: Unknown, fit: Placed) -> View:
        design, fitted = self._design, _levels(unknown.design, fit.units)
        levels = dict(zip(factors_of(self.group, fit.dataset.columns), fitted.cells))
        return View(names=design.levels(fit.dataset, fitted), levels=levels, multipliers=tuple(design.multipliers()))

    def _groups(self, rows: Dataset) -> dict[str, Int[np.ndarray, " rows"]]:
        return {self.group: self._design.groups(rows, self._design.transform(rows))}

    @property
    def _label(self) -> str:
        return self.group if self.slope is None else f"{self.slope}:{self.group}"

    @property
    def _longer_label(self) -> str:
        return f"{self._label}, random"

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        return []  # their spread stands for them

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        unknown = replace(super()._declare(slot)[slot.name], grouping=self.group)
        shared = f"{unknown.base}[{self.group}].correlation"
        return {slot.name: replace(unknown, prior=shared) if self.is_correlated else unknown}

    def _check_rows(self, beside: Sequence[Term], dataset: Dataset, *, has_other_noise: bool) -> None:
        design, rows = self._design, dataset.take(dataset.used)
        levels = design.groups(rows, design.transform(rows))
        for name in predictors(Sum(*beside)):
            factors = [part for part in factors_of(name, dataset.columns) if part != self.slope]
            is_like = factors and all(map(dataset.levels_of, factors)) and (self.slope is None) == (":" not in name)
            if is_like and _follow_from(levels, [rows.columns[factor] for factor in factors]):
                raise ModelError(
                    f"Linear({name!r}) already gives each level of {self.group!r} its own effect, which leaves nothing "
                    "for Random to estimate. Drop one of them."
                )
        for other in (piece for term in beside for piece in term._pieces):
            if isinstance(other, Effects) and other != self and design.repeats(other._design, rows):
                raise DataError(
                    f"The random effects {self._label!r} and {other._label!r} are the same in the fitted rows, so only "
                    "the sum of their variances can be estimated. Drop one of them."
                )
        if self.is_correlated and self.slope is not None:
            _check_origin(self.slope, rows.columns[self.slope])
        if self.slope is None and np.bincount(levels, rows.weights).max() <= 1 and has_other_noise:
            raise DataError(
                f"Every level of {self.group!r} has a single row, so the spread of its effects cannot be told from "
                "the rows' own. Drop the Random term, or use a coarser grouping."
            )

    def _penalty_of(self, unknown: Unknown, beside: Sequence[Term], dataset: Dataset, units: Units) -> Penalty:
        return penalty_for(unknown, np.ones((1, _levels(unknown.design, units).cells.shape[1] + 1)))


@dataclass(frozen=True)
class EffectsFormula(PenalisedFormula):
    """An effect for each level, and one more for any new level."""

    has_fitted_freedom = False

    def prior(self, terms: tuple[Unknown, ...]) -> Prior:
        spreads, freedom = map(_spread_entry, terms), (kept_entry(term.freedom_key) for term in terms)
        if len(terms) == 1:
            return DiagonalPrior(terms, (*spreads, *freedom), FIRST_SPREAD)
        noise = replace(kept_entry(f"{terms[0].prior}/noise"), domain=domains.REAL)
        return CovariancePrior(terms, (*spreads, _correlation_entry(terms), noise, *freedom))

    def on_rows(self, unknown: Unknown, value: Array, rows: Observations) -> Array:
        assert unknown.design is not None
        return value[..., None, rows.groups[unknown.design]]

    def sketch(self, unknown: Unknown, rows: Observations) -> tuple[Array, Array]:
        return (jnp.zeros((0, len(rows.frequency))),) * 2

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value * _unit(unknown.design, unknown.domain, units)

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value / _unit(unknown.design, unknown.domain, units)

    def reported(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return self.to_user(unknown, value, units)[..., :-1]

    def reported_jacobian(self, unknown: Unknown, value: np.ndarray, units: Units) -> sparray:
        from scipy.sparse import eye_array

        shown = np.arange(value.size).reshape(value.shape)[..., :-1].ravel()
        return eye_array(value.size, format="csr")[shown] * _unit(unknown.design, unknown.domain, units)

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        shape = *[len(unknown.keys)] * unknown.by_component, len(problem.penalties[unknown.name].is_pinned)
        return {unknown.name: jnp.zeros(shape, problem.rows.y.dtype)}

    def predictor(self, unknown: Unknown, coefficients: Array, designs: Sequence[DesignMatrix]) -> ByRow:
        return coefficients[0] * designs[cast(int, unknown.design)][0]

    def count(self, unknown: Unknown, width: int) -> int:
        return 0  # they are integrated out, and their spread counts instead

    def rows_needed(self, unknown: Unknown, rows: Observations) -> Scalar:
        return 0  # the effect of a level has its prior to rest on

    def recorded(self, unknown: Unknown, value: AnyArray, units: Units) -> dict[str, AnyArray]:
        return {f"reported/{unknown.name}": self.reported(unknown, value, units)}

    def at_rows(self, unknown: Unknown, rows: Observations, units: Units) -> dict[str, Array]:
        return values_at_rows(unknown, rows, units)

    def from_reported(self, unknown: Unknown, values: dict[str, np.ndarray], units: Units) -> np.ndarray:
        return super().from_reported(unknown, {key: np.append(value, 0.0) for key, value in values.items()}, units)


@dataclass(frozen=True)
class Spread(Parametrisation):
    """The standard deviation of some `Effects`, whose design this has."""

    design: int | None

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value * _unit(self.design, unknown.domain, units)

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value / _unit(self.design, unknown.domain, units)

    @staticmethod
    def limits(estimate: Values, stderr: Values, contrasts: Values, multiplier: float) -> tuple[Values, Values]:
        """Those of the variance T of a level's mean, less its noise. So they reach 0 unless T clearly exceeds that.

        With k contrasts, the logarithm of T's estimate has about the bias −1 / k and the variance 2 / (k − ½) (after
        Bartlett & Kendall, 1946). T itself follows from the spread's error, which `Prior.errors` made of it:

            stderr² = (cT)² / (4v + 2c (T − v)),  with v the squared spread, and c = √(2 / k)
        """
        xp, variance, c = namespace(estimate), estimate**2, (2 / contrasts) ** 0.5
        with np.errstate(all="ignore"):
            total = stderr * (stderr + xp.sqrt(stderr**2 + (4 - 2 * c) * variance)) / c
            reach = multiplier * xp.sqrt(2 / (contrasts - 0.5))
            lower, upper = (variance + total * xp.expm1(1 / contrasts + sign * reach) for sign in (-1, 1))
            return xp.where(xp.isinf(stderr), 0, xp.sqrt(xp.maximum(lower, 0))), xp.sqrt(upper)


@dataclass(frozen=True)
class Correlation(Parametrisation):
    """The matrix of the correlations among some `Effects`. `names` says what each multiplies."""

    names: tuple[str, ...]

    def axes(self, unknown: Unknown) -> dict[str, tuple[str, ...]]:
        return {"term": self.names, "other_term": self.names}

    def lines(self, unknown: Unknown) -> dict[str, tuple[int, ...]]:
        return {f"{self.names[a]}, {self.names[b]}": (a, b) for a, b in combinations(range(len(self.names)), 2)}

    def count(self, unknown: Unknown, width: int) -> int:
        return len(self.lines(unknown))

    def checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        """One number stands for every pair."""
        value = np.where(np.eye(len(value)), 1, value) if np.ptp(value) == 0 else value
        value = super().checked(unknown, key, value, units)
        if not (
            np.allclose(value, value.T) and np.allclose(np.diag(value), 1) and np.linalg.eigvalsh(value)[0] > -1e-6
        ):
            raise ModelError(
                f"{key!r} must be a matrix of correlations: symmetric, with 1 on its diagonal and no negative "
                f"eigenvalue. Got {value.tolist()}."
            )
        return value

    @staticmethod
    def limits(estimate: Values, stderr: Values, freedom: Values, multiplier: float) -> tuple[Values, Values]:
        """Wald limits for Fisher's z, on a range that is wider by half the margin so that they stay finite at ±1."""
        xp, margin = namespace(estimate), multiplier * stderr
        end = 1 + margin / 2
        with np.errstate(all="ignore"):
            z, reach = xp.arctanh(estimate / end), margin * end / (end**2 - estimate**2)
            lower, upper = (xp.clip(end * xp.tanh(z + sign * reach), -1, 1) for sign in (-1, 1))
        return xp.where(xp.isinf(margin), -1, lower), xp.where(xp.isinf(margin), 1, upper)


class FittedLevels(NamedTuple):
    """The levels that have rows, in sorted order, and the typical size of what their effects multiply."""

    cells: Float[np.ndarray, "columns levels"]
    size: Float[np.ndarray, ""]


@dataclass(frozen=True)
class Indicators(Design):
    """A column for each level. It is held as each row's level, and its one entry that is not zero."""

    group: str
    slope: str | None

    is_saved = True
    is_common_to_series = True

    def columns(self, available: Container[str]) -> list[str]:
        return [*factors_of(self.group, available), *self.multipliers()]

    def roles(self, available: Container[str]) -> dict[str, str]:
        return dict.fromkeys(factors_of(self.group, available), "group") | dict.fromkeys(self.multipliers(), "known")

    def multipliers(self) -> list[str]:
        return [] if self.slope is None else [self.slope]

    def levels(self, dataset: Dataset, transform: FittedLevels) -> list[str]:
        names = factors_of(self.group, dataset.columns)
        return [":".join(parts) for parts in zip(*map(dataset.labels_of, names, transform.cells))]

    def width(self, dataset: Dataset) -> int:
        return 1

    def level_count(self, dataset: Dataset) -> int:
        return self.transform(dataset).cells.shape[1]

    def check(self, dataset: Dataset) -> None:
        if (count := self.level_count(dataset)) < 2:
            raise DataError(
                f"{self.group!r} has a single level in the fitted rows, so it has no spread. Drop its Random."
            )
        if count > MOST_LEVELS:
            raise DataError(
                f"{self.group!r} has {count:,} levels, and the limit of a Random is {MOST_LEVELS:,}. "
                "Use a coarser grouping, or give it as cluster= instead."
            )

    def transform(self, dataset: Dataset) -> FittedLevels:
        rows = dataset.take(dataset.used) if dataset.y.ndim == 1 else dataset
        cells = self._cells(rows)
        cells = cells[:, ~np.isnan(cells).any(axis=0)]
        size = 1.0 if self.slope is None or dataset.y.ndim > 1 else rows.root_mean_square(self.slope)
        return FittedLevels(cells[:, np.unique(_ranks(cells), return_index=True)[1]], np.asarray(size))

    def standardised(self, dataset: Dataset, transform: FittedLevels) -> Matrix:
        has_level = (self._cells(dataset) != AVERAGE_LEVEL).all(axis=0)
        return (has_level * (1 if self.slope is None else dataset.columns[self.slope]) / transform.size)[..., None, :]

    def groups(self, dataset: Dataset, transform: FittedLevels) -> Int[np.ndarray, " rows"]:
        count = transform.cells.shape[1]
        ranks = _ranks(np.hstack([transform.cells, self._cells(dataset)]))
        places = np.full(ranks.max(initial=0) + 1, count)
        places[ranks[:count]] = np.arange(count)
        return places[ranks[count:]]

    def doubts_about_series(self, dataset: Dataset, transform: FittedLevels) -> Iterator[str]:
        if count := transform.cells.shape[1] - len(np.unique(self.groups(dataset, transform)[dataset.used])):
            yield (
                f"{count} level(s) of {self.group!r} have no rows in this series. Their effects are taken as 0, and "
                "limits allow for the spread of the effects."
            )

    def doubts_about_new_rows(self, dataset: Dataset, transform: FittedLevels) -> Iterator[str]:
        cells = self._cells(dataset)
        is_new = (self.groups(dataset, transform) == transform.cells.shape[1]) & np.isfinite(cells).all(axis=0)
        if is_new.any():
            yield (
                f"{is_new.sum()} row(s) have a new level of {self.group!r}, which the fit has not seen; the first is "
                f"row {is_new.argmax()}. Its effect is taken as 0, and limits allow for the spread of the effects."
            )

    def repeats(self, other: Indicators, rows: Dataset) -> bool:
        """Whether both divide the rows alike, and multiply the same column but for its units."""
        both = [(design, design.transform(rows)) for design in (self, other)]
        first, second = (design.groups(rows, own) for design, own in both)
        columns = np.concatenate([design.standardised(rows, own) for design, own in both])
        return _follow_from(first, [second]) and _follow_from(second, [first]) and np.linalg.matrix_rank(columns) < 2

    def restored(self, parts: list[Any]) -> FittedLevels:
        return FittedLevels(*parts)

    def _cells(self, dataset: Dataset) -> Float[np.ndarray, "columns rows"]:
        return np.stack([dataset.columns[name] for name in factors_of(self.group, dataset.columns)])


def _check_origin(slope: str, values: np.ndarray) -> None:
    if abs(values.mean()) > _FARTHEST_ORIGIN * values.std():
        raise DataError(
            f"The intercepts of a Random are at {slope!r} = 0, which lies so far from its values that the slopes would "
            f"all but fix them. Subtract about {values.mean():.4g} from {slope!r}, or count dates from the first. With "
            "correlated=True that changes nothing else."
        )


def _spread_entry(effects: Unknown) -> Unknown:
    keys = tuple(f"{key}.sd" for key in effects.keys[effects.has_baseline :])
    domain = replace(domains.NONNEGATIVE, power=effects.domain.power)
    return Unknown(effects.spreads_key, Spread(effects.design), domain, keys)


def _correlation_entry(terms: tuple[Unknown, ...]) -> Unknown:
    first, *slopes = terms
    names = (term.name.removeprefix(f"{term.base}[").rpartition(f":{term.grouping}")[0] for term in slopes)
    keys = tuple(f"{key}.correlation" for key in first.keys[first.has_baseline :])
    return Unknown(
        str(first.prior), Correlation(("intercept", *names)), Domain("from −1 to 1", lower=-1, upper=1), keys
    )


def _ranks(cells: Float[np.ndarray, "columns rows"]) -> Int[np.ndarray, " rows"]:
    """Each row's place among the distinct rows."""
    ranks = np.zeros(cells.shape[1], int)
    for column in cells:
        values, own = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * len(values) + own, return_inverse=True)[1]
    return ranks


def _follow_from(levels: np.ndarray, columns: list[np.ndarray]) -> bool:
    return bool(_ranks(np.stack([*columns, levels])).max() == _ranks(np.stack(columns)).max())


def _levels(design: int | None, units: Units) -> FittedLevels:
    assert design is not None
    return cast(FittedLevels, units.transforms[design])


def _unit(design: int | None, domain: Domain, units: Units) -> Any:
    """One standard unit of an effect, in the user's."""
    return units.scale**domain.power / _levels(design, units).size
