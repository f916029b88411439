"""Per-row output of a fit. Each result lines up with the input, and is NaN where a row is incomplete."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.ask import points
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.options import raw_key
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.labelling import mix
from semimix_jax.core.problem import HellingerSetup, State, within_reach
from semimix_jax.core.structure import Structure
from semimix_jax.data.codings import Levels
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import ModelError, check_choice, is_number, warn
from semimix_jax.infer.estimate import Estimate
from semimix_jax.labels.chain import transition_matrices
from semimix_jax.methods.kernels.windows import warn_of_empty_windows
from semimix_jax.methods.mixing.density import Mixed
from semimix_jax.methods.testing.shifts import Moved
from semimix_jax.numerics.safe import least_reaching
from semimix_jax.reading.tables import read_covariates
from semimix_jax.runtime.executables import Partial, compiled, compiled_once

_MOST_ROWS_AT_ONCE = 114_688  # a padded length
_MANY_ROWS = 18_432  # likewise; beyond it, the loop in a distribution function is worth optimising


RowFunction: TypeAlias = Callable[[Program, Evaluation, Array], Array]  # few use the random key


def without_response(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function that has a value for rows with no response too."""
    function.ignores_the_response = True  # type: ignore[attr-defined]
    return function


@without_response
def mean(program: Program, evaluation: Evaluation, key: Array) -> Array:
    return program.units.center + program.units.scale * evaluation.mean()


@without_response
def draw(program: Program, evaluation: Evaluation, key: Array) -> Array:
    return program.units.center + program.units.scale * evaluation.draw(key)


def log_density(program: Program, evaluation: Evaluation, key: Array) -> Array:
    return evaluation.log_density + program.log_jacobian()


def membership(program: Program, evaluation: Evaluation, key: Array) -> Array:
    log_density, posterior = evaluation.posterior
    return jnp.where(log_density[:, None] > -jnp.inf, jnp.stack(posterior, axis=1), jnp.nan)


def filtered_membership(program: Program, evaluation: Evaluation, key: Array) -> Array:
    filtered = jnp.stack(evaluation._labelling.filtered, axis=1)
    return jnp.where(evaluation.log_density[:, None] > -jnp.inf, filtered, jnp.nan)


def label(program: Program, evaluation: Evaluation, key: Array) -> Array:
    """The position of its component, as a float so that it can be missing."""
    return jnp.where(evaluation.log_density > -jnp.inf, evaluation._labelling.likeliest, jnp.nan)


def named_labels(positions: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return Levels(names).decode(positions)


@without_response
def transitions(program: Program, evaluation: Evaluation, key: Array) -> Array:
    matrices = transition_matrices(evaluation)
    return jnp.broadcast_to(matrices, (len(evaluation.frequency), *matrices.shape[1:]))


def part_densities(program: Program, evaluation: Evaluation, key: Array) -> Array:
    """Each component's weight times its density."""
    parts = [
        weight * jnp.exp(log + program.log_jacobian())
        for weight, log in zip(evaluation.prior, evaluation.log_densities)
    ]
    return jnp.stack(parts, axis=1)


def posterior_mean(program: Program, evaluation: Evaluation, key: Array) -> Array:
    """The mean of the random parameter, given the response and that it came from that component."""
    (unknown,) = evaluation.structure.densities
    ((c, _),) = unknown.uses
    part = cast(Mixed, evaluation.distribution(c))
    return program.units.value_to_user(unknown.domain, part.posterior_mean(evaluation.responses[c]))


def _effects(evaluation: Evaluation) -> tuple[Moved, Array, Array]:
    """A shifted component, its responses, and each row's chance of coming from it."""
    (unknown,) = evaluation.structure.densities
    ((c, _),) = unknown.uses
    return cast(Moved, evaluation.distribution(c)), evaluation.responses[c], evaluation.memberships[c]


def mean_effect(program: Program, evaluation: Evaluation, key: Array) -> Array:
    part, y, chance = _effects(evaluation)
    return program.units.scale * chance * part.posterior_mean(y)


def wrong_sign(program: Program, evaluation: Evaluation, key: Array) -> Array:
    part, y, chance = _effects(evaluation)
    return 1 - chance * (0.5 + jnp.abs(part.chance_of_rise(y) - 0.5))


def null_chance(program: Program, evaluation: Evaluation, key: Array) -> Array:
    """The posterior probability of the parametric components."""
    families, (log_density, posterior) = evaluation.structure.families, evaluation.posterior
    chance = sum(part for family, part in zip(families, posterior) if not family.unknown_density)
    if isinstance(setup := program.problem.setup, HellingerSetup):  # an outlier comes from no component
        chance = jnp.where(within_reach(program.problem.rows.filled, setup.reach), chance, 0)
    return jnp.where(log_density > -jnp.inf, chance, jnp.nan)


def require_null(structure: Structure) -> None:
    if len({family.unknown_density for family in structure.families}) < 2:
        raise ModelError(
            "False discovery rates need a parametric null beside a Shifted or a Symmetric. For the memberships of "
            "any model, use predict_proba."
        )


def cumulative(zeros: str) -> RowFunction:
    """The distribution function at each row's response, with the whole or half of the mass at a response of zero."""
    check_choice("rule for zeros", zeros, ("whole", "half"))
    return Partial(_cumulative, (0.5 * (zeros == "half"),))


def _cumulative(left_out: float, program: Program, evaluation: Evaluation, key: Array) -> Array:
    y, structure = program.problem.rows.filled, evaluation.structure
    is_mass = (y == 0) & (structure.is_discrete or structure.atom is not None)
    alone = replace(evaluation, links=None)
    mass = jnp.where(is_mass, jnp.exp(mix(alone.log_densities, evaluation.prior).log_density), 0)
    return evaluation.cdf(jnp.floor(y) if structure.is_discrete else y) - left_out * mass


def levels_of(q: Any) -> np.ndarray:
    levels = np.ravel(q)
    if np.ndim(q) > 1 or not len(levels) or not all(is_number(level) and 0 < level < 1 for level in levels):
        raise ModelError(f"q must be one or more levels between 0 and 1, such as 0.9; got {q!r}.")
    return levels


@without_response
def quantile(level: float, program: Program, evaluation: Evaluation, key: Array) -> Array:
    """That of each row's response."""
    levels = jnp.full(evaluation.frequency.shape, level)
    found = least_reaching(evaluation.cdf, levels, whole=evaluation.structure.is_discrete)
    return program.units.center + program.units.scale * found


def needs_response(function: RowFunction) -> bool:
    return not hasattr(function.function if isinstance(function, Partial) else function, "ignores_the_response")


def on_rows(function: RowFunction, program: Program, state: State, key: Array) -> Array:
    """With NaN for the rows that lack what it needs."""
    rows, values = program.problem.rows, function(program, program.evaluate(state), key)
    return jnp.where(rows.present & ~(jnp.isnan(rows.y) & needs_response(function)), values.T, jnp.nan).T


_on_few_rows, _on_many_rows = compiled_once(on_rows), compiled(on_rows)


def blocks_of(job: Job, dataset: Dataset) -> Iterator[tuple[int, Dataset]]:
    """As many rows at a time as one call can take, each with the number of its first."""
    size = job.rows_at_once(dataset, min(_MOST_ROWS_AT_ONCE, job.memory.rows_at_once()))
    return ((first, dataset.take(slice(first, first + size))) for first in range(0, max(len(dataset), 1), size))


def on_dataset(estimate: Estimate, function: RowFunction, dataset: Dataset, seed: int = 0) -> np.ndarray:
    job, blocks = estimate.job, []
    for first, rows in blocks_of(job, dataset):
        apply = _on_many_rows if len(rows) > _MANY_ROWS else _on_few_rows
        blocks.append(job.run(apply, function, job.on(rows), estimate.state, raw_key(seed, first))[: len(rows)])
    return np.concatenate(blocks)


def rows_of(estimate: Estimate, data: Any, with_response: bool) -> Dataset:
    """A user's rows, with a warning of any that the curves do not reach; or with None the fitted ones."""
    model, dataset, views = estimate.job.model, estimate.job.dataset, estimate.views.values()
    if data is None:
        is_answered = dataset.complete if with_response else dataset.has_covariates
        if (is_answered & (dataset.weights == 0)).any():
            points.warn_of_new_rows(estimate, views, dataset)
        return dataset
    response = dataset.response if with_response else None
    rows = read_covariates(model, data, dataset.codings, response, fitted_response=dataset.response)
    points.warn_of_new_rows(estimate, views, rows)
    warn_of_empty_windows(views, estimate.empty, rows, estimate.state)
    return rows


def on_data(estimate: Estimate, function: RowFunction, data: Any, seed: int = 0) -> np.ndarray:
    """Apply to a user's rows, or with None to the fitted ones."""
    rows = rows_of(estimate, data, needs_response(function))
    result = on_dataset(estimate, function, rows, seed)
    if function in (membership, filtered_membership, label) and data is not None:
        is_missing = np.isnan(result if result.ndim == 1 else result[:, 0])
        if count := np.sum(is_missing & rows.complete):
            warn(f"{count} row(s) have a response that no component can produce, so their memberships are NaN.")
    return result
