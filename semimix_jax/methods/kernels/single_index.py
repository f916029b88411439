"""Curves along an unknown direction: EM for the curves, alternated with a step for the direction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import INDEX, Problem, State
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.linear_algebra import inverse_cholesky, leading_eigenvector, solve_normal_equations
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.starts import comparable_response, draw_groups, fit_to_groups, flat_state
from semimix_jax.solve.sweeps import Step, Sweep

_SLICES = 10  # as in Xiang & Yao
_DAMPING = 0.7  # the curves are frozen in a turn, so a full one overshoots
_LONGEST_TURN = 0.2  # in standard deviations of the index


@dataclass(frozen=True)
class SingleIndex(Estimator):
    """The full fit, or with `sliced` the one-step fit, whose direction is that of sliced inverse regression."""

    sliced: bool = False

    @property
    def _smoother(self) -> int:
        assert self.structure.index_smoother is not None
        return self.structure.index_smoother

    @property
    def has_jackknife(self) -> bool:
        """Rows jump between slices as others leave."""
        return not self.sliced

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        formulas = tuple(unknown for unknown in self.free if unknown.name != INDEX)
        return (Sweep(self.structure, formulas, held=self.held),)

    @property
    def restarts(self) -> int:
        return super().restarts if self.sliced else 10

    def start(self, problem: Problem, noise: Array, number: Array) -> tuple[State, Scalar]:
        structure = self.structure
        evaluation = Evaluation.of_rows(structure, problem)
        columns, weights = problem.rows.covariates[self._smoother], evaluation.frequency

        def facing(guide: Array) -> Evaluation:
            direction, by_variance = sliced_directions(columns, guide, weights)
            if not self.sliced:  # slice means miss a symmetric link; slice variances and random directions do not
                random = _whiten(columns, weights)[1].T @ noise[-1, -len(columns) :]
                direction = jnp.where(number % 5 < 3, direction, jnp.where(number == 3, by_variance, random))
            return evaluation.at(flat_state(structure, problem) | {INDEX: _unit(direction)})

        turned = facing(comparable_response(evaluation))
        groups = draw_groups(turned, noise, number)
        only_weights = all(not u.uses or u.smoother != self._smoother for u in structure.unknowns)
        if only_weights and not self.sliced:  # the labels then say more of the direction than the response does
            turned = facing(groups[structure.spread_out[0]])
        return fit_to_groups(turned, groups), 0.0

    def on(self, problem: Problem) -> Step:
        if not self.sliced:
            return self.sweeps[0].on(problem, self._turn)
        evaluation = Evaluation.of_rows(self.structure, problem)
        held, _ = sliced_directions(
            problem.rows.covariates[self._smoother], comparable_response(evaluation), evaluation.frequency
        )
        return self.sweeps[0].on(problem, lambda at: held * jnp.where(held @ at.state[INDEX] < 0, -1, 1))

    def _turn(self, evaluation: Evaluation) -> Array:
        """A Gauss–Newton step on the likelihood in the direction, with the curves frozen."""
        windows, weights, state = evaluation.windows[self._smoother], evaluation.frequency, evaluation.state
        moving = [unknown for unknown in self.structure.formulas if unknown.smoother == self._smoother]
        # Centred differences keep the score continuous in the direction; the interpolant's own slope is not.
        spacing = windows.grid[1] - windows.grid[0]
        slopes = {u.name: jnp.asarray(jnp.gradient(state[u.name], axis=-1)) / spacing for u in moving}
        _, score = jax.jvp(
            lambda curves: evaluation.at(state | curves).log_density,
            ({u.name: state[u.name] for u in moving},),
            (slopes,),
        )
        direction, weights = _unit(state[INDEX]), weights / weights.sum()
        columns = evaluation.problem.rows.covariates[self._smoother]
        centred = columns - (columns @ weights)[:, None]
        along = direction @ centred
        variance = weights @ along**2
        # A change along the index only stretches it, which the curves absorb.
        across = centred - (centred @ (weights * along) / variance)[:, None] * along
        information = (across * weights * score**2) @ across.T
        information += jnp.trace(information) * (jnp.outer(direction, direction) + 1e-9 * jnp.eye(len(direction)))
        change = solve_normal_equations(information, across @ (weights * score))
        size = jax.lax.stop_gradient(jnp.sqrt(weights @ (change @ across) ** 2 / variance))
        return _unit(direction + _DAMPING * change / jnp.maximum(1, size / _LONGEST_TURN))


def sliced_directions(columns: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The leading directions of the slices' means (Li, 1991) and of their variances (Cook & Weisberg, 1991)."""
    weights = weights / weights.sum()
    white, whitening = _whiten(columns, weights)
    # Tied responses share a slice, so that row order does not matter.
    order = jnp.argsort(y)
    reached = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jax.lax.stop_gradient(weights)[order])])
    level = sum(reached[jnp.searchsorted(y[order], y, side=side)] for side in ("left", "right")) / 2
    slices = jnp.minimum(jnp.floor(level * _SLICES + 1e-4), _SLICES - 1) == jnp.arange(_SLICES)[:, None]
    mass = slices @ weights
    within = ratio(slices * weights, mass[:, None])
    means = within @ white.T
    departures = jnp.einsum("sn,jn,kn->sjk", within, white, white) - jnp.eye(len(white))

    def leading(matrix: Array) -> Array:
        return _unit(whitening.T @ leading_eigenvector(matrix))

    return leading((means.T * mass) @ means), leading(jnp.einsum("s,sjk,skl->jl", mass, departures, departures))


def _whiten(columns: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    centred = columns - (columns @ weights)[:, None]
    whitening = inverse_cholesky((centred * weights) @ centred.T)
    return whitening @ centred, whitening


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)
