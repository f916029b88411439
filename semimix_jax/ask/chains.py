"""What only a `Markov` chain answers: where its matrices are wanted, and its forecasts."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from semimix_jax.ask import curves, points, rowwise
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.codings import Coding, Dates, Numbers
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.data.date_parts import split_name
from semimix_jax.data.table import Table
from semimix_jax.errors import DataError, ModelError, check_count
from semimix_jax.infer import quantities
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.intervals import normal_multiplier
from semimix_jax.labels.markov import Markov
from semimix_jax.numerics.safe import least_reaching
from semimix_jax.reading.later import later, open_days_later
from semimix_jax.reading.tables import read_column
from semimix_jax.runtime.executables import Partial
from semimix_jax.terms.base import columns_read

_MOST_STEPS = 1_000_000


def chain_of(job: Job, what: str) -> Markov:
    if not isinstance(labels := job.model.labels, Markov):
        raise ModelError(f"{what} needs labels that follow a chain. Fit a Mixture with labels=Markov('time').")
    return labels


def points_of_transitions(estimate: Estimate, at: UserData) -> tuple[curves.Request, bool]:
    """The points, and whether one matrix is meant."""
    chain_of(job := estimate.job, "transitions")
    is_constant = not columns_read(job.model.weights, job.dataset.columns)
    is_one_value = at is not None and np.ndim(at) == 0 and not hasattr(at, "keys")
    request = curves.request_along(estimate, quantities.mean, estimate.views_of([job.model.weights]), at)
    return request, (is_constant if at is None else is_one_value) and len(request.points.dataset) == 1


def forecast_of(job: Job, steps: int, level: float) -> Partial:
    chain_of(job, "forecast")
    check_count("steps", steps, 1, _MOST_STEPS)
    normal_multiplier(level)
    return Partial(_forecast, (float(level),))


@rowwise.without_response
def _forecast(level: float, program: Program, evaluation: Evaluation, key: Array) -> Array:
    """For each row, given the earlier responses: the chance of each label, and the response's mean and limits."""
    chances, units = jnp.stack(evaluation._labelling.predicted), program.units

    def cdf(y: Array) -> Array:
        return sum(chance * part.cdf(y) for chance, part in zip(chances, evaluation.distributions))  # type: ignore[return-value]

    is_wanted = jnp.isnan(program.problem.rows.y)
    levels = (jnp.where(is_wanted, (1 + sign * level) / 2, 0.5) for sign in (-1, 1))
    limits = [least_reaching(cdf, own, whole=evaluation.structure.is_discrete) for own in levels]
    responses = jnp.stack([jnp.sum(chances * evaluation.means(), axis=0), *limits])
    return jnp.concatenate([chances, units.center + units.scale * responses]).T


def forecast_columns(found: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Its results by name. A component named like a column of the response gains an underscore."""
    own = ("mean", "lower", "upper")
    return {name: found[..., k] for k, name in enumerate((*(n + "_" * (n in own) for n in names), *own))}


def past_and_future(job: Job, data: UserData, future: UserData) -> tuple[UserData, UserData]:
    """Rows with no response can only be those ahead."""
    response = job.dataset.response
    is_ahead = data is not None and future is None and response not in Table(data, response)
    return (None, data) if is_ahead else (data, future)


def continued(
    estimate: Estimate, past: Dataset, steps: int, future: UserData, own: Arrays | None = None
) -> tuple[Dataset, dict[str, Any], Arrays]:
    """The rows and then `steps` more for each chain, with no response; and the columns that identify those.

    The arrays that the series of a batch have of their `own` are continued too.
    """
    job, own = estimate.job, own or {}
    chain, given = chain_of(job, "forecast"), Table({} if future is None else future)
    rows, is_first, _ = chain._gaps(past)
    if not len(rows):
        raise DataError(f"No row has a value of {list(chain._roles)}, so there is no chain to continue.")
    lasts, ahead = np.repeat(rows[np.roll(is_first, -1)], steps), np.tile(np.arange(1, steps + 1), is_first.sum())
    columns = _places_ahead(job, past, lasts, ahead)
    columns |= _matched(job, past, given, columns, lasts)
    shown = {name: _shown(past.codings[name], columns[name]) for name in reversed(chain._roles)} | {"step": ahead}
    dates, of_series = Table({chain.order: past.codings[chain.order].decode(columns[chain.order])}), {}
    for name in (name for name in past.columns if name not in columns):
        if split_name(name)[0] == chain.order:
            columns[name] = read_column(job.model, name, dates[name], past.codings[name])
        elif COLUMN + name in own:
            of_series[COLUMN + name] = _of_each_chain(name, own[COLUMN + name], chain._units(past), lasts)
            columns[name] = past.columns[name][lasts]
        else:
            columns[name] = _of_each_chain(name, past.columns[name], chain._units(past), lasts)
    added = replace(past, y=np.full(len(lasts), np.nan), case_weights=np.ones(len(lasts)), columns=columns)
    points.warn_of_new_rows(estimate, estimate.views.values(), added)
    whole = replace(past.with_arrays(_joined(past.arrays, added.arrays)), clusters=None, source=None)
    return whole, shown, _joined(own, added.arrays | of_series)


def _joined(past: Arrays, added: Arrays) -> Arrays:
    return {
        name: np.concatenate([values, np.broadcast_to(added[name], (*values.shape[:-1], added[name].shape[-1]))], -1)
        for name, values in past.items()
    }


def _places_ahead(job: Job, past: Dataset, lasts: np.ndarray, ahead: np.ndarray) -> dict[str, np.ndarray]:
    """The chain's own columns, some steps after the rows `lasts`."""
    chain, step = chain_of(job, "forecast"), job.program.units.labels
    if not step.length:  # each row is a step, so the times ahead are only typical ones
        _, is_first, gaps = chain._gaps(job.dataset)
        step = step._replace(length=np.median(gaps[~is_first]) if not is_first.all() else np.array(1.0))
    times, columns = past.columns[chain.order], {name: past.columns[name][lasts] for name in chain._roles}
    coding = past.codings[chain.order]
    if chain._skips_weekdays and isinstance(coding, Dates):
        moved = open_days_later(coding, times[lasts], np.round(ahead * step.length).astype(int), chain.weekdays)
    else:
        moved = later(coding, times[lasts], step, ahead, times[~np.isnan(times)])
    return columns | {chain.order: moved}


def _matched(
    job: Job, past: Dataset, given: Table, places: dict[str, np.ndarray], lasts: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns that a user gives for the steps ahead, in the order of those `places`."""
    chain, step = chain_of(job, "forecast"), job.program.units.labels
    names = [name for name in past.columns if name in given]
    columns = {name: read_column(job.model, name, given[name], past.codings[name]) for name in names}
    remedy = f"Give a row for each step of each chain; or for chains to continue, data with {job.dataset.response!r}."
    for name, column in columns.items():
        if len(column) != len(lasts):
            raise DataError(f"future has {len(column)} rows of {name!r} where {len(lasts)} are needed. {remedy}")
    if columns and chain.by not in columns and len(np.unique(lasts)) > 1:
        raise DataError(f"future has no column {chain.by!r}, which says whose chain each row continues. Add it.")
    if keys := [columns[name] for name in chain._roles if name in columns]:
        order = np.lexsort(keys)
        columns = {name: column[order] for name, column in columns.items()}
    for name in (name for name in reversed(chain._roles) if name in columns):
        if name == chain.by:
            fits = columns[name] == places[name]
        elif step.length:
            fits = np.abs(columns[name] - places[name]) < step.slack
        else:
            fits = columns[name] > past.columns[name][lasts]
        if not fits.all():
            found, wanted = past.labels_of(name, np.array([columns[name], places[name]])[:, np.argmin(fits)])
            raise DataError(f"future has {name} = {found} where the chain goes on with {wanted}. {remedy}")
    return columns


def _of_each_chain(name: str, values: np.ndarray, chains: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """A column that is constant within chains, in the steps after the rows `lasts`."""
    by_chain = pd.DataFrame(np.asarray(values).reshape(-1, len(chains)).T).groupby(chains)
    if (by_chain.max() > by_chain.min()).any(axis=None):
        raise DataError(
            f"The model reads {name!r}, which is not known for the steps ahead. Give its values, as in "
            f"future={{{name!r}: ...}}, with a row for each step of each chain."
        )
    return by_chain.first().to_numpy()[chains[lasts]].T.reshape(*values.shape[:-1], -1)


def _shown(coding: Coding, values: np.ndarray) -> Any:
    are_whole = isinstance(coding, Numbers) and np.all((values % 1 == 0) & (np.abs(values) < 2**53))
    return values.astype(int) if are_whole else coding.decode(values)
