"""A model laid over observations: each parameter's value there, the E-step, and the fitted distribution."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.distribution import Distribution, Parametric
from semimix_jax.core.formula import formula_of
from semimix_jax.core.labelling import Labelling, Posterior
from semimix_jax.core.observations import Observations
from semimix_jax.core.problem import INDEX, Problem, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Parametrisation, Unknown
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow
from semimix_jax.numerics.smoothing.smoother import Windows

INDEX_MARGIN = 1e-4


def parameters_of(structure: Structure, component: int, values: dict[str, Array]) -> dict[str, Array]:
    """Those of `values` that belong to a component, by their bare names."""
    keys = {name: structure.key(component, name) for name in structure.families[component].domains}
    return {name: values[key] for name, key in keys.items() if key in values}


def index_windows(problem: Problem, smoother: int, direction: Array) -> Windows:
    """The windows along the index that `direction` defines."""
    settings, rows = problem.smoothers[smoother], problem.rows
    positions = direction / jnp.linalg.norm(direction) @ rows.covariates[smoother]
    complete = rows.present & ~jnp.isnan(rows.y)
    low, high = (jnp.min(positions, where=complete, initial=1e30), jnp.max(positions, where=complete, initial=-1e30))
    # The margin keeps the outermost rows off the kink where interpolation ends.
    low, high = low - INDEX_MARGIN * (high - low), high + INDEX_MARGIN * (high - low)
    assert settings.follows is not None
    grid = jnp.where(settings.follows, jnp.linspace(low, high, len(settings.grid)), settings.grid)
    return Windows(settings, positions, grid)


@dataclass(frozen=True, kw_only=True)
class Evaluation(Observations):
    """Observations, with the model to see them by.

    Attributes:
        computed_values: `values`, where they have been computed apart.
    """

    structure: Structure
    computed_values: dict[str, ByRow] | None = None

    @classmethod
    def of(
        cls, structure: Structure, problem: Problem, y: Array, frequency: Array, known: dict[str, Array]
    ) -> Evaluation:
        """Prepare some responses that have no covariates. `known` has the known values that differ between them."""
        responses, offsets = [], []
        known = {name: value for name, value in problem.constants.items() if not jnp.ndim(value)} | known
        for component, family in enumerate(structure.families):
            given = parameters_of(structure, component, known)
            possible = family.contains(y, **given)
            if structure.atom is not None and family.support == "real":
                possible &= y != 0  # a mass outweighs any density
            responses.append(jnp.where(possible, y, float(family.support == "positive")))
            offsets.append(jnp.where(possible, family.log_constant(responses[-1], **given), -jnp.inf))
        return cls(
            structure=structure,
            problem=problem,
            frequency=frequency,
            responses=tuple(responses),
            offsets=tuple(offsets),
            known=known,
        )

    @classmethod
    def of_rows(cls, structure: Structure, problem: Problem) -> Evaluation:
        """Prepare a problem's own rows."""
        rows = problem.rows
        windows = {
            number: Windows(smoother, rows.covariates[number])
            for number, smoother in enumerate(problem.smoothers)
            if smoother.follows is None
        }
        plain = cls.of(structure, problem, rows.filled, rows.weights, rows.known)
        return replace(plain, designs=rows.designs, windows=windows, groups=rows.groups, links=rows.links)

    def ready(self) -> Evaluation:
        """Build the kernel matrices now, ahead of a loop."""
        for windows in self.windows.values():
            windows.ready()
        return self

    def at_sites(self, smoother: int | None, frequency: Array) -> Evaluation:
        """Add a trailing axis of a smoother's grid points, if one is given, at which `frequency` has the weights."""
        if smoother is None:
            return self
        columns = {name: getattr(self, name) for name in ("responses", "offsets", "known", "designs")}
        columns = jax.tree.map(lambda a: a[..., None] if jnp.ndim(a) else a, columns)
        return replace(self, frequency=frequency, pointwise=smoother, **columns)

    def at(self, state: State) -> Evaluation:
        """Move to another state. The windows along an index turn with its direction."""
        if state is self.state:
            return self
        windows, number = self.windows, self.structure.index_smoother
        if number is not None and state[INDEX] is not self.state.get(INDEX):
            windows = windows | {number: index_windows(self.problem, number, state[INDEX])}
        return replace(self, state=state, windows=windows, computed_values=None)

    @property
    def names(self) -> tuple[str, ...]:
        return self.structure.names

    @property
    def grids(self) -> tuple[Array, ...]:
        """That of each smoother, in standard units."""
        return tuple(windows.grid for _, windows in sorted(self.windows.items()))

    @cached_property
    def values(self) -> dict[str, Array]:
        return self.computed_values or self.values_of(self.structure.formulas)

    def settled(self) -> Evaluation:
        """Compute `values` apart. Fused with interpolation, the logarithms that follow are not vectorised."""
        return replace(self, computed_values=jax.lax.optimization_barrier(self.values))

    def values_of(self, unknowns: Iterable[Unknown]) -> dict[str, Array]:
        """Some unknowns and the known values at the observations. The terms of any sum must be among them."""
        values = dict(self.known)
        for unknown in sorted(unknowns, key=lambda unknown: unknown.base is None):  # terms before their sums
            formula = formula_of(unknown)
            values |= formula.values(
                unknown, formula.on_rows(unknown, self.state[unknown.name], self), self.designs, values
            )
        return values

    @property
    def weights(self) -> list[Array]:
        return self.structure.labels._chances(self)

    @cached_property
    def _labelling(self) -> Labelling:
        return self.structure.labels._labelling(self)

    @property
    def prior(self) -> list[ByRow]:
        """Each component's probability before any response is seen."""
        return self._labelling.prior

    def distribution(self, component: int, values: dict[str, ByRow] | None = None) -> Distribution:
        """A component's distribution at each observation, perhaps at other `values`."""
        structure, values = self.structure, self.values if values is None else values
        if density := structure.density_of(component):
            return density_of(density).distribution(density, self, component, values)
        return Parametric(structure.families[component], parameters_of(structure, component, values))

    @property
    def distributions(self) -> list[Distribution]:
        """That of each component."""
        return [self.distribution(c) for c in range(len(self.structure.names))]

    def log_density_of(self, component: int) -> Array:
        """One component's log density."""
        return self.offsets[component] + self.distribution(component).log_kernel(self.responses[component])

    @cached_property
    def log_densities(self) -> list[Array]:
        """That of each component."""
        return [self.log_density_of(c) for c in range(len(self.structure.names))]

    @property
    def posterior(self) -> Posterior:
        """The E-step."""
        return self._labelling.posterior

    @property
    def log_density(self) -> ByRow:
        """Each observation's, under the mixture."""
        return self.posterior.log_density

    @property
    def memberships(self) -> list[ByRow]:
        """For each component, each observation's posterior probability of it."""
        return self.posterior.memberships

    @property
    def shares(self) -> list[ByRow]:
        """How much of each observation's weight each component has."""
        return self._labelling.shares

    @cached_property
    def log_likelihood(self) -> Array:
        """That of all the observations, in standard units."""
        return self._labelling.log_likelihood

    def means(self) -> Array:
        """Each component's mean, in standard units."""
        return jnp.stack([jnp.broadcast_to(part.mean(), self.frequency.shape) for part in self.distributions])

    def mean(self) -> Array:
        """The mixture's mean, in standard units."""
        return functools.reduce(jnp.add, [weight * mean for weight, mean in zip(self.prior, self.means())])

    def cdf(self, y: Array) -> Array:
        """The mixture's distribution function."""
        return functools.reduce(jnp.add, [weight * part.cdf(y) for weight, part in zip(self.prior, self.distributions)])

    def draw(self, key: Array) -> ByRow:
        """Draw labels, and then responses."""
        distributions, size = self.distributions, self.frequency.shape
        label_key, *keys = jax.random.split(key, len(distributions) + 1)
        labels, draws = self._labelling.sample(label_key), jnp.zeros(size)
        for component, (distribution, own_key) in enumerate(zip(distributions, keys)):
            draws = jnp.where(labels == component, distribution.draw(own_key, size), draws)
        return draws


@dataclass(frozen=True)
class UnknownDensity(Parametrisation):
    """The distribution of a component, or of a random parameter, where its shape is unknown."""

    def distribution(
        self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]
    ) -> Distribution:
        """That of a component which uses it, at these parameters."""
        raise NotImplementedError

    def reestimated(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> State:
        """For one with a `sweep_step`: its M-step."""
        return {}

    def density(self, unknown: Unknown, key: str, evaluation: Evaluation, units: Units, at: ByRow) -> ByRow:
        """Its value at some points, both in the user's units. They are the evaluation's responses too."""
        raise NotImplementedError

    def density_axis(self, key: str, response: str) -> str:
        """What those points are values of."""
        return key

    def fixed_grid(self, unknown: Unknown, problem: Problem) -> np.ndarray | None:
        """Its points in the user's units, if they are known before the fit. On the host."""
        return None

    def fitted_grids(
        self, unknown: Unknown, structure: Structure, problem: Problem, units: Units, state: State
    ) -> dict[str, AnyArray]:
        """Otherwise its points under each of its keys."""
        return {}

    def simulated(self, unknown: Unknown, given: object, problem: Problem, units: Units) -> tuple[Problem, State]:
        """For a derived one, the problem and the entries that stand for what `simulate` was given."""
        return problem, {}


def density_of(unknown: Unknown) -> UnknownDensity:
    return cast(UnknownDensity, unknown.form)


def check_density(key: str, value: np.ndarray) -> None:
    if not (np.isfinite(value).all() and value.min() >= 0 and value.max() > 0):
        raise ModelError(f"{key!r} must be a density: finite, non-negative and not all zero.")


def oriented(structure: Structure, problem: Problem, state: State) -> State:
    """Make the direction's first non-zero entry positive, mirroring the curves if it has to turn."""
    if (smoother := structure.index_smoother) is None:
        return state
    direction = state[INDEX]
    is_backwards = (direction[jnp.argmax(direction != 0)] < 0) & jnp.asarray(problem.smoothers[smoother].follows)
    mirrored = {u.name: state[u.name][..., ::-1] for u in structure.formulas if u.smoother == smoother}
    mirrored[INDEX] = -direction
    return state | {name: jnp.where(is_backwards, value, state[name]) for name, value in mirrored.items()}
