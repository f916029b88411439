"""Which rows follow each other in time. No model declares that, so it is read from the columns and their names."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from semimix_jax.compiler.lowering import Job
from semimix_jax.data.codings import Dates, Levels, ModelDates, distinct, infer_coding
from semimix_jax.data.columns import Column
from semimix_jax.data.dataset import Dataset
from semimix_jax.language.mixture import labels_of

_HINTS_AT_TIME = re.compile(r"date|time|year|month|week|day", re.IGNORECASE)
_NAMES_A_TIME = re.compile(r"(.*[\W_])?(date|time|datetime|timestamp|year|month|week|day|hour|step|t)", re.IGNORECASE)
_MOST_COLUMNS = 50  # of a frame, to search for its times and its series
_FEWEST_STEPS = 3  # of a typical series in a panel


class Time(NamedTuple):
    """A column that may tell the time. It `is_sure` to if it holds dates, or has a time's very name."""

    name: str
    values: Float[np.ndarray, " rows"]
    is_sure: bool


class PanelData(NamedTuple):
    """Several series on one axis of time, as the column `key` tells them apart. Codes count from 0."""

    key: str
    series: Int[np.ndarray, " rows"]
    steps: Int[np.ndarray, " rows"]

    @property
    def along_time(self) -> Int[np.ndarray, "2 pairs"]:
        return consecutive(np.lexsort((self.steps, self.series)), self.series)

    @property
    def across_series(self) -> Int[np.ndarray, "2 pairs"]:
        return consecutive(np.lexsort((self.series, self.steps)), self.steps)


def consecutive(order: Int[np.ndarray, " placed"], within: np.ndarray | None = None) -> Int[np.ndarray, "2 pairs"]:
    """Each with the next, unless their labels `within` differ."""
    pairs = np.stack([order[:-1], order[1:]])
    return pairs if within is None else pairs[:, within[order[:-1]] == within[order[1:]]]


def is_ordered(values: np.ndarray) -> bool:
    """Whether they move one way, apart from the starts of cycles."""
    steps = np.diff(values)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(max(rises, falls) >= 4 + 6 * min(rises, falls))


def times_of(dataset: Dataset) -> list[Time]:
    """The model's numbers, and the frame's dates and columns named like a time. The finest sure one is first."""
    times = [
        Time(name, column, dataset.holds_dates(name) or bool(_NAMES_A_TIME.fullmatch(name)))
        for name, column in dataset.columns.items()
        if not isinstance(dataset.codings[name], Levels)
    ]
    for name, column in _other_columns(dataset):
        if column.dtype.kind == "M" or _HINTS_AT_TIME.search(name) or _NAMES_A_TIME.fullmatch(name):
            with contextlib.suppress(ValueError, TypeError):
                coding = infer_coding(column, labels=False)
                is_sure = isinstance(coding, Dates | ModelDates) or bool(_NAMES_A_TIME.fullmatch(name))
                times.append(Time(name, coding.encode(column, name), is_sure))
    return sorted(times, key=lambda time: -len(pd.unique(time.values)) if time.is_sure else 0)


def panel_of(dataset: Dataset, rows: Int[np.ndarray, " used"], times: Iterable[Time]) -> PanelData | None:
    """A time that repeats, and the coarsest column within whose levels it does not; among some of the rows."""
    keys: dict[str, np.ndarray] | None = None
    for time in times:
        steps, found = pd.factorize(time.values[rows], sort=True)
        if steps.min() < 0 or not _FEWEST_STEPS <= len(found) < len(rows):
            continue
        keys = _keys(dataset, rows) if keys is None else keys
        for key, series in keys.items():
            if pd.Index(series * len(found) + steps).is_unique:
                return PanelData(key, series, steps)
    return None


def _keys(dataset: Dataset, rows: Int[np.ndarray, " used"]) -> dict[str, np.ndarray]:
    """The columns that could name series, from the fewest levels up. Their codes ignore the rows' order."""
    keys = {}
    for name, column in (*dataset.columns.items(), *_other_columns(dataset)):
        if 1 < len(pd.unique(column)) <= len(column) / _FEWEST_STEPS:
            codes, entries = distinct(column)
            if codes[rows].min() >= 0:
                keys[name] = np.argsort(np.argsort(list(map(str, entries))))[codes[rows]]
    return dict(sorted(keys.items(), key=lambda item: item[1].max()))


def _other_columns(dataset: Dataset) -> Iterator[tuple[str, Column]]:
    """Those of the user's frame that the model does not read, with the levels of its index."""
    if (table := dataset.source) is None:
        return
    levels = [] if table.index is None else [name or "index" for name in table.index.names]
    names = (name for name in map(str, (*levels, *table.names)) if name not in (dataset.response, *dataset.columns))
    for name in list(names)[:_MOST_COLUMNS]:
        with contextlib.suppress(ValueError, TypeError):  # it is no concern of the fit's if one cannot be read
            if np.shape(table.held(name)) == (len(dataset),):
                hash(next(iter(column := table[name])))  # lists name nothing
                yield name, column


def unmodelled_times(job: Job) -> list[Time]:
    """The times along which the model takes the rows as independent. Groups and chains describe their dependence."""
    return labels_of(job.model)._unmodelled(times_of(job.dataset))
