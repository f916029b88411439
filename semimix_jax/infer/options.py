"""How errors are to be computed: their kind, the clusters, and the one choice between the derivative engines."""

from typing import Literal, NamedTuple, TypeAlias

from semimix_jax.compiler.devices import HOST_MEMORY
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.memory import Footprint
from semimix_jax.core.cases import Cases
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import ModelError, check_choice
from semimix_jax.infer.ends import with_linked_slopes
from semimix_jax.methods.kernels.expected import require_one_smoother
from semimix_jax.methods.kernels.setup import smoothers_over_all_rows
from semimix_jax.methods.kernels.totals import has_totals, leaves_out_as_a_sweep_does, needs_few_totals
from semimix_jax.methods.kernels.variances import outcome_count
from semimix_jax.solve.likelihood import is_smooth
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood

_LIVE_CHANGES = 4  # arrays with a change for each case or entry
_MOST_ROWS_FOR_PASSES = 2000  # with fewer, the passes take less time than compiling the totals would

# Each case or cluster costs a step over all rows, and the correction fades as they grow in number.
_MOST_BY_DEFAULT = 2000
_MOST_BY_DEFAULT_IF_STEPS_ARE_SLOW = 500
_MOST_ON_REQUEST = 20_000

EngineName: TypeAlias = Literal["passes", "totals", "scores", "penalised scores", "information"]


class ErrorOptions(NamedTuple):
    """All but `cases` is static under a trace.

    Attributes:
        kind: `"sandwich"`, `"jackknife"`, `"asymptotic"` or `"observed"`.
        refines: Whether limits get the jackknife's corrections.
        engine: Where the derivatives of the fixed point come from.
        outcomes: As `outcome_count` gives it.
        directions_at_once: How many derivatives run side by side.
        cases_at_once: How many leave-one-out steps do.
        is_bayesian: Whether the covariance rests on V = (H + S)⁻¹ with some prior.
        is_block_diagonal: Whether each grid point's equations are solved on their own.
        has_few_totals: Whether, beyond that, a few totals give each entry's own sandwich variance.
        is_marginal: Whether that is all that is wanted.
    """

    kind: str
    cases: Cases
    refines: bool
    engine: EngineName
    outcomes: int
    directions_at_once: int
    cases_at_once: int
    is_bayesian: bool
    is_block_diagonal: bool = False
    has_few_totals: bool = False
    is_marginal: bool = False

    @classmethod
    def for_fit(cls, job: Job, kind: str, cluster: Cluster) -> "ErrorOptions":
        check_kind(job, kind, is_adjusted=job.unmodelled_clusters(cluster) is not None)
        cases = Cases() if kind == "observed" else job.cases(cluster)
        if kind == "sandwich" and cases.are_rows and _uses_its_information(job) and not job.structure.priors:
            kind = "observed"
        if kind == "jackknife":
            _require_jackknife(job, cases)
        engine = choose_engine(job, kind, cases, is_compiled_for_many=False)
        if not cases.are_rows and engine in ("totals", "penalised scores"):
            what = {"the clusters": 3 * len(cases.slots) * job.memory.state}
            job.memory.require("Standard errors", what, "Use fewer clusters")
        if engine == "penalised scores":
            what = {f"the penalty's share for {job.memory.state:,} numbers": 4 * job.memory.state**2}
            job.memory.require("Errors with clusters", what, "Use cluster=False, since Random allows for its groups")
        placement = job.memory.placement
        room = placement.memory() / 2
        return cls(
            kind=kind,
            cases=cases,
            refines=kind == "jackknife" or (kind == "sandwich" and _is_routine(job, cases)),
            engine=engine,
            outcomes=outcome_count(job),
            directions_at_once=min(placement.policy.directions, job.memory.batch(room)),
            cases_at_once=job.memory.side_by_side(job.memory.rows, room),
            is_bayesian=engine in ("information", "penalised scores") and bool(job.structure.priors),
        )

    @classmethod
    def for_batch(cls, job: Job, kind: str, cluster: Cluster, *, for_limits: bool) -> "ErrorOptions":
        """Those of each series' own fit, arranged for many. Without `for_limits` only `params` get errors."""
        own, memory, program = cls.for_fit(job, kind, cluster), job.memory, job.program
        memory.require_covariance(memory.state)
        influences = {f"{memory.rows:,} rows by {memory.state:,} numbers": 4 * memory.rows * memory.state}
        if own.engine != "information":
            memory.require("The errors of a series in a batch", influences, "Take the series one at a time, as fits[i]")
        refines = own.refines and (for_limits or kind == "jackknife")
        engines_differ = refines and not leaves_out_as_a_sweep_does(job.structure)
        engine = choose_engine(job, own.kind, own.cases, is_compiled_for_many=not engines_differ)
        is_block_diagonal = engine == "totals" and program.method == "local" and not with_linked_slopes(job.structure)
        has_few_totals = is_block_diagonal and kind == "sandwich" and own.cases.are_rows and needs_few_totals(job)
        at_once = memory.batch(HOST_MEMORY // 8)
        return own._replace(
            refines=refines,
            engine=engine,
            directions_at_once=at_once,
            cases_at_once=at_once,
            is_block_diagonal=is_block_diagonal,
            has_few_totals=has_few_totals,
            is_marginal=has_few_totals and not for_limits,
        )

    @property
    def is_heavy(self) -> bool:
        """Whether one series of a batch is enough work for the device."""
        return not self.is_marginal and self.engine != "information"

    def numbers_alive(self, memory: Footprint, values: int) -> float:
        """About how many one series of a batch needs beside a solve, for the errors of so many values."""
        of_values = _LIVE_CHANGES * memory.state * (memory.state + values)
        if not self.is_heavy:
            return 0 if self.is_marginal else of_values
        at_once = min(self.directions_at_once, max(memory.state, memory.rows * self.refines))
        return of_values + _LIVE_CHANGES * memory.rows * (memory.state + values) + at_once * memory.solve()

    @property
    def uses_residuals(self) -> bool:
        """Whether the errors come from the rows' influences, and not from the model alone."""
        return self.kind in ("sandwich", "jackknife") and self.engine != "information"


def choose_engine(job: Job, kind: str, cases: Cases, *, is_compiled_for_many: bool) -> EngineName:
    """Totals run faster than passes, and compile slower. They pay for many rows, for sums, and for a batch."""
    structure = job.structure
    has_row_scores = isinstance(job.program.estimator, MaximumLikelihood) and structure.is_rowwise
    is_bayesian = bool(structure.priors) and cases.are_rows and (has_row_scores or _uses_its_information(job))
    if kind == "observed" or is_bayesian:
        return "information"
    if has_row_scores:
        return "penalised scores" if structure.priors else "scores"
    is_scored = any(unknown.scored for unknown in structure.unknowns)
    pays = is_compiled_for_many or is_scored or len(job.dataset) > _MOST_ROWS_FOR_PASSES
    return "totals" if pays and has_totals(job) else "passes"


def check_kind(job: Job, kind: str, *, is_adjusted: bool = False) -> None:
    """`is_adjusted` is whether clusters or a correction for bias are in play."""
    check_choice("kind of standard error", kind, ("sandwich", "jackknife", "asymptotic", "observed"))
    if kind in ("asymptotic", "observed") and is_adjusted:
        raise ModelError(
            f"{kind.title()} errors allow neither cluster= nor debias=. Use kind='sandwich', or cluster=False."
        )
    if kind == "observed" and not (job.structure.is_parametric and job.program.estimator.is_likelihood):
        raise ModelError(
            "The observed information is for a maximum of the likelihood with no curves or unknown densities. "
            "Use kind='sandwich' or kind='asymptotic'."
        )
    if kind == "asymptotic" and job.program.estimator.is_likelihood:
        require_one_smoother(job.structure, "The asymptotic variance")


def _uses_its_information(job: Job) -> bool:
    """A few chains cannot measure their own variation, so their errors are the model's.

    Where the likelihood has no curvature to give those, the sandwich takes the score of each step given its past.
    """
    structure = job.structure
    return not structure.labels._units_are_copied and is_smooth(structure)


def _has_jackknife(job: Job) -> bool:
    """Whether the rows alone make the error, and the estimate changes smoothly as they leave."""
    return job.program.estimator.has_jackknife and not job.structure.priors


def _is_routine(job: Job, cases: Cases) -> bool:
    """Whether the jackknife applies, and is cheap enough to correct limits without being asked."""
    estimator = job.program.estimator
    most = _MOST_BY_DEFAULT_IF_STEPS_ARE_SLOW if smoothers_over_all_rows(estimator) else _MOST_BY_DEFAULT
    has_cases = not cases.are_rows or job.structure.labels._units_are_copied
    return _has_jackknife(job) and has_cases and float(cases.size(job.program.problem.rows.weights)) <= most


def _require_jackknife(job: Job, cases: Cases) -> None:
    if not _has_jackknife(job):
        raise ModelError(
            "The jackknife misleads for a Mixing and for a one-step Index, which do not change smoothly as rows "
            "leave, and for a Spline or a Random, whose penalty it cannot see. Use kind='sandwich', or sm.bootstrap."
        )
    if cases.are_rows and not job.structure.labels._units_are_copied:
        raise ModelError(
            "The jackknife leaves out independent cases, and the steps of a chain are none. Use the default errors, "
            "or give cluster=, such as the year."
        )
    if (count := float(cases.size(job.program.problem.rows.weights))) > _MOST_ON_REQUEST:
        raise ModelError(
            f"The jackknife would leave out {count:,.0f} cases or clusters in turn, and the limit is "
            f"{_MOST_ON_REQUEST:,}. With so many, use kind='sandwich'."
        )

    what = {f"{count:,.0f} cases or clusters": 4 * min(count, job.memory.rows) * job.memory.state}
    job.memory.require("The jackknife", what, "Use kind='sandwich'")
