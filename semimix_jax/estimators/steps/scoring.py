"""Local scoring (Hastie & Tibshirani): the M-step of sums, local lines and varying slopes.

The likelihood is replaced by its quadratic approximation on the link scale, once for each row. Each term in turn is
then a weighted smooth of what the others leave, so nothing is evaluated for every row and grid point.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.model.coordinates import Coordinates, bounds
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.parts import Mixed
from semimix_jax.model.problem import Problem, State
from semimix_jax.model.structure import Structure, Unknown
from semimix_jax.numerics.linear_algebra import solve_normal_equations
from semimix_jax.numerics.safe import ratio, tiny
from semimix_jax.smoothing.kernels import kernel_constants
from semimix_jax.smoothing.smoother import Windows

LONGEST_STEP = 1.5  # on a log or logit scale, beyond which the approximation fails
_CAUTION = 1.5
_LINK_EDGE = 25.0  # a curve with no events beneath it stops here
_SLOPE_RIDGE = 0.002  # of the kernel's variance; a window with one row then gives a constant


def score(seen: Evaluation, shares: Sequence[Array], terms: Sequence[Unknown]) -> State:
    """One cycle over the terms of one parameter, or of the weights."""
    base = seen.structure.base_of(terms[0])
    # Fused with each term's interpolation, these would be computed again for each, and not vectorised.
    slopes, information = jax.lax.optimization_barrier(working_values(seen, shares, base))
    new, stride = {}, 1.0 if base.by_component else seen.structure.families[base.uses[0][0]].scoring_stride
    bound = None if base.by_component else _curvature_bound(seen, shares, base)
    for term in sorted(terms, key=lambda term: term.smoother is None):  # the intercept takes up the curves' means
        old, windows = to_link(term, seen.state[term.name]), seen.windows.get(term.smoother)  # type: ignore[arg-type]
        design = jnp.ones((1, len(information))) if term.design is None else seen.designs[term.design]

        def at_rows(coefficients: Array, windows: Windows | None = windows, design: Array = design) -> Array:
            return jnp.sum((coefficients if windows is None else windows.interpolate(coefficients)) * design, axis=1)

        before = at_rows(old)
        change = _smooth(windows, design, information, information * before + slopes) - old
        if term.base is not None:  # centred over the rows
            level = at_rows((old + change)[:, :1], design=design[:1]) @ seen.frequency / seen.frequency.sum()
            change -= level[:, None, None] * (jnp.arange(len(design)) == 0)[:, None]
        change = stride * change if bound is None else _shortened(change, windows, design, information, bound)
        if base.domain.link != "identity":
            change /= jnp.maximum(1, jnp.max(jnp.abs(change), axis=(0, 1)) / LONGEST_STEP)
        slopes -= information * (at_rows(old + change) - before)
        new[term.name] = from_link(term, old + change, seen).reshape(seen.state[term.name].shape)
    return new | {base.name: anchored(seen.structure, seen.problem, base, new[base.name])} if base.name in new else new


def anchored(structure: Structure, problem: Problem, unknown: Unknown, value: Array) -> Array:
    """Coefficients whose intercept is 0 in the user's units, if a random one takes its place."""
    if (mixing := structure.with_role("mixing")) is None or mixing.base != unknown.name:
        return value
    return value.at[0].set(problem.mixing.anchor @ value.at[0].set(1))


def working_values(seen: Evaluation, shares: Sequence[Array], base: Unknown) -> tuple[Array, Array]:
    """Each row's slope of the M-step's objective on the link scale, by component for weights; and its information."""
    if base.by_component:
        # One bound on the curvature serves all components, so that none is favoured as the baseline.
        weights = jnp.stack([jnp.broadcast_to(weight, seen.frequency.shape) for weight in seen.weights])
        return jnp.stack(shares) - seen.frequency * weights, seen.frequency * jnp.sum(weights * (1 - weights), axis=0)
    ((c, name),) = base.uses
    part: Any = seen.part(c)
    params = part.params
    value, link = jnp.broadcast_to(params[name], seen.frequency.shape), base.domain.link
    stretch = 1.0 if link == "identity" else value if link == "log" else value * (1 - value)
    _, slope = jax.jvp(
        lambda v: replace(part, params=params | {name: v}).log_smooth(seen.responses[c]),
        (value,),
        (stretch + 0 * value,),
    )
    slope = jnp.where(shares[c] > 0, slope, 0)
    information = part.information().get(name)
    if information is None:
        information = ratio(shares[c] @ slope**2, shares[c].sum())
    if isinstance(part, Mixed):  # rows differ widely in what they say, and a step that overshoots is not taken back
        information = _CAUTION * (information + slope**2) / 2
    return (shares[c] * slope)[None], shares[c] * information


def _curvature_bound(seen: Evaluation, shares: Sequence[Array], base: Unknown) -> Array | None:
    ((c, name),) = base.uses
    part: Any = seen.part(c)
    if isinstance(part, Mixed):
        return None
    bound = seen.structure.families[c]._curvature_bound(seen.responses[c], **part.params).get(name)
    return None if bound is None else jax.lax.stop_gradient(shares[c] * bound)


def _shortened(change: Array, windows: Windows | None, design: Array, information: Array, bound: Array) -> Array:
    """The step as it would be with `bound` for each row's information. It ends at the same fixed point."""
    both = _totals(windows, jnp.concatenate([design * bound, design * information])[:, None] * design)
    size = len(design)
    totals = [jnp.concatenate([one[:size], jnp.sum(one[size:] * change[:, None], axis=2)]) for one in both]
    return least_squares(totals, None if windows is None else windows.smoother.kernel)


def _totals(windows: Windows | None, statistics: Array) -> Sequence[Array]:
    return [statistics.sum(axis=-1, keepdims=True)] if windows is None else windows.moments(statistics)


def _smooth(windows: Windows | None, design: Array, weights: Array, weighted: Array) -> Array:
    """Weighted least squares in each window, for each of a stack of weighted responses."""
    totals = _totals(windows, least_squares_statistics(design, weights, weighted))
    return least_squares(totals, None if windows is None else windows.smoother.kernel)


def slope_ridge(kernel: str) -> float:
    """What a local line adds to the variance of its rows' distances, in squared bandwidths."""
    return _SLOPE_RIDGE * kernel_constants(kernel).sd ** 2


def least_squares_statistics(design: Array, weights: Array, weighted: Array) -> Array:
    return jnp.concatenate([design * weights, weighted])[:, None] * design


def least_squares(totals: Sequence[Array], kernel: str | None) -> Array:
    """The coefficients, from the totals of those statistics under each power of the distance."""
    size = totals[0].shape[1]
    gram, moment = totals[0][:size], totals[0][size:]
    if kernel is not None and len(totals) > 1:
        ridge = slope_ridge(kernel) * gram
        tilt, spread = totals[1][:size], totals[2][:size] + ridge
        gram = jnp.concatenate([jnp.concatenate([gram, tilt], axis=1), jnp.concatenate([tilt, spread], axis=1)])
        moment = jnp.concatenate([moment, totals[1][size:]], axis=1)
    return jax.vmap(lambda one: solve_normal_equations(gram, one))(moment)[:, :size]


def to_link(term: Unknown, value: Array) -> Array:
    """An entry of the state on the link scale, with axes of components, coefficients and grid points."""
    if term.design is None and term.base is None:
        value = jnp.log(jnp.maximum(value, tiny(value))) if term.by_component else Coordinates.to_real(term, value)
    sites = 1 if term.smoother is None else value.shape[-1]
    return value.reshape(len(term.keys) if term.by_component else 1, -1, sites)


def from_link(term: Unknown, value: Array, seen: Evaluation) -> Array:
    value = value - value[0] if term.by_component else value
    if term.design is not None or term.base is not None:
        return value
    if term.by_component:
        return jax.nn.softmax(jnp.clip(value, -_LINK_EDGE, _LINK_EDGE), axis=0)
    value = jnp.clip(value, -_LINK_EDGE, _LINK_EDGE) if term.domain.link == "logit" else value
    return jnp.clip(term.domain.from_real(value), *bounds(term, seen.problem.floor))
