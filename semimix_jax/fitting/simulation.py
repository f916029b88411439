"""Drawing responses from a model at given parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from semimix_jax.ask import rowwise
from semimix_jax.compiler.given import state_from, user_grid
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.portable import with_smoothers
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.core.structure import INDEX
from semimix_jax.data.columns import UserData
from semimix_jax.errors import ModelError
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import Mixture
from semimix_jax.reading.tables import read_covariates
from semimix_jax.terms.base import window_of
from semimix_jax.terms.lengths import MAX_GRID
from semimix_jax.terms.local import with_windows


def simulate(model: Mixture, params: Mapping[str, Any], data: UserData, seed: int = 0) -> np.ndarray:
    """Draw a response for each row of `data`.

    Args:
        model: The declaration.
        params: A value for every unknown, keyed like `Fit.params`; one weight may be left out. A curve or a mixing
            density is a function, a constant, or its values on the grid. A `Symmetric`'s density is a function of the
            distance from its centre, or a pair of distances and heights. A `Shifted`'s effects are a density, as a
            function of the effect in spreads of the base. A `Spline` is the nearest one to what is given. The effects
            of a `Random` are drawn if only their `.sd` is given. By default a `Markov` chain begins in equilibrium,
            unless the chances of its first label are given.
        data: The covariates, or with none a count of rows.
        seed: Seeds the draws.

    Returns:
        An array with a response for each row, which is NaN where a covariate is missing.

    Raises:
        ModelError: If `params` lacks a value that the model needs.

    Example:
        ```python
        model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, sm.Local("x", bandwidth=0.1, grid=20))})
        truth = {"dry.weight": 0.3, "wet.prob": lambda x: 0.3 + 0.4 * x}
        y = sm.simulate(model, truth, {"x": np.linspace(0, 1, 400)})
        ```
    """
    if not isinstance(model, Mixture) or not isinstance(params, Mapping):
        raise ModelError("simulate takes a Mixture, a mapping of its parameters' values, and the covariates.")
    if all(callable(value) or np.ndim(value) == 0 for key, value in params.items() if window_of(model.forms.get(key))):
        # With no values tied to the declared grid, a fine one follows the functions closely.
        model = with_windows(model, grid=MAX_GRID)
    if model.labels is not None:
        model = Mixture(model.components, model.weights, model.labels._for_values(params))
    dataset = read_covariates(model, data)
    if not dataset.has_covariates.any():
        return np.full(len(dataset), np.nan)
    # The stand-in response only fixes units, which are then set to the user's own.
    stand_in = replace(dataset, y=np.zeros(len(dataset)))
    job = lower(model, stand_in, Options(seed=seed, bins=2), check=False)
    state = state_from(job, params)
    with job.scope():
        state = drawn_from_priors(job.program, state, seed) | state
    for unknown in (unknown for unknown in job.structure.unknowns if unknown.is_derived):
        given = next((params[key] for key in unknown.keys if key in params), None)
        program, entries = unknown.simulated(given, job.program)
        job, state = job.with_program(program), state | entries
    missing = [key for u in job.structure.unknowns if u.name not in state for key in u.keys]
    for weights in job.structure.weight_sets:
        if len(absent := [key for key in weights.keys if key not in params]) > 1:
            missing = list(dict.fromkeys(missing + absent))
    if missing:
        raise ModelError(f"simulate needs values for {missing}. Only one weight of a set may be left out.")
    # An index's grid is fixed now, or it would follow each block of rows.
    smoothers, spans = job.program.problem.smoothers, job.program.units.spans
    grids = [user_grid(job, number, state.get(INDEX)) for number in range(len(smoothers))]
    job = job.with_program(with_smoothers(job.program, state, spans, grids))  # drawing uses no bandwidth
    return rowwise.on_dataset(Estimate(job, state, ()), rowwise.draw, stand_in, seed)


def drawn_from_priors(program: Program, given: State, seed: int) -> State:
    """The coefficients of each prior for which some parameters are given."""
    structure, problem, drawn = program.estimator.structure, program.problem, State()
    for prior in structure.priors:
        if all(entry.name in given for entry in prior.entries if not entry.is_derived) and any(
            entry.keys for entry in prior.entries
        ):
            random = np.random.default_rng([seed, structure.entries.index(prior.terms[0])])
            noise = random.standard_normal(prior.centres(problem).shape)
            drawn = prior.with_coefficients(drawn, prior.drawn(problem, given, noise))
    return jax.tree.map(np.asarray, drawn)
