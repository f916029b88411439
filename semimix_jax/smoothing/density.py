"""A binned Gaussian kernel density estimate, with the diffusion bandwidth of Botev, Grotowski & Kroese (2010)."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import weighted_quantiles

LATTICE_POINTS = 256
LEAST_COVERAGE = 0.95  # any more rows off the lattice are too many to be outliers
_SPECTRUM_POINTS = 2048
_LIKELIHOOD_CELLS, _CELLS_PER_BANDWIDTH = 2**15, 16
_MARGIN = 4.0  # bandwidths of room beyond the outermost value
WIDEST_SPAN = 200.0  # in bandwidths, so that the lattice resolves the kernel
_ROOM = 1.25  # a bandwidth that is lowered leaves the lattice this much longer than it need be, for `bind`
# Four shares, as cubics. JAX would remember an array's precision from the first program that used it.
_SPLINE = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))

_Number = TypeVar("_Number", float, Array)
_Vector = TypeVar("_Vector", np.ndarray, Array)


class Lattice(NamedTuple):
    """Evenly spaced points and a bandwidth for a density estimate.

    Attributes:
        rule: How the bandwidth was chosen: "diffusion", its fallback "silverman", or "given".
        coverage: The share of the data that lies on the lattice; far outliers are left off it.
    """

    origin: float
    spacing: float
    bandwidth: float
    rule: str
    coverage: float


def choose_lattice(
    values: np.ndarray, weights: np.ndarray, spread: float, bandwidth: float | None = None, ceiling: float = math.inf
) -> Lattice:
    """Lay a lattice over the bulk of the data. `spread` is a robust standard deviation.

    The diffusion bandwidth is lowered to `ceiling`, as far as that loses no row from the lattice and shows no rounding.
    """
    distinct, inverse = np.unique(values, return_inverse=True)
    counts, rule = np.bincount(inverse, weights), "given"
    if bandwidth is None:
        fallback = silverman_bandwidth(values, weights, spread)
        bulk = _heaviest_span(distinct, counts, WIDEST_SPAN * fallback)
        diffusion = _diffusion_bandwidth(distinct[bulk], counts[bulk])
        # Rounded data give a root that resolves the rounding instead of the density.
        resolution = float(np.median(np.diff(distinct[bulk]))) if bulk.stop - bulk.start > 1 else 0.0
        if diffusion is not None and diffusion > 0.75 * resolution:
            extent = float(np.ptp(distinct[_heaviest_span(distinct, counts, WIDEST_SPAN * diffusion)]))
            least = max(0.75 * resolution, _ROOM * extent / WIDEST_SPAN)
            bandwidth, rule = min(diffusion, max(ceiling, least)), "diffusion"
        else:
            bandwidth, rule = max(fallback, resolution / 2), "silverman"
    bulk = _heaviest_span(distinct, counts, WIDEST_SPAN * bandwidth)
    should_widen = rule != "given" and counts[bulk].sum() < LEAST_COVERAGE * counts.sum()
    for widening in (2, 4, 8) if should_widen else ():
        # Too many rows to be outliers: a blurrier estimate that shows them all is the lesser evil.
        wider = _heaviest_span(distinct, counts, WIDEST_SPAN * bandwidth * widening)
        if counts[wider].sum() >= LEAST_COVERAGE * counts.sum():
            bulk, bandwidth = wider, float(distinct[wider][-1] - distinct[wider][0]) / WIDEST_SPAN
            break
    coverage = counts[bulk].sum() / counts.sum()
    return Lattice(*_lattice_over(distinct[bulk][0], distinct[bulk][-1], bandwidth), bandwidth, rule, float(coverage))


def lay_lattice(ordered: Array, weights: Array, bandwidth: Array) -> tuple[Array, Array]:
    """The origin and spacing of `choose_lattice` at a given bandwidth, under a trace. Unused rows are infinite."""
    first, end = _heaviest_ends(ordered, weights, WIDEST_SPAN * bandwidth * (1 + 1e-6))
    return _lattice_over(ordered[first], ordered[end - 1], bandwidth)


def _lattice_over(lowest: _Number, highest: _Number, bandwidth: _Number) -> tuple[_Number, _Number]:
    return lowest - _MARGIN * bandwidth, (highest - lowest + 2 * _MARGIN * bandwidth) / (LATTICE_POINTS - 1)


def silverman_bandwidth(values: np.ndarray, weights: np.ndarray, spread: float) -> float:
    sd = math.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
    return 0.9 * (min(sd, spread) or spread) * float(weights.sum()) ** -0.2


def kernel_estimate_likelihood(values: Array, weights: Array) -> Array:
    """The log-likelihood of the data under their own kernel estimate, with Silverman's bandwidth."""
    size, (lowest, lower, upper, highest) = weights.sum(), weighted_quantiles(values, weights, [0, 0.25, 0.75, 1])
    sd = jnp.sqrt(weights @ (values - weights @ values / size) ** 2 / size)
    spread = jnp.where(upper > lower, (upper - lower) / 1.349, highest - lowest)
    bandwidth = 0.9 * jnp.where(highest > lowest, jnp.minimum(sd, spread), 1) * size**-0.2
    # Gaps wider than the kernel are closed up, so an outlier costs no resolution.
    ordered, weights = jax.lax.sort((jnp.where(weights > 0, values, lowest), weights), num_keys=1)
    gaps = jnp.minimum(jnp.diff(ordered, prepend=ordered[:1]) / bandwidth, 10)
    cells = jnp.minimum(jnp.round(_CELLS_PER_BANDWIDTH * jnp.cumsum(gaps)), _LIKELIHOOD_CELLS - 1).astype(jnp.int32)
    kernel = np.exp(-0.5 * np.linspace(-4, 4, 8 * _CELLS_PER_BANDWIDTH + 1) ** 2)
    blurred = jnp.convolve(jax.ops.segment_sum(weights, cells, _LIKELIHOOD_CELLS), kernel / kernel.sum(), "same")
    return weights @ jnp.log(blurred[cells] * _CELLS_PER_BANDWIDTH / bandwidth / size)


def _heaviest_ends(ordered: _Vector, counts: _Vector, width: Scalar) -> tuple[_Vector, _Vector]:
    xp = ordered.__array_namespace__()
    cumulative = xp.concatenate([xp.zeros(1), xp.cumsum(counts)])
    ends = xp.searchsorted(ordered, ordered + width, side="right")
    first = xp.argmax(xp.round((cumulative[ends] - cumulative[:-1]) / cumulative[-1], 12))
    return first, ends[first]


def _heaviest_span(distinct: np.ndarray, counts: np.ndarray, width: float) -> slice:
    return slice(*_heaviest_ends(distinct, counts, width))


def _diffusion_bandwidth(distinct: np.ndarray, counts: np.ndarray) -> float | None:
    """The least root of t = ξγ(t), where γ estimates the curvature through a chain of six pilot estimates."""
    size, extent = counts.sum(), (distinct[-1] - distinct[0]) * 1.5
    if extent == 0:
        return None
    cells = ((distinct - distinct[0]) / extent + 1 / 6) * _SPECTRUM_POINTS
    histogram = np.bincount((cells + 1e-6).astype(int), counts, _SPECTRUM_POINTS) / size
    frequencies = (np.pi * np.arange(1, _SPECTRUM_POINTS)) ** 2
    # The cosine transform and the root are done by hand, since importing SciPy's would take longer than the fit.
    cosines = np.abs(np.fft.rfft(np.append(histogram, histogram[::-1]))[1:_SPECTRUM_POINTS])
    spectra = {order: frequencies**order * cosines**2 / 2 for order in range(2, 8)}

    def roughness(order: int, time: float) -> float:
        kept = int(min(math.sqrt(200 / time) / np.pi + 2, _SPECTRUM_POINTS))
        return max(float(spectra[order][:kept] @ np.exp(-frequencies[:kept] * time)), 1e-200)

    def excess(time: float) -> float:
        pilot = time
        for order in range(6, 1, -1):
            constant = (1 + 0.5 ** (order + 0.5)) / 3 * math.prod(range(1, 2 * order, 2)) / math.sqrt(math.pi / 2)
            pilot = (constant / (size * roughness(order + 1, pilot))) ** (2 / (3 + 2 * order))
        return time - (2 * size * math.sqrt(math.pi) * roughness(2, pilot)) ** -0.4

    times = np.geomspace(_SPECTRUM_POINTS**-2.0, 0.05, 24)
    below = excess(times[0]) < 0
    for earlier, later in itertools.pairwise(times):
        was_below, below = below, excess(later) < 0
        if was_below and not below:
            return math.sqrt(_root_between(excess, earlier, later)) * extent
    return None


def _root_between(function: Callable[[float], float], a: float, b: float) -> float:
    """The Illinois variant of false position, to ten digits."""
    at_a, at_b = function(a), function(b)
    while abs(b - a) > 1e-10 * b and at_b:
        at_new = function(new := b - at_b * (b - a) / (at_b - at_a))
        a, at_a = (b, at_b) if (at_new < 0) != (at_b < 0) else (a, at_a / 2)
        b, at_b = new, at_new
    return b


def bin_linearly(place: Array, weights: Array, count: int) -> Array:
    """Share each weight between the two nearest of `count` points. Places off the lattice are left out."""
    weights = jnp.where((place >= 0) & (place <= count - 1), weights, 0)
    place = jnp.clip(place, 0, count - 1)
    left = jnp.minimum(jnp.floor(place), count - 2)
    cell, fraction = left.astype(jnp.int32), place - left
    sums = jax.ops.segment_sum(weights[:, None] * jnp.stack([1 - fraction, fraction], axis=1), cell, count)
    return sums[:, 0] + jnp.pad(sums[:-1, 1], (1, 0))


def blur_matrix(spacing: Array, bandwidth: Array) -> Array:
    """Maps probabilities on the lattice to a smooth density there."""
    offsets, steps = jnp.arange(LATTICE_POINTS) * spacing, jnp.arange(LATTICE_POINTS, dtype=jnp.int32)
    # Linear binning and `read_folded` add a variance of spacing² / 2 between them.
    sd = jnp.sqrt(jnp.maximum(bandwidth**2 - spacing**2 / 2, bandwidth**2 / 4))
    heights = jnp.exp(-0.5 * (offsets / sd) ** 2) / (sd * math.sqrt(2 * math.pi))
    return heights.at[jnp.abs(steps[:, None] - steps)].get(mode="promise_in_bounds")


def read_folded(heights: Array, place: Array) -> Array:
    """Heights at 0, 1, 2, ... steps to the right and to the left of `place`, as two rows; zero beyond the lattice.

    A cubic B-spline makes them positive and twice differentiable in `place`. Leading axes of `heights` stay.
    """
    points = heights.shape[-1]
    place = jnp.clip(place, 0, points - 1)
    left = jnp.floor(place)
    offsets = np.array([1, -1])[:, None, None] * np.arange(points)[:, None] + np.arange(-1, 3)
    at = left.astype(jnp.int32) + offsets.astype(np.int32)
    near = jnp.where((at >= 0) & (at < points), jnp.take(heights, at, axis=-1, mode="clip"), 0)
    return near @ (np.array(_SPLINE) / 6 @ jnp.stack([jnp.ones_like(place), *((place - left) ** k for k in (1, 2, 3))]))
