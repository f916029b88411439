"""What only a `Markov` chain answers: where its matrices are wanted, and its forecasts."""

from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from semimix_jax.answers import curves, points
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.data.codings import Coding, Dates
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import Dataset, read_column
from semimix_jax.data.date_parts import split_name
from semimix_jax.data.table import Table
from semimix_jax.errors import DataError, ModelError, check_count
from semimix_jax.inference import quantities
from semimix_jax.inference.estimate import Estimate
from semimix_jax.inference.intervals import normal_multiplier
from semimix_jax.labels.markov import Markov
from semimix_jax.labels.steps import Step
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.numerics.safe import least_reaching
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
    request = curves.request_along(estimate, quantities.mean, [job.model.weights], at)
    return request, (is_constant if at is None else is_one_value) and len(request.points.dataset) == 1


class Forecast(NamedTuple):
    """For each row, given the earlier responses: the chance of each label, and the response's mean and limits."""

    level: float
    needs_response: bool = False

    @classmethod
    def of(cls, job: Job, steps: int, level: float) -> "Forecast":
        chain_of(job, "forecast")
        check_count("steps", steps, 1, _MOST_STEPS)
        normal_multiplier(level)
        return cls(float(level))

    def __call__(self, program: Program, evaluation: Evaluation, key: Array) -> Array:
        chances, units = jnp.stack(evaluation._labelling.predicted), program.units

        def cdf(y: Array) -> Array:
            return sum(chance * part.cdf(y) for chance, part in zip(chances, evaluation.distributions))  # type: ignore[return-value]

        is_wanted = jnp.isnan(program.problem.rows.y)
        levels = (jnp.where(is_wanted, (1 + sign * self.level) / 2, 0.5) for sign in (-1, 1))
        limits = [least_reaching(cdf, level, whole=evaluation.structure.is_discrete) for level in levels]
        responses = jnp.stack([jnp.sum(chances * evaluation.means(), axis=0), *limits])
        return jnp.concatenate([chances, units.center + units.scale * responses]).T

    @staticmethod
    def columns(found: Any, names: tuple[str, ...]) -> dict[str, Any]:
        """Its results by name. A component named like a column of the response gains an underscore."""
        own = ("mean", "lower", "upper")
        return {name: found[..., k] for k, name in enumerate((*(n + "_" * (n in own) for n in names), *own))}


def past_and_future(job: Job, data: UserData, future: UserData) -> tuple[UserData, UserData]:
    """Rows with no response can only be those ahead."""
    response = job.dataset.response
    return (
        (None, data)
        if data is not None and future is None and response not in Table(data, response)
        else (data, future)
    )


def continued(
    estimate: Estimate, past: Dataset, steps: int, future: UserData, stand_ins: Container[str] = ()
) -> tuple[Dataset, dict[str, Any]]:
    """The rows and then `steps` more for each chain, with no response; and the columns that identify those.

    The columns `stand_ins` say nothing of the steps ahead.
    """
    job = estimate.job
    chain, step = chain_of(job, "forecast"), job.program.units.labels
    rows, is_first, gaps = chain._gaps(past)
    if not len(rows):
        raise DataError(f"No row has a value of {list(chain._roles)}, so there is no chain to continue.")
    lasts, ahead = np.repeat(rows[np.roll(is_first, -1)], steps), np.tile(np.arange(1, steps + 1), is_first.sum())
    if not step.length:  # each row is a step, so the times ahead are only typical ones
        _, begins, gaps = chain._gaps(job.dataset)
        step = step._replace(length=np.median(gaps[~begins]) if not begins.all() else np.array(1.0))
    times = _later(past.codings[chain.order], past.columns[chain.order][lasts], ahead, step)
    columns = {chain.order: times} | ({} if chain.by is None else {chain.by: past.columns[chain.by][lasts]})
    shown = {name: past.codings[name].decode(columns[name]) for name in reversed(columns)} | {"step": ahead}
    given = Table({} if future is None else future)
    for name in (name for name in past.columns if name not in columns):
        columns[name] = _ahead(job, past, name, given, shown[chain.order], lasts, name in stand_ins)
    added = replace(past, y=np.full(len(lasts), np.nan), case_weights=np.ones(len(lasts)), columns=columns)
    points.warn_if_outside(estimate, job.model.windows, added)
    points.warn_of_new_rows(job, job.model.forms.values(), added)
    joined = {name: np.concatenate([values, added.arrays[name]]) for name, values in past.arrays.items()}
    return replace(past.with_arrays(joined), clusters=None, source=None), shown


def _ahead(
    job: Job, past: Dataset, name: str, given: Table, times: Any, lasts: np.ndarray, is_stand_in: bool
) -> np.ndarray:
    """A covariate in the steps after the rows `lasts`: as it is given, a part of their dates, or each chain's own."""
    chain, values = chain_of(job, "forecast"), past.columns[name]
    if name in given or split_name(name)[0] == chain.order:
        source = given if name in given else Table({chain.order: times})
        if len(column := read_column(job.model, name, source[name], past.codings[name])) != len(lasts):
            raise DataError(
                f"future has {len(column)} rows of {name!r} where {len(lasts)} are needed: one for each step of each "
                "chain, chain after chain."
            )
        return column
    by_chain = pd.Series(values).groupby(units := chain._units(past))
    if is_stand_in or (by_chain.nunique() > 1).any():
        raise DataError(
            f"The model reads {name!r}, which is not known for the steps ahead. Give its values, as in "
            f"future={{{name!r}: ...}}, with a row for each step of each chain."
        )
    return by_chain.first().to_numpy()[units[lasts]]


def _later(coding: Coding, times: np.ndarray, steps: np.ndarray, step: Step) -> np.ndarray:
    """Coded times, some steps on. Calendar months keep their day, or stay at a month's end."""
    if not (step.months and isinstance(coding, Dates)):
        return times + steps * (step.length if not step.months else step.months * _mean_month(coding))
    dates, later = pd.DatetimeIndex(coding.decode(times)), times.copy()
    for count in np.unique(steps):
        own, months = dates[steps == count], int(count * step.months)
        moved = (own + pd.DateOffset(months=months)).where(~own.is_month_end, own + pd.offsets.MonthEnd(months))
        later[steps == count] = coding.encode(pd.Series(moved), "the order")
    return later


def _mean_month(coding: Coding) -> float:
    return float(np.diff(coding.encode(np.array(["2001-01-01", "2005-01-01"], object), "the order"))[0] / 48)
