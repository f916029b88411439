"""`Local`: a smooth function of a covariate, by kernel weighting on a grid."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.evaluation import INDEX_MARGIN
from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.formula import Formula
from semimix_jax.core.observations import Observations
from semimix_jax.core.problem import INDEX, Problem, State
from semimix_jax.core.regression import Regression
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.errors import ModelError, check_choice, check_count, suggest
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.numerics.smoothing.smoother import Smoother
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import Form, Slot, Term, parts_of, terms_in
from semimix_jax.terms.design import Design, Predictors, column_names
from semimix_jax.terms.features import Feature, curve_features
from semimix_jax.terms.index import Index
from semimix_jax.terms.lengths import TimeSpan, read_grid, read_length
from semimix_jax.terms.view import Grid, Placed, View
from semimix_jax.terms.window import Window

KERNELS = ("gaussian", "epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube", "cosine")
BANDWIDTH_RULES = ("cv", "cv-squared", "rule-of-thumb", "plugin")


@dataclass(frozen=True, init=False)
class Local(Term):
    """An unknown smooth function of a covariate, estimated by kernel weighting on a grid.

    Args:
        covariate: A column of numbers or dates, or an `Index`.
        bandwidth: The standard deviation of a Gaussian kernel or the half-width of a compact one, in the
            covariate's units (days for dates, where a span like `"4 weeks"` also works); or one of the rules `"cv"`,
            `"cv-squared"`, `"rule-of-thumb"` and `"plugin"`.
        kernel: `"gaussian"`, `"epanechnikov"`, `"uniform"`, `"triangular"`, `"biweight"`, `"triweight"`,
            `"tricube"` or `"cosine"`.
        grid: A count of evenly spaced points over the covariate's range, or the points.
        period: The length of a cycle, after which the function repeats.
        slopes: Columns whose coefficients vary with the covariate too.
        degree: 0 fits a constant in each window, and 1 a line, which does not flatten at the ends of the range.

    Example:
        ```python
        season = sm.Local("day_of_year", period=365.25)
        model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, prob=season)}, weights=season)
        ```
    """

    covariate: str | Index
    bandwidth: float | str
    kernel: str
    grid: int | tuple[Any, ...]
    period: float | None
    slopes: tuple[str, ...]
    degree: int

    _rank = 0
    _is_flexible = True

    def __init__(
        self,
        covariate: str | Index,
        bandwidth: float | str | TimeSpan = "cv",
        kernel: str = "gaussian",
        grid: int | Sequence[Any] | np.ndarray = 100,
        period: float | str | TimeSpan | None = None,
        slopes: str | Sequence[str] = (),
        degree: int = 0,
    ) -> None:
        if not isinstance(covariate, str | Index):
            raise ModelError(f"Local takes a column's name or an Index, not {type(covariate).__name__}.")
        check_choice("kernel", kernel, KERNELS)
        check_count("degree", degree, 0, 1)
        is_rule = isinstance(bandwidth, str) and not any(letter.isdigit() for letter in bandwidth)
        if is_rule and bandwidth not in BANDWIDTH_RULES:
            raise ModelError(f"Unknown bandwidth rule {bandwidth!r}. {suggest(bandwidth, BANDWIDTH_RULES)}")
        settings = {
            "covariate": covariate,
            "bandwidth": bandwidth if is_rule else read_length("bandwidth", bandwidth),
            "kernel": kernel,
            "grid": read_grid(grid),
            "period": None if period is None else read_length("period", period),
            "slopes": column_names("slopes", (slopes,) if isinstance(slopes, str) else slopes, fewest=0),
            "degree": int(degree),
        }
        for name, value in settings.items():
            object.__setattr__(self, name, value)
        if isinstance(covariate, Index) and (period is not None or not isinstance(self.grid, int)):
            raise ModelError("The range of an Index is unknown before fitting: give grid as a count, and no period.")

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that make up the covariate."""
        return self._window.columns

    @property
    def _axis(self) -> Axis:
        return self._window.axis

    def __str__(self) -> str:
        bandwidth = f"by {self.bandwidth}" if isinstance(self.bandwidth, str) else f"{self.bandwidth:g}"
        details = [f"{self.kernel} kernel", f"bandwidth {bandwidth}"]
        if self.period is not None:
            details.append(f"period {self.period:g}")
        if self.degree:
            details.append("local lines")
        if self.slopes:
            details.append(f"slopes on {' + '.join(self.slopes)}")
        return f"local in {self.covariate} ({', '.join(details)})"

    @property
    def _design(self) -> Design | None:
        return Predictors(self.slopes) if self.slopes else None

    @property
    def _window(self) -> Window:
        return Window(self.covariate, self.bandwidth, self.kernel, self.grid, self.period, self.degree)

    @property
    def _roles(self) -> dict[str, str]:
        return dict.fromkeys(self.columns, "covariate")

    def _in_a_sum(self, label: str) -> str:
        return f"smooth in {label}"

    @property
    def _label(self) -> str:
        return self._axis.label

    @property
    def _longer_label(self) -> str:
        return f"{self._label}, period {self.period:g}" if self.period else self._label

    @property
    def _trends(self) -> list[tuple[str, float | None]]:
        own = [(self.covariate, self.period)] if isinstance(self.covariate, str) else []
        return [*own, *((column, None) for column in self.slopes)]

    @property
    def _lengths(self) -> list[tuple[str, str, object]]:
        return [(name, what, getattr(self, what)) for name in self.columns for what in ("bandwidth", "period")]

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        is_trend = is_in_a_sum and not self.period
        return curve_features(key, names, self.covariate, is_trend=is_trend, is_centred=is_in_a_sum, is_map=is_map)

    def _check_among(self, weights: object, forms: Mapping[str, Form], families: Sequence[FamilyFunctions]) -> None:
        windows = windows_in([weights, *forms.values()])
        if sum(isinstance(window.covariate, Index) for window in windows) > 1:
            raise ModelError("A model can have one Index with one smoother. Use the same Local(Index(...)) throughout.")

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        unknown = replace(
            slot.unknown(Curve()),
            smoother=slot.windows.index(self._window),
            design=slot.designs.index(self._design) if self.slopes else None,
            degree=self.degree,
            scored=slot.scored or bool(self.degree) or (slot.scores_slopes and bool(self.slopes)),
        )
        return {slot.name: unknown}

    def _view(self, key: str, unknown: Unknown, fit: Placed) -> View:
        number = cast(int, unknown.smoother)
        bandwidth = _smoother(unknown, fit.problem).bandwidth * fit.units.spans[number]
        record = f"grid/{INDEX if self._axis.is_estimated else number}"
        grid = Grid(
            axis=self._axis,
            points=user_grid(self._window, number, fit),
            period=self.period,
            reach=float(4 * bandwidth * kernel_constants(self.kernel).sd),
            origin=fit.units.origins[number],
            recorded=(record, ...) if isinstance(self.grid, int) else None,
        )
        return replace(super()._view(key, unknown, fit), grids=(grid,), kernels=(number,))


@dataclass(frozen=True)
class Curve(Formula):
    """Its values, or its coefficients, at each point of a smoother's grid."""

    is_smoothed = True

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        constant = super().start(unknown, problem, guess)[unknown.name]
        return {unknown.name: jnp.repeat(constant[..., None], len(_smoother(unknown, problem).grid), axis=-1)}

    def on_rows(self, unknown: Unknown, value: Array, rows: Observations) -> Array:
        if unknown.smoother is None or unknown.smoother == rows.pointwise:
            return value
        on_rows = rows.windows[unknown.smoother].interpolate(value)
        return on_rows if rows.pointwise is None else on_rows[..., None]

    def regression(self, unknown: Unknown, rows: Observations) -> Regression:
        assert unknown.smoother is not None
        centring = None if unknown.base is None else rows.frequency
        windows = rows.windows[unknown.smoother]
        return replace(super().regression(unknown, rows), windows=windows, centring=centring)

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return super().to_user(unknown, _swapped(unknown, value), units)

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return _swapped(unknown, super().to_standard(unknown, value, units))

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """A constant of the kernel, times the covariate's range over the bandwidth."""
        assert unknown.smoother is not None
        smoother = _smoother(unknown, problem)
        windows = extent_of(problem, unknown.smoother, state) / smoother.bandwidth
        return namespace(state[unknown.name]).maximum(
            1.0 + unknown.degree, kernel_constants(smoother.kernel).freedom * windows
        )

    def constraint_count(self, unknown: Unknown) -> int:
        return 0 if unknown.base is None else len(unknown.keys) - unknown.by_component

    def remedies(self, unknown: Unknown) -> list[str]:
        return ["a larger bandwidth", *super().remedies(unknown)]

    def at_rows(self, unknown: Unknown, rows: Observations, units: Units) -> dict[str, Array]:
        on_rows = self.on_rows(unknown, rows.state[unknown.name], rows)
        return cast(dict[str, Array], unknown.by_key(self.reported(unknown, on_rows, units)))


def window_of(form: object) -> Window | None:
    return form._window if isinstance(form, Term) else None


def curves_of(form: object) -> dict[str, Local]:
    """The parts that have a smoother."""
    return {label: term for label, term in parts_of(form).items() if isinstance(term, Local)}


def windows_in(forms: Iterable[object]) -> list[Window]:
    """The distinct smoothers of some forms, in order of first use."""
    return list(dict.fromkeys(window for term in terms_in(forms) if (window := term._window)))


def user_grid(window: Window, number: int, fit: Placed) -> np.ndarray:
    """A smoother's grid in the covariate's units (days, for dates)."""
    smoother, origin, span = fit.problem.smoothers[number], fit.units.origins[number], fit.units.spans[number]
    if not window.axis.is_estimated:
        is_exact = isinstance(window.grid, tuple) and isinstance(window.grid[0], float)
        return np.array(window.grid) if is_exact else origin + span * np.asarray(smoother.grid, float)
    if INDEX not in fit.state:
        raise ModelError("Curves along an Index have no meaning without its direction. Give 'index' too.")
    if not smoother.follows:
        return np.asarray(fit.state[INDEX]) @ origin + span * np.asarray(smoother.grid, float)
    positions = window.axis.positions(fit.dataset.columns, fit.state)[fit.dataset.used]
    margin = INDEX_MARGIN * np.ptp(positions)
    return np.linspace(positions.min() - margin, positions.max() + margin, len(smoother.grid))


def positions_along(problem: Problem, number: int, state: State) -> ByRow:
    """Where the rows lie along a smoother's covariate."""
    covariate = problem.rows.covariates[number]
    return covariate if problem.smoothers[number].follows is None else state[INDEX] @ covariate


def extent_of(problem: Problem, number: int, state: State) -> Scalar:
    """The range of a smoother's covariate over the rows in use, or its period if that is less."""
    positions, period = positions_along(problem, number, state), problem.smoothers[number].period
    xp, used = namespace(positions, problem.rows.y), problem.rows.weights > 0
    extent = xp.max(positions, where=used, initial=-1e30) - xp.min(positions, where=used, initial=1e30)
    return extent if period is None else xp.minimum(extent, period)


def declare_index(windows: Sequence[Window]) -> tuple[int | None, list[Unknown]]:
    """Which smoother runs along an unknown direction, and that direction's unknown."""
    for number, window in enumerate(windows):
        if isinstance(window.covariate, Index):
            return number, [window.covariate._declare()]
    return None, []


def as_curve(unknown: Unknown) -> Unknown:
    """A global unknown made local in the first smoother, as the pilot of a one-step fit has it."""
    return unknown if unknown.is_curve else replace(unknown, form=Curve(), smoother=0)


def _smoother(unknown: Unknown, problem: Problem) -> Smoother:
    assert unknown.smoother is not None
    return problem.smoothers[unknown.smoother]


def _swapped(unknown: Unknown, value: AnyArray) -> AnyArray:
    """A state has grid points last, and a user has coefficients last."""
    has_both = unknown.is_curve and unknown.design is not None
    return namespace(value).swapaxes(value, -1, -2) if has_both else value
