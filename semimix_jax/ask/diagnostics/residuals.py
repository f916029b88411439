"""The fitted rows as single cases with their residuals, and the covariates along which a pattern is sought."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semimix_jax.ask import residuals
from semimix_jax.ask.neighbours import consecutive, is_ordered, panel_of, unmodelled_times
from semimix_jax.ask.outliers import outlying_rows
from semimix_jax.compiler.lowering import Job
from semimix_jax.data.codings import Coding, Levels, infer_coding
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import canonical_order, single_cases
from semimix_jax.data.table import as_name
from semimix_jax.errors import DataError
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import labels_of
from semimix_jax.methods.hellinger.residuals import unsmoothed_tails
from semimix_jax.reading.tables import needed_columns

MOST_CASES = 1_000_000  # case weights that add more are scaled down
_MOST_BINS = 32
_VALUES_FOR_EDGES = 5000
_FEWEST_CYCLES = 1.5  # with fewer, the phase says nothing that the covariate does not


class Covariate(NamedTuple):
    """A column with a coded value for each case. With a `period`, what matters is the place within the cycle."""

    name: str
    values: Float[np.ndarray, " cases"]
    coding: Coding
    period: float | None = None

    @property
    def label(self) -> str:
        return self.name if self.period is None else f"the cycle of {self.name}"

    @property
    def has_levels(self) -> bool:
        return isinstance(self.coding, Levels)

    def bins(self, most: int = _MOST_BINS) -> Int[np.ndarray, " cases"]:
        """Its levels, or stretches that hold about as many cases each. Missing values have the last to themselves."""
        values = self.values if self.period is None else self.values % self.period
        if isinstance(self.coding, Levels):
            return np.nan_to_num(values, nan=len(self.coding.levels)).astype(int)
        known = values[~np.isnan(values)]
        some = np.sort(known)[:: 1 + len(known) // _VALUES_FOR_EDGES]
        edges = np.unique(np.quantile(some, np.arange(1, most) / most, method="lower"))
        return np.searchsorted(np.append(edges, np.inf), values)


class Neighbours(NamedTuple):
    """Pairs of cases; or with `units`, of the sets of cases that those number.

    Attributes:
        description: What they are, in a finding.
        cluster: The column that would hold each pair in one cluster, if one is known.
    """

    description: str
    pairs: Int[np.ndarray, "2 pairs"]
    units: Int[np.ndarray, " cases"] | None = None
    cluster: str | None = None


@dataclass(frozen=True, eq=False)
class Residuals:
    """A row with a case weight of 3 is three cases. They come in an order that ignores the input's.

    Attributes:
        rows: The row behind each case.
        weights: 1, but for a fraction of a case.
        residuals: The quantile residual of each.
        dataset: The rows on which the fit is evaluated.
        places: Which of those each case has.
    """

    estimate: Estimate
    rows: Int[np.ndarray, " cases"]
    weights: Float[np.ndarray, " cases"]
    residuals: Float[np.ndarray, " cases"]
    dataset: Dataset
    places: Int[np.ndarray, " cases"]

    @classmethod
    def of(cls, estimate: Estimate, seed: int) -> "Residuals":
        estimate = _without_outliers(estimate)
        dataset, random = estimate.job.dataset, residuals.generator(seed)
        order = canonical_order(dataset)
        weights = dataset.weights[order] * min(max(MOST_CASES, len(order)) / dataset.weights.sum(), 1)
        ranks, _, weights = single_cases(weights, fewest=1)
        evaluated, places = _to_evaluate(estimate.job, order, random)
        rows, places = order[ranks], places[ranks]
        tails = unsmoothed_tails(estimate, evaluated, np.bincount(places, weights, len(evaluated)))
        return cls(estimate, rows, weights, tails.take(places).residuals(random), evaluated, places)

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def y(self) -> Float[np.ndarray, " cases"]:
        return self.dataset.y[self.places]

    @cached_property
    def levels(self) -> Float[np.ndarray, " cases"]:
        """The residuals as uniform numbers."""
        from scipy.special import ndtr

        return ndtr(self.residuals)

    @cached_property
    def clusters(self) -> Int[np.ndarray, " cases"] | None:
        """Those that the user declared. The residuals already allow for the groups or chains of the labels."""
        codes = self.estimate.job.unmodelled_clusters()
        return None if codes is None else np.unique(codes[self.rows], return_inverse=True)[1]

    @cached_property
    def masses(self) -> Float[np.ndarray, "counts cases"]:
        """The probability of each small count, from 0."""
        return np.clip(residuals.masses_of(self.estimate, self.dataset), 0, 1).T[:, self.places]

    def chances_up_to(self, value: float) -> Float[np.ndarray, " cases"]:
        return residuals.chances_up_to(self.estimate, self.dataset, value)[self.places]

    def neighbours(self) -> Iterator[Neighbours]:
        """Each way in which cases follow each other while both the model and its errors take them as independent."""
        job, dataset = self.estimate.job, self.estimate.job.dataset
        units, case_of = labels_of(job.model)._units(dataset), np.zeros(len(dataset), int)
        case_of[self.rows] = np.arange(len(self.rows))
        times = unmodelled_times(job) if dataset.weights.max() <= 1 else []
        if panel := panel_of(dataset, self.rows, times):
            key = panel.key
            yield Neighbours(f"neighbouring rows of one {key}", self._apart(panel.along_time), cluster=key)
            yield Neighbours(f"rows that differ only in their {key}", self._apart(panel.across_series))
            return
        yield Neighbours("neighbouring rows", self._apart(case_of[consecutive(rows := _in_order(job), units)]))
        for time in (time for time in times[:1] if time.is_sure and not np.isnan(time.values[self.rows]).any()):
            steps, description = np.unique(time.values[self.rows], return_inverse=True)[1], f"neighbours in {time.name}"
            if steps.max() + 1 < len(steps) and self.clusters is None:
                yield Neighbours(f"{description}, in total,", consecutive(np.arange(steps.max() + 1)), steps)
            elif steps.max() + 1 == len(steps) and not np.array_equal(self.rows[order := np.argsort(steps)], rows):
                yield Neighbours(description, self._apart(consecutive(order)))

    def _apart(self, pairs: Int[np.ndarray, "2 pairs"]) -> Int[np.ndarray, "2 some"]:
        return pairs if self.clusters is None else pairs[:, self.clusters[pairs[0]] != self.clusters[pairs[1]]]

    def covariates(self, others: str | Sequence[str]) -> Iterator[Covariate]:
        """The model's, but for those that only tell groups apart; and some others of the fitted data."""
        job, dataset = self.estimate.job, self.estimate.job.dataset
        roles = needed_columns(job.model, dataset.columns)
        asked = list(map(_checked_name, others if isinstance(others, list | tuple) else [others]))
        grids = (grid for view in self.estimate.views.values() for grid in view.grids)
        periods = {grid.axis.label: grid.period for grid in grids if grid.period}
        for name in dict.fromkeys([*(name for name, role in roles.items() if role != "group"), *asked]):
            values, coding = _column(dataset, name)
            if roles.get(name) == "group" and not isinstance(coding, Levels):  # numbers that are only labels
                labels, values = np.unique(values, return_inverse=True)
                values, coding = 1.0 * values, Levels(tuple(dataset.labels_of(name, labels)))
            covariate = Covariate(name, values[self.rows], coding)
            extent = np.fmax.reduce(covariate.values) - np.fmin.reduce(covariate.values)
            if extent > 0:
                yield covariate
            elif name in asked:
                raise DataError(f"{name!r} does not vary over the fitted rows, so it has no pattern. Leave it out.")
            if extent > _FEWEST_CYCLES * periods.get(name, np.inf):
                yield covariate._replace(period=periods[name])


def _without_outliers(estimate: Estimate) -> Estimate:
    """A fit makes no claim about the rows that it set aside."""
    job = estimate.job
    if not (is_outlier := outlying_rows(job)).any():
        return estimate
    return replace(
        estimate, job=replace(job, dataset=replace(job.dataset, y=np.where(is_outlier, np.nan, job.dataset.y)))
    )


def _to_evaluate(job: Job, order: np.ndarray, random: np.random.Generator) -> tuple[Dataset, np.ndarray]:
    """The rows on which to evaluate the fit, and the place among them of each row in canonical `order`."""
    dataset, labels = job.dataset, job.structure.labels
    if labels._is_rowwise:  # equal rows are neighbours in that order, and need evaluating only once
        is_new = np.any(
            [np.diff(a[order], prepend=np.nan) != 0 for a in (dataset.y, *dataset.columns.values())], axis=0
        )
        return dataset.take(order[is_new]), np.cumsum(is_new) - 1
    if labels._units_are_copied:  # a group's rows have no order but the input's, which may follow their responses
        shuffle = random.permutation(len(order))
        return dataset.take(order[shuffle]), np.argsort(shuffle)
    return dataset, order


def _in_order(job: Job) -> Int[np.ndarray, " placed"]:
    """The rows in use: along their chains, or by the model's dates, or failing those as they came.

    A frequency table has no order to speak of, and nor have rows that were sorted by their response.
    """
    dataset, labels = job.dataset, labels_of(job.model)
    rows, units = labels._in_sequence(dataset), labels._units(dataset)
    rows = rows[dataset.weights[rows] > 0]
    if not labels._units_are_copied:
        return rows
    if units is None and dataset.weights.max() > 1:
        return rows[:0]
    within = np.zeros(len(rows)) if units is None else units[rows]
    for dates in (column[rows] for name, column in dataset.columns.items() if dataset.holds_dates(name)):
        order = np.lexsort((dates, within))
        if np.all((np.diff(dates[order]) > 0) | (np.diff(within[order]) != 0)):  # tied dates hold several series
            return rows[order]
    steps, *others = (np.diff(a[rows])[np.diff(within) == 0] for a in (dataset.y, *dataset.columns.values()))
    has_time = any((own > 0).all() for own in others)  # along which a steep trend only looks sorted
    is_sorted = (steps >= 0).all() or (steps <= 0).all() or is_ordered(np.cumsum(steps))
    return rows[:0] if is_sorted and not has_time else rows


def _checked_name(given: object) -> str:
    if not isinstance(name := as_name(given), str):
        raise DataError(f"along takes the name of a column, or a list of names; got a {type(given).__name__}.")
    return name


def _column(dataset: Dataset, name: str) -> tuple[np.ndarray, Coding]:
    if name in dataset.columns:
        return dataset.columns[name], dataset.codings[name]
    if name == dataset.response:
        raise DataError(f"Residuals always rise with the response {name!r}. Name another column in along=.")
    if dataset.source is None:
        raise DataError(f"This fit keeps only the columns that its model reads, and not {name!r}. Fit it again.")
    coding = infer_coding(values := dataset.source[name], labels=True)
    if len(values) != len(dataset):
        raise DataError(f"{name!r} has {len(values)} rows, and the fit has {len(dataset)}. Name another column.")
    return coding.encode(values, name), coding
