"""The one loop: a fixed-point iteration accelerated by SQUAREM (Varadhan & Roland, 2008)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import Problem, Solution, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.families.base import has_a_corner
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
    proposal: Array  # where the next cycle starts
    safe: Array  # the last plain iterate, to return or fall back on
    merit: Array
    jumped: Array
    longest: Array  # the longest jump allowed, in plain steps
    slowness: Array  # an estimate of 1 / (1 − the rate of convergence)
    share: Array | None  # of a step that may swing
    stopped: Array
    converged: Array
    steps: Array


def maximises_likelihood(structure: Structure) -> bool:
    """Whether nothing but the likelihood sets the unknowns: no kernel, penalty, smoothed step or rounded corner."""
    return not (
        structure.smoothers or structure.priors or structure.shapes or any(map(has_a_corner, structure.families))
    )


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
    # As constants these cost no kernels. NaN stands for the floor, which is traced.
    limits = np.array([unknown.bounds(np.nan) for unknown in free])[layout.owners]
    least, greatest = limits.T.reshape(2, -1, *(1,) * len(sites))
    lower = jnp.where(np.isnan(least), problem.floor, np.nan_to_num(least, neginf=-np.inf))
    upper = greatest.astype(start.dtype)
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, merits = least_tolerance(problem.tolerance), []

    def cycle(last: _Progress) -> _Progress:
        def plain(_: Array, past: tuple[Array, ...]) -> tuple[Array, ...]:
            new, merit = step(state | layout.unflatten(past[2]))
            merits.append(merit is not None)
            x = layout.flatten(new) if last.share is None else past[2] + last.share * (layout.flatten(new) - past[2])
            return *past[1:3], x, past[3] if merit is None else merit

        # Under `vmap` a loop is cheaper if all members share its length, so a last cycle may run past its count.
        length_of_loop = jnp.minimum(problem.max_steps, _STEPS_PER_CYCLE)
        x0, x1, x2, merit = jax.lax.fori_loop(0, length_of_loop, plain, (*[last.proposal] * 3, last.merit))
        count = jnp.minimum(problem.max_steps - last.steps, _STEPS_PER_CYCLE)
        reached = jnp.where(count == length_of_loop, x2, jnp.where(count == 2, x1, x0))
        scale = 1 / (1 + jnp.abs(x2))
        first, bend = x1 - x0, x2 - 2 * x1 + x0
        length, curve = jnp.sqrt(jnp.sum((jnp.stack([first, bend]) * scale) ** 2, axis=1))
        moved = jnp.max(jnp.abs(x2 - x1) * scale, axis=0)
        if merits[0]:
            good = merit >= last.merit - _TOLERATED_LOSS - 10 * eps * jnp.abs(last.merit)
        else:  # without a likelihood, a jump must not lengthen the steps much
            merit, good = -length, length <= -2 * last.merit
        finite = jnp.isfinite(length + moved)
        accepted = finite & (good | ~last.jumped) & ~last.stopped

        ideal = jnp.clip(length / (curve + 1e-30), 1, 1e8)
        slowness = jnp.maximum(ideal, _SLOWNESS_MEMORY * last.slowness)
        arrived = accepted & (count == _STEPS_PER_CYCLE) & ((moved * slowness < tolerance) | (moved < 4 * eps))
        has_fallen = climbs & (merit < last.merit - _TOLERATED_LOSS - _ROUNDING * eps * jnp.abs(last.merit))
        safe, stopped = jnp.where(accepted, reached, last.safe), last.stopped | arrived | (~finite & ~last.jumped)
        stride = jnp.minimum(ideal, last.longest)
        stride = jnp.where(last.steps < patience, stride, 1) if patience else stride
        jump = x0 + 2 * stride * first + stride**2 * bend
        jump = jnp.clip(jump, x2 + _WAY_TO_BOUND * (lower - x2), x2 + _WAY_TO_BOUND * (upper - x2))
        growth = jnp.where(accepted, jnp.where(ideal >= last.longest, _JUMP_GROWTH, 1), 1 / _JUMP_GROWTH)
        if merits[0] and not by_site:
            behind, gain = problem.rival - merit, jnp.abs(merit - last.merit)
            stopped |= accepted & (last.steps > 0) & (behind > _HOPELESS_GAP) & (_HOPELESS_CYCLES * gain < behind)
        share, swings = last.share, accepted & (curve > _SWING * length)
        return _Progress(
            proposal=jnp.where(accepted & ~arrived, jump, safe),
            safe=safe,
            merit=jnp.where(accepted & ~(climbs & (merit < last.merit)), merit, last.merit),
            jumped=accepted & (stride > 1),
            longest=jnp.maximum(growth * last.longest, 1),
            slowness=jnp.where(accepted, slowness, last.slowness),
            share=None if share is None else jnp.where(swings, jnp.maximum(share / 2, _LEAST_SHARE), share),
            stopped=stopped,
            converged=last.converged | (arrived & ~has_fallen),
            steps=last.steps + count,
        )

    ones, no = jnp.ones(sites, start.dtype), jnp.zeros(sites, bool)
    share = ones if may_swing else None
    begin = _Progress(
        start, start, -jnp.inf * ones, no, _JUMP_GROWTH * ones, ones, share, no, no, jnp.array(0, jnp.int32)
    )
    end = jax.lax.while_loop(lambda p: ~jnp.all(p.stopped) & (p.steps < problem.max_steps), cycle, begin)
    return Solution(state | layout.unflatten(end.safe), jnp.all(end.converged), end.steps)
