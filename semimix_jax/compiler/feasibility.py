"""Whether the data can support the model."""

from typing import NamedTuple

import numpy as np

from semimix_jax.compiler.analysis import largest_response, predictor_sets
from semimix_jax.compiler.memory import entry_count
from semimix_jax.compiler.rank import is_constant
from semimix_jax.core.structure import Structure
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError, listed
from semimix_jax.families.base import moved_component
from semimix_jax.language.identifiability import absorbed_by_mixing, check_enough_outcomes
from semimix_jax.language.mixture import Mixture, labels_of
from semimix_jax.numerics.arrays import AnyArray, Flag
from semimix_jax.terms.base import designs_of
from semimix_jax.terms.design import factors_of

_FEWEST_SIGNS = 20  # fewer could agree by chance
MAX_COEFFICIENTS = 500
MOST_CROSSED_EFFECTS = 2000  # their block of the information is dense


def parameter_count(model: Mixture, structure: Structure, dataset: Dataset) -> int:
    return sum(unknown.coefficient_count(model, dataset) for unknown in structure.entries)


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
    varying = _varying(model)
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
    _check_groupings(model, structure, dataset)
    labels_of(model)._check_fitted_rows(model, dataset)
    absorbed = absorbed_by_mixing(model.components)
    if absorbed and labels_of(model)._most_rows_together(dataset, model.weights) == 1:
        raise DataError(f"No group has two rows, so {absorbed} Or use a coarser grouping.")
    if dataset.columns and (largest := largest_response(model, dataset)) is not None:
        together = labels_of(model)._most_rows_together(dataset, model.weights)
        check_enough_outcomes(model.components, model.weights, largest, together)


def _varying(model: Mixture) -> list[tuple[str, ...]]:
    return [*predictor_sets(model), *(window.columns for window in model.windows)]


def check_terms(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    """Let each term refuse rows that cannot identify it."""
    for design in designs_of(model):
        design.check(dataset)
    for unknown in structure.penalised:
        unknown.check_rows(model, dataset)


def _check_width(dataset: Dataset, names: tuple[str, ...]) -> None:
    if (width := dataset.width(names)) > MAX_COEFFICIENTS:
        columns = (part for name in names for part in factors_of(name, dataset.columns))
        levels = {n: len(c.levels) for n in columns if isinstance(c := dataset.codings[n], Levels)}
        raise DataError(
            f"The predictors need {width} coefficients, and the limit is {MAX_COEFFICIENTS}. "
            f"Pool the levels of categorical columns ({levels}), or drop predictors."
        )


def _check_groupings(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    effects: dict[str, int] = {}
    for unknown in (u for u in structure.penalised if u.grouping):
        count = entry_count(unknown, model, dataset) // len(unknown.keys) * (len(unknown.keys) - unknown.by_component)
        effects[str(unknown.grouping)] = effects.get(str(unknown.grouping), 0) + count
    *others, largest = sorted(effects, key=effects.__getitem__) or [""]
    if (count := sum(effects[name] for name in others)) > MOST_CROSSED_EFFECTS:
        raise DataError(
            f"Beside the effects of {largest!r}, those of {listed(list(map(repr, others)))} number {count:,}, and the "
            f"limit for all groupings but the largest is {MOST_CROSSED_EFFECTS:,}. Drop one, or use a coarser grouping."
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
        moved = [cls(base, False) for base in map(moved_component, model.families) if base]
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
