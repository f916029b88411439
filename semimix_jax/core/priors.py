"""Normal priors on coefficients: the one mechanism behind splines and random effects.

A prior with the precision S takes βᵀSβ / 2 from the log-likelihood. It gives S, and updates its own parameters from
what the fit has left of β. Solvers, errors, the bootstrap and saving know nothing else of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.problem import Problem, State
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrow import Inverse
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.settings import is_double

# For each coefficient, a matrix among the terms of a prior. A coefficient of random effects is a level.
AmongTerms: TypeAlias = Float[Array, "terms terms coefficients"]
ByTerm: TypeAlias = Float[Array, "terms predictors coefficients"]


def least_spread() -> float:
    """What stands for a spread of 0, so that precisions stay finite."""
    return float(np.finfo(np.float64 if is_double() else np.float32).eps) ** 0.5


class Shrinkage(NamedTuple):
    """What a fit has made of a prior's coefficients, with H its information about them.

    Attributes:
        distances: Those of the coefficients from the prior's centre.
        inverse: V = (H + S)⁻¹, over these coefficients and others.
        places: Where these lie among the coordinates of V.
    """

    distances: ByTerm
    inverse: Inverse
    places: Int[np.ndarray, "terms predictors coefficients"]

    @property
    def freedom(self) -> ByTerm:
        """Each coefficient's degrees of freedom, from the diagonal of V H.

        A mixture's information may be indefinite. A negative degree of freedom counts by its size, so that it calls
        for a heavier penalty, and leads away from where H + S is singular.
        """
        return jnp.abs(self.inverse.freedom[self.places])


class Change(NamedTuple):
    """A step in the parameters of some priors, on their own scale.

    Attributes:
        worth: About how much the restricted log-likelihood gains for each unit of each step.
    """

    steps: Float[Array, " parameters"]
    worth: Float[Array, " parameters"]

    @classmethod
    def joined(cls, changes: Sequence["Change"]) -> "Change":
        return cls(*(jnp.concatenate(parts) for parts in zip(*changes)))


@dataclass(frozen=True)
class Prior(ABC):
    """The prior of one term, or of several on the same levels. It is static in compiled code.

    Its arrays are in `Problem.penalties`, and its parameters in the state. All but the updates also work on the host.

    Attributes:
        entries: Its own part of the state: its parameters, and its `summaries`.
    """

    terms: tuple[Unknown, ...]
    entries: tuple[Unknown, ...]

    @abstractmethod
    def start(self, problem: Problem) -> State:
        """The first value of each of its entries."""

    @abstractmethod
    def precision(self, problem: Problem, state: State) -> AmongTerms:
        """That of one predictor's coefficients."""

    @abstractmethod
    def covariance_root(self, problem: Problem, state: State) -> AmongTerms:
        """An R whose R Rᵀ inverts the precision. It is 0 for a coefficient that has no penalty."""

    @abstractmethod
    def parameter_count(self, state: State) -> int:
        """The length of its `Change`."""

    @abstractmethod
    def change(self, problem: Problem, state: State, shrinkage: Shrinkage) -> Change:
        """A differentiable step towards the maximum of the restricted likelihood, at which it is 0."""

    @abstractmethod
    def moved(self, state: State, steps: Float[Array, " parameters"]) -> tuple[State, Float[Array, " parameters"]]:
        """Its parameters after some steps, and the steps that their range allowed."""

    @abstractmethod
    def errors(self, problem: Problem, state: State) -> list[State]:
        """Independent changes of its parameters, each of one standard error."""

    @classmethod
    def joint_change(
        cls, priors: Sequence[Self], problem: Problem, state: State, shrinkages: Sequence[Shrinkage]
    ) -> Change:
        """The solver's step for all the priors of this class, which may be bolder than each one's `change`."""
        return Change.joined([prior.change(problem, state, each) for prior, each in zip(priors, shrinkages)])

    def summaries(self, problem: Problem, state: State, shrinkage: Shrinkage) -> State:
        """What the state keeps of each term's degrees of freedom: their sum, and that of their squares."""
        return {
            term.freedom_key: jnp.stack([jnp.sum(freedom), jnp.sum(freedom**2)])
            for term, freedom in zip(self.terms, shrinkage.freedom)
        }

    def updated(self, problem: Problem, state: State, shrinkage: Shrinkage) -> State:
        """All its entries after one `change`."""
        parameters, _ = self.moved(state, self.change(problem, state, shrinkage).steps)
        return parameters | self.summaries(problem, state, shrinkage)

    def apart(self, state: State) -> State:
        """The parameters that would make its terms independent, if they are not."""
        return {}

    @property
    def between(self) -> Float[np.ndarray, "predictors predictors"]:
        """What multiplies the precision for each pair of the parameter's predictors. Only weights have several."""
        return self.terms[0].link.penalty_between_predictors(self.terms[0])

    def centres(self, problem: Problem) -> ByTerm:
        each = [problem.penalties[term.name].centre for term in self.terms]
        return namespace(*each).stack(each)

    def coefficients(self, state: State) -> ByTerm:
        """Those of its terms, without the baseline of any weights."""
        each = [term.link.to_free(term, state[term.name]) for term in self.terms]
        return namespace(*each).stack(each).reshape(len(each), len(self.between), -1)

    def with_coefficients(self, state: State, coefficients: ByTerm) -> State:
        """The inverse of `coefficients`."""
        return state | {
            term.name: term.link.from_free(term, values if term.by_component else values[0])
            for term, values in zip(self.terms, coefficients)
        }

    def pull(self, problem: Problem, state: State, distances: ByTerm) -> ByTerm:
        """S times the distances, which is the slope of the penalty."""
        return times(self.precision(problem, state), self.between @ distances)

    def drawn(self, problem: Problem, state: State, noise: Any) -> ByTerm:
        """Standard normal noise, as a draw of the coefficients' distances from the centre."""
        across_predictors = np.linalg.cholesky(np.linalg.inv(self.between))
        return times(self.covariance_root(problem, state), across_predictors @ noise)

    def centred_at(self, problem: Problem, centres: ByTerm) -> Problem:
        moved = {
            term.name: problem.penalties[term.name]._replace(centre=centre) for term, centre in zip(self.terms, centres)
        }
        return problem._replace(penalties={**problem.penalties, **moved})


def times(matrices: AmongTerms, values: ByTerm) -> ByTerm:
    """Each coefficient's matrix times its values in the terms."""
    return (matrices[:, :, None] * values).sum(axis=1)
