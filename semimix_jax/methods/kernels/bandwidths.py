"""Choosing the bandwidths of one fit, and the plug-in rule for a series of a batch too."""

import functools

import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.data.resampling import fold_shares
from semimix_jax.methods.kernels.asymptotics import Asymptotics, require_room_for_bias
from semimix_jax.methods.kernels.cross_validation import UNDERSMOOTHING_RATE, WIDEST, apply_rules, solved
from semimix_jax.methods.kernels.expected import moments_in_trace, require_one_smoother
from semimix_jax.methods.kernels.setup import rules_of
from semimix_jax.methods.kernels.windows import with_smoother
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.padding import pad_rows
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.runtime.search import explore, start_noise

_PLUGIN = "The plug-in bandwidth"


def splits_of(job: Job) -> dict[int, list[np.ndarray]]:
    """For each cross-validated smoother, its splits: one balanced along the covariate, and then random ones."""
    options, splits = job.options, {}
    for number, rule in rules_of(job.model):
        if rule.startswith("cv"):
            covariate = job.model.windows[number].covariate
            alongs = [covariate if isinstance(covariate, str) else None] + [None] * (options.repeats - 1)
            shares = (fold_shares(job.dataset, options.folds, options.seed, *split) for split in enumerate(alongs))
            splits[number] = [pad_rows(share, 0.0) for share in shares]
    return splits


def choose_bandwidths(job: Job, given: State) -> tuple[Job, dict[str, np.ndarray], State]:
    """The program at the chosen bandwidths, each search's candidates and scores in the user's units, and the pilot."""
    rules, options, program = rules_of(job.model), job.options, job.program
    if not rules:
        return job, {}, {}
    by_formula = require_plugin(job)
    state, _ = job.run(explore, program, start_noise(program, options.seed, job.restarts(given)), given)
    if by_formula:
        asymptotics = Asymptotics.of(job, job.run(solved, program, state).solution.state, _PLUGIN)
        bandwidths, searches = [_by_formula(asymptotics, options.undersmooth)], {}
    else:
        chosen, searches = job.run(apply_rules, program, state, rules, splits_of(job), options.undersmooth)
        bandwidths = [smoother.bandwidth for smoother in chosen.problem.smoothers]
    for number, bandwidth in enumerate(bandwidths):
        program = with_smoother(program, number, bandwidth=np.float64(bandwidth))
    labels, spans = program.window_labels, program.units.spans
    selection = {
        labels[k]: np.stack([search.candidates * spans[k], search.scores])[:, ~np.isnan(search.scores)]
        for k, search in searches.items()
    }
    return job.with_program(program), selection, state


def require_plugin(job: Job) -> bool:
    """Whether the job has the plug-in rule, which is refused where it does not apply."""
    if has_rule := any(rule == "plugin" for _, rule in rules_of(job.model)):
        require_one_smoother(job.structure, _PLUGIN)
        require_room_for_bias(job)
    return has_rule


def plugin_bandwidth(program: Program, pilot: State, order: Array, undersmooth: bool) -> Scalar:
    """Under a trace, for rows with this canonical order."""
    state = solved(program, pilot).solution.state
    moments_at = functools.partial(moments_in_trace, program, state, order)
    return _by_formula(Asymptotics(program, state, moments_at), undersmooth)


def _by_formula(asymptotics: Asymptotics, undersmooth: bool) -> Scalar:
    _, best = asymptotics.optimal_bandwidths()
    widest = WIDEST / kernel_constants(asymptotics.smoother.kernel).sd
    return namespace(best).minimum(best, widest) * asymptotics.size ** (UNDERSMOOTHING_RATE * undersmooth)
