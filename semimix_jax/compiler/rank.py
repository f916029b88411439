"""Whether the rows tell a model's terms apart, and if not, why, in the columns and levels that the user wrote."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Sequence

import numpy as np

from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import CodedTerm, coded_terms
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.errors import DataError, ModelError
from semimix_jax.language.mixture import Mixture
from semimix_jax.terms.base import (
    Form,
    curves_of,
    design_of,
    is_penalised,
    lines_of,
    needs_full_rank,
    parts_of,
    predictors,
    shared_constants,
)
from semimix_jax.terms.design import factors_of
from semimix_jax.terms.local import Local, axis_of

_SMOOTH_FUNCTIONS = 12  # polynomials or waves that stand for a curve
_ROWS_TO_COMPARE = 5000
_ROUNDING = 1e-13  # of a value's size
_COLLINEAR = 1e-11  # the least eigenvalue of a matrix of correlations
_ABSORBED = 1e-6  # the share of a term's variance that a curve leaves
_INVOLVED = 1e-4  # a coefficient's part in a combination of unit length


def is_constant(values: np.ndarray) -> np.ndarray:
    """Along the last axis, up to rounding."""
    lowest, highest = values.min(axis=-1), values.max(axis=-1)
    return highest - lowest <= _ROUNDING * np.abs(highest)


def check_rank(model: Mixture, dataset: Dataset, stand_ins: Container[str] = ()) -> None:
    """Refuse terms that the rows in use cannot tell apart. Terms in the columns `stand_ins` are passed over."""

    def real(names: Iterable[str]) -> list[str]:
        return [name for name in names if not any(part in stand_ins for part in factors_of(name, dataset.columns))]

    for names in (*predictor_sets(model), *(window.columns for window in model.windows)):
        _check_independent(dataset, real(names))
    for form in dict.fromkeys(model.forms.values()):
        _check_bases_apart(dataset, form, stand_ins)
        for curve in _curves_in(form):
            if real(curve.columns) != list(curve.columns):
                continue
            if axis_of(curve).is_estimated:
                _check_index_apart(dataset, curve, real(predictors(form)))
            else:
                _check_curve_apart(dataset, curve, real(curve.slopes), real(_lines_beside(form, curve)))


def has_terms_to_tell_apart(model: Mixture) -> bool:
    """Whether rank can be lacking in a way that no matrix of predictors shows."""
    has_index = any(axis_of(window).is_estimated for window in model.windows)
    has_bases = any(map(needs_full_rank, (part for form in model.forms.values() for part in parts_of(form).values())))
    return (
        has_index
        or has_bases
        or any(_lines_beside(form, curve) for form in model.forms.values() for curve in _curves_in(form))
    )


def compared_functions(model: Mixture, rows: Dataset) -> Iterator[np.ndarray]:
    """Those by which `check_rank` tells terms apart, beside the unpenalised ones of each design."""
    yield np.ones((1, len(rows)))
    yield from (_standardised(rows.design(window.columns)) for window in model.windows)
    for form in dict.fromkeys(model.forms.values()):
        for curve in (curve for curve in _curves_in(form) if not axis_of(curve).is_estimated):
            if _lines_beside(form, curve):
                yield _smooth_functions(rows, curve, list(curve.slopes))


def _curves_in(form: Form) -> list[Local]:
    return list(curves_of(form).values())


def _check_bases_apart(dataset: Dataset, form: Form, stand_ins: Container[str]) -> None:
    """Refuse a term whose own functions, with no penalty to settle it, repeat those before it in its sum."""
    designs = {label: design_of(term) for label, term in parts_of(form).items() if needs_full_rank(term)}
    earlier = design_of(form)
    if not designs or earlier is None:
        return
    fitted, matrix = dataset.take(dataset.used), np.zeros((0, np.count_nonzero(dataset.weights)))
    spare = 0  # functions that are known to repeat others, and are held at 0
    for label, design in [("", earlier), *designs.items()]:
        if design is None or any(column in stand_ins for column in design.columns(dataset.columns)):
            continue
        own = design.unpenalised(fitted)
        matrix = np.vstack([matrix, own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)])
        spare += shared_constants(form, label, dataset)
        if np.linalg.eigvalsh(matrix @ matrix.T)[spare] < _COLLINEAR:
            raise DataError(
                f"The functions of the term in {label!r} are collinear in the fitted rows, among themselves or with "
                "the intercept and the other terms. Use fewer, or drop a term."
            )


def _check_independent(dataset: Dataset, names: Sequence[str]) -> None:
    if not dataset.width(names):
        return
    values = dataset.design(names)[:, dataset.used]
    if (constant := is_constant(values)).any():
        involved = np.arange(len(values)) == np.argmax(constant)
    elif len(values) == 1:
        return
    else:
        eigenvalues, vectors = np.linalg.eigh(np.corrcoef(values))
        if eigenvalues[0] >= _COLLINEAR:
            return
        involved = np.abs(vectors[:, 0]) > _INVOLVED
    terms = _terms_of(dataset, names, involved)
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


def _terms_of(dataset: Dataset, names: Sequence[str], involved: np.ndarray) -> list[CodedTerm]:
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
            remedy = f"Pool levels, or join {_joined(factors)} into one column of labels, which has only filled cells."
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


def _joined(names: Iterable[str]) -> str:
    return " and ".join(map(repr, names))


def _lines_beside(form: Form, curve: Local) -> list[str]:
    """The predictors that the other terms of a sum hold. A curve holds a line in its covariate, and constant slopes."""
    names = list(predictors(form))
    for other in _curves_in(form):
        if other is not curve:
            names += [] if axis_of(other).is_estimated or other.period else other.columns
            names += other.slopes
    names += [name for term in parts_of(form).values() if is_penalised(term) for name in lines_of(term)]
    return list(dict.fromkeys(names))


def _check_curve_apart(dataset: Dataset, curve: Local, slopes: list[str], others: list[str]) -> None:
    """Refuse terms of which some combination is a smooth function that the curve could absorb."""
    if not dataset.width(others):
        return
    rows = np.arange(len(dataset))[dataset.used]
    if len(rows) > _ROWS_TO_COMPARE:
        # A sample can clear the terms. It cannot condemn them, since it may miss a rare level.
        sample = dataset.take(np.unique(systematic_sample(dataset, _ROWS_TO_COMPARE)[0]))
        values = sample.design(others)
        is_representative = _whitening(_standardised(values)).shape[1] == len(values)
        if is_representative and not _absorbed(values, _smooth_functions(sample, curve, slopes)).any():
            return
    fitted = dataset.take(rows)
    basis, values = _smooth_functions(fitted, curve, slopes), fitted.design(others)
    if len(rows) < 3 * len(basis) or len(rows) < 2 * len(basis) + len(values):  # so few rows could agree by chance
        return
    if (involved := _absorbed(values, basis)).any():
        names = [term.name for term in _terms_of(dataset, others, involved)]
        subject = repr(names[0]) if involved.sum() == 1 else f"A combination of the coefficients of {_joined(names)}"
        held = f"a smooth function of {curve.covariate!r}" + f", with slopes on {_joined(slopes)}," * bool(slopes)
        raise ModelError(
            f"{subject} is {held} in these data, so their terms cannot be told apart. Drop one. For a season, give "
            "its Local a period. For a trend that differs between levels, use Local with slopes= alone."
        )


def _check_index_apart(dataset: Dataset, index: Local, others: list[str]) -> None:
    """A curve along an index holds a line along it, so the sum's slopes must leave out one of its columns."""
    if not others:
        return
    fitted = dataset.take(dataset.used)
    columns, lines = _standardised(fitted.design(index.columns)), _standardised(fitted.design(others))
    if len(fitted) > 2 * len(lines) and (_residuals(columns, lines).var(axis=1) < _COLLINEAR).all():
        raise ModelError(
            f"The predictors {others} hold every column of {index.covariate}, so a line along it and the curve "
            f"cannot be told apart. Leave one of {_joined(index.columns)} out of Linear."
        )


def _smooth_functions(dataset: Dataset, curve: Local, slopes: list[str]) -> np.ndarray:
    """Functions by rows, which span all that the curve can follow closely."""
    x = dataset.columns[curve.columns[0]]
    if curve.period:
        waves = np.arange(_SMOOTH_FUNCTIONS // 2)[:, None] * (2 * np.pi * x / curve.period)
        basis = np.vstack([np.cos(waves), np.sin(waves)])
    else:
        basis = np.polynomial.chebyshev.chebvander(2 * (x - x.min()) / (np.ptp(x) or 1) - 1, _SMOOTH_FUNCTIONS - 1).T
    return np.vstack([basis, *(basis * slope for slope in _standardised(dataset.design(slopes)))])


def _absorbed(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Which rows of `values` are in a combination that `basis` spans."""
    values = _standardised(values)
    whitening = _whitening(values)
    left = _residuals(whitening.T @ values, basis)
    shares, combinations = np.linalg.eigh(left @ left.T / values.shape[1])
    if not len(shares) or shares[0] >= _ABSORBED:
        return np.zeros(len(values), bool)
    parts = np.abs(whitening @ combinations[:, 0])
    return parts > 0.01 * parts.max()


def _whitening(standardised: np.ndarray) -> np.ndarray:
    """As columns, uncorrelated combinations with unit variance: as many as the rank."""
    variances, axes = np.linalg.eigh(standardised @ standardised.T / standardised.shape[1])
    return axes[:, variances > _COLLINEAR] / np.sqrt(variances[variances > _COLLINEAR])


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=1, keepdims=True)
    return centred / np.where(is_constant(values), np.inf, centred.std(axis=1))[:, None]


def _residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - np.linalg.lstsq(basis.T, values.T)[0].T @ basis
