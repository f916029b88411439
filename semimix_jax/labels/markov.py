"""`Markov`: labels that follow a chain. This is its declaration, and how the host lays it over the rows."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from semimix_jax.core.label_rules import Sample
from semimix_jax.core.labelling import Labelling
from semimix_jax.core.observations import Observations
from semimix_jax.core.problem import Rows
from semimix_jax.core.structure import INITIAL
from semimix_jax.data.dataset import Cluster, Dataset
from semimix_jax.errors import DataError, ModelError, check_choice
from semimix_jax.families.base import Family
from semimix_jax.labels.base import Labels, WeightSet, check_column, first_of, of_each_series, scaled_up
from semimix_jax.labels.chain import (
    ChainLabelling,
    ChainLinks,
    initial_keys,
    transition_keys,
    transition_matrices,
    transitions_name,
)
from semimix_jax.labels.recursions import stationary
from semimix_jax.labels.steps import TimeStep
from semimix_jax.labels.weeks import EVERY_DAY, local_days, open_days_before, read_weekdays, weekdays_of
from semimix_jax.numerics.arrays import AnyArray, ByRow
from semimix_jax.numerics.safe import namespace
from semimix_jax.terms.base import Form, Weights, columns_read, is_known, is_random
from semimix_jax.terms.constant import Global

FEWEST_CHAINS_AS_CLUSTERS = 20  # fewer measure their own variation too roughly
# From here on, a free first label costs under a tenth in the transitions' errors where the chains are stationary, and
# lessens them where they are not. Fewer chains often all begin alike by chance, and would rule the other labels out.
_FEWEST_CHAINS_FOR_FIRST_LABELS = 5
_STRETCHES = 32  # of a long chain, for the starts; enough to meet every season and most regimes
_FEW_MISFITS = 0.1  # of the gaps; so few suggest mistaken times, and not an uneven record
_NO_CASE_WEIGHTS = (
    "A Markov chain takes no case weights, since one step cannot stand for several. To leave a row out, mark its "
    "response as missing. To repeat a chain, give the copy another level of by."
)


class ChainPositions(NamedTuple):
    """Some rows in the order of their chains.

    Attributes:
        is_first: Whether each begins a chain.
        steps: How many transitions lead to it: from the row before, or from the beginning of its chain.
    """

    rows: Int[np.ndarray, " placed"]
    is_first: Bool[np.ndarray, " placed"]
    steps: Int[np.ndarray, " placed"]

    def among(self, is_kept: np.ndarray) -> ChainPositions:
        """Those of some rows. The others become skipped steps."""
        chains, clock = np.cumsum(self.is_first) - 1, np.cumsum(self.steps)
        chains, clock = chains[is_kept], (clock - (clock - self.steps)[self.is_first][chains])[is_kept]
        is_first = np.diff(chains, prepend=-1) != 0
        return ChainPositions(self.rows[is_kept], is_first, np.where(is_first, clock, np.diff(clock, prepend=0)))


@dataclass(frozen=True)
class Markov(Labels):
    """Labels follow a Markov chain along a column, so that regimes persist: a hidden Markov model.

    Each previous label has its own copy of the mixture's weights, keyed `"<from>-><to>.weight"`. A row's columns drive
    the transition into it. An incomplete row keeps its place in the chain. So does a skipped step, if every gap in
    `order` is a whole multiple of the commonest. Case weights are refused.

    Args:
        order: A column of numbers or dates. The rows may come in any order.
        by: A column of labels or numbers, with one chain for each level. By default there is one chain.
        initial: `"stationary"` gives a chain's first label the chances that its first row's matrix leaves as they are.
            `"free"` estimates them, keyed `"<component>.initial"`. `"auto"` is `"free"` for five chains or more.
        weekdays: The days on which a chain of dates takes a step: `"all"`, or some such as `"Mon Tue Wed Thu Fri"`.
            `"auto"` leaves out those that a daily record always lacks.

    Example:
        ```python
        season = sm.Spline("date", period=365.25)
        spells = sm.Mixture({"dry": sm.Zero(), "wet": sm.Gamma()}, weights=season, labels=sm.Markov("date"))
        ```
    """

    order: str
    by: str | None = None
    initial: str = "auto"
    weekdays: str = "auto"

    _units_are_copied = False

    def __post_init__(self) -> None:
        check_column("Markov", "its order", self.order)
        if self.by is not None:
            check_column("Markov", "by", self.by)
        if self.by == self.order:
            raise ModelError(f"Markov has {self.order!r} as both order and by, so no chain has a second row. Drop by.")
        check_choice("initial", self.initial, ("auto", "stationary", "free"))
        if not (isinstance(self.weekdays, str) and self.weekdays in ("auto", EVERY_DAY)):
            object.__setattr__(self, "weekdays", read_weekdays(self.weekdays))

    @property
    def _skips_weekdays(self) -> bool:
        return self.weekdays not in ("auto", EVERY_DAY)

    @property
    def _roles(self) -> dict[str, str]:
        return {self.order: "covariate"} | ({} if self.by is None else {self.by: "group"})

    @property
    def _stand_in(self) -> Markov:
        return Markov("order", initial=self.initial)

    def _weight_sets(self, names: Sequence[str], weights: Weights) -> tuple[WeightSet, ...]:
        sets = [
            WeightSet(transitions_name(name), transition_keys(names, c), weights, c) for c, name in enumerate(names)
        ]
        if self.initial == "free":
            sets.append(WeightSet(INITIAL, initial_keys(names), Global() if len(names) > 1 else (1.0,)))
        return tuple(sets)

    def _formula(self, parts: Mapping[str, str]) -> str:
        return f"{' | '.join(parts.values())}, in a chain along {self.order}" + f" for each {self.by}" * bool(self.by)

    def _check_among(self, components: Mapping[str, Family]) -> None:
        super()._check_among(components)
        for name, family in components.items():
            if any(map(is_random, family.forms.values())):
                raise ModelError(
                    f"No estimator covers the Mixing in {name!r} with labels={self!r}. The nearest models that work "
                    "have a few components in its place, or labels=Grouped(...) for one draw in each series."
                )
            if "->" in name or (self.initial == "free" and "initial" in family.domains):
                raise ModelError(
                    f"The keys of {name!r} could not be told from those of the chain, which hold '->' or end in "
                    "'.initial'. Rename the component or its parameter."
                )

    def _settled(self, weights: Weights, dataset: Dataset) -> Markov:
        if "auto" not in (self.initial, self.weekdays):
            return self
        rows, is_first, _ = self._gaps(dataset)
        initial, weekdays = self.initial, self.weekdays
        if initial == "auto":  # known weights leave no transitions for the first labels to distort
            is_free = is_first.sum() >= _FEWEST_CHAINS_FOR_FIRST_LABELS and not is_known(weights)
            initial = "free" if is_free else "stationary"
        if weekdays == "auto":
            days, follows = self._days(dataset, rows), ~is_first[1:]
            weekdays = EVERY_DAY if days is None else weekdays_of(days[:-1][follows], days[1:][follows])
        return replace(self, initial=initial, weekdays=weekdays)

    def _for_values(self, keys: Collection[str]) -> Markov:
        if self.initial != "auto":
            return self
        return replace(self, initial="free" if any(str(key).endswith(".initial") for key in keys) else "stationary")

    def _most_rows_together(self, dataset: Dataset | None, weights: Weights) -> float:
        """Known weights are the same after every label, so they leave the rows independent."""
        if is_known(weights):
            return 1
        return math.inf if dataset is None else int(np.bincount(self._units(dataset)[dataset.used]).max())

    def _check_rows(self, weights: Weights, dataset: Dataset, stand_ins: Sequence[str] = ()) -> None:
        if np.any(dataset.case_weights != 1):
            raise ModelError(_NO_CASE_WEIGHTS)
        self._gaps(dataset)

    def _check_fitted_rows(self, weights: Weights, forms: Iterable[Form], dataset: Dataset) -> None:
        if self._most_rows_together(dataset, Global()) == 1 and not is_known(weights):
            raise DataError(
                f"No chain of {self.by!r} has two rows, so there are no transitions. Check by=, or use labels=None."
            )

    def _doubts_about_fitted_rows(self, dataset: Dataset) -> Iterator[str]:
        rows, is_first, gaps = self._gaps(dataset)
        are_days = dataset.holds_dates(self.order)
        if TimeStep.of(gaps[~is_first], are_days=are_days).length:
            return
        for step in TimeStep.commonest(gaps[~is_first], are_days=are_days)[:1]:
            misfits = np.flatnonzero(step.misfits(np.where(is_first, step.length, gaps)))
            if len(misfits) < _FEW_MISFITS * np.sum(~is_first):
                yield (
                    f"{self._pair(dataset, rows, misfits[0])}, but all except {len(misfits)} of the gaps are whole "
                    f"steps of {step.describe(are_days=are_days)}. So each row was taken as one step, however long its "
                    "gap. Round or drop the odd times to have the skipped steps counted."
                )

    def _transform(self, dataset: Dataset) -> TimeStep:
        _, is_first, gaps = self._gaps(dataset)
        return TimeStep.of(gaps[~is_first], are_days=dataset.holds_dates(self.order))

    def _placed(self, weights: Weights, dataset: Dataset) -> np.ndarray:
        """Those with a place in a chain, and a matrix."""
        needed = (dataset.columns[name] for name in (*self._roles, *columns_read(weights, dataset.columns)))
        return ~np.isnan(sum(needed, np.zeros(len(dataset))))

    def _links(self, weights: Weights, dataset: Dataset, transform: TimeStep, size: int) -> ChainLinks:
        positions = self._positions(dataset, transform)

        def links(series: Dataset) -> ChainLinks:
            return ChainLinks.of(*positions.among(self._placed(weights, series)[positions.rows]), size)

        differ = self._placed(weights, dataset).ndim > 1
        return (of_each_series(links, dataset) if differ else links(dataset)).without_idle_order()

    def _sample(self, rows: Rows, order: Int[AnyArray, " rows"], size: int) -> Sample:
        """Stretches that begin at evenly spaced responses, each taken as a chain."""
        xp, links = namespace(rows.y, rows.links.is_first), rows.links
        by_step = links.order if len(links.order) else xp.arange(len(rows.y))
        if size == len(by_step):
            return Sample(by_step, np.ones(size), links._replace(order=links.order[:0], places=links.places[:0]))
        responses = xp.cumsum(rows.weights[by_step] > 0)
        firsts = xp.searchsorted(responses, np.arange(_STRETCHES) * responses[-1] // _STRETCHES + 1)
        steps = firsts[:, None] + np.arange(size // _STRETCHES)
        chosen, is_kept = first_of((steps < xp.append(firsts[1:], len(by_step))[:, None]).ravel(), size)
        steps = steps.ravel()[chosen] * is_kept
        return Sample(by_step[steps], scaled_up(rows, by_step[steps], is_kept), links.among(steps, is_kept, _STRETCHES))

    def _units(self, dataset: Dataset) -> Int[np.ndarray, " rows"]:
        if self.by is None:
            return np.zeros(len(dataset), int)
        return np.unique(dataset.columns[self.by], return_inverse=True)[1]

    def _in_sequence(self, dataset: Dataset) -> Int[np.ndarray, " placed"]:
        return self._gaps(dataset)[0]

    def _clusters(self, dataset: Dataset, cluster: Cluster) -> Cluster:
        are_many = np.count_nonzero(np.bincount(self._units(dataset)[dataset.used])) >= FEWEST_CHAINS_AS_CLUSTERS
        return self._units(dataset) if cluster is None and are_many else cluster

    def _facts(self, dataset: Dataset, transform: TimeStep) -> list[tuple[str, str]]:
        _, is_first, steps = self._positions(dataset, transform)
        text = "the gaps are uneven, so each row is one step"
        if transform.length:
            skipped = np.sum(steps[~is_first] - 1)
            text = f"step {transform.describe(are_days=dataset.holds_dates(self.order))}"
            text += f" ({self.weekdays})" * self._skips_weekdays
            text += f", {skipped} skipped" * bool(skipped)
        return [("chains", f"{is_first.sum()} along {self.order}; {text}; {self.initial} first label")]

    def _for_dependence(self, with_clusters: str) -> str:
        return "Try a chain with one more component, or the previous response as a column of a Linear."

    def _numbers_by_row(self, components: int) -> int:
        return 8 * components**2

    def _check_bound_frequencies(self, rows: Rows, frequency: object) -> None:
        raise ModelError(_NO_CASE_WEIGHTS)

    def _chances(self, evaluation: Observations) -> list[ByRow]:
        return list(stationary(transition_matrices(evaluation)).T)

    def _linked_labelling(self, evaluation: Observations) -> Labelling:
        return ChainLabelling(evaluation, is_stationary=self.initial == "stationary")

    def _gaps(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that have a place, in order; which begin a chain; and how far each lies beyond the one before."""
        times, chains = dataset.columns[self.order], self._units(dataset)
        rows = np.flatnonzero(~np.isnan(sum(dataset.columns[name] for name in self._roles)))
        rows = rows[np.lexsort((times[rows], chains[rows]))]
        is_first, gaps = np.diff(chains[rows], prepend=-1) != 0, np.diff(self._clock(dataset, rows), prepend=np.nan)
        if len(tied := np.flatnonzero(~is_first & (gaps == 0))):
            remedy = (
                f"If the rows hold several series, name their column, as in Markov({self.order!r}, by='station')."
                if self.by is None
                else f"If a level of {self.by!r} holds several series, give by= a column that tells them apart."
            )
            raise DataError(
                f"{self._pair(dataset, rows, tied[0])}, but a chain has one row at each step. {remedy} Otherwise drop "
                "the repeats."
            )
        return rows, is_first, gaps

    def _days(self, dataset: Dataset, rows: np.ndarray) -> np.ndarray | None:
        return local_days(dataset.codings[self.order].decode(dataset.columns[self.order][rows]))

    def _clock(self, dataset: Dataset, rows: np.ndarray) -> np.ndarray:
        """The times of some rows, with no count of the days of the week on which the chain stands still."""
        if not self._skips_weekdays:
            return dataset.columns[self.order][rows]
        if (days := self._days(dataset, rows)) is None:
            raise DataError(f"weekdays= needs real dates, which {self.order!r} does not hold. Leave it out.")
        if len(closed := np.flatnonzero(~np.is_busday(days, self.weekdays))):
            raise DataError(
                f"Row {rows[closed[0]]} has {self.order} = {days[closed[0]].item():%Y-%m-%d, a %A}, but the chain "
                f"steps only on {self.weekdays}. Drop such rows, or fit with Markov(..., weekdays='all')."
            )
        return open_days_before(days, self.weekdays)

    def _positions(self, dataset: Dataset, step: TimeStep) -> ChainPositions:
        rows, is_first, gaps = self._gaps(dataset)
        gaps = np.where(is_first, step.length, gaps)
        if len(misfits := np.flatnonzero(step.misfits(gaps))):
            raise DataError(
                f"{self._pair(dataset, rows, misfits[0])}, but the chain was fitted in steps of "
                f"{step.describe(are_days=dataset.holds_dates(self.order))}. Give rows that lie whole steps apart."
            )
        return ChainPositions(rows, is_first, step.counts(gaps) * ~is_first)

    def _pair(self, dataset: Dataset, rows: np.ndarray, place: np.integer) -> str:
        pair = rows[place - 1 : place + 1]
        values = " and ".join(dict.fromkeys(dataset.labels_of(self.order, dataset.columns[self.order][pair])))
        return f"Rows {pair[0]} and {pair[1]} have {self.order} = {values}"
