"""Between rows and grid points: kernel-weighted totals one way, linear interpolation the other."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.numerics.smoothing.kernels import kernel_weight
from semimix_jax.numerics.smoothing.vertices import Vertices, choose_vertices

# A window with less kernel weight than this, in rows at the kernel's peak, has no estimate.
EMPTY_WINDOW = 1e-3
_FARTHEST = 10.0  # bandwidths; beyond this only the kernel's floor is left
_GAUSSIAN_REACH = 4.5  # bandwidths; a row further off has under a twentieth of the weight of an empty window

Positions: TypeAlias = Float[Array, " rows"]
GridPoints: TypeAlias = Float[Array, " points"]
RowsByPoints: TypeAlias = Float[Array, "rows points"]


class _Bins(NamedTuple):
    """Linear binning: each row is shared between the bin to its `left` and, by `fraction`, the next."""

    left: Int[Array, " rows"]
    fraction: Float[Array, " rows"]
    centres: Float[Array, " bins"]
    kernel: Float[Array, "bins points"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smoother:
    """A kernel, a bandwidth and a grid, in standard units of the covariate.

    Attributes:
        even: Whether the grid is evenly spaced, so that rows can be located by arithmetic.
        bins: The number of bins that stand in for the rows in totals, or 0 for exact totals.
        degree: That of the polynomial fitted in each window.
        vertices: At how many `Vertices` a numerical M-step evaluates each row, or 0 for every grid point.
        follows: For an index, whether the grid moves to span the index as the direction changes.
    """

    grid: Float[Any, " points"]
    bandwidth: Float[Any, ""]
    period: Scalar | None
    follows: Flag | None
    kernel: str = field(metadata={"static": True})
    even: bool = field(metadata={"static": True})
    bins: int = field(metadata={"static": True})
    degree: int = field(metadata={"static": True})
    vertices: int = field(default=0, metadata={"static": True})

    def distance(self, positions: Positions, grid: GridPoints) -> RowsByPoints:
        """The signed distance from each grid point to each position, the short way round a cycle."""
        gap = positions[:, None] - grid
        return gap if self.period is None else gap - self.period * (gap / self.period).round()

    def in_bandwidths(self, positions: Positions, grid: GridPoints) -> RowsByPoints:
        """That distance as a local line's predictor."""
        return jnp.clip(self.distance(positions, grid) / self.bandwidth, -_FARTHEST, _FARTHEST)

    def weights(self, positions: Float[Any, " rows"], grid: GridPoints) -> RowsByPoints:
        """Kernel weights, one row per position.

        A faint floor makes an empty window fall back on the overall estimate, so no NaN enters a loop.
        """
        floor = 1e-30 if positions.dtype == jnp.float64 else 1e-12
        return kernel_weight(self.kernel, self.distance(positions, grid) * (1 / self.bandwidth)) + floor


class Windows:
    """A smoother laid over particular rows. Make one outside a loop and call `ready`, so it is built once."""

    def __init__(self, smoother: Smoother, positions: Positions, grid: GridPoints | None = None) -> None:
        self.smoother = smoother
        self.positions = positions
        self.grid = smoother.grid if grid is None else grid
        self.is_binned = 0 < smoother.bins < len(positions)
        self._pedestal: Array | None = None

    def ready(self) -> "Windows":
        """Build the cached arrays now, in the current trace."""
        _ = self.neighbours, self.vertices
        _ = self._bins if self.is_binned else self.matrix
        if self.smoother.degree:
            _ = self._moment_kernel
        return self

    def raised(self, pedestal: Array) -> "Windows":
        """These windows with `pedestal` added to the kernel, so that every row counts a little in each."""
        windows = copy.copy(self)
        windows._pedestal, windows.vertices = pedestal, None
        return windows

    @property
    def matrix(self) -> RowsByPoints:
        """The exact kernel weights, rows by grid points."""
        return self._on_pedestal(self.smoother.weights(self.positions, self.grid) if self.is_binned else self._matrix)

    def _on_pedestal(self, weights: Array) -> Array:
        return weights if self._pedestal is None else weights + self._pedestal

    @cached_property
    def _matrix(self) -> RowsByPoints:
        return self.smoother.weights(self.positions, self.grid)

    @cached_property
    def neighbours(self) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
        """The grid point to the left of each row, and how far the row lies towards the next."""
        grid, period, last = self.grid, self.smoother.period, len(self.grid) - 1
        offsets, span = self.positions - grid[0], grid[-1] - grid[0]
        if period is not None:
            offsets = offsets % period
        if self.smoother.even:
            place = jnp.clip(offsets / span, 0, 1) * last
        else:
            place = jnp.interp(offsets, grid - grid[0], jnp.arange(last + 1.0))
        if period is not None:
            place = place + jnp.maximum(offsets - span, 0) / jnp.maximum(period - span, 1e-12)
        left = jnp.minimum(jnp.floor(place), last)
        return left.astype(jnp.int32), place - left

    def colouring(self) -> tuple[Bool[np.ndarray, "colours points"], Int[Array, "colours rows"]]:
        """Sets of grid points that hold no two neighbours, and the one point of each set that can move each row."""
        points, left = len(self.grid), self.neighbours[0]
        colours = np.arange(points) % 2
        colours[-1] += 2 * (points % 2 and self.smoother.period is not None)
        each = np.unique(colours)[:, None]
        return colours == each, jnp.where(jnp.asarray(colours)[left] == each, left, (left + 1) % points)

    @cached_property
    def vertices(self) -> Vertices | None:
        smoother = self.smoother
        if not smoother.vertices:
            return None
        reach = _GAUSSIAN_REACH if smoother.kernel == "gaussian" else 1.001
        # Lowered and not cut off, the kernel stays continuous. That takes away its floor too.
        kernel = jnp.maximum(self._kernel - kernel_weight(smoother.kernel, np.array(reach)) - 1e-11, 0)

        def nearest(places: Array) -> Array:
            left, fraction = Windows(smoother, places, self.grid).neighbours
            return (left + (fraction > 0.5)) % len(self.grid)

        chosen = choose_vertices(
            self.positions, self.grid, smoother.period, reach * smoother.bandwidth, smoother.vertices, nearest
        )
        return Vertices(*chosen, smoother.vertices, lambda statistics: self._in_bins(statistics) @ kernel)

    @cached_property
    def _bins(self) -> _Bins:
        count, period = self.smoother.bins, self.smoother.period
        positions = self.positions if period is None else self.positions % period
        low, high = jnp.min(positions), jnp.max(positions)
        place = (positions - low) / (high - low) * (count - 1)
        left = jnp.minimum(jnp.floor(place), count - 2)
        centres = jnp.linspace(low, high, count)
        return _Bins(left.astype(jnp.int32), place - left, centres, self.smoother.weights(centres, self.grid))

    @cached_property
    def _moment_kernel(self) -> Array:
        """The kernel weights times the distance in bandwidths to the powers 0, 1 and 2, side by side."""
        at, kernel = (self._bins.centres, self._bins.kernel) if self.is_binned else (self.positions, self._matrix)
        distance = self.smoother.in_bandwidths(at, self.grid)
        return jnp.concatenate([kernel, kernel * distance, kernel * distance**2], axis=1)

    def total(self, statistics: Float[Array, "*batch rows"]) -> Float[Array, "*batch points"]:
        """Totals weighted by the kernel: (..., rows) to (..., grid points)."""
        return self._in_bins(statistics) @ (self._on_pedestal(self._bins.kernel) if self.is_binned else self.matrix)

    def moments(self, statistics: Float[Array, "*batch rows"]) -> list[Float[Array, "*batch points"]]:
        """`total`, weighted also by each power of the distance that a local polynomial needs."""
        if not self.smoother.degree:
            return [self.total(statistics)]
        return jnp.split(self._in_bins(statistics) @ self._moment_kernel, 3, axis=-1)

    @property
    def _kernel(self) -> Array:
        """What `moments` multiplies by, with a row for each bin if there are any."""
        return self._moment_kernel if self.smoother.degree else self._bins.kernel if self.is_binned else self._matrix

    def weights_of(self, rows: Int[Array, " chosen"]) -> Float[Array, "chosen powers points"]:
        """The weight of some rows in `moments`: rows by powers by grid points."""
        if self.is_binned:
            left, fraction = self._bins.left[rows], self._bins.fraction[rows, None]
            weights = (1 - fraction) * self._kernel[left] + fraction * self._kernel[left + 1]
        else:
            weights = self._kernel[rows]
        return weights.reshape(len(rows), -1, len(self.grid))

    def moments_within(self, statistics: Array, groups: Array, count: int) -> Array:
        """`moments` of each of `count` groups, from a stack of (statistics, rows) with each layer's groups.

        The result has axes of groups, statistics, powers and grid points.
        """
        values, table = statistics.mT, jnp.zeros((count, len(self._kernel), statistics.shape[1]))
        if self.is_binned:
            left, fraction = self._bins.left, self._bins.fraction[:, None]
            table = table.at[groups, left].add(values * (1 - fraction)).at[groups, left + 1].add(values * fraction)
        else:
            table = table.at[groups, jnp.arange(len(self.positions))].add(values)
        return jnp.einsum("cbs,bg->csg", table, self._kernel).reshape(count, statistics.shape[1], -1, len(self.grid))

    def paired_moments(self, statistics: Array, other: "Windows") -> Array:
        """For binned rows, totals weighted by each pair of these windows and of others on the same bins."""
        left, fraction, centres, _ = self._bins
        shares = jnp.stack([(1 - fraction) ** 2, fraction * (1 - fraction), fraction**2], axis=1)
        sums = jnp.zeros((len(centres), 3, len(statistics))).at[left].add(shares[..., None] * statistics.T[:, None])
        own, beside, theirs = sums[:, 0] + jnp.roll(sums[:, 2], 1, 0), sums[:, 1, :, None], other._kernel[:, None]
        neighbours = beside * jnp.roll(theirs, -1, 0) + jnp.roll(beside, 1, 0) * jnp.roll(theirs, 1, 0)
        return jnp.tensordot(self._kernel.T, own[..., None] * theirs + neighbours, 1)

    def squared_total(self, statistics: Float[Array, "*batch rows"]) -> Float[Array, "*batch points"]:
        """Totals weighted by the kernel's square."""
        return self.total_to_power(statistics, 2)

    def total_to_power(self, statistics: Float[Array, "*batch rows"], power: int) -> Float[Array, "*batch points"]:
        """Totals weighted by a power of the kernel."""
        return self._in_bins(statistics) @ (self._bins.kernel if self.is_binned else self._matrix) ** power

    def _in_bins(self, statistics: Array) -> Array:
        if not self.is_binned:
            return statistics
        left, fraction, centres, _ = self._bins
        flat = statistics.reshape(-1, statistics.shape[-1]).T
        shares = jnp.stack([1 - fraction, fraction], axis=1)[:, :, None] * flat[:, None, :]
        sums = jnp.zeros((len(centres), *shares.shape[1:]), flat.dtype).at[left].add(shares, mode="promise_in_bounds")
        return (sums[:, 0] + jnp.roll(sums[:, 1], 1, axis=0)).T.reshape(*statistics.shape[:-1], -1)

    def interpolate(self, curves: Float[Array, "*batch points"]) -> Float[Array, "*batch rows"]:
        """Values at the rows: (..., grid points) to (..., rows). Beyond the grid they are the end values."""
        left, fraction = self.neighbours
        rise = jnp.roll(curves, -1, axis=-1) - curves
        at = (..., left)
        return curves.at[at].get(mode="promise_in_bounds") + fraction * rise.at[at].get(mode="promise_in_bounds")
