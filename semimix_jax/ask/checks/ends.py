"""Doubts about estimates at an end of their range, or on their way to one.

The functions that find them serve a fit's own warnings and, through `support.py`, those of its answers.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.ask.checks.evidence import Evidence, Examined, HasSolution, Hits
from semimix_jax.core.problem import Rows
from semimix_jax.core.structure import INITIAL, OFFSET
from semimix_jax.core.unknown import BOUNDARY, Unknown
from semimix_jax.data.codings import Levels
from semimix_jax.errors import listed
from semimix_jax.infer.ends import at_a_limit, near_zero, with_linked_slopes
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.kernels.checks import heights_of_curves
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import anywhere, namespace
from semimix_jax.solve.em_rules import em_rules_of

_SATURATED, _RUN_OFF = 12.0, 25.0  # on the link scale: as good as at the end of the range, and beyond any real value


class End(NamedTuple):
    """The subject of a doubt: an unknown, or one of the weights, at a value."""

    unknown: Unknown
    key: str
    value: float


def on_a_boundary(fit: HasSolution) -> dict[End, AnyArray]:
    """The values at a closed end. A weight of 1 is told by the others' 0."""
    hits = {}
    for unknown in (u for u in fit.program.estimator.structure.formulas if u.has_closed_end):
        domain, values = unknown.domain, unknown.by_key(fit.state[unknown.name])
        for key in unknown.keys if unknown.by_component else unknown.keys[:1]:
            hits[End(unknown, key, domain.lower)] = values[key] < domain.lower + BOUNDARY
            if not unknown.by_component:
                hits[End(unknown, key, domain.upper)] = values[key] > domain.upper * (1 - BOUNDARY)
    return _where_shown(fit, hits)


def at_the_floor(fit: HasSolution) -> dict[End, AnyArray]:
    return _ends(fit, {u: hits for u, hits in _at_limits(fit).items() if u.domain.is_spread})


def at_the_ceiling(fit: HasSolution) -> dict[End, AnyArray]:
    return _ends(fit, {u: hits for u, hits in _at_limits(fit).items() if not u.domain.is_spread}, np.inf)


def nearly_zero(fit: HasSolution) -> dict[End, AnyArray]:
    """Values that may have run to an open end at 0. Only the information can tell."""
    return _ends(fit, _by_unknown(fit, near_zero(fit.program, fit.state)))


def _at_limits(fit: HasSolution) -> dict[Unknown, AnyArray]:
    return _by_unknown(fit, at_a_limit(fit.program, fit.state))


def _by_unknown(fit: HasSolution, hits: Mapping[str, AnyArray]) -> dict[Unknown, AnyArray]:
    return {u: hits[u.name] for u in fit.program.estimator.structure.formulas if u.name in hits}


def _ends(fit: HasSolution, hits: Mapping[Unknown, AnyArray], value: float = 0.0) -> dict[End, AnyArray]:
    return _where_shown(fit, {End(unknown, listed(unknown.keys), value): mask for unknown, mask in hits.items()})


def _where_shown(fit: HasSolution, hits: dict[End, AnyArray]) -> dict[End, AnyArray]:
    """An empty window holds a stand-in."""
    return {end: mask & ~end.unknown.in_empty_windows(fit.empty) for end, mask in hits.items()}


def where_informed(find: Callable[[HasSolution], dict[End, AnyArray]]) -> Callable[[Evidence], Hits]:
    """A predicate that passes over ends which mean nothing.

    Those are in a component with no rows, of a signal's weight, or of a first label, which one chain always makes sure.
    """

    def predicate(evidence: Evidence) -> Hits:
        lost, is_test = evidence.without_rows, em_rules_of(evidence.structure).may_find_nothing
        return {
            end: mask & ~namespace(lost[end.unknown.name]).asarray(lost[end.unknown.name])
            for end, mask in find(evidence).items()
            if not (is_test and end.unknown.by_component and end.unknown.is_constant) and end.unknown.name != INITIAL
        }

    return predicate


def explain_end(examined: Examined, end: End, hits: np.ndarray) -> Iterator[str]:
    yield from _sentence(examined.estimate, end, hits)


def closed_end_sentences(estimate: Estimate, unknowns: Container[Unknown]) -> list[str]:
    found = on_a_boundary(estimate).items()
    return [text for end, hits in found if end.unknown in unknowns for text in _sentence(estimate, end, hits)]


def open_end_sentences(estimate: Estimate, unknowns: Container[Unknown]) -> list[str]:
    found = (at_the_floor(estimate) | at_the_ceiling(estimate) | nearly_zero(estimate)).items()
    return [text for end, hits in found if end.unknown in unknowns for text in _sentence(estimate, end, hits)]


def _sentence(estimate: Estimate, end: End, hits: AnyArray) -> Iterator[str]:
    unknown, domain = end.unknown, end.unknown.domain
    if is_open_zero := end.value == 0 and domain.open_below and not domain.is_spread:
        hits = hits & estimate.run_to_zero.get(unknown.name, False)
    if not np.any(hits):
        return
    where = ""
    if np.ndim(hits):
        where = f" at {hits.sum()} of {np.sum(~unknown.in_empty_windows(estimate.empty))} grid points"
    if is_open_zero:
        yield (
            f"{end.key} is at its lower limit of 0{where}: any smaller value fits as well, so its standard error is "
            "infinite, as are those of any parameters that follow it there. Give it a known value, or use another "
            "family."
        )
    elif domain.is_spread:
        yield (
            f"{end.key} is at the variance floor{where}: the component has collapsed onto tied or too few values. Use "
            "fewer components or a larger bandwidth; if the spread is real, lower scale_floor=."
        )
    elif end.value < np.inf:
        yield (
            f"{end.key} is on its boundary of {end.value:g}{where}. The usual standard error does not apply there: "
            "rely on the one-sided limits, or on sm.bootstrap."
        )
    elif domain.at_ceiling:
        yield (
            f"{end.key} is as good as infinite{where}: the data show no overdispersion, and the fit has ended at "
            f"{domain.at_ceiling}. Use that simpler family."
        )
    else:
        yield (
            f"{end.key} is on its boundary of {domain.ceiling:g}{where}, which is as good as infinite, and so is its "
            "standard error. Give it a known value, or use a simpler family."
        )


def saturated(evidence: Evidence) -> Hits:
    """Whether any row has a parameter as good as at an end, as it must if predictors separate the rows."""
    rows, heights = evidence.program.problem.rows, heights_of_curves(evidence.structure, evidence.state)
    found = (
        heights[unknown] > _RUN_OFF
        if unknown in heights
        else (_depths(unknown, evidence.state[unknown.name], rows) > _SATURATED) & (rows.weights > 0)
        for unknown in with_linked_slopes(evidence.structure)
    )
    return {None: anywhere(found)}


def _depths(unknown: Unknown, value: Array, rows: Rows) -> Float[AnyArray, "ends rows"]:
    """How far each row's parameter lies towards an end of its range, on the link scale."""
    assert unknown.design is not None
    linked = namespace(value).atleast_2d(value @ rows.designs[unknown.design])
    if (offset := rows.known.get(unknown.name + OFFSET)) is not None:
        linked = linked + offset * (np.arange(len(linked)) >= unknown.by_component)[:, None]
    if unknown.by_component:  # a weight is near 0, or all but the greatest are
        gaps = linked.max(axis=0) - linked
        return namespace(gaps).vstack([gaps, namespace(gaps).sort(gaps, axis=0)[1:2]])
    has_two_ends = unknown.domain.link == "logit" or unknown.domain.ceiling < np.inf
    return abs(linked) if has_two_ends else -linked


def explain_separation(examined: Examined, *_: object) -> Iterator[str]:
    yield from separation_sentences(examined.estimate)


class _Separation(NamedTuple):
    """A level or a predictor that separates the rows; and the component, if all that happens is that they lack it."""

    cause: str
    lacked: str | None = None


def separation_sentences(estimate: Estimate) -> Iterator[str]:
    """Predictors separate the rows if some have a parameter at the end of its range, and the rest cannot fix it."""
    found = {u.name: _separations(estimate, u) for u in with_linked_slopes(estimate.job.structure)}
    if names := [name for name, own in found.items() if any(each.lacked is None for each in own)]:
        causes = [each.cause for own in found.values() for each in own if each.lacked is None]
        yield (
            f"Some coefficients of {listed(names)} are running off to infinity: the responses are all at an extreme "
            f"for {listed(causes)}, which separates the rows. Their standard errors are infinite, and the others "
            "hold. Drop or pool those rows."
        )
    structure = estimate.job.structure
    for name, own in found.items():
        for lacked in dict.fromkeys(each.lacked for each in own if each.lacked is not None):
            levels = [each.cause for each in own if each.lacked == lacked]
            is_atom = structure.names.index(lacked) == structure.atom
            what, why = ("Zero", "no excess zeros") if is_atom else (repr(lacked), "no rows that it explains better")
            yield (
                f"{listed(levels).replace('the', 'The', 1)} need{'s' * (len(levels) == 1)} no {what}: with {why}, "
                f"the weight of {lacked!r} there is 0. So some coefficients of {name} are running off to infinity, and "
                "have infinite standard errors. The other estimates and the predictions hold. Keep the rows; for "
                "finite coefficients, merge such a level with another in the weights' column."
            )


def _separations(estimate: Estimate, unknown: Unknown) -> list[_Separation]:
    assert unknown.design is not None
    dataset, rows, value = estimate.job.dataset, estimate.program.problem.rows, estimate.state[unknown.name]
    declared, structure = designs_of(estimate.job.model)[unknown.design], estimate.job.structure
    named = list(map(repr, declared.predictors or declared.columns(dataset.columns))) or ["the intercept"]
    if unknown in (heights := heights_of_curves(structure, estimate.state)):
        return list(map(_Separation, named)) if heights[unknown] > _RUN_OFF else []
    used = np.flatnonzero(dataset.weights)
    design, found = rows.designs[unknown.design][:, used], list[_Separation]()
    # All rows may be near an end because events are rare. But then all of them together still expect some.
    beyond_rare_events = np.clip(np.log(dataset.weights.sum() / 1e-3), _SATURATED, _RUN_OFF)
    for end, depth in enumerate(_depths(unknown, value, rows)[:, used]):
        is_extreme = depth > (_SATURATED if depth.min() < _SATURATED else beyond_rare_events)
        if not is_extreme.any() or np.linalg.eigvalsh((design * ~is_extreme) @ design.T)[0] >= 1e-6:
            continue
        levels = {
            f"the level {level!r} of {name!r}": dataset.y[used][is_own].any()
            for name in dict.fromkeys(declared.columns(dataset.columns))
            if isinstance(coding := dataset.codings[name], Levels) and not is_extreme.all()
            for k, level in enumerate(coding.levels)
            if is_extreme[is_own := dataset.columns[name][used] == k].all()
        }
        lacked = structure.names[end] if unknown.by_component and end < len(structure.names) else None
        if levels and unknown.by_component and lacked is None:  # that all weights but one are 0 has been told
            continue
        found += [_Separation(level, lacked if has_amounts else None) for level, has_amounts in levels.items()]
        found += [] if levels else map(_Separation, named)
    return found
