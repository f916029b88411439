"""Nodes and weights that cover a distribution, from a few of its draws and its log density.

The draws find the bulk. They say little of a heavy tail, so the density is probed to see how far that reaches.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_NODES = 256
_NEGLIGIBLE = 1e-12  # a tail with less probability is left out
_PROBE_RATIO = math.sqrt(2)
_PROBES = _PROBE_RATIO ** np.arange(80)


def _ends(log_density: Callable[[Array], Array], centre: Array, least: Array) -> Array:
    """The signed distances from `centre`, each of size `least` or more, beyond which the tails are negligible."""
    distances = least * jnp.asarray(_PROBES, float)
    sides = jnp.array([-1.0, 1.0])
    log_tails = log_density(centre + sides[:, None] * distances) + jnp.log(distances)
    farthest = jnp.max(jnp.where(log_tails > math.log(_NEGLIGIBLE), _PROBE_RATIO * distances, least), axis=1)
    return jax.lax.stop_gradient(sides * farthest)


def real_nodes(draws: Array, log_density: Callable[[Array], Array], limit: float = math.inf) -> tuple[Array, Array]:
    """Nodes within ±`limit`, even in the bulk and geometric in the tails, and the logs of their relative widths."""
    draws, third = jnp.sort(draws), len(draws) // 3
    widths = draws[third:] - draws[:-third]  # the densest third finds a peak that heavy tails hide from the quartiles
    centre = draws[jnp.argmin(widths) + third // 2]
    spread = jnp.maximum(widths.min(), jnp.finfo(draws.dtype).eps * jnp.abs(centre))
    ends = _ends(lambda y: log_density(jnp.clip(y, -limit, limit)), centre, 4 * spread)
    first, last = jnp.arcsinh(jnp.clip(ends, -limit - centre, limit - centre) / spread)
    steps = first + (last - first) * jnp.asarray(np.linspace(0, 1, _NODES), float)
    return centre + spread * jnp.sinh(steps), jnp.log(jnp.cosh(steps))


def count_nodes(draws: Array, log_mass: Callable[[Array], Array], largest: Array | float) -> tuple[Array, Array]:
    """Whole numbers from 0 upwards, and the logs of how many counts each stands for.

    They are consecutive if that covers the distribution, and may then pass `largest`. Otherwise their gaps grow with
    the distance from 0 and from `largest`, which is where a dispersed distribution piles up.
    """
    centre = jnp.mean(draws)
    ends = _ends(lambda y: log_mass(jnp.clip(jnp.round(y), 0, largest)), centre, 10 * jnp.std(draws) + 10)
    ends = jnp.clip(jnp.round(centre + ends), 0, largest)
    first, last = ends
    start, stop = jnp.log((ends + 1) / (jnp.minimum(largest, 2 * last) - ends + 1))
    index = jnp.arange(_NODES, dtype=float)
    rise = jax.nn.sigmoid(start + (stop - start) * index / (_NODES - 1))
    share = (rise - rise[0]) / jnp.where(rise[-1] > rise[0], rise[-1] - rise[0], 1)
    skipped = jnp.maximum(last - first - (_NODES - 1), 0)
    nodes = first + index + jnp.round(skipped * share)
    gaps = jnp.pad(jnp.maximum(jnp.diff(nodes), 0), 1, constant_values=1)
    return nodes, jnp.log((gaps[:-1] + gaps[1:]) / 2)
