"""From a parameter's predictor to its value. The weights are a parameter like any other, behind a softmax."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.shares import Shares
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow, Coefficients, Scalar
from semimix_jax.numerics.safe import namespace, tiny

if TYPE_CHECKING:
    from semimix_jax.core.evaluation import Evaluation
    from semimix_jax.core.unknown import Guess, Unknown

_LEAST_WEIGHT = 1e-11  # whose logarithm an optimiser can still start from
_LINK_EDGE = 25.0  # a curve with no events beneath it stops here
_BEYOND_A_CEILING = 10.0  # on the log scale; the likelihood is flat long before
_LARGEST_LOGARITHM = 700.0  # whose exponential is finite


class WorkingValues(NamedTuple):
    """The quadratic approximation of an M-step's objective in one parameter, on its link scale, row by row."""

    scores: Float[Array, "components rows"]
    information: ByRow


def per_unit_of_link(domain: Domain, value: Array) -> Array:
    """The derivative of a parameter in its value on the link scale."""
    if domain.link == "identity":
        return namespace(value).ones_like(value)
    return value if domain.link == "log" else value * (1 - value)


@dataclass(frozen=True)
class Link:
    """The link of a family's parameter: that of its domain, applied to each value on its own.

    Attributes:
        by_component: Whether values have a first axis of components.
        origin: For the weights of a chain, the label that they follow.
    """

    origin: int | None = None
    by_component: ClassVar[bool] = False

    def name(self, domain: Domain) -> str:
        """What a table calls the scale."""
        return domain.link

    def inverse(self, unknown: Unknown, predictors: list[ByRow]) -> list[ByRow]:
        """The parameter on its natural scale."""
        if not unknown.on_link_scale:
            return predictors
        if math.isfinite(ceiling := unknown.domain.ceiling):  # a slope can run on until both ends overflow
            reach = math.log(ceiling) + _BEYOND_A_CEILING
            predictors = [jnp.clip(part, -reach, reach) for part in predictors]
        return [unknown.domain.from_real(part) for part in predictors]

    def shifted(self, unknown: Unknown, values: Mapping[str, ByRow], changes: Array) -> dict[str, ByRow]:
        """The parameter under each of its keys, after each row's predictors have changed."""
        value, (change,) = values[unknown.keys[0]], changes
        if unknown.domain.link == "identity":
            return dict.fromkeys(unknown.keys, value + change)
        grown = value * jnp.exp(change)
        return dict.fromkeys(unknown.keys, grown if unknown.domain.link == "log" else grown / (1 - value + grown))

    def natural(self, domain: Domain, linked: AnyArray) -> Any:
        """`inverse` for stacked predictors, on the host or under a trace."""
        xp = namespace(linked)
        if domain.link == "identity":
            return linked
        return xp.exp(xp.minimum(linked, _LARGEST_LOGARITHM) if domain.link == "log" else -xp.logaddexp(0, -linked))

    def linked(self, domain: Domain, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`, on the host. An end of the range is moved just inside."""
        if domain.link == "identity":
            return natural
        logarithm = np.log(np.maximum(natural, _LEAST_WEIGHT))
        return logarithm if domain.link == "log" else logarithm - np.log(np.maximum(1 - natural, _LEAST_WEIGHT))

    def slopes(self, domain: Domain, linked: np.ndarray) -> Float[np.ndarray, "values points predictors"]:
        """The derivative of `natural`, on the host."""
        rise = np.ones_like(linked) if domain.link == "identity" else self.natural(domain, linked)
        return (rise * self.natural(domain, -linked) if domain.link == "logit" else rise)[..., None]

    def guess(self, unknown: Unknown, guess: Guess) -> AnyArray:
        """A constant to start from, on the scale on which the unknown is held."""
        component, name = unknown.uses[0]
        value = jnp.asarray(guess.families[component].guess(guess.mean, guess.sd)[name], guess.mean.dtype)
        return unknown.domain.to_real(value) if unknown.on_link_scale else value

    def central_value(self, unknown: Unknown) -> float:
        """A value well inside the range of a rate, a probability or a weight."""
        return 0.5

    def to_free(self, unknown: Unknown, value: Array) -> Array:
        """An entry of the state as numbers with no constraint."""
        if unknown.on_link_scale or unknown.domain.link == "identity":
            return value
        below_one = 1 - jnp.finfo(value.dtype).epsneg if unknown.domain.link == "logit" else jnp.inf
        return unknown.domain.to_real(jnp.clip(value, 1e-30, below_one))

    def from_free(self, unknown: Unknown, free: Array) -> Array:
        """The inverse of `to_free`."""
        return free if unknown.on_link_scale else unknown.domain.from_real(free)

    def free_directions(self, unknown: Unknown, shape: tuple[int, ...]) -> Float[np.ndarray, "entries directions"]:
        """As columns, the changes that an entry of this shape can make without leaving its constraints."""
        return np.eye(math.prod(shape))

    def free_keys(self, unknown: Unknown) -> slice:
        """Which of the unknown's keys `free_directions` stands for."""
        return slice(1)

    def penalty_between_predictors(self, unknown: Unknown) -> Float[np.ndarray, "predictors predictors"]:
        """What multiplies a term's penalty for each pair of the parameter's free predictors."""
        return np.ones((1, 1))

    def to_coefficients(self, unknown: Unknown, value: Array) -> Coefficients:
        """An entry of the state as a scoring step takes it."""
        return self.to_free(unknown, value).reshape(1, -1, unknown.point_count(value))

    def from_coefficients(self, unknown: Unknown, coefficients: Coefficients, floor: Scalar) -> Coefficients:
        """The inverse of `to_coefficients`, within the unknown's bounds, but for the shape."""
        if unknown.on_link_scale:
            return coefficients
        if unknown.domain.link == "logit":
            coefficients = jnp.clip(coefficients, -_LINK_EDGE, _LINK_EDGE)
        return jnp.clip(unknown.domain.from_real(coefficients), *unknown.bounds(floor))

    def informing(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> Sequence[ByRow]:
        """How much each row counts for each component in the parameter's M-step."""
        return shares

    def working_values(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> WorkingValues:
        ((component, name),) = unknown.uses
        distribution, share = evaluation.distribution(component), shares[component]
        value = jnp.broadcast_to(distribution.params[name], evaluation.frequency.shape)

        def log_density(value: ByRow) -> ByRow:
            return distribution.at(distribution.params | {name: value}).log_smooth(evaluation.responses[component])

        _, score = jax.jvp(log_density, (value,), (per_unit_of_link(unknown.domain, value),))
        score = jnp.where(share > 0, score, 0)
        return WorkingValues((share * score)[None], share * distribution.working_information(name, score, share))

    def curvature_bound(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> ByRow | None:
        """Each row's information for a step that cannot overshoot, if the family has one."""
        ((component, name),) = unknown.uses
        bound = evaluation.distribution(component).curvature_bounds(evaluation.responses[component]).get(name)
        return None if bound is None else jax.lax.stop_gradient(shares[component] * bound)

    def joined(self, unknown: Unknown, values: dict[str, np.ndarray]) -> np.ndarray:
        """One entry of a state, from the values that a user gave for some of its keys."""
        if len({value.tobytes() for value in values.values()}) > 1:
            raise ModelError(f"{list(values)} are tied, but were given different values. Give one of them.")
        return next(iter(values.values()))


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
        logarithms = np.log(np.maximum(natural, _LEAST_WEIGHT))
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
        logits = value if unknown.on_link_scale else jnp.log(jnp.maximum(value, _LEAST_WEIGHT))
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
        return logits if unknown.on_link_scale else jax.nn.softmax(jnp.clip(logits, -_LINK_EDGE, _LINK_EDGE), axis=0)

    def informing(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> Sequence[ByRow]:
        return shares.draws[self.origin] if isinstance(shares, Shares) else shares

    def working_values(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> WorkingValues:
        counts = jnp.stack(self.informing(unknown, evaluation, shares))
        draws = counts.sum(axis=0) if isinstance(shares, Shares) else evaluation.frequency
        weights = jnp.stack([jnp.broadcast_to(evaluation.values[key], draws.shape) for key in unknown.keys])
        scores = counts - draws * weights
        # One bound on the curvature serves all components, so that none is favoured as the baseline.
        return WorkingValues(scores, draws * jnp.sum(weights * (1 - weights), axis=0))

    def curvature_bound(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> None:
        return None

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
