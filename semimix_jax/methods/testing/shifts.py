"""A component moved by an effect of unknown distribution, in units of its own spread.

Effects lie on fixed nodes that thin out with distance. A node stands for a bump wide enough to meet its neighbours.
The density of the standardised response is tabulated, so a row costs one interpolation however many nodes there are.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.distribution import STATIC, Distribution
from semimix_jax.core.family import FamilyFunctions
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.smoothing.density import bin_linearly
from semimix_jax.numerics.tails import Tails

NODES_EACH_SIDE = 40
_SCALE, _GROWTH = 1.5, 1 / 6  # nodes start a quarter of a spread apart, and reach a thousand spreads
_POINTS, _HALFWAY = 512, 12.0  # half of the table's points lie within this many spreads


def _beyond_gap() -> tuple[np.ndarray, np.ndarray]:
    """Each node's signed distance beyond the gap, and its distance to the next."""
    beyond = _SCALE * np.expm1(_GROWTH * np.arange(NODES_EACH_SIDE))
    spacing = _GROWTH * (beyond + _SCALE)
    return np.append(-beyond[::-1], beyond), np.append(spacing[::-1], spacing)


def effect_nodes(gap: Scalar) -> Any:
    return _beyond_gap()[0] + gap * np.repeat([-1, 1], NODES_EACH_SIDE)


def node_widths() -> np.ndarray:
    return _beyond_gap()[1]


def first_masses() -> np.ndarray:
    """Effects of a few spreads, with a heavy tail."""
    beyond, spacing = _beyond_gap()
    masses = spacing / (1 + (beyond / 2.5) ** 2) ** 2
    return masses / masses.sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moved(Distribution):
    """`family` and `params` are those of the base, and `masses` the probabilities of the effects."""

    family: FamilyFunctions = field(metadata=STATIC)
    params: dict[str, Array]
    gap: Array
    masses: Array

    @property
    def _names(self) -> tuple[Any, Any]:
        return self.family.parameter_that("shifts"), self.family.parameter_that("is_spread")

    @property
    def spread(self) -> Array:
        return self.params[self._names[1]]

    def standardised(self, y: Array) -> Array:
        return (y - self.params[self._names[0]]) / self.spread

    def _bumps(self) -> dict[str, Array]:
        """The base's parameters at each node, for a standardised response."""
        widths = jnp.asarray(np.maximum(0.7 * node_widths(), 1))
        return self.params | dict(zip(self._names, (effect_nodes(self.gap), widths)))

    def _points(self) -> Array:
        squeezed = (jnp.arange(_POINTS) + 0.5) * (2 / _POINTS) - 1
        return _HALFWAY * squeezed / (1 - jnp.abs(squeezed))

    def _place(self, y: Array) -> Array:
        u = self.standardised(y)
        return jnp.clip((u / (_HALFWAY + jnp.abs(u)) + 1) * (_POINTS / 2) - 0.5, 0, _POINTS - 1)

    def _joint(self) -> Array:
        """The density of each point of the table together with each node."""
        return (
            (jnp.exp(self.family.log_density(self._points()[:, None], **self._bumps())) + 1e-30)
            * self.masses
            / self.masses.sum()
        )

    def _read(self, table: Array, y: Array) -> Array:
        place = self._place(y)
        left = jnp.minimum(jnp.floor(place), _POINTS - 2)
        return table[left.astype(jnp.int32)] + (place - left) * jnp.diff(table)[left.astype(jnp.int32)]

    def _posterior(self) -> Array:
        return (joint := self._joint()) / joint.sum(axis=1, keepdims=True)

    def log_kernel(self, y: Array) -> Array:
        return self._read(jnp.log(self._joint().sum(axis=1)), y) - jnp.log(self.spread)

    def counts(self, y: Array, shares: Array) -> Array:
        """How much of the rows' weight falls on each node."""
        return bin_linearly(self._place(y), shares, _POINTS) @ self._posterior()

    def posterior_mean(self, y: Array) -> Array:
        """The mean effect given the response, in the response's standard units."""
        nodes, widths = (self._bumps()[name] for name in self._names)
        shrinkage = jnp.sum(self._posterior() * (self._points()[:, None] - nodes) / widths**2, axis=1)
        return self.spread * (self.standardised(y) - self._read(shrinkage, y))

    def chance_of_rise(self, y: Array) -> Array:
        return self._read(self._posterior()[:, NODES_EACH_SIDE:].sum(axis=1), y)

    def mean(self) -> Array:
        return self.family.expectation(**self.params) + self.spread * (effect_nodes(self.gap) @ self.masses)

    def cdf(self, y: Array) -> Array:
        return self.family.cdf(self.standardised(y)[:, None], **self._bumps()) @ self.masses

    def tails(self, y: Array) -> Tails:
        return Tails(
            *(tail @ self.masses for tail in self.family._tails(self.standardised(y)[:, None], **self._bumps()))
        )

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        node_key, key = jax.random.split(key)
        node, bumps = jax.random.choice(node_key, len(self.masses), size, p=self.masses), self._bumps()
        drawn = self.family.sample(key, size, **bumps | {name: bumps[name][node] for name in self._names})
        return self.params[self._names[0]] + self.spread * drawn
