"""From a declaration and checked columns to a `Program`: its plan, and for one fit its preparation too.

All of this runs on the host, in float64. Series that bring columns of their own are planned together, and whatever
differs between them then has a first axis of series.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from jaxtyping import PyTree

from semimix_jax.compiler.analysis import analyse, constants_of, find_reduction, window_labels
from semimix_jax.compiler.choice import choose
from semimix_jax.compiler.devices import Placement
from semimix_jax.compiler.feasibility import check_data, doubts_about_data, parameter_count
from semimix_jax.compiler.fingerprints import behaviour
from semimix_jax.compiler.memory import Footprint, footprint
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.compiler.options import Options, scope_of
from semimix_jax.compiler.preparation import in_units, response_scales, rows_in_units, standard_units, with_sample
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.rank import check_rank
from semimix_jax.core.cases import Cases
from semimix_jax.core.problem import MOST_ROWS_TO_SEARCH, HellingerSetup, MixingSetup, Problem, Rows, State
from semimix_jax.core.structure import OFFSET, Structure
from semimix_jax.core.units import Units
from semimix_jax.data.dataset import COLUMN, Cluster, Dataset
from semimix_jax.data.resampling import canonical_order
from semimix_jax.errors import ModelError
from semimix_jax.labels.base import padded_order
from semimix_jax.language.mixture import Mixture, designs_of, labels_of, weight_sets_of
from semimix_jax.methods.hellinger.setup import notes_on, planned_lattice, with_lattice
from semimix_jax.methods.kernels.setup import (
    is_cross_validated,
    placed_smoothers,
    standardised_covariates,
)
from semimix_jax.methods.mixing.setup import dealt, planned_mixing
from semimix_jax.methods.mixing.term import mixing_widths
from semimix_jax.methods.penalised.setup import for_clusters, penalties_of
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.smoothing.smoother import Smoother
from semimix_jax.reading.settling import settled
from semimix_jax.reading.tables import without_impossible_responses
from semimix_jax.solve.estimator import Estimator
from semimix_jax.terms.base import offsets_of
from semimix_jax.terms.design import Design


@dataclass(frozen=True)
class Job:
    """A program with the host-side facts needed to speak of it in the user's terms.

    Attributes:
        notes: Doubts raised while preparing the data.
        own: For the template of a batch, the keys of `Dataset.arrays` that each series brings, beside its response.
    """

    model: Mixture
    dataset: Dataset
    options: Options
    program: Program
    memory: Footprint
    notes: tuple[str, ...] = ()
    own: tuple[str, ...] = ()

    @property
    def structure(self) -> Structure:
        return self.program.estimator.structure

    def run(self, function: Callable[..., PyTree], *args: object, **kwargs: object) -> PyTree:
        """Call compiled code at the fit's precision."""
        with self.scope():
            return function(*args, **kwargs)

    def scope(self) -> AbstractContextManager[None]:
        """The settings in which to call compiled code."""
        if self.structure.behaviour != behaviour(self.model.families):
            raise ModelError(
                "A family of your own no longer computes what it did when this model was fitted: it reads a variable "
                "that has changed. Fit again, or make that value a field of the family."
            )
        return scope_of(self.options, self.memory.placement)

    def with_program(self, program: Program) -> "Job":
        return replace(self, program=program)

    def with_setup(self, **changes: object) -> "Job":
        return self.with_program(self.program.with_problem(self.program.problem.with_setup(**changes)))

    def with_dataset(self, dataset: Dataset) -> "Job":
        """The same model, grids and bandwidths on other rows."""
        return lower(self.model, dataset, self.options, like=self, check=False)

    def for_many(self, problems: int) -> "Job":
        """The job on the devices that suit so many series or replicates."""
        placement = Placement(str(self.options.device), problems, self.memory.rows)
        return (
            self
            if problems == self.memory.placement.problems
            else replace(self, memory=replace(self.memory, placement=placement))
        )

    def clusters_for(self, cluster: Cluster) -> np.ndarray | None:
        """The codes that a method's `cluster` stands for. Rows that always share a label are never parted."""
        if cluster is None:
            return self.dataset.clusters
        return self.dataset.clusters_for(labels_of(self.model)._clusters(self.dataset, cluster))

    def unmodelled_clusters(self, cluster: Cluster = None) -> np.ndarray | None:
        """The same, unless they are the groups or chains of the labels, whose dependence the likelihood describes."""
        codes = self.clusters_for(cluster)
        return None if codes is None or self._are_units(codes) else codes

    def cases(self, cluster: Cluster = None) -> Cases:
        """The independent units of the errors and the bootstrap."""
        codes = self.clusters_for(cluster)
        are_copied = codes is not None and self._are_units(codes) and self.structure.labels._units_are_copied
        return Cases.of(codes, are_copied=are_copied)

    def has_whole_cases(self) -> bool:
        """Whether no chain reaches over several of its cases, so that they can be drawn again."""
        labels, clusters = labels_of(self.model), self.dataset.clusters
        if labels._units_are_copied:
            return True
        units = cast(np.ndarray, labels._units(self.dataset))
        return clusters is not None and self._are_units(units * len(units) + clusters)

    def _are_units(self, codes: np.ndarray) -> bool:
        """Whether some clusters divide the rows as the groups or chains of the labels do."""
        if (units := labels_of(self.model)._units(self.dataset)) is None:
            return False
        codes = np.unique(codes[self.dataset.used], return_inverse=True)[1]
        units = units[self.dataset.used]
        return len(np.unique(codes)) == len(np.unique(units)) == len(np.unique(codes * len(self.dataset) + units))

    @property
    def has_unmodelled_clusters(self) -> bool:
        """Whether rows may depend on each other in ways that the likelihood leaves out."""
        return self.unmodelled_clusters() is not None

    def rows_at_once(self, dataset: Dataset, most: int) -> int:
        """How many rows of some data to evaluate in one call. Those that share labels cannot be parted."""
        return most if self.structure.is_rowwise or dataset.are_points else max(len(dataset), 1)

    def restarts(self, given: State) -> int:
        """How many starts to try. Given values choose the optimum, so by default they are the only start."""
        return self.options.restarts or (1 if given else self.program.estimator.restarts)

    def on(self, dataset: Dataset) -> Program:
        """The program with other rows, for prediction."""
        program = self.program
        rows = rows_in_units(self.structure, encode_rows(self.model, dataset, program.units), program.units)
        return program.with_problem(program.problem._replace(rows=rows))


def lower(
    model: Mixture,
    dataset: Dataset,
    options: Options,
    *,
    like: Job | None = None,
    check: bool = True,
    saved: Mapping[int, Any] | None = None,
) -> Job:
    """The job of one fit. The arguments are those of `plan`."""
    dataset = without_impossible_responses(model, dataset)
    placement = Placement(str(options.device), 1, len(dataset))
    placement = like.memory.placement if like and like.memory.placement.problems == 1 else placement
    job = plan(model, dataset, options, placement, like=like, check=check, saved=saved)
    model = job.model
    doubts = doubts_about_offsets(model, dataset) if check else ()

    estimator, structure, problem = job.program.estimator, job.structure, job.program.problem
    scales = response_scales(structure, problem.rows)
    units = standard_units(structure, job.program.units, scales)
    problem = in_units(structure, problem, units)._replace(spread=np.float64(scales.narrowest / units.scale))
    if estimator.searches_a_sample:
        problem = with_sample(estimator, problem, padded_order(canonical_order(dataset), job.memory.rows)[0])
    if isinstance(problem.setup, MixingSetup):
        problem = problem._replace(setup=dealt(problem.setup, dataset, options))
    if isinstance(problem.setup, HellingerSetup):
        bandwidth = options.density_bandwidth and options.density_bandwidth / units.scale
        problem, facts = with_lattice(estimator, problem, scales.spread / units.scale, bandwidth)
        doubts += tuple(notes_on(facts))
    program = replace(job.program, problem=problem, units=units)
    return replace(job, program=program, notes=(*doubts_about_data(model, dataset), *doubts))


def plan(
    model: Mixture,
    dataset: Dataset,
    options: Options,
    placement: Placement,
    *,
    like: Job | None = None,
    check: bool = False,
    own: tuple[str, ...] = (),
    saved: Mapping[int, Any] | None = None,
) -> Job:
    """All of a job that its covariates settle, in the response's own units. For a batch this is its template.

    With `like`, it takes that job's smoothers and covariates' units, where they are shared. The arrays named in `own`
    are stand-ins. `saved` has the transforms of some designs, by their numbers.
    """
    model = settled(model, dataset)
    structure = analyse(model, behaviour(model.families), options.local_scoring and options.method in ("auto", "em"))
    choose(structure, options)  # a method that does not apply is reported before any fault of the data
    if check:
        check_data(model, structure, dataset)
    # Counts keep their units, and nothing else is reduced.
    reduction, pattern, patterns = find_reduction(model, structure, dataset, _known_columns(model, dataset))
    choice = choose(replace(structure, reduction=reduction), options)
    memory = footprint(model, choice.estimator, dataset, options, placement)
    searched = _rows_to_search(structure, memory.rows)
    if check:
        if dataset.columns and not choice.estimator.is_likelihood:
            raise ModelError("A Hellinger fit cannot use parameters known per row. Use method='em'.")
        restarts = options.restarts or choice.estimator.restarts if choice.estimator.is_resumable else 1
        memory.require_fit(restarts, searched, options.folds * is_cross_validated(model))
        check_rank(model, dataset, [name for name in dataset.columns if COLUMN + name in own])

    units, smoothers = _covariate_setup(model, choice.estimator, dataset, options, like, saved or {})
    units = units._replace(labels=like.program.units.labels if like else labels_of(model)._transform(dataset))
    rows, sampled = encode_rows(model, dataset, units), searched if choice.estimator.searches_a_sample else 1
    earlier = like.program.problem.setup if like else None
    problem = Problem(
        rows=rows._replace(pattern=pattern),
        constants=_known_values(model, None) | constants_of(model, structure, options.density_bandwidth),
        patterns=patterns,
        smoothers=smoothers,
        spread=np.float64(1),
        scale_floor=np.float64(options.scale_floor),
        tolerance=np.float64(options.tolerance),
        max_steps=np.int32(options.max_steps),
        rival=np.float64(-1e30),
        sample=np.zeros(sampled, np.int32),
        sample_share=np.ones(sampled),
        setup=planned_mixing(model, structure, choice.method, dataset, units, options, earlier)
        if choice.estimator.is_likelihood
        else planned_lattice(structure, earlier),
        penalties=penalties_of(model, structure, dataset, units),
    )
    counts = np.int32(len(dataset)), np.int32(max(parameter_count(model, structure, dataset), 1))
    program = Program(problem, units, counts[0], counts[1], np.True_, *choice, window_labels(model))
    job = Job(model, dataset, options, program, memory, own=own)
    if (clustered := for_clusters(structure, problem, dataset)).clusters is None:
        return job  # which spares sorting the rows by their clusters
    is_clustered = like.program.problem.clusters is not None if like else job.has_unmodelled_clusters
    return job.with_program(program.with_problem(clustered)) if is_clustered else job


def _rows_to_search(structure: Structure, rows: int) -> int:
    """Steps with local components are dear, and half the rows are enough to tell their starts apart."""
    halved = structure.labels_can_swap and rows // 2 >= MOST_ROWS_TO_SEARCH // 4
    return min(rows // 2 if halved else rows, MOST_ROWS_TO_SEARCH)


def _covariate_setup(
    model: Mixture, estimator: Estimator, dataset: Dataset, options: Options, like: Job | None, saved: Mapping[int, Any]
) -> tuple[Units, tuple[Smoother, ...]]:
    def earlier_for(columns: Iterable[str]) -> Program | None:
        """That of `like`, unless its series bring one of these columns."""
        return like.program if like and not any(COLUMN + column in like.own for column in columns) else None

    def transform(number: int, design: Design) -> Any:
        if earlier := earlier_for(() if design.is_common_to_series else design.columns(dataset.columns)):
            return earlier.units.transforms[number]
        return saved[number] if number in saved else design.transform(dataset)

    placed = list(placed_smoothers(model, estimator, dataset, options, earlier_for))
    transforms = tuple(itertools.starmap(transform, enumerate(designs_of(model))))
    origins, spans, smoothers = zip(*placed) if placed else ((), (), ())
    return Units(np.float64(0), np.float64(1), origins, spans, transforms, mixing_widths(model)), smoothers


def encode_rows(model: Mixture, dataset: Dataset, units: Units) -> Rows:
    """Standardise the covariates, and pad. Rows that lack a covariate get harmless values and are marked absent."""
    present, kept, labels = _present(dataset), _kept(model, dataset), labels_of(model)
    column = functools.partial(_padded, present)
    covariates = standardised_covariates(model, dataset, units, kept)
    groups = [design.groups(dataset, transform) for design, transform in zip(designs_of(model), units.transforms)]
    return Rows(
        y=column(dataset.y),
        frequency=column(dataset.case_weights),
        present=pad_rows(present, False),
        known=_known_columns(model, dataset),
        designs=tuple(
            _covariate(kept[..., None, :], design.standardised(dataset, transform))
            for design, transform in zip(designs_of(model), units.transforms)
        ),
        covariates=tuple(_covariate(is_kept, values) for values, is_kept in covariates),
        pattern=None,
        links=None
        if dataset.are_points
        else labels._links(model.weights, dataset, units.labels, padded_size(len(dataset))),
        groups=tuple(None if own is None else pad_rows(own, 0, np.int32) for own in groups),
    )


def _present(dataset: Dataset) -> np.ndarray:
    return dataset.has_covariates & ~np.isnan(dataset.case_weights)


def _kept(model: Mixture, dataset: Dataset) -> np.ndarray:
    """The rows that keep whichever columns they have."""
    return _present(dataset) | labels_of(model)._placed(model.weights, dataset)


def _covariate(kept: np.ndarray, values: np.ndarray, filler: float = 0.0) -> Any:
    return _padded(kept & np.isfinite(values), values, filler)


def _padded(present: np.ndarray, values: np.ndarray, filler: float = 0.0) -> Any:
    return pad_rows(values if present.all() else np.where(present, values, filler), filler, float)


def _known_columns(model: Mixture, dataset: Dataset) -> dict[str, Any]:
    return {key: _covariate(_kept(model, dataset), v, 1.0) for key, v in _known_values(model, dataset).items()}


def _known_values(model: Mixture, dataset: Dataset | None) -> dict[str, Any]:
    """The known columns of `dataset`, or without one the known constants."""
    values: dict[str, Any] = {}
    for weights in weight_sets_of(model):
        if dataset is None and isinstance(weights.form, tuple):
            values |= dict(zip(weights.keys, map(np.float64, weights.form)))
    forms: dict[str, Any] = {f"{n}.{p}": form for n, f in model.components.items() for p, form in f.forms.items()}
    for key, form in forms.items():
        if isinstance(form, float if dataset is None else str):
            values[key] = np.float64(form) if dataset is None else dataset.columns[str(form)]
    for name, total in ({own.name: own.form for own in weight_sets_of(model)} | forms).items():
        if dataset is not None and offsets_of(total):
            values[name + OFFSET] = sum(dataset.columns[column] for column in offsets_of(total))
    return values
