"""Columns that are not what they seem: dates written as numbers or text, and one level spelled in several ways."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from semimix_jax.errors import listed, warn

_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_YEAR, _DAY, _GAP = r"(1[6-9]|2[0-3])\d\d", r"[0-3]?\d(st|nd|rd|th)?", r"[\s,./'-]*"
_DATE_TEXT = re.compile(
    rf"""([^\W\d]+[.,]?\s+)?(
        {_YEAR} [\s./_-]+ \d\d? [\s./_-]+ \d\d?
      | \d\d? [\s./_-]+ \d\d? [\s./_-]+ {_YEAR}
      | \d\d? / \d\d? / \d\d | \d\d [.-] \d\d [.-] \d\d
      | {_DAY} {_GAP} {_MONTH} {_GAP} \d\d (\d\d)?
      | {_DAY} {_GAP} (de\s)? [^\W\d]{{3,10}} {_GAP} (de\s)? {_YEAR}
      | {_YEAR} \s? [年년] \s? \d\d? \s? [月월] .*
      | {_YEAR} [01]\d [0-3]\d (?=[T\s_])
    ) ([T\s,:_].*)?
    | {_MONTH} {_GAP} {_DAY} {_GAP} ({_YEAR} .*)? | {_MONTH} {_GAP} \d\d (\d\d)? | {_DAY} {_GAP} {_MONTH}
    | [^\W\d]+ ,? \s+ {_MONTH} {_GAP} {_DAY} \b .* {_YEAR} .*
    | {_YEAR} {_GAP} {_MONTH} ({_GAP} {_DAY})?
    | {_YEAR} [\s-]? [QMW] \d\d? | Q[1-4] {_GAP} {_YEAR} | [01]?\d [/-] {_YEAR} | {_YEAR} / (0?[1-9]|1[0-2])
    """,
    re.IGNORECASE | re.VERBOSE,
)
# The digits of each field of a date, and its least and greatest value.
_FIELDS = {
    "Y": (4, 1600, 2399),
    "y": (2, 0, 99),
    "m": (2, 1, 12),
    "d": (2, 1, 31),
    "j": (3, 1, 366),
    "V": (2, 1, 53),
    "H": (2, 0, 23),
    "M": (2, 0, 59),
    "S": (2, 0, 59),
}
_SURE_LAYOUTS = ("Ymd", "YmdH", "YmdHM", "YmdHMS", "Ym")
# Counters and map coordinates can pass for these, so they count only for a chain, and where a field starts afresh.
_DOUBTFUL_LAYOUTS = ("dmY", "mdY", "ymd", "Yj", "YV")
_FEWEST_DATES, _FEWEST_DOUBTFUL_DATES = 3, 8  # distinct values; fewer could be valid dates by chance
_MOST_SHOWN = 3
_PLAIN_MARKS = str.maketrans("‐‑‒–—−‘’ʼ`", "------''''")


def is_date_text(text: str) -> bool:
    return bool(_DATE_TEXT.fullmatch(text.strip()))


class PackedDates(NamedTuple):
    """Numbers whose digits spell dates, such as 20191230."""

    example: int
    layout: str

    @classmethod
    def among(cls, numbers: np.ndarray, *, are_steps: bool) -> "PackedDates | None":
        """A fraction may be that of a day. With `are_steps`, the numbers are known to be times."""
        lowest, highest = np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=-np.inf)
        if not 101 <= lowest <= highest < 1e14 or highest < 100_000:
            return None
        whole = np.unique(numbers[~np.isnan(numbers)].astype(np.int64))
        for layout in _SURE_LAYOUTS if len(whole) >= _FEWEST_DATES else ():
            if (fields := _fields(whole, layout)) and any(map(np.ptp, fields[1:])):
                return cls(int(whole[-1]), layout)
        for layout in _DOUBTFUL_LAYOUTS if are_steps and len(whole) >= _FEWEST_DOUBTFUL_DATES else ():
            if (fields := _fields(whole, layout)) and sum(np.ptp(field) > 0 for field in fields) > 1:
                return cls(int(whole[-1]), layout)
        return None

    def message(self, name: str) -> str:
        text, form = f"data[{name!r}].astype('Int64').astype('string')", "".join(f"%{field}" for field in self.layout)
        if self.layout == "YV":  # a week is a date only with its day
            text, form = f"{text} + '1'", "%G%V%u"
        elif self.layout[0] != "Y":
            text += f".str.zfill({sum(_FIELDS[field][0] for field in self.layout)})"
        return (
            f"Column {name!r} holds numbers such as {self.example} that look like dates, and as numbers they jump "
            f"where a month or year ends. Convert them with pandas.to_datetime({text}, format='{form}'). If they are "
            "plain numbers, subtract their minimum."
        )


def _fields(numbers: np.ndarray, layout: str) -> list[np.ndarray]:
    """Each field of the numbers; or none, unless all of them are dates in this layout."""
    fields: list[np.ndarray] = []
    for digits, least, greatest in (_FIELDS[field] for field in reversed(layout)):
        numbers, field = np.divmod(numbers, 10**digits)
        if field.min() < least or field.max() > greatest:
            return []
        fields.insert(0, field)
    return [] if numbers.any() else fields


def warn_of_dates_as_levels(name: str, levels: Sequence[str]) -> None:
    if len(levels) >= _FEWEST_DATES and all(map(is_date_text, levels)):
        warn(
            f"Column {name!r} holds text such as {levels[0]!r} that looks like dates, and each of its {len(levels)} "
            "values was taken as a level. For a trend, convert it with pandas.to_datetime and an explicit format. To "
            "keep the levels, make it categorical, as with astype('category')."
        )


def warn_of_spellings(name: str, levels: Iterable[str], known: Iterable[str] = ()) -> None:
    """Of levels that differ only in case, spacing or accents, unless they were all `known`.

    They are not merged, since some differ on purpose, as the genotypes AA, Aa and aa do.
    """
    by_key: dict[str, list[str]] = {}
    for level in levels:
        by_key.setdefault(_key(level), []).append(level)
    known = set(known)
    if not (clashes := [alike for alike in by_key.values() if len(alike) > 1 and not known.issuperset(alike)]):
        return
    shown = "; ".join(listed(list(map(_visible, alike)), most=6) for alike in clashes[:_MOST_SHOWN])
    more = f"; and {len(clashes) - _MOST_SHOWN} more such sets" * (len(clashes) > _MOST_SHOWN)
    warn(
        f"Column {name!r} has labels that differ only in case, spacing or accents, and were kept apart: {shown}{more}. "
        "If they mean the same, give them one spelling. If not, give them names that differ more."
    )


def _key(level: str) -> str:
    text = " ".join(level.casefold().split())
    if not (text.isascii() and text.isprintable()):
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).translate(_PLAIN_MARKS)
        text = "".join(filter(str.isprintable, text))  # which a zero-width space is not
    # A mark between two digits, or a sign before one, has a meaning: 1-11 is not 11-1.
    return re.sub(r"(?<=[^\W\d])[\s_]+(?=\w)|(?<=\w)[\s_-]+(?=[^\W\d])", "", text)


def _visible(level: str) -> str:
    """With escapes for accents that are characters of their own, which print like the joined ones."""
    return repr(level) if unicodedata.is_normalized("NFC", level) else ascii(level)
