"""Bandwidths and periods that were given as time spans, in the units and the calendar of their covariate."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from semimix_jax.data.codings import Coding, ModelDates, Numbers, holds_time_spans, infer_coding
from semimix_jax.data.columns import Column, as_array
from semimix_jax.data.date_parts import split_name
from semimix_jax.data.table import Table
from semimix_jax.errors import DataError, warn
from semimix_jax.language.mixture import Mixture, lengths_in
from semimix_jax.terms.base import Term
from semimix_jax.terms.lengths import DAYS_IN_YEAR, CalendarDays, Days

_DAYS_IN_MODEL_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_DAY_PARTS = ("dayofyear", "day_of_year", "day", "dayofweek", "day_of_week", "weekday")
# How many of each part of a date make a day, or a year.
_IN_A_DAY = dict.fromkeys(_DAY_PARTS, 1) | {"hour": 24, "minute": 24 * 60, "second": 24 * 3600}
_IN_A_YEAR = {"year": 1, "quarter": 4, "month": 12}
_YEARS = (1000, 3000)  # numbers that all lie within these are surely years


def check_time_spans(model: Mixture, name: str, values: Column, coding: Coding) -> None:
    """Doubt a span on a covariate whose unit is unknown."""
    if not isinstance(coding, Numbers) or _part_of(name):
        return
    for what, span in sorted((what, span) for what, span in lengths_in(model, name) if isinstance(span, Days)):
        if holds_time_spans(values):
            return
        doubt = f"The {what} is a time span of {span:g} days, but column {name!r} holds numbers with no calendar"
        remedy = f"Give the {what} as a number in the column's own units, or give the column as dates."
        numbers = coding.encode(values, name)
        if not ((numbers < _YEARS[0]) | (numbers > _YEARS[1])).any():
            raise DataError(f"{doubt}. {remedy}")
        warn(f"{doubt}, which are taken as days. {remedy}")


def check_yearly_periods(model: Mixture, name: str, table: Table, coding: Coding) -> None:
    """Doubt a period of a real year's days on a model's calendar."""
    periods = [period for what, period in lengths_in(model, name) if what == "period" and isinstance(period, float)]
    periods = [period for period in periods if 365 <= period <= 366 and not isinstance(period, CalendarDays)]
    if not periods or (year := _days_in_year(name, table, coding)) == DAYS_IN_YEAR:
        return
    # Along dates the error adds up year by year. The days of the year begin afresh, so a fraction does no harm.
    slack = 0 if isinstance(coding, ModelDates) else 1
    for period in sorted(period for period in periods if abs(period - year) > slack):
        warn(
            f"A year in column {name!r} has {year:g} days, so a period of {period:g} does not follow the seasons. "
            "Give period='1 year', which is a year of the column's own calendar."
        )


def with_spans_in_units(model: Mixture, table: Table, codings: Mapping[str, Coding]) -> Mixture:
    """The model with a plain number for each span that is not already one in its covariate's units."""

    def in_units(length: Any, name: str) -> Any:
        if not isinstance(length, Days) or name not in codings:
            return length
        year = _days_in_year(name, table, codings[name])
        days = length.years * year if isinstance(length, CalendarDays) else length
        part = _part_of(name)
        number = days / year * _IN_A_YEAR[part] if part in _IN_A_YEAR else days * _IN_A_DAY.get(part, 1)
        return length if np.isclose(number, length, rtol=1e-12, atol=0) else float(number)

    def converted(form: Any) -> Any:
        """Each length is a field of the term, which holds one value or one for each covariate."""
        if not isinstance(form, Term):
            return form
        by_field: dict[str, list[object]] = {}
        for name, field, length in form._lengths:
            by_field.setdefault(field, []).append(in_units(length, name))
        term = copy.copy(form)
        for field, lengths in by_field.items():
            object.__setattr__(term, field, tuple(lengths) if isinstance(getattr(form, field), tuple) else lengths[0])
        return term

    lengths = ((length, name) for name in codings for _, length in lengths_in(model, name))
    return model if all(in_units(length, name) is length for length, name in lengths) else model.map_forms(converted)


def _part_of(name: str) -> str:
    """The part of a date that a column is, if that has a unit of time."""
    part = split_name(name)[1]
    return part if part in _IN_A_DAY | _IN_A_YEAR else ""


def _days_in_year(name: str, table: Table, coding: Coding) -> float:
    """In the calendar of a column's dates, or of those that it is a part of."""
    if _part_of(name) and (dates := split_name(name)[0]) in table:
        coding = infer_coding(np.ravel(as_array(table.held(dates), dates)), labels=False)
    return _DAYS_IN_MODEL_YEAR.get(coding.calendar, DAYS_IN_YEAR) if isinstance(coding, ModelDates) else DAYS_IN_YEAR
