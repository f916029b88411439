"""One entry of a state: where it lies in the model, and the questions that it passes to its term or density."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from semimix_jax.core.links import Link
from semimix_jax.core.parametrisation import Parametrisation
from semimix_jax.domains import Domain
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix, Scalar

if TYPE_CHECKING:
    from semimix_jax.compiler.options import Options
    from semimix_jax.compiler.program import Program
    from semimix_jax.core.distribution import Distribution
    from semimix_jax.core.evaluation import Evaluation
    from semimix_jax.core.penalties import Penalty
    from semimix_jax.core.problem import Problem, State
    from semimix_jax.core.regression import Regression
    from semimix_jax.core.units import Units
    from semimix_jax.data.dataset import Dataset
    from semimix_jax.families.base import Family
    from semimix_jax.language.mixture import Mixture
    from semimix_jax.terms.base import Term
    from semimix_jax.terms.penalised import Penalised

BOUNDARY = 1e-6  # an estimate this near the end of its range is on it


class Guess(NamedTuple):
    """What a first state is made from: the responses' rough mean and spread, and a weight for each component."""

    families: tuple[Family, ...]
    mean: Float[Array, ""]
    sd: Float[Array, ""]
    weights: Float[AnyArray, " components"]


@dataclass(frozen=True)
class Unknown:
    """One entry of a state. Its axes are those that it has of: components, coefficients, grid points.

    The methods that take no note here are described in `Parametrisation` and `Term`.

    Attributes:
        name: Its key in the state.
        form: Its term or unknown density, with every number left out.
        keys: The keys of `Fit.params` it supplies: several for the weights and for a tie.
        uses: The (component, parameter) pairs it fills; none for the weights.
        link: That of the parameter which it belongs to.
        smoother: Which of `Problem.smoothers` gives its grid points, if it has that axis.
        design: Which of `Rows.designs` its coefficients multiply, if it has that axis.
        base: For a term of a sum, the name of the unknown that holds the sum's intercept and slopes.
        addends: For such a base, what is added to each of its keys on the link scale: its terms' keys, and its offset.
        tie: The name of the first unknown with the same slopes.
        scored: Whether it is updated by a scoring step.
        degree: That of the polynomial fitted in each window.
        grouping: For random effects, what their levels are of. Each row then meets only one of the coefficients.
        prior: For a penalised term, the name of its prior. Terms with the same name share one.
    """

    name: str
    form: Parametrisation
    domain: Domain
    keys: tuple[str, ...]
    uses: tuple[tuple[int, str], ...] = ()
    link: Link = field(default_factory=Link)
    smoother: int | None = None
    design: int | None = None
    base: str | None = None
    addends: tuple[tuple[str, ...], ...] = ()
    tie: str | None = None
    scored: bool = False
    degree: int = 0
    grouping: str | None = None
    prior: str | None = None

    @property
    def by_component(self) -> bool:
        """Whether its first axis runs over the components."""
        return self.link.by_component

    @property
    def origin(self) -> int | None:
        """For the weights of a chain, the label that they follow."""
        return self.link.origin

    @property
    def is_curve(self) -> bool:
        """Whether its last axis runs over a smoother's grid points."""
        return self.smoother is not None

    @property
    def on_link_scale(self) -> bool:
        """Whether it holds coefficients or a term of a sum, and not a parameter's own values."""
        return self.design is not None or self.base is not None

    @property
    def is_constant(self) -> bool:
        """Whether it is a parameter with one value for all rows."""
        return self.is_formula and not self.on_link_scale and not self.is_curve

    @property
    def has_baseline(self) -> bool:
        """Whether its entries for the first component are 0 by definition."""
        return self.by_component and self.on_link_scale

    @property
    def has_closed_end(self) -> bool:
        """Whether an end of its range is a value that it can take, as 0 is for a rate."""
        return (
            self.is_formula and not self.on_link_scale and self.domain.link != "identity" and not self.domain.open_below
        )

    @property
    def borrows_slopes(self) -> bool:
        return self.tie not in (None, self.name)

    def bounds(self, floor: Scalar) -> tuple[Scalar, float]:
        """The least and greatest value that an entry may take, given the floor of a spread."""
        domain = self.domain
        if self.on_link_scale:
            return -math.inf, math.inf
        lower = floor if domain.is_spread else 1e-30 if domain.open_below else domain.lower
        return lower, min(domain.upper, domain.ceiling)

    @property
    def spreads_key(self) -> str:
        """For a penalised term, where the state holds the spread of each penalty."""
        return f"{self.name}/spreads"

    @property
    def freedom_key(self) -> str:
        """And where it holds the sum of its degrees of freedom, and that of their squares."""
        return f"{self.name}/freedom"

    def in_empty_windows(self, empty: Sequence[AnyArray]) -> AnyArray | np.bool_:
        """Which of its entries hold a stand-in, given each smoother's empty windows."""
        return np.False_ if self.smoother is None else empty[self.smoother]

    def point_count(self, value: AnyArray) -> int:
        return value.shape[-1] if self.is_curve else 1

    def by_key(self, value: AnyArray) -> dict[str, AnyArray]:
        """An array that is shaped like its entry, under each of its keys."""
        return dict(zip(self.keys, value)) if self.by_component else dict.fromkeys(self.keys, value)

    def at_one_point(self) -> Unknown:
        """What it is at a single grid point."""
        return replace(self, smoother=None)

    @property
    def is_formula(self) -> bool:
        return self.form._is_formula

    @property
    def is_random(self) -> bool:
        return self.form._is_random

    @property
    def is_penalised(self) -> bool:
        return self.prior is not None

    @property
    def is_smoothed(self) -> bool:
        return self.form._is_smoothed

    @property
    def is_derived(self) -> bool:
        return self.form._is_derived

    @property
    def sweep_step(self) -> str | None:
        return self.form._sweep_step

    @property
    def has_totals(self) -> bool:
        return self.is_formula and self._term._has_totals

    def constants(self, model: Mixture, units: Units, options: Options) -> dict[str, Scalar]:
        return self.form._constants(self, model, units, options)

    @property
    def constant_domains(self) -> dict[str, Domain]:
        return self.form._constant_domains(self)

    def start(self, problem: Problem, guess: Guess) -> State:
        return self.form._start(self, problem, guess)

    def coefficient_names(self, model: Mixture, dataset: Dataset, units: Units) -> list[str]:
        return self.form._coefficient_names(self, model, dataset, units)

    def coefficient_count(self, model: Mixture, dataset: Dataset) -> int:
        return self.form._coefficient_count(self, model, dataset)

    def freedom(self, program: Program, state: State) -> Scalar:
        return self.form._freedom(self, program, state)

    def constraint_count(self) -> int:
        return self.form._constraint_count(self)

    def declared_grid(self, model: Mixture) -> np.ndarray | None:
        return self.form._declared_grid(self, model)

    def fitted_grids(self, program: Program, state: State) -> dict[str, AnyArray]:
        return self.form._fitted_grids(self, program, state)

    def from_function(self, function: Callable[[np.ndarray], ArrayLike], grid: np.ndarray) -> ArrayLike:
        return self.form._from_function(function, grid)

    def checked(self, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        return self.form._checked(self, key, value, units)

    def simulated(self, given: object, program: Program) -> tuple[Program, State]:
        return self.form._simulated(self, given, program)

    def distribution(self, evaluation: Evaluation, component: int, values: dict[str, ByRow]) -> Distribution:
        return self.form._distribution(self, evaluation, component, values)

    def reestimated(self, evaluation: Evaluation, shares: Sequence[ByRow]) -> State:
        return self.form._reestimated(self, evaluation, shares)

    def density(self, key: str, program: Program, state: State, at: ByRow) -> ByRow:
        return self.form._density(self, key, program, state, at)

    def density_axis(self, key: str, response: str) -> str:
        return self.form._density_axis(key, response)

    def coefficients_on_rows(self, evaluation: Evaluation) -> Array:
        return self._term._coefficients_on_rows(self, evaluation.state[self.name], evaluation)

    def values(
        self, coefficients: Array, designs: Sequence[DesignMatrix], others: dict[str, ByRow]
    ) -> dict[str, ByRow]:
        """Its value at the observations, under each of its keys. `others` has whatever is added to it."""
        own = list(coefficients) if self.by_component else [coefficients]
        parts = [self._term._predictor(self, part, designs) for part in own]
        for position, addends in enumerate(self.addends):
            parts[position] = sum((others[key] for key in addends), parts[position])
        if self.base is None:
            parts = self.link.inverse(self, parts)
        return dict(zip(self.keys, parts)) if self.by_component else dict.fromkeys(self.keys, parts[0])

    def regression(self, evaluation: Evaluation) -> Regression:
        return self._term._regression(self, evaluation)

    def sketch(self, evaluation: Evaluation) -> tuple[Array, Array]:
        return self._term._sketch(self, evaluation)

    def from_reported(self, given: Mapping[str, Any], units: Units) -> np.ndarray:
        return cast("Penalised", self.form)._from_reported(self, given, units)

    def check_rows(self, model: Mixture, dataset: Dataset) -> None:
        self._declared(model)._check_rows(self, model, dataset)

    def penalty(self, model: Mixture, dataset: Dataset, units: Units) -> Penalty:
        return self._declared(model)._penalty_of(self, model, dataset, units)

    def _declared(self, model: Mixture) -> Penalised:
        return cast("Penalised", model.forms[self.keys[-1]])

    def constrained(self, value: Array, problem: Problem) -> Array:
        return self._term._constrained(value, problem)

    @property
    def _term(self) -> Term:
        return cast("Term", self.form)


def smoothers_of(unknowns: Iterable[Unknown]) -> tuple[int, ...]:
    """Those of `Problem.smoothers` that some unknowns lie along."""
    return tuple(sorted({unknown.smoother for unknown in unknowns if unknown.smoother is not None}))
