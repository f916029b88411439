"""Whether the data support an estimate. This is decided here alone, on the host or under a trace.

| A quantity | Its standard error |
|---|---|
| moves along a direction with no information | is infinite |
| rests on about two rows or clusters, or on responses that do not vary | is at least the model's own |
| rests on a single cluster, or a curve on a single row | is infinite, since nothing can stand in for it |
| is known more finely than the arithmetic can hold it | is its rounding |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import parameters_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown, per_unit_of_link
from semimix_jax.infer.gradients import Gradient
from semimix_jax.infer.influences import can_move
from semimix_jax.infer.intervals import Errors
from semimix_jax.infer.leverage import FEW, TIED, Leverage, is_on_closed_end, off_the_ends
from semimix_jax.numerics.arrays import (
    AnyArray,
    Flag,
    JacobianMatrix,
    StateChanges,
    StateMask,
    StateVector,
    ValueMask,
    Values,
)
from semimix_jax.numerics.linear_algebra import eigh
from semimix_jax.numerics.safe import namespace, ratio
from semimix_jax.numerics.settings import is_double

_SINGLE = 1.5  # an effective number of rows or clusters that rounds to one
_ROUNDINGS = 2.0  # on the way from the state to a result
_MARGIN = 4.0  # for what a window's own estimate misses of its rows'
_REAL_PART = 1e-3  # of a gradient's length


class NullSpace(NamedTuple):
    """Where the data hold no information about the state.

    Attributes:
        entries: Which single entries have none.
        directions: As rows of unit length or of zeros, the directions that have none.
        units: What each entry is measured in, for these to be comparable.
    """

    entries: StateMask | bool
    directions: StateChanges
    units: StateVector

    def reach(self, gradient: Gradient) -> ValueMask:
        """Which of some quantities move within it."""
        along = gradient.squares(self.entries * self.units**2) + (gradient(self.directions * self.units) ** 2).sum(
            axis=0
        )
        return along > _REAL_PART**2 * gradient.squares(self.units**2)


class Support(NamedTuple):
    """What the data hold about each of some quantities.

    Attributes:
        is_uninformed: Whether it moves along a direction with no information.
        cases: The effective number of rows or clusters that it rests on.
        unmodelled_cases: The same, counting as plentiful any for which the model's own variance can stand in. It
            can for global unknowns on independent rows. It cannot for the variance between clusters, nor in a
            window, where a lone row's spread and component are as unknown as its mean.
        is_tied: Whether those rows' responses do not vary, or hold next to no events.
        expected_stderr: The standard error that the information implies.
        rounding: How far rounding may move it.
    """

    is_uninformed: ValueMask
    cases: Values
    unmodelled_cases: Values
    is_tied: ValueMask
    expected_stderr: Values
    rounding: Values

    @classmethod
    def full(cls, count: int) -> "Support":
        no, plenty, nothing = np.zeros(count, bool), np.full(count, np.inf), np.zeros(count)
        return cls(no, plenty, plenty, no, nothing, nothing)

    @classmethod
    @np.errstate(all="ignore")  # the gradient of a mean that has run off can overflow
    def of(
        cls,
        program: Program,
        state: State,
        jacobian: JacobianMatrix,
        leverages: dict[str, Leverage],
        *,
        is_clustered: bool,
    ) -> "Support":
        """From the leverages alone, with nothing uninformed. Without any, every quantity has full support."""
        structure, positions = program.estimator.structure, Layout.of_state(state).positions
        xp = namespace(jacobian, *(leverage.lost for leverage in leverages.values()))
        jacobian = jacobian * can_move(structure, state)
        expected = lost = unmodelled = observed = rounded = xp.zeros(len(jacobian))
        for unknown in (u for u in structure.formulas if u.name in leverages):
            value, leverage = state[unknown.name], off_the_ends(unknown, state, leverages[unknown.name])
            points, size, _ = leverage.expected.shape
            gradients = jacobian[:, positions[unknown.name]]
            moves = (gradients * _rounding(program, unknown, value)).reshape(len(jacobian), np.size(value))
            rounded, gradients = rounded + (moves**2).sum(axis=1), gradients * _per_unit_of_link(unknown, value)
            gradients = xp.moveaxis(
                gradients.reshape(len(jacobian), np.size(value) // size // points, size, points), 3, 0
            )
            stacked = gradients.reshape(points, -1, size)
            own = Leverage(
                *(((stacked @ part).reshape(gradients.shape) * gradients).sum((0, 2, 3)) for part in leverage)
            )
            expected, lost, observed = expected + own.expected, lost + own.lost, observed + own.observed
            unmodelled = unmodelled + own.lost * (is_clustered or points > 1)

        def cases(lost: Values) -> Values:
            return xp.where(lost > 0, expected / xp.where(lost > 0, lost, 1), np.inf)

        is_tied = (expected > 0) & (observed < TIED * expected)
        stderr = xp.sqrt(xp.maximum(expected, 0))
        return cls(xp.zeros(len(jacobian), bool), cases(lost), cases(unmodelled), is_tied, stderr, xp.sqrt(rounded))

    @property
    def is_thin(self) -> ValueMask:
        """Whether it rests on too few rows or clusters for the sandwich."""
        return self.cases < FEW

    @property
    def is_rounded(self) -> ValueMask:
        """Whether rounding moves it further than chance does."""
        return (self.expected_stderr > 0) & (self.expected_stderr < self.rounding)

    @property
    def is_doubtful(self) -> ValueMask:
        """Whether any row of the table above applies."""
        return self.is_uninformed | self.is_thin | self.is_tied | self.is_rounded

    @property
    def has_no_error(self) -> ValueMask:
        return self.is_uninformed | (self.unmodelled_cases < _SINGLE)

    def stderr(self, sandwich: Values) -> Values:
        """The standard errors to report in place of the sandwich's."""
        xp = namespace(sandwich, self.cases)
        least = xp.where(self.is_thin | self.is_tied, self.expected_stderr, 0)
        least = xp.where(self.is_rounded, self.rounding, least)
        return xp.where(self.has_no_error, np.inf, xp.maximum(sandwich, least))

    def with_freedom(self, errors: Errors) -> Errors:
        """Errors with no more degrees of freedom than a few cases give."""
        xp, cases = namespace(errors.freedom, self.cases), self.unmodelled_cases
        return errors.with_at_most(xp.where(cases < FEW, xp.maximum(cases - 1, 1), np.inf))


def may_lack_support(program: Program, state: State, leverages: dict[str, Leverage]) -> Flag:
    """Whether any quantity could be thin, tied or rounded: a quick bound, for a batch to pass over most series."""
    xp, found = namespace(*state.values()), False
    for unknown in (u for u in program.estimator.structure.formulas if u.name in leverages):
        expected, lost, observed = off_the_ends(unknown, state, leverages[unknown.name])
        has_none = xp.einsum("gjj->g", expected) <= 0
        value, (points, size, _) = state[unknown.name], expected.shape
        rounding = ratio(_rounding(program, unknown, value), xp.asarray(_per_unit_of_link(unknown, value)))
        rounded = rounding.reshape(-1, size, points).max(axis=0).T[..., None] ** 2 * xp.eye(size)
        for margin in (expected / FEW - lost - rounded, observed - TIED * expected):
            found = found | xp.any(~_is_positive_definite(margin) & ~has_none)
    return found


def pooled_leverages(
    program: Program, state: State, variances: StateVector, mass: Float[Array, " points"]
) -> dict[str, Leverage] | None:
    """For pooled counts, stand-ins for the leverages that err towards doubt and need no pass over the rows.

    Each window is taken at its own estimate, with the sandwich's `variances` for what its residuals show. No row has
    more information than the greatest along the curve. None if the rows are not pooled, or the family gives none.
    """
    structure = program.estimator.structure
    if program.estimator.reduced is None:
        return None
    (counted,) = structure.spread_out
    values = dict(program.problem.constants)
    for unknown in structure.formulas:
        values |= unknown.by_key(state[unknown.name])
    per_row = structure.families[counted].information(**parameters_of(structure, counted, values))
    weight, observed, found = values[structure.key(counted, "weight")], Layout.of_state(state).unflatten(variances), {}
    for unknown in structure.formulas:
        if unknown.by_component:
            each, rows = 2 * weight * (1 - weight), mass
        elif (each := per_row.get(unknown.uses[0][1])) is not None:
            rows = mass * weight
        else:
            return None
        expected = ratio(jnp.ones(()), each * rows, 1e10)
        on_link_scale = ratio(observed[unknown.name], jnp.square(_per_unit_of_link(unknown, state[unknown.name])))
        shown = on_link_scale.reshape(-1, len(mass))[0] - _MARGIN * 0.5 * expected**2
        parts = expected, _MARGIN * jnp.max(each) * expected**2, shown
        found[unknown.name] = Leverage(*(part[:, None, None] for part in parts))
    return found


def _is_positive_definite(matrices: Float[AnyArray, "points size size"]) -> AnyArray | bool:
    """For each of a stack, by the signs of the pivots."""
    xp = namespace(matrices)
    is_positive: AnyArray | bool = True
    matrices = (matrices + matrices.mT) / 2
    if matrices.shape[-1] > 3:
        return jax.vmap(lambda matrix: eigh(matrix)[0][0] > 0)(matrices)
    for _ in range(matrices.shape[-1]):
        pivot = matrices[:, :1, :1]
        is_positive = is_positive & (pivot[:, 0, 0] > 0)
        matrices = matrices[:, 1:, 1:] - matrices[:, 1:, :1] * matrices[:, :1, 1:] / xp.where(pivot > 0, pivot, 1)
    return is_positive


def on_closed_ends(structure: Structure, state: State) -> StateMask:
    """Which entries of the state are parameters on a boundary, where the sandwich gives them no error."""
    unknowns = [u for u in structure.formulas if u.has_closed_end and u.uses]
    return Layout.of_state(state).filled({u.name: is_on_closed_end(u, state[u.name]) for u in unknowns}, False)


def _rounding(program: Program, unknown: Unknown, value: Array) -> AnyArray:
    """How far rounding may move each entry of an unknown."""
    return (
        _ROUNDINGS
        * np.finfo(np.float64 if is_double() else np.float32).eps
        * formula_of(unknown).magnitude(unknown, value, program.units)
    )


def _per_unit_of_link(unknown: Unknown, value: Array) -> Array | float:
    """The derivative of an entry of the state in its value on the link scale."""
    return 1.0 if unknown.on_link_scale else per_unit_of_link(unknown.domain, value)
