"""`fit` and `compile`: read, lower, choose bandwidths, search, solve, report."""

from collections.abc import Mapping
from dataclasses import replace

import jax
from numpy.typing import ArrayLike, DTypeLike

from semimix_jax.compiler.binding import bindable
from semimix_jax.compiler.devices import AUTO
from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.compiler.given import state_from
from semimix_jax.compiler.lowering import Job, lower
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import warn
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.hellinger.outliers import with_outliers_aside
from semimix_jax.methods.kernels.bandwidths import choose_bandwidths
from semimix_jax.methods.kernels.checks import edge_notes
from semimix_jax.methods.mixing.estimators import MixingEstimator
from semimix_jax.methods.penalised.setup import blas_limit
from semimix_jax.numerics.settings import is_double
from semimix_jax.reading.tables import read
from semimix_jax.results.assembly import assemble
from semimix_jax.results.fit import Fit
from semimix_jax.runtime.search import explore, finish_merged, start_noise


def fit(
    model: Mixture,
    data: UserData,
    response: str | ArrayLike | None = None,
    *,
    method: str = "auto",
    start: Mapping[str, object] | None = None,
    seed: int = 0,
    case_weights: str | ArrayLike | None = None,
    cluster: Cluster = None,
    dtype: DTypeLike | None = None,
    **options: object,
) -> Fit:
    """Fit a model to data.

    Args:
        model: The declaration.
        data: A pandas or Polars frame, or a mapping of columns. A bare array is the response.
        response: The response's column, or its values. It may be left out if only one column can be meant.
        method: `"auto"`, `"local"`, `"em"`, `"one-step"`, `"backfit"`, `"mphd"`, `"mphd-alternating"`, `"near-mle"`,
            `"npmle"` or `"predictive-recursion"`.
        start: Starting values for some or all parameters, keyed like `Fit.params`. They replace the restarts, unless
            `restarts` is given too.
        seed: Seeds the starts, folds and shuffles.
        case_weights: Frequencies: a column's name, or a value for each row.
        cluster: A column's name, or a label for each row. Rows with one label may be dependent, and the fit's folds,
            errors, limits and bootstrap allow for that.
        dtype: `"float64"` or `"float32"`.
        **options: Any other attribute of `Options`.

    Returns:
        A `Fit`. It is a `MixingFit`, a `ShiftedFit` or a `SymmetricFit` if the model has such a part. Any doubts about
            it are issued as `FitWarning`s.

    Raises:
        ModelError: If an option or the method does not suit the model.
        DataError: If the data cannot be used.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        fit = sm.fit(sm.Mixture([sm.Gaussian()] * 2), y)
        print(fit.summary())
        ```
    """
    refuse_if_forked()  # before the data are checked, which may run a user's family
    settings = Options.of(method=method, seed=seed, dtype=dtype, **options)
    result = fit_job(lower(model, read(model, data, response, case_weights, cluster), settings), start)
    for doubt in result.warnings:
        warn(doubt)
    return result


def fit_job(job: Job, start: Mapping[str, object] | None = None) -> Fit:
    """The whole of a fit after lowering. Doubts are recorded, and left for the caller to raise."""
    job, given = with_start(job, start)
    job, selection, _ = choose_bandwidths(with_outliers_aside(job, given), given)
    noise = start_noise(job.program, job.options.seed, job.restarts(given))
    with blas_limit(job.structure):
        state, candidates = job.run(explore, job.program, noise, given)
        return assemble(job, job.run(finish_merged, job.program, state), candidates, selection)


def with_start(job: Job, start: Mapping[str, object] | None) -> tuple[Job, State]:
    """The given entries of the state. A mixing density's start shapes the estimate, so it joins the problem."""
    given, estimator = state_from(job, start), job.program.estimator
    if not isinstance(estimator, MixingEstimator):
        return job, given
    mixing, kept = estimator.mixing, [u.name for u in job.structure.formulas if u.uses or u.design is not None]
    others = {name: given[name] for name in kept if name in given}
    return job.with_setup(first_guess=given[mixing.name]) if mixing.name in given else job, others


def compile(
    model: Mixture,
    data: UserData,
    response: str | ArrayLike | None = None,
    *,
    method: str = "auto",
    case_weights: str | ArrayLike | None = None,
    cluster: Cluster = None,
    **options: object,
) -> Program:
    """Lower a model onto data, as a `Program` to use under your own `jit`, `vmap` and `grad`.

    Bandwidth rules are applied now, so call this outside any transform. The program follows the caller's precision.

    Args:
        model: The declaration.
        data: As for `fit`.
        response: As for `fit`.
        method: As for `fit`.
        case_weights: As for `fit`.
        cluster: As for `fit`.
        **options: Any other attribute of `Options`.

    Returns:
        The program. Printing it shows the plan.

    Raises:
        ModelError: If an option or the method does not suit the model.
        DataError: If the data cannot be used.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        program = sm.compile(sm.Mixture([sm.Gaussian()] * 2), y)
        solution = program.solve(program.init(jax.random.key(0)))
        program.params(solution.state)
        ```
    """
    refuse_if_forked()
    settings = Options.of(method=method, **options)
    caller = replace(settings, dtype="float64" if is_double() else "float32")
    job = lower(model, read(model, data, response, case_weights, cluster), caller)
    job, _, pilot = choose_bandwidths(with_outliers_aside(job, {}), {})
    for note in (*job.notes, *edge_notes(job, pilot)):
        warn(note)
    if dropped := int((~job.dataset.complete).sum()):
        warn(f"{dropped} of {len(job.dataset)} rows have a missing value, and get no weight.")
    return jax.device_put(bindable(job), None if settings.device == AUTO else job.memory.placement.devices[0])
