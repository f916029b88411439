"""Choosing the bandwidths of one fit."""

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.padding import pad_rows
from semimix_jax.data.resampling import fold_shares
from semimix_jax.inference.asymptotics import Asymptotics
from semimix_jax.inference.information import require_one_smoother
from semimix_jax.model.problem import State
from semimix_jax.runtime.bandwidths import UNDERSMOOTHING_RATE, WIDEST, apply_rules, rules_of, solved
from semimix_jax.runtime.search import explore, start_noise
from semimix_jax.smoothing.kernels import kernel_constants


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
    by_formula = any(rule == "plugin" for _, rule in rules)
    if by_formula:
        require_one_smoother(job.structure, "The plug-in bandwidth")
    state, _ = job.run(explore, program, start_noise(program, options.seed, job.restarts(given)), given)
    if by_formula:
        _, best = Asymptotics(
            job, job.run(solved, program, state).solution.state, "The plug-in bandwidth"
        ).optimal_bandwidths()
        widest = WIDEST / kernel_constants(program.problem.smoothers[0].kernel).sd
        factor = job.dataset.weights.sum() ** (UNDERSMOOTHING_RATE * options.undersmooth)
        bandwidths, searches = [min(best, widest) * factor], {}
    else:
        chosen, searches = job.run(apply_rules, program, state, rules, splits_of(job), options.undersmooth)
        bandwidths = [smoother.bandwidth for smoother in chosen.problem.smoothers]
    for number, bandwidth in enumerate(bandwidths):
        program = program.with_smoother(number, bandwidth=np.float64(bandwidth))
    labels, spans = program.window_labels, program.units.spans
    selection = {
        labels[k]: np.stack([search.candidates * spans[k], search.scores])[:, ~np.isnan(search.scores)]
        for k, search in searches.items()
    }
    return job.with_program(program), selection, state
