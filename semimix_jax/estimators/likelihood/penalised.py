"""The maximum of a penalised likelihood, with the penalties' strengths chosen in the same loop.

Each pass expands the likelihood once. On that quadratic it moves the spreads, and then takes Newton's step for the
coefficients under the new penalty. A line search judges the step by that same penalty.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from semimix_jax.estimators.likelihood.parametric import MaximumLikelihood
from semimix_jax.estimators.steps.laplace import Likelihood
from semimix_jax.estimators.steps.newton import BACKTRACK, MOST_BACKTRACKS, ROUNDING, within
from semimix_jax.estimators.steps.sweeps import Step
from semimix_jax.estimators.steps.tuning import Penalties
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.model.penalties import changed, least_spread
from semimix_jax.model.problem import Problem, Solution, State
from semimix_jax.numerics.arrow import inverse_of

_RELAXATION = 4.0  # the damping falls by this after a step that succeeds, and rises by it after one that fails
_TRUSTED = 1 / 16  # under so little damping the curvature is near enough the likelihood's own to move the spreads
_LEAST_DAMPING = 1 / 100
_RUN_OFF = 1e-11  # for each case: a long step that gains less is on its way to infinity
_SETTLED_CHANGE = 0.5  # of log λ; a spread on its way to 0 gains nothing either, but takes longer steps


class _Descent(NamedTuple):
    """The last point that was accepted, and the step to try from it.

    Attributes:
        merit: The loss there, with the penalty and the `tilt` that the step was made for.
        change: The last one of each log λ, of which `gain` is how much of Newton's was taken.
    """

    x: Array
    merit: Array
    step: Array
    tilt: Array
    spreads: Array
    freedom: Array
    change: Array
    gain: Array
    damping: Array
    failures: Array
    converged: Array
    steps: Array


@dataclass(frozen=True)
class PenalisedLikelihood(MaximumLikelihood):
    """For a model with a `Spline` or a `Random`, and no kernels."""

    notes = (("solver", "Newton's method on the penalised likelihood, damped towards EM; REML in the same loop"),)

    def on(self, problem: Problem) -> Step:
        """One accepted step of the solver. Around values that are held, EM's."""
        if self.held:
            return super().on(problem)
        return lambda state: (self._descended(problem._replace(max_steps=jnp.int32(1)), state, 0.0).state, None)

    def fixed_point(self, problem: Problem, state: State) -> State:
        """Newton's step with the curvature held, and the Fellner-Schall update."""
        likelihood = Likelihood(Evaluation.of_rows(self.structure, problem), state)
        penalties, x = Penalties(likelihood.predictors, problem, state), likelihood.coordinates.vector
        _, slope, information = likelihood.expanded(x)
        is_held = likelihood.is_held(x, slope)
        information = information.holding(is_held[: len(information.dense)])
        inverse = inverse_of(information, penalties.matrix())
        slope = jnp.where(is_held, 0, slope + penalties.pull(x) + likelihood.tilt(x, inverse))
        step = inverse_of(*stop_gradient((information, penalties.matrix()))).solve(slope)
        rule = penalties.allowing_for(likelihood.at(x, {})).rule
        change = rule.imbalance(penalties.spreads, *penalties.balance(inverse, x))
        tuning = penalties.at(changed(penalties.spreads, change) * (penalties.spreads > 0)).entries(
            jnp.abs(inverse.freedom)
        )
        return likelihood.coordinates.state(jnp.where(is_held, stop_gradient(x), x) - step) | tuning

    def _iterate(self, problem: Problem, state: State) -> Solution:
        has_rivals = len(self.structure.spread_out) > 1  # EM's steps then find the basin
        return self._descended(problem, state, 1.0 if has_rivals else _TRUSTED)

    def _descended(self, problem: Problem, state: State, damping: float) -> Solution:
        likelihood = Likelihood(Evaluation.of_rows(self.structure, problem), state)
        first, coordinates = Penalties(likelihood.predictors, problem, state), likelihood.coordinates

        def is_unfinished(descent: _Descent) -> Array:
            return ~descent.converged & (descent.failures <= MOST_BACKTRACKS) & (descent.steps < problem.max_steps)

        x, spreads = coordinates.vector, first.spreads
        zeros, none, scalar = jnp.zeros_like(x), jnp.zeros_like(spreads), jnp.ones((), x.dtype)
        counters = jnp.int32(0), jnp.array(False), jnp.int32(0)
        begin = _Descent(x, jnp.inf * scalar, zeros, zeros, spreads, zeros, none, none + 1, damping * scalar, *counters)
        end = jax.lax.while_loop(is_unfinished, lambda last: _advanced(likelihood, first, problem, last), begin)
        # The last step is too short to need a trial, unless the steps ran out.
        x = jnp.clip(end.x + jnp.where(end.failures == 0, end.step, 0), coordinates.lower, coordinates.upper)
        found = coordinates.state(x) | first.at(end.spreads).entries(end.freedom)
        kept = jax.tree.map(lambda new, old: jnp.where(end.steps > 0, new, old), found, {n: state[n] for n in found})
        return Solution(kept, end.converged, end.steps)


def _advanced(likelihood: Likelihood, penalties: Penalties, problem: Problem, last: _Descent) -> _Descent:
    """One pass over the rows: a trial of the last step, and the next step if that succeeds."""
    coordinates, eps = likelihood.coordinates, float(jnp.finfo(last.x.dtype).eps)
    x, before = jnp.clip(last.x + last.step, coordinates.lower, coordinates.upper), penalties.at(last.spreads)
    loss, slope, information = likelihood.expanded(x, last.damping)
    slack = ROUNDING * eps * (likelihood.cases + jnp.abs(loss))
    is_lower = loss + before.loss(x) + last.tilt @ x <= last.merit + slack

    is_free, is_trusted = ~likelihood.is_held(x, slope), last.damping <= _TRUSTED
    information = information.holding(~is_free[: len(information.dense)])
    inverse = inverse_of(information, before.matrix())
    tilt = jnp.where(is_trusted & is_free, likelihood.tilt(x, inverse), 0)
    slope = is_free * slope + tilt
    plain_step = -inverse.solve(slope + before.pull(x))

    ahead = x + within(plain_step, likelihood.reach)
    change, worth = before.allowing_for(likelihood.at(x, before.spread_entries)).newton_change(inverse, ahead)
    swings = (change * last.change < 0) & (jnp.abs(change) > jnp.abs(last.change) / 2)
    gain = jnp.where(swings, last.gain / 2, jnp.minimum(1.5 * last.gain, 1))
    spreads = changed(last.spreads, gain * change)
    after = penalties.at(spreads)
    retuned = inverse_of(information, after.matrix())
    step = -retuned.solve(slope + after.pull(x))
    is_retuned = is_trusted & retuned.is_definite & jnp.isfinite(step).all()
    spreads, step = jnp.where(is_retuned, spreads, last.spreads), jnp.where(is_retuned, step, plain_step)
    after, least = penalties.at(spreads), least_spread()
    taken = 2 * jnp.log(jnp.maximum(last.spreads, least) / jnp.maximum(spreads, least))

    decrement = -(slope + after.pull(x)) @ step + worth @ jnp.abs(taken / gain)
    tolerance = jnp.maximum(problem.tolerance, 200 * eps)
    has_run_off = (decrement < max(_RUN_OFF, 10 * eps) * likelihood.cases) & (jnp.max(jnp.abs(step)) > 0.1)
    is_settled = (decrement < tolerance**2 * likelihood.cases) & jnp.all(jnp.abs(taken / gain) < _SETTLED_CHANGE)
    relaxed = last.damping / _RELAXATION
    moved = _Descent(
        x=x,
        merit=loss + after.loss(x) + tilt @ x,
        step=within(step, likelihood.reach),
        tilt=tilt,
        spreads=spreads,
        freedom=jnp.abs(jnp.where(is_retuned, retuned.freedom, inverse.freedom)),
        change=taken,
        gain=jnp.where(is_trusted & ~is_retuned, gain / _RELAXATION, gain),  # the change left H + S indefinite
        damping=jnp.where(relaxed < _LEAST_DAMPING, 0, relaxed),
        failures=jnp.int32(0),
        converged=is_retuned & (is_settled | has_run_off),
        steps=last.steps + 1,
    )
    # A point that is lower, but whose curvature is not definite, is tried again with more damping.
    is_definite = inverse.is_definite & jnp.isfinite(plain_step).all()
    is_at_fault = ~is_lower | (last.damping == 1)
    back = last._replace(
        step=jnp.where(is_at_fault, BACKTRACK, 1) * last.step,
        damping=jnp.clip(_RELAXATION * last.damping, _TRUSTED, 1),
        failures=last.failures + 1,
    )
    return jax.tree.map(lambda new, old: jnp.where(is_lower & is_definite, new, old), moved, back)
