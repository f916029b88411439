"""The labels of `Markov` chains at one state, under a trace."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from semimix_jax.labels import recursions
from semimix_jax.labels.base import padded_order
from semimix_jax.labels.labelling import Labelling, Posterior
from semimix_jax.labels.recursions import ByLabel, Filter, Matrices
from semimix_jax.model.evaluation import Evaluation, weighted_sum
from semimix_jax.model.shares import DRAWS, Shares
from semimix_jax.numerics.arrays import AnyArray, ByRow
from semimix_jax.numerics.safe import ratio, tiny

FIRST_LABELS = "first labels"  # among a report's details: the log-likelihood that free first labels would gain
_DAMPING = 2.0  # with 1, many short chains would make the M-step overshoot by as much as it had to move
_FEWEST_JUMPS = 64  # lengths are rounded up, so that similar data share a program
_UNSEEN_MOVES = 0.02  # in a start, since EM never moves a chance of zero


def transition_keys(names: Sequence[str], origin: int) -> tuple[str, ...]:
    return tuple(f"{names[origin]}->{name}.weight" for name in names)


def initial_keys(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{name}.initial" for name in names)


def transition_matrices(evaluation: Evaluation) -> Matrices:
    """Those of the rows; or one, on an axis of length 1, if they all agree."""
    names = evaluation.structure.names
    values = [evaluation.values[key] for origin in range(len(names)) for key in transition_keys(names, origin)]
    return jnp.stack(jnp.broadcast_arrays(*values)).reshape(len(names), len(names), -1)


class ChainLinks(NamedTuple):
    """The rows as steps. A jump is a step that is not one transition from the row before: a first, or one after a gap.

    Attributes:
        order: The row of each step. Rows with no place in a chain come last, and have no response.
        places: The step of each row.
        jumps: The step of each jump, after one entry that stands for none.
        slots: For each step, its place among `jumps`.
        bits: The binary digits of each jump's number of transitions.
    """

    order: Int[Any, " steps"]
    places: Int[Any, " rows"]
    is_first: Bool[Any, " steps"]
    jumps: Int[Any, " jumps"]
    slots: Int[Any, " steps"]
    bits: Bool[Any, "bits jumps"]

    @classmethod
    def of(cls, rows: np.ndarray, is_first: np.ndarray, steps: np.ndarray, size: int) -> ChainLinks:
        """From the fields of `Positions`."""
        jumps = np.flatnonzero(is_first | (steps != 1))
        slots, room = np.zeros(size, np.int32), (1, max(_FEWEST_JUMPS, 1 << len(jumps).bit_length()) - len(jumps) - 1)
        slots[jumps] = 1 + np.arange(len(jumps))
        digits = 1 if (most := int(steps.max(initial=1))) <= 1 else -(-most.bit_length() // 8) * 8
        bits = np.pad(steps[jumps], room) >> np.arange(digits)[:, None] & 1 == 1
        is_first, jumps = np.pad(is_first, (0, size - len(rows))), np.pad(jumps, room).astype(np.int32)
        return cls(*padded_order(rows, size), is_first, jumps, slots, bits)


class ChainLabelling(Labelling):
    """The forward and backward passes. Private members are in the order of the steps."""

    def __init__(self, evaluation: Evaluation, *, is_stationary: bool) -> None:
        super().__init__(evaluation)
        self._links: ChainLinks = jax.tree.map(jnp.asarray, evaluation.links)
        self._is_stationary = is_stationary

    @cached_property
    def posterior(self) -> Posterior:
        total = self._smoothed.sum(axis=0)
        memberships = jnp.where(total > tiny(total), ratio(self._smoothed, total), self._fitted.filtered)
        return Posterior(self._by_row(self._answered.log_density), list(self._by_row(memberships)))

    @property
    def log_likelihood(self) -> Array:
        return weighted_sum(self._weights, self._fitted.log_density)

    @property
    def prior(self) -> list[ByRow]:
        return list(self._by_row(recursions.chances(self._matrices)))

    @property
    def predicted(self) -> list[ByRow]:
        return list(self._by_row(self._answered.predicted))

    @property
    def filtered(self) -> list[ByRow]:
        return list(self._by_row(self._answered.filtered))

    @property
    def likeliest(self) -> Int[Array, " rows"]:
        """Steps after a chain's last response are left out, since their own likeliest path would have a say."""

        def is_followed(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return (later | step[0]) & ~step[1], later | step[0]

        steps = self._has_response, self._links.is_first
        matters = jax.lax.scan(is_followed, jnp.array(False), steps, reverse=True)[1]
        logs = jnp.where(self._has_response, self._logs, 0)
        return self._by_row(recursions.likeliest_path(jnp.where(matters, self._matrices, 1), logs))

    @cached_property
    def shares(self) -> Shares:
        """The expected draws are each chance times the derivative of the log-likelihood in it.

        That also counts the transitions within a jump. A stationary first label can make some negative, so its step
        gets further draws in proportion to the chances. Those add no score, and only shorten the M-step.
        """
        links, slopes = self._links, self._fitted.origins * self._smoothed
        at_jumps, _ = self._before_jumps
        of_matrices, of_initial = jax.vjp(self._jumped, *self._before_jumps)[1](slopes[..., links.jumps])
        of_matrices -= _DAMPING * jnp.minimum(of_matrices.min(axis=1, keepdims=True), 0)
        moves = self._with_jumps(self._transitions * slopes, at_jumps * of_matrices)
        draws: dict[int | None, list[ByRow]] = dict(enumerate(map(list, self._by_row(moves))))
        if not self._is_stationary:
            draws[None] = list(self._by_row(self._with_jumps(0.0, self._before_jumps[1] * of_initial)))
        return Shares(self._by_row(jnp.where(self._weights > 0, self._smoothed, 0)), draws)

    def shares_from(self, memberships: Sequence[ByRow]) -> Shares:
        """Neighbours are taken as independent."""
        chances = self._by_step(jnp.stack(memberships)) * (1 - _UNSEEN_MOVES) + _UNSEEN_MOVES / len(memberships)
        moves = self._by_row(jnp.roll(chances, 1, axis=-1)[:, None] * chances * self._weights)
        draws: dict[int | None, list[ByRow]] = dict(enumerate(map(list, moves)))
        return Shares(super().shares_from(memberships), draws | {None: list(moves.sum(axis=0))})

    def sample(self, key: Array) -> Int[Array, " rows"]:
        return self._by_row(recursions.drawn_path(self._matrices, self.levels(key)))

    @property
    def details(self) -> dict[str, Array]:
        links, structure = self._links, self.evaluation.structure
        found, total = {}, self._weights.sum()
        for weights in (u for u in structure.formulas if u.by_component and u.base is None):
            held = self._smoothed * links.is_first if weights.origin is None else self._smoothed[weights.origin]
            found[DRAWS + weights.name] = ratio(held.sum(), total)
        if self._is_stationary:  # one EM step for free chances, which keep the ratios that the chains' own have
            is_real = links.slots[links.jumps] == np.arange(len(links.jumps))
            seen = self._smoothed[:, links.jumps] * (links.is_first[links.jumps] & is_real)
            expected, counts = recursions.stationary(self._before_jumps[0]), seen.sum(axis=0)
            odds = ratio(seen.sum(axis=1), expected @ counts)
            found[FIRST_LABELS] = counts @ jnp.log(ratio(ratio(odds @ seen, counts), odds @ expected, 1.0) + tiny(odds))
        return found

    def _by_step(self, values: Array) -> Array:
        return _taken(values, self._links.order)

    def _by_row(self, values: Array) -> Array:
        return _taken(values, self._links.places)

    def _with_jumps(self, by_step: Array | float, by_jump: Array) -> Array:
        return jnp.where(self._links.slots > 0, _taken(by_jump, self._links.slots), by_step)

    @property
    def _weights(self) -> ByRow:
        return self._by_step(self.evaluation.frequency)

    @property
    def _has_response(self) -> Bool[Array, " steps"]:
        rows = self.evaluation.problem.rows
        return self._by_step(rows.present & ~jnp.isnan(rows.y))

    @cached_property
    def _logs(self) -> ByLabel:
        return self._by_step(jnp.stack(self.evaluation.log_densities))

    @cached_property
    def _transitions(self) -> Matrices:
        matrices = transition_matrices(self.evaluation)
        return matrices if matrices.shape[-1] == 1 else self._by_step(matrices)

    @cached_property
    def _before_jumps(self) -> tuple[Matrices, ByLabel]:
        """At each jump, its row's matrix and any free chances of a first label."""
        jumps, names = self._links.jumps, self.evaluation.structure.names
        matrices = self._transitions[..., jnp.minimum(jumps, self._transitions.shape[-1] - 1)]
        keys = () if self._is_stationary else initial_keys(names)
        return matrices, jnp.array([self.evaluation.values[key] for key in keys])[:, None] * jnp.ones(len(jumps))

    def _jumped(self, matrices: Matrices, initial: ByLabel) -> Matrices:
        """Skipped steps take the matrix of the row that follows them."""
        powers = recursions.power(matrices, self._links.bits)
        first = recursions.stationary(matrices) if self._is_stationary else jnp.sum(initial[:, None] * powers, axis=0)
        return jnp.where(self._links.is_first[self._links.jumps], first, powers)

    @cached_property
    def _matrices(self) -> Matrices:
        return self._with_jumps(self._transitions, self._jumped(*self._before_jumps))

    @cached_property
    def _fitted(self) -> Filter:
        """A row with no weight is a missing one, as in a fold that holds it out."""
        return recursions.forward(self._matrices, self._logs, self._weights > 0)

    @cached_property
    def _answered(self) -> Filter:
        """Rows are scored given every earlier response, held out or not."""
        return recursions.forward(self._matrices, self._logs, self._has_response)

    @cached_property
    def _smoothed(self) -> ByLabel:
        return recursions.backward(self._matrices, self._fitted, self._weights, self._links.is_first)


def _taken(values: Array, places: AnyArray) -> Array:
    return values.at[..., places].get(mode="promise_in_bounds")
