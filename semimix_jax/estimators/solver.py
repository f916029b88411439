"""The one loop: a fixed-point iteration accelerated by SQUAREM (Varadhan & Roland, 2008)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.coordinates import bounds
from semimix_jax.estimators.problem import Problem, Solution, State
from semimix_jax.estimators.structure import Unknown
from semimix_jax.estimators.sweeps import Step

RACE = "starts"
_STEPS_PER_CYCLE = 3
# A jump may cost this much log-likelihood: with shared labels even plain steps need not raise it.
_TOLERATED_LOSS = 0.1


class _Progress(NamedTuple):
    proposal: Array  # where the next cycle starts
    safe: Array  # the last plain iterate, to return or fall back on
    merit: Array
    jumped: Array
    longest: Array  # the longest jump allowed, in plain steps
    slowness: Array  # an estimate of 1 / (1 − the rate of convergence)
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
    accelerate: bool = True,
    racing: bool = False,
) -> Solution:
    """Iterate `step` on the unknowns in `free` until they are within the tolerance of its fixed point.

    The distance left is the last step times the slowness of the iteration. With `by_site`, each grid point
    is its own problem, with its own jumps and its own stop. With `racing`, this is one of the starts in a
    `vmap` named `RACE`, and it gives up once it has no prospect of catching the better half of them.
    """
    if not free:
        return Solution(state, jnp.array(True), jnp.array(0, jnp.int32))
    sites = state[free[0].name].shape[-1:] if by_site else ()
    shapes = [state[unknown.name].shape for unknown in free]
    sizes = [math.prod(shape) // math.prod(sites) for shape in shapes]

    def pack(state: State) -> Array:
        return jnp.concatenate([state[unknown.name].reshape(-1, *sites) for unknown in free])

    def unpack(x: Array) -> State:
        ends = [sum(sizes[: k + 1]) for k in range(len(sizes))]
        return state | {u.name: x[end - size : end].reshape(s) for u, s, size, end in zip(free, shapes, sizes, ends)}

    def plain(x: Array, _: None) -> tuple[Array, tuple[Array, Array | None]]:
        new, merit = step(unpack(x))
        return pack(new), (pack(new), merit)

    start = pack(state)
    limits = [bounds(unknown, problem.floor) for unknown in free]
    lower, upper = (
        jnp.concatenate([jnp.full((n, *(1,) * len(sites)), limit[k], start.dtype) for n, limit in zip(sizes, limits)])
        for k in (0, 1)
    )
    eps = jnp.finfo(start.dtype).eps
    tolerance = jnp.maximum(problem.tolerance, 200 * eps)

    def cycle(last: _Progress) -> _Progress:
        _, ((x0, x1, x2), merits) = jax.lax.scan(plain, last.proposal, length=_STEPS_PER_CYCLE)
        scale = 1 / (1 + jnp.abs(x2))
        first, bend = x1 - x0, x2 - 2 * x1 + x0
        length = jnp.sqrt(jnp.sum((first * scale) ** 2, axis=0))
        moved = jnp.max(jnp.abs(x2 - x1) * scale, axis=0)
        if merits is None:  # without a likelihood, a jump must not lengthen the steps much
            merit, good = -length, length <= -2 * last.merit
        else:
            merit = merits[-1]
            good = merit >= last.merit - _TOLERATED_LOSS - 10 * eps * jnp.abs(last.merit)
        finite = jnp.isfinite(length + moved)
        accepted = finite & (good | ~last.jumped) & ~last.stopped

        ideal = jnp.clip(length / (jnp.sqrt(jnp.sum((bend * scale) ** 2, axis=0)) + 1e-30), 1, 1e8)
        stride = jnp.minimum(ideal, last.longest)
        slowness = jnp.maximum(ideal, 0.7 * last.slowness)
        arrived = accepted & ((moved * slowness < tolerance) | (moved < 4 * eps))
        # A jump covers at most nine tenths of the way to a bound, because EM never leaves a boundary.
        jump = jnp.clip(x0 + 2 * stride * first + stride**2 * bend, x2 + 0.9 * (lower - x2), x2 + 0.9 * (upper - x2))
        safe = jnp.where(accepted, x2, last.safe)
        longest = jnp.where(accepted, jnp.where(ideal >= last.longest, 4, 1) * last.longest, last.longest / 4)
        stopped = last.stopped | arrived | (~finite & ~last.jumped)
        if racing and merits is not None:
            behind = _median(jax.lax.all_gather(last.merit, RACE)) - merit
            stopped |= accepted & (last.steps > 0) & (behind > 10) & (50 * jnp.abs(merit - last.merit) < behind)
        return _Progress(
            proposal=jnp.where(accepted & ~arrived, jump, safe),
            safe=safe,
            merit=jnp.where(accepted, merit, last.merit),
            jumped=accepted & (stride > 1),
            longest=jnp.maximum(longest, 1) if accelerate else last.longest,
            slowness=jnp.where(accepted, slowness, last.slowness),
            stopped=stopped,
            converged=last.converged | arrived,
            steps=last.steps + _STEPS_PER_CYCLE,
        )

    ones, no = jnp.ones(sites, start.dtype), jnp.zeros(sites, bool)
    begin = _Progress(start, start, ones, no, (4 if accelerate else 1) * ones, ones, no, no, jnp.array(0, jnp.int32))
    end = jax.lax.while_loop(lambda p: ~jnp.all(p.stopped) & (p.steps < problem.max_steps), cycle, begin)
    return Solution(unpack(end.safe), jnp.all(end.converged), end.steps)


def _median(values: Array) -> Array:
    return jnp.sort(values)[(len(values) - 1) // 2]
