"""Starts for Hellinger fits: likelihood fits to the histogram, with a bell in place of an unknown density.

A faint uniform part absorbs outliers, so they neither drag a component nor decide between starts.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.steps.maximise import maximise
from semimix_jax.estimators.steps.starts import flat_state, uniform
from semimix_jax.labels.independent import mix
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.problem import State
from semimix_jax.model.structure import WEIGHTS
from semimix_jax.numerics.safe import ratio

START_LEVELS = (0.9, 0.1, 0.7, 0.3, 0.995, 0.005)  # quantiles at which to seek a signal, common or rare
_STEPS = 50  # plain EM steps, enough to rank the starts
_OUTLIER_SHARES = (1e-3, 0.1)  # the uniform part can neither vanish nor take over
_FAR = 3.5  # robust standard deviations from the median
# A few far rows may be outliers or a rare signal. Muted, they decide the score only if the bulk shows no signal.
_VOICE_OF_STRAYS = 0.3
_FEWEST_ROWS = 5  # a thinner component costs its start a unit for each row it lacks


def bell_start(evaluation: Evaluation, points: Array, noise: Array, number: Array) -> tuple[State, Array]:
    """Start `number` and its score, a log-likelihood. The observations are the lattice's points, with their shares."""
    structure, problem = evaluation.structure, evaluation.problem
    count, size, bandwidth = len(structure.names), problem.rows.weights.sum(), problem.lattice.bandwidth
    evaluation = replace(evaluation, problem=problem._replace(spread=bandwidth, scale_floor=0.5))
    signal = next((c for c, family in enumerate(structure.families) if family.unknown_density), None)
    parametric = [u for u in structure.formulas if all(c != signal for c, _ in u.uses)]
    flat = jnp.full(len(points), -jnp.log(points[-1] - points[0]))
    far = (
        jnp.abs(points - points[jnp.argmax(jnp.cumsum(evaluation.frequency) >= 0.5 * evaluation.frequency.sum())])
        > _FAR
    )
    stray = far & (evaluation.frequency @ far < 0.05)  # many far rows make a component of their own

    def fit_bell(state: State, shares: Array, signal: int) -> tuple[State, Array]:
        (name,) = structure.families[signal].domains
        share, key = ratio(shares, shares.sum()), structure.key(signal, name)
        if center := structure.supplier(key):
            state = state | {center.name: share @ points}
        squares = (points - evaluation.at(state).values[key]) ** 2
        variance = jnp.maximum(share @ squares, bandwidth**2)
        return state, -0.5 * (squares / variance + jnp.log(2 * jnp.pi * variance))

    def advance(_: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, groups, _score = carry
        shares = groups * evaluation.frequency
        state, bell = maximise(evaluation.at(state), list(shares[:count]), parametric), flat
        if signal is not None:
            state, bell = fit_bell(state, shares[signal], signal)
        values, outlying = evaluation.at(state).values, jnp.clip(shares[count].sum(), *_OUTLIER_SHARES)
        weights = [*((1 - outlying) * values[f"{name}.weight"] for name in structure.names), outlying]
        logs = [bell if c == signal else evaluation.at(state).log_density_of(c) for c in range(count)]
        log_density, posterior = mix([*logs, flat], weights)
        thinness = jnp.maximum(_FEWEST_ROWS - size * jnp.min(jnp.stack(weights[:count])), 0)
        score = size * (evaluation.frequency * jnp.where(stray, _VOICE_OF_STRAYS, 1)) @ log_density - thinness
        return state, jnp.stack(posterior), score

    groups = _first_groups(evaluation.frequency, stray, count, signal or 0, uniform(noise[:, 0]), number)
    state, _, score = jax.lax.fori_loop(0, _STEPS, advance, (flat_state(structure, problem), groups, jnp.zeros(())))
    if WEIGHTS in state:
        state[WEIGHTS] = 0.998 * state[WEIGHTS] + 0.002 / count
    return state, score


def _first_groups(shares: Array, stray: Array, count: int, first: int, random: Array, number: Array) -> Array:
    """Component `first` takes the rows around a quantile, the others share the rest, and strays are outliers."""
    reached = jnp.cumsum(shares) / shares.sum()
    level = jnp.where(number < len(START_LEVELS), jnp.array(START_LEVELS)[number % len(START_LEVELS)], random[0])
    near = jnp.abs(reached - level) <= jnp.minimum(level, 1 - level) * 1.001
    near |= jnp.arange(len(shares)) == jnp.argmax(reached >= level)
    rest = jax.nn.softmax(-50 * (reached - random[1:, None]) ** 2, axis=0) * jnp.where(near, 0.1, 1)
    is_extreme = jnp.minimum(level, 1 - level) < 0.01
    outlying = jnp.where(stray & ~(near & is_extreme), 0.999, 1e-3)
    groups = jnp.concatenate([rest[:first], 1 - rest.sum(axis=0, keepdims=True), rest[first:]])
    return jnp.concatenate([groups * (1 - outlying), outlying[None]])
