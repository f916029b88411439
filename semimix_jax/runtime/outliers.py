"""Setting aside the outliers of an exact Hellinger fit, so that its bandwidth and lattice come from the other rows."""

import operator

import equinox as eqx
import jax
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.portable import import_state
from semimix_jax.compiler.program import Program
from semimix_jax.estimators.densities.outliers import find_reach, has_lonely_rows
from semimix_jax.model.problem import State
from semimix_jax.runtime.blocks import split
from semimix_jax.runtime.executables import compiled


def with_outliers_aside(job: Job, given: State) -> Job:
    """The job without the rows that are far from every component. `given` are starting values, in standard units."""
    return _with_reach(job, _reach_of(job, job.program, given)) if job.program.method == "mphd" else job


def with_outliers_of_each_aside(block: Job, template: Job, given: State) -> Job:
    """The same for a block of series. `given` is in the user's units."""
    if block.program.method != "mphd":
        return block
    shared, own = split(block.program, template.program)
    each = (eqx.combine(shared, jax.tree.map(operator.itemgetter(k), own)) for k in range(len(block.dataset.y)))
    return _with_reach(block, np.stack([_reach_of(block, series, import_state(series, given)) for series in each]))


def _reach_of(job: Job, program: Program, given: State) -> np.ndarray:
    problem = program.problem
    return job.run(_pilots, program, given) if has_lonely_rows(problem) else problem.lattice.reach


def _with_reach(job: Job, reach: np.ndarray) -> Job:
    return job.with_setup(reach=reach).with_dataset(job.dataset) if np.isfinite(reach).any() else job


@compiled
def _pilots(program: Program, given: State) -> Array:
    return find_reach(program.estimator.structure, program.problem, given)
