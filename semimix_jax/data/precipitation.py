"""From a daily field of precipitation to the rain days of each week, in any units that the CF conventions allow."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from semimix_jax.data.chunks import elementwise
from semimix_jax.data.codings import Dates, ModelDates, infer_coding
from semimix_jax.data.columns import as_array, as_column
from semimix_jax.data.labelled import is_labelled
from semimix_jax.data.netcdf import unpacked
from semimix_jax.errors import DataError, ModelError, is_number, listed, warn

if TYPE_CHECKING:
    import xarray as xr

_WEEK = 7
# In millimetres. Models and packing leave traces below 0, and the wettest day on record had 1825.
_LEAST_AMOUNT, _GREATEST_AMOUNT = -0.5, 2000.0
_NINES = (999.0, 999.9)  # the usual fill values that lie between those
_ROUNDING = 1e-6  # of single precision, so that 1 mm as a flux is not over a threshold of 1
_SLACK = 0.6  # of a day; where files were joined, the stamps may move from noon to midnight

# Each unit's size, and its powers of the millimetre and the day. A mass of water counts as its volume.
_UNITS = {
    name: np.array([np.log(size), length, time])
    for names, size, length, time in (
        ("mm millimeter millimetre", 1, 1, 0),
        ("cm centimeter centimetre", 10, 1, 0),
        ("m meter metre", 1000, 1, 0),
        ("in inch inches", 25.4, 1, 0),
        ("kg kilogram l L liter litre", 1e6, 3, 0),
        ("g gram", 1000, 3, 0),
        ("s sec second", 1 / 86_400, 0, 1),
        ("min minute", 1 / 1440, 0, 1),
        ("h hr hour", 1 / 24, 0, 1),
        ("d day", 1, 0, 1),
    )
    for name in names.split()
}
_PLAIN = str.maketrans("⁻−⁰¹²³·×", "--0123**", "{}")
_NUMBER = r"\d+(?:\.\d+)?(?:[eE][+-]?\d+)?"
_FACTOR = re.compile(
    rf"[\s.*]*(?P<over>/|per\b)?\s*(?:(?P<open>\()|(?P<count>{_NUMBER})?(?P<name>[A-Za-z]+|\))?"
    r"(?:(?:\^|\*\*)?(?P<power>[+-]?\d+))?)"
)


def weekly_rain_days(daily: xr.DataArray, threshold: float = 1.0, dim: str | None = None) -> xr.DataArray:
    """Count the rain days in each week of a daily field of precipitation.

    Each unbroken run of days is cut into weeks from its first day, so no week spans a gap in the record. Up to six
    days at the end of a run are left over. A Dask-backed field gives a lazy result.

    Args:
        daily: The field, with dates of any calendar. Its `units` attribute is a depth or a mass per area, with or
            without a time, such as `"mm"`, `"m"` or `"kg m-2 s-1"`.
        threshold: A rain day has more millimetres than this.
        dim: The dimension or coordinate of the days. By default it is the one that holds dates, whatever its name.

    Returns:
        The counts from 0 to 7, named `"rain_days"`. The weeks are the last dimension, which has the name of the dates
            and holds each week's fourth day. A week with a missing day is NaN. An amount that no day can have, such as
            an undeclared fill value of -9999, is missing, with a warning.

    Raises:
        DataError: If the units are not those of precipitation, or the record is not daily or has no whole week.

    Example:
        ```python
        import xarray as xr

        days = xr.date_range("2001-06-01", "2001-08-31")
        amounts = np.random.default_rng(0).exponential(2, len(days))
        weeks = sm.weekly_rain_days(xr.DataArray(amounts, {"time": days}, attrs={"units": "mm"}))
        ```
    """
    if not is_labelled(daily) or hasattr(daily, "data_vars"):
        raise DataError(f"daily must be one xarray variable, such as dataset['pr']; got {type(daily).__name__}.")
    if not is_number(threshold) or threshold < 0:
        raise ModelError(f"threshold must be a number of millimetres, at least 0; got {threshold!r}.")
    units = daily.attrs.get("units")
    is_rain_day = functools.partial(_is_rain_day, units=units, factor=millimetres_a_day(units), threshold=threshold)
    time = _name_of_dates(daily, dim)
    weeks = _whole_weeks(daily[time])
    daily = unpacked(daily).swap_dims({daily[time].dims[0]: time}).transpose(..., time)
    rained = elementwise(is_rain_day, daily.data)
    counts = sum(rained[..., days] for days in weeks.T)
    result = daily.isel({time: weeks[:, _WEEK // 2]}).copy(data=counts).rename("rain_days")
    result.attrs = {"long_name": f"days of the week with more than {threshold:g} mm"}
    result.encoding = {}
    return result


def _name_of_dates(daily: xr.DataArray, dim: str | None) -> Hashable:
    dated = [
        name
        for name, coord in daily.coords.items()
        if coord.ndim == 1
        and dim in (None, name, coord.dims[0])
        and isinstance(infer_coding(as_column(coord, str(name)), labels=False), Dates | ModelDates)
    ]
    if not dated:
        raise DataError(
            f"The field has no dates along {'any of its dimensions' if dim is None else repr(dim)}; its dimensions "
            f"are {list(daily.dims)}. Open the file with its times decoded, or assign dates as a coordinate."
        )
    if len(dated) > 1:
        dated = [name for name in dated if name == dim] or [name for name in dated if name in daily.dims] or dated
    if len(dated) > 1:
        raise DataError(f"The field has dates in {listed(list(map(repr, dated)))}. Name the days with dim=.")
    return dated[0]


def _whole_weeks(dates: xr.DataArray) -> np.ndarray:
    """The positions of each week's days."""
    name = str(dates.name)
    column = as_column(dates, name)
    days = infer_coding(column, labels=False).encode(column, name)
    order = np.argsort(days)[: np.count_nonzero(~np.isnan(days))]
    gaps = np.diff(days[order])
    if len(gaps) and not np.isclose(step := np.median(gaps), 1, atol=0.05) and step:
        remedy = f"Resample it to days, as with .resample({name}='1D').mean() for a rate." * bool(step < 1)
        raise DataError(f"The step of {name!r} is {24 * step:g} hours. {remedy or 'Rain days need a daily field.'}")
    if len(repeats := np.flatnonzero(gaps < 1 - _SLACK)):
        raise DataError(
            f"{name!r} has the day of {np.asarray(column)[order[repeats[0]]]} twice. Keep one entry for each day, as "
            f"with .drop_duplicates({name!r}) where files overlap."
        )
    runs = np.split(order, np.flatnonzero(gaps > 1 + _SLACK) + 1)
    weeks = np.concatenate([run[: len(run) - len(run) % _WEEK] for run in runs]).reshape(-1, _WEEK)
    if not len(weeks):
        raise DataError(f"{name!r} never has seven days in a row, so there is no week to count. Give a longer record.")
    return weeks


def _is_rain_day(values: np.ndarray, units: str, factor: float, threshold: float) -> np.ndarray:
    """1 or 0, and NaN for a missing day."""
    given = np.asarray(as_array(values, "daily"))
    amounts = np.multiply(given, factor, dtype=float)
    is_impossible = (amounts < _LEAST_AMOUNT) | (amounts > _GREATEST_AMOUNT)
    for nines in _NINES:
        is_impossible |= np.abs(amounts - nines) < _ROUNDING * nines
    if is_impossible.any():
        codes = [f"{code:g}" for code in np.unique(given[is_impossible])[:100]]
        warn(
            f"The field holds {listed(codes)}, which in {units!r} no day's precipitation can be. Those days were "
            "taken as missing. If these are not fill values, correct the units attribute."
        )
    return np.where(is_impossible | np.isnan(amounts), np.nan, amounts > threshold * (1 + _ROUNDING))


def millimetres_a_day(units: str | None) -> float:
    """What to multiply daily precipitation in `units` by. A depth or mass with no time is the day's total.

    Args:
        units: The variable's `units` attribute, such as `"mm"` or `"kg m-2 s-1"`.

    Returns:
        The factor that gives millimetres a day.
    """
    text = re.sub(r" of water( equivalent)?", "", units).translate(_PLAIN).strip() if isinstance(units, str) else ""
    found = _parse(text)
    if found is None or found[1] != 1 or found[2] not in (0, -1):
        fault = f"The units {units!r} are not a known depth of water, or mass per area, in a day or per unit of time"
        raise DataError(
            f"{'The variable has no units' if units is None else fault}. "
            "Set the variable's units attribute to one such as 'mm', 'mm day-1' or 'kg m-2 s-1'."
        )
    return float(f"{np.exp(found[0]):.12g}")  # so that 1 mm is not a hair over a threshold of 1


def _parse(text: str) -> np.ndarray | None:
    """The logarithm of the size and the two powers, which all add when units multiply."""
    totals, position = [np.zeros(3)], 0
    signs: list[int] = []  # of the brackets that are open
    while position < len(text):
        part = _FACTOR.match(text, position)
        if part is None or not (part["open"] or part["count"] or part["name"]) or float(part["count"] or 1) == 0:
            return None
        position, name, sign = part.end(), part["name"] or "", -1 if part["over"] else 1
        name = name.lower() if len(name) > 2 or text.isupper() else name
        name = name if name in _UNITS or len(name) < 3 else name.removesuffix("s")
        if part["open"]:
            totals, signs = [*totals, np.zeros(3)], [*signs, sign]
            continue
        if name == ")" and signs and not part["over"]:
            unit, sign = totals.pop(), signs.pop()
        elif name in _UNITS or not name:
            unit = _UNITS.get(name, np.zeros(3))
        else:
            return None
        count, power = np.array([np.log(float(part["count"] or 1)), 0, 0]), int(part["power"] or 1)
        totals[-1] += sign * (count + power * unit if name else power * count)
    return None if signs else totals[0]
