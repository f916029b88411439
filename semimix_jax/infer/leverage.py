"""How the information about each unknown is shared among the rows, or among the clusters.

At the estimate, an unknown is a weighted least squares fit to its rows' scores, once for each grid point if it is a
curve. That working regression says how much of the variance the fit takes out of its own residuals, where the
sandwich cannot see it (Bell & McCaffrey, 2002). With m cases of equal weight the share is 1 / m.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.cases import Cases
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.regression import Regression, slope_ridge
from semimix_jax.core.ridge import regression_of
from semimix_jax.core.unknown import BOUNDARY, Unknown
from semimix_jax.core.working import working_values
from semimix_jax.numerics.arrays import Flag, StateMatrix
from semimix_jax.numerics.blocks import total_in_blocks
from semimix_jax.numerics.linear_algebra import invert_positive
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import anywhere, ratio
from semimix_jax.numerics.smoothing.smoother import Windows
from semimix_jax.runtime.executables import compiled_once

FEW = 2.5  # an effective number of rows or clusters that rounds to two
TIED = 1e-8  # of the expected variance; residuals so small are rounding
_LARGEST_VARIANCE = 100.0  # of a row's predictor; that of a level with no events would swamp the others in rounding


class Leverage(NamedTuple):
    """Covariances of an unknown's coefficients on the link scale: grid points by coefficients by coefficients.

    Attributes:
        expected: What the information implies.
        lost: The part of that which no residual shows.
        observed: What the residuals of single rows imply, less what half an event would give. On a log or logit
            scale, information counts events: a rate from k of them has a variance of 1 / k.
    """

    expected: Array
    lost: Array
    observed: Array


class _Working(NamedTuple):
    """For each row: its case weight, and the information and the squared score of one of its cases.

    `least_events` is how many the residuals must show, which is none for a location or a shape.
    """

    weights: Array
    information: Array
    squared_score: Array
    least_events: float


@compiled_once
def leverages(
    program: Program, state: State, memberships: Float[Array, "components rows"] | None, cases: Cases
) -> dict[str, Leverage]:
    """The leverage of each global or smooth unknown, by name. Given `memberships`, it compiles no E-step."""
    evaluation, found = program.evaluate(state), {}
    shares = evaluation.shares if memberships is None else evaluation._labelling.shares_given(list(memberships))
    formulas = [u for u in evaluation.structure.formulas if u.grouping is None]  # an effect has its prior to rest on
    working = {u.name: _working(evaluation, shares, u) for u in formulas if u.base is None}
    averages: dict[int | None, dict[str, _Working]] = {}
    for unknown in formulas:
        rows = working[unknown.base or unknown.name]
        if unknown.design is None and not unknown.degree and cases.are_rows:
            averages.setdefault(unknown.smoother, {})[unknown.name] = rows
        else:
            found[unknown.name] = _of_regressions(rows, regression_of(unknown, evaluation), cases)
    for smoother, each in averages.items():
        windows = None if smoother is None else evaluation.windows[smoother]
        found |= zip(each, _of_averages(list(each.values()), windows))
    return found


def _working(evaluation: Evaluation, shares: list[Array], unknown: Unknown) -> _Working:
    """Every component that shares the unknown, or its slopes, informs it."""
    sharers = [u for u in evaluation.structure.formulas if u is unknown or (unknown.tie and u.tie == unknown.tie)]
    users = [replace(u, uses=(use,)) for u in sharers for use in u.uses] or [unknown]
    scores, information = zip(*(working_values(user, evaluation, shares) for user in users))
    per_case = ratio(jnp.ones(()), evaluation.frequency)
    squares = jnp.sum((jnp.concatenate(scores) * per_case) ** 2, axis=0)
    if unknown.by_component:  # a row has only its share of a group's draw
        squares *= ratio(evaluation.frequency, evaluation._labelling.cases)
    domain = evaluation.structure.base_of(unknown).domain
    counts_events = domain.link != "identity" and domain.ceiling == math.inf
    return _Working(evaluation.frequency, sum(information) * per_case, squares, 0.5 * counts_events)


def _of_averages(each: list[_Working], windows: Windows | None) -> list[Leverage]:
    """With one coefficient and independent rows, totals under powers of the kernel are enough.

    The unknowns of one smoother are stacked, so that their number hardly adds to the time of compiling.
    """
    weights = each[0].weights
    information = jnp.stack([rows.information for rows in each])
    squared_score = jnp.stack([rows.squared_score for rows in each])
    least_events = np.array([[rows.least_events] for rows in each])

    def totals(power: int, *statistics: Array) -> Float[Array, "statistics unknowns points"]:
        stacked = jnp.stack(statistics)
        return (stacked @ weights)[..., None] if windows is None else windows.total_to_power(stacked * weights, power)

    (mass,) = totals(1, information)
    expected, observed = totals(2, information, squared_score)
    lost, per_event = totals(3, jnp.minimum(weights, 1) * information**2, information)
    inverse = ratio(jnp.ones(()), mass)
    parts = jnp.stack([expected, lost * inverse, observed - least_events * per_event * inverse]) * inverse * inverse
    return [Leverage(*parts[:, number, :, None, None]) for number in range(len(each))]


def _of_regressions(rows: _Working, regression: Regression, cases: Cases) -> Leverage:
    design, windows, penalty = regression.design, regression.windows, regression.penalty
    if windows is None:
        whole = _of_one_regression(rows, design, 1.0, cases, 0.0 if penalty is None else jnp.asarray(penalty))
        return jax.tree.map(lambda part: part[None], whole)
    smoother = windows.smoother

    def at_grid_point(point: Array) -> Leverage:
        kernel = smoother.weights(windows.positions, point[None])[:, 0]
        if not smoother.degree:
            return _of_one_regression(rows, design, kernel, cases)
        tilted = design * smoother.in_bandwidths(windows.positions, point[None])[:, 0]
        gram = (design * kernel * rows.weights * rows.information) @ design.T
        ridge = jnp.pad(slope_ridge(smoother.kernel) * gram, (len(design), 0))
        both = _of_one_regression(rows, jnp.vstack([design, tilted]), kernel, cases, ridge)
        return jax.tree.map(lambda part: part[: len(design), : len(design)], both)

    at_once = math.gcd(len(windows.grid), 20) if 20 * design.size <= policy().cells else None
    return jax.lax.map(at_grid_point, windows.grid, batch_size=at_once)


def _of_one_regression(
    rows: _Working, design: Array, kernel: Array | float, cases: Cases, ridge: Array | float = 0.0
) -> Leverage:
    def gram(block: tuple[_Working, Array, Array | float]) -> Array:
        rows, design, kernel = block
        return (design * kernel * rows.weights * rows.information) @ design.T

    def covariances(block: tuple[_Working, Array, Array | float]) -> Array:
        """The fields of `Leverage`, for independent rows."""
        rows, design, kernel = block
        effects, information = inverse @ design * kernel, rows.weights * rows.information
        per_event = jnp.sum(effects * design, axis=0)
        hat = jnp.minimum(rows.weights, 1) * rows.information * per_event
        deducted = rows.least_events * information * jnp.minimum(per_event, _LARGEST_VARIANCE)
        weights = jnp.stack([information, information * hat, rows.weights * rows.squared_score - deducted])
        return (effects * weights[:, None]) @ effects.T

    by_row, sizes = (rows, design, kernel), design.shape[::-1]
    inverse = invert_positive(total_in_blocks(gram, by_row, *sizes) + ridge)
    leverage = Leverage(*total_in_blocks(covariances, by_row, *sizes))
    if cases.are_rows:
        return leverage
    effects, copies = inverse @ design * kernel, jnp.maximum(cases.copies(rows.weights), 1)

    def by_cluster(column: Array) -> Array:
        weighted = effects * rows.weights * rows.information * column
        return cases.totals(weighted.T)

    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        """The hat matrix is designᵀ · effects, so its blocks are summed a column at a time and never formed."""
        return total + by_cluster(columns[0]).T / copies @ by_cluster(columns[1]), None

    return leverage._replace(lost=jax.lax.scan(add, jnp.zeros_like(inverse), (design, effects))[0])


def curves_without_information(program: Program, state: State, masks: dict[str, Any], least: float) -> dict[str, Array]:
    """For the curves among some masks: which of the marked values have less information than this."""
    found = leverages(program, state, None, Cases())
    names = (curve.name for curve in program.estimator.structure.curves if curve.name in masks)
    return {name: masks[name] & (found[name].expected[:, 0, 0] > 1 / least) for name in names}


def has_thin_coefficients(program: Program, state: State, leverages: dict[str, Leverage]) -> Flag:
    """Whether a global parameter of a likelihood is thin. Then the model's own errors are a floor under them all."""
    structure = program.estimator.structure
    found: Flag = False
    if not program.estimator.is_likelihood or structure.densities or structure.penalised:
        return found
    for unknown in structure.global_formulas:
        expected, lost, _ = off_the_ends(unknown, state, leverages[unknown.name])
        to_user = np.ones((1, 1)) if unknown.design is None else program.units.transforms[unknown.design]
        found = found | ((to_user @ (expected - FEW * lost)[0] * to_user).sum(axis=1) < 0).any()
    return found


def draws_never_vary(program: Program, state: State, leverages: dict[str, Leverage], covariance: StateMatrix) -> Flag:
    """Whether every cluster holds the same draws of some labels, so that the sandwich gives their weights no error."""
    structure, variances = program.estimator.structure, Layout.of_state(state).unflatten(covariance.diagonal())
    weights = (
        [u for u in structure.global_formulas if u.by_component]
        if structure.is_parametric and not structure.priors
        else []
    )
    expected = {u.name: off_the_ends(u, state, leverages[u.name]).expected[0].trace() for u in weights}
    return anywhere(variances[name].sum() < TIED * own for name, own in expected.items())


def off_the_ends(unknown: Unknown, state: State, leverage: Leverage) -> Leverage:
    """On a boundary the limits are one-sided, and need no residuals."""
    if not unknown.has_closed_end:
        return leverage
    value = state[unknown.name]
    if unknown.by_component:  # their score limits hold however few the events
        is_inside = (value.max(axis=0) < 1 - BOUNDARY).reshape(-1, 1, 1)
        return Leverage(*(part * is_inside for part in (leverage.expected, leverage.lost, leverage.expected)))
    is_inside = ~is_on_closed_end(unknown, value).reshape(-1, 1, 1)
    return Leverage(*(part * is_inside for part in leverage))


def is_on_closed_end(unknown: Unknown, value: Array) -> Array:
    return (value < unknown.domain.lower + BOUNDARY) | (value > unknown.domain.upper - BOUNDARY)
