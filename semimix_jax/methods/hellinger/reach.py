"""How far each component of a Hellinger fit reaches. Rows beyond them all are set aside before the fit.

The distance alone does not ignore them: a symmetric density takes them in, and pays with a mirror image that lands
among the other rows. The reach comes from pilot fits like those of `bells.py`, on a wide grid of their own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.problem import Problem, State, endless_reach, within_reach
from semimix_jax.core.structure import Structure
from semimix_jax.methods.hellinger.bells import Bells, bell_step, first_groups, no_narrower_than, signal_among
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.safe import namespace, ratio, weighted_quantiles
from semimix_jax.numerics.smoothing.density import LEAST_COVERAGE, WIDEST_SPAN, bin_linearly
from semimix_jax.solve.starts import flat_state

_FEW = 1 - LEAST_COVERAGE  # a greater share of the rows is a group, not outliers
_MOST_ASIDE = 0.1  # a pilot that leaves out more has failed to describe the data
# Distances in spreads, each with the share of lonely rows that may pass. A normal row is lonely past 3.6, or 4.6.
_LONELINESS = {2.0: 0.005, 3.0: 0.0}
_POINTS, _POINTS_PER_SPREAD = 1024, 8
_STEPS, _HELD_STEPS = 30, 10
_FAINT_SHARE = 1e-6  # of every point, so that no component begins empty
# The quantile at which a pilot seeks a signal, and the share of each tail that it first takes for outliers.
_UPPER_PILOTS = ((0.9, _FEW), (0.7, _FEW), (0.995, _FEW), (0.98, _FEW / 2), (0.9, 0.0))
_SPREAD_OUT_TAILS = (0.005, _FEW / 2)  # the same share, for pilots that space their components evenly
# A parametric component reaches to where it expects this many rows further out: 4.2 normal spreads, or more in
# a large sample. A small sample counts as one of `_LEAST_ROWS`, which allows for the error of its spread.
_ROWS_BEYOND, _LEAST_ROWS = 0.05, 4000
# An unknown density reaches this many standard deviations of its rows' distances beyond their mean distance: 5.6
# spreads if it is normal, 9 scales if Laplace, and 2.8 half-widths if uniform.
_DEVIATIONS = 8.0
_GAP = 2.5  # in its own spreads; a stretch with no rows that is this wide ends its tail sooner, halfway across
# A far group's gain in likelihood is muted, and past `_CLEAR_GAIN` grows as its logarithm. So it outweighs what chance
# puts among the other rows, but never a real signal there, whose gain grows with their number. So the more rows there
# are beyond `_SMALL_SAMPLE`, the less muting a real signal needs.
_VOICE, _CLEAR_GAIN, _SMALL_SAMPLE = 0.12, 6.0, 250


def has_lonely_rows(problem: Problem) -> Flag:
    """Whether some rows have few others near them. Without any, no pilot is needed, or compiled."""
    xp, weights = namespace(problem.rows.y, problem.rows.frequency), problem.rows.weights
    values = xp.where(weights > 0, problem.rows.y, xp.inf)
    order = xp.argsort(values)
    values, weights = values[order], weights[order]
    below, found = xp.concatenate([xp.zeros(1), xp.cumsum(weights)]), np.False_
    for distance, share in _LONELINESS.items():
        first, end = (xp.searchsorted(values, values + sign * distance * problem.spread) for sign in (-1, 1))
        is_lonely = below[end] - below[first] < _FEW * below[-1]
        found = found | (weights @ is_lonely > share * below[-1])
    return found


def find_reach(structure: Structure, problem: Problem, given: State) -> Float[Array, "components 2"]:
    """Each component's reach in the best of several pilots, which begin at any `given` values."""
    points, size = _grid(problem), problem.rows.weights.sum()
    spacing = points[1] - points[0]
    shares = bin_linearly((problem.rows.filled - points[0]) / spacing, problem.rows.weights, _POINTS) / size
    evaluation = no_narrower_than(Evaluation.of(structure, problem, points, shares, {}), 2 * spacing)
    given = {u.name: given[u.name] for u in structure.formulas if u.name in given}

    def advance(step: Array, last: Bells) -> Bells:
        def hold(state: State) -> State:
            return state | {name: jnp.where(step < _HELD_STEPS, value, state[name]) for name, value in given.items()}

        return bell_step(evaluation, points, last, hold)

    def pilot(groups: Array) -> tuple[Array, Array, Array]:
        bulk = problem.with_rows(y=points, frequency=shares * (groups[-1] < 0.5), present=jnp.ones(_POINTS, bool))
        bells = jax.lax.fori_loop(0, _STEPS, advance, Bells.first(flat_state(structure, bulk), groups))
        return _reach(evaluation.at(bells.state), points, bells, size), bells.log_density, bells.thinness(size)

    reaches, log_densities, thinness = jax.vmap(pilot)(_pilot_groups(evaluation, points))
    is_beyond = ~jax.vmap(within_reach, (None, 0))(points, reaches)
    reach = reaches[jnp.argmax(_scores(size * shares, spacing, log_densities, is_beyond) - thinness)]
    aside = problem.rows.weights @ ~within_reach(problem.rows.filled, reach)
    return jnp.where((aside > 0) & (aside <= _MOST_ASIDE * size), reach, endless_reach(len(structure.names)))


def _grid(problem: Problem) -> Array:
    """Points around the bulk of the rows, as far either way as a lattice could stretch."""
    low, high = weighted_quantiles(problem.rows.filled, problem.rows.weights, [_FEW, 1 - _FEW])
    width = jnp.maximum(3 * (high - low), 2 * WIDEST_SPAN * problem.lattice.bandwidth)
    spacing = jnp.maximum(problem.spread / _POINTS_PER_SPREAD, width / _POINTS)
    return (low + high) / 2 + spacing * (jnp.arange(_POINTS) - _POINTS / 2)


def _pilot_groups(evaluation: Evaluation, points: Array) -> Float[Array, "pilots parts points"]:
    """First memberships. Splits by rank find groups that overlap, and splits by value several small far ones."""
    shares, count = evaluation.frequency, len(evaluation.structure.names)
    ranks, middles = (jnp.cumsum(shares) - shares / 2) / shares.sum(), (np.arange(count - 1) + 0.5) / max(count - 1, 1)

    def strays(tail: Array) -> Array:
        return jnp.minimum(ranks, 1 - ranks) < tail

    def by_rank(level: Array, tail: Array) -> Array:
        return first_groups(evaluation, strays(tail), level, jnp.asarray(middles))

    def by_value(tail: Array) -> Array:
        stray = strays(tail)
        low, high = points.min(where=~stray, initial=points[-1]), points.max(where=~stray, initial=points[0])
        nearest = jnp.round((count - 1) * ratio(points - low, high - low))
        return jnp.vstack([(nearest == np.arange(count)[:, None]) & ~stray, stray]) + _FAINT_SHARE

    levels, tails = np.transpose([*_UPPER_PILOTS, *((1 - level, tail) for level, tail in _UPPER_PILOTS)])
    ranked = jax.vmap(by_rank)(jnp.asarray(levels), jnp.asarray(tails))
    if count < 3:  # there is room for one far group at most
        return ranked
    upwards = jax.vmap(by_value)(jnp.array(_SPREAD_OUT_TAILS))
    downwards = upwards[:, np.append(np.arange(count)[::-1], count)]
    return jnp.concatenate([ranked, upwards, downwards])


def _reach(evaluation: Evaluation, points: Array, bells: Bells, size: Array) -> Float[Array, "components 2"]:
    spacing, masses = points[1] - points[0], jax.nn.softmax(bells.log_densities[:-1], axis=1)
    least = _ROWS_BEYOND / jnp.maximum(size * bells.weights[:-1, None], _LEAST_ROWS)
    masses *= np.pad(np.ones(_POINTS - 2), 1, constant_values=_POINTS / 2)  # the ends take a Cauchy tail beyond them
    below, above = (jnp.sum(jax.lax.cumsum(masses, 1, reverse=way) < least, axis=1) for way in (False, True))
    below, above = (jnp.where(count > 0, spacing * (count - 1), -jnp.inf) for count in (below, above))
    reach = jnp.stack([points[0] + below, points[-1] - above], axis=1)
    if (signal := signal_among(evaluation.structure)) is None:
        return reach
    (center,) = parameters_of(evaluation.structure, signal, evaluation.values).values()
    return reach.at[signal].set(_signal_reach(center, points, evaluation.frequency, bells.groups[signal]))


def _signal_reach(center: Array, points: Array, shares: Array, memberships: Array) -> Float[Array, " 2"]:
    """From the signal's own rows, since a bell's tail would cut a heavy one short and run far past a light one."""
    own, distances = ratio(shares * memberships, shares @ memberships), jnp.abs(points - center)
    mean, spacing = own @ distances, points[1] - points[0]
    deviation = jnp.sqrt(jnp.maximum(own @ (distances - mean) ** 2, spacing**2))
    gap = _GAP * jnp.hypot(mean, deviation)

    def radius(side: int) -> Array:
        offsets, is_held = side * (points - center)[::side], shares[::side] > 0
        next_held = jax.lax.cummin(jnp.where(is_held, offsets, jnp.inf), reverse=True)
        begins_gap = (next_held - offsets > gap) & (offsets > mean + deviation)
        middles = jnp.where(begins_gap, (offsets + next_held) / 2, jnp.inf)
        return jnp.minimum(mean + _DEVIATIONS * deviation, middles.min())

    return center + jnp.stack([-radius(-1), radius(1)])


def _scores(
    counts: Float[Array, " points"],
    spacing: Array,
    log_densities: Float[Array, "pilots points"],
    is_beyond: Bool[Array, "pilots points"],
) -> Float[Array, " pilots"]:
    """Each pilot's log-likelihood on the rows that all explain, and a little for the rows that some set aside."""
    is_disputed = jnp.any(is_beyond & (is_beyond @ counts <= _FEW * counts.sum())[:, None], axis=0)
    agreed = jnp.where(is_disputed, 0, counts)
    mass = spacing * jnp.exp(log_densities) @ ~is_disputed
    on_agreed = log_densities @ agreed - agreed.sum() * jnp.log(mass)
    gain = log_densities @ counts - on_agreed
    voice = _VOICE * jnp.sqrt(jnp.maximum(counts.sum() / _SMALL_SAMPLE, 1))
    scores = on_agreed + _CLEAR_GAIN * jnp.arcsinh(voice * (gain - jnp.nanmin(gain)) / _CLEAR_GAIN)
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)
