"""`Local`: a smooth function of a covariate, by kernel weighting on a grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.regression import Regression
from semimix_jax.core.structure import INDEX
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.errors import ModelError, check_choice, check_count, suggest
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.numerics.smoothing.smoother import Smoother
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import Feature, Slot, Term, column_names, curve_features, designs_of, windows_in
from semimix_jax.terms.design import Design, Predictors
from semimix_jax.terms.index import Index, IndexAxis
from semimix_jax.terms.lengths import TimeSpan, read_grid, read_length

if TYPE_CHECKING:
    from semimix_jax.compiler.program import Program
    from semimix_jax.families.base import Family
    from semimix_jax.language.mixture import Mixture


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

    _is_smoothed = True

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
        return self.covariate.columns if isinstance(self.covariate, Index) else (self.covariate,)

    @property
    def window(self) -> Local:
        """The smoother alone; `Local`s that differ only in their slopes share it."""
        return replace(self, slopes=()) if self.slopes else self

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
    def _window(self) -> Local:
        return self.window

    @property
    def _label(self) -> str:
        return axis_of(self).label

    @property
    def _longer_label(self) -> str:
        return f"{self._label}, period {self.period:g}" if self.period else self._label

    @property
    def _trends(self) -> list[tuple[str, float | None]]:
        return [(str(self.covariate), self.period), *((column, None) for column in self.slopes)]

    @property
    def _lengths(self) -> list[tuple[str, str, object]]:
        return [(name, what, getattr(self, what)) for name in self.columns for what in ("bandwidth", "period")]

    def _features(self, key: str, names: Sequence[str], *, is_in_a_sum: bool, is_map: bool) -> list[Feature]:
        is_trend = is_in_a_sum and not self.period
        return curve_features(key, names, self.covariate, is_trend=is_trend, is_centred=is_in_a_sum, is_map=is_map)

    def _check_among(self, components: Mapping[str, Family], weights: object) -> None:
        windows = windows_in([weights, *(form for family in components.values() for form in family.forms.values())])
        if sum(isinstance(window.covariate, Index) for window in windows) > 1:
            raise ModelError("A model can have one Index with one smoother. Use the same Local(Index(...)) throughout.")

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        unknown = replace(
            slot.unknown(Local("x")),
            smoother=model.windows.index(self.window),
            design=designs_of(model).index(self._design) if self.slopes else None,
            degree=self.degree,
            scored=slot.scored or bool(self.degree) or (slot.scores_slopes and bool(self.slopes)),
        )
        return {slot.name: unknown}

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        constant = super()._start(unknown, problem, guess)[unknown.name]
        return {unknown.name: jnp.repeat(constant[..., None], len(_smoother(unknown, problem).grid), axis=-1)}

    def _coefficients_on_rows(self, unknown: Unknown, value: Array, evaluation: Evaluation) -> Array:
        if unknown.smoother is None or unknown.smoother == evaluation.pointwise:
            return value
        on_rows = evaluation.windows[unknown.smoother].interpolate(value)
        return on_rows if evaluation.pointwise is None else on_rows[..., None]

    def _regression(self, unknown: Unknown, evaluation: Evaluation) -> Regression:
        assert unknown.smoother is not None
        centring = None if unknown.base is None else evaluation.frequency
        windows = evaluation.windows[unknown.smoother]
        return replace(super()._regression(unknown, evaluation), windows=windows, centring=centring)

    def _to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return super()._to_user(unknown, _swapped(unknown, value), units)

    def _to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return _swapped(unknown, super()._to_standard(unknown, value, units))

    def _freedom(self, unknown: Unknown, program: Program, state: State) -> Scalar:
        """A constant of the kernel, times the covariate's range over the bandwidth."""
        assert unknown.smoother is not None
        smoother = _smoother(unknown, program.problem)
        windows = program.problem.extent(unknown.smoother, state) / smoother.bandwidth
        return namespace(state[unknown.name]).maximum(
            1.0 + unknown.degree, kernel_constants(smoother.kernel).freedom * windows
        )

    def _constraint_count(self, unknown: Unknown) -> int:
        return 0 if unknown.base is None else len(unknown.keys) - unknown.by_component


def axis_of(window: Local) -> Axis:
    """What a smoother runs along."""
    if isinstance(window.covariate, Index):
        return IndexAxis(INDEX, window.columns)
    return Axis(window.covariate, window.columns)


def declare_index(model: Mixture) -> tuple[int | None, list[Unknown]]:
    """Which smoother runs along an unknown direction, and that direction's unknown."""
    for number, window in enumerate(model.windows):
        if isinstance(window.covariate, Index):
            return number, [window.covariate._declare()]
    return None, []


def as_curve(unknown: Unknown) -> Unknown:
    """A global unknown made local in the first smoother, as the pilot of a one-step fit has it."""
    return unknown if unknown.is_curve else replace(unknown, form=Local("x"), smoother=0)


def with_windows(model: Mixture, **settings: object) -> Mixture:
    """The model with these settings in every `Local`."""
    return model.map_forms(lambda form: replace(form, **settings) if isinstance(form, Local) else form)  # type: ignore[arg-type]


def _smoother(unknown: Unknown, problem: Problem) -> Smoother:
    assert unknown.smoother is not None
    return problem.smoothers[unknown.smoother]


def _swapped(unknown: Unknown, value: AnyArray) -> AnyArray:
    """A state has grid points last, and a user has coefficients last."""
    has_both = unknown.is_curve and unknown.design is not None
    return namespace(value).swapaxes(value, -1, -2) if has_both else value
