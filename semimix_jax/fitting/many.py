"""`fit_many`: reading a batch of series, eagerly or lazily."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.ask.records import Stack
from semimix_jax.compiler.devices import Placement
from semimix_jax.compiler.lowering import plan
from semimix_jax.compiler.options import Options
from semimix_jax.data.chunks import is_lazy, map_series
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import ModelError, warn
from semimix_jax.fitting.series import SeriesSolver
from semimix_jax.fitting.series_checks import explain_unfitted
from semimix_jax.language.mixture import Mixture
from semimix_jax.reading.series import read_batch
from semimix_jax.reading.values import Allowed, warn_if_unlogged
from semimix_jax.results.many import Fits
from semimix_jax.runtime.pages import Pages


def fit_many(
    model: Mixture,
    data: UserData,
    response: str | ArrayLike | None = None,
    dim: str | None = None,
    *,
    start: Mapping[str, object] | None = None,
    case_weights: str | ArrayLike | None = None,
    cluster: Cluster = None,
    memory: float | None = None,
    progress: bool | None = None,
    **options: object,
) -> Fits:
    """Fit one model to many series.

    Each series gets its own status, and its own bandwidth if that is chosen by a rule. A large batch is spread over all
    the accelerators, or over those of `device=`. A Dask-backed response gives a lazy result, which runs on whatever
    scheduler is active.

    Args:
        model: The declaration.
        data: An xarray Dataset, a frame or a mapping that holds the covariates; None if there are none. A column that
            differs by series broadcasts against the response.
        response: An array of shape `(..., n)` with NaN for missing values, or the name of one in `data`.
        dim: For xarray input, the dimension of observations; by default that of the covariates.
        start: As for `fit`; the same for every series.
        case_weights: As for `fit`. They may differ by series too.
        cluster: As for `fit`; the same for every series.
        memory: Roughly the most bytes of working memory to use at once, beyond the input and the result. By default
            512 MB on a CPU, and about half of what an accelerator has free. A Dask-backed response is cut into tasks
            that each fit it.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.
        **options: Attributes of `Options`, such as `method`, `seed`, `dtype` and `device`.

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
    placement = Placement(str(settings.device), math.prod(batch.shape), len(batch.shared))
    working = placement.memory(memory)
    template = plan(model, batch.shared, settings, placement, check=True, own=tuple(batch.own)[1:])
    per_task = template.memory.series_per_task(memory, len(batch.own))
    arrays = batch.arrays(per_task)
    lazy = is_lazy(arrays["y"])
    memory, pages = (memory, None) if lazy else (working, Pages())  # a task asks its own worker's device
    solver = SeriesSolver.of(replace(template, dataset=replace(batch.shared, source=None)), start, memory)
    if lazy:  # its offsets meet the responses only when it is computed
        for name, column in batch.shared.columns.items():
            warn_if_unlogged(Allowed.in_column(model, name, batch.shared.codings[name]), column)
    task = functools.partial(solver.solve, pages=pages, progress=False if lazy else progress)
    record = map_series(task, list(arrays.values()), solver.shapes() if lazy else {}, per_task)
    stack = Stack(replace(solver.template, dataset=batch.shared), arrays, record, memory, per_task, pages or Pages())
    fits = Fits(stack, batch.labels)
    if not lazy and record["status"].any():
        statuses, counts = np.unique(np.asarray(fits.status)[record["status"] > 0], return_counts=True)
        listed = ", ".join(f"{count} {status}" for status, count in zip(statuses, counts))
        summary = f"Of {record['status'].size} series, some are doubtful or unfitted: {listed}. See .status for which."
        warn(" ".join([summary, *explain_unfitted(solver.template, arrays, record["status"])]))
    return fits
