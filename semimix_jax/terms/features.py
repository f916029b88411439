"""The numbers that stand for a term in the plot of a batch."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from semimix_jax.numerics.arrays import AnyArray


class Feature(NamedTuple):
    """One number that stands for a term in the plot of a batch.

    Attributes:
        of: From the term's entry of `params`, on the last axes, to that number.
        is_tested: Whether it is a contrast, which the plot marks where it differs from 0.
    """

    title: str
    of: Callable[[AnyArray], AnyArray]
    is_tested: bool = False

    def of_coefficient(self, key: str, name: str, position: int) -> Feature:
        """One entry of a last axis that it leaves."""
        return self._replace(title=self.title.replace(key, f"{key}[{name}]", 1), of=lambda v: self.of(v)[..., position])


def curve_features(
    key: str, names: Sequence[str], along: object, *, is_trend: bool, is_centred: bool, is_map: bool
) -> list[Feature]:
    """A trend's change is tested. Other curves are drawn whole, or on a map as their mean or range."""
    mean = f"{key}, mean over {along}"
    if names:
        means = Feature(mean, lambda curves: _mean(np.swapaxes(curves, -1, -2)))
        return [means.of_coefficient(key, name, k) for k, name in enumerate(names)]
    if is_trend:
        return [Feature(f"{key}, last less first", lambda curve: curve[..., -1] - curve[..., 0], is_tested=True)]
    if not is_map:
        return []
    return [Feature(f"{key}, range", _range) if is_centred else Feature(mean, _mean)]


def _mean(curves: AnyArray) -> np.ndarray:
    """Over the grid points that have a value."""
    values = np.asarray(curves)
    count = np.sum(~np.isnan(values), axis=-1)
    mean = np.nansum(values, axis=-1) / np.maximum(count, 1)
    return np.where(count > 0, mean, np.nan)


def _range(curves: AnyArray) -> np.ndarray:
    return np.fmax.reduce(curves, axis=-1) - np.fmin.reduce(curves, axis=-1)


def coefficient_features(key: str, names: Sequence[str], *, are_tested: bool) -> list[Feature]:
    """Each coefficient, or the one number. An intercept is never tested."""
    if not names:
        return [Feature(key, lambda value: value)]
    return [
        Feature(f"{key}[{name}]", operator.itemgetter((..., k)), are_tested and name != "intercept")
        for k, name in enumerate(names)
    ]
