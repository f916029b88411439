"""From influences to errors, for every answer of a fit on the host and of a batch under a trace.

| Stage | Gives | Where |
|---|---|---|
| 1. Influences | the covariance of the state: a sandwich, or the model's | `sandwich.py`, `information.py` |
| 2. Added variance | for a weight at 0, a thin coefficient, or a penalty | `information.py`, `methods/` |
| 3. Delta method | a quantity's standard errors | `gradients.py` |
| 4. Support | a floor under those, or infinity, where the data hold too little | `support.py` |
| 5. Small samples | the jackknife's spread and bias; degrees of freedom | `jackknife.py`, the penalised room |
| 6. Smoothing bias | a centre and errors from a second fit | `debiasing.py` |
| 7. Limits and tests | limits within the quantity's range, and p-values | `intervals.py` |
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from semimix_jax.core.coordinates import relative_units
from semimix_jax.core.layout import Layout
from semimix_jax.infer.branches import Branches
from semimix_jax.infer.debiasing import Debias, DebiasingFit, debiasing_fit
from semimix_jax.infer.ends import at_a_limit, near_zero, towards_zero
from semimix_jax.infer.gradients import Covariance, Factored, Gradient, Linearisation, covariance_from, matrix_of
from semimix_jax.infer.influences import Influences, Solved
from semimix_jax.infer.information import ObservedInformation, small_weights, undrawn_factor
from semimix_jax.infer.intervals import Errors, Inferred
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.infer.leverage import Leverage, draws_never_vary, has_thin_coefficients, leverages
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.infer.passes import Passes
from semimix_jax.infer.scores import PenalisedScores, Scores
from semimix_jax.infer.support import NullSpace, Support, may_lack_support, pooled_leverages
from semimix_jax.methods.kernels.sandwich import Totals
from semimix_jax.methods.kernels.sitewise import Sitewise
from semimix_jax.methods.kernels.variances import asymptotic_factor, boundary_factor, is_on_boundary
from semimix_jax.methods.penalised.inference import PriorErrors
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar, StateChanges, ValueMask, Values
from semimix_jax.numerics.safe import anywhere, namespace
from semimix_jax.runtime.executables import import_while_compiling


class Measured(NamedTuple):
    """What stages 1 to 6 make of a quantity.

    Attributes:
        gradient: That of the centre, in the states of the fit and of any debiasing fit.
        is_fragile: Where the jackknife dwarfs the sandwich.
        is_unsettled: Whether the debiasing fit failed to converge.
    """

    inferred: Inferred
    gradient: Gradient
    debias: Debias
    support: Support
    is_fragile: ValueMask
    is_unsettled: Flag

    @property
    def is_unsupported(self) -> ValueMask:
        return self.support.is_doubtful | self.is_fragile | self.is_unsettled


class Inference:
    """The stages for one fit and one kind of error. Each is computed once, when it is first needed.

    On the host it must be used inside the job's scope. `debiasing_fits` is filled as they are needed, so that the
    kinds of error of one fit can share them.
    """

    def __init__(
        self,
        fit: Solved,
        empty: tuple[AnyArray, ...],
        options: ErrorOptions,
        branches: Branches,
        memberships: Float[AnyArray, "components rows"] | None = None,
        debiasing_fits: dict[Debias, DebiasingFit] | None = None,
    ) -> None:
        self.fit, self.options, self.branches = fit, options, branches
        self._empty, self._structure = empty, fit.program.estimator.structure
        self._memberships = memberships
        self._size = Layout.of_state(fit.state).size
        self._prepared: set[bool] = set()
        self._debiasing_fits = {} if debiasing_fits is None else debiasing_fits
        self._sandwiches: dict[Debias, Influences] = {}
        self._variations: dict[Debias, tuple[Covariance, StateChanges]] = {}
        self._priors = PriorErrors(fit, options, branches, self.sandwich)
        self._left_out: dict[Debias, StateChanges] = {}

    def measure(self, quantity: Linearisation, debias: Debias = False) -> Measured:
        """With `debias=True` the estimate itself is corrected, and with `"undersmoothed"` only its limits."""
        if debias is True:
            quantity = self._extrapolated(quantity, debias)
        errors, support = self._errors(quantity.gradient, debias is True)
        inferred, gradient = Inferred(quantity.value, errors.stderr, quantity.value, errors), quantity.gradient
        if debias == "undersmoothed":
            centre, gradient, _ = self._extrapolated(quantity, debias)
            joint, _ = self._errors(gradient, debias)
            is_tempered = self.debiasing_fit(debias).extrapolates
            inferred = inferred._replace(centre=centre, errors=joint.tempered(errors) if is_tempered else joint)
        is_unsettled = ~self.debiasing_fit(debias).converged if debias else np.False_
        return Measured(inferred, gradient, debias, support, errors.is_fragile(quantity.value), is_unsettled)

    def stderr(self, gradient: Gradient, debias: Debias = False) -> tuple[Values, Support]:
        """Stages 1 to 4."""
        variances = self._covariance(debias).variances(gradient)
        for added in self._added_variance:
            variances = variances + added.variances(gradient.in_one_state(self._size))
        xp, support = namespace(variances), self._support(gradient, debias, variances)
        return support.stderr(xp.sqrt(xp.maximum(variances, 0))), support

    def covariance(self, gradient: Gradient, debias: Debias = False) -> Float[np.ndarray, "values values"]:
        """Stages 1 to 3 for all pairs of values, on the host."""
        covariance, own = self._covariance(debias).between(gradient), gradient.in_one_state(self._size)
        return np.asarray(sum((added.between(own) for added in self._added_variance), covariance))

    def prepare(self, *, for_limits: bool) -> None:
        """On the host, start compiling all that the stages will need, so that it compiles side by side."""
        if not self.options.uses_residuals or not self._size or for_limits in self._prepared:
            return
        self._prepared.add(for_limits)
        if self._structure.formulas:  # first, since it is quick to trace, and compiles while the engine is traced
            leverages.prepare(*self.fit, self._memberships, self.options.cases)
        self.sandwich().prepare(self._jackknife if for_limits and self.options.refines else None)
        import_while_compiling()

    # 1. Influences

    def sandwich(self, debias: Debias = False) -> Any:
        """That of the fit; with `debias`, that of the debiasing fit alone."""
        if debias not in self._sandwiches:
            fit = self.debiasing_fit(debias).solved if debias else self.fit
            self._sandwiches[debias] = _influences(fit, self.options, self.branches)
        return self._sandwiches[debias]

    @cached_property
    def information(self) -> ObservedInformation:
        """That of the global unknowns."""
        if isinstance(own := self.sandwich(), ObservedInformation):
            return own
        return ObservedInformation(self.fit, self.options.cases, self.branches)

    def _variation(self, debias: Debias) -> tuple[Covariance, StateChanges]:
        """The covariance and the divergent directions of the state; with `debias`, of it and the debiasing fit's."""
        if debias not in self._variations:
            is_by_formula = self.options.kind == "asymptotic" or not self._size
            self._variations[debias] = self._from_the_papers() if is_by_formula else self._from_the_fit(debias)
        return self._variations[debias]

    def _covariance(self, debias: Debias = False) -> Covariance:
        return self._variation(debias)[0]

    def _from_the_papers(self) -> tuple[Covariance, StateChanges]:
        factor = asymptotic_factor(*self.fit, self.options.outcomes) if self._size else np.zeros((0, 0))
        return covariance_from(factor), factor[:0]

    def _from_the_fit(self, debias: Debias) -> tuple[Covariance, StateChanges]:
        own = self.sandwich()
        covariance, directions = (
            own.joined(self.sandwich(debias)) if debias else (own.covariance, own.divergent_directions)
        )
        if self.options.kind == "jackknife":
            covariance = self._jackknife.covariance(self._left_out_of(debias))
        return covariance, directions

    @property
    def case_count(self) -> Scalar:
        """The number of independent rows or clusters."""
        return self._jackknife.total

    def cluster_influences(self) -> tuple[np.ndarray, StateChanges]:
        """The clusters that have rows, and the influence of each: by the jackknife, where limits use that."""
        units = self._jackknife.units
        return units, self._left_out_of(False) if self.options.refines else self.sandwich().by_cluster[units]

    @cached_property
    def _jackknife(self) -> Jackknife:
        return Jackknife.of(self.options.cases, self.fit.program.problem.rows.weights)

    def _left_out_of(self, debias: Debias) -> StateChanges:
        if debias not in self._left_out:
            own = self.sandwich(debias).left_out(self._jackknife)
            self._left_out[debias] = namespace(own).hstack([self._left_out_of(False), own]) if debias else own
        return self._left_out[debias]

    # 2. Added variance

    @cached_property
    def _added_variance(self) -> list[Covariance]:
        added = self._priors.added_variance
        if not self._structure.is_rowwise and self.branches.taken(anywhere(small_weights(*self.fit).values())):
            added.append(Factored(undrawn_factor(*self.fit)))
        if not self.options.uses_residuals:
            return added
        factors: list[tuple[Flag, Any]] = []
        if self.branches.taken(is_held := is_on_boundary(*self.fit)):
            factors.append((is_held, boundary_factor(*self.fit, self.options.outcomes)))
        if self._judges_support and self.branches.taken(is_thin := self.has_thin_coefficients):
            factors.append((is_thin, self.information.variance_floor(matrix_of(self._covariance()))))
        return [*added, *(Factored(namespace(factor).where(applies, factor, 0)) for applies, factor in factors)]

    @cached_property
    def has_thin_coefficients(self) -> Flag:
        """Whether the model's own errors are a floor under those of the global parameters."""
        if not self.options.uses_residuals:
            return False
        is_thin = has_thin_coefficients(*self.fit, self._leverages)
        if self.options.cases.are_rows or self._structure.is_rowwise:
            return is_thin
        return is_thin | draws_never_vary(*self.fit, self._leverages, matrix_of(self._covariance()))

    # 4. Support

    @cached_property
    def _leverages(self) -> dict[str, Leverage]:
        """The model's own errors need no residuals, and so no leverages."""
        is_needed = self.options.uses_residuals and self._structure.formulas
        return leverages(*self.fit, self._memberships, self.options.cases) if is_needed else {}

    @cached_property
    def _judges_support(self) -> bool:
        return self.branches.taken_unless_cleared(self._may_lack_support)

    def _may_lack_support(self) -> Flag:
        has_run_off = anywhere([*at_a_limit(*self.fit).values(), *near_zero(*self.fit).values()])
        if not self.options.uses_residuals:
            return has_run_off
        sandwich, bounds = self.sandwich(), None
        if isinstance(sandwich, Sitewise) and self.options.has_few_totals:
            bounds = pooled_leverages(*self.fit, sandwich.variances, sandwich.mass)
        return has_run_off | may_lack_support(*self.fit, bounds or self._leverages)

    @cached_property
    def _open_ends(self) -> NullSpace:
        """That of the values at a limit, and of those that have run to 0."""
        entries = Layout.of_state(self.fit.state).filled(at_a_limit(*self.fit), False)
        directions: StateChanges = np.zeros((0, self._size))
        if self.branches.taken(anywhere(near_zero(*self.fit).values())):
            _, one_by_one, directions = towards_zero(*self.fit)
            entries = entries | one_by_one
        return NullSpace(entries, directions, relative_units(self._structure, self.fit.state))

    def _support(self, gradient: Gradient, debias: Debias, variances: Values) -> Support:
        if not self._judges_support:
            return Support.full(len(variances))
        own, units = gradient.in_one_state(self._size), self._open_ends.units
        _, directions = self._variation(debias)
        divergent = NullSpace(False, directions, namespace(units).tile(units, 1 + bool(debias)))
        support = Support.full(len(variances))
        if self._leverages:
            support = Support.of(*self.fit, own.matrix, self._leverages, is_clustered=not self.options.cases.are_rows)
        return support._replace(is_uninformed=self._open_ends.reach(own) | divergent.reach(gradient))

    # 5. Small samples

    def _errors(self, gradient: Gradient, debias: Debias) -> tuple[Errors, Support]:
        stderr, support = self.stderr(gradient, debias)
        errors = Errors.normal(stderr, self.options.cases.freedom(self.fit.program.problem.rows.weights))
        if self.options.refines and self._size and len(stderr):
            errors = self._jackknife.refine(errors, gradient(self._left_out_of(debias)), self._structure.is_discrete)
        if len(stderr):
            errors = self._priors.with_freedom(errors, gradient.in_one_state(self._size), stderr**2)
        return support.with_freedom(errors), support

    # 6. Smoothing bias

    def debiasing_fit(self, debias: Debias) -> DebiasingFit:
        if debias not in self._debiasing_fits:
            self._debiasing_fits[debias] = debiasing_fit(self.fit, self._empty, debias)
        return self._debiasing_fits[debias]

    def _extrapolated(self, quantity: Linearisation, debias: Debias) -> Linearisation:
        assert quantity.target is not None
        solved, factor, *_ = self.debiasing_fit(debias)
        other = quantity.target.linearised(solved.state)
        value = quantity.value + factor * (other.value - quantity.value)
        return Linearisation(value, quantity.gradient.extrapolated(other.gradient, factor))


def _influences(fit: Solved, options: ErrorOptions, branches: Branches) -> Influences:
    from_information = {"information": ObservedInformation, "scores": Scores, "penalised scores": PenalisedScores}
    if options.engine in from_information:
        return from_information[options.engine](fit, options.cases, branches)
    of_totals = Sitewise if options.is_block_diagonal else Totals
    return (Passes if options.engine == "passes" else of_totals)((fit,), options, branches)
