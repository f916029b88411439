"""Draws from the priors, for simulations and for the bootstrap."""

import jax
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.core.ridge import allowing_for_clusters
from semimix_jax.core.unknown import Unknown
from semimix_jax.errors import ModelError


def drawn_from_priors(program: Program, given: State, seed: int) -> State:
    """The coefficients of each prior whose parameters are given."""
    structure, problem, drawn = program.estimator.structure, program.problem, State()
    for prior in structure.priors:
        shown = [entry for entry in prior.entries if entry.keys]
        missing = [key for entry in shown if entry.name not in given for key in entry.keys]
        if (
            missing
            and any(entry.name in given for entry in shown)
            and any(term.name not in given for term in prior.terms)
        ):
            raise ModelError(f"To draw the effects of {prior.terms[0].grouping!r}, simulate also needs {missing}.")
        if shown and not missing:
            random = np.random.default_rng([seed, structure.entries.index(prior.terms[0])])
            noise = random.standard_normal(prior.centres(problem).shape)
            drawn = prior.with_coefficients(drawn, prior.drawn(problem, given, noise))
    return jax.tree.map(np.asarray, drawn)


def with_held_priors(program: Program, state: State) -> Program:
    """With their parameters held as the state has them, and with any design effects of its clusters."""
    held = {name: penalty.held() for name, penalty in allowing_for_clusters(program.evaluate(state)).penalties.items()}
    return program.with_problem(program.problem._replace(penalties=held, clusters=None))


def beyond_cases(job: Job) -> list[str]:
    """The entries that drawing cases cannot vary. Other rows of the same levels say nothing of other levels."""
    structure = job.structure
    of_priors = [
        entry for prior in structure.priors if prior.terms[0].grouping for entry in prior.entries if entry.keys
    ]
    return [entry.name for entry in (*of_priors, *(own for own in structure.effects if _are_drawn_whole(job, own)))]


def recentred(program: Program, state: State, key: Array, about: State | None = None) -> Program:
    """With each penalty's centre drawn from its prior, about 0 or about the terms of some state.

    New rows alone would miss the penalty's share of the error: the bias of a curve, and for an intercept the chance of
    other levels.
    """
    problem = program.problem
    for number, prior in enumerate(program.estimator.structure.priors):
        centres = prior.centres(problem)
        if about is not None:
            centres = prior.coefficients(about) * problem.penalties[prior.terms[0].name].is_shrunk
        noise = jax.random.normal(jax.random.fold_in(key, 2**30 + number), centres.shape)
        problem = prior.centred_at(problem, centres + prior.drawn(problem, state, noise))
    return program.with_problem(problem)


def with_new_effects(program: Program, state: State, key: Array) -> State:
    """Drawn from their prior. The fitted ones would keep whatever a larger model could explain."""
    problem = recentred(program, state, key).problem
    for prior in program.estimator.structure.priors:
        if prior.terms[0].grouping:
            state = prior.with_coefficients(state, prior.centres(problem))
    return state


def _are_drawn_whole(job: Job, effects: Unknown) -> bool:
    """Whether most levels lie in one case or cluster, so that a replicate has all of a level's rows or none."""
    assert effects.design is not None
    used, clusters = np.flatnonzero(job.dataset.weights), job.dataset.clusters
    levels = np.asarray(job.program.problem.rows.groups[effects.design])[used]
    if clusters is None:
        return bool(np.median(np.bincount(levels, job.dataset.weights[used])) <= 1)
    return bool(np.median(np.bincount(np.unique([levels, clusters[used]], axis=1)[0])) <= 1)
