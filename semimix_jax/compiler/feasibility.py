"""Whether the data can support the model."""

from typing import NamedTuple

import numpy as np

from semimix_jax.compiler.analysis import coefficient_count, column_sets, largest_response
from semimix_jax.core.structure import Structure
from semimix_jax.data.codings import Levels
from semimix_jax.data.collinearity import is_constant
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.designs import factors_of
from semimix_jax.errors import DataError
from semimix_jax.language.identifiability import absorbed_by_mixing, check_enough_outcomes
from semimix_jax.language.mixture import Mixture, designs_of, labels_of
from semimix_jax.methods.penalised.setup import check_groupings, check_penalised_terms
from semimix_jax.numerics.arrays import AnyArray, Flag

_FEWEST_SIGNS = 20  # fewer could agree by chance
MAX_COEFFICIENTS = 500


def parameter_count(model: Mixture, structure: Structure, dataset: Dataset) -> int:
    return sum(coefficient_count(unknown, model, dataset) for unknown in structure.entries)


def check_data(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    """The checks that allocate no more than a column."""
    rows = int(np.count_nonzero(dataset.weights))
    if not rows:
        cause = "every row has a missing value or a case weight of 0" if len(dataset) else "the data are empty"
        raise DataError(f"There are no rows to fit: {cause}. Check the columns {[dataset.response, *dataset.columns]}.")
    needed = parameter_count(model, structure, dataset)
    if max(rows, dataset.weights.sum()) < needed:
        raise DataError(
            f"There are fewer rows ({rows}) than parameters ({needed}). Bring more data or a smaller model."
        )
    varying = column_sets(model)
    for name in dict.fromkeys(
        part for names in varying for term in names for part in factors_of(term, dataset.columns)
    ):
        if is_constant(dataset.columns[name][dataset.used]):
            where = "" if rows == len(dataset) else " in the rows that have every value and a weight"
            raise DataError(
                f"Column {name!r} is constant{where}, so nothing can vary with it. Use Global() or drop it."
            )
    for names in varying:
        _check_width(dataset, names)
    check_terms(model, structure, dataset)
    check_groupings(model, structure, dataset)
    labels_of(model)._check_fitted_rows(model.weights, model.forms.values(), dataset)
    absorbed = absorbed_by_mixing(model.components)
    if absorbed and labels_of(model)._most_rows_together(dataset, model.weights) == 1:
        raise DataError(f"No group has two rows, so {absorbed} Or use a coarser grouping.")
    if dataset.columns and (largest := largest_response(model, dataset)) is not None:
        together = labels_of(model)._most_rows_together(dataset, model.weights)
        check_enough_outcomes(model.components, model.weights, largest, together)


def check_terms(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    """Let each term refuse rows that cannot identify it."""
    for design in designs_of(model):
        design.check(dataset)
    check_penalised_terms(model, structure, dataset)


def _check_width(dataset: Dataset, names: tuple[str, ...]) -> None:
    if (width := dataset.width(names)) > MAX_COEFFICIENTS:
        columns = (part for name in names for part in factors_of(name, dataset.columns))
        levels = {n: len(c.levels) for n in columns if isinstance(c := dataset.codings[n], Levels)}
        raise DataError(
            f"The predictors need {width} coefficients, and the limit is {MAX_COEFFICIENTS}. "
            f"Pool the levels of categorical columns ({levels}), or drop predictors."
        )


class ExpectedSigns(NamedTuple):
    """A null for z-scores expects responses of both signs.

    Attributes:
        is_centred: Whether it is held at zero. A free null, which another component moves, may lie anywhere.
    """

    null: str
    is_centred: bool

    @classmethod
    def of(cls, model: Mixture) -> "ExpectedSigns | None":
        centred = [
            cls(name, True)
            for name, f in model.components.items()
            if f.support == "real" and any(f.domains[p].shifts and form == 0 for p, form in f.forms.items())
        ]
        moved = [cls(f._moved_component, False) for f in model.families if f._moved_component]
        return next(iter([*centred, *moved]), None) if len(model.names) > 1 else None

    def are_missing(self, y: AnyArray, is_used: AnyArray) -> Flag:
        """On the host or under a trace."""
        lowest, highest = y.min(where=is_used, initial=np.inf), y.max(where=is_used, initial=-np.inf)
        is_one_sided = ((lowest >= 0) | (highest <= 0)) & self.is_centred
        return (is_used.sum() >= _FEWEST_SIGNS) & (is_one_sided | ((lowest >= 0) & (highest <= 1)))


def doubts_about_data(model: Mixture, dataset: Dataset) -> tuple[str, ...]:
    return *doubts_about_designs(model, dataset), *_doubts_about_signs(model, dataset)


def doubts_about_designs(model: Mixture, dataset: Dataset) -> tuple[str, ...]:
    of_terms = (doubt for design in designs_of(model) for doubt in design.doubts_about_fitted_rows(dataset))
    return *dict.fromkeys(of_terms), *labels_of(model)._doubts_about_fitted_rows(dataset)


def _doubts_about_signs(model: Mixture, dataset: Dataset) -> tuple[str, ...]:
    """Responses all on one side of a null that is centred at zero cannot be the z-scores it expects."""
    signs = ExpectedSigns.of(model)
    if signs is None or not signs.are_missing(dataset.y, dataset.weights > 0):
        return ()
    y = dataset.y[dataset.used]
    cause = "lie on one side of 0, so they look like absolute values. Give the signed z-scores"
    if y.min() >= 0 and y.max() <= 1:
        cause = "lie within [0, 1], so they look like p-values. Convert them with scipy.stats.norm.isf"
    role = f"Component {signs.null!r} is {'centred at 0' if signs.is_centred else 'a null for z-scores'}"
    return (f"{role}, but all values of {dataset.response!r} {cause}.",)
