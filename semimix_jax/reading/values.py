"""What a model allows in each of its columns. A wrong value is refused on a row in use, and is missing on any other."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from semimix_jax import domains
from semimix_jax.data.codings import Coding, Numbers, distinct
from semimix_jax.data.columns import Column
from semimix_jax.data.designs import factors_of
from semimix_jax.errors import DataError, warn
from semimix_jax.language.mixture import Mixture
from semimix_jax.numerics.slabs import over_slabs
from semimix_jax.terms.base import Form, offsets_of, parts_of, predictors

# A count rebuilt as a proportion times the trials is off by a few roundings, which may be those of float32.
_COUNT_ROUNDING = 1e-6
# How far beyond the rows in use an offset, and in multiples of their range a predictor, is safe from overflow.
_OFFSET_REACH, _PREDICTOR_REACH = 30.0, 20.0
_LARGEST_LOGARITHM = 100.0  # that of 10⁴³, which no exposure reaches in any unit


class InvalidValue(DataError):
    """A value is outside its column's domain, on a row that is in use."""


@dataclass(frozen=True)
class Allowed:
    """The values that one column may hold.

    Attributes:
        is_log_offset: Whether it is an offset on a log or logit scale.
        is_log_predictor: Whether it has a slope on such a scale.
    """

    name: str
    within: tuple[domains.Domain, ...]
    is_log_offset: bool = False
    is_log_predictor: bool = False

    @classmethod
    def in_column(cls, model: Mixture, name: str, coding: Coding) -> "Allowed":
        known = [f.domains[p] for f in model.families for p, form in f.forms.items() if form == name]
        linked = [form for _, form in on_log_scales(model)]
        has_slope = any(name in factors_of(term, [name]) for form in linked for term in predictors(form))
        is_offset = any(name in offsets_of(form) for form in linked)
        return cls(name, (domains.REAL, *known), is_offset, has_slope and isinstance(coding, Numbers))

    @classmethod
    def in_weights(cls, name: str) -> "Allowed":
        return cls(name, (domains.NONNEGATIVE,))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        return nearly_whole(values) if any(domain.whole for domain in self.within) else values

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        return ~np.logical_and.reduce([domain.contains(values) for domain in self.within]) & ~np.isnan(values)

    def is_zero_exposure(self, values: np.ndarray) -> np.ndarray:
        return (values == -np.inf) & self.is_log_offset

    def screened(
        self, values: np.ndarray, used: np.ndarray | bool = True, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The values, with NaN for invalid ones. For a chunk of the data, `rows` has their row numbers."""
        if not (invalid := self.is_invalid(values)).any():
            return values
        if (refused := invalid & used).any():
            *series, row = place = tuple(np.argwhere(refused)[0].tolist())
            where = f"row {row if rows is None else rows[place]}"
            where += f" of series {series}" if series and rows is None else ""
            raise InvalidValue(self._complaint(np.broadcast_to(values, refused.shape)[place], where))
        return np.where(invalid, np.nan, values)

    def within_reach(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The values, with NaN for any so far from those in use, as a fill value is, that it could overflow.

        A weight of 0 does not cancel an infinity, so one such row would spoil the fit.
        """
        if not (self.is_log_offset or self.is_log_predictor) or used.all() or not used.any():
            return values
        in_use = np.broadcast_to(values, used.shape)
        lowest, highest = in_use.min(where=used, initial=np.inf), in_use.max(where=used, initial=-np.inf)
        reach = _OFFSET_REACH if self.is_log_offset else _PREDICTOR_REACH * (highest - lowest) or np.inf
        beyond = (values < lowest - reach) | (values > highest + reach)
        return np.where(beyond, np.nan, values) if beyond.any() else values

    def _complaint(self, value: float, where: str) -> str:
        if self.is_log_offset and value == -np.inf:
            return (
                f"The offset {self.name!r} holds -inf in {where}, the logarithm of an exposure of 0. A row with "
                "zero exposure has nothing to fit: correct the exposure, drop the row, or mark its response as missing."
            )
        domain = next(domain for domain in self.within if not domain.contains(value))
        return (
            f"Column {self.name!r} holds {value:.10g} in {where}, but each value must be "
            f"{domain.description}. Correct it, or mark it as missing."
        )


def size_doubt(name: str, offset: np.ndarray) -> str | None:
    """A sentence on an offset whose values are too large to be logarithms, or None."""
    if 2 * np.sum(offset > _LARGEST_LOGARITHM) <= np.sum(~np.isnan(offset)):
        return None
    return (
        f"The offset {name!r} reaches {np.nanmax(offset):.4g}, which is too large for a logarithm, and an Offset is "
        "added on the link scale as it is. If it holds exposures, give their logarithm."
    )


def warn_if_unlogged(allowed: Allowed, values: np.ndarray) -> None:
    """For rows that have no response to judge an offset by."""
    if allowed.is_log_offset and (doubt := size_doubt(allowed.name, values)):
        warn(doubt)


def on_log_scales(model: Mixture) -> Iterator[tuple[str, Form]]:
    """The key and form of the weights, and of each parameter with a log or logit link, then of each of their parts."""
    linked: dict[str, Any] = {"the weights": model.weights}
    for name, family in model.components.items():
        linked |= {f"{name}.{p}": form for p, form in family.forms.items() if family.domains[p].link != "identity"}
    for key, form in linked.items():
        yield key, form
        yield from ((f"{key}[{label}]", term) for label, term in parts_of(form).items())


def encode_used(coding: Coding, values: Column, name: str, used: np.ndarray) -> np.ndarray:
    """The column as floats. An entry that cannot be read is missing, unless a row in use has it."""
    try:
        return coding.encode(values, name)
    except DataError:
        if len(values) != len(used) or used.all() or values.dtype.kind != "O":
            raise
    codes, entries = distinct(values)
    spare = np.setdiff1d(codes[~used], np.append(codes[used], -1))
    unreadable = [code for code in spare if not _is_readable(coding, entries[code])]
    return coding.encode(np.where(np.isin(codes, unreadable), np.array(None), np.asarray(values, object)), name)


def _is_readable(coding: Coding, entry: object) -> bool:
    try:
        coding.encode(np.fromiter([entry], object), "")
    except DataError:
        return False
    return True


def nearly_whole(values: np.ndarray) -> np.ndarray:
    """The values, made whole where they miss by rounding alone."""
    stack = np.atleast_1d(values)
    if values.dtype.kind != "f" or not any(over_slabs(lambda at: (np.floor(stack[at]) < stack[at]).any(), stack)):
        return values
    whole = np.rint(values)
    slack = np.clip(_COUNT_ROUNDING * np.abs(whole), _COUNT_ROUNDING, 0.25)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= slack, whole + 0.0, values)  # adding 0 clears the sign of -0


def check_frequencies(weights: np.ndarray, name: str) -> None:
    """Refuse shares: weights that add up to one, or to one in each of a few groups."""
    total, rows = np.nansum(weights), np.count_nonzero(weights > 0)
    if rows > 1 and (total < 1.5 or total < min(10, rows / 20)):
        amount = "one row" if abs(total - 1) < 0.05 else f"{total:.3g} rows"
        raise DataError(
            f"Case weights are frequencies, and the {rows} in {name!r} add up to {amount}. If they are shares, "
            f"multiply them by the number of observations ({rows / total:.6g} makes them average 1)."
        )
