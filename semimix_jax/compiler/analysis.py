"""Reading a declaration: its unknowns, its interchangeable components, and how its data can be reduced."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax import domains
from semimix_jax.data.dataset import Dataset
from semimix_jax.families.base import Family
from semimix_jax.language.forms import (
    RANDOM,
    Global,
    Index,
    Local,
    Mixing,
    Sum,
    has_coefficients,
    has_mixing,
    is_known,
    predictors,
)
from semimix_jax.language.mixture import Mixture
from semimix_jax.language.unknown import DEFAULT_GAP, Shifted
from semimix_jax.model.structure import (
    BANDWIDTH,
    INDEX,
    MIDDLE,
    OFFSET,
    WEIGHTS,
    Reduction,
    Structure,
    Unknown,
)

_MOST_PATTERNS = 128
_MOST_LEVELS = 64
_MOST_INDICATORS = 2**25  # cells × rows


def predictor_sets(model: Mixture) -> tuple[tuple[str, ...], ...]:
    """The distinct sets of predictors, in the order of `Rows.designs`."""
    return tuple(dict.fromkeys(predictors(form) for form in model.forms.values() if has_coefficients(form)))


def coefficient_count(model: Mixture, dataset: Dataset, unknown: Unknown) -> int:
    """How many free numbers an unknown has, at one grid point if it is local."""
    if unknown.role == "bandwidth":
        return 0
    if unknown.role == "index":
        assert unknown.smoother is not None
        return len(model.windows[unknown.smoother].columns) - 1
    width = 1 if unknown.design is None else 1 + dataset.width(predictor_sets(model)[unknown.design])
    if unknown.tie not in (None, unknown.name):
        return 1
    return width * (len(model.names) - 1 if unknown.by_component else 1)


def window_labels(model: Mixture) -> tuple[str, ...]:
    """The key of each smoother in `Fit.bandwidths`: its covariate, and its first user if that is ambiguous."""
    labels: list[str] = []
    for window in model.windows:
        label = window.covariate if isinstance(window.covariate, str) else INDEX
        user = next(key for key, form in model.forms.items() if isinstance(form, Local) and form.window == window)
        labels.append(f"{label} ({user})" if label in labels else label)
    return tuple(labels)


@functools.lru_cache(maxsize=256)
def analyse(model: Mixture, behaviour: str, scores_slopes: bool) -> Structure:
    """With `scores_slopes`, varying slopes that have no closed form are found by local scoring."""
    windows, designs, by_distance = model.windows, predictor_sets(model), _has_a_profile(model)
    unknowns: dict[object, Unknown] = {}
    first_of_tie: dict[str, str] = {}

    def place(unknown: Unknown, form: object) -> Unknown:
        is_local = isinstance(form, Local)
        return replace(
            unknown,
            smoother=windows.index(form.window) if isinstance(form, Local) else None,
            design=designs.index(predictors(form)) if has_coefficients(form) else None,
            degree=getattr(form, "degree", 0),
            scored=unknown.scored or (is_local and bool(getattr(form, "degree", 0))),
        )

    def add(identity: object, base: Unknown, form: Any, *, has_closed_slopes: bool) -> None:
        if has_coefficients(form) and not isinstance(form, Local) and form.tie is not None:
            base = replace(base, tie=first_of_tie.setdefault(form.tie, base.name))
        if not isinstance(form, Sum):
            is_scored = scores_slopes and isinstance(form, Local) and bool(form.slopes) and not has_closed_slopes
            unknowns[identity] = place(replace(base, scored=base.scored or is_scored), form)
            return
        # The first component is the weights' baseline, to which no offset is added.
        offsets = [(base.name + OFFSET,) * bool(form.offsets and (k or base.uses)) for k in range(len(base.keys))]
        addends = tuple((*(f"{key}[{label}]" for label in form.curves), *own) for key, own in zip(base.keys, offsets))
        addends = tuple((*own, *[MIDDLE] * bool(form.mixing)) for own in addends)
        is_scored = base.scored or (bool(form.curves) and not predictors(form))
        unknowns[identity] = place(replace(base, addends=addends, scored=is_scored), form)
        effect = replace(domains.REAL, power=base.domain.power * (base.domain.link == "identity"))
        if form.mixing:
            key = f"{base.name}[{RANDOM}]"
            unknowns[key] = Unknown(key, "mixing", effect, (key,), base.uses, base=base.name)
        for label, curve in form.curves.items():
            keys = tuple(f"{key}[{label}]" for key in base.keys)
            term = Unknown(f"{base.name}[{label}]", "term", effect, keys, base.uses, base=base.name, scored=True)
            unknowns[term.name] = place(term, curve)

    if not is_known(model.weights):
        keys = tuple(f"{name}.weight" for name in model.names)
        add(WEIGHTS, Unknown(WEIGHTS, "weights", domains.PROBABILITY, keys), model.weights, has_closed_slopes=False)
    for c, (name, family) in enumerate(model.components.items()):
        for parameter, form in family.forms.items():
            key, use = f"{name}.{parameter}", (c, parameter)
            identity = ("tie", form.tie) if isinstance(form, Global) and form.tie is not None else key
            if identity in unknowns:
                tied = unknowns[identity]
                unknowns[identity] = replace(tied, keys=(*tied.keys, key), uses=(*tied.uses, use))
            elif isinstance(form, Mixing):
                unknowns[key] = Unknown(key, "mixing", family.domains[parameter], (key,), (use,))
            elif not is_known(form):
                # Beside an unknown shape, a parameter's own curvature would follow that shape's noise.
                has_shape = (family.unknown_density and not by_distance) or any(map(has_mixing, family.forms.values()))
                is_scored = has_shape and getattr(form, "tie", None) is None
                unknown = Unknown(key, "parameter", family.domains[parameter], (key,), (use,), scored=is_scored)
                add(
                    identity,
                    unknown,
                    form,
                    has_closed_slopes=family.closed_form((parameter,), (parameter,)) is not None,
                )
        if isinstance(family, Shifted):
            key = f"{name}.effects"
            unknowns[key] = Unknown(key, "effects", domains.NONNEGATIVE, (key,), ((c, "effects"),))
        elif family.unknown_density:
            key, tie = f"{name}.density", getattr(family, "tie", None)
            first = Unknown(key, "density" if by_distance else "kernel", domains.NONNEGATIVE, ())
            shape = unknowns.get(identity := key if tie is None else ("density", tie), first)
            unknowns[identity] = replace(shape, keys=(*shape.keys, key), uses=(*shape.uses, (c, "density")))
            if not by_distance:
                unknowns[shape.name + BANDWIDTH] = Unknown(shape.name + BANDWIDTH, "bandwidth", domains.SCALE, ())
    for number, window in enumerate(windows):
        if isinstance(window.covariate, Index):
            unknowns[INDEX] = Unknown(INDEX, "index", domains.REAL, (INDEX,), smoother=number)

    return Structure(
        model.names, tuple(map(_blank, model.families)), tuple(unknowns.values()), _alike(model), behaviour
    )


def _blank(family: Family) -> Family:
    """Without its numbers, which would make every new value a new program."""
    if isinstance(family, Shifted):
        return Shifted(family.base, DEFAULT_GAP)
    return family.with_forms(**{p: "known" if is_known(form) else Global() for p, form in family.forms.items()})


def _has_a_profile(model: Mixture) -> bool:
    """Whether one symmetric density can be profiled out of the Hellinger distance to the response's own density."""
    unknown = [family for family in model.families if family.unknown_density]
    is_continuous = all(family.support in ("real", "positive") for family in model.families)
    is_plain = all(isinstance(form, float | Global) for form in model.forms.values())
    return len(unknown) == 1 < len(model.names) and not isinstance(unknown[0], Shifted) and is_continuous and is_plain


def _alike(model: Mixture) -> tuple[tuple[int, ...], ...]:
    groups: dict[object, list[int]] = {}
    for c, family in enumerate(model.families):
        is_baseline = c == 0 and isinstance(model.weights, Sum) and bool(model.weights.offsets)
        weight = model.weights[c] if isinstance(model.weights, tuple) else is_baseline
        groups.setdefault((family, weight), []).append(c)
    return tuple(tuple(group) for group in groups.values() if len(group) > 1)


def find_reduction(
    model: Mixture, structure: Structure, dataset: Dataset, known: dict[str, np.ndarray]
) -> tuple[Reduction | None, np.ndarray | None, dict[str, np.ndarray]]:
    """The reduction that applies, each row's pattern, and each pattern's known values."""
    plain = (
        all(u.is_formula and u.design is None and not u.scored for u in structure.unknowns)
        and len(structure.smoothers) <= 1
    )
    if not structure.is_discrete or not plain or structure.labels_are_seen:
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
