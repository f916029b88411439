"""`Spline`: a penalised cubic spline, whose smoothness the fit chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from jax import Array

from semimix_jax.core.observations import Observations
from semimix_jax.core.penalties import Penalty
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.domains import Domain
from semimix_jax.errors import DataError, ModelError, check_count, is_number
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.linear_algebra import invert
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.smoothing.splines import distinct_values
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import Term, lines_of
from semimix_jax.terms.design import column_names
from semimix_jax.terms.features import Feature, curve_features
from semimix_jax.terms.lengths import TimeSpan, read_length
from semimix_jax.terms.penalised import Penalised, PenalisedFormula, penalty_for, values_at_rows
from semimix_jax.terms.spline_basis import MOST_FUNCTIONS, PlacedBasis, SplineBasis
from semimix_jax.terms.sum import Sum
from semimix_jax.terms.view import Grid, Placed, View

Period = float | str | TimeSpan | None

_DEFAULT_SIZES = {1: 20, 2: 8}  # along each covariate of a curve, and of a surface
_ROWS_FOR_SUPPORT = 30  # a curve with fewer has that share of it
_SKETCHED = 8  # functions; enough for two or three bends
_NO_FREEDOM = 1e-9


@dataclass(frozen=True, init=False)
class Spline(Penalised):
    """A penalised cubic spline on the link scale: a curve in one covariate, or a surface in two.

    Each parameter has its own smoothness, which REML chooses. Beyond the fitted range a spline holds its end value.

    Args:
        *covariates: One or two columns of numbers or dates.
        size: The number of basis functions, which bounds the detail: 20 for a curve, and 8 along each covariate of a
            surface, for which it may be a pair.
        period: The length of a cycle, after which the function repeats. For a surface, a pair in which one may be None.
        by: A column. A factor gives a curve for each level, with its own height and smoothness. A number gives a slope
            that varies.
        df: The effective degrees of freedom, not counting the intercept, in place of REML's choice.

    Attributes:
        covariates: Their names.

    Example:
        ```python
        season = sm.Spline("day_of_year", period=365.25)
        model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, season + sm.Spline("year"))}, weights=season)
        ```
    """

    covariates: tuple[str, ...]
    size: int | tuple[int, ...]
    period: float | tuple[float | None, ...] | None
    by: str | None
    df: float | None

    _needs_full_rank = True

    def __init__(
        self,
        *covariates: str,
        size: int | Sequence[int] | None = None,
        period: Period | Sequence[Period] = None,
        by: str | None = None,
        df: float | None = None,
    ) -> None:
        count = len(column_names("Spline", [*covariates, *([] if by is None else [by])], fewest=0)) - (by is not None)
        if count not in _DEFAULT_SIZES:
            raise ModelError(f"Spline takes one covariate, or two for a surface; got {count}. Add more with +.")
        sizes = _for_each("size", _DEFAULT_SIZES[count] if size is None else size, count)
        for own in sizes:
            check_count("The size of a Spline", own, 4, MOST_FUNCTIONS)
        periods = [own if own is None else read_length("period", own) for own in _for_each("period", period, count)]
        settings = {
            "covariates": covariates,
            "size": int(sizes[0]) if count == 1 else tuple(map(int, sizes)),
            "period": periods[0] if count == 1 or not any(periods) else tuple(periods),
            "by": by,
            "df": float(df) if is_number(df) else df,  # type: ignore[arg-type]
        }
        for name, value in settings.items():
            object.__setattr__(self, name, value)
        if df is not None and not (is_number(df) and df > 0):
            raise ModelError(f"df must be a positive number, or None to let REML choose; got {df!r}.")
        if by is None:
            self._check_df(1, 1)

    def __str__(self) -> str:
        design = self._design
        details = [f"size {' by '.join(map(str, design.sizes))}"]
        details += [f"period {period:g}" for period in design.periods if period]
        details += ["smoothness by REML" if self.df is None else f"{self.df:g} degrees of freedom"]
        return f"spline in {', '.join(self.covariates)}{f' by {self.by}' * bool(self.by)} ({', '.join(details)})"

    @property
    def _design(self) -> SplineBasis:
        count = len(self.covariates)
        sizes, periods = _for_each("size", self.size, count), _for_each("period", self.period, count)
        return SplineBasis(self.covariates, sizes, self.by, periods)

    @property
    def _formula(self) -> SplineFormula:
        return SplineFormula(len(self.covariates))

    def _view(self, key: str, unknown: Unknown, fit: Placed) -> View:
        design, points = self._design, _placement(unknown, fit.units).grids
        grids = tuple(
            Grid(Axis(name, (name,)), points[k], design.periods[k], recorded=(f"grid/{key}", (..., k, slice(None))))
            for k, name in enumerate(self.covariates)
        )
        names = design.levels(fit.dataset)
        levels = {str(self.by): np.arange(len(names), dtype=float)} if names else {}
        return View(grids, names, levels, tuple(design.multipliers(fit.dataset)))

    @property
    def _label(self) -> str:
        return ", ".join(self.covariates) + ("" if self.by is None else f":{self.by}")

    @property
    def _longer_label(self) -> str:
        periods = "".join(f", period {period:g}" for period in self._design.periods if period)
        return self._label + periods

    @property
    def _trends(self) -> list[tuple[str, float | None]]:
        return [] if self.by else list(zip(self.covariates, self._design.periods))

    @property
    def _lengths(self) -> list[tuple[str, str, object]]:
        return [(name, "period", period) for name, period in zip(self.covariates, self._design.periods)]

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        return self if self.by is None else Sum(self)

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        if len(self.covariates) > 1:
            axes = (-3, -2) if names else (-2, -1)
            ranges = Feature(f"{key}, range", lambda values: np.ptp(values, axis=axes))
            return [ranges.of_coefficient(key, name, k) for k, name in enumerate(names)] or [ranges]
        is_trend = is_in_a_sum and not self.period
        return curve_features(key, names, self.covariates[0], is_trend=is_trend, is_centred=is_in_a_sum, is_map=is_map)

    def _check_rows(self, beside: Sequence[Term], dataset: Dataset, *, has_other_noise: bool) -> None:
        if self.df is None:
            return
        levels = max(len(self._design.levels(dataset)), 1)
        pinned = self._constants_left(beside, dataset)
        self._check_df(levels, pinned)
        most = math.prod(len(distinct_values(dataset.columns[name][dataset.used])) for name in self.covariates)
        if self.df >= most * levels - pinned:
            raise DataError(
                f"The Spline in {self._label} has df={self.df:g}, but its rows have only {most} distinct values. "
                f"Give a df below {most * levels - pinned}, or leave it out."
            )

    def _penalty_of(self, unknown: Unknown, beside: Sequence[Term], dataset: Dataset, units: Units) -> Penalty:
        roughness = _placement(unknown, units).roughness
        left = self._constants_left(beside, dataset)
        pinned = 0 if unknown.base is None else left
        if self.df is None:
            return penalty_for(unknown, roughness, pinned=pinned, support=self._support(dataset))
        target = self.df - self._least_df(max(len(self._design.levels(dataset)), 1), left)
        return penalty_for(unknown, roughness.sum(-2, keepdims=True), pinned=pinned, target=max(target, _NO_FREEDOM))

    def _support(self, dataset: Dataset) -> np.ndarray:
        """For each penalty. In full, that of many short curves would take every row from the noise."""
        levels = len(self._design.levels(dataset))
        codes = dataset.columns[str(self.by)] if levels else np.zeros(len(dataset))
        rows = np.stack([np.sum((codes == k) * dataset.weights, axis=-1) for k in range(max(levels, 1))], axis=-1)
        return np.repeat(np.clip(rows, 1, _ROWS_FOR_SUPPORT) / _ROWS_FOR_SUPPORT, len(self.covariates), axis=-1)

    def _constants_left(self, terms: Sequence[Term], dataset: Dataset) -> int:
        """The levels' heights, or the mean slope, go to any term that holds the effect of `by` already."""
        if self.by is None:
            return 1
        held = [name for term in terms for name in lines_of(term)]
        held += [term.by for term in terms[: terms.index(self)] if isinstance(term, Spline) and term.by]
        levels = len(self._design.levels(dataset))
        return max(levels, 1) if self.by in held else int(levels > 0)

    def _least_df(self, levels: int, constants_left: int) -> int:
        return levels * math.prod(1 if period else 2 for period in self._design.periods) - constants_left

    def _check_df(self, levels: int, constants_left: int) -> None:
        least, most = self._least_df(levels, constants_left), levels * math.prod(self._design.sizes) - constants_left
        if self.df is not None and not least <= self.df < most:
            raise ModelError(
                f"The df of the Spline in {self._label} must be at least {least} and below {most}; got {self.df:g}. "
                "For more, raise size=."
            )


@dataclass(frozen=True)
class SplineFormula(PenalisedFormula):
    """A curve or a surface in so many covariates, which is shown by its values on a grid."""

    covariates: int

    def sketch(self, unknown: Unknown, rows: Observations) -> tuple[Array, Array]:
        assert unknown.design is not None
        design, count = rows.designs[unknown.design], self.covariates
        return design[1 : 1 + count], design[1 + count : 1 + count * _SKETCHED]

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """The coefficients of the B-splines."""
        factor, shift = _changes_of_units(unknown, units)
        return value @ _placement(unknown, units).functions.T * factor + shift

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        factor, shift = _changes_of_units(unknown, units)
        return (value - shift) / factor @ invert(_placement(unknown, units).functions).T

    def reported(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """Its values on the grid: on the parameter's own scale if it stands alone."""
        on_grid = _placement(unknown, units).on_grid
        linked = namespace(value, on_grid).tensordot(value, on_grid, (-1, -1))
        own = linked if unknown.base else unknown.link.natural(unknown.domain, linked)
        return units.value_to_user(unknown.domain, own)

    def reported_jacobian(self, unknown: Unknown, value: np.ndarray, units: Units) -> np.ndarray:
        on_grid, domain = _placement(unknown, units).on_grid.reshape(-1, value.shape[-1]), unknown.domain
        linked = np.atleast_2d(value) @ on_grid.T
        slopes = np.eye(len(linked))[:, None] if unknown.base else unknown.link.slopes(domain, linked)
        return (slopes[..., None] * on_grid[:, None]).reshape(linked.size, -1) * units.scale**domain.power

    def recorded(self, unknown: Unknown, value: AnyArray, units: Units) -> dict[str, AnyArray]:
        grids = _placement(unknown, units).grids
        of_keys = {f"grid/{key}": namespace(*grids).stack(grids) for key in unknown.keys}
        return of_keys | {f"reported/{unknown.name}": self.reported(unknown, value, units)}

    def at_rows(self, unknown: Unknown, rows: Observations, units: Units) -> dict[str, Array]:
        return values_at_rows(unknown, rows, units)

    def from_reported(self, unknown: Unknown, values: dict[str, np.ndarray], units: Units) -> np.ndarray:
        """The nearest spline."""
        on_grid, shown = _placement(unknown, units).on_grid, replace(unknown, design=None)
        size = math.prod(on_grid.shape[:-1])
        joined = shown.link.joined(
            shown, {key: self.checked(shown, key, value, units) for key, value in values.items()}
        )
        standard = units.value_to_standard(unknown.domain, joined).reshape(-1, size)
        linked = standard if unknown.base else unknown.link.linked(unknown.domain, standard)
        found = np.linalg.lstsq(on_grid.reshape(size, -1), linked.T)[0].T
        return found if unknown.by_component else found[0]


def _for_each(what: str, value: Any, count: int) -> tuple[Any, ...]:
    """A setting for each covariate, from one for all or a sequence."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return (value,) * count
    if len(value) != count:
        raise ModelError(f"Give one {what}, or one for each of the {count} covariate(s); got {value!r}.")
    return tuple(value)


def _placement(unknown: Unknown, units: Units) -> PlacedBasis:
    assert unknown.design is not None
    return cast(PlacedBasis, units.transforms[unknown.design])


def _changes_of_units(unknown: Unknown, units: Units) -> tuple[Any, Any]:
    """The factor and the shift that take a predictor to the response's units. B-splines add up to 1."""
    domain = unknown.domain
    if domain.link == "identity":
        return units.scale**domain.power, units.center * domain.shifts
    return 1, domain.power * namespace(units.scale).log(units.scale)
