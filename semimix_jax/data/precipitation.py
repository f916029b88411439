"""Units of precipitation, in the spellings that the CF conventions allow."""

import re

import numpy as np

from semimix_jax.errors import DataError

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


def millimetres_a_day(units: str | None) -> float:
    """What to multiply daily precipitation in `units` by. A depth or mass with no time is the day's total.

    Args:
        units: The variable's `units` attribute, such as `"mm"` or `"kg m-2 s-1"`.

    Returns:
        The factor that gives millimetres a day.

    Raises:
        DataError: If the units are missing, unknown, or not those of precipitation.
    """
    text = re.sub(r" of water( equivalent)?", "", units).translate(_PLAIN).strip() if isinstance(units, str) else ""
    found = _parse(text)
    if found is None or found[1] != 1 or found[2] not in (0, -1):
        raise DataError(
            f"The units {units!r} are not a known depth of water, or mass per area, in a day or per unit of time. "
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
