"""The forms a parameter can take: known, global, linear, local, a sum of such terms, or random."""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from semimix_jax.errors import ModelError, check_choice, check_count, suggest

KERNELS = ("gaussian", "epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube", "cosine")
BANDWIDTH_RULES = ("cv", "cv-squared", "rule-of-thumb", "plugin")
RANDOM = "random intercept"
MAX_GRID = 10_000

TimeSpan: TypeAlias = datetime.timedelta | np.timedelta64

_DAYS_IN_YEAR = 365.25
_LONG_SPAN = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(w|wk|week|mo|month|y|yr|year)s?\s*", re.IGNORECASE)
_DAYS_IN_UNIT = {"w": 7.0, "m": _DAYS_IN_YEAR / 12, "y": _DAYS_IN_YEAR}


class Days(float):
    """A length that was given as a time span, and so suits only a covariate that is counted in days."""


class CalendarDays(Days):
    """A span of months or years, in days of the real calendar."""

    @property
    def years(self) -> float:
        return self / _DAYS_IN_YEAR


class Term:
    """A form that can be added to others."""

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum(self) if is_number(other) and other == 0 else Sum(other, self)  # `sum` starts from 0


@dataclass(frozen=True)
class Global(Term):
    """One unknown number. Parameters with the same `tie` name are one parameter."""

    tie: str | None = None

    def __post_init__(self) -> None:
        if self.tie is not None and not isinstance(self.tie, str):
            raise ModelError(
                f"Global takes the name of a tie, such as Global('spread'); got {self.tie!r}. "
                "Write a known value as a plain number, and give starting values to fit(start=...)."
            )

    def __str__(self) -> str:
        return "global" if self.tie is None else f"global (tie {self.tie})"


@dataclass(frozen=True, init=False)
class Linear(Term):
    """An intercept and a slope for each column, through the parameter's link.

    Text and categorical columns get one coefficient for each level but the first. `"a:b"` is an interaction, unless
    a column has that name. Parameters with the same `tie` name share their slopes, and keep their own intercepts.
    """

    columns: tuple[str, ...]
    tie: str | None

    def __init__(self, *columns: str, tie: str | None = None) -> None:
        object.__setattr__(self, "columns", _column_names("Linear", columns, fewest=1))
        object.__setattr__(self, "tie", Global(tie).tie)

    def __str__(self) -> str:
        return f"linear in {' + '.join(self.columns)}" + ("" if self.tie is None else f" (slopes tied as {self.tie})")


@dataclass(frozen=True)
class Offset(Term):
    """A known column that is added on the link scale, such as the logarithm of an exposure."""

    column: str

    def __post_init__(self) -> None:
        _column_names("Offset", (self.column,), fewest=1)


@dataclass(frozen=True, init=False)
class Index:
    """An unknown unit-length combination of columns, used as the covariate of a `Local`."""

    columns: tuple[str, ...]

    def __init__(self, *columns: str) -> None:
        object.__setattr__(self, "columns", _column_names("Index", columns, fewest=2))

    def __str__(self) -> str:
        return f"index({', '.join(self.columns)})"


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
    """

    covariate: str | Index
    bandwidth: float | str
    kernel: str
    grid: int | tuple[Any, ...]
    period: float | None
    slopes: tuple[str, ...]
    degree: int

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
            "bandwidth": bandwidth if is_rule else _length("bandwidth", bandwidth),
            "kernel": kernel,
            "grid": _grid(grid),
            "period": None if period is None else _length("period", period),
            "slopes": _column_names("slopes", (slopes,) if isinstance(slopes, str) else slopes, fewest=0),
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
    def window(self) -> "Local":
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


@dataclass(frozen=True)
class Mixing(Term):
    """A parameter that is random from row to row, with an unknown density on [lower, upper]."""

    lower: float
    upper: float
    grid: int = 200

    def __post_init__(self) -> None:
        if not (is_number(self.lower) and is_number(self.upper) and self.lower < self.upper):
            raise ModelError(f"Mixing needs finite ends with lower < upper; got {self.lower!r}, {self.upper!r}.")
        check_count("The grid of a Mixing", self.grid, 2, MAX_GRID)
        for name, kind in (("lower", float), ("upper", float), ("grid", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    def __str__(self) -> str:
        return f"random, with an unknown density on [{self.lower:g}, {self.upper:g}]"


@dataclass(frozen=True, init=False)
class Sum(Term):
    """Terms added on the link scale, with one intercept. Write it with `+`. Each curve is centred over the rows.

    A `Mixing` among them is the intercept, and its interval is on the link scale.
    """

    terms: tuple[Linear | Local | Offset | Mixing, ...]

    def __init__(self, *terms: Any) -> None:
        flat = [
            part for term in terms for part in (term.terms if isinstance(term, Sum) else [term]) if part != Global()
        ]
        for term in flat:
            if not isinstance(term, Linear | Local | Offset | Mixing):
                hint = " Write a known column as Offset('name')." if isinstance(term, str) else ""
                raise ModelError(
                    f"A sum takes Linear, Local, Offset and Mixing terms, and has its own intercept; got {term!r}."
                    + hint
                )
        object.__setattr__(self, "terms", tuple(flat))
        if sum(isinstance(term, Mixing) for term in flat) > 1:
            raise ModelError("Two Mixing terms of a sum cannot be told apart. Keep one.")
        lines = [term for term in flat if isinstance(term, Linear)]
        if len(lines) > 1 and any(line.tie for line in lines):
            raise ModelError("A tie covers all the slopes of a sum. Put its columns in one Linear.")
        # A curve holds every straight line in its covariate, and a varying slope holds a constant one.
        spanned: list[tuple[str, float | None]] = [(column, None) for line in lines for column in line.columns]
        for curve in self.curves.values():
            spanned += [(str(curve.covariate), curve.period), *((column, None) for column in curve.slopes)]
        if repeated := [name for name, period in spanned if spanned.count((name, period)) > 1] or _repeats(flat):
            raise ModelError(
                f"Two terms of a sum both hold a trend in {repeated[0]!r}, so they cannot be told apart. Drop one. "
                "For a season and a trend in one covariate, give the season its period."
            )

    @property
    def curves(self) -> dict[str, Local]:
        """The smooth terms, by the label that they have in `Fit.params`."""
        found = [term for term in self.terms if isinstance(term, Local)]
        names = [term.covariate if isinstance(term.covariate, str) else "index" for term in found]
        shared = [*names, *predictors(self)]
        return {
            f"{name}, period {term.period:g}" if term.period and shared.count(name) > 1 else name: term
            for name, term in zip(names, found)
        }

    @property
    def mixing(self) -> Mixing | None:
        return next((term for term in self.terms if isinstance(term, Mixing)), None)

    @property
    def parts(self) -> dict[str, Local | Mixing]:
        """The terms that have entries of their own in `Fit.params`, by label."""
        return {**self.curves, **({RANDOM: self.mixing} if self.mixing else {})}

    @property
    def offsets(self) -> tuple[str, ...]:
        return tuple(term.column for term in self.terms if isinstance(term, Offset))

    @property
    def tie(self) -> str | None:
        return next((term.tie for term in self.terms if isinstance(term, Linear)), None)

    def __str__(self) -> str:
        parts = [
            *(str(term) for term in self.terms if isinstance(term, Linear)),
            *(f"smooth in {name}" for name in self.curves),
        ]
        return " + ".join(
            ["random intercept" if self.mixing else "intercept", *parts, *(f"offset {name}" for name in self.offsets)]
        )


def _repeats(terms: list[Any]) -> list[Any]:
    seen = [
        (t.covariate, t.period) if isinstance(t, Local) else (t.column, "offset")
        for t in terms
        if isinstance(t, Local | Offset)
    ]
    return [str(entry[0]) for entry in seen if seen.count(entry) > 1]


Form: TypeAlias = float | str | Global | Linear | Local | Offset | Sum | Mixing


def is_number(value: Any) -> bool:
    """Whether `value` is one finite real number."""
    if hasattr(value, "dtype"):
        return value.ndim == 0 and value.dtype.kind in "iuf" and math.isfinite(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_known(form: object) -> bool:
    """Whether the form is a constant or a column, with nothing to estimate."""
    return not isinstance(form, Term)


def has_mixing(form: object) -> bool:
    return isinstance(form, Mixing) or (isinstance(form, Sum) and form.mixing is not None)


def predictors(form: object) -> tuple[str, ...]:
    """The columns that get a coefficient in this form."""
    if isinstance(form, Sum):
        return tuple(column for term in form.terms if isinstance(term, Linear) for column in term.columns)
    return form.columns if isinstance(form, Linear) else form.slopes if isinstance(form, Local) else ()


def has_coefficients(form: object) -> bool:
    """Whether the form has an intercept on the link scale, and perhaps slopes."""
    return isinstance(form, Sum) or bool(predictors(form))


def with_terms(forms: Iterable[Any]) -> list[Any]:
    """The forms, each sum followed by its curves."""
    return [part for form in forms for part in (form, *(form.curves.values() if isinstance(form, Sum) else ()))]


def describe(form: object) -> str:
    """The role of a parameter, in words."""
    if isinstance(form, float):
        return f"known, {form:.10g}"
    return f"known, column {form}" if isinstance(form, str) else str(form)


def _column_names(owner: str, columns: Sequence[Any], fewest: int) -> tuple[str, ...]:
    if not all(isinstance(column, str) for column in columns):
        raise ModelError(f"{owner} takes column names, such as 'x1', 'x2'; got {tuple(columns)!r}.")
    if len(columns) < fewest:
        simpler = "Global()" if owner == "Linear" else "Local('x')"
        raise ModelError(f"{owner} needs at least {fewest} column(s). With fewer, write {simpler}.")
    if len(set(columns)) < len(columns):
        raise ModelError(f"{owner} names a column twice, so they are collinear: {tuple(columns)!r}. Drop one.")
    return tuple(columns)


def _length(what: str, value: Any) -> float:
    """A positive length; time spans become days."""
    length: Any = _days(value) if isinstance(value, datetime.timedelta | np.timedelta64 | str) else value
    if not is_number(length) or length <= 0:
        raise ModelError(f"The {what} must be a positive number or a time span such as '30 days'; got {value!r}.")
    return length if isinstance(length, Days) else float(length)


def _days(span: TimeSpan | str) -> Days | None:
    import pandas as pd

    # pandas reads neither weeks in words, nor months or years.
    if match := _LONG_SPAN.fullmatch(str(span)):
        unit = match[2][0].lower()
        return (Days if unit == "w" else CalendarDays)(float(match[1]) * _DAYS_IN_UNIT[unit])
    try:
        has_unit = not isinstance(span, str) or span.strip()[-1:].isalpha()
        return Days(pd.Timedelta(span) / pd.Timedelta(days=1)) if has_unit else None
    except ValueError:
        return None


def _grid(grid: Any) -> int | tuple[Any, ...]:
    grid = grid.compute() if hasattr(grid, "compute") else grid
    dimensions = 1 if isinstance(grid, list | tuple) else len(np.shape(grid))  # np.ndim would convert it
    if dimensions == 0:
        check_count("grid", grid, 2, MAX_GRID)
        return int(grid)
    if dimensions != 1 or not 1 <= len(grid) <= MAX_GRID:
        raise ModelError(f"grid must be a count or a flat list of at most {MAX_GRID:,} points.")
    # Entry by entry, since conversion to NumPy drops masks and time zones.
    points = tuple(map(_grid_point, grid.data if hasattr(grid, "dims") else grid))
    if all(isinstance(point, str) for point in points):  # text has no order until it is read
        return points
    try:
        is_valid = all(a < b for a, b in itertools.pairwise(points)) and None not in points
    except TypeError:
        is_valid = False
    if not is_valid:
        raise ModelError(
            "The points of a grid must be single finite values of one kind, and increasing; sort them and drop repeats."
        )
    return points


def _grid_point(point: Any) -> Any:
    """A float, a date or text, each of which can be saved; None if the point is missing."""
    point = point.as_py() if hasattr(point, "as_py") else point
    if point is None or np.ma.is_masked(point) or getattr(point, "ndim", 0) > 0:
        return None
    if isinstance(point, datetime.timedelta | np.timedelta64):
        point = _days(point)
    if isinstance(point, str | bytes):
        return point.decode() if isinstance(point, bytes) else str(point)
    if hasattr(point, "to_timestamp"):
        return point.to_timestamp()
    if isinstance(point, np.datetime64) or hasattr(point, "isoformat"):
        return point
    return float(point) if hasattr(point, "__float__") and math.isfinite(point) else None
