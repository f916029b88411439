"""The objective as a function of one global parameter, with all the others re-estimated."""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.errors import ModelError, suggest
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.penalised.errors import refuse_a_profile
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.search import finish_merged

_EDGE = 1e-3  # a held probability stays this far inside its range
_FIRST_STEP = 2e-3  # relative to the estimate; later steps adapt
_MOST_STEPS = 40  # on each side


def holding(program: Program, key: str, tolerance: float) -> Program:
    """The program that refits all but one global parameter."""
    estimator, problem = program.estimator.with_fixed(program.problem, key)
    return program.with_estimator(estimator).with_problem(problem.roughly(tolerance, 1000))


def with_weight(weights: AnyArray, component: int, value: Scalar) -> AnyArray:
    """The weights with one at a value, and the others in proportion."""
    xp, is_held = namespace(weights, value), np.arange(len(weights)) == component
    others = xp.where(is_held, 0, weights + 1e-9)
    return xp.where(is_held, value, others * ((1 - value) / others.sum()))


class Profiler:
    """Refits with one global parameter held at chosen values, in standard units."""

    def __init__(self, estimate: Estimate, key: str, tolerance: float = 1e-4) -> None:
        structure = estimate.job.structure
        scalars = [k for u in structure.formulas if u.is_constant for k in u.keys]
        refuse_a_profile(structure)
        can_refit = estimate.program.estimator.is_resumable
        if key not in scalars or not can_refit:
            hint = suggest(key, scalars) if can_refit else "Use sm.bootstrap instead."
            raise ModelError(
                f"A profile needs a Global parameter of a likelihood or Hellinger fit, not {key!r}. {hint}"
            )
        unknown = structure.supplier(key)
        assert unknown is not None
        self.estimate, self.unknown = estimate, unknown
        self.component = unknown.keys.index(key) if unknown.by_component else None
        if self.component is not None and len(unknown.keys) > 2 and not estimate.program.estimator.is_likelihood:
            raise ModelError("A Hellinger fit can profile the weights of two components only. Use sm.bootstrap.")
        self._program = holding(estimate.program, key, tolerance)
        self.best = self._value_in(estimate.state)
        domain = unknown.domain
        self.ends = (
            max(domain.lower, float(estimate.program.problem.floor) if domain.open_below else -np.inf),
            min(domain.upper, domain.ceiling),
        )
        if domain.link == "logit":
            self.ends = (min(_EDGE, self.best), max(1 - _EDGE, self.best))

    def refit(self, value: float, state: State | None = None) -> tuple[float, State]:
        """Twice the objective at `value`, and the state there, starting from `state` or the estimate."""
        names = {unknown.name for unknown in self.estimate.job.structure.unknowns}
        start = {name: entry for name, entry in (state or self.estimate.state).items() if name in names}
        held = (
            np.float64(value)
            if self.component is None
            else with_weight(start[self.unknown.name], self.component, value)
        )
        report = self.estimate.job.run(finish_merged, self._program, start | {self.unknown.name: held})
        return 2 * float(report.objective), report.solution.state

    def trace(self, level: float, rivals: Iterable[State] = ()) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Values, the statistic at each, and the outermost points where it crosses its critical value.

        A path from the estimate stops at the first ridge. Others set out from any `rivals` that fit about as well.
        """
        critical = NormalDist().inv_cdf(0.5 + level / 2)
        lowest, state = self.refit(self.best)
        points = {self.best: lowest}
        for sign in (-1, 1):
            points |= self._path(self.best, state, sign, lowest, critical)
        for rival in rivals:
            value = self._value_in(rival)
            sign = 1 if value > self.best else -1
            objective, state = self.refit(value, rival)
            reached = max(sign * tried for tried, own in points.items() if own - lowest <= critical**2)
            if objective - lowest <= critical**2 and sign * value > reached:
                points = {tried: own for tried, own in points.items() if sign * tried < sign * value}
                points |= {value: objective} | self._path(value, state, sign, lowest, critical)
        values = np.array(sorted(points))
        statistic = np.array([points[value] for value in values])
        # Measured from the estimate, which so lies inside even if the path meets a lower objective.
        statistic -= lowest
        roots, inside = np.sqrt(np.maximum(statistic, 0)), np.flatnonzero(statistic <= critical**2)

        def crossing(last: np.integer, outward: int, otherwise: float) -> float:
            if not 0 <= last + outward < len(values):
                return otherwise
            pair = [last, last + outward]
            return float(np.interp(critical, roots[pair], values[pair]))

        domain = self.unknown.domain
        statistic -= np.nanmin(statistic)
        return values, statistic, crossing(inside[0], -1, domain.lower), crossing(inside[-1], 1, domain.upper)

    def _value_in(self, state: State) -> float:
        own = np.asarray(state[self.unknown.name])
        return float(own if self.component is None else own[self.component])

    def _path(self, value: float, state: State, sign: int, lowest: float, critical: float) -> dict[float, float]:
        """Twice the objective at values to one side, until the root of its rise is well past the critical value."""
        points, step, root = {}, _FIRST_STEP * max(abs(value), 0.1), 0.0
        for _ in range(_MOST_STEPS):
            if sign * (self.ends[sign > 0] - value) <= 0 or root > critical + 1:
                break
            value = float(np.clip(value + sign * step, *self.ends))
            points[value], state = self.refit(value, state)
            # Aim each step at a quarter unit of the signed root, which is nearly linear.
            previous, root = root, np.sqrt(max(points[value] - lowest, 0))
            step *= np.clip(0.25 / (abs(root - previous) + 1e-9), 0.5, 3)
            step = min(step, 0.05) if self.unknown.domain.link == "logit" else step
        return points
