"""`fit_many`: reading a batch of series, eagerly or lazily."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.answers.records import Stack
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.memory import DEFAULT_MEMORY
from semimix_jax.compiler.options import Options
from semimix_jax.data.chunks import is_lazy, map_series
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import Cluster
from semimix_jax.data.series import read_batch
from semimix_jax.data.values import Allowed, warn_if_unlogged
from semimix_jax.errors import ModelError, warn
from semimix_jax.fitting.series import SeriesSolver
from semimix_jax.fitting.series_checks import explain_unfitted
from semimix_jax.language.mixture import Mixture
from semimix_jax.results.many import Fits


def fit_many(
    model: Mixture,
    data: UserData,
    response: str | ArrayLike | None = None,
    dim: str | None = None,
    *,
    start: Mapping[str, object] | None = None,
    case_weights: str | ArrayLike | None = None,
    cluster: Cluster = None,
    memory: float = DEFAULT_MEMORY,
    progress: bool | None = None,
    **options: object,
) -> Fits:
    """Fit one model to many series.

    Each series gets its own status, and its own bandwidth if that is chosen by a rule. The work is spread over all
    local devices. A Dask-backed response gives a lazy result, which runs on whatever scheduler is active.

    Args:
        model: The declaration.
        data: An xarray Dataset, a frame or a mapping that holds the covariates; None if there are none. A column that
            differs by series broadcasts against the response.
        response: An array of shape `(..., n)` with NaN for missing values, or the name of one in `data`.
        dim: For xarray input, the dimension of observations; by default that of the covariates.
        start: As for `fit`; the same for every series.
        case_weights: As for `fit`. They may differ by series too.
        cluster: As for `fit`; the same for every series.
        memory: Roughly the most bytes of working memory to use at once, beyond the input and the result. A Dask-backed
            response is cut into tasks that each fit it.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.
        **options: Attributes of `Options`, such as `method`, `seed` and `dtype`.

    Returns:
        The fits. A series that cannot be fitted raises no error, and has its cause in `status`.

    Example:
        ```python
        rates = np.array([[1.0], [2.0], [4.0]])
        counts = np.random.default_rng(0).poisson(rates, size=(3, 200))
        fits = sm.fit_many(sm.Mixture({"events": sm.Poisson()}), None, counts)
        fits.params["events.rate"], fits.status
        ```
    """
    if not isinstance(model, Mixture):
        raise ModelError(f"The model must be a Mixture, such as Mixture([Gaussian()]); got {type(model).__name__}.")
    settings = Options.of(**options)
    batch = read_batch(model, data, response, dim, case_weights, cluster)
    template = lower(model, batch.shared, settings, own=tuple(batch.own)[1:])
    solver = SeriesSolver.of(replace(template, dataset=replace(batch.shared, source=None)), start, memory)
    per_task = template.memory.series_per_task(memory, len(batch.own))
    arrays = batch.arrays(per_task)
    lazy = is_lazy(arrays["y"])
    if lazy:  # its offsets meet the responses only when it is computed
        for name, column in batch.shared.columns.items():
            warn_if_unlogged(Allowed.in_column(model, name, batch.shared.codings[name]), column)
    task = functools.partial(solver.solve, progress=False if lazy else progress)
    record = map_series(task, list(arrays.values()), solver.shapes() if lazy else {}, per_task)
    fits = Fits(Stack(replace(solver.template, dataset=batch.shared), arrays, record, memory, per_task), batch.labels)
    if not lazy and record["status"].any():
        statuses, counts = np.unique(fits.status[record["status"] > 0], return_counts=True)
        listed = ", ".join(f"{count} {status}" for status, count in zip(statuses, counts))
        summary = f"Of {record['status'].size} series, some are doubtful or unfitted: {listed}. See .status for which."
        warn(" ".join([summary, *explain_unfitted(solver.template, arrays, record["status"])]))
    return fits
