"""A symmetric distribution, from a table of its density."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.core.distribution import STATIC, Distribution
from semimix_jax.numerics.arrays import ByRow


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tabulated(Distribution):
    """A symmetric component, whose density is `heights` at multiples of `spacing` from its centre.

    One that `is_smooth` is read through a cubic B-spline, so that its centre has a score.
    """

    params: dict[str, Array]
    spacing: Array
    heights: Array
    is_smooth: bool = field(default=False, metadata=STATIC)

    @property
    def center(self) -> Array:
        (center,) = self.params.values()
        return center

    def _height(self, distance: Array) -> Array:
        if not self.is_smooth:
            return jnp.interp(distance, self._distances, self.heights, right=0.0)
        place = jnp.minimum(distance / self.spacing, len(self.heights) + 1)
        padded, left = jnp.pad(jnp.append(self.heights[1], self.heights), (0, 4)), jnp.floor(place)
        # One gather of four neighbours is a quarter as much to compile, and to differentiate.
        neighbours = jnp.stack([padded[k : len(padded) - 3 + k] for k in range(4)], axis=-1)
        gathered = neighbours.at[left.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)
        (a, b, c, d), t = jnp.moveaxis(gathered, -1, 0), place - left
        spline = a + 4 * b + c + t * (3 * (c - a) + t * (3 * (a + c) - 6 * b + t * (d - a + 3 * (b - c))))
        return jnp.maximum(spline, 0) / (6 * self.spacing * (2 * self.heights.sum() - self.heights[0]))

    def information(self) -> dict[str, ByRow]:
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

    def density(self, y: ByRow) -> ByRow:
        """With a slope that has no jump at the table's own points, which is where users ask for errors."""
        if self.is_smooth:
            return jnp.exp(self.log_kernel(y))
        center, heights = stop_gradient((self.center, self.heights))
        slopes = jnp.asarray(jnp.gradient(jnp.append(heights[1], heights)))[1:] / self.spacing
        slope = jnp.sign(y - center) * jnp.interp(jnp.abs(y - center), self._distances, slopes, right=0.0)
        held = self.at(dict.fromkeys(self.params, center))
        return jnp.exp(held.log_kernel(y)) + slope * (center - self.center)

    def mean(self) -> Array:
        return self.center

    def cdf(self, y: Array) -> Array:
        gap = y - self.center
        return 0.5 + 0.5 * jnp.sign(gap) * jnp.interp(jnp.abs(gap), self._distances, self._mass_within)

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        level = jax.random.uniform(key, size, minval=-1, maxval=1)
        return self.center + jnp.sign(level) * jnp.interp(jnp.abs(level), self._mass_within, self._distances)
