"""Reading a declaration: its unknowns, its interchangeable components, and how its data can be reduced."""

import functools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from semimix_jax import domains
from semimix_jax.core.softmax import Softmax
from semimix_jax.core.structure import Reduction, Structure
from semimix_jax.core.unknown import Link, Unknown
from semimix_jax.data.dataset import Dataset
from semimix_jax.families.base import without_numbers
from semimix_jax.language.mixture import Mixture, designs_of, labels_of, weight_sets_of
from semimix_jax.methods.hellinger.density import has_a_profile
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.terms.base import Slot, Term, is_random, offsets_of, tie_of
from semimix_jax.terms.local import declare_index, window_of

_MOST_PATTERNS = 128
_MOST_LEVELS = 64
_MOST_INDICATORS = 2**25  # cells × rows


def predictor_sets(model: Mixture) -> tuple[tuple[str, ...], ...]:
    """The predictors that the user named in each design, in the order of `Rows.designs`."""
    return tuple(design.predictors for design in designs_of(model))


def column_sets(model: Mixture) -> list[tuple[str, ...]]:
    """The predictors of each design, and the columns of each smoother. Each set must vary independently."""
    return [*predictor_sets(model), *(window.columns for window in model.windows)]


def window_labels(model: Mixture) -> tuple[str, ...]:
    """The key of each smoother in `Fit.bandwidths`: its covariate, and its first user if that is ambiguous."""
    labels: list[str] = []
    for window in model.windows:
        label = window.axis.label
        user = next(key for key, form in model.forms.items() if window_of(form) == window)
        labels.append(f"{label} ({user})" if label in labels else label)
    return tuple(labels)


@functools.lru_cache(maxsize=256)
def analyse(model: Mixture, behaviour: str, scores_slopes: bool) -> Structure:
    """With `scores_slopes`, varying slopes that have no closed form are found by local scoring."""
    declared: list[dict[Hashable, Unknown]] = []
    for name, keys, weights, origin in weight_sets_of(model):
        slot = Slot(
            name,
            domains.PROBABILITY,
            keys,
            (),
            Softmax(origin),
            designs_of(model),
            model.windows,
            scores_slopes=scores_slopes,
        )
        declared.append(weights._declare(slot) if isinstance(weights, Term) else {})
    for component, family in enumerate(model.families):
        for parameter, form in family.forms.items():
            if isinstance(form, Term):
                declared.append(form._declare(_slot(model, component, parameter, scores_slopes)))
        declared.append(family._declare(model.names[component], component, has_profile=has_a_profile(model)))
    index_smoother, direction = declare_index(model.windows)
    unknowns = (*_with_ties(declared), *direction)
    return Structure(
        names=model.names,
        families=tuple(map(without_numbers, model.families)),
        unknowns=unknowns,
        alike=_alike(model),
        labels=labels_of(model)._stand_in,
        index_smoother=index_smoother,
        behaviour=behaviour,
    )


def _slot(model: Mixture, component: int, parameter: str, scores_slopes: bool) -> Slot:
    family, key = model.families[component], f"{model.names[component]}.{parameter}"
    # Beside an unknown shape, a parameter's own curvature would follow that shape's noise.
    has_shape = (family.unknown_density and not has_a_profile(model)) or any(map(is_random, family.forms.values()))
    return Slot(
        key,
        family.domains[parameter],
        (key,),
        ((component, parameter),),
        Link(),
        designs_of(model),
        model.windows,
        scored=has_shape and tie_of(family.forms[parameter]) is None,
        scores_slopes=scores_slopes and family.closed_form((parameter,), (parameter,)) is None,
    )


def _with_ties(declared: list[dict[Hashable, Unknown]]) -> list[Unknown]:
    """Unknowns under one key become one, and each tie of slopes takes the name of its first unknown."""
    merged: dict[Hashable, Unknown] = {}
    first_of_tie: dict[str, str] = {}
    for key, unknown in (entry for entries in declared for entry in entries.items()):
        if unknown.tie is not None:
            unknown = replace(unknown, tie=first_of_tie.setdefault(unknown.tie, unknown.name))
        if first := merged.get(key):
            unknown = replace(first, keys=first.keys + unknown.keys, uses=first.uses + unknown.uses)
        merged[key] = unknown
    return list(merged.values())


def _alike(model: Mixture) -> tuple[tuple[int, ...], ...]:
    groups: dict[object, list[int]] = {}
    for c, family in enumerate(model.families):
        is_baseline = c == 0 and bool(offsets_of(model.weights))
        weight = model.weights[c] if isinstance(model.weights, tuple) else is_baseline
        groups.setdefault((family, weight), []).append(c)
    return tuple(tuple(group) for group in groups.values() if len(group) > 1)


def find_reduction(
    model: Mixture, structure: Structure, dataset: Dataset, known: dict[str, np.ndarray]
) -> tuple[Reduction | None, np.ndarray | None, dict[str, np.ndarray]]:
    """The reduction that applies, each row's pattern, and each pattern's known values."""
    if not structure.is_discrete or not structure.can_pool or structure.labels_are_observed:
        return None, None, {}
    pattern, patterns, count = None, {}, 1
    if known:
        columns = np.broadcast_arrays(*known.values())
        pattern = np.zeros(columns[0].shape, int)
        for column in columns:
            pattern = np.searchsorted(found := np.unique(column), column) + len(found) * pattern
            pattern = np.searchsorted(np.unique(pattern), pattern).astype(np.int32)
        count = _round_up(int(pattern.max()) + 1)
        examples = np.zeros(count, int)
        examples[pattern.ravel()] = np.arange(pattern.size)
        patterns = {key: column.ravel()[examples] for key, column in zip(known, columns)}
    counted = [structure.families[c] for c in structure.spread_out]
    reduction = Reduction("pooled", count)
    if len(counted) > 1 or not counted[0].linear_in_response:
        largest = largest_response(model, dataset)
        covers = largest is not None and largest < _MOST_LEVELS
        most = largest if covers and largest else np.max(dataset.y[dataset.complete], initial=0)
        levels = _round_up(int(min(most, _MOST_LEVELS)) + 1)
        reduction = Reduction("tabulated", count, levels, covers)
    cells = count * max(reduction.levels, 1)
    if (
        count > _MOST_PATTERNS
        or reduction.levels > _MOST_LEVELS
        or (cells > 8 and cells * len(dataset) > _MOST_INDICATORS)
    ):
        return None, None, {}
    return reduction, pattern, patterns


def largest_response(model: Mixture, dataset: Dataset) -> float | None:
    """The greatest count that any row can have, or None if there is no limit."""
    limits = []
    for family in model.families:
        known = {p: dataset.columns[form] if isinstance(form, str) else form for p, form in family.forms.items()}
        limits.append(family.largest(**known))
    if any(limit is None for limit in limits):
        return None
    return max(float(np.nanmax(limit, initial=0)) for limit in limits)


def _round_up(count: int) -> int:
    """To a power of two, so that similar data share a program."""
    return max(8, 1 << (count - 1).bit_length())


def coefficient_count(unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
    """As `Parametrisation.count`."""
    return unknown.form.count(
        unknown, 1 if unknown.design is None else designs_of(model)[unknown.design].width(dataset)
    )


def entry_count(unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
    """How many numbers a formula has in a state, at one point of any grid."""
    predictors = len(unknown.keys) if unknown.by_component else 1
    if unknown.design is None:
        return predictors
    design = designs_of(model)[unknown.design]
    return predictors * design.width(dataset) * design.level_count(dataset)


def constants_of(model: Mixture, structure: Structure, density_bandwidth: float | None) -> dict[str, Scalar]:
    """What the terms and the unknown densities add to `Problem.constants`."""
    declared = ((unknown, model.forms.get(unknown.name)) for unknown in structure.unknowns)
    each = [form._constants(unknown) for unknown, form in declared if isinstance(form, Term)]
    each += [family._constants(density_bandwidth) for family in model.families]
    return {name: value for constants in each for name, value in constants.items()}


def index_columns(model: Mixture) -> list[str]:
    """Those of its `Index`, if it has one."""
    return [name for window in model.windows if window.axis.is_estimated for name in window.columns]
