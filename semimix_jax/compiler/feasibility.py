"""Whether the data can support the model, and the machine the job. Checked before anything is allocated."""

import functools

import numpy as np

from semimix_jax.compiler.analysis import largest_response, predictor_sets
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.estimators.base import Estimator
from semimix_jax.estimators.hellinger import Hellinger
from semimix_jax.estimators.maximise import plan_stages
from semimix_jax.estimators.problem import Problem
from semimix_jax.estimators.structure import Structure, Unknown
from semimix_jax.language.checks import check_enough_outcomes
from semimix_jax.language.errors import DataError, ModelError
from semimix_jax.language.forms import Index, Local, Mixing
from semimix_jax.language.mixture import Mixture

MAX_ARRAY_CELLS = 500_000_000
MAX_COEFFICIENTS = 500


def coefficient_count(model: Mixture, dataset: Dataset, unknown: Unknown) -> int:
    """How many free numbers an unknown has, at one grid point if it is local."""
    if unknown.role == "index":
        assert unknown.smoother is not None
        return len(model.windows[unknown.smoother].columns) - 1
    width = 1 if unknown.design is None else 1 + len(dataset.terms(predictor_sets(model)[unknown.design]))
    return width * (len(model.names) - 1 if unknown.role == "weights" else 1)


def check_data(model: Mixture, structure: Structure, dataset: Dataset) -> None:
    rows = int(np.count_nonzero(dataset.weights))
    if not rows:
        cause = "every row has a missing value or a case weight of 0" if len(dataset) else "the data are empty"
        raise DataError(f"There are no rows to fit: {cause}. Check the columns {[dataset.response, *dataset.columns]}.")
    needed = sum(coefficient_count(model, dataset, unknown) for unknown in structure.unknowns)
    if max(rows, dataset.weights.sum()) < needed:
        raise DataError(
            f"There are fewer rows ({rows}) than parameters ({needed}). Bring more data or a smaller model."
        )
    varying = [*predictor_sets(model), *(window.columns for window in model.windows)]
    for name in dict.fromkeys(name for names in varying for name in names):
        if np.ptp(dataset.columns[name][dataset.used]) == 0:
            raise DataError(f"Column {name!r} is constant, so nothing can vary with it. Use Global() or drop it.")
    for names in varying:
        _check_independent(dataset, names)
    if dataset.columns and (largest := largest_response(model, dataset)) is not None:
        check_enough_outcomes(model.components, model.weights, largest)


def _check_independent(dataset: Dataset, names: tuple[str, ...]) -> None:
    terms = dataset.terms(names)
    if len(terms) > MAX_COEFFICIENTS:
        levels = {n: len(c.levels) for n in names if isinstance(c := dataset.codings[n], Levels)}
        raise DataError(
            f"The predictors need {len(terms)} coefficients, and the limit is {MAX_COEFFICIENTS}. "
            f"Pool the levels of categorical columns ({levels}), or drop predictors."
        )
    if len(terms) < 2:
        return
    values = dataset.design(names)[:, dataset.used]
    if not np.ptp(values, axis=1).all():
        raise DataError(f"No row informs {terms[np.argmin(np.ptp(values, axis=1))]!r}. Drop or pool that level.")
    correlation = np.corrcoef(values)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < 1e-11:
        involved = [term for term, share in zip(terms, vectors[:, 0]) if abs(share) > 1e-4]
        raise DataError(f"The predictors {involved} are collinear: one is a combination of the others. Drop one.")


def check_size(model: Mixture, estimator: Estimator, dataset: Dataset, bins: list[int]) -> None:
    """Refuse a job whose largest array would pass the limit."""
    rows, structure = len(dataset), estimator.structure
    if isinstance(estimator, Hellinger) and dataset.columns:
        raise ModelError("A Hellinger fit cannot use parameters known per row. Use method='em'.")
    arrays = {"the posterior memberships": rows * len(structure.names)}
    for form in model.forms.values():
        if isinstance(form, Mixing):
            arrays["the mixing density's kernels"] = rows * form.grid
    exact = smoothers_over_all_rows(estimator)
    for number, (window, count) in enumerate(zip(model.windows, bins)):
        along = window.covariate if not isinstance(window.covariate, Index) else "the index"
        arrays[f"the kernel weights along {along}"] = (rows if number in exact else count or rows) * grid_size(window)
    for unknown in structure.formulas:
        if unknown.smoother is not None and unknown.design is not None:
            arrays[f"the local slopes of {unknown.name}"] = rows * coefficient_count(model, dataset, unknown) ** 2
    what, cells = max(arrays.items(), key=lambda item: item[1])
    if cells > MAX_ARRAY_CELLS:
        raise ModelError(
            f"This fit needs {cells:,} numbers for {what}, and the limit is {MAX_ARRAY_CELLS:,} (4 GB). "
            "Use a smaller grid, or merge equal rows with case_weights."
        )


@functools.lru_cache(maxsize=256)
def smoothers_over_all_rows(estimator: Estimator) -> frozenset[int]:
    """The smoothers for which a step evaluates every row at every grid point."""
    found = {sweep.pointwise for sweep in estimator.sweeps if sweep.reduction is None}
    for sweep in estimator.sweeps:
        found |= {s.smoother for s in plan_stages(sweep.structure, sweep.free, sweep.pointwise) if s.numerical}
    return frozenset(number for number in found if number is not None)


def cells_per_step(estimator: Estimator, problem: Problem) -> int:
    """Roughly the size of the largest array in one step, for choosing how many to batch."""
    points = [len(problem.smoothers[number].grid) for number in smoothers_over_all_rows(estimator)]
    widths = [len(design) ** 2 // 4 for design in problem.rows.designs]
    return len(problem.rows.y) * max(
        len(estimator.structure.names), *points, *widths, len(problem.extras.get("nodes", ()))
    )


def grid_size(window: Local) -> int:
    return window.grid if isinstance(window.grid, int) else len(window.grid)
