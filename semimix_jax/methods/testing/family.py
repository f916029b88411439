"""`Shifted`: another component moved by an effect of unknown distribution, and the smoothed EM that finds it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from semimix_jax import domains
from semimix_jax.core.evaluation import Evaluation, UnknownDensity, check_density, parameters_of
from semimix_jax.core.problem import MOST_ROWS_TO_SEARCH, Problem, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Needs, Unknown
from semimix_jax.errors import ModelError, is_number, suggest
from semimix_jax.families.base import Family
from semimix_jax.methods.testing.shifts import Moved, effect_nodes, first_masses, node_widths
from semimix_jax.numerics.arrays import ByRow, Scalar
from semimix_jax.numerics.safe import namespace, ratio
from semimix_jax.solve.em_rules import EMRules
from semimix_jax.terms.base import is_random, is_same_in_all_rows

DEFAULT_GAP = 2.0
_GAP = "/gap"  # among the constants

_PRIOR_ROWS = 1.0  # with the first masses, so that no effect is ever ruled out

_LEAN = 0.3  # of a membership's sampling error; more costs power where effects lie near the gap

_BLUR = 1.0  # over the root of the rows: the share of a node's mass that passes to its neighbours in a step

# A null's spread over the main peak's, and its weight. Many effects near the gap widen that peak.
_NULL_STARTS = ((1.0, 0.9), (0.75, 0.7), (0.55, 0.6))
_PEAK_ROWS, _PEAK_STEPS = 32_768, 15  # enough to find the bulk's centre and spread to a few hundredths

_JUDGING_ROWS = 100.0  # a jump is judged as if there were this many

# A narrow null with effects either side can mimic a normal peak, and gains a few units of likelihood by chance.
_SIGNAL_PENALTY = 20.0


class Shifted(Family):
    """Another component, moved by an effect of unknown distribution.

    Attributes:
        base: The name of that component.
        gap: The least size of an effect, either way, in spreads of the base. The gap is what identifies the base's
            weight: smaller effects count as none.

    Example:
        ```python
        model = sm.Mixture({"null": sm.Gaussian(), "signal": sm.Shifted("null")})
        ```
    """

    base: str
    gap: float = DEFAULT_GAP

    unknown_density = True

    def __post_init__(self) -> None:
        if not isinstance(self.base, str):
            raise ModelError(f"Shifted takes the name of another component, as in Shifted('null'); got {self.base!r}.")
        if not is_number(self.gap) or self.gap <= 0:
            raise ModelError(
                f"Shifted's gap must be a positive number of spreads, such as 2; got {self.gap!r}. With no gap the "
                "weights are not identifiable."
            )
        object.__setattr__(self, "gap", float(self.gap))

    @property
    def _moved_component(self) -> str:
        return self.base

    def _without_numbers(self) -> Family:
        return Shifted(self.base, DEFAULT_GAP)

    def _declare(self, name: str, component: int, *, has_profile: bool) -> dict[Hashable, Unknown]:
        key = f"{name}.effects"
        return {key: Unknown(key, Shifts(), domains.NONNEGATIVE, (key,), ((component, "effects"),))}

    def _constants(self, density_bandwidth: float | None) -> dict[str, Scalar]:
        return {_GAP: np.float64(self.gap)}

    def _check_among(self, name: str, components: Mapping[str, Family]) -> None:
        nearest = "The nearest model that works is Mixture({'null': Gaussian(), 'signal': Shifted('null')})."
        if self.base not in components or self.base == name:
            others = [other for other in components if other != name]
            raise ModelError(
                f"Shifted needs the name of another component, not {self.base!r}. {suggest(self.base, others)}"
            )
        if len(components) > 2:
            raise ModelError(f"A Shifted can absorb any further component, so that is not identifiable. {nearest}")
        base = components[self.base]
        placed = (base.parameter_that("shifts"), base.parameter_that("is_spread"))
        if base.support != "real" or None in placed or any(map(is_random, base.forms.values())):
            raise ModelError(f"The base of a Shifted needs a location and a spread, and no Mixing. {nearest}")
        if shapes := [p for p, form in base.forms.items() if p not in placed and not is_same_in_all_rows(form)]:
            raise ModelError(
                f"The base of a Shifted has one shape for all rows. Make {shapes[0]} a constant or Global()."
            )


@dataclass(frozen=True)
class Shifts(UnknownDensity, EMRules):
    """The probability of each of the `effect_nodes`.

    A null lies at the main peak, and it can circle its fixed point with its effects, where single jumps fly off.
    """

    sweep_step = "smoothed EM step"
    needs = Needs(
        ("em",),
        reason="the distribution of the effects has a smoothed EM step",
        obstacle="this unknown density is found by EM",
    )

    starts_from_groups = False
    may_find_nothing = True
    steps_as_one = 8
    steps_with_jumps = 120  # most fits are done in 60
    widest_cell = 0.25  # two points to such a cell match a normal density to five digits
    polishes = False  # effects converge too slowly for that, and their table is no finer than the cells

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        return {unknown.name: jnp.asarray(first_masses())}

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """One for each spread that the effects cover."""
        masses = state[unknown.name]
        return namespace(masses).maximum(1.0, (masses > 0.1 * masses.max()) @ np.minimum(node_widths(), 1))

    def fixed_grid(self, unknown: Unknown, problem: Problem) -> np.ndarray:
        return effect_nodes(problem.constants[_GAP])

    def from_function(self, function: Callable[..., ArrayLike], *grids: np.ndarray) -> ArrayLike:
        """A function is a density."""
        return np.asarray(function(*grids)) * node_widths()

    def checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        check_density(key, value)
        return value / value.sum()

    def distribution(self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]) -> Moved:
        structure, null = evaluation.structure, 1 - component
        params = parameters_of(structure, null, values)
        return Moved(structure.families[null], params, evaluation.known[_GAP], evaluation.state[unknown.name])

    def reestimated(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> State:
        """Plain EM creeps towards a few atoms. A little blur gives it a smooth fixed point, which has a sandwich."""
        ((signal, _),) = unknown.uses
        moved = self.distribution(unknown, evaluation, signal, evaluation.values)
        counts = moved.counts(evaluation.responses[signal], shares[signal]) + _PRIOR_ROWS * first_masses()
        sides = (counts / counts.sum()).reshape(2, -1)
        flow = jnp.pad(jnp.diff(sides), ((0, 0), (1, 1))) * _BLUR / (4 * _BLUR + 2 * jnp.sqrt(counts.sum()))
        return {unknown.name: (sides + jnp.diff(flow)).ravel()}

    def density(self, unknown: Unknown, key: str, evaluation: Evaluation, units: Units, at: ByRow) -> ByRow:
        return jnp.interp(at, effect_nodes(evaluation.problem.constants[_GAP]), evaluation.state[unknown.name])

    def restarts(self, structure: Structure) -> int:
        return len(_NULL_STARTS) if any(unknown.domain.is_spread for unknown in structure.formulas) else 1

    def guess(self, structure: Structure, problem: Problem, plain: Guess, number: Array | int) -> Guess:
        """The null narrows with the start's number."""
        narrowing, weight = jnp.array(_NULL_STARTS)[number % len(_NULL_STARTS)]
        mean, sd = _main_peak(problem, narrowing)
        weights = jnp.where(np.arange(2) == _signal(structure), 1 - weight, weight)
        return plain._replace(mean=mean, sd=sd * narrowing, weights=weights)

    def shares(self, evaluation: Evaluation) -> list[ByRow]:
        """Doubtful rows lean to the null, by about their sampling error.

        Free effects fit the chance excesses in the null's tails, which would make false discovery rates too low.
        """
        posterior, signal = evaluation.memberships, _signal(evaluation.structure)
        null = posterior[1 - signal] * (1 + _LEAN / jnp.sqrt(1 + evaluation.frequency @ posterior[signal]))
        chance = ratio(posterior[signal], posterior[signal] + null)
        return [evaluation.frequency * part for part in ([1 - chance, chance] if signal else [chance, 1 - chance])]

    def merit(self, evaluation: Evaluation) -> Array:
        """The fixed point is no maximum, so the likelihood judges a jump only loosely."""
        return evaluation.log_likelihood * ratio(jnp.asarray(_JUDGING_ROWS), evaluation.frequency.sum())

    def penalty(self, evaluation: Evaluation) -> Array:
        rows = evaluation.frequency.sum()
        share = evaluation.frequency @ evaluation.memberships[_signal(evaluation.structure)] / rows
        return _SIGNAL_PENALTY * share * jnp.maximum(1, rows / MOST_ROWS_TO_SEARCH)


def _signal(structure: Structure) -> int:
    return structure.densities[0].uses[0][0]


def _main_peak(problem: Problem, narrowing: Array) -> tuple[Array, Array]:
    """The centre and spread of the bulk of the rows, from moments in a normal window that follows them.

    Effects on one side draw that centre towards them, so the centre of a narrower null comes from a narrower window.
    """
    stride = -(-len(problem.rows.y) // _PEAK_ROWS)
    y, weights = problem.rows.filled[::stride], problem.rows.weights[::stride]

    def follow(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        window, narrower = (weights * jnp.exp(-0.5 * ((y - last[0]) / (k * last[1])) ** 2) for k in (1, narrowing**2))
        mean = ratio(narrower @ y, narrower.sum())
        return mean, jnp.maximum(jnp.sqrt(2 * ratio(window @ (y - mean) ** 2, window.sum())), problem.spread)

    return jax.lax.fori_loop(0, _PEAK_STEPS, follow, (jnp.zeros(()), jnp.ones(())))  # the median and a robust spread
