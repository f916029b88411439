"""Starting values, from the data and random noise alone.

Rows are first sorted into groups by a quick mixture of least-squares splines, which finds curves that cross
as well as curves that run side by side. One M-step then turns the groups into parameters of any family.
"""

from collections.abc import Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.labelling import mix
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Guess, smoothers_of
from semimix_jax.numerics.linear_algebra import solve_normal_equations
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.maximise import has_closed_form, maximise
from semimix_jax.solve.priors import first_parameters

_SPLINE_PIECES = 6  # enough for two or three bends, and too few to follow noise
_SPLINE_STEPS = 12  # groups have mostly settled by then
_NUMERICAL_STEPS = 6  # Newton steps from a family's guess to near its maximum
# Narrow components are sought at these widths, in a histogram of the standardised residuals.
_PEAK_WIDTHS, _PEAK_REACH, _PEAK_CELLS = (0.03, 0.1), 3.0, 128


def flat_state(structure: Structure, problem: Problem, number: Array | int = 0) -> State:
    """Equal weights, and each family's guess as a constant, for start `number`."""
    rows, count = problem.rows, len(structure.names)
    weights = rows.weights if structure.atom is None else rows.weights * (rows.y != 0)
    mean = ratio(weights @ rows.filled, weights.sum(), 1.0)
    sd = jnp.sqrt(ratio(weights @ (rows.filled - mean) ** 2, weights.sum(), 1.0)) + problem.floor
    plain = Guess(structure.families, mean, sd, np.full(count, 1 / count))
    guess = em_rules_of(structure).guess(structure, problem, plain, number)
    state = first_parameters(structure, problem)
    for unknown in structure.unknowns:
        state |= unknown.form.start(unknown, problem, guess)
    return state


def fit_to_groups(evaluation: Evaluation, groups: Sequence[Array]) -> State:
    """The M-step for given memberships, repeated where one step does not reach the maximum."""
    shares = evaluation._labelling.shares_from(groups)
    free = (*evaluation.structure.formulas, *evaluation.structure.shapes)
    if has_closed_form(evaluation.structure, free):
        return maximise(evaluation, shares, free)
    evaluation.ready()
    return jax.lax.fori_loop(
        0, _NUMERICAL_STEPS, lambda _, state: maximise(evaluation.at(state), shares, free), evaluation.state
    )


def uniform(noise: Array) -> Array:
    """Standard normal noise as uniform noise."""
    return (1 + erf(noise / 2**0.5)) / 2


def _bands(count: int) -> np.ndarray:
    """The middles of equally likely bands of a standard normal, as a column."""
    return np.array([[NormalDist().inv_cdf((k + 0.5) / count)] for k in range(count)])


def draw_groups(evaluation: Evaluation, noise: Array, number: Array) -> list[Array]:
    """Memberships for start `number`. Starts take turns at four ways of splitting the residuals."""
    structure = evaluation.structure
    count = len(structure.spread_out)
    at_atom = jnp.zeros_like(evaluation.frequency)
    if structure.atom is not None:
        at_atom = (evaluation.problem.rows.y == 0) * (0.7 if structure.is_discrete else 1.0)
    groups = jnp.ones((1, len(at_atom)))
    if count > 1:
        groups = _spline_mixture(evaluation, evaluation.frequency * (1 - at_atom), noise[:count], number)
    parts = [group * (1 - at_atom) for group in groups]
    if structure.atom is not None:
        parts.insert(structure.atom, at_atom)
    return parts


def comparable_response(evaluation: Evaluation) -> Array:
    """The response, as a share of its greatest possible value where there is one."""
    structure, y = evaluation.structure, evaluation.problem.rows.filled
    c = structure.spread_out[0]
    largest = structure.families[c].largest(**parameters_of(structure, c, evaluation.known))
    return y if largest is None else y / jnp.maximum(largest, 1)


class _Splines:
    """A mixture of least-squares splines, or of straight lines, for the response."""

    def __init__(self, evaluation: Evaluation, weights: Array) -> None:
        self.y, self.weights = comparable_response(evaluation), ratio(weights, weights.sum())
        self.basis, self.trends, self.smoothers = _basis(evaluation, self.weights)
        self.products = (self.basis[:, None] * self.basis).reshape(-1, len(self.y))
        self.bends = len(self.basis) - 1 - len(self.trends)
        self.pooled = evaluation._labelling.pooled

    def residuals(self, shares: Array, straight: Array | bool) -> Array:
        if (size := len(self.basis)) == 1:
            return self.y - ratio(shares @ self.y, shares.sum(axis=1))[:, None]
        ridge = jnp.where(jnp.arange(size) >= size - self.bends, jnp.where(straight, 1e2, 1e-5), 1e-7)
        gram = (self.products @ shares.T).reshape(size, size, -1)
        gram += jnp.diag(ridge)[..., None] * gram[0, 0]
        return self.y - solve_normal_equations(gram, self.basis @ (shares * self.y).T).T @ self.basis

    def step(self, groups: Array, straight: Array | bool, least_sd: Array) -> tuple[Array, Array]:
        """One EM step: the mean log-likelihood, and the new memberships."""
        shares = groups * self.weights
        squares, mass = self.residuals(shares, straight) ** 2, shares.sum(axis=1, keepdims=True)
        variance = ratio(jnp.sum(shares * squares, axis=1, keepdims=True), mass) + least_sd**2
        logs, chances = -0.5 * (squares / variance + jnp.log(variance)), list(mass + 1e-6)
        return self.weights @ mix(list(logs), chances).log_density, jnp.stack(mix(list(self.pooled(logs)), chances)[1])


def spline_evidence(evaluation: Evaluation) -> Array:
    """The log-likelihood of splines or lines through the components' rows, whichever is better by BIC.

    Kernel averages blur a crossing, so curves that touch and part again often have the higher likelihood.
    """
    groups = jnp.stack([evaluation.memberships[c] for c in evaluation.structure.spread_out])
    weights = evaluation.frequency * groups.sum(axis=0)
    splines, size = _Splines(evaluation, weights), weights.sum()
    bent, straight = jax.vmap(lambda straight: splines.step(groups, straight, evaluation.problem.floor * 1e-2)[0])(
        jnp.array([False, True])
    )
    return jnp.nan_to_num(
        jnp.maximum(size * bent - 0.5 * len(groups) * splines.bends * jnp.log(size), size * straight), nan=-1e30
    )


def _spline_mixture(evaluation: Evaluation, weights: Array, noise: Array, number: Array) -> Array:
    count, splines = len(evaluation.structure.spread_out), _Splines(evaluation, weights)
    weights = splines.weights
    straight = bool(splines.bends) and number % 4 == 2  # lines cannot bend away from a crossing
    residual = splines.residuals(weights[None], straight)[0]
    for windows in (evaluation.windows[smoother] for smoother in splines.smoothers):
        residual -= windows.interpolate(ratio(*windows.total(jnp.stack([weights * residual, weights]))))
    spread = jnp.sqrt(weights @ residual**2) + 1e-12
    standardised = residual / spread
    level = evaluation._labelling.standardised_means(standardised, weights)
    groups = _first_split(standardised, level, splines.trends, weights, noise, number)
    if len(splines.basis) > 1:
        refined = jax.lax.fori_loop(
            0, _SPLINE_STEPS, lambda _, old: splines.step(old, straight, 0.03 * spread)[1], groups
        )
        # The very first start stays as it is, for curves too wiggly for the spline.
        groups = jnp.where((number == 0) & bool(splines.smoothers), groups, refined)
    if all(len(group) < count for group in evaluation.structure.alike):  # it matters which group goes where
        groups = groups[jnp.where(number < 2, jnp.arange(count), jnp.argsort(noise[:, 2]))]
        groups = jnp.where(number == 1, groups[::-1], groups)
    return (1 - 1e-4) * groups + 1e-4 / count


def _basis(evaluation: Evaluation, weights: Array) -> tuple[Array, Array, list[int]]:
    """Functions that the components' parameters may follow, and the standardised covariates behind them."""
    parameters = [unknown for unknown in evaluation.structure.formulas if unknown.uses]
    smoothers = list(smoothers_of(parameters))
    users = {unknown.design: unknown for unknown in parameters if unknown.design is not None}
    sketches = [formula_of(users[design]).sketch(users[design], evaluation) for design in sorted(users)]
    trends, splines = [lines for lines, _ in sketches], [bends for _, bends in sketches if len(bends)]
    for windows in (evaluation.windows[smoother] for smoother in smoothers):
        grid, period = windows.grid, windows.smoother.period
        width = (grid[-1] - grid[0] + 1e-6) / _SPLINE_PIECES if period is None else period / (_SPLINE_PIECES + 3)
        knots = grid[0] + width * jnp.arange(_SPLINE_PIECES + 1)
        distance = jnp.abs(windows.smoother.distance(windows.positions, knots).T) / width
        splines.append(jnp.maximum(2 - distance, 0) ** 3 / 4 - jnp.maximum(1 - distance, 0) ** 3)  # cubic B-splines
        centred = windows.positions - weights @ windows.positions
        trends.append(centred[None] / (jnp.sqrt(weights @ centred**2) + 1e-12))
    basis = jnp.concatenate([jnp.ones((1, len(weights))), *trends, *splines])
    return basis, basis[1 : 1 + sum(map(len, trends))], smoothers


def _first_split(residual: Array, level: Array, trends: Array, weights: Array, noise: Array, number: Array) -> Array:
    count = len(noise)
    # By level: bands of the residual.
    middles = _bands(count) + (number >= 2) * noise[:, :1] / count
    by_level = -4 * count * (level - middles) ** 2

    # By spread: one centre, widths that grow from group to group.
    widths = 3.0 ** (np.arange(count)[:, None] - count + 1.4)
    by_spread = -0.5 * (residual / widths) ** 2 - np.log(widths)

    # By line: through rows far from the earlier lines (as in k-means++), with random slopes, so that they cross.
    slopes = 1.5 * noise[:, 3 : 3 + len(trends)] / max(len(trends), 1) ** 0.5
    nearest, by_line = jnp.ones_like(residual), []
    for k in range(count):
        reached = jnp.cumsum(weights * nearest)
        tilted = residual - slopes[k] @ trends if len(trends) else residual
        squares = (tilted - tilted[jnp.argmax(reached >= uniform(noise[k, 1]) * reached[-1])]) ** 2
        nearest = squares if k == 0 else jnp.minimum(nearest, squares)
        by_line.append(-4 * count * squares)

    is_level = (number == 0) | (number % 8 == 1)
    scores = jnp.where(is_level, by_level, jnp.where(number % 8 == 3, by_spread, jnp.stack(by_line)))
    # By peak: a narrow group at a bump that those miss, in place of a line's; the other groups are bands.
    centre, width = _sharpest_peak(residual, weights, not len(trends) and number % 8 == 7)
    bands = jax.nn.softmax(-4 * count * (residual - _bands(count - 1)) ** 2, axis=0) if count > 2 else jnp.ones((1, 1))
    narrow = 0.7 * jnp.exp(-0.5 * ((residual - centre) / width) ** 2)
    by_peak = jnp.concatenate([narrow[None], (1 - narrow) * bands])
    is_peak = (number % 8 == 7) | ((number % 8 == 5) & (not len(trends)))
    return jnp.where(is_peak, by_peak, jax.nn.softmax(scores, axis=0))


def _sharpest_peak(residual: Array, weights: Array, runner_up: Array | bool) -> tuple[Array, Array]:
    """The place and width of the histogram's most significant excess over its surroundings, or of the next."""
    cells = np.linspace(-_PEAK_REACH, _PEAK_REACH, _PEAK_CELLS)
    widths, centres = (a.ravel() for a in np.meshgrid(_PEAK_WIDTHS, cells))
    gaps = (cells - centres[:, None]) / widths[:, None]
    inside, around = np.exp(-0.5 * gaps**2), np.exp(-0.5 * (gaps / 2.5) ** 2) / 2.5
    place = jnp.round((residual - cells[0]) / (cells[1] - cells[0])).astype(jnp.int32)
    histogram = jax.ops.segment_sum(weights, place, _PEAK_CELLS)
    excess = (inside - around) @ histogram / jnp.sqrt((inside - around) ** 2 @ histogram + 1e-4)
    first = jnp.asarray(centres)[jnp.argmax(excess)]
    best = jnp.argmax(jnp.where(runner_up & (jnp.abs(centres - first) < 0.5), -jnp.inf, excess))
    return jnp.asarray(centres)[best], jnp.asarray(widths)[best]
