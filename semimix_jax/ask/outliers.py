"""Which rows a fit has left out as outliers."""

import numpy as np
from jaxtyping import Bool

from semimix_jax.compiler.lowering import Job
from semimix_jax.core.problem import HellingerSetup, within_reach


def outlying_rows(job: Job) -> Bool[np.ndarray, " rows"]:
    """Those beyond the reach of every component of a Hellinger fit. Other fits have none."""
    dataset, setup, units = job.dataset, job.program.problem.setup, job.program.units
    if not isinstance(setup, HellingerSetup):
        return np.zeros(len(dataset), bool)
    return (dataset.weights > 0) & ~within_reach((dataset.y - units.center) / units.scale, setup.reach)
