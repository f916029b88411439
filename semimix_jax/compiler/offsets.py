"""Whether an offset on a log or logit scale looks like an exposure that was given without its logarithm.

An offset says that its parameter rises by 1 on the link scale for each unit. Where the response shows that parameter,
a quasi-likelihood regression (Wedderburn, 1974) measures the rise. Elsewhere only the offset's own spread is evidence.
"""

from typing import NamedTuple

import numpy as np

from semimix_jax.compiler.analysis import predictor_sets
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.errors import DataError
from semimix_jax.families.base import Family
from semimix_jax.families.dispersed import Positive
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.kernels.rank import broad_shapes
from semimix_jax.reading.values import on_log_scales, size_doubt
from semimix_jax.terms.base import Form, is_same_in_all_rows, offsets_of

_ROWS_TO_JUDGE, _FEWEST_SPARE_ROWS = 2000, 10
_IMPOSSIBLE_RANGE = 50.0  # exposures that differ 10²¹ times
# Standard deviations. Logarithms spread evenly over 7 and over 10 powers of ten stay under these.
_WIDE, _VERY_WIDE = 5.0, 7.0
_SURE = 4.0  # standard errors
_NEWTON_STEPS = 30


class _Sign(NamedTuple):
    """For each row, a number whose mean is a parameter, or is proportional to its power `direction`."""

    values: np.ndarray
    weights: np.ndarray
    link: str
    direction: int = 1


def doubts_about_offsets(model: Mixture, dataset: Dataset) -> tuple[str, ...]:
    """A sentence on each offset that looks like an exposure. One that cannot be a logarithm raises `DataError`."""
    sums = [(key, form) for key, form in on_log_scales(model) if offsets_of(form)]
    if not sums:
        return ()
    rows, shares = systematic_sample(dataset, _ROWS_TO_JUDGE)
    rows, repeats = np.unique(rows[shares > 0], return_counts=True)
    sample = dataset.take(rows)
    if np.count_nonzero(dataset.weights) > _ROWS_TO_JUDGE:  # rows were drawn in proportion to their weights
        sample = sample.with_arrays({"case_weights": 1.0 * repeats})
    doubts: dict[str, str] = {}
    for key, form in sums:
        for name in offsets_of(form):
            if doubt := _judge(model, sample, key, form, name):
                doubts.setdefault(name, doubt)
    return tuple(doubts.values())


def _judge(model: Mixture, sample: Dataset, key: str, form: Form, name: str) -> str | None:
    offset, others = sample.columns[name], _other_terms(model, sample, form, name)
    unexplained = offset - others @ (others.T @ offset)
    spread, sign = unexplained.std(), _sign_of(model, sample, key)
    if len(offset) < others.shape[1] + _FEWEST_SPARE_ROWS:
        unexplained, spread, sign = offset, offset.std(), None
    if spread <= 1e-6 * np.abs(offset).max():  # the other terms can undo it
        return size_doubt(name, offset)

    if sign is None:
        is_too_wide = offset.min() >= 0
        cause = "where that is a very wide range" if is_too_wide and spread > _VERY_WIDE else None
    else:
        slope, error = _slope(sign, offset, others)
        is_too_wide = slope + _SURE * error < 0.5
        cause = "but the response varies far less" if is_too_wide and spread > _WIDE else None
        if abs(slope - 1) > 0.5 + _SURE * error and _is_proportional(sign, offset, others):
            cause = "but the responses follow its logarithm"
    facts = (
        f"The offset {name!r} runs from {offset.min():.4g} to {offset.max():.4g}, and is added as it is on the link "
        f"scale of {key}"
    )
    remedy = f"If it holds exposures, give Offset their logarithm, as in np.log(data[{name!r}])."
    if is_too_wide and np.ptp(unexplained) > _IMPOSSIBLE_RANGE:
        raise DataError(f"{facts}, which cannot vary so much. {remedy} If not, put it in Linear.")
    return f"{facts}, {cause}. {remedy}" if cause else size_doubt(name, offset)


def _is_proportional(sign: _Sign, offset: np.ndarray, others: np.ndarray) -> bool:
    """Whether the parameter is about proportional to the offset itself, as it would be to an exposure."""
    if offset.min() < 0:
        return False
    exposed = offset > 0
    logarithm = np.log(np.where(exposed, offset, 1))
    slope, error = _slope(sign._replace(weights=sign.weights * exposed), logarithm, others)
    return slope > _SURE * error and abs(slope - 1) < 0.25 + 2 * error


def _other_terms(model: Mixture, sample: Dataset, form: Form, name: str) -> np.ndarray:
    """An orthonormal basis, in columns, for all else that moves the response. A cubic or waves stand for a curve."""
    lines = [*(term for names in predictor_sets(model) for term in names), *(set(offsets_of(form)) - {name})]
    parts = [np.ones((1, len(sample))), sample.design(sorted(set(lines))), *broad_shapes(model, sample)]
    functions = np.vstack(parts).T
    sizes = np.linalg.norm(functions, axis=0)
    basis, singular, _ = np.linalg.svd(functions / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return basis[:, singular > 1e-10]


def _sign_of(model: Mixture, sample: Dataset, key: str) -> _Sign | None:
    """What shows a parameter in the responses, if anything does without a fit."""
    y, weights = sample.y, sample.weights
    spread_out = {name: family for name, family in model.components.items() if family.support != "zero"}
    component, _, parameter = key.rpartition(".")
    if component not in spread_out:  # the weights, whose baseline is the first component
        supports = [family.support for family in model.families]
        if len(supports) != 2 or "zero" not in supports or any(map(_has_zeros, model.families)):
            return None
        return _Sign(1.0 * (y != 0), weights, "logit", 1 if supports[0] == "zero" else -1)
    family = spread_out[component]
    # Other components would dilute the rise, unless they have the offset too.
    offsets = {offsets_of(other.forms.get(parameter)) for other in spread_out.values()}
    if len(offsets) > 1:
        return None
    return _sign_in_family(family, parameter, sample)


def _has_zeros(family: Family) -> bool:
    return family.support == "counts" and not isinstance(family, Positive)


def _sign_in_family(family: Family, parameter: str, sample: Dataset) -> _Sign | None:
    y, weights, domain = sample.y, sample.weights, family.domains[parameter]
    if family.support == "counts":
        least = 0 if _has_zeros(family) else 1  # what follows the parameter is the count beyond that
        y, weights = np.maximum(y - least, 0), weights * (y >= least)
        if parameter in ("rate", "mean"):
            return _Sign(y, weights, "log")
        known = {p: sample.columns[form] if isinstance(form, str) else form for p, form in family.forms.items()}
        if domain.link == "logit" and (trials := family.largest(**known)) is not None:
            return _Sign(y / np.maximum(trials - least, 1), weights * np.maximum(trials - least, 0), "logit")
    elif family.support == "positive" and domain.power:
        return _Sign(y, weights * (y > 0), "log", domain.power)
    elif domain.is_spread and (location := family.parameter_that("shifts")):
        form = family.forms[location]
        if is_same_in_all_rows(form):
            centre = form if isinstance(form, float) else np.median(y)
            return _Sign(np.abs(y - centre), weights * (y != 0), "log")
    return None


def _slope(sign: _Sign, x: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """The rise of the parameter on its link scale for each unit of `x`, beside the others, and its sandwich error."""
    is_logit, weights = sign.link == "logit", sign.weights
    level = weights @ sign.values / max(weights.sum(), 1e-300)
    x = x - others @ (others.T @ x)
    if not 0 < level < (1 if is_logit else np.inf) or not (size := np.linalg.norm(x)):
        return 0.0, np.inf
    design, y = np.column_stack([x / size, others]), sign.values if is_logit else sign.values / level
    linked, slope = np.full(len(y), np.log(level / (1 - level)) if is_logit else 0.0), 0.0
    for _ in range(_NEWTON_STEPS):
        mean = np.exp(-np.logaddexp(0, -linked)) if is_logit else np.exp(linked)
        variance = mean * (1 - mean) if is_logit else mean
        inverse = np.linalg.pinv((design.T * weights * variance) @ design, hermitian=True)
        step = inverse @ design.T @ (weights * (y - mean))
        largest = np.abs(design @ step).max()
        step = step * min(1, 4 / max(largest, 1e-300))  # so that no mean overflows
        linked, slope = linked + design @ step, slope + step[0]
        if largest < 1e-4 or abs(step[0]) < 1e-6 * abs(slope):  # a level with no events never comes to rest
            influences = design @ inverse[0] * weights * (y - mean)
            return sign.direction * slope / size, float(np.linalg.norm(influences) / size)
    return 0.0, np.inf
