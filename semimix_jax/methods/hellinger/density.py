"""An unknown symmetric density: profiled out of a Hellinger distance, or a kernel estimate inside EM.

Either is held as its heights at evenly spaced distances from the centre.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax import domains
from semimix_jax.core.distribution import Distribution
from semimix_jax.core.evaluation import Evaluation, UnknownDensity, parameters_of
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Needs, Unknown
from semimix_jax.errors import ModelError
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.hellinger.tabulated import Tabulated
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar
from semimix_jax.numerics.safe import namespace, ratio
from semimix_jax.numerics.smoothing.density import LATTICE_POINTS, bin_linearly
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.solve.em_rules import EMRules
from semimix_jax.terms.base import is_same_in_all_rows

BANDWIDTH = "/bandwidth"  # after the name of a kernel estimate
GIVEN_BANDWIDTH = "/given bandwidth"  # among the constants; 0 if there is none

KERNEL_POINTS, POINTS_PER_BANDWIDTH = 128, 3  # the table of a kernel estimate reaches about 12 spreads

_NORMAL_RULE = 1.5  # times the spread and rows^(−1/5); a score needs more smoothing than a density, with 1.06
_NORMAL_LOSS = 0.3443  # the mean of u² / (1 + u²) for a standard normal u
_TAIL_ROWS = 2.0  # spread widely, they keep the score tame where real rows are scarce
_FADING_POINTS = 16  # rows fade out towards the table's end, so that none jumps off it


def declare_density(name: str, component: int, tie: str | None, *, has_profile: bool) -> dict[Hashable, Unknown]:
    """The unknowns of a component's density. Those with one `tie` become one."""
    key = f"{name}.density"
    shared_as = key if tie is None else ("density", tie)
    density = Unknown(key, KernelDensity(), domains.NONNEGATIVE, (key,), ((component, "density"),))
    if has_profile:
        return {shared_as: replace(density, form=ProfiledDensity())}
    return {shared_as: density, (shared_as, BANDWIDTH): Unknown(key + BANDWIDTH, KernelBandwidth(), domains.SCALE, ())}


def has_a_profile(model: Mixture) -> bool:
    """Whether one symmetric density can be profiled out of the Hellinger distance to the response's own density."""
    unknown = [family for family in model.families if family.unknown_density]
    is_continuous = all(family.support in ("real", "positive") for family in model.families)
    are_alike = model.labels is None and all(map(is_same_in_all_rows, model.forms.values()))
    return len(unknown) == 1 < len(model.names) and is_continuous and are_alike


def has_one_center(structure: Structure, problem: Problem, component: int) -> bool:
    """Whether a symmetric component's centre is the same in all rows."""
    key = structure.key(component, "center")
    unknown = structure.supplier(key)
    return key in problem.constants if unknown is None else unknown.is_constant


@dataclass(frozen=True)
class SymmetricDensity(UnknownDensity):
    """What the two kinds share."""

    is_derived = True

    def spacing(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        """The distance between neighbouring heights, in standard units."""
        raise NotImplementedError

    def bandwidth(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        """That of the density estimate, in standard units."""
        raise NotImplementedError

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return namespace(value).concatenate([value[..., :0:-1], value], axis=-1) / units.scale

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value[len(value) // 2 :] * units.scale

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """That of a curve over the distances that hold nearly all the mass."""
        xp = namespace(state[unknown.name])
        reached = xp.cumsum(state[unknown.name])
        step = self.spacing(unknown, problem, state) / self.bandwidth(unknown, problem, state)
        return xp.maximum(1.0, kernel_constants("gaussian").freedom * step * xp.sum(reached < 0.999 * reached[-1]))

    def fitted_grids(
        self, unknown: Unknown, structure: Structure, problem: Problem, units: Units, state: State
    ) -> dict[str, AnyArray]:
        """Responses; or where the centre varies, distances from that."""
        reach = len(state[unknown.name]) - 1
        distances = units.scale * self.spacing(unknown, problem, state) * np.arange(-reach, reach + 1)
        grids = dict.fromkeys(unknown.keys, distances)
        for key, (component, _) in zip(unknown.keys, unknown.uses):
            if has_one_center(structure, problem, component):
                supplier = structure.supplier(name := structure.key(component, "center"))
                center = state[supplier.name] if supplier else problem.constants[name]
                grids[key] = distances + (units.center + units.scale * center)
        return grids

    def density(self, unknown: Unknown, key: str, evaluation: Evaluation, units: Units, at: ByRow) -> ByRow:
        (component, _), scale = unknown.uses[unknown.keys.index(key)], units.scale
        distribution = cast(Tabulated, evaluation.distribution(component))
        y = (
            evaluation.problem.rows.filled
            if has_one_center(evaluation.structure, evaluation.problem, component)
            else distribution.mean() + at / scale
        )
        return distribution.density(y) / scale

    def density_axis(self, key: str, response: str) -> str:
        return response


@dataclass(frozen=True)
class ProfiledDensity(SymmetricDensity):
    """On the lattice of a Hellinger fit, which finds it anew for each value of the other unknowns."""

    needs = Needs(
        ("mphd", "mphd-alternating"),
        reason="a component's density is unknown",
        obstacle="a Symmetric has no likelihood to maximise",
    )

    def spacing(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        return problem.lattice.spacing

    def bandwidth(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        return problem.lattice.bandwidth

    def distribution(
        self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]
    ) -> Distribution:
        params = parameters_of(evaluation.structure, component, values)
        return Tabulated(params, evaluation.problem.lattice.spacing, evaluation.state[unknown.name])

    def simulated(self, unknown: Unknown, given: object, problem: Problem, units: Units) -> tuple[Problem, State]:
        spacing, heights = _tabulated(unknown.name, given)
        problem = problem.with_setup(spacing=spacing / units.scale)
        return problem, {unknown.name: heights}


@dataclass(frozen=True)
class KernelDensity(SymmetricDensity, EMRules):
    """A kernel estimate from the components' weighted residuals and their mirror images."""

    sweep_step = "symmetrised kernel estimate"
    needs = Needs(
        ("em",),
        reason="a Hellinger distance serves one Symmetric on rows that are all alike, so this is a kernel EM",
        obstacle="this unknown density is found by EM",
    )

    def spacing(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        return self.bandwidth(unknown, problem, state) / POINTS_PER_BANDWIDTH

    def bandwidth(self, unknown: Unknown, problem: Problem, state: State) -> Array:
        return state[unknown.name + BANDWIDTH]

    def merit(self, evaluation: Evaluation) -> None:
        """A kernel estimate is no M-step, so the likelihood cannot judge a jump."""

    def constant_domains(self, unknown: Unknown) -> dict[str, domains.Domain]:
        return {GIVEN_BANDWIDTH: domains.SCALE}

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        """A normal density."""
        bandwidth = _bandwidth(problem, guess.sd * _rule(problem.rows.weights.sum()))
        distances = jnp.arange(KERNEL_POINTS) * bandwidth / POINTS_PER_BANDWIDTH
        heights = jnp.exp(-0.5 * (distances / guess.sd) ** 2) / (guess.sd * math.sqrt(2 * math.pi))
        return {unknown.name: heights, unknown.name + BANDWIDTH: bandwidth}

    def distribution(
        self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]
    ) -> Distribution:
        params, state = parameters_of(evaluation.structure, component, values), evaluation.state
        return Tabulated(params, self.spacing(unknown, evaluation.problem, state), state[unknown.name], True)

    def simulated(self, unknown: Unknown, given: object, problem: Problem, units: Units) -> tuple[Problem, State]:
        spacing, heights = _tabulated(unknown.name, given)
        bandwidth = POINTS_PER_BANDWIDTH * spacing / units.scale
        return problem, {unknown.name: heights, unknown.name + BANDWIDTH: bandwidth}

    def reestimated(self, unknown: Unknown, evaluation: Evaluation, shares: Sequence[ByRow]) -> State:
        """The bandwidth follows a robust spread of the residuals."""
        distances = jnp.concatenate(
            [jnp.abs(evaluation.responses[c] - evaluation.distribution(c).mean()) for c, _ in unknown.uses]
        )
        weights = jnp.concatenate([shares[c] for c, _ in unknown.uses])
        rows, old = weights.sum(), evaluation.state[unknown.name + BANDWIDTH]
        loss = ratio(weights @ (1 - 1 / (1 + (distances * _rule(rows) / old) ** 2)), rows, _NORMAL_LOSS)
        bandwidth = _bandwidth(evaluation.problem, old * jnp.clip(loss / _NORMAL_LOSS, 1 / 3, 3))
        spacing, steps = bandwidth / POINTS_PER_BANDWIDTH, jnp.arange(KERNEL_POINTS)
        fading = jnp.minimum((KERNEL_POINTS - 1 - steps) / _FADING_POINTS, 1)
        # Drawn in, the residuals leave room for the kernel's own variance.
        shrinkage = jnp.where(evaluation.problem.constants[GIVEN_BANDWIDTH] > 0, 1, jax.lax.rsqrt(1 + _rule(rows) ** 2))
        counts = bin_linearly(shrinkage * distances / spacing, weights, KERNEL_POINTS) * fading
        # Binning and the spline add half a squared spacing of variance between them.
        variance = POINTS_PER_BANDWIDTH**2 - 0.5
        blur = sum(
            np.exp(-0.5 * (np.arange(KERNEL_POINTS)[:, None] + sign * np.arange(KERNEL_POINTS)) ** 2 / variance)
            for sign in (1, -1)
        )
        tail = fading / (1 + (steps * _rule(rows) / (2 * POINTS_PER_BANDWIDTH)) ** 2) ** 2
        heights = counts @ (blur / math.sqrt(2 * math.pi * variance)) + _TAIL_ROWS * tail / tail.sum()
        return {
            unknown.name: heights / (spacing * (2 * heights.sum() - heights[0])),
            unknown.name + BANDWIDTH: bandwidth,
        }


@dataclass(frozen=True)
class KernelBandwidth(UnknownDensity):
    """That of a `KernelDensity`, which starts and updates it."""

    sweep_step = ""


def _rule(rows: Array) -> Array:
    return _NORMAL_RULE * (rows + 1) ** -0.2


def _bandwidth(problem: Problem, by_rule: Array) -> Array:
    given = problem.constants[GIVEN_BANDWIDTH]
    return jnp.where(given > 0, given, jnp.maximum(by_rule, problem.floor))


def _tabulated(key: str, given: object) -> tuple[Any, Any]:
    """The spacing and heights of a symmetric density, out to where its mass ends."""
    if callable(given):
        distances = np.concatenate([[0], np.geomspace(1e-9, 1e9, 20_000)])
        with np.errstate(all="ignore"):
            heights = np.nan_to_num(np.asarray(given(distances), float))
    elif isinstance(given, tuple) and len(given) == 2:
        distances, heights = (np.asarray(part, float) for part in given)
        distances, heights = distances[distances >= 0], heights[distances >= 0]
    else:
        raise ModelError(
            f"Give {key!r} as a function of the distance from the centre, or as (distances, heights). "
            "To draw from a fit, use fit.sample."
        )
    reached = np.cumsum(heights * np.gradient(distances))
    if heights.min() < 0 or not reached[-1] > 0:
        raise ModelError(f"{key!r} must be a density: non-negative, and not all zero.")
    spacing = distances[np.searchsorted(reached, (1 - 1e-4) * reached[-1])] / (LATTICE_POINTS - 1)
    table = np.interp(spacing * np.arange(LATTICE_POINTS), distances, heights)
    return spacing, table
