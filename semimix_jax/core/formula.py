"""What compiled code has of a term: the rules of an unknown that gives each row a value of a parameter."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.observations import Observations
from semimix_jax.core.priors import Prior
from semimix_jax.core.problem import Problem, Rows, State
from semimix_jax.core.regression import Regression
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Parametrisation, Unknown
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix, Flag, Scalar
from semimix_jax.numerics.linear_algebra import eigh, invert
from semimix_jax.numerics.safe import namespace

_WIDEST_FUSED_DESIGN = 4  # written out, so few products fuse with what follows


@dataclass(frozen=True)
class Formula(Parametrisation):
    """One number, or coefficients on a design. The other terms' formulas change some of this."""

    is_formula = True

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        value = self.first_constant(unknown, problem, guess)
        if unknown.design is not None:
            value = value[..., None] * (jnp.arange(len(problem.rows.designs[unknown.design])) == 0)
        return {unknown.name: self.constrained(value.astype(problem.rows.y.dtype), problem)}

    def first_constant(self, unknown: Unknown, problem: Problem, guess: Guess) -> Array:
        if unknown.base is not None:
            return jnp.zeros((len(unknown.keys),) * unknown.by_component)
        return jnp.asarray(unknown.link.guess(unknown, guess))

    def constrained(self, value: Array, problem: Problem) -> Array:
        """An entry of the state, made to meet any constraint that identifies it."""
        return value

    def on_rows(self, unknown: Unknown, value: Array, rows: Observations) -> Array:
        """An entry of the state as it applies to each observation."""
        return value

    def predictor(self, unknown: Unknown, coefficients: Array, designs: Sequence[DesignMatrix]) -> ByRow:
        """Its value on the rows for one component, before anything is added and the link is undone."""
        return coefficients if unknown.design is None else _linear_predictor(coefficients, designs[unknown.design])

    def regression(self, unknown: Unknown, rows: Observations) -> Regression:
        """The least squares fit that a scoring step makes. It also gives the leverages."""
        if unknown.design is None:
            return Regression(jnp.ones((1, len(rows.frequency))))
        return Regression(rows.designs[unknown.design])

    def sketch(self, unknown: Unknown, rows: Observations) -> tuple[Array, Array]:
        """For one with a design: the lines, and the few bends, that the search for starts may follow."""
        assert unknown.design is not None
        design = rows.designs[unknown.design]
        return design[1:], design[:0]

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        if unknown.design is None:
            return super().to_user(unknown, value, units)
        factor, shift = _changes_of_units(unknown, units, namespace(value))
        return value @ units.transforms[unknown.design].T * factor + shift

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        if unknown.design is None:
            return super().to_standard(unknown, value, units)
        factor, shift = _changes_of_units(unknown, units, namespace(value))
        return (value - shift) / factor @ invert(units.transforms[unknown.design]).T

    def magnitude(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """In standard units, the size of the numbers that pass through `to_user`. Rounding is relative to that."""
        xp = namespace(value)
        if unknown.design is None:
            return xp.abs(value) + abs(units.value_to_standard(unknown.domain, 0.0))
        factor, shift = _changes_of_units(unknown, units, xp)
        further_axes = np.ndim(value) - len(unknown.site_shape(value))
        return xp.abs(value) + abs(shift).reshape(-1, *(1,) * further_axes) / factor

    def count(self, unknown: Unknown, width: int) -> int:
        if unknown.borrows_slopes:
            return 1
        return width * (len(unknown.keys) - 1 if unknown.by_component else 1)

    def rows_needed(self, unknown: Unknown, rows: Observations) -> Scalar:
        """How many rows it could fit exactly."""
        return 1 if unknown.design is None else len(rows.designs[unknown.design])

    def is_informed(self, unknown: Unknown, rows: Rows) -> Flag:
        """Whether the rows in use fix each of its coefficients."""
        if unknown.design is None:
            return True
        design = rows.designs[unknown.design]
        spectrum, _ = eigh((design * (rows.weights > 0)) @ design.T)
        return spectrum[0] > 10 * jnp.finfo(spectrum.dtype).eps * spectrum[-1]

    def remedies(self, unknown: Unknown) -> list[str]:
        """What would make it easier to fit."""
        return [] if unknown.design is None else ["fewer predictors"]

    def at_rows(self, unknown: Unknown, rows: Observations, units: Units) -> dict[str, Array]:
        """If `Fit.params` shows it along some columns: its keys, with the rows in place of the grid or the levels."""
        return {}

    def values(
        self, unknown: Unknown, coefficients: Array, designs: Sequence[DesignMatrix], others: dict[str, ByRow]
    ) -> dict[str, ByRow]:
        """Its value at the observations, under each of its keys. `others` has whatever is added to it."""
        by_predictor = list(coefficients) if unknown.by_component else [coefficients]
        parts = [self.predictor(unknown, part, designs) for part in by_predictor]
        for position, addends in enumerate(unknown.addends):
            parts[position] = sum((others[key] for key in addends), parts[position])
        if unknown.base is None:
            parts = unknown.link.inverse(unknown, parts)
        return dict(zip(unknown.keys, parts)) if unknown.by_component else dict.fromkeys(unknown.keys, parts[0])

    def prior(self, terms: tuple[Unknown, ...]) -> Prior:
        """That of some unknowns which name the same one, of which this is the first."""
        raise NotImplementedError


def formula_of(unknown: Unknown) -> Formula:
    return cast(Formula, unknown.form)


def _changes_of_units(unknown: Unknown, units: Units, xp: ModuleType) -> tuple[Scalar, Float[Array, " coefficients"]]:
    """The factor and the shift that take coefficients of the user's predictors to the response's units."""
    domain, is_intercept = unknown.domain, xp.arange(len(units.transforms[cast(int, unknown.design)])) == 0
    if domain.link == "identity":
        return units.scale**domain.power, is_intercept * units.center * domain.shifts
    return 1, is_intercept * domain.power * xp.log(units.scale)


def _linear_predictor(coefficients: Array, design: DesignMatrix) -> ByRow:
    if len(design) <= _WIDEST_FUSED_DESIGN:
        return functools.reduce(jnp.add, [c * column for c, column in zip(coefficients, design)])
    padding = (1,) * (design.ndim - coefficients.ndim)
    return jnp.sum(coefficients.reshape(len(design), *padding, *coefficients.shape[1:]) * design, axis=0)
