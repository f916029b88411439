"""All the priors of a model, in the coordinates of its likelihood."""

import functools
import itertools
import operator
from collections.abc import Container
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.priors import AmongTerms, ByTerm, Change, Prior, Shrinkage, times
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.ridge import allowing_for_clusters
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import Inverse, InverseWithLevels, PenaltyMatrix, Vectors
from semimix_jax.solve.groupings import GroupedPredictors
from semimix_jax.solve.predictors import embedded


class Priors:
    """Those at one state. But for the updates, it works on the host and under a trace. There may be none."""

    def __init__(self, structure: Structure, predictors: GroupedPredictors, problem: Problem, state: State) -> None:
        self._structure, self._predictors = structure, predictors
        self._problem, self._state = problem, state
        # Those of one class lie together, since they take their step together.
        self._each = sorted(structure.priors, key=lambda prior: type(prior).__name__)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def entries(self) -> State:
        """Their part of the state."""
        return {entry.name: self._state[entry.name] for prior in self._each for entry in prior.entries}

    @property
    def parameter_count(self) -> int:
        return sum(prior.parameter_count(self._state) for prior in self._each)

    def at(self, entries: State) -> "Priors":
        return Priors(self._structure, self._predictors, self._problem, self._state | entries)

    def allowing_for(self, evaluation: Evaluation) -> "Priors":
        """With the design effects of any clusters, as the residuals of an evaluation show them."""
        return Priors(self._structure, self._predictors, allowing_for_clusters(evaluation), self._state)

    def matrix(self) -> PenaltyMatrix:
        """The precision S. Every level of the largest grouping has the same block of it."""
        size = self._predictors.dense_size
        dense, block = np.zeros((size, size), self._problem.rows.y.dtype), None
        for prior in self._each:
            precision, places = prior.precision(self._problem, self._state), self._places(prior)
            if places.min() < size:
                dense = dense + embedded(_in_full(precision, prior.between), places.ravel(), size, 2)
                continue
            last = self._predictors.groupings[-1]
            effects = (places[..., 0].ravel() - size) // last.levels
            within_level = embedded(_in_full(precision[..., :1], prior.between), effects, len(last.owners), 2)
            block = within_level if block is None else block + within_level
        return PenaltyMatrix(cast(Array, dense), block)

    def pull(self, x: Vectors) -> Vectors:
        """The slope of the penalty: S (β − centre)."""
        pulls: State = {}
        for prior in self._each:
            pull = prior.pull(self._problem, self._state, self._distances(prior, x))
            pulls |= {term.name: values.ravel() for term, values in zip(prior.terms, pull)}
        layout = self._predictors.layout
        return layout.filled({name: pull.reshape(layout.shapes[name]) for name, pull in pulls.items()}, 0.0)

    def penalty(self, x: Vectors, among: Container[Unknown] | None = None) -> Scalar:
        """(β − centre)ᵀ S (β − centre) / 2, for all the terms or for the priors of some."""
        total: Scalar = 0.0
        for prior in self._each:
            if among is None or prior.terms[0] in among:
                distances = self._distances(prior, x)
                total += jnp.sum(distances * prior.pull(self._problem, self._state, distances)) / 2
        return total

    def root(self, term: Unknown) -> Vectors:
        """One term's rows of a factor F of the precision, FᵀF, that leaves out the pinned coefficients."""
        prior = cast(Prior, self._structure.prior_of(term))
        covariance_root = prior.covariance_root(self._problem, self._state)[:, prior.terms.index(term)]
        # With R Rᵀ = S⁻¹, the columns of S R are a factor of S.
        columns = times(prior.precision(self._problem, self._state), covariance_root[:, None])
        rows = _in_full(columns.swapaxes(0, 1), np.linalg.cholesky(prior.between).T)
        return embedded(rows.T, self._places(prior).ravel(), self._predictors.layout.size, 1).T

    def updated(self, inverse: Inverse, x: Vectors) -> State:
        """Their entries after each one's own differentiable update, given V = (H + S)⁻¹."""
        each = (prior.updated(self._problem, self._state, self._shrinkage(prior, inverse, x)) for prior in self._each)
        return functools.reduce(operator.or_, each, State())

    def summaries(self, inverse: Inverse, x: Vectors) -> State:
        each = (prior.summaries(self._problem, self._state, self._shrinkage(prior, inverse, x)) for prior in self._each)
        return functools.reduce(operator.or_, each, State())

    def change(self, inverse: Inverse, x: Vectors) -> Change:
        """The solver's step in all their parameters, if x is the maximum of a quadratic likelihood."""
        changes = []
        for kind, alike in itertools.groupby(self._each, type):
            priors = list(alike)
            shrinkages = [self._shrinkage(prior, inverse, x) for prior in priors]
            changes.append(cast(Prior, kind).joint_change(priors, self._problem, self._state, shrinkages))
        return Change.joined(changes)

    def moved(self, steps: Float[Array, " parameters"]) -> tuple["Priors", Float[Array, " parameters"]]:
        """After some steps; and the steps that their ranges allowed."""
        ends = np.cumsum([prior.parameter_count(self._state) for prior in self._each])
        parameters, taken = State(), []
        for prior, part in zip(self._each, jnp.split(steps, ends[:-1])):
            moved, allowed = prior.moved(self._state, part)
            parameters |= moved
            taken.append(allowed)
        return self.at(parameters), jnp.concatenate(taken)

    def squared_freedom(self, inverse: Inverse, effects: Unknown) -> Scalar:
        """tr F², with F the block of V H for some effects. It is twice REML's information about their log variance."""
        places, size = self._predictors.layout.positions[effects.name].ravel(), self._predictors.dense_size
        if isinstance(inverse, InverseWithLevels) and places[0] >= size:  # exact for balanced levels
            return inverse.reliabilities[places - size] @ inverse.freedom[places]
        block = inverse.dense_hat[np.ix_(places, places)]
        return (block * block.T).sum()

    def _places(self, prior: Prior) -> Int[np.ndarray, "terms predictors coefficients"]:
        positions = np.stack([self._predictors.layout.positions[term.name] for term in prior.terms])
        return positions.reshape(len(prior.terms), len(prior.between), -1)

    def _distances(self, prior: Prior, x: Vectors) -> ByTerm:
        places = self._places(prior)
        return x[places.min() : places.max() + 1].reshape(places.shape) - prior.centres(self._problem)

    def _shrinkage(self, prior: Prior, inverse: Inverse, x: Vectors) -> Shrinkage:
        return Shrinkage(self._distances(prior, x), inverse, self._places(prior))


def first_parameters(structure: Structure, problem: Problem) -> State:
    """The entries of the priors in a start."""
    return functools.reduce(operator.or_, (prior.start(problem) for prior in structure.priors), State())


def _in_full(among_terms: AmongTerms, between: np.ndarray) -> Float[Array, "entries entries"]:
    """The Kronecker product over terms, predictors and coefficients."""
    terms, others, size = among_terms.shape
    within_terms = between[:, None, None, :, None] * np.eye(size, dtype=among_terms.dtype)[:, None, None]
    full = among_terms[:, None, None, :, None] * within_terms
    return full.reshape(terms * len(between) * size, others * len(between) * size)
