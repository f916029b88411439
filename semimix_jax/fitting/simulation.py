"""Drawing responses from a model at given parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.ask import rowwise
from semimix_jax.compiler.given import state_from
from semimix_jax.compiler.lowering import lower
from semimix_jax.compiler.options import Options
from semimix_jax.core.evaluation import density_of
from semimix_jax.data.columns import UserData
from semimix_jax.errors import ModelError
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.kernels.portable import user_grids, with_fine_grids, with_smoothers
from semimix_jax.methods.penalised.draws import drawn_from_priors
from semimix_jax.reading.tables import read_covariates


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
    model = with_fine_grids(model, params)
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
    for unknown in (unknown for unknown in job.structure.unknowns if unknown.form.is_derived):
        given = next((params[key] for key in unknown.keys if key in params), None)
        problem, entries = density_of(unknown).simulated(unknown, given, job.program.problem, job.program.units)
        job, state = job.with_program(job.program.with_problem(problem)), state | entries
    missing = [key for u in job.structure.unknowns if u.name not in state for key in u.keys]
    for weights in job.structure.weight_sets:
        if len(absent := [key for key in weights.keys if key not in params]) > 1:
            missing = list(dict.fromkeys(missing + absent))
    if missing:
        raise ModelError(f"simulate needs values for {missing}. Only one weight of a set may be left out.")
    # An index's grid is fixed now, or it would follow each block of rows.
    any_bandwidths = job.program.units.spans  # drawing uses none
    job = job.with_program(with_smoothers(job.program, state, any_bandwidths, user_grids(job, state)))
    return rowwise.on_dataset(Estimate(job, state, ()), rowwise.draw, stand_in, seed)
