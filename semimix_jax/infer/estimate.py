"""A solved job on the host, with what has been computed from it so far."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.views import views_of
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import ModelError, warn
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.debiasing import Debias, DebiasingFit, debiasing_fit, has_smoothing_bias
from semimix_jax.infer.ends import near_zero, towards_zero
from semimix_jax.infer.gradients import Linearisable
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.optimism import optimism
from semimix_jax.infer.options import ErrorOptions, check_kind
from semimix_jax.infer.pipeline import Inference, Measured
from semimix_jax.methods.kernels.asymptotics import Asymptotics, effective_rows
from semimix_jax.methods.kernels.concurvity import Concurvity, find_concurvity
from semimix_jax.methods.kernels.windows import with_fixed_index
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import anywhere
from semimix_jax.runtime.search import Report
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood
from semimix_jax.terms.base import parts_of
from semimix_jax.terms.view import View


@dataclass(frozen=True, eq=False)
class Estimate:
    """A state with the job that it solves.

    Attributes:
        empty: For each smoother, which windows hold no rows.
        memberships: Those of the padded rows, if the solver reported them.
        details: Those of the solver's report.
        is_template: Whether it stands for the series of a batch, with a state that gives only shapes.
    """

    job: Job
    state: State
    empty: tuple[np.ndarray, ...]
    memberships: Float[AnyArray, "components rows"] | None = None
    details: Mapping[str, AnyArray] = field(default_factory=dict)
    is_template: bool = False
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _debiasing_fits: dict[Debias, DebiasingFit] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, job: Job, report: Report) -> "Estimate":
        job = job.with_program(with_fixed_index(job.program, report.grids))
        return cls(job, report.solution.state, tuple(map(np.asarray, report.empty)), report.memberships, report.details)

    @property
    def program(self) -> Program:
        return self.job.program

    @property
    def layout(self) -> Layout:
        return Layout.of_state(self.state)

    @cached_property
    def views(self) -> dict[str, View]:
        return views_of(self.job, self.state)

    def views_of(self, forms: Iterable[object]) -> list[View]:
        """Those of some forms of the model, and of the terms within them."""
        wanted = [each for form in forms for each in (form, *parts_of(form).values())]
        declared = self.job.model.forms
        return [view for key, view in self.views.items() if key in declared and declared[key] in wanted]

    def require_errors(self, *, debias: Debias = False) -> None:
        """Newton's method has held the information already, in a form that grows no faster than the levels."""
        if not isinstance(self.program.estimator, MaximumLikelihood):
            self.job.memory.require_covariance(self.layout.size * (1 + bool(debias)))

    @contextlib.contextmanager
    def inference(self, kind: str = "sandwich", cluster: Cluster = None) -> Iterator[Inference]:
        """The pipeline for a kind of error, within the scope that its compiled code needs."""
        codes = self.job.clusters_for(cluster)
        check_kind(self.job, kind)
        key = (kind, None if codes is None else codes.tobytes())
        with self.job.scope():
            if key not in self._cache:
                self.require_errors()
                options = ErrorOptions.for_fit(self.job, kind, cluster)
                solved = Solved(self.program, self.state)
                self._cache[key] = Inference(
                    solved, self.empty, options, Branches(), self.memberships, self._debiasing_fits
                )
            yield self._cache[key]

    def measure(self, target: Linearisable, kind: str, cluster: Cluster, debias: bool | None) -> Measured:
        """A quantity with its errors. `debias` is a user's: None corrects the limits, where smoothing biases them."""
        check_kind(self.job, kind, is_adjusted=bool(debias))
        self.require_errors(debias=bool(debias))
        with self.inference(kind, cluster) as inference:
            inference.prepare(for_limits=True)
            quantity = target.linearised(self.state)
            smoothed = self.layout.filled({u.name: u.form.is_smoothed for u in self.job.structure.unknowns}, False)
            if debias is None and quantity.gradient.depends_on(smoothed).any():
                return inference.measure(quantity, self.default_debias(kind))
            return inference.measure(quantity, bool(debias))

    def default_debias(self, kind: str) -> Debias:
        """How default limits come to be for the true curve or density, where smoothing biases it."""
        if not has_smoothing_bias(self.program) or kind not in ("sandwich", "jackknife"):
            return False
        try:
            self.require_errors(debias=True)
        except ModelError:
            self.require_errors()
            warn("The grid is too large to correct the limits for smoothing bias, so they are for the smoothed curve.")
            return False
        return "undersmoothed"

    def debiasing_fit(self) -> DebiasingFit:
        """The one behind default limits."""
        if "undersmoothed" not in self._debiasing_fits:
            solved = Solved(self.program, self.state)
            self._debiasing_fits["undersmoothed"] = self.job.run(debiasing_fit, solved, self.empty, "undersmoothed")
        return self._debiasing_fits["undersmoothed"]

    @cached_property
    def run_to_zero(self) -> dict[str, np.ndarray]:
        """Which values have run to an open end at 0. Nothing is compiled unless some value is near it."""
        is_near = anywhere(near_zero(self.program, self.state).values())
        return self.job.run(towards_zero, self.program, self.state)[0] if is_near else {}

    @cached_property
    def concurvity(self) -> list[Concurvity]:
        return find_concurvity(self.job, self.job.dataset)

    @cached_property
    def optimism(self) -> float:
        """That of clusters which the likelihood leaves out; 0 if there are none."""
        if not self.job.has_unmodelled_clusters:
            return 0.0
        with self.inference() as inference:
            return float(optimism(inference))

    def cluster_count(self, cluster: Cluster) -> int:
        """How many clusters have rows; 0 if there are none."""
        codes = self.job.clusters_for(cluster)
        return 0 if codes is None else len(np.unique(codes[self.job.dataset.used]))

    def asymptotics(self, what: str) -> Asymptotics:
        if "asymptotics" not in self._cache:
            self._cache["asymptotics"] = Asymptotics.of(self.job, self.state, what)
        return self._cache["asymptotics"]

    @cached_property
    def window_rows(self) -> tuple[np.ndarray, ...]:
        """For each smoother, the effective number of rows at each grid point."""
        return tuple(np.asarray(effective_rows(self.program, self.state, k)) for k in range(len(self.empty)))
