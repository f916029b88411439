"""From a declaration and checked columns to a `Program`. All of this runs on the host, in float64.

A block of series is lowered at once. Whatever differs between them then has a first axis of series.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from jaxtyping import PyTree

from semimix_jax.compiler.analysis import analyse, find_reduction, window_labels
from semimix_jax.compiler.choice import choose
from semimix_jax.compiler.feasibility import check_data, doubts_about_data, parameter_count
from semimix_jax.compiler.fingerprints import behaviour, notice_patches
from semimix_jax.compiler.memory import Footprint, bin_count, footprint, vertex_count
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.rank import check_rank
from semimix_jax.compiler.setups import estimator_setup
from semimix_jax.data.dataset import COLUMN, Cluster, Dataset
from semimix_jax.data.describe import robust_scales
from semimix_jax.data.reading import without_impossible_responses
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.domains import PROBABILITY, Domain
from semimix_jax.errors import ModelError
from semimix_jax.estimators.base import Estimator
from semimix_jax.families.base import moved_component
from semimix_jax.labels.base import Sample, of_each_series
from semimix_jax.language.mixture import Mixture, labels_of, weight_sets_of
from semimix_jax.model.problem import MOST_ROWS_TO_SEARCH, MixingSetup, Problem, Rows, State
from semimix_jax.model.structure import OFFSET, Structure
from semimix_jax.model.units import Units
from semimix_jax.smoothing.kernels import kernel_constants
from semimix_jax.smoothing.smoother import Smoother
from semimix_jax.terms.base import designs_of, offsets_of
from semimix_jax.terms.design import Design
from semimix_jax.terms.local import Local, axis_of
from semimix_jax.terms.mixing import mixing_widths

PILOT_RATE = -0.2  # of the rows, in the bandwidth that a rule starts from
_AS_GIVEN = Units(0.0, 1.0, (), (), (), None)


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
        return self.options.precision()

    def with_program(self, program: Program) -> "Job":
        return replace(self, program=program)

    def with_setup(self, **changes: object) -> "Job":
        return self.with_program(self.program.with_problem(self.program.problem.with_setup(**changes)))

    def with_dataset(self, dataset: Dataset, *, to_search: bool = True) -> "Job":
        """The same model, grids and bandwidths on other rows. Without `to_search` it is only fit to be evaluated."""
        other = lower(self.model, dataset, self.options, like=self, check=False, to_search=to_search)
        setup = self.program.problem.setup
        return other.with_setup(first_guess=setup.first_guess) if isinstance(setup, MixingSetup) else other

    def clusters_for(self, cluster: Cluster) -> np.ndarray | None:
        """The codes that a method's `cluster` stands for. Rows that always share a label are never parted."""
        if cluster is None:
            return self.dataset.clusters
        return self.dataset.clusters_for(labels_of(self.model)._clusters(self.dataset, cluster))

    def are_units(self, codes: np.ndarray | None) -> bool:
        """Whether some clusters are the groups or chains of the labels, whose dependence the model describes."""
        if codes is None or (units := labels_of(self.model)._units(self.dataset)) is None:
            return False
        codes, units = np.unique(codes[self.dataset.used], return_inverse=True)[1], units[self.dataset.used]
        return len(np.unique(codes)) == len(np.unique(units)) == len(np.unique(codes * len(self.dataset) + units))

    def rows_at_once(self, dataset: Dataset, most: int) -> int:
        """How many rows of some data to evaluate in one call. Those that share labels cannot be parted."""
        return most if self.structure.is_rowwise or dataset.are_points else max(len(dataset), 1)

    def restarts(self, given: State) -> int:
        """How many starts to try. Given values choose the optimum, so by default they are the only start."""
        return self.options.restarts or (1 if given else self.program.estimator.restarts)

    def on(self, dataset: Dataset) -> Program:
        """The program with other rows, for prediction."""
        program = self.program
        return program.with_problem(program.problem._replace(rows=encode_rows(self.model, dataset, program.units)))


def lower(
    model: Mixture,
    dataset: Dataset,
    options: Options,
    *,
    like: Job | None = None,
    check: bool = True,
    to_search: bool = True,
    own: tuple[str, ...] | None = None,
    saved: Mapping[int, Any] | None = None,
) -> Job:
    """Build the program. With `like`, it takes that job's smoothers and covariates' units, where they are shared.

    `own` makes it the template of a batch, in which the response and those arrays are stand-ins. `saved` has the
    transforms of some designs, by their numbers.
    """
    if dataset.y.ndim == 1:  # a block of series belongs to a job that has begun
        notice_patches(model.families)
    dataset = dataset if own is not None else without_impossible_responses(model, dataset)
    structure = analyse(model, behaviour(model.families), options.local_scoring and options.method in ("auto", "em"))
    choose(structure, options)  # a method that does not apply is reported before any fault of the data
    if check:
        check_data(model, structure, dataset)
    # Counts keep their units, and nothing else is reduced.
    reduction, pattern, patterns = find_reduction(model, structure, dataset, _known_columns(model, dataset, _AS_GIVEN))
    choice = choose(replace(structure, reduction=reduction), options)
    memory = footprint(model, choice.estimator, dataset, options)
    searched = _rows_to_search(structure, memory.rows)
    if check:
        if dataset.columns and not choice.estimator.is_likelihood:
            raise ModelError("A Hellinger fit cannot use parameters known per row. Use method='em'.")
        is_validated = any(window.bandwidth in ("cv", "cv-squared") for window in model.windows)
        restarts = options.restarts or choice.estimator.restarts if choice.estimator.is_resumable else 1
        memory.require_fit(restarts, searched, options.folds * is_validated)
        check_rank(model, dataset, [name for name in dataset.columns if COLUMN + name in (own or ())])
    doubts = doubts_about_offsets(model, dataset) if check and own is None else ()

    center, scale, spread, narrowest = _response_scales(structure, dataset)
    units, smoothers = _covariate_setup(model, choice.estimator, dataset, options, like, saved or {})
    of_labels = like.program.units.labels if like else labels_of(model)._transform(dataset)
    units = units._replace(center=np.float64(center), scale=np.float64(scale), labels=of_labels)
    rows = encode_rows(model, dataset, units)
    sample = Sample(np.zeros(1, int), np.ones(1), None)
    if choice.estimator.searches_a_sample and to_search:
        sample = _sample(model, dataset, units, searched)
    notes: tuple[str, ...]
    if like is not None and not to_search and not choice.estimator.is_likelihood:
        setup, notes = like.program.problem.setup, ()  # the caller has the lattice on record
    else:
        spreads, earlier = (spread, narrowest), like.program.problem.setup if like else None
        setup, notes = estimator_setup(model, structure, choice.method, dataset, units, spreads, options, earlier)
    own_constants = {name: v for u in structure.unknowns for name, v in u.constants(model, units, options).items()}
    problem = Problem(
        rows=rows._replace(pattern=pattern),
        constants=_known_values(model, units, None) | own_constants,
        patterns=patterns,
        smoothers=smoothers,
        spread=np.float64(narrowest / scale),
        scale_floor=np.float64(options.scale_floor),
        tolerance=np.float64(options.tolerance),
        max_steps=np.int32(options.max_steps),
        rival=np.float64(-1e30),
        sample=sample.rows.astype(np.int32),
        sample_share=sample.share,
        sample_links=sample.links,
        setup=setup,
        penalties={unknown.name: unknown.penalty(model, dataset, units) for unknown in structure.penalised},
    )
    counts = np.int32(len(dataset)), np.int32(max(parameter_count(model, structure, dataset), 1))
    program = Program(problem, units, counts[0], counts[1], np.True_, *choice, window_labels(model))
    return Job(
        model,
        dataset,
        options,
        program,
        memory,
        (*doubts_about_data(model, dataset), *doubts, *notes) if dataset.y.ndim == 1 else (),
        own or (),
    )


def _rows_to_search(structure: Structure, rows: int) -> int:
    """Steps with local components are dear, and half the rows are enough to tell their starts apart."""
    halved = structure.labels_can_swap and rows // 2 >= MOST_ROWS_TO_SEARCH // 4
    return min(rows // 2 if halved else rows, MOST_ROWS_TO_SEARCH)


def _sample(model: Mixture, dataset: Dataset, units: Units, size: int) -> Sample:
    if (labels := labels_of(model))._is_rowwise:
        return Sample(*systematic_sample(dataset, size), None)
    return of_each_series(lambda series: labels._sample(model, series, units.labels, size), dataset)


def _covariate_setup(
    model: Mixture, estimator: Estimator, dataset: Dataset, options: Options, like: Job | None, saved: Mapping[int, Any]
) -> tuple[Units, tuple[Smoother, ...]]:
    def is_shared(columns: Iterable[str]) -> bool:
        return like is not None and not any(COLUMN + column in like.own for column in columns)

    placed, earlier = [], cast(Job, like)
    for k, window in enumerate(model.windows):
        if is_shared(window.columns):
            units, smoother = earlier.program.units, earlier.program.problem.smoothers[k]
            # An index turns about the mean of its own rows, which the errors of its curves depend on.
            origin = axis_of(window).units(dataset)[0] if smoother.follows else units.origins[k]
            placed.append((origin, units.spans[k], smoother))
        else:
            origin, span = axis_of(window).units(dataset)
            smoother = _smoother(
                window, dataset, origin, span, bin_count(window, estimator.structure, dataset, options)
            )
            placed.append((origin, span, replace(smoother, vertices=vertex_count(window, k, estimator, options))))

    def transform(number: int, design: Design) -> Any:
        if is_shared(() if design.is_common_to_series else design.columns(dataset.columns)):
            return earlier.program.units.transforms[number]
        return saved[number] if number in saved else design.transform(dataset)

    transforms = tuple(itertools.starmap(transform, enumerate(designs_of(model))))
    origins, spans, smoothers = zip(*placed) if placed else ((), (), ())
    return Units(0.0, 1.0, origins, spans, transforms, mixing_widths(model)), smoothers


def encode_rows(model: Mixture, dataset: Dataset, units: Units) -> Rows:
    """Standardise and pad. Rows that lack a covariate get harmless values and are marked absent."""
    present, kept, labels = _present(dataset), _kept(model, dataset), labels_of(model)
    column = functools.partial(_padded, present)

    covariates = []
    for window, origin, span in zip(model.windows, units.origins, units.spans):
        values, is_kept = axis_of(window).standardised(dataset, origin, span, kept)
        covariates.append(_covariate(is_kept, values))
    groups = [design.groups(dataset, transform) for design, transform in zip(designs_of(model), units.transforms)]
    is_standard = not np.any(units.center) and np.all(units.scale == 1)
    return Rows(
        y=column(dataset.y if is_standard else (dataset.y - units.by_row.center) / units.by_row.scale),
        frequency=column(dataset.case_weights),
        present=pad_rows(present, False),
        known=_known_columns(model, dataset, units),
        designs=tuple(
            _covariate(kept[..., None, :], design.standardised(dataset, transform))
            for design, transform in zip(designs_of(model), units.transforms)
        ),
        covariates=tuple(covariates),
        pattern=None,
        links=None if dataset.are_points else labels._links(model, dataset, units.labels, padded_size(len(dataset))),
        groups=tuple(None if own is None else pad_rows(own, 0, np.int32) for own in groups),
    )


def _present(dataset: Dataset) -> np.ndarray:
    return dataset.has_covariates & ~np.isnan(dataset.case_weights)


def _kept(model: Mixture, dataset: Dataset) -> np.ndarray:
    """The rows that keep whichever columns they have."""
    return _present(dataset) | labels_of(model)._placed(model, dataset)


def _covariate(kept: np.ndarray, values: np.ndarray, filler: float = 0.0) -> Any:
    return _padded(kept & np.isfinite(values), values, filler)


def _padded(present: np.ndarray, values: np.ndarray, filler: float = 0.0) -> Any:
    return pad_rows(values if present.all() else np.where(present, values, filler), filler, float)


def _known_columns(model: Mixture, dataset: Dataset, units: Units) -> dict[str, Any]:
    return {key: _covariate(_kept(model, dataset), v, 1.0) for key, v in _known_values(model, units, dataset).items()}


def _known_values(model: Mixture, units: Units, dataset: Dataset | None) -> dict[str, Any]:
    """The known columns of `dataset`, or without one the known constants, in standard units."""
    values: dict[str, Any] = {}
    units = units if dataset is None else units.by_row
    for weights in weight_sets_of(model):
        if dataset is None and isinstance(weights.form, tuple):
            values |= dict(zip(weights.keys, map(np.float64, weights.form)))
    for name, family in model.components.items():
        for parameter, form in family.forms.items():
            if isinstance(form, float if dataset is None else str):
                value = np.float64(form) if dataset is None else dataset.columns[str(form)]
                values[f"{name}.{parameter}"] = units.value_to_standard(family.domains[parameter], value)
    sums: dict[str, tuple[object, Domain]] = {own.name: (own.form, PROBABILITY) for own in weight_sets_of(model)}
    sums |= {f"{n}.{p}": (form, f.domains[p]) for n, f in model.components.items() for p, form in f.forms.items()}
    for name, (total, domain) in sums.items():
        if dataset is not None and offsets_of(total):
            unit = units.scale**domain.power if domain.link == "identity" else 1
            values[name + OFFSET] = sum(dataset.columns[column] for column in offsets_of(total)) / unit
    return values


def _response_scales(structure: Structure, dataset: Dataset) -> tuple[Any, Any, Any, Any]:
    """The centre and scale that standardise the response, and its two robust spreads.

    The response is only shifted, or only scaled, as far as every family says how its parameters follow.
    """
    if structure.is_discrete:
        return 0.0, 1.0, 1.0, 1.0
    if dataset.y.ndim > 1:
        y, weights = dataset.y, dataset.weights * ((dataset.y != 0) | (structure.atom is None))
    else:
        kept = (dataset.weights > 0) & (dataset.y != 0) if structure.atom is not None else dataset.used
        y, weights = dataset.y[kept], dataset.weights[kept]
    median, spread, narrowest = robust_scales(y, weights)
    families = [structure.families[c] for c in structure.spread_out if not moved_component(structure.families[c])]
    scalable = all(any(domain.power for domain in family.domains.values()) for family in families)
    shiftable = scalable and structure.atom is None
    shiftable &= all(f.support == "real" and any(domain.shifts for domain in f.domains.values()) for f in families)
    return median if shiftable else 0.0, spread if scalable else 1.0, spread, narrowest


def _smoother(window: Local, dataset: Dataset, origin: np.ndarray, span: np.ndarray, bins: int) -> Smoother:
    axis = axis_of(window)
    period = None if window.period is None else window.period / span
    if isinstance(window.grid, int):
        last = 1.0 if period is None else np.minimum(1.0, period * (1 - 1 / window.grid))
        grid = np.linspace(0, last, window.grid, axis=-1)
    else:
        name, grid = window.columns[0], (dataset.grid_points(window) - origin[..., None]) / span[..., None]
        if period is not None and np.any(np.ptp(grid, axis=-1) > period * (1 + 1e-9)):
            raise ModelError(f"The grid of {name!r} spans more than its period. Keep the points within one cycle.")

    if isinstance(window.bandwidth, str):
        # A pilot for the rule to start from: a third of the spread, shrinking at the optimal rate.
        spread = axis.typical_spread(period)
        bandwidth = (
            0.4
            * spread
            * np.maximum(dataset.weights.sum(axis=-1), 1) ** PILOT_RATE
            / kernel_constants(window.kernel).sd
        )
    else:
        bandwidth = window.bandwidth / span
    follows = np.bool_(True) if axis.is_estimated else None
    return Smoother(
        grid, np.float64(bandwidth), period, follows, window.kernel, isinstance(window.grid, int), bins, window.degree
    )
