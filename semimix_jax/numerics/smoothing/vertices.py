"""A few grid points that stand for the rest, as the vertices of loess do (Cleveland & Grosse, 1991).

A local likelihood evaluates each row at the parameters of each grid point. But a narrow window holds few rows, and a
wide one gives a curve that bends little. So vertices are set about half a bandwidth apart, and a row is evaluated only
at the fixed number of them that its kernel reaches. Each such pair is a cell.

Vertex k has slot k mod that number. No two vertices within reach of a row share a slot, so one product of all the
cells with the kernel gives each grid point its totals at the two vertices around it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import ratio

_SPACINGS_PER_DOUBLING = 4  # spacings are rounded up, so that an index keeps its vertices as it settles


class Vertices(NamedTuple):
    """It serves as the windows of the cells, which lie slot after slot on one axis.

    Attributes:
        of_cells: The grid point that is each cell's vertex.
        sides: The vertices before and after each grid point. A vertex is one of its own two.
        slots: The slot of each of those.
        nearness: Their shares in the grid point.
        kernel_total: The totals of rows, under a kernel that ends before their vertices do.
    """

    of_cells: Int[Array, " cells"]
    sides: Int[Array, "2 points"]
    slots: Int[Array, "2 points"]
    nearness: Float[Array, "2 points"]
    slot_count: int
    kernel_total: Callable[[Array], Array]

    @property
    def is_vertex(self) -> Bool[Array, " points"]:
        return jnp.any(self.sides == jnp.arange(self.sides.shape[1]), axis=0)

    def in_cells(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch cells"]:
        """Each row's value in each of its cells. A number stays as it is."""
        return jnp.tile(values, self.slot_count) if jnp.ndim(values) else values

    def interpolate(self, curves: Float[Array, "*batch points"]) -> Float[Array, "*batch cells"]:
        return curves.at[..., self.of_cells].get(mode="promise_in_bounds")

    def totals_by_side(self, statistics: Float[Array, "*batch cells"]) -> Float[Array, "*batch 2 points"]:
        """Each grid point's totals over the cells of its two vertices, times their nearness."""
        totals = self.kernel_total(statistics.reshape(*statistics.shape[:-1], self.slot_count, -1))
        return totals[..., self.slots, np.arange(totals.shape[-1])] * self.nearness

    def total(self, statistics: Float[Array, "*batch cells"]) -> Float[Array, "*batch points"]:
        return self.totals_by_side(statistics).sum(axis=-2)

    def filled(self, curves: Float[Array, "*batch points"], mass: Float[Array, " points"]) -> Array:
        """With the curve's mean as the stand-in wherever the kernel reaches no `mass`."""
        return jnp.where(mass > 0, curves, ratio(jnp.where(mass > 0, curves, 0) @ mass, mass.sum())[..., None])


def choose_vertices(
    positions: Float[Array, " rows"],
    grid: Float[Array, " points"],
    period: Scalar | None,
    reach: Scalar,
    count: int,
    nearest: Callable[[Array], Int[Array, " places"]],
) -> tuple[Array, Array, Array, Array]:
    """The first four fields of `Vertices`, with `count` slots. `nearest` gives the grid point nearest to each place."""
    positions, grid, period, reach = jax.lax.stop_gradient((positions, grid, period, reach))
    extent, least = grid[-1] - grid[0] if period is None else period, reach / (count // 2 - 1)
    if period is None:
        halvings = jnp.floor(_SPACINGS_PER_DOUBLING * jnp.log2(extent / least)) / _SPACINGS_PER_DOUBLING
        intervals = jnp.maximum(jnp.floor(2**halvings), count - 1)
    else:  # the slots must come round with the cycle
        intervals = count * jnp.maximum(jnp.floor(extent / least / count), 1)

    def last_before(places: Array) -> Array:
        return jnp.floor((places - grid[0]) / extent * intervals)

    def point_of(vertex: Array) -> Array:
        return nearest(grid[0] + vertex.ravel() / intervals * extent).reshape(vertex.shape)

    first, before = last_before(positions) - (count // 2 - 1), last_before(grid)
    if period is None:
        first, before = jnp.clip(first, 0, intervals + 1 - count), jnp.minimum(before, intervals - 1)
    around = jnp.stack([before, before + 1])
    sides = point_of(around)
    gaps = jnp.abs(grid[sides] - grid)
    gaps = gaps if period is None else jnp.minimum(gaps, period - gaps)
    of_cells = point_of(first + (np.arange(count)[:, None] - first) % count).ravel()
    return of_cells, sides, (around % count).astype(jnp.int32), ratio(gaps[::-1], gaps.sum(axis=0), 0.5)
