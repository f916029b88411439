"""Whether the rows tell a model's terms apart, and if not, why, in the columns and levels that the user wrote."""

from collections.abc import Container, Iterable

import numpy as np

from semimix_jax.compiler.analysis import column_sets
from semimix_jax.data.collinearity import COLLINEAR, check_independent
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import factors_of
from semimix_jax.errors import DataError
from semimix_jax.language.mixture import Mixture, designs_of
from semimix_jax.methods.kernels.rank import check_curves_apart, has_curves_to_tell_apart
from semimix_jax.terms.base import (
    Form,
    design_of,
    needs_full_rank,
    parts_of,
    shared_constants,
)
from semimix_jax.terms.design import Predictors


def check_rank(model: Mixture, dataset: Dataset, stand_ins: Container[str] = ()) -> None:
    """Refuse terms that the rows in use cannot tell apart. Terms in the columns `stand_ins` are passed over."""

    def real(names: Iterable[str]) -> list[str]:
        return [name for name in names if not any(part in stand_ins for part in factors_of(name, dataset.columns))]

    for names in column_sets(model):
        check_independent(dataset, real(names))
    for form in dict.fromkeys(model.forms.values()):
        _check_bases_apart(dataset, form, stand_ins)
        check_curves_apart(dataset, form, real)


def has_terms_to_tell_apart(model: Mixture) -> bool:
    """Whether rank can be lacking in a way that no matrix of predictors shows, and so that compiled code misses."""
    return has_curves_to_tell_apart(model) or not all(isinstance(design, Predictors) for design in designs_of(model))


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
        if np.linalg.eigvalsh(matrix @ matrix.T)[spare] < COLLINEAR:
            raise DataError(
                f"The functions of the term in {label!r} are collinear in the fitted rows, among themselves or with "
                "the intercept and the other terms. Use fewer, or drop a term."
            )
