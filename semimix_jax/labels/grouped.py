"""`Grouped`: one label for all the rows of a group."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.core.label_rules import Sample
from semimix_jax.core.labelling import CentredScores, Labelling, Posterior, mix
from semimix_jax.core.observations import Observations, weighted_sum
from semimix_jax.core.problem import Rows
from semimix_jax.core.shares import DRAWS, Shares
from semimix_jax.core.structure import WEIGHTS
from semimix_jax.data.dataset import Cluster, Dataset
from semimix_jax.errors import DataError, ModelError
from semimix_jax.labels.base import Labels, check_column, first_of, padded_order, scaled_up
from semimix_jax.numerics.arrays import AnyArray, ByRow, Flag, Scalar
from semimix_jax.numerics.safe import carried, is_traced, namespace, ratio, tiny
from semimix_jax.terms.base import Form, Weights, columns_read, terms_in

_FEWEST_SAMPLED = 16  # rows of a group that has so many; they are enough to show its class


@dataclass(frozen=True)
class Grouped(Labels):
    """All the rows of a group come from one component, as the visits of a patient do in a latent class model.

    The weights may use columns that are constant within groups. A `Mixing` is drawn once for each group. The group is
    the case: case weights count whole groups, a cluster holds whole groups, and BIC counts groups.

    Args:
        group: A column of labels or numbers.

    Example:
        ```python
        classes = sm.Mixture([sm.Gaussian(sm.Linear("age"))] * 2, labels=sm.Grouped("child"))
        ```
    """

    group: str

    def __post_init__(self) -> None:
        check_column("Grouped", "its group", self.group)

    @property
    def _roles(self) -> dict[str, str]:
        return {self.group: "group"}

    @property
    def _stand_in(self) -> Grouped:
        return Grouped("group")

    def _formula(self, parts: Mapping[str, str]) -> str:
        return f"{super()._formula(parts)}, one label for each {self.group}"

    def _most_rows_together(self, dataset: Dataset | None, weights: Weights) -> float:
        return math.inf if dataset is None else int(np.bincount(self._units(dataset)[dataset.used]).max())

    def _check_rows(self, weights: Weights, dataset: Dataset, stand_ins: Sequence[str] = ()) -> None:
        for name in (name for name in columns_read(weights, dataset.columns) if name not in stand_ins):
            if group := self._group_that_varies(dataset, dataset.columns[name], dataset.has_covariates):
                raise DataError(
                    f"Column {name!r} varies within the group {group}, but the weights choose one label for a whole "
                    "group. Give the weights a summary of it, such as its first value, or use it in the components."
                )
        if group := self._group_that_varies(dataset, dataset.case_weights, dataset.weights > 0):
            raise DataError(
                f"The case weights vary within the group {group}, but they count whole groups. Give its rows one "
                "weight, and repeat a row that stands for several of the group's own."
            )

    def _check_fitted_rows(self, weights: Weights, forms: Iterable[Form], dataset: Dataset) -> None:
        if weights == (1.0,):
            return
        rows = dataset.take(dataset.used)
        if effects := self._effects_within_groups([weights], rows):
            raise ModelError(
                f"Each {self.group} draws a single label, so a Random in {effects!r} cannot be told from the "
                "weights' own chance. Drop it from the weights, or use a coarser grouping there."
            )
        if effects := self._effects_within_groups(forms, rows):
            raise ModelError(
                f"No estimator covers a Random in {effects!r} with labels={self!r}: a group's own effect would be "
                "fitted in the class that it begins in, and hold it there. The nearest models that work have more "
                "classes in its place, one component with the Random or with a Mixing, or a coarser grouping."
            )

    def _effects_within_groups(self, forms: Iterable[object], rows: Dataset) -> str | None:
        """The grouping of a `Random` in which most levels belong to a single group."""
        groups = self._units(rows)
        for name, levels in (entry for term in terms_in(forms) for entry in term._groups(rows).items()):
            if np.mean(pd.Series(groups).groupby(levels).nunique() == 1) > 0.5:
                return name
        return None

    def _links(self, weights: Weights, dataset: Dataset, transform: None, size: int) -> GroupLinks:
        return GroupLinks.of(self._units(dataset), size)

    def _sample(self, rows: Rows, order: Int[AnyArray, " rows"], size: int) -> Sample:
        """Groups taken evenly. Where they are few and large, each gives some of its rows."""
        xp, places = namespace(rows.y, order), np.arange(len(order))
        groups = xp.where(rows.weights > 0, rows.links.groups, len(order))
        order = order[xp.argsort(groups[order], stable=True)]
        groups, is_used = groups[order], rows.weights[order] > 0
        firsts = xp.searchsorted(groups, groups)
        counts, is_lead = xp.searchsorted(groups, groups, side="right") - firsts, is_used & (places == firsts)
        kept = xp.minimum(counts, xp.maximum(size // xp.maximum(is_lead.sum(), 1), _FEWEST_SAMPLED))
        is_chosen = _evenly(xp.cumsum(is_lead) - 1, size / xp.maximum(xp.sum(kept * is_lead), 1))
        is_chosen &= _evenly(places - firsts, kept / counts)
        chosen, is_kept = first_of(is_used & (is_chosen | (is_used.sum() <= size)), size)
        slots = np.arange(size, dtype=np.int32)
        own = xp.where(is_kept, xp.cumsum(xp.diff(groups[chosen], prepend=-1) != 0) - 1, slots).astype(np.int32)
        return Sample(order[chosen], scaled_up(rows, order[chosen], is_kept), GroupLinks(own, slots, slots))

    def _units(self, dataset: Dataset) -> Int[np.ndarray, " rows"]:
        groups = np.unique(dataset.columns[self.group], return_inverse=True)[1]
        if dataset.copy_numbers is None:
            return groups
        return np.unique(dataset.copy_numbers * len(dataset) + groups, return_inverse=True)[1]

    def _clusters(self, dataset: Dataset, cluster: Cluster) -> Cluster:
        if len(np.unique(self._units(dataset)[dataset.used])) == 1:
            raise DataError(
                f"{self.group!r} has a single group in the fitted rows, which would draw a single label. Use a finer "
                "grouping, or labels=None."
            )
        if cluster is None or cluster is False:
            return self._units(dataset) if dataset.weights.any() else None
        if group := self._group_that_varies(dataset, dataset.cluster_codes(cluster), dataset.weights > 0):
            raise DataError(
                f"The clusters split the group {group}, whose rows share a label. Use clusters that hold whole groups, "
                "or leave cluster= out to have the groups themselves."
            )
        return cluster

    def _facts(self, dataset: Dataset, transform: None) -> list[tuple[str, str]]:
        sizes = np.unique(self._units(dataset)[dataset.used], return_counts=True)[1]
        span = f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else sizes[0]
        return [("groups", f"{len(sizes)} of {self.group}, with {span} rows each; BIC counts groups")]

    def _for_dependence(self, with_clusters: str) -> str:
        return "Try one more class, or one component with a Mixing in the mean, which gives each group a level."

    def _numbers_by_row(self, components: int) -> int:
        return 4 * components

    def _case_count(self, rows: Rows) -> Scalar:
        return (rows.weights / namespace(rows.weights).maximum(rows.links.totals(1.0 * (rows.weights > 0)), 1)).sum()

    def _allows_frequencies(self, rows: Rows) -> Flag:
        weights, totals = rows.weights, rows.links.totals
        return (abs(weights * totals(1.0 * (weights > 0)) - totals(weights)) * weights <= 1e-3 * weights**2).all()

    def _check_bound_frequencies(self, rows: Rows, frequency: Any) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((rows, frequency))):
            return
        rows, padded = jax.tree.map(np.asarray, rows), np.pad(frequency, (0, len(rows.y) - len(frequency)))
        if not self._allows_frequencies(rows._replace(frequency=np.nan_to_num(padded))):
            raise DataError("case_weights vary within a group, but they count whole groups. Give its rows one weight.")

    def _linked_labelling(self, evaluation: Observations) -> Labelling:
        return GroupLabelling(evaluation)

    def _group_that_varies(self, dataset: Dataset, values: np.ndarray, among: np.ndarray) -> str | None:
        """The first in which some rows of a series differ, as a message names it."""
        if values.ndim == 1 and among.ndim > 1:
            among = among.any(axis=0)
        order = np.argsort(groups := self._units(dataset), kind="stable")
        values, firsts = np.where(among, values, np.nan)[..., order], np.unique(groups[order], True)[1]
        if not len(firsts):
            return None
        lowest, highest = np.fmin.reduceat(values, firsts, axis=-1), np.fmax.reduceat(values, firsts, axis=-1)
        varies = np.atleast_2d(highest > lowest).any(axis=0)
        labels = dataset.labels_of(self.group, dataset.columns[self.group][order[firsts[varies]]][:1])
        return f"{self.group} = {labels[0]}" if labels else None


def _evenly(places: AnyArray, share: AnyArray) -> AnyArray:
    """Which of some consecutive places to take, so as to have that share of them."""
    xp = namespace(places, share)
    return xp.floor((places + 1) * share + 0.5) > xp.floor(places * share + 0.5)


class GroupLinks(NamedTuple):
    """Each row's group; the rows in order of their groups; and each row's place in that order."""

    groups: Int[Any, " rows"]
    order: Int[Any, " rows"]
    places: Int[Any, " rows"]

    @classmethod
    def of(cls, groups: Int[np.ndarray, " some"], size: int) -> GroupLinks:
        """Each row of padding is a group of its own."""
        padded = np.concatenate([groups, np.arange(len(groups), size)]).astype(np.int32)
        return cls(padded, *padded_order(np.argsort(groups, kind="stable"), size))

    def totals(self, values: Float[AnyArray, "*many rows"]) -> Float[Array, "*many rows"]:
        """At each row, the total over its group."""
        if not is_traced(values, self.groups):
            return np.bincount(self.groups, values)[self.groups]
        return jax.ops.segment_sum(values.T, self.groups, len(self.groups))[self.groups].T


class GroupLabelling(Labelling):
    """One E-step on each group's total. Every row holds its group's result, and a share of its group's draw."""

    @property
    def _links(self) -> GroupLinks:
        return jax.tree.map(jnp.asarray, self.evaluation.links)

    @cached_property
    def posterior(self) -> Posterior:
        weights, so_far = self.evaluation.weights, self._earlier + jnp.stack(self.evaluation.log_densities)
        log_density = mix(list(so_far), weights).log_density - mix(list(self._earlier), weights).log_density
        return Posterior(log_density, self._of_groups[1].memberships)

    @property
    def log_likelihood(self) -> Array:
        top, of_groups = self._of_groups
        return weighted_sum(self.evaluation.frequency, top) + weighted_sum(self.cases, of_groups.log_density)

    @property
    def predicted(self) -> list[ByRow]:
        return mix(list(self._earlier), self.evaluation.weights).memberships

    @property
    def filtered(self) -> list[ByRow]:
        return mix(list(self._earlier + jnp.stack(self.evaluation.log_densities)), self.evaluation.weights).memberships

    @property
    def shares(self) -> Shares:
        return self.shares_from(self._of_groups[1].memberships)

    def shares_from(self, memberships: Sequence[ByRow]) -> Shares:
        cases = self.cases
        return Shares(super().shares_from(memberships), {None: [cases * membership for membership in memberships]})

    @property
    def complete_logs(self) -> Array:
        evaluation = self.evaluation
        of_a_draw = ratio(self.cases, evaluation.frequency)
        each = zip(evaluation.weights, evaluation.log_densities)
        return jnp.stack([of_a_draw * jnp.log(jnp.maximum(weight, tiny(log))) + log for weight, log in each])

    @property
    def expected_counts(self) -> Array:
        return jnp.stack(self.shares)

    def centred(self, scores: Float[Array, "labels rows"]) -> CentredScores:
        counts = self.expected_counts
        scores = jnp.where(counts > 0, scores, 0)
        centred = scores - ratio(jnp.sum(counts * scores, axis=0), counts.sum(axis=0))
        return CentredScores(None, centred)

    def missing_across_rows(
        self, kept: Float[Array, "predictors labels rows"], owners: np.ndarray, columns: Float[Array, "columns rows"]
    ) -> Float[Array, "columns columns"]:
        """Σ draws · T Tᵀ over the groups and their labels, where T is a group's total of its centred scores."""
        groups = self._links.groups
        draws = jax.ops.segment_sum(jnp.stack(self.shares.draws[None], axis=1), groups, len(groups))
        totals = jax.ops.segment_sum(kept.T[..., owners] * columns.T[:, None], groups, len(groups))
        return jnp.tensordot(draws[..., None] * totals, totals, ((0, 1), (0, 1)))

    @property
    def cases(self) -> ByRow:
        frequency = self.evaluation.frequency
        return ratio(frequency, self._links.totals(1.0 * (frequency > 0)))

    def pooled(self, values: Float[Array, "*many rows"]) -> Float[Array, "*many rows"]:
        return self._links.totals(jnp.where(self._is_counted, values, 0))

    def standardised_means(self, standardised: ByRow, weights: ByRow) -> ByRow:
        means = ratio(self.pooled(standardised), self.pooled(jnp.ones_like(standardised)))
        return means / (jnp.sqrt(weights @ means**2) + 1e-12)

    def earlier(self, logs: Float[Array, "many rows"]) -> Float[Array, "many rows"]:
        """At each row, the totals over the earlier rows of its group, less the greatest of them."""
        groups, order, places = self._links

        def advance(last: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
            group, row_logs = row
            before = jnp.where(group == last.group, last.totals, 0)
            top = jax.lax.stop_gradient(jnp.max(after := before + row_logs))
            totals = jnp.where(top > -jnp.inf, after - top, before)  # an impossible row says nothing
            return last._replace(group=group, totals=totals), before

        first = carried(group=jnp.int32(-1), totals=jnp.zeros(len(logs), logs.dtype))
        _, in_order = jax.lax.scan(advance, first, (groups[order], jnp.where(self._is_counted, logs, 0).T[order]))
        return in_order[places].T

    def levels(self, key: Array) -> ByRow:
        return super().levels(key)[self._links.groups]

    @property
    def details(self) -> dict[str, Array]:
        return {DRAWS + WEIGHTS: ratio(self.cases.sum(), self.evaluation.frequency.sum())}

    @property
    def _is_counted(self) -> Bool[Array, " rows"]:
        """The rows with a weight. A group that is held out has none, and is scored on all that have a response."""
        frequency, rows = self.evaluation.frequency, self.evaluation.problem.rows
        return (frequency > 0) | (rows.present & ~jnp.isnan(rows.y) & (self._links.totals(frequency) == 0))

    @cached_property
    def _earlier(self) -> Float[Array, "components rows"]:
        return self.earlier(jnp.stack(self.evaluation.log_densities))

    @cached_property
    def _of_groups(self) -> tuple[ByRow, Posterior]:
        """Each row's greatest log density, and the E-step on what is left, whose totals lose fewer digits."""
        logs = jnp.stack(self.evaluation.log_densities)
        top = jax.lax.stop_gradient(logs.max(axis=0))
        left = jnp.where(top > -jnp.inf, logs - top, 0)
        return top, mix(list(self.pooled(left)), self.evaluation.weights)
