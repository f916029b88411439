"""Starts for Hellinger fits: likelihood fits to the histogram, with a bell in place of an unknown density.

A faint uniform part absorbs outliers, so they neither drag a component nor decide between starts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.labelling import mix
from semimix_jax.core.problem import State
from semimix_jax.core.structure import WEIGHTS, Structure
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.maximise import maximise
from semimix_jax.solve.starts import flat_state, uniform

START_LEVELS = (0.9, 0.1, 0.7, 0.3, 0.995, 0.005)  # quantiles at which to seek a signal, common or rare
_STEPS = 50  # plain EM steps, enough to rank the starts
_OUTLIER_SHARES = (1e-3, 0.1)  # the uniform part can neither vanish nor take over
_FAR = 3.5  # robust standard deviations from the median
_FEWEST_ROWS = 5  # a thinner component costs its start a unit for each row it lacks


class Bells(NamedTuple):
    """A step of a fit to a histogram. The uniform part comes after the components."""

    state: State
    groups: Float[Array, "parts points"]
    weights: Float[Array, " parts"]
    log_densities: Float[Array, "parts points"]
    log_density: Float[Array, " points"]

    @classmethod
    def first(cls, state: State, groups: Array) -> "Bells":
        return cls(state, groups, jnp.zeros(len(groups)), jnp.zeros(groups.shape), jnp.zeros(groups.shape[1]))

    def thinness(self, size: Array) -> Array:
        """How many rows the thinnest component lacks."""
        return jnp.maximum(_FEWEST_ROWS - size * jnp.min(self.weights[:-1]), 0)


def signal_among(structure: Structure) -> int | None:
    """The component that a bell stands in for."""
    return next((c for c, family in enumerate(structure.families) if family.unknown_density), None)


def no_narrower_than(evaluation: Evaluation, bandwidth: Array) -> Evaluation:
    """For `bell_step`, whose bells are at least `bandwidth` wide, and its other components half that."""
    return replace(evaluation, problem=evaluation.problem._replace(spread=bandwidth, scale_floor=0.5))


def bell_step(evaluation: Evaluation, points: Array, last: Bells, hold: Callable[[State], State] = dict) -> Bells:
    """An M-step, which `hold` may overrule, and an E-step. The observations are `points`, with their shares."""
    structure, signal = evaluation.structure, signal_among(evaluation.structure)
    count, shares = len(structure.names), last.groups * evaluation.frequency
    parametric = [u for u in structure.formulas if all(c != signal for c, _ in u.uses)]
    state = hold(maximise(evaluation.at(last.state), list(shares[:count]), parametric))
    bell = flat = jnp.full(len(points), -jnp.log(points[-1] - points[0]))
    if signal is not None:
        (name,) = structure.families[signal].domains
        share, key = ratio(shares[signal], shares[signal].sum()), structure.key(signal, name)
        if center := structure.supplier(key):
            state = hold(state | {center.name: share @ points})
        squares = (points - evaluation.at(state).values[key]) ** 2
        variance = jnp.maximum(share @ squares, evaluation.problem.spread**2)
        bell = -0.5 * (squares / variance + jnp.log(2 * jnp.pi * variance))
    values, outlying = evaluation.at(state).values, jnp.clip(shares[count].sum(), *_OUTLIER_SHARES)
    weights = [*((1 - outlying) * values[f"{name}.weight"] for name in structure.names), outlying]
    logs = [*(bell if c == signal else evaluation.at(state).log_density_of(c) for c in range(count)), flat]
    log_density, posterior = mix(logs, weights)
    return Bells(state, jnp.stack(posterior), jnp.stack(weights), jnp.stack(logs), log_density)


def bell_start(
    evaluation: Evaluation, points: Array, size: Array, noise: Array, number: Array, voice: float
) -> tuple[State, Array]:
    """Start `number` and its score, a log-likelihood of `size` rows in which a few far ones count for `voice` each."""
    structure, problem, shares = evaluation.structure, evaluation.problem, evaluation.frequency
    count, random = len(structure.names), uniform(noise[:, 0])
    evaluation = no_narrower_than(evaluation, problem.lattice.bandwidth)
    far = jnp.abs(points - points[jnp.argmax(jnp.cumsum(shares) >= 0.5 * shares.sum())]) > _FAR
    stray = far & (shares @ far < 0.05)  # many far rows make a component of their own
    level = jnp.where(number < len(START_LEVELS), jnp.array(START_LEVELS)[number % len(START_LEVELS)], random[0])
    first = Bells.first(flat_state(structure, problem), first_groups(evaluation, stray, level, random[1:]))
    bells = jax.lax.fori_loop(0, _STEPS, lambda _, last: bell_step(evaluation, points, last), first)
    score = size * (shares * jnp.where(stray, voice, 1)) @ bells.log_density - bells.thinness(size)
    state = bells.state
    if WEIGHTS in state:
        state[WEIGHTS] = 0.998 * state[WEIGHTS] + 0.002 / count
    return state, score


def first_groups(evaluation: Evaluation, stray: Array, level: Array, other_levels: Array) -> Array:
    """The signal, or else the first component, takes the rows around a quantile, and the others share the rest.

    Strays are outliers.
    """
    shares, first = evaluation.frequency, signal_among(evaluation.structure) or 0
    reached = jnp.cumsum(shares) / shares.sum()
    near = jnp.abs(reached - level) <= jnp.minimum(level, 1 - level) * 1.001
    near |= jnp.arange(len(shares)) == jnp.argmax(reached >= level)
    rest = jax.nn.softmax(-50 * (reached - other_levels[:, None]) ** 2, axis=0) * jnp.where(near, 0.1, 1)
    is_extreme = jnp.minimum(level, 1 - level) < 0.01
    outlying = jnp.where(stray & ~(near & is_extreme), 0.999, 1e-3)
    groups = jnp.concatenate([rest[:first], 1 - rest.sum(axis=0, keepdims=True), rest[first:]])
    return jnp.concatenate([groups * (1 - outlying), outlying[None]])
