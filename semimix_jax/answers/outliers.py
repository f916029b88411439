"""Which rows a fit has left out as outliers."""

import numpy as np
from jaxtyping import Bool

from semimix_jax.compiler.lowering import Job


def outlying_rows(job: Job) -> Bool[np.ndarray, " rows"]:
    """Those that an exact Hellinger fit set aside, or has no room for on its lattice. Other fits have none."""
    program, dataset = job.program, job.dataset
    if program.method != "mphd":
        return np.zeros(len(dataset), bool)
    return (dataset.weights > 0) & ~program.problem.lattice.holds(
        (dataset.y - program.units.center) / program.units.scale
    )
