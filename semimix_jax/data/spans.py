"""Whether a bandwidth or period that was given as a time span suits its covariate."""

import re

from semimix_jax.data.codings import Coding, ModelDates, Numbers, holds_time_spans
from semimix_jax.data.columns import Column
from semimix_jax.errors import DataError, warn
from semimix_jax.language.mixture import Mixture
from semimix_jax.terms.base import lengths_in
from semimix_jax.terms.lengths import CalendarDays, Days

_DAYS_IN_MODEL_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_DAY_PART = re.compile(r".+\.(day|dayof\w+|day_of_\w+|weekday)")
_YEARS = (1000, 3000)  # numbers that all lie within these are surely years


def check_time_spans(model: Mixture, name: str, values: Column, coding: Coding) -> None:
    """Refuse a span on a covariate whose unit is unknown, and a cycle of real years on a model calendar."""
    for what, span in sorted((what, span) for what, span in lengths_in(model, name) if isinstance(span, Days)):
        if isinstance(coding, Numbers) and not (holds_time_spans(values) or _DAY_PART.fullmatch(name)):
            doubt = f"The {what} is a time span of {span:g} days, but column {name!r} holds numbers with no calendar"
            remedy = f"Give the {what} as a number in the column's own units, or give the column as dates."
            numbers = coding.encode(values, name)
            if not ((numbers < _YEARS[0]) | (numbers > _YEARS[1])).any():
                raise DataError(f"{doubt}. {remedy}")
            warn(f"{doubt}, which are taken as days. {remedy}")
        year = _DAYS_IN_MODEL_YEAR.get(coding.calendar) if isinstance(coding, ModelDates) else None
        if year and what == "period" and isinstance(span, CalendarDays):
            raise DataError(
                f"A year in column {name!r} has {year} days, so a period of real months or years would drift. "
                f"Give period='{span.years * year:g} days'."
            )
