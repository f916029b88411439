"""Setting aside the outliers of an exact Hellinger fit, so that its bandwidth and lattice come from the other rows."""

import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.methods.hellinger.reach import find_reach, has_lonely_rows
from semimix_jax.runtime.executables import compiled


def with_outliers_aside(job: Job, given: State) -> Job:
    """The job without the rows that are far from every component. `given` are starting values, in standard units."""
    if job.program.method != "mphd" or not has_lonely_rows(job.program.problem):
        return job
    reach = job.run(_pilots, job.program, given)
    return job.with_setup(reach=reach).with_dataset(job.dataset) if np.isfinite(reach).any() else job


@compiled
def _pilots(program: Program, given: State) -> Array:
    return find_reach(program.estimator.structure, program.problem, given)
