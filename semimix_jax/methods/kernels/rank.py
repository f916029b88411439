"""Whether the rows can tell a curve from the other terms of its sum. Polynomials or waves stand for the curve."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from semimix_jax.data.collinearity import COLLINEAR, is_constant, joined, terms_of
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.errors import ModelError
from semimix_jax.language.mixture import Mixture
from semimix_jax.terms.base import Form, lines_of, parts_of, predictors
from semimix_jax.terms.local import Local, curves_of

_SMOOTH_FUNCTIONS = 12  # polynomials or waves that stand for a curve
_ROWS_TO_COMPARE = 5000
_ABSORBED = 1e-6  # the share of a term's variance that a curve leaves


def check_curves_apart(dataset: Dataset, form: Form, real: Callable[[Iterable[str]], list[str]]) -> None:
    """`real` leaves out the names whose columns are stand-ins."""
    for curve in curves_of(form).values():
        if real(curve.columns) != list(curve.columns):
            continue
        if curve._axis.is_estimated:
            _check_index_apart(dataset, curve, real(predictors(form)))
        else:
            _check_curve_apart(dataset, curve, real(curve.slopes), real(_lines_beside(form, curve)))


def has_curves_to_tell_apart(model: Mixture) -> bool:
    has_index = any(window.axis.is_estimated for window in model.windows)
    beside = (_lines_beside(form, curve) for form in model.forms.values() for curve in curves_of(form).values())
    return has_index or any(beside)


def compared_functions(model: Mixture, rows: Dataset) -> Iterator[np.ndarray]:
    """Those by which `check_rank` tells terms apart, beside the unpenalised ones of each design."""
    yield np.ones((1, len(rows)))
    yield from (_standardised(rows.design(window.columns)) for window in model.windows)
    for form in dict.fromkeys(model.forms.values()):
        for curve in curves_of(form).values():
            if not curve._axis.is_estimated and _lines_beside(form, curve):
                yield _smooth_functions(rows, curve, list(curve.slopes))


def broad_shapes(model: Mixture, sample: Dataset) -> Iterator[np.ndarray]:
    """Functions by rows: a cubic, or two waves, along each column of each smoother."""
    for window in model.windows:
        for x in sample.design(window.columns):
            if window.period:
                waves = np.array([[1], [2]]) * (2 * np.pi * x / window.period)
                yield np.vstack([np.cos(waves), np.sin(waves)])
            else:
                yield (x - x.mean()) ** np.array([[1], [2], [3]])


def _lines_beside(form: Form, curve: Local) -> list[str]:
    """The predictors that the other terms of a sum hold. A curve holds a line in its covariate, and constant slopes."""
    lines = [name for term in parts_of(form).values() if term is not curve for name in lines_of(term)]
    return list(dict.fromkeys([*predictors(form), *lines]))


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
        names = [term.name for term in terms_of(dataset, others, involved)]
        subject = repr(names[0]) if involved.sum() == 1 else f"A combination of the coefficients of {joined(names)}"
        held = f"a smooth function of {curve.covariate!r}" + f", with slopes on {joined(slopes)}," * bool(slopes)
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
    if len(fitted) > 2 * len(lines) and (_residuals(columns, lines).var(axis=1) < COLLINEAR).all():
        raise ModelError(
            f"The predictors {others} hold every column of {index.covariate}, so a line along it and the curve "
            f"cannot be told apart. Leave one of {joined(index.columns)} out of Linear."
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
    return axes[:, variances > COLLINEAR] / np.sqrt(variances[variances > COLLINEAR])


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=1, keepdims=True)
    return centred / np.where(is_constant(values), np.inf, centred.std(axis=1))[:, None]


def _residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - np.linalg.lstsq(basis.T, values.T)[0].T @ basis
