"""The link of the weights. They are a parameter like any other, behind a softmax."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.unknown import LEAST_WEIGHT, LINK_EDGE, Guess, Link, Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow, Coefficients, Scalar
from semimix_jax.numerics.safe import namespace, tiny


@dataclass(frozen=True)
class Softmax(Link):
    """The link of the weights. On the link scale the first component is the baseline, whose entries are all 0."""

    by_component = True

    def name(self, domain: Domain) -> str:
        return "log-odds"

    def inverse(self, unknown: Unknown, predictors: list[ByRow]) -> list[ByRow]:
        if unknown.on_link_scale:
            top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, predictors))
            predictors = [jnp.exp(part - top) for part in predictors]
        total = sum(predictors)
        return [part / total for part in predictors]

    def shifted(self, unknown: Unknown, values: Mapping[str, ByRow], changes: Array) -> dict[str, ByRow]:
        baseline, *others = (values[key] for key in unknown.keys)
        odds = [baseline, *(weight * jnp.exp(change) for weight, change in zip(others, changes))]
        return {key: part / sum(odds) for key, part in zip(unknown.keys, odds)}

    def natural(self, domain: Domain, linked: AnyArray) -> Any:
        top = (jax.lax.stop_gradient(linked) if isinstance(linked, Array) else linked).max(axis=0)
        odds = namespace(linked).exp(linked - top)
        return odds / odds.sum(axis=0)

    def linked(self, domain: Domain, natural: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum(natural, LEAST_WEIGHT))
        return logarithms - logarithms[0]

    def slopes(self, domain: Domain, linked: np.ndarray) -> Float[np.ndarray, "values points predictors"]:
        weights = self.natural(domain, linked)
        return weights[..., None] * (np.eye(len(weights))[:, None] - weights.T)

    def guess(self, unknown: Unknown, guess: Guess) -> AnyArray:
        weights = guess.weights
        return jnp.asarray(namespace(weights).log(weights / weights[0]) if unknown.on_link_scale else weights)

    def central_value(self, unknown: Unknown) -> float:
        return 1 / len(unknown.keys)

    def to_free(self, unknown: Unknown, value: Array) -> Array:
        logits = value if unknown.on_link_scale else jnp.log(jnp.maximum(value, LEAST_WEIGHT))
        return logits[1:] - logits[0]

    def from_free(self, unknown: Unknown, free: Array) -> Array:
        logits = jnp.concatenate([jnp.zeros_like(free[:1]), free])
        return logits if unknown.on_link_scale else jax.nn.softmax(logits)

    def free_directions(self, unknown: Unknown, shape: tuple[int, ...]) -> Float[np.ndarray, "entries directions"]:
        identity = np.eye(math.prod(shape))
        if unknown.on_link_scale:
            return identity[:, math.prod(shape[1:]) :]
        return identity[:, :-1] - identity[:, -1:]

    def free_keys(self, unknown: Unknown) -> slice:
        return slice(1, None) if unknown.on_link_scale else slice(None, -1)

    def penalty_between_predictors(self, unknown: Unknown) -> Float[np.ndarray, "predictors predictors"]:
        """The penalty is on each component's distance from their mean, so the choice of baseline does not matter."""
        return np.eye(len(unknown.keys) - 1) - 1 / len(unknown.keys)

    def to_coefficients(self, unknown: Unknown, value: Array) -> Coefficients:
        logits = value if unknown.on_link_scale else jnp.log(jnp.maximum(value, tiny(value)))
        return logits.reshape(len(unknown.keys), -1, unknown.point_count(value))

    def from_coefficients(self, unknown: Unknown, coefficients: Coefficients, floor: Scalar) -> Coefficients:
        logits = coefficients - coefficients[0]
        return logits if unknown.on_link_scale else jax.nn.softmax(jnp.clip(logits, -LINK_EDGE, LINK_EDGE), axis=0)

    def joined(self, unknown: Unknown, values: dict[str, np.ndarray]) -> np.ndarray:
        """Weights that are left out share what remains."""
        total, missing = sum(values.values(), np.zeros(())), len(unknown.keys) - len(values)
        if unknown.on_link_scale:
            stacked = np.stack([values.get(key, 0 * total) for key in unknown.keys])
            return stacked - stacked[0]
        if np.any(total > 1 + 1e-5) or (not missing and np.any(total < 1 - 1e-5)):
            worst = total.flat[np.argmax(np.abs(total - 1) if not missing else total)]
            raise ModelError(
                f"The weights must sum to 1, but those given sum to {worst:g}. Leave one out to have it filled in."
            )
        remainder = np.maximum(1 - total, 0) / max(missing, 1)
        return np.stack([values.get(key, remainder) for key in unknown.keys])
