"""A fixed-point iteration accelerated by SQUAREM (Varadhan & Roland, 2008).

A cycle takes plain steps to x₀, x₁ and x₂. With r = x₁ − x₀ and v = x₂ − 2x₁ + x₀, it then jumps to

    x₀ + 2αr + α²v,    α = |r| / |v|

which is the fixed point if the steps shrink geometrically. The next cycle judges the jump, and may fall back on x₂.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import carried
from semimix_jax.solve.newton import least_tolerance
from semimix_jax.solve.sweeps import Step

_STEPS_PER_CYCLE = 3  # one to settle after a jump, and two to measure the next
_TOLERATED_LOSS = 0.1  # of log-likelihood in a jump: with shared labels even plain steps need not raise it
_ROUNDING = 100  # units of it, by which a log-likelihood of many rows may seem to fall
_JUMP_GROWTH = 4.0  # the longest jump grows by this when it is used, and shrinks by it when one fails
_SLOWNESS_MEMORY = 0.7  # slow directions hide after a jump, so their estimate fades gradually
_WAY_TO_BOUND = 0.9  # a jump goes no further, because EM never leaves a boundary
_SWING, _LEAST_SHARE = 1.5, 1 / 64  # two steps differ by so many times the first if the second undoes half of it
_HOPELESS_GAP, _HOPELESS_CYCLES = 10.0, 50  # a start this far behind, that would need this long to catch up, stops


class _Progress(NamedTuple):
    """What one cycle hands to the next. With `by_site`, all but `steps` has a last axis of grid points.

    Attributes:
        proposal: Where the next cycle starts.
        safe: The last plain iterate, to return or fall back on.
        merit: That of the last cycle that was accepted.
        longest: The greatest α allowed.
        slowness: An estimate of 1 / (1 − the rate of convergence).
        share: That of each step which is taken, if the steps may swing.
    """

    proposal: Array
    safe: Array
    merit: Array
    jumped: Array
    longest: Array
    slowness: Array
    share: Array | None
    stopped: Array
    converged: Array
    steps: Array


def iterate(
    step: Step,
    problem: Problem,
    state: State,
    free: Sequence[Unknown],
    *,
    by_site: bool = False,
    patience: int = 0,
    climbs: bool = False,
    may_swing: bool = False,
) -> Solution:
    """Iterate `step` on the unknowns in `free` until they are within the tolerance of its fixed point.

    The distance left is the last step times the slowness of the iteration. With `by_site`, each grid point
    is its own problem, with its own jumps and its own stop. After `patience` steps, if given, there are no more jumps.
    If the step `climbs` its merit, jumps are judged against the best so far, and an end below that has not converged.
    If it `may_swing`, only a share of it is taken, which is halved whenever a step mostly undoes the last.
    """
    if not free:
        return Solution(state, jnp.array(True), jnp.array(0, jnp.int32))
    sites = state[free[0].name].shape[-1:] if by_site else ()
    layout = Layout.of({unknown.name: state[unknown.name] for unknown in free}, further_axes=len(sites))
    start = layout.flatten(state)
    lower, upper = _bounds(free, layout, problem.floor, len(sites))
    eps, tolerance = float(jnp.finfo(start.dtype).eps), least_tolerance(problem.tolerance)
    has_merit = False  # whether `step` gives one is known once it has been traced

    def plain_steps(last: _Progress, count: Array) -> Any:
        def one_more(_: Array, past: Any) -> Any:
            nonlocal has_merit
            new, merit = step(state | layout.unflatten(past.x2))
            has_merit, x = merit is not None, layout.flatten(new)
            if last.share is not None:
                x = past.x2 + last.share * (x - past.x2)
            return past._replace(x0=past.x1, x1=past.x2, x2=x, merit=merit if has_merit else past.merit)

        first = carried(x0=last.proposal, x1=last.proposal, x2=last.proposal, merit=last.merit)
        return jax.lax.fori_loop(0, count, one_more, first)

    def cycle(last: _Progress) -> _Progress:
        # Under `vmap` a loop is cheaper if all members share its length, so a last cycle may run past its count.
        taken = jnp.minimum(problem.max_steps, _STEPS_PER_CYCLE)
        count = jnp.minimum(problem.max_steps - last.steps, _STEPS_PER_CYCLE)
        x0, x1, x2, merit = plain_steps(last, taken)
        reached = jnp.where(count == taken, x2, jnp.where(count == 2, x1, x0))

        # Lengths are relative for large entries, and absolute for small ones.
        r, v, scale = x1 - x0, x2 - 2 * x1 + x0, 1 / (1 + jnp.abs(x2))
        norm_r, norm_v = jnp.sqrt(jnp.sum((jnp.stack([r, v]) * scale) ** 2, axis=1))
        last_step = jnp.max(jnp.abs(x2 - x1) * scale, axis=0)

        # The verdict on the jump that began this cycle. Without a likelihood, it must not lengthen the steps much.
        merit = merit if has_merit else -norm_r
        least = last.merit - _TOLERATED_LOSS - 10 * eps * jnp.abs(last.merit) if has_merit else 2 * last.merit
        is_finite = jnp.isfinite(norm_r + last_step)
        accepted = is_finite & ((merit >= least) | ~last.jumped) & ~last.stopped
        safe = jnp.where(accepted, reached, last.safe)

        # The stop. α estimates the slowness too.
        ideal_alpha = jnp.clip(norm_r / (norm_v + 1e-30), 1, 1e8)
        slowness = jnp.maximum(ideal_alpha, _SLOWNESS_MEMORY * last.slowness)
        is_near = (last_step * slowness < tolerance) | (last_step < 4 * eps)
        arrived = accepted & (count == _STEPS_PER_CYCLE) & is_near
        has_fallen = climbs & (merit < last.merit - _TOLERATED_LOSS - _ROUNDING * eps * jnp.abs(last.merit))
        stopped = last.stopped | arrived | (~is_finite & ~last.jumped)
        if has_merit and not by_site:
            stopped |= accepted & (last.steps > 0) & _is_hopeless(merit, last.merit, problem.rival)

        # The next jump.
        alpha = jnp.minimum(ideal_alpha, last.longest)
        alpha = jnp.where(last.steps < patience, alpha, 1) if patience else alpha
        jump = x0 + 2 * alpha * r + alpha**2 * v
        jump = jnp.clip(jump, x2 + _WAY_TO_BOUND * (lower - x2), x2 + _WAY_TO_BOUND * (upper - x2))
        growth = jnp.where(accepted, jnp.where(ideal_alpha >= last.longest, _JUMP_GROWTH, 1), 1 / _JUMP_GROWTH)
        share, swings = last.share, accepted & (norm_v > _SWING * norm_r)
        return _Progress(
            proposal=jnp.where(accepted & ~arrived, jump, safe),
            safe=safe,
            merit=jnp.where(accepted & ~(climbs & (merit < last.merit)), merit, last.merit),
            jumped=accepted & (alpha > 1),
            longest=jnp.maximum(growth * last.longest, 1),
            slowness=jnp.where(accepted, slowness, last.slowness),
            share=None if share is None else jnp.where(swings, jnp.maximum(share / 2, _LEAST_SHARE), share),
            stopped=stopped,
            converged=last.converged | (arrived & ~has_fallen),
            steps=last.steps + count,
        )

    ones, no = jnp.ones(sites, start.dtype), jnp.zeros(sites, bool)
    first = _Progress(
        proposal=start,
        safe=start,
        merit=-jnp.inf * ones,
        jumped=no,
        longest=_JUMP_GROWTH * ones,
        slowness=ones,
        share=ones if may_swing else None,
        stopped=no,
        converged=no,
        steps=jnp.int32(0),
    )
    end = jax.lax.while_loop(lambda last: ~jnp.all(last.stopped) & (last.steps < problem.max_steps), cycle, first)
    return Solution(state | layout.unflatten(end.safe), jnp.all(end.converged), end.steps)


def _bounds(free: Sequence[Unknown], layout: Layout, floor: Array, site_axes: int) -> tuple[Array, np.ndarray]:
    """Those of each entry. As constants they cost no kernels, so NaN stands for the floor, which is traced."""
    limits = np.array([unknown.bounds(np.nan) for unknown in free])[layout.owners]
    least, greatest = limits.T.reshape(2, -1, *(1,) * site_axes)
    lower = jnp.where(np.isnan(least), floor, np.nan_to_num(least, neginf=-np.inf))
    return lower, greatest.astype(lower.dtype)


def _is_hopeless(merit: Array, earlier: Array, rival: Scalar) -> Any:
    """Whether a start is far behind its rivals, and gains too slowly to catch up."""
    behind = rival - merit
    return (behind > _HOPELESS_GAP) & (_HOPELESS_CYCLES * jnp.abs(merit - earlier) < behind)
