"""One component's distribution at each row: parametric, mixed over a grid, tabulated, or shifted."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.domains import Domain
from semimix_jax.families.base import Family
from semimix_jax.model.effects import Moved
from semimix_jax.model.problem import Problem
from semimix_jax.model.structure import Unknown

KERNEL_POINTS, POINTS_PER_BANDWIDTH = 128, 3  # the table of a kernel estimate reaches about 12 spreads
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parametric:
    """A component whose parameters have one value at each row."""

    family: Family = field(metadata=_STATIC)
    params: dict[str, Array]

    def log_smooth(self, y: Array) -> Array:
        return self.family.log_smooth(y, **self.params)

    def information(self) -> dict[str, Any]:
        return self.family.information(**self.params)

    def log_kernel(self, y: Array) -> Array:
        return self.family.log_kernel(y, **self.params)

    def mean(self) -> Array:
        return self.family.expectation(**self.params)

    def cdf(self, y: Array) -> Array:
        return self.family.cdf(y, **self.params)

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        return self.family.sample(key, size, **self.params)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed:
    """A component with one parameter that takes the values `nodes` with probabilities `masses`.

    With a `link` the nodes are intercepts, and `params` has the parameter at the middle one.
    """

    family: Family = field(metadata=_STATIC)
    params: dict[str, Array]
    name: str = field(metadata=_STATIC)
    link: Domain | None = field(metadata=_STATIC)
    nodes: Array
    masses: Array

    def _at(self, params: dict[str, Array], nodes: Array) -> dict[str, Array]:
        if self.link is not None:
            nodes = self.link.from_real(
                self.link.to_real(params[self.name]) + nodes - (self.nodes[0] + self.nodes[-1]) / 2
            )
        return params | {self.name: nodes}

    @property
    def _at_nodes(self) -> dict[str, Array]:
        return self._at({name: jnp.asarray(value)[..., None] for name, value in self.params.items()}, self.nodes)

    def log_smooth(self, y: Array) -> Array:
        return self.log_kernel(y)

    def information(self) -> dict[str, Any]:
        return {}

    def log_kernels(self, y: Array) -> Array:
        """The log kernel of each row at each node."""
        return self.family.log_kernel(y[:, None], **self._at_nodes)

    def _scaled_kernels(self, y: Array) -> tuple[Array, Array]:
        logs = self.log_kernels(y)
        top = jax.lax.stop_gradient(jnp.max(logs, axis=1, where=self.masses > 0, initial=-1e30))
        return jnp.exp(jnp.minimum(logs - top[:, None], 60)), top

    def log_kernel(self, y: Array) -> Array:
        kernels, top = self._scaled_kernels(y)
        return jnp.log(jnp.maximum(kernels @ self.masses, 1e-37)) + top

    def posterior_mean(self, y: Array) -> Array:
        kernels, _ = self._scaled_kernels(y)
        return kernels @ (self.masses * self.nodes) / (kernels @ self.masses)

    def mean(self) -> Array:
        return jnp.sum(self.family.expectation(**self._at_nodes) * self.masses, axis=-1)

    def cdf(self, y: Array) -> Array:
        return self.family.cdf(y[:, None], **self._at_nodes) @ self.masses

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        node_key, key = jax.random.split(key)
        drawn = jax.random.choice(node_key, self.nodes, size, p=self.masses)
        return self.family.sample(key, size, **self._at(self.params, drawn))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tabulated:
    """A symmetric component, whose density is `heights` at multiples of `spacing` from its centre.

    One that `is_smooth` is read through a cubic B-spline, so that its centre has a score.
    """

    params: dict[str, Array]
    spacing: Array
    heights: Array
    is_smooth: bool = field(default=False, metadata=_STATIC)

    @property
    def center(self) -> Array:
        (center,) = self.params.values()
        return center

    def _height(self, distance: Array) -> Array:
        if not self.is_smooth:
            return jnp.interp(distance, self._distances, self.heights, right=0.0)
        place = jnp.minimum(distance / self.spacing, len(self.heights) + 1)
        padded, left = jnp.pad(jnp.append(self.heights[1], self.heights), (0, 4)), jnp.floor(place)
        (a, b, c, d), t = (padded[left.astype(jnp.int32) + k] for k in range(4)), place - left
        spline = a + 4 * b + c + t * (3 * (c - a) + t * (3 * (a + c) - 6 * b + t * (d - a + 3 * (b - c))))
        return jnp.maximum(spline, 0) / (6 * self.spacing * (2 * self.heights.sum() - self.heights[0]))

    def log_smooth(self, y: Array) -> Array:
        return self.log_kernel(y)

    def information(self) -> dict[str, Any]:
        roots = jnp.sqrt(self.heights / self.heights.sum() + 1e-12)
        return dict.fromkeys(self.params, 4 * jnp.sum(jnp.diff(roots) ** 2) / self.spacing**2)

    @property
    def _distances(self) -> Array:
        return self.spacing * jnp.arange(len(self.heights))

    @property
    def _mass_within(self) -> Array:
        steps = jnp.cumsum(self.heights[1:] + self.heights[:-1])
        return jnp.concatenate([jnp.zeros(1), steps / steps[-1]])

    def log_kernel(self, y: Array) -> Array:
        # A faint heavy tail gives an extreme row to this component rather than to a thin-tailed one.
        distance = jnp.abs(y - self.center)
        return jnp.log(self._height(distance) + 1e-9 / (1 + distance**2))

    def mean(self) -> Array:
        return self.center

    def cdf(self, y: Array) -> Array:
        gap = y - self.center
        return 0.5 + 0.5 * jnp.sign(gap) * jnp.interp(jnp.abs(gap), self._distances, self._mass_within)

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        level = jax.random.uniform(key, size, minval=-1, maxval=1)
        return self.center + jnp.sign(level) * jnp.interp(jnp.abs(level), self._mass_within, self._distances)


Part = Parametric | Mixed | Tabulated | Moved


def mixing_nodes(problem: Problem, unknown: Unknown) -> Array:
    """The grid of a mixing density, moved just inside an open end of the parameter's domain."""
    grid = problem.mixing.nodes
    return jnp.maximum(grid, unknown.domain.lower + 1e-3 * (grid[1] - grid[0])) if unknown.domain.open_below else grid
