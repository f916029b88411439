"""What the rest of the package may ask about one entry of a state. Terms and unknown densities answer.

The hooks begin with an underscore because terms are public classes, and these are no part of their promise. Code
outside the seams reaches them through `Unknown`, `Structure` and `Units`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar

if TYPE_CHECKING:
    from semimix_jax.compiler.options import Options
    from semimix_jax.compiler.program import Program
    from semimix_jax.core.distribution import Distribution
    from semimix_jax.core.em_rules import EMRules
    from semimix_jax.core.evaluation import Evaluation
    from semimix_jax.core.problem import Problem, State
    from semimix_jax.core.units import Units
    from semimix_jax.core.unknown import Guess, Unknown
    from semimix_jax.data.dataset import Dataset
    from semimix_jax.language.mixture import Mixture


class Needs(NamedTuple):
    """The estimators that can fit a kind of unknown.

    Attributes:
        methods: Their names, the default first.
        reason: Why the default is chosen.
        obstacle: Why no other applies.
    """

    methods: tuple[str, ...]
    reason: str
    obstacle: str


class Parametrisation:
    """How an unknown is held, started, updated and shown. It is static in compiled code, and holds no arrays.

    Attributes:
        _is_formula: Whether it gives each row a value of a parameter.
        _is_random: Whether it is the distribution of a parameter that is random from row to row.
        _is_penalised: Whether the fit chooses the strength of its penalties.
        _is_smoothed: Whether smoothing biases it, so that limits need a second fit.
        _is_derived: Whether it follows from the other unknowns and the rows, so that a user cannot start it.
        _sweep_step: For a distribution that an EM sweep updates, what the printed plan calls that step.
        _needs: The estimators that it is limited to, if any.
        _em_rules: Any changes that EM must make for it.
    """

    _is_formula: ClassVar[bool] = False
    _is_random: ClassVar[bool] = False
    _is_penalised: ClassVar[bool] = False
    _is_smoothed: ClassVar[bool] = False
    _is_derived: ClassVar[bool] = False
    _sweep_step: ClassVar[str | None] = None
    _needs: ClassVar[Needs | None] = None
    _em_rules: ClassVar[EMRules | None] = None

    def _constants(self, unknown: Unknown, model: Mixture, units: Units, options: Options) -> dict[str, Scalar]:
        """What it adds to `Problem.constants`, in the user's units. Another value needs no other program."""
        return {}

    def _constant_domains(self, unknown: Unknown) -> dict[str, Domain]:
        """For those of its constants that change with the response's units, how."""
        return {}

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        """Its part of a state in which nothing varies by row. An estimator starts whatever this leaves out."""
        return {}

    def _to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """An entry of a state in the user's units, as it is saved. The map must be affine."""
        return units.value_to_user(unknown.domain, value)

    def _to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """The inverse of `_to_user`."""
        return units.value_to_standard(unknown.domain, value)

    def _reported(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """An entry of a state as `Fit.params` has it."""
        return self._to_user(unknown, value, units)

    def _reported_jacobian(self, unknown: Unknown, value: np.ndarray, units: Units) -> Any:
        """That of `_reported`, between flat arrays, on the host. It may be sparse."""
        units = units._replace(center=0.0)  # a far centre would cost digits
        steps = np.eye(value.size).reshape(-1, *value.shape)
        moves = self._to_user(unknown, steps, units) - self._to_user(unknown, np.zeros(value.shape), units)
        return moves.reshape(value.size, -1).T

    def _coefficient_names(self, unknown: Unknown, model: Mixture, dataset: Dataset, units: Units) -> list[str]:
        """Those of the last axis of its entry in `Fit.params`, if it has coefficients."""
        return []

    def _coefficient_count(self, unknown: Unknown, model: Mixture, dataset: Dataset) -> int:
        """How many free numbers it has; for a curve or a density, how many functions."""
        return 1

    def _freedom(self, unknown: Unknown, program: Program, state: State) -> Scalar:
        """The degrees of freedom of each of those, on the host or under a trace."""
        return 1.0

    def _constraint_count(self, unknown: Unknown) -> int:
        """How many degrees of freedom it leaves to an intercept."""
        return 0

    def _declared_grid(self, unknown: Unknown, model: Mixture) -> np.ndarray | None:
        """The points of a density, in the user's units, if the declaration fixes them."""
        return None

    def _fitted_grids(self, unknown: Unknown, program: Program, state: State) -> dict[str, AnyArray]:
        """The points of a density under each of its keys, if they follow the fit."""
        return {}

    def _from_function(self, function: Callable[[np.ndarray], ArrayLike], grid: np.ndarray) -> ArrayLike:
        """Its values, where a user gives a function of its grid."""
        return function(grid)

    def _checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        """A value that a user gave, normalised if need be. A wrong one raises `ModelError`."""
        return value

    def _simulated(self, unknown: Unknown, given: object, program: Program) -> tuple[Program, State]:
        """For a derived unknown, the program and entries that stand for what `simulate` was given."""
        return program, {}

    def _distribution(
        self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]
    ) -> Distribution:
        """For an unknown distribution: that of a component that uses it, at these parameters."""
        raise NotImplementedError

    def _reestimated(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> State:
        """For one with a `_sweep_step`: its M-step."""
        return {}

    def _density(self, unknown: Unknown, key: str, program: Program, state: State, at: ByRow) -> ByRow:
        """For an unknown distribution: its value at some points, both in the user's units."""
        raise NotImplementedError

    def _density_axis(self, key: str, response: str) -> str:
        """What those points are values of."""
        return key


def check_density(key: str, value: np.ndarray) -> None:
    if not (np.isfinite(value).all() and value.min() >= 0 and value.max() > 0):
        raise ModelError(f"{key!r} must be a density: finite, non-negative and not all zero.")
