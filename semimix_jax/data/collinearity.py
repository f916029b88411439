"""Whether some predictors vary independently over the rows in use; and if not, the cause in the user's terms."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import CodedTerm, coded_terms
from semimix_jax.errors import DataError

_ROUNDING = 1e-13  # of a value's size
COLLINEAR = 1e-11  # the least eigenvalue of a matrix of correlations
_INVOLVED = 1e-4  # a coefficient's part in a combination of unit length


def is_constant(values: np.ndarray) -> np.ndarray:
    """Along the last axis, up to rounding."""
    lowest, highest = values.min(axis=-1), values.max(axis=-1)
    return highest - lowest <= _ROUNDING * np.abs(highest)


def check_independent(dataset: Dataset, names: Sequence[str]) -> None:
    if not dataset.width(names):
        return
    values = dataset.design(names)[:, dataset.used]
    if (constant := is_constant(values)).any():
        involved = np.arange(len(values)) == np.argmax(constant)
    elif len(values) == 1:
        return
    else:
        eigenvalues, vectors = np.linalg.eigh(np.corrcoef(values))
        if eigenvalues[0] >= COLLINEAR:
            return
        involved = np.abs(vectors[:, 0]) > _INVOLVED
    terms = terms_of(dataset, names, involved)
    causes = itertools.chain(_empty_cells(dataset, terms), _no_slope(dataset, terms), _fixed_by_levels(dataset, terms))
    if cause := next(causes, None):
        raise DataError(cause)
    if len(terms) == 1 and constant.any():
        raise DataError(f"The term {terms[0].name!r} is constant in the fitted rows, like the intercept. Drop it.")
    coefficients = list(itertools.compress(dataset.terms(names), involved))
    raise DataError(
        f"The predictors {[term.name for term in terms]} are collinear in the fitted rows: one of "
        f"{_some([repr(name) for name in coefficients], ', ')} is a combination of the others. "
        "Drop a term, or pool levels."
    )


def terms_of(dataset: Dataset, names: Sequence[str], involved: np.ndarray) -> list[CodedTerm]:
    """The terms that have any of the `involved` coefficients."""
    terms = coded_terms(names, dataset.codings)
    owners = np.repeat(np.arange(len(terms)), [term.width for term in terms])
    return [terms[k] for k in np.unique(owners[involved])]


def _empty_cells(dataset: Dataset, terms: list[CodedTerm]) -> Iterator[str]:
    for term in terms:
        factors = list(term.level_counts)
        if not factors:
            continue
        rows = np.bincount(_cells(dataset, term), minlength=math.prod(term.level_counts.values()))
        if rows.all():
            continue
        empty = [_cell_name(dataset, term, cell) for cell in np.flatnonzero(rows == 0)]
        remedy = "Pool levels, or drop the term."
        if len(factors) > 1:
            remedy = f"Pool levels, or join {joined(factors)} into one column of labels, which has only filled cells."
        for inner, outer in itertools.permutations(factors, 2):
            if _is_fixed_by(dataset.columns[outer][dataset.used], dataset.columns[inner][dataset.used]):
                remedy = f"{inner!r} is nested in {outer!r}, so use {inner!r} in place of both."
        if not isinstance(dataset.used, slice):
            remedy = f"Rows with a missing value or a case weight of 0 do not count. {remedy}"
        yield f"The term {term.name!r} has {len(empty)} empty cell(s): no row has {_some(empty, '; or ')}. {remedy}"


def _no_slope(dataset: Dataset, terms: list[CodedTerm]) -> Iterator[str]:
    for term in terms:
        numeric = [name for name in term.columns if name not in term.level_counts]
        if not (numeric and term.level_counts):
            continue
        values = np.prod([dataset.columns[name][dataset.used] for name in numeric], axis=0)
        cells = _cells(dataset, term)
        flat = [_cell_name(dataset, term, cell) for cell in np.flatnonzero(_constant_within(values, cells))]
        if flat:
            yield (
                f"{':'.join(numeric)!r} is constant where {_some(flat, '; and where ')}, so the term {term.name!r} has "
                "no slope to estimate there. Pool levels, or drop the term."
            )


def _fixed_by_levels(dataset: Dataset, terms: list[CodedTerm]) -> Iterator[str]:
    """A column, of numbers or labels, that is constant within the cells of another term."""
    for outer, inner in itertools.permutations(terms, 2):
        if len(outer.columns) > 1 or outer.columns[0] in inner.columns or set(inner.columns) != set(inner.level_counts):
            continue
        if _is_fixed_by(dataset.columns[outer.columns[0]][dataset.used], _cells(dataset, inner)):
            nested = f" ({inner.name!r} is nested in {outer.name!r})" if outer.level_counts else ""
            yield (
                f"{outer.name!r} is constant within each level of {inner.name!r}{nested}, so they are collinear. "
                f"Drop {outer.name!r}, whose effect the levels already hold, or drop {inner.name!r} to estimate it."
            )


def _cells(dataset: Dataset, term: CodedTerm) -> np.ndarray:
    """The number of each used row's cell."""
    levels = [dataset.columns[name][dataset.used].astype(int) for name in term.level_counts]
    return np.ravel_multi_index(levels, tuple(term.level_counts.values()))


def _cell_name(dataset: Dataset, term: CodedTerm, cell: np.integer) -> str:
    levels = zip(term.level_counts, np.unravel_index(cell, tuple(term.level_counts.values())))
    return " and ".join(f"{n} = {c.levels[k]!r}" for n, k in levels if isinstance(c := dataset.codings[n], Levels))


def _constant_within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each group from 0 up, whether it has no two values that differ."""
    lowest, highest = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(lowest, groups, values)
    np.maximum.at(highest, groups, values)
    return highest - lowest <= _ROUNDING * np.abs(highest)


def _is_fixed_by(values: np.ndarray, groups: np.ndarray) -> bool:
    return bool(_constant_within(values, groups.astype(int)).all())


def _some(entries: list[str], separator: str, most: int = 4) -> str:
    return separator.join(entries[:most]) + (f" (and {len(entries) - most} more)" if len(entries) > most else "")


def joined(names: Iterable[str]) -> str:
    return " and ".join(map(repr, names))
