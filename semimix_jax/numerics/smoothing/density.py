"""A binned Gaussian kernel density estimate, with the diffusion bandwidth of Botev, Grotowski & Kroese (2010).

The lattice is chosen on the host or under a trace, so rows with no weight stay in place, as infinite values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.numerics.safe import carried, is_traced, namespace, weighted_quantiles, while_loop

LATTICE_POINTS = 256
LEAST_COVERAGE = 0.95  # any more rows off the lattice are too many to be outliers
_SPECTRUM_POINTS = 2048
_SPECTRUM_LENGTH = 100.0  # its unit; the seventh powers of its frequencies then stay within float32
_LIKELIHOOD_CELLS, _CELLS_PER_BANDWIDTH = 2**15, 16
_MARGIN = 4.0  # bandwidths of room beyond the outermost value
WIDEST_SPAN = 200.0  # in bandwidths, so that the lattice resolves the kernel
_ROOM = 1.25  # a bandwidth that is lowered leaves the lattice this much longer than it need be, for `bind`
# Four shares, as cubics. JAX would remember an array's precision from the first program that used it.
_SPLINE = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


class Lattice(NamedTuple):
    """Evenly spaced points and a bandwidth for a density estimate.

    Attributes:
        is_fallback: Whether the diffusion rule failed, so that the bandwidth is Silverman's.
        coverage: The share of the data that lies on the lattice; far outliers are left off it.
    """

    origin: Scalar
    spacing: Scalar
    bandwidth: Scalar
    is_fallback: Flag
    coverage: Scalar


class _Span(NamedTuple):
    """A range of values, with the share of the data that it holds."""

    lowest: Any
    highest: Any
    share: Any

    @property
    def extent(self) -> Any:
        return self.highest - self.lowest


def choose_lattice(
    values: AnyArray, weights: AnyArray, spread: Scalar, bandwidth: Scalar | None = None, ceiling: Scalar = math.inf
) -> Lattice:
    """Lay a lattice over the bulk of the data. `spread` is a robust standard deviation.

    The diffusion bandwidth is lowered to `ceiling`, as far as that loses no row from the lattice and shows no rounding.
    """
    xp, (ordered, counts) = namespace(values, weights), _in_order(values, weights)
    if bandwidth is not None:
        return _lattice_over(_heaviest_span(ordered, counts, WIDEST_SPAN * bandwidth), bandwidth, np.False_)
    fallback = silverman_bandwidth(values, weights, spread)
    bulk = _heaviest_span(ordered, counts, WIDEST_SPAN * fallback)
    is_in_bulk = (ordered >= bulk.lowest) & (ordered <= bulk.highest)
    held = xp.where(is_in_bulk, ordered, bulk.lowest)
    diffusion, resolution = _diffusion_bandwidth(held, counts * is_in_bulk, bulk), _median_gap(held)
    # Rounded data give a root that resolves the rounding instead of the density.
    is_fallback = xp.logical_not(diffusion > 0.75 * resolution)
    least = xp.maximum(
        0.75 * resolution, _ROOM * _heaviest_span(ordered, counts, WIDEST_SPAN * diffusion).extent / WIDEST_SPAN
    )
    chosen = xp.where(
        is_fallback, xp.maximum(fallback, resolution / 2), xp.minimum(diffusion, xp.maximum(ceiling, least))
    )

    # If it leaves off too many rows to be outliers, a blurrier estimate that shows them all is the lesser evil.
    spans = _heaviest_span(ordered, counts, WIDEST_SPAN * chosen * np.array([1, 2, 4, 8]))
    widening = xp.argmax(spans.share >= LEAST_COVERAGE)
    bulk = _Span(*(each[widening] for each in spans))
    return _lattice_over(bulk, xp.where(widening > 0, bulk.extent / WIDEST_SPAN, chosen), is_fallback)


def _in_order(values: AnyArray, weights: Any) -> tuple[Any, ...]:
    """The host keeps each value once."""
    if is_traced(values, weights):
        return jax.lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
    distinct, inverse = np.unique(values[weights > 0], return_inverse=True)
    return distinct, np.bincount(inverse, weights[weights > 0])


def _median_gap(ordered: AnyArray) -> Scalar:
    """Between distinct values, where all that are out of order count for nothing; 0 if there is none."""
    xp = namespace(ordered)
    gaps = xp.sort(xp.maximum(xp.diff(ordered, prepend=ordered[:1]), 0))[::-1]
    count = xp.count_nonzero(gaps)
    return (gaps[xp.maximum(count - 1, 0) // 2] + gaps[count // 2]) / 2


def _lattice_over(bulk: _Span, bandwidth: Scalar, is_fallback: Flag) -> Lattice:
    spacing = (bulk.extent + 2 * _MARGIN * bandwidth) / (LATTICE_POINTS - 1)
    return Lattice(bulk.lowest - _MARGIN * bandwidth, spacing, bandwidth, is_fallback, bulk.share)


def silverman_bandwidth(values: AnyArray, weights: AnyArray, spread: Scalar) -> Scalar:
    xp, size = namespace(values, weights), weights.sum()
    values = xp.where(weights > 0, values, 0)
    sd = xp.sqrt(weights @ (values - weights @ values / size) ** 2 / size)
    return 0.9 * xp.where(sd > 0, xp.minimum(sd, spread), spread) * size**-0.2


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


def _heaviest_span(ordered: AnyArray, counts: AnyArray, widths: Scalar | AnyArray) -> _Span:
    """For one width or several, the first range of it that holds the most data."""
    xp = namespace(ordered)
    cumulative = xp.concatenate([xp.zeros(1), xp.cumsum(counts)])
    # A bandwidth that was chosen to just hold a range must still hold it after rounding.
    ends = xp.searchsorted(ordered, ordered + xp.asarray(widths)[..., None] * (1 + 1e-6), side="right")
    shares = (cumulative[ends] - cumulative[:-1]) / cumulative[-1]
    first = xp.argmax(xp.round(shares, 12), axis=-1)
    end = xp.take_along_axis(ends, first[..., None], axis=-1)[..., 0]
    return _Span(ordered[first], ordered[end - 1], shares.max(axis=-1))


def _diffusion_bandwidth(values: AnyArray, counts: AnyArray, span: _Span) -> Scalar:
    """The least root of t = ξγ(t), where γ estimates the curvature through a chain of six pilot estimates; or 0."""
    xp, size, extent = namespace(values), counts.sum(), span.extent * 1.5
    cells = (((values - span.lowest) / xp.where(extent > 0, extent, 1) + 1 / 6) * _SPECTRUM_POINTS + 1e-6).astype(
        np.int32
    )
    histogram = xp.bincount(cells, counts, **{"minlength" if xp is np else "length": _SPECTRUM_POINTS}) / size
    frequencies = (np.pi * np.arange(1, _SPECTRUM_POINTS) / _SPECTRUM_LENGTH) ** 2
    # The cosine transform and the root are done by hand, since importing SciPy's would take longer than the fit.
    cosines = xp.abs(xp.fft.rfft(xp.append(histogram, histogram[::-1]))[1:_SPECTRUM_POINTS])
    spectra = {order: frequencies**order * cosines**2 / (2 * _SPECTRUM_LENGTH) for order in range(2, 8)}

    def roughness(order: int, times: AnyArray) -> AnyArray:
        """The host leaves out the frequencies that have died away."""
        kept = len(frequencies) if xp is jnp else np.searchsorted(frequencies, 200 / times.min()) + 2
        decay = xp.exp(-xp.minimum(times[..., None] * frequencies[:kept], 200))
        return xp.maximum(decay @ spectra[order][:kept], 1e-30)

    def excess(times: AnyArray) -> AnyArray:
        pilots = times
        for order in range(6, 1, -1):
            constant = (1 + 0.5 ** (order + 0.5)) / 3 * math.prod(range(1, 2 * order, 2)) / math.sqrt(math.pi / 2)
            pilots = (constant / (size * roughness(order + 1, pilots))) ** (2 / (3 + 2 * order))
        return times - (2 * size * math.sqrt(math.pi) * roughness(2, pilots)) ** -0.4

    times = xp.asarray(np.geomspace(_SPECTRUM_POINTS**-2.0, 0.05, 24) * _SPECTRUM_LENGTH**2)
    excesses = excess(times)
    rises = (excesses[:-1] < 0) & (excesses[1:] >= 0)
    k, has_root = xp.argmax(rises), rises.any()
    root = _root_between(excess, carried(a=times[k], at_a=excesses[k], b=times[k + 1], at_b=excesses[k + 1] * has_root))
    return has_root * xp.sqrt(root) * extent / _SPECTRUM_LENGTH


def _root_between(function: Callable[[AnyArray], AnyArray], bracket: Any) -> Scalar:
    """The Illinois variant of false position, to ten digits. A bracket has each end with the function's value."""
    xp = namespace(*bracket)
    tolerance = max(1e-10, 100 * float(xp.finfo(bracket.a.dtype).eps))

    def narrowed(last: Any) -> Any:
        a, at_a, b, at_b = last
        at_new = function(new := b - at_b * (b - a) / (at_b - at_a))
        has_crossed = (at_new < 0) != (at_b < 0)
        return last._replace(
            a=xp.where(has_crossed, b, a), at_a=xp.where(has_crossed, at_b, at_a / 2), b=new, at_b=at_new
        )

    return while_loop(lambda last: (abs(last.b - last.a) > tolerance * last.b) & (last.at_b != 0), narrowed, bracket).b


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
