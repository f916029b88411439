"""The bandwidths of the series of a batch: their pilots, and how they share their folds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.series import Prepared
from semimix_jax.data.resampling import canonical_order, covariate_ranks
from semimix_jax.labels.base import padded_order
from semimix_jax.methods.kernels.cross_validation import HeldOut, candidate_bandwidths
from semimix_jax.methods.kernels.setup import PILOT_RATE, Rules, rules_of
from semimix_jax.methods.kernels.windows import with_smoother


class Folds(NamedTuple):
    """How the series of a round cross-validate.

    Attributes:
        splits: For each smoother, those that all share. Without them each series has so many folds `dealt`, none of
            more than `most_held` rows.
        candidates: Those that all share.
        places: If rows with equal covariates exchange their responses to have the shared folds, each row's place in
            the template's canonical order.
    """

    splits: dict[int, list[HeldOut]] | None = None
    candidates: dict[int, Any] | None = None
    places: Any = None
    dealt: int = 0
    most_held: int = 0


def shared_folds(template: Job, splits: dict[int, list[HeldOut]]) -> Folds | None:
    """None unless rows with equal covariates can exchange their responses, which puts those in canonical order."""
    dataset, program = template.dataset, template.program
    order = canonical_order(dataset)
    is_tied = (np.diff(covariate_ranks(dataset)[order]) == 0) & (dataset.clusters is None)
    if template.own or np.diff(dataset.weights[order])[is_tied].any():
        return None
    plain = [number for number, _ in rules_of(template.model) if program.problem.smoothers[number].follows is None]
    candidates = {number: candidate_bandwidths(program, {}, number) for number in plain}
    places = padded_order(order, template.memory.rows)[1] if is_tied.any() else None
    return Folds(splits, candidates, places)


def with_own_pilots(program: Program, prepared: Prepared, rules: Rules, template_rows: float) -> Program:
    """The pilot bandwidths that are the template's, rescaled for the series' own number of rows."""
    factor = (jnp.maximum(program.problem.rows.weights.sum(), 1) / template_rows) ** PILOT_RATE
    for number, _ in rules:
        if prepared.series.own.program.problem.smoothers[number].bandwidth is None:
            program = with_smoother(program, number, bandwidth=program.problem.smoothers[number].bandwidth * factor)
    return program


def own_splits(prepared: Prepared, rules: Rules, folds: Folds) -> dict[int, list[HeldOut]]:
    """As `splits_of` gives them on the host."""
    problem, dealer, splits = prepared.program.problem, prepared.plan.dealer, {}
    for number in (number for number, rule in rules if rule.startswith("cv")):
        assert prepared.series.shuffles is not None
        along = problem.rows.covariates[number] if problem.smoothers[number].follows is None else None
        shares = (
            dealer.fold_shares(problem, shuffled, folds.dealt, None if repeat else along)
            for repeat, shuffled in enumerate(prepared.series.shuffles)
        )
        splits[number] = [HeldOut.of(own, folds.most_held) for own in shares]
    return splits
