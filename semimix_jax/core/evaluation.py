"""A model laid over observations: each parameter's value there, the E-step, and the fitted distribution.

Observations lie on the first axis. They are rows, or the cells that rows were reduced to. When every grid
point is fitted on its own, a second axis runs over grid points, and the same code serves by broadcasting.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.distribution import Distribution, Parametric
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.structure import INDEX, Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import ByRow, DesignMatrix
from semimix_jax.numerics.smoothing.smoother import Windows

if TYPE_CHECKING:
    from semimix_jax.core.labelling import Labelling, Posterior

INDEX_MARGIN = 1e-4


def parameters_of(structure: Structure, component: int, values: dict[str, Array]) -> dict[str, Array]:
    """Those of `values` that belong to a component, by their bare names."""
    keys = {name: structure.key(component, name) for name in structure.families[component].domains}
    return {name: values[key] for name, key in keys.items() if key in values}


def weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weight · value over observations, where one with no weight adds nothing even if its value is infinite."""
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values), axis=0)


def by_observation(evaluation: Evaluation) -> dict[str, Any]:
    """The fields that have a value for each observation, or one number for all."""
    names = ("frequency", "responses", "offsets", "known", "designs", "groups")
    return {name: getattr(evaluation, name) for name in names}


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


@dataclass(frozen=True)
class Evaluation:
    """Observations, prepared so that no log density meets a response outside its support, and a state to see them at.

    Attributes:
        structure: The model.
        problem: Its traced part.
        frequency: The weight of each observation.
        responses: For each component, the response, or a harmless stand-in where it is impossible.
        offsets: For each component, the constant part of its log density; minus infinity where impossible.
        known: The known values, keyed like `Fit.params`.
        designs: As in `Rows`.
        windows: Each smoother laid over the observations, by its number.
        state: The unknowns.
        pointwise: The smoother whose grid points form the observations' second axis, if they have one.
        computed_values: `values`, where they have been computed apart.
        groups: As in `Rows`.
        links: As in `Rows`.
    """

    structure: Structure
    problem: Problem
    frequency: ByRow
    responses: tuple[ByRow, ...]
    offsets: tuple[ByRow, ...]
    known: dict[str, ByRow]
    designs: tuple[DesignMatrix, ...] = ()
    windows: dict[int, Windows] = field(default_factory=dict)
    pointwise: int | None = None
    state: State = field(default_factory=dict)
    computed_values: dict[str, ByRow] | None = None
    groups: tuple[Array, ...] = ()
    links: Any = None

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
        return cls(structure, problem, frequency, tuple(responses), tuple(offsets), known)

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

    @cached_property
    def values(self) -> dict[str, Array]:
        """Every parameter at the observations, keyed like `Fit.params`."""
        return self.computed_values or self.values_of(self.structure.formulas)

    def settled(self) -> Evaluation:
        """Compute `values` apart. Fused with interpolation, the logarithms that follow are not vectorised."""
        return replace(self, computed_values=jax.lax.optimization_barrier(self.values))

    def values_of(self, unknowns: Iterable[Unknown]) -> dict[str, Array]:
        """Some unknowns and the known values at the observations. The terms of any sum must be among them."""
        values = dict(self.known)
        for unknown in sorted(unknowns, key=lambda unknown: unknown.base is None):  # terms before their sums
            values |= unknown.values(unknown.coefficients_on_rows(self), self.designs, values)
        return values

    @property
    def weights(self) -> list[Array]:
        """Each component's weight at the observations. In a chain, that of the long run under the row's matrix."""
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
            return density.distribution(self, component, values)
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
