"""Which series of a batch have dependent residuals, so that tests without `cluster=` are too confident.

Time is cut into stretches. With S the total of a stretch's residuals and Q that of their squares, Σ S² / Σ Q is the
factor by which clusters of that length would raise the variance of a trend. For independent rows it has a mean of 1
and a variance of 2 Σ (Q² − Σ r⁴) / (Σ Q)², however their spreads differ. A weak shock that lasts a year multiplies
that factor long before it shows in the correlation of neighbours.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.ask.neighbours import is_ordered, unmodelled_times
from semimix_jax.ask.passes import Work
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.data.chunks import Arrays, is_lazy
from semimix_jax.data.dataset import COLUMN
from semimix_jax.errors import warn
from semimix_jax.methods.kernels.setup import cycles_of
from semimix_jax.numerics.safe import ratio

_STRETCHES = (20, 80, 320)  # each a multiple of the one before; long ones find lasting shocks, and short ones brief
_PHASES = 24
_FEWEST_TIMES = 5
_MATERIAL = 1.15  # a smaller factor raises a false discovery rate of 0.1 by under 0.03
_FALSE_ALARMS = 0.01  # the share of batches of independent rows in which some series is set aside
_LEAST_T = 3.5
_NEARLY_ALL = (
    0.9  # where so many show it, the rest are likelier to have been missed, as one whose shocks mimic a trend is
)


class _Partition(NamedTuple):
    """Some rows in parts: the rows in the order of their parts, the place where each part starts, and each row's."""

    order: Int[Any, " rows"]
    starts: Int[Any, " parts"]
    labels: Int[Any, " rows"]

    @classmethod
    def of(cls, labels: np.ndarray, count: int, padded: int) -> "_Partition":
        labels = np.pad(labels, (0, padded - len(labels))).astype(np.int32)
        order = np.argsort(labels, kind="stable").astype(np.int32)
        return cls(order, np.searchsorted(labels[order], np.arange(count + 1)).astype(np.int32), labels)

    def totals(self, values: Float[Array, "many rows"]) -> Float[Array, "many parts"]:
        """By running totals, which unlike a scatter give the same bits on every run of a GPU."""
        return jnp.diff(jnp.pad(jnp.cumsum(values[:, self.order], axis=1), ((0, 0), (1, 0)))[:, self.starts], axis=1)


def work_for(template: Job) -> Work | None:
    """The pass that measures each series; None if the rows have no time, or the model describes their dependence."""
    if (steps := _steps(template)) is None or steps.max() + 1 < _FEWEST_TIMES:
        return None
    padded, columns = len(template.program.problem.rows.y), template.dataset.columns
    phases = [
        _Partition.of(np.nan_to_num(columns[name] / period % 1) * _PHASES // 1 % _PHASES, _PHASES, padded)
        for name, period in cycles_of(template.model)
        if COLUMN + name not in template.own
    ]
    stretches = _Partition.of(steps * _STRETCHES[-1] // (steps.max() + 1), _STRETCHES[-1], padded)
    return Work(_excess, (stretches, phases), {"excess": (len(_STRETCHES), _STRETCHES[0] + 1)})


def _steps(template: Job) -> Int[np.ndarray, " rows"] | None:
    """Each row's place in time, from 0. Tied rows share one, as they may have been sorted by their responses."""
    dataset = template.dataset
    times = [
        time for time in unmodelled_times(template) if COLUMN + time.name not in template.own or is_ordered(time.values)
    ]
    cycles = dict(cycles_of(template.model))
    dates = [time for time in times if time.name in dataset.columns and dataset.holds_dates(time.name)]
    if not dates and (ordered := [time.values for time in times if is_ordered(time.values)]):
        return np.append(0, np.cumsum(np.any(np.diff(ordered, axis=1) != 0, axis=0)))
    sure = dates or [time for time in times if time.is_sure and time.name not in cycles]
    return np.unique(sure[0].values, return_inverse=True)[1] if sure else None


def _excess(program: Program, state: State, _: Program, parts: tuple[_Partition, list[_Partition]]) -> Arrays:
    """For each length, what each of the longest stretches adds to the factor beyond 1, and then its variance."""
    (stretches, phases), rows = parts, program.problem.rows
    weights = ratio(rows.weights, rows.weights.max())
    residuals = jnp.where(weights > 0, weights * (rows.filled - program.evaluate(state).mean()), 0)
    for phase in phases:  # a kernel's bias recurs with the season, and does no harm to a trend
        residuals -= weights * ratio(*phase.totals(jnp.stack([residuals, weights])))[phase.labels]
    residuals = ratio(residuals, jnp.linalg.norm(residuals))
    finest, found = stretches.totals(jnp.stack([residuals, residuals**2, residuals**4])), []
    for count in _STRETCHES:
        totals, squares, fourths = finest.reshape(3, count, -1).sum(axis=2)
        excess = (totals**2 - squares).reshape(_STRETCHES[0], -1).sum(axis=1)
        found.append(jnp.append(excess, 2 * jnp.sum(squares**2 - fourths)))
    return {"excess": jnp.stack(found)}


def are_dependent(measured: Float[Any, "*series lengths numbers"]) -> Bool[Any, " *series"]:
    """Those that show it alone; and all, if the rest show it together. It warns of them."""
    if is_lazy(measured):
        whole, last = measured.rechunk(-1), (measured.ndim - 2, measured.ndim - 1)
        return whole.map_blocks(are_dependent, drop_axis=last, meta=np.empty((0,) * last[0], bool))
    from scipy.special import chdtrc
    from scipy.stats import false_discovery_control

    is_measured = np.isfinite(measured).all(axis=(-2, -1))
    found = np.zeros(is_measured.shape, bool)
    if not is_measured.any():
        return found
    excess, variance = measured[is_measured][..., :-1], measured[is_measured][..., -1]
    factor, freedom = 1 + excess.sum(axis=-1), 2 / np.maximum(variance, 1e-6)  # Satterthwaite's chi-squared
    p_values = np.where(factor > _MATERIAL, len(_STRETCHES) * chdtrc(freedom, freedom * np.maximum(factor, 0)), 1)
    alone = false_discovery_control(np.minimum(p_values.min(axis=-1), 1)) <= _FALSE_ALARMS
    found[is_measured] = alone | (alone.mean() > _NEARLY_ALL or _show_it_together(excess[~alone]))
    if found.any():
        warn(
            f"In {found.sum()} of {found.size} series the residuals are dependent in time, so their errors and "
            "p-values are too small, and they count as no discoveries. Fit with cluster=, such as the year; or if the "
            "model lacks a season or a curved trend, add that."
        )
    return found


def _show_it_together(excess: Float[np.ndarray, "series lengths stretches"]) -> bool:
    """Shocks too weak to find in one series still spoil a map. The stretches are the cases, as cells may be alike."""
    pooled = excess.mean(axis=0)
    total, error = pooled.sum(axis=-1), pooled.std(axis=-1, ddof=1) * np.sqrt(pooled.shape[-1])
    return bool(np.any((1 + total > _MATERIAL) & (total > _LEAST_T * error)))
