"""The labels of `Markov` chains at one state, under a trace."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.core.labelling import CentredScores, Labelling, Posterior
from semimix_jax.core.observations import Observations, weighted_sum
from semimix_jax.core.shares import DRAWS, Shares
from semimix_jax.core.structure import INITIAL
from semimix_jax.labels import recursions
from semimix_jax.labels.base import first_of, padded_order
from semimix_jax.labels.recursions import ByLabel, Filtered, Matrices, Smoothed
from semimix_jax.numerics.arrays import AnyArray, ByRow
from semimix_jax.numerics.blocks import divisor_within
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import namespace, ratio, tiny
from semimix_jax.numerics.scans import affine_scan, walk

FIRST_LABELS = "first labels"  # among a report's details: the log-likelihood that free first labels would gain
_DAMPING = 2.0  # with 1, many short chains would make the M-step overshoot by as much as it had to move
_FEWEST_JUMPS = 64  # lengths are rounded up, so that similar data share a program
_CELLS_AT_ONCE = 8  # times those of a policy: the columns of a chain share the turns of one loop
_UNSEEN_MOVES = 0.02  # in a start, since EM never moves a chance of zero


def transitions_name(origin: str) -> str:
    return f"{origin}->weights"


def transition_keys(names: Sequence[str], origin: int) -> tuple[str, ...]:
    return tuple(f"{names[origin]}->{name}.weight" for name in names)


def initial_keys(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{name}.initial" for name in names)


def transition_matrices(evaluation: Observations) -> Matrices:
    """Those of the rows; or one, on an axis of length 1, if they all agree."""
    names = evaluation.names
    values = [evaluation.values[key] for origin in range(len(names)) for key in transition_keys(names, origin)]
    return jnp.stack(jnp.broadcast_arrays(*values), axis=-1).reshape(-1, len(names), len(names))


class ChainLinks(NamedTuple):
    """The rows as steps. A jump is a step that is not one transition from the row before: a first, or one after a gap.

    Attributes:
        order: The row of each step; empty if the rows are in order. Those with no place in a chain come last.
        places: The step of each row; likewise.
        jumps: The step of each jump, counted from 1. Padding has 0.
        bits: The binary digits of each jump's number of transitions.
    """

    order: Int[Any, " steps"]
    places: Int[Any, " rows"]
    is_first: Bool[Any, " steps"]
    jumps: Int[Any, " jumps"]
    bits: Bool[Any, "bits jumps"]

    @classmethod
    def of(cls, rows: np.ndarray, is_first: np.ndarray, steps: np.ndarray, size: int) -> ChainLinks:
        """From the fields of `Positions`."""
        jumps = np.flatnonzero(is_first | (steps != 1))
        room = 0, _room_for(len(jumps)) - len(jumps)
        digits = 1 if (most := int(steps.max(initial=1))) <= 1 else -(-most.bit_length() // 8) * 8
        bits = np.pad(steps[jumps], room) >> np.arange(digits)[:, None] & 1 == 1
        is_first, jumps = np.pad(is_first, (0, size - len(rows))), np.pad(jumps + 1, room).astype(np.int32)
        return cls(*padded_order(rows, size), is_first, jumps, bits)

    def among(self, steps: AnyArray, is_kept: AnyArray, most_cuts: int) -> ChainLinks:
        """Those of some rising steps and then spare places, on the host or under a trace. A cut begins a chain."""
        xp = namespace(steps)
        jumps = xp.where(self.jumps > 0, self.jumps - 1, len(self.is_first))
        slots = xp.minimum(xp.searchsorted(jumps, steps), len(jumps) - 1)
        is_cut = is_kept & (xp.diff(steps, prepend=-2) > 1)
        is_jump = is_cut | (is_kept & (jumps[slots] == steps))
        own, is_real = first_of(is_jump, _room_for(len(jumps) + most_cuts if xp is jnp else int(is_jump.sum())))
        bits = self.bits[:, slots[own]] & is_real & ~is_cut[own]
        is_first = is_cut | (is_kept & self.is_first[steps])
        return ChainLinks(self.order[:0], self.places[:0], is_first, ((own + 1) * is_real).astype(np.int32), bits)

    def without_idle_order(self) -> ChainLinks:
        """Most series come in order, and moving their rows would take a quarter of the time."""
        is_in_order = (self.order == np.arange(self.order.shape[-1])).all()
        return self._replace(order=self.order[..., :0], places=self.places[..., :0]) if is_in_order else self


def _room_for(jumps: int) -> int:
    return max(_FEWEST_JUMPS, 1 << (jumps - 1).bit_length())


class ChainLabelling(Labelling):
    """The forward and backward passes. Private members are in the order of the steps."""

    def __init__(self, evaluation: Observations, *, is_stationary: bool) -> None:
        super().__init__(evaluation)
        self._links: ChainLinks = jax.tree.map(jnp.asarray, evaluation.links)
        self._is_stationary = is_stationary

    @cached_property
    def posterior(self) -> Posterior:
        total = (shares := self._smoothed.shares).sum(axis=1, keepdims=True)
        memberships = jnp.where(total > tiny(total), ratio(shares, total), self._fitted.filtered)
        return Posterior(self._by_row(self._answered.log_density), self._listed(memberships))

    @property
    def log_likelihood(self) -> Array:
        return recursions.log_likelihood(self._matrices, self._logs, self._weights, self._links.is_first)

    @property
    def merit(self) -> Array:
        return weighted_sum(self._weights, self._fitted.log_density)

    @property
    def prior(self) -> list[ByRow]:
        return self._listed(recursions.chances(self._matrices))

    @property
    def predicted(self) -> list[ByRow]:
        return self._listed(self._answered.predicted)

    @property
    def filtered(self) -> list[ByRow]:
        return self._listed(self._answered.filtered)

    @property
    def likeliest(self) -> Int[Array, " rows"]:
        """Steps after a chain's last response are left out, since their own likeliest path would have a say."""
        has_response, goes_on = self._has_response, ~jnp.append(self._links.is_first[1:], True)
        matters = walk(jnp.stack([has_response, has_response | goes_on]), reverse=True) == 1
        logs = jnp.where(self._has_response[:, None], self._logs, 0)
        return self._by_row(recursions.likeliest_path(jnp.where(matters[:, None, None], self._matrices, 1), logs))

    @cached_property
    def shares(self) -> Shares:
        """The expected draws are each chance times the derivative of the log-likelihood in it.

        That also counts the transitions within a jump. A stationary first label can make some negative, so its step
        gets further draws in proportion to the chances. Those add no score, and only shorten the M-step.
        """
        (shares, slopes), (at_jumps, initial) = self._smoothed, self._before_jumps
        of_matrices, of_initial = jax.vjp(self._jumped, at_jumps, initial)[1](self._at_jumps(slopes))
        of_matrices -= _DAMPING * jnp.minimum(of_matrices.min(axis=-1, keepdims=True), 0)
        draws = self._by_origin(self._with_jumps(self._transitions * slopes, at_jumps * of_matrices))
        if not self._is_stationary:
            draws[None] = self._listed(self._with_jumps(jnp.zeros_like(shares), initial * of_initial))
        return Shares(self._listed(jnp.where(self._weights[:, None] > 0, shares, 0)), draws)

    def shares_from(self, memberships: Sequence[ByRow]) -> Shares:
        """Neighbours are taken as independent."""
        chances = self._by_step(jnp.stack(memberships, axis=1)) * (1 - _UNSEEN_MOVES) + _UNSEEN_MOVES / len(memberships)
        drawn = chances * self._weights[:, None]
        draws = self._by_origin(jnp.roll(chances, 1, axis=0)[..., None] * drawn[:, None])
        return Shares(super().shares_from(memberships), draws | {None: self._listed(drawn)})

    def shares_given(self, memberships: Sequence[ByRow]) -> Shares:
        return self.shares  # memberships say nothing of the transitions

    @property
    def complete_logs(self) -> Matrices:
        """Under each move, from the label before to its own."""
        of_responses = jnp.where(self._weights[:, None] > 0, self._logs, 0)
        return jnp.log(jnp.maximum(self._matrices, tiny(self._matrices))) + of_responses[:, None]

    @property
    def expected_counts(self) -> Matrices:
        return self._matrices * self._smoothed.slopes

    def centred(self, scores: Matrices) -> CentredScores:
        reversal = self._reversal
        counts = reversal * self._smoothed.shares.T
        scores = jnp.where(reversal > 0, jnp.moveaxis(scores, 0, -1), 0)
        centred = scores - ratio(jnp.sum(counts * scores, axis=(0, 1)), counts.sum(axis=(0, 1)))
        given_label, by_origin = jnp.sum(reversal * centred, axis=0), jnp.sum(counts * centred, axis=1)
        return CentredScores(jnp.moveaxis(counts * centred, -1, 0), (given_label, by_origin))

    def missing_across_rows(
        self, kept: tuple[Array, Array], owners: np.ndarray, columns: Float[Array, "columns rows"]
    ) -> Float[Array, "columns columns"]:
        """Given the responses the labels are still a chain, which runs backwards by R(i | j) = P(zₜ₋₁ = i | zₜ = j).

        With uₜ(i, j) the centred score of a move, the expected score up to step t, given its label, follows from

            pastₜ(j) = Σᵢ R(i | j) · (pastₜ₋₁(i) + uₜ(i, j))

        and the covariances between steps are M + Mᵀ with M = Σₜ E[uₜ(i, j) · pastₜ₋₁(i)] (Cappé, Moulines & Rydén,
        2005, section 4.1).
        """
        given_label, by_origin = kept
        goes_on = ~self._links.is_first
        carried = goes_on * self._reversal.swapaxes(0, 1)
        columns = self._by_step(columns.T).T
        by_origin = goes_on * by_origin[owners] * columns[:, None]

        def column_of_m(column: tuple[Array, ByRow]) -> Float[Array, " columns"]:
            predictor, values = column
            return jnp.tensordot(by_origin, affine_scan(carried, given_label[predictor] * values), 2)

        at_once = divisor_within(len(owners), _CELLS_AT_ONCE * policy().cells // len(goes_on))
        between_steps = jax.lax.map(column_of_m, (jnp.asarray(owners), columns), batch_size=at_once)
        return between_steps + between_steps.T

    @property
    def _reversal(self) -> Float[Array, "origins labels steps"]:
        return jnp.moveaxis(self._matrices, 0, -1) * self._fitted.gains

    def sample(self, key: Array) -> Int[Array, " rows"]:
        return self._by_row(recursions.drawn_path(self._matrices, self.levels(key)))

    @property
    def details(self) -> dict[str, Array]:
        shares, found = self._smoothed.shares, {}
        firsts = self._at_jumps(shares) * self._begins_a_chain[:, None]
        draws = {transitions_name(name): shares[:, origin] for origin, name in enumerate(self.evaluation.names)}
        for name, counts in (draws if self._is_stationary else draws | {INITIAL: firsts}).items():
            found[DRAWS + name] = ratio(counts.sum(), self._weights.sum())
        if self._is_stationary:  # one EM step towards free chances, which keeps the differences between chains
            expected, counts = recursions.stationary(self._before_jumps[0]), firsts.sum(axis=1)
            odds = ratio(firsts.sum(axis=0), counts @ expected)
            found[FIRST_LABELS] = counts @ jnp.log(ratio(firsts @ odds, counts * (expected @ odds), 1.0))
        return found

    def _by_step(self, values: Array) -> Array:
        return _taken(values, self._links.order)

    def _by_row(self, values: Array) -> Array:
        return _taken(values, self._links.places)

    def _listed(self, values: ByLabel) -> list[ByRow]:
        return list(self._by_row(values).T)

    def _by_origin(self, moves: Matrices) -> dict[int | None, list[ByRow]]:
        by_row = self._by_row(moves)
        return {origin: list(by_row[:, origin].T) for origin in range(moves.shape[1])}

    def _at_jumps(self, by_step: Array) -> Array:
        return by_step.at[self._links.jumps - 1].get(mode="clip", wrap_negative_indices=False)

    def _with_jumps(self, by_step: Array, by_jump: Array) -> Array:
        """By a choice at each step, which fuses with what follows. A scatter would copy the whole array."""
        jumps, numbers = self._links.jumps, jnp.arange(1, len(by_jump) + 1)
        slots = jnp.zeros(len(by_step), int).at[jumps - 1].set(numbers, mode="drop", wrap_negative_indices=False)
        is_jump = (slots > 0).reshape(-1, *(1,) * (by_step.ndim - 1))
        return jnp.where(is_jump, by_jump.at[slots - 1].get(mode="clip", wrap_negative_indices=False), by_step)

    @property
    def _begins_a_chain(self) -> Bool[Array, " jumps"]:
        return self._at_jumps(self._links.is_first) & (self._links.jumps > 0)

    @property
    def _weights(self) -> ByRow:
        return self._by_step(self.evaluation.frequency)

    @property
    def _has_response(self) -> Bool[Array, " steps"]:
        rows = self.evaluation.problem.rows
        return self._by_step(rows.present & ~jnp.isnan(rows.y))

    @cached_property
    def _logs(self) -> ByLabel:
        return self._by_step(jnp.stack(self.evaluation.log_densities, axis=1))

    @cached_property
    def _transitions(self) -> Matrices:
        matrices = transition_matrices(self.evaluation)
        return matrices if len(matrices) == 1 else self._by_step(matrices)

    @cached_property
    def _before_jumps(self) -> tuple[Matrices, ByLabel]:
        """At each jump, its row's matrix and any free chances of a first label."""
        at_jumps = self._at_jumps(self._transitions)
        if self._is_stationary:
            return at_jumps, jnp.zeros((len(at_jumps), 0))
        chances = [self.evaluation.values[key] for key in initial_keys(self.evaluation.names)]
        initial = jnp.stack(chances, axis=-1).reshape(-1, len(chances))
        return at_jumps, self._at_jumps(initial if len(initial) == 1 else self._by_step(initial))

    def _jumped(self, matrices: Matrices, initial: ByLabel) -> Matrices:
        """Skipped steps take the matrix of the row that follows them."""
        powers = recursions.power(matrices, self._links.bits)
        first = recursions.stationary(matrices)[:, None] if self._is_stationary else initial[:, None] @ powers
        return jnp.where(self._begins_a_chain[:, None, None], first, powers)

    @cached_property
    def _matrices(self) -> Matrices:
        each = jnp.broadcast_to(self._transitions, (len(self._links.is_first), *self._transitions.shape[1:]))
        return self._with_jumps(each, self._jumped(*self._before_jumps))

    @cached_property
    def _fitted(self) -> Filtered:
        """A row with no weight is a missing one, as in a fold that holds it out."""
        return recursions.forward(self._matrices, self._logs, self._weights > 0)

    @cached_property
    def _answered(self) -> Filtered:
        """Rows are scored given every earlier response, held out or not."""
        return recursions.forward(self._matrices, self._logs, self._has_response)

    @cached_property
    def _smoothed(self) -> Smoothed:
        return recursions.backward(self._matrices, self._fitted, self._weights, self._links.is_first)


def _taken(values: Array, places: Int[Array, " rows"]) -> Array:
    return values.at[places].get(mode="promise_in_bounds") if len(places) else values
