"""A solved program, and the covariances that can be had from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.options import dtype_of
from semimix_jax.compiler.program import Program
from semimix_jax.errors import ModelError, check_choice, warn
from semimix_jax.estimators.densities.mixing import STOP
from semimix_jax.inference.asymptotics import Asymptotics, window_sums
from semimix_jax.inference.concurvity import Tangle, tangles
from semimix_jax.inference.ends import near_zero, towards_zero
from semimix_jax.inference.formulas import asymptotic_factor, boundary_factor, is_on_boundary, outcome_count
from semimix_jax.inference.information import require_one_smoother
from semimix_jax.inference.intervals import Errors, standard_errors
from semimix_jax.inference.jackknife import Jackknife, is_routine, require_jackknife
from semimix_jax.inference.leverage import Leverage, leverages
from semimix_jax.inference.observed import at_least_the_models, observed_factor
from semimix_jax.inference.quantities import Quantity, linearise, state_rows
from semimix_jax.inference.sandwich import Sandwich, padded_clusters, prepare_sandwich
from semimix_jax.inference.support import Gaps, Support, at_open_ends, has_thin_coefficients
from semimix_jax.model.problem import State
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.search import finish

_Built = TypeVar("_Built")

# How bias is removed: not at all, by `debias=True`, or for default limits.
Debias: TypeAlias = bool | Literal["sharper"]

# Smoothing bias grows with the squared bandwidth, so two fits extrapolate to a bandwidth of 0.
BANDWIDTH_RATIOS = {True: 2**0.5, "sharper": 2**-0.5}
_LATER = 10  # a mixing density's bias has mostly gone after this many times its steps
_LATEST = 511  # the most steps that need no larger program


def check_kind(job: Job, kind: str, *, is_adjusted: bool = False) -> None:
    """`is_adjusted` is whether clusters or a correction for bias are in play."""
    check_choice("kind of standard error", kind, ("sandwich", "jackknife", "asymptotic", "observed"))
    if kind in ("asymptotic", "observed") and is_adjusted:
        raise ModelError(
            f"{kind.title()} errors allow neither cluster= nor debias=. Use kind='sandwich', or cluster=False."
        )
    if kind == "asymptotic" and job.program.estimator.is_likelihood:
        require_one_smoother(job.structure, "The asymptotic variance")


def stopped_later(program: Program, state: State) -> Program:
    """A mixing density's program, with a count of steps after which its bias has mostly gone."""
    xp, steps = namespace(state[STOP]), state[STOP].astype(np.int32)
    later = xp.maximum(xp.minimum(_LATER * steps, _LATEST), steps)
    counted = replace(program.estimator, rule="count")  # type: ignore[call-arg]
    return program.with_problem(program.problem.with_setup(folds=None, steps=later)).with_estimator(counted)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A state with the program it solves.

    Attributes:
        empty: For each smoother, which windows hold no rows.
    """

    job: Job
    state: State
    empty: tuple[np.ndarray, ...]
    _cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def program(self) -> Program:
        return self.job.program

    def require_errors(self, *, debias: Debias = False) -> None:
        self.job.memory.require_covariance(sum(map(np.size, self.state.values())) * (1 + bool(debias)))

    def prepare(self) -> None:
        """Start compiling what default limits need, so that it compiles side by side."""
        prepare_sandwich(self.job, self.state)
        if is_routine(self.job, clusters := self.job.dataset.clusters):
            Jackknife(self.job, (self.program,), (self.state,), clusters).prepare()
        if self.job.structure.formulas:
            leverages.prepare(self.program, self.state, padded_clusters(clusters))

    def sandwich(self, cluster: Any = None, *, debias: Debias = False) -> Sandwich:
        def build(codes: np.ndarray | None) -> Sandwich:
            if debias:
                return self.sandwich(cluster).joined(self.partner(debias)[0].sandwich(cluster))
            return Sandwich(self.job, (self.program,), (self.state,), codes)

        return self._once(("sandwich", debias), cluster, build)

    def jackknife(self, cluster: Any = None, *, debias: Debias = False) -> Jackknife:
        def build(codes: np.ndarray | None) -> Jackknife:
            require_jackknife(self.job, codes)
            if debias:
                return self.jackknife(cluster).joined(self.partner(debias)[0].jackknife(cluster))
            return Jackknife(self.job, (self.program,), (self.state,), codes).measure(self.sandwich(cluster))

        return self._once(("jackknife", debias), cluster, build)

    def default_debias(self, kind: str) -> Debias:
        """How default limits come to be for the true curve or density, where smoothing biases it."""
        is_smoothed = bool(self.job.structure.smoothers) or self.program.method == "near-mle"
        if not is_smoothed or kind not in ("sandwich", "jackknife"):
            return False
        try:
            self.require_errors(debias=True)
        except ModelError:
            self.require_errors()
            warn("The grid is too large to correct the limits for smoothing bias, so they are for the smoothed curve.")
            return False
        return "sharper"

    def partner(self, debias: Debias) -> tuple["Estimate", float]:
        """A fit with other smoothing, and the multiple of the way to it at which the bias has gone."""
        if ("partner", debias) not in self._cache:
            self._cache["partner", debias] = self._smoothed_otherwise(debias)
        return self._cache["partner", debias]

    def _smoothed_otherwise(self, debias: Debias) -> tuple["Estimate", float]:
        job, program, ratio = self.job, self.program, BANDWIDTH_RATIOS[debias]
        if program.method == "near-mle" and not program.problem.smoothers:
            program = stopped_later(program, self.state)
        elif not program.problem.smoothers:
            raise ModelError("debias= corrects the bias of smoothing, and this model has no Local. Leave it out.")
        for number, smoother in enumerate(program.problem.smoothers):
            program = program.with_smoother(number, bandwidth=smoother.bandwidth * ratio)
        report = job.run(finish, program, self.state)
        if debias == "sharper" and any(map(np.any, map(np.greater, report.empty, self.empty))):
            return self.partner(True)  # narrower windows have run out of rows
        return Estimate(job.with_program(program), report.solution.state, self.empty), 1 / (
            1 - ratio**2
        ) if self.empty else 1.0

    def covariance(self, kind: str = "sandwich", cluster: Any = None, *, debias: Debias = False) -> np.ndarray:
        """The covariance of the raveled state; with `debias`, of it and its partner's together."""
        check_kind(self.job, kind, is_adjusted=bool(debias) or self.is_clustered(cluster))
        if kind in ("asymptotic", "observed"):
            return self._asymptotic_covariance if kind == "asymptotic" else self._observed_covariance
        covariance = (self.sandwich if kind == "sandwich" else self.jackknife)(cluster, debias=debias).covariance
        size = len(covariance) // (1 + bool(debias))
        extras = [] if self._boundary_covariance is None else [self._boundary_covariance]
        if self.has_thin_coefficients(cluster):
            own = (covariance[:size, :size], self.sandwich(cluster).runaways)
            extras.append(self._square_of(at_least_the_models, *own))
        return covariance + np.tile(sum(extras, np.zeros(())), (1 + bool(debias),) * 2) if extras else covariance

    def support(self, jacobian: np.ndarray, kind: str, cluster: Any, *, debias: Debias = False) -> Support:
        """What the data hold about the quantities with this Jacobian. The model's own errors need no residuals."""
        check_kind(self.job, kind, is_adjusted=bool(debias) or self.is_clustered(cluster))
        copies, uses_residuals = 1 + bool(debias), kind in ("sandwich", "jackknife")
        own = jacobian.reshape(len(jacobian), copies, jacobian.shape[1] // copies).sum(axis=1)
        is_uninformed = self.open_ends.reach(own)
        if uses_residuals:
            runaways = self.sandwich(cluster, debias=debias).runaways
            is_uninformed |= Gaps(False, runaways, np.tile(self.open_ends.units, copies)).reach(jacobian)
        found = self._leverages(cluster) if uses_residuals else {}
        support = Support.of(
            self.program,
            self.state,
            own,
            found,
            is_clustered=self.is_clustered(cluster),
            dtype=dtype_of(self.job.options),
        )
        return support._replace(is_uninformed=is_uninformed)

    def stderr(self, jacobian: np.ndarray, kind: str, cluster: Any) -> tuple[np.ndarray, Support]:
        """The standard errors of the quantities with this Jacobian, and their support."""
        support = self.support(jacobian, kind, cluster)
        return support.stderr(standard_errors(jacobian, self.covariance(kind, cluster))), support

    @cached_property
    def run_to_zero(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """`towards_zero`, which is compiled only if some value is near it."""
        if any(map(np.any, near_zero(self.program, self.state).values())):
            return self.job.run(towards_zero, self.program, self.state)
        return {}, np.zeros((0, sum(map(np.size, self.state.values()))))

    @cached_property
    def open_ends(self) -> Gaps:
        return at_open_ends(self.program, self.state, *self.run_to_zero)

    @cached_property
    def tangles(self) -> list[Tangle]:
        return tangles(self.job)

    def _leverages(self, cluster: Any) -> dict[str, Leverage]:
        def build(codes: np.ndarray | None) -> dict[str, Leverage]:
            return self.job.run(leverages, self.program, self.state, padded_clusters(codes))

        return self._once(("leverages", False), cluster, build) if self.job.structure.formulas else {}

    def has_thin_coefficients(self, cluster: Any) -> bool:
        def build(_: np.ndarray | None) -> bool:
            return bool(has_thin_coefficients(self.program, self.state, self._leverages(cluster)))

        return self._once(("thin coefficients", False), cluster, build)

    def _square_of(self, factor: Callable[..., Any], *args: Any) -> np.ndarray:
        self.require_errors()
        found = self.job.run(factor, self.program, self.state, *args)
        return found.T @ found

    @cached_property
    def _observed_covariance(self) -> np.ndarray:
        return self._square_of(observed_factor)

    def cluster_count(self, cluster: Any) -> int:
        """How many clusters have rows; 0 if there are none."""
        codes = self._cluster_codes(cluster)
        return 0 if codes is None else len(np.unique(codes[self.job.dataset.used]))

    def is_clustered(self, cluster: Any) -> bool:
        return self._cluster_codes(cluster) is not None

    def uses_jackknife(self, kind: str, cluster: Any) -> bool:
        """Whether limits get the jackknife's corrections."""
        check_kind(self.job, kind)
        codes = self._cluster_codes(cluster)
        if kind == "jackknife":
            require_jackknife(self.job, codes)
        return kind == "jackknife" or (kind == "sandwich" and is_routine(self.job, codes))

    def errors(
        self, jacobian: np.ndarray, kind: str, cluster: Any, *, debias: Debias = False
    ) -> tuple[Errors, Support]:
        """The errors of the quantities with this Jacobian, ready for limits, and their support."""
        support = self.support(jacobian, kind, cluster, debias=debias)
        stderr = support.stderr(standard_errors(jacobian, self.covariance(kind, cluster, debias=debias)))
        errors = Errors.normal(stderr, (self.cluster_count(cluster) or np.inf) - 1)
        if jacobian.size and self.uses_jackknife(kind, cluster):
            errors = self.jackknife(cluster, debias=debias).refine(errors, jacobian)
        return support.with_freedom(errors), support

    def linearise(
        self, quantity: Quantity, rows: Program | None = None, *, debias: Debias = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """A quantity and its Jacobian, on the program `rows` if given. With `debias` it is extrapolated."""
        program = self.program if rows is None else rows
        self.require_errors(debias=debias)
        value, jacobian = self.job.run(linearise, quantity, program, self.state)
        return self.extrapolated(quantity, program, value, jacobian, debias) if debias else (value, jacobian)

    def extrapolated(
        self, quantity: Quantity, rows: Program, value: np.ndarray, jacobian: np.ndarray, debias: Debias
    ) -> tuple[np.ndarray, np.ndarray]:
        partner, way = self.partner(debias)
        other, other_jacobian = self.job.run(linearise, quantity, rows, partner.state)
        return value + way * (other - value), np.concatenate([(1 - way) * jacobian, way * other_jacobian], axis=1)

    def is_smoothed(self, jacobian: np.ndarray) -> np.ndarray:
        """Which of the quantities with this Jacobian depend on a curve or a mixing density."""
        positions, unknowns = state_rows(self.state), self.job.structure.unknowns
        smoothed = [
            positions[u.name].ravel()
            for u in unknowns
            if (u.is_formula and u.smoother is not None) or u.role == "mixing"
        ]
        return np.any(jacobian[:, np.concatenate([np.zeros(0, int), *smoothed])] != 0, axis=1)

    def in_empty_windows(self) -> np.ndarray:
        """Which entries of the raveled state hold a stand-in for an empty window."""
        masks = {name: np.zeros(np.shape(value), bool) for name, value in self.state.items()}
        for unknown in self.job.structure.formulas:
            if unknown.smoother is not None:
                masks[unknown.name] |= self.empty[unknown.smoother]
        return np.concatenate([np.zeros(0, bool), *(masks[name].ravel() for name in sorted(masks))])

    def asymptotics(self, what: str) -> Asymptotics:
        if "asymptotics" not in self._cache:
            self._cache["asymptotics"] = Asymptotics(self.job, self.state, what)
        return self._cache["asymptotics"]

    @cached_property
    def window_rows(self) -> tuple[np.ndarray, ...]:
        """For each smoother, the effective number of rows at each grid point."""
        sums = [window_sums(self.job, self.state, number) for number in range(len(self.empty))]
        return tuple(mass**2 / np.maximum(squares, 1e-300) for mass, squares, _ in sums)

    @cached_property
    def _asymptotic_covariance(self) -> np.ndarray:
        return self._square_of(asymptotic_factor, outcome_count(self.job))

    @cached_property
    def _boundary_covariance(self) -> np.ndarray | None:
        is_held = is_on_boundary(self.program, self.state)
        return self._square_of(boundary_factor, outcome_count(self.job)) if is_held else None

    def _once(self, what: tuple[str, Debias], cluster: Any, build: Callable[[np.ndarray | None], _Built]) -> _Built:
        codes = self._cluster_codes(cluster)
        key = (*what, None if codes is None else codes.tobytes())
        if key not in self._cache:
            self._cache[key] = build(codes)
        return self._cache[key]

    def _cluster_codes(self, cluster: Any) -> np.ndarray | None:
        return self.job.dataset.clusters_for(cluster)
