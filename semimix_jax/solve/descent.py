"""The descent on a penalised likelihood, for the Newton loop. The plain likelihood is the one with no prior.

Each pass expands the likelihood once. On that quadratic it moves the priors' parameters, and then takes Newton's step
for the coefficients under the new penalty: performance iteration (Gu, 1992). The search judges the step by that
penalty.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from semimix_jax.core.coordinates import Bounds
from semimix_jax.core.priors import Change
from semimix_jax.core.problem import State
from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.numerics.arrow import inverse_of
from semimix_jax.solve.likelihood import Expansion, Likelihood, rounding_ridge
from semimix_jax.solve.newton import TRUSTED_DAMPING, Proposal, Search, least_curvature, rounding_of, within

_RUN_OFF = 1e-11  # for each case: a long step that gains less is on its way to infinity
_NEGLIGIBLE_RISE = 1e-9  # for each case; the densities of large counts are noisier than the size of their sum shows
_LONG_STEP = 0.1  # on a link scale
_SETTLED_CHANGE = 0.5  # of log λ; a spread on its way to 0 gains nothing either, but takes longer steps
_GAIN_RECOVERY = 1.5  # by which a gain grows again after a pass with no swing


class Memory(NamedTuple):
    """What one pass hands to the next.

    Attributes:
        entries: Those of the priors, under which the step was made; and `tilt`, what was added to the slope.
        change: The last step of the priors' parameters.
        gain: The share of its proposed step that each parameter takes.
    """

    entries: State
    tilt: Float[Array, " coordinates"]
    change: Float[Array, " parameters"]
    gain: Float[Array, " parameters"]

    @classmethod
    def first(cls, likelihood: Likelihood) -> "Memory":
        none = jnp.zeros(likelihood.priors.parameter_count, likelihood.x.dtype)
        return cls(likelihood.priors.entries, jnp.zeros_like(likelihood.x), none, none + 1)


class _Retuned(NamedTuple):
    """The priors after a pass, and the coefficients' step under them.

    Attributes:
        to_gain: What the priors' parameters have left to gain, in twice the log-likelihood.
        may_stop: Whether they have moved as proposed, and not far.
    """

    memory: Memory
    step: Float[Array, " coordinates"]
    to_gain: Scalar
    may_stop: Flag


@dataclass(frozen=True)
class Descent:
    """From a trial point to a `Proposal`."""

    likelihood: Likelihood
    bounds: Bounds
    tolerance: Scalar

    def __call__(self, x: Array, last: Search) -> Proposal:
        likelihood, is_trusted = self.likelihood, last.damping <= TRUSTED_DAMPING
        at = likelihood.at(x, last.memory.entries)
        loss, slope, information = likelihood.expanded(at, last.damping)
        before = likelihood.priors.at(last.memory.entries)

        is_held = self.bounds.are_pressed(x, slope)
        information = information.holding(is_held[: len(information.dense)])
        inverse = inverse_of(information, before.matrix())
        tilt = jnp.where(is_trusted & ~is_held, likelihood.tilt(at, inverse), 0)
        slope = jnp.where(is_held, 0, slope) + tilt

        # Newton's step, −(H + S)⁻¹ (g + Sβ).
        step = -inverse.solve(slope + before.pull(x))
        retuned = _Retuned(last.memory._replace(tilt=tilt), step, to_gain=0.0, may_stop=True)
        if before:
            maximum = x + within(step, self.bounds.reach)
            change = before.allowing_for(at).change(inverse, maximum)
            kept = retuned.memory._replace(entries=before.entries | before.summaries(inverse, maximum))
            retuned = self._retuned(
                retuned._replace(memory=kept), change, x, Expansion(loss, slope, information), is_trusted
            )
        after = before.at(retuned.memory.entries)

        has_arrived = is_trusted & self._has_arrived(x, loss, slope + after.pull(x), retuned, last.step)
        is_idle = has_arrived & (jnp.max(jnp.abs(retuned.step)) > _LONG_STEP)  # a last step is taken with no trial
        slack = rounding_of(loss, likelihood.cases) + _NEGLIGIBLE_RISE * likelihood.cases
        return Proposal(
            loss=loss + before.penalty(x) + last.memory.tilt @ x,
            level=loss + after.penalty(x) + tilt @ x + slack,
            step=jnp.where(is_idle, 0, retuned.step),
            is_usable=inverse.is_definite & jnp.isfinite(step).all(),
            has_arrived=has_arrived,
            memory=retuned.memory,
        )

    def _retuned(self, plain: _Retuned, change: Change, x: Array, here: Expansion, is_trusted: Array) -> _Retuned:
        """With the priors moved as REML would at the maximum of the quadratic, unless that leaves H + S indefinite."""
        gain = _gain(change.steps, plain.memory)
        after, taken = self.likelihood.priors.at(plain.memory.entries).moved(gain * change.steps)
        inverse = inverse_of(here.information, after.matrix())
        step = -inverse.solve(here.slope + after.pull(x))
        succeeds = is_trusted & inverse.is_definite & jnp.isfinite(step).all()

        moved = Memory(after.entries | after.summaries(inverse, x + step), plain.memory.tilt, taken, gain)
        unmoved = plain.memory._replace(change=jnp.zeros_like(taken), gain=jnp.where(is_trusted, gain / 4, gain))
        whole_steps = jnp.abs(taken / gain)
        return _Retuned(
            memory=jax.tree.map(functools.partial(jnp.where, succeeds), moved, unmoved),
            step=jnp.where(succeeds, step, plain.step),
            to_gain=change.worth @ whole_steps,
            may_stop=succeeds & jnp.all(whole_steps < _SETTLED_CHANGE),
        )

    def _has_arrived(self, x: Array, loss: Array, slope: Array, retuned: _Retuned, last_step: Array) -> Flag:
        """By Newton's decrement, gᵀ (H + S)⁻¹ g, which is twice what is left to gain (Boyd & Vandenberghe, 2004)."""
        step, cases = retuned.step, self.likelihood.cases
        decrement = retuned.to_gain - slope @ step
        is_settled = decrement < self.tolerance**2 * cases

        # A coordinate that heads for an end of its range gains nothing either. If it has a bound it goes on to that.
        is_long = jnp.abs(self.bounds.clip(x + step) - x) > _LONG_STEP
        has_a_bound = jnp.isfinite(jnp.where(step > 0, self.bounds.upper, self.bounds.lower))
        has_run_off = is_long.any() & (decrement < max(_RUN_OFF, rounding_ridge()) * cases)
        is_at_rest = (is_settled | has_run_off) & ~jnp.any(is_long & has_a_bound)

        # Unlike those, rounding noise does not keep its direction. A sharp maximum may lie between two numbers.
        is_noise = (decrement < rounding_of(loss, cases)) & (step @ last_step < 0)
        is_unresolved = jnp.all(jnp.abs(step) < least_curvature() * (1 + jnp.abs(x)))
        has_little_left = retuned.to_gain < self.tolerance**2 * cases
        return retuned.may_stop & (is_at_rest | ((is_noise | is_unresolved) & has_little_left))


def _gain(steps: Float[Array, " parameters"], memory: Memory) -> Float[Array, " parameters"]:
    """It is halved for a parameter whose step would undo most of its last."""
    swings = (steps * memory.change < 0) & (jnp.abs(steps) > jnp.abs(memory.change) / 2)
    return jnp.where(swings, memory.gain / 2, jnp.minimum(_GAIN_RECOVERY * memory.gain, 1))


def newton_map(likelihood: Likelihood, bounds: Bounds) -> State:
    """A smooth map with the same fixed point: Newton's step, its curvature held, and each prior's update."""
    x, priors = likelihood.x, likelihood.priors
    at = likelihood.at(x)
    _, slope, information = likelihood.expanded(at, 0.0)
    is_held = bounds.are_pressed(x, slope)
    information = information.holding(is_held[: len(information.dense)])
    inverse = inverse_of(information, priors.matrix())
    slope = jnp.where(is_held, 0, slope + priors.pull(x) + likelihood.tilt(at, inverse))
    step = -inverse_of(*stop_gradient((information, priors.matrix()))).solve(slope)
    coefficients = likelihood.coordinates.state(jnp.where(is_held, stop_gradient(x), x) + step)
    return coefficients | priors.allowing_for(at).updated(inverse, x)
