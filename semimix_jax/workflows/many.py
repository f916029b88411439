"""`fit_many`: reading a batch of series, eagerly or lazily."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.compiler.batches import DEFAULT_MEMORY
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.data.dataset import needed_columns, read_shared_columns
from semimix_jax.data.table import Table
from semimix_jax.language.errors import DataError, ModelError, suggest, warn
from semimix_jax.language.mixture import Mixture
from semimix_jax.results.many import Fits, Labels, is_lazy, map_series
from semimix_jax.workflows.fitting import with_start
from semimix_jax.workflows.series import SeriesSolver


def fit_many(
    model: Mixture,
    data: Any,
    response: Any = None,
    dim: str | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    case_weights: Any = None,
    memory: float = DEFAULT_MEMORY,
    progress: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit one model to many series that share their covariates.

    Each series gets its own status, and its own bandwidth if that is chosen by a rule. The work is spread over
    all local devices. A Dask-backed response gives a lazy result, which runs on whatever scheduler is active.

    Args:
        model: The declaration.
        data: An xarray Dataset, a frame or a mapping that holds the covariates; None if there are none.
        response: An array of shape `(..., n)` with NaN for missing values, or the name of one in `data`.
        dim: For xarray input, the dimension of observations; by default that of the covariates.
        start: As for `fit`; the same for every series.
        case_weights: As for `fit`; the same for every series.
        memory: Roughly the most bytes of working memory to use at once, beyond the input and the result.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.
        **options: Attributes of `Options`, such as `method`, `seed` and `dtype`.

    Example:
        ```python
        fits = sm.fit_many(model, weeks, "rain_days", dim="week")
        fits.to_xarray().to_netcdf("dry_weeks.nc")
        ```
    """
    if not isinstance(model, Mixture):
        raise ModelError(f"The model must be a Mixture, such as Mixture([Gaussian()]); got {type(model).__name__}.")
    settings = Options.of(**options)
    name, responses, labels = _responses(model, data, response, dim)
    dataset = read_shared_columns(model, {} if data is None else data, name, responses.shape[-1], case_weights)
    template = lower(model, dataset, settings)
    solver = SeriesSolver.of(replace(template, dataset=replace(dataset, source=None)), start, memory)
    task = functools.partial(solver.solve, progress=False if is_lazy(responses) else progress)
    record = map_series(task, [responses], responses.ndim - 1, solver.shapes() if is_lazy(responses) else None)
    fits = Fits(with_start(template, start)[0], responses, record, labels)
    if not is_lazy(responses) and record["status"].any():
        statuses, counts = np.unique(fits.status[record["status"] > 0], return_counts=True)
        listed = ", ".join(f"{count} {status}" for status, count in zip(statuses, counts))
        warn(f"Of {record['status'].size} series, some are doubtful or unfitted: {listed}. See .status for which.")
    return fits


def _responses(model: Mixture, data: Any, response: Any, dim: str | None) -> tuple[str, Any, Labels]:
    """The response's name, its values with observations last, and the labels of the other axes."""
    values = (
        data
        if response is None
        or (isinstance(response, str) and hasattr(data, "dims") and getattr(data, "name", None) == response)
        else response
    )
    if isinstance(values, str):
        table = Table(data, values)
        if values not in table.names:
            raise DataError(f"The data have no variable {values!r}. {suggest(values, table.names)}")
        values = data if table.is_bare else data[values]
    if isinstance(values, Mapping):
        raise DataError("Say which variable is the response, as in response='y'.")
    name = response if isinstance(response, str) else str(getattr(values, "name", None) or "y")
    labels = None
    if hasattr(values, "dims"):
        values = values.transpose(..., _observation_dim(model, data, values, dim))
        coords = {
            str(key): [
                list(coord.dims),
                _plain(coord.values),
                {k: v for k, v in coord.attrs.items() if isinstance(v, str) and k != "bounds"},
            ]
            for key, coord in values.coords.items()
            if values.dims[-1] not in coord.dims
        }
        labels, values = Labels(list(values.dims[:-1]), coords), values.data
    elif dim is not None:
        raise DataError("dim= names a dimension of xarray input. For an array, put the observations on the last axis.")
    if not is_lazy(values):
        try:
            values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values)
            values = values if values.dtype.kind in "iufb" else values.astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The response must be numbers of shape (..., n); pad short series with NaN ({error})."
            ) from None
    if not values.ndim or not values.size:
        raise DataError(f"The response has shape {values.shape}, so there is nothing to fit. Give an array (..., n).")
    return name, values, labels or Labels([f"dim_{axis}" for axis in range(values.ndim - 1)], {})


def _observation_dim(model: Mixture, data: Any, values: Any, dim: str | None) -> str:
    along = {
        name: data[name].dims
        for name in needed_columns(model)
        if name in getattr(data, "variables", getattr(data, "coords", ()))
    }
    candidates = {dims[0] for dims in along.values() if len(dims) == 1}
    if dim is None and len(candidates) == 1:
        (dim,) = candidates
    if dim not in values.dims:
        raise DataError(f"dim must name the dimension of observations; got {dim!r}. {suggest(dim, values.dims)}")
    for name, dims in along.items():
        if dims != (dim,):
            raise DataError(
                f"{name!r} has dimensions {dims}, but the series must share their covariates: it may vary "
                f"only along {dim!r}."
            )
    return str(dim)


def _plain(values: np.ndarray) -> np.ndarray:
    return values.astype(str) if values.dtype.kind in "OT" else values
