"""The bootstrap and the bootstrap likelihood-ratio test, as `vmap`s of a fit's own program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.options import raw_key
from semimix_jax.compiler.program import Program
from semimix_jax.core.cases import Cases
from semimix_jax.core.ordering import matched
from semimix_jax.core.problem import HellingerSetup, State
from semimix_jax.data.resampling import as_single_rows
from semimix_jax.errors import DataError, ModelError, check_choice, check_count, warn
from semimix_jax.fitting.selection import check_comparable
from semimix_jax.infer.debiasing import has_smoothing_bias
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.kernels.windows import with_smoothers_of
from semimix_jax.methods.penalised.draws import beyond_cases, recentred, with_held_priors, with_new_effects
from semimix_jax.methods.penalised.marginal import cost_of_effects
from semimix_jax.results.fit import Fit
from semimix_jax.results.resampled import Bootstrap, Comparison
from semimix_jax.runtime.batches import Inputs, in_blocks
from semimix_jax.runtime.executables import Partial
from semimix_jax.runtime.progress import progress_bar
from semimix_jax.runtime.search import explore
from semimix_jax.solve.estimator import COLLAPSE_PENALTY, noise_shape

MAX_REPLICATES = 1_000_000
_REPLICATE_TOLERANCE = 1e-5  # far below any sampling error
_REPLICATE_STEPS = 1000  # a slower replicate holds up its whole block, and is counted as failed
_TEST_TOLERANCE, _TEST_STEPS = 1e-4, 300  # a likelihood settles long before its parameters
_TEST_RESTARTS = 4  # the null is the true model of a replicate, and easy to find
_OFF_BOUNDARY = 1e-3


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    seed: int = 0,
    *,
    kind: str | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit to resampled data, at the fit's bandwidths and starting from its estimates.

    Replicates allow for the bias of penalties, as `Fit.curve` does. Parametric ones choose their own smoothness, and
    cases keep the fit's. The spreads of a `Random` always come from parametric replicates. So do its effects if each
    level lies in one cluster.

    Args:
        fit: The fit to resample.
        replicates: How many data sets to draw.
        seed: Seeds the draws.
        kind: `"parametric"` draws new responses from the fit; `"cases"` draws rows with replacement, or whole clusters
            if the fit has them. The default is `"cases"` with clusters, which groups and many chains are, and
            otherwise `"parametric"`.
        memory: Roughly the most bytes of working memory to use at once, with the default of `fit_many`.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.

    Returns:
        The replicates, with their standard errors and limits.

    Raises:
        ModelError: If the model has no unknowns, or fewer than two replicates succeed.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        fit = sm.fit(sm.Mixture([sm.Gaussian()] * 2), y)
        sm.bootstrap(fit, replicates=20).stderr()
        ```
    """
    _check_arguments([fit], replicates, seed)
    estimate = fit._estimate
    kind = _checked_kind(estimate.job, kind)
    if not estimate.state:
        raise ModelError("The model has no unknowns, so there is nothing to bootstrap.")
    kept = {f"{replicates:,} replicates": 3 * replicates * sum(map(np.size, estimate.state.values()))}
    estimate.job.memory.require("This bootstrap", kept, "Use fewer replicates or a smaller grid")
    settings = (kind, replicates, seed, memory, progress)
    states, sound = _replicates(estimate, estimate.program, *settings)
    if kind == "cases" and (left := beyond_cases(estimate.job)):
        drawn, also_sound = _replicates(estimate, estimate.program, "parametric", *settings[1:])
        states |= {name: drawn[name] for name in left}
        sound &= also_sound
    failures = _count_failures(sound, "did not converge or collapsed")
    is_smoothed = has_smoothing_bias(estimate.program)
    undersmoothed = functools.partial(_undersmoothed_replicates, estimate, sound, settings) if is_smoothed else None
    return Bootstrap(
        fit, kind, replicates, failures, {name: values[sound] for name, values in states.items()}, undersmoothed
    )


def _checked_kind(job: Job, kind: str | None) -> str:
    clusters = job.dataset.clusters
    has_cases = job.has_whole_cases()
    kind = ("cases" if clusters is not None and has_cases else "parametric") if kind is None else kind
    check_choice("kind of bootstrap", kind, ("parametric", "cases"))
    if kind == "cases" and not has_cases:
        raise ModelError(
            "kind='cases' would break up a chain. Use kind='parametric', or fit with clusters that hold whole chains."
        )
    if kind == "parametric" and job.has_unmodelled_clusters:
        remedy = "Use kind='cases'." if has_cases else "The fit's own errors allow for them."
        warn(f"A parametric bootstrap draws from the model alone, so it ignores the fit's clusters. {remedy}")
    return kind


def _replicates(
    source: Estimate, refitted: Program, kind: str, count: int, seed: int, memory: float | None, progress: bool | None
) -> tuple[State, np.ndarray]:
    """The states of `refitted` on data resampled from `source`, and which of them are sound."""
    job = _one_row_per_case(source.job) if kind == "parametric" else source.job
    program = job.program.with_problem(job.program.problem.roughly(_REPLICATE_TOLERANCE, _REPLICATE_STEPS))
    if refitted is not source.program:  # draws depend on neither the bandwidths nor the stopping rule
        program = with_smoothers_of(program, refitted).with_estimator(refitted.estimator)
        program = program.with_problem(program.problem._replace(setup=refitted.problem.setup))

    if kind == "parametric":
        return _collect([(job, 1)], _refit_draw, (program, source.state), count, seed, memory, progress)
    cases = job.cases()
    shared = program, source.state, cases, cases.room_for_draws(program.problem.rows.weights)
    return _collect([(job, 1)], _refit_cases, shared, count, seed, memory, progress)


def _undersmoothed_replicates(
    estimate: Estimate, sound: np.ndarray, settings: tuple[str, int, int, float | None, bool | None]
) -> State:
    states, _ = _replicates(estimate, estimate.debiasing_fit().solved.program, *settings)
    return {name: values[sound] for name, values in states.items()}


def compare(
    null_fit: Fit,
    fit: Fit,
    replicates: int = 500,
    seed: int = 0,
    *,
    memory: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Test a model against a larger one that contains it, by the conditional bootstrap likelihood-ratio test.

    Responses are drawn from `null_fit` at the observed covariates, with new random effects. Both models are refitted to
    each at their fitted bandwidths.

    Args:
        null_fit: The fit of the smaller model.
        fit: The fit of the larger one, to the same rows.
        replicates: How many data sets to draw.
        seed: Seeds the draws and the starts of the refits.
        memory: As for `bootstrap`.
        progress: As for `bootstrap`.

    Returns:
        The statistic, its p-value, and its values in the replicates.

    Raises:
        DataError: If the fits have different rows or responses.
        ModelError: If a fit has clusters or is a Hellinger fit, or the null has more degrees of freedom.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        one, two = (sm.fit(sm.Mixture([sm.Gaussian()] * k), y) for k in (1, 2))
        sm.compare(one, two, replicates=19).p_value
        ```
    """
    _check_arguments([null_fit, fit], replicates, seed)
    small, large = null_fit._estimate.job, fit._estimate.job
    check_comparable([small, large])
    if small.has_unmodelled_clusters or large.has_unmodelled_clusters:
        raise ModelError(
            "compare simulates rows from the null fit, so it cannot respect cluster=: the model does not "
            "say how the rows of a cluster depend on each other. Use the p-values of fit.table(), fit.estimate or "
            "fit.summary().terms, which allow for clusters."
        )
    if not np.array_equal(small.dataset.y, large.dataset.y, equal_nan=True):
        raise DataError("The two fits have different responses. Fit both models to the same rows, in the same order.")
    if not (small.program.estimator.is_likelihood and large.program.estimator.is_likelihood):
        raise ModelError("A Hellinger fit does not maximise a likelihood. Test its parameters with fit.profile.")
    has_fitted_freedom = any(unknown.form.has_fitted_freedom for unknown in large.structure.unknowns)
    if null_fit.degrees_of_freedom > fit.degrees_of_freedom + 1e-9 and not has_fitted_freedom:
        raise ModelError(
            f"The null model has more degrees of freedom ({null_fit.degrees_of_freedom:.3g}) than the other "
            f"({fit.degrees_of_freedom:.3g}), so it is not nested in it. Pass the smaller model first."
        )
    pair = [_one_row_per_case(job) for job in (small, large)]
    programs = [each.program.with_problem(each.program.problem.roughly(_TEST_TOLERANCE, _TEST_STEPS)) for each in pair]
    # The data's search and the replicates' must be alike, or the test leans towards rejecting.
    restarts = tuple(min(job.restarts({}), _TEST_RESTARTS if job is small else 10) for job in (small, large))
    shared, solves = (*programs, null_fit._estimate.state), list(zip(pair, restarts))
    statistics, sound = _collect(
        solves, Partial(_likelihood_ratio, (restarts,)), shared, replicates, seed, memory, progress
    )
    failures = _count_failures(sound, "collapsed or gave no finite likelihood")
    statistic = 2 * (fit.log_likelihood - null_fit.log_likelihood)
    p_value = (1 + np.sum(statistics[sound] >= statistic - 1e-4)) / (1 + sound.sum())
    return Comparison(statistic, float(p_value), replicates, failures, statistics[sound])


def _check_arguments(fits: list[Fit], replicates: int, seed: int) -> None:
    for fit in fits:
        if not isinstance(fit, Fit):
            raise ModelError(f"Expected a Fit, as sm.fit returns; got {type(fit).__name__}.")
    check_count("replicates", replicates, 2, MAX_REPLICATES)
    raw_key(seed)


def _one_row_per_case(job: Job) -> Job:
    """A row that stands for several cases needs a draw for each."""
    dataset = as_single_rows(job.dataset)
    if dataset is job.dataset:
        return job
    other = job.with_dataset(dataset)
    setup = job.program.problem.setup  # replicates' densities must lie on the fit's own lattice
    return other.with_setup(**setup._asdict()) if isinstance(setup, HellingerSetup) else other


def _collect(
    solves: list[tuple[Job, int]],
    function: Callable[..., tuple[object, Array]],
    shared: tuple[object, ...],
    count: int,
    seed: int,
    memory: float | None,
    progress: bool | None,
) -> tuple[Any, np.ndarray]:
    """Every replicate's result, stacked on the host, and whether it is sound. Each solves some jobs so many times."""

    def inputs(members: np.ndarray) -> Inputs:
        return Inputs(shared, np.stack([members + 1, np.full(len(members), seed)], axis=1).astype(np.uint32))

    jobs, blocks = [(job.for_many(count), copies) for job, copies in solves], []
    footprint = jobs[-1][0].memory
    width = min(job.memory.side_by_side(count, footprint.placement.memory(memory), copies) for job, copies in jobs)
    with jobs[0][0].scope(), jobs[-1][0].scope(), progress_bar(count, "replicates", progress) as bar:
        for members, result in in_blocks(function, inputs, np.arange(count), footprint.blocks(count, width)):
            blocks.append(result)
            bar.update(len(members))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def _count_failures(sound: np.ndarray, how: str) -> int:
    failures = int(np.sum(~sound))
    if sound.sum() < 2:
        raise ModelError(f"{failures} of {len(sound)} replicates {how}. The fit is degenerate: try a simpler model.")
    if failures > 0.05 * len(sound):
        warn(
            f"{failures} of {len(sound)} replicates {how}, and are left out. The result may understate the uncertainty."
        )
    return failures


def _draw(program: Program, state: State, key: Array) -> tuple[Array, Array]:
    """A response for each row that has one, and its weight.

    A fraction of a case is drawn whole with that chance. As a weight it would add its square to a variance.
    """
    rows, units = program.problem.rows, program.units
    evaluation = program.evaluate(state)
    y = units.center + units.scale * evaluation.draw(key)
    is_drawn = evaluation._labelling.levels(jax.random.fold_in(key, 2**31 - 1)) < rows.weights
    return y, is_drawn.astype(y.dtype)


def _on_draw(program: Program, y: Array, frequency: Array) -> Program:
    return program.with_response(y).with_frequencies(frequency)


def _refit(program: Program, state: State) -> tuple[State, Array]:
    estimator, problem = program.estimator, program.problem
    start = dict(state)
    for u in estimator.structure.formulas:  # EM could never move from a boundary
        if u.has_closed_end:
            start[u.name] += _OFF_BOUNDARY * (u.link.central_value(u) - state[u.name])
    solution = estimator.run(problem, start)
    aligned = matched(estimator.structure, solution.state, state)
    return aligned, solution.converged & (estimator.penalty(program.evaluate(aligned)) < COLLAPSE_PENALTY)


def _refit_draw(shared: tuple[Program, State], key: Array) -> tuple[State, Array]:
    """The fitted terms lie about the penalties' new centres as the truth does about 0, so the spreads are refitted."""
    program, state = shared
    return _refit(recentred(_on_draw(program, *_draw(program, state, key)), state, key, about=state), state)


def _refit_cases(shared: tuple[Program, State, Cases, int], key: Array) -> tuple[State, Array]:
    """At the fit's own smoothness, since repeated rows would pass for detail."""
    program, state, cases, room = shared
    frequencies = cases.drawn(jax.random.fold_in(key, 2**31 - 2), program.problem.rows.weights, room)
    program = with_held_priors(program, state).with_frequencies(frequencies)
    return _refit(recentred(program, state, key), state)


def _likelihood_ratio(
    counts: tuple[int, int], shared: tuple[Program, Program, State], key: Array
) -> tuple[Array, Array]:
    """One replicate of the test statistic, with so many starts for each model."""
    null, alternative, truth = shared
    draw_key, start_key = jax.random.split(key)
    drawn, objectives, sound = _draw(null, with_new_effects(null, truth, key), draw_key), [], jnp.array(True)
    for template, restarts in zip((null, alternative), counts):
        program = _on_draw(template, *drawn)
        noise = jax.random.normal(start_key, (restarts, *noise_shape(program.estimator.structure, program.problem)))
        state = program.estimator.run(program.problem, explore(program, noise, {})[0]).state
        objectives.append(program.objective(state) + cost_of_effects(program.evaluate(state)))
        sound &= program.estimator.penalty(program.evaluate(state)) < COLLAPSE_PENALTY
    statistic = 2 * (objectives[0] - objectives[1])
    return statistic, sound & jnp.isfinite(statistic)
