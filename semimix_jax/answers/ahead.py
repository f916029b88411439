"""Compiling what a summary and a plot will need while the solver itself compiles."""

import importlib

import numpy as np

from semimix_jax.answers import points
from semimix_jax.compiler.lowering import Job
from semimix_jax.inference import quantities
from semimix_jax.inference.estimate import Estimate
from semimix_jax.model.problem import State
from semimix_jax.runtime.executables import is_compiling
from semimix_jax.runtime.search import reports_memberships

# A larger job spends its time computing, and may well want no errors.
_MOST_ROWS, _LARGEST_STATE = 20_000, 2000


def prepare_answers(job: Job, state: State) -> None:
    """`state` gives only shapes."""
    structure, size = job.structure, sum(map(np.size, state.values()))
    if len(job.dataset) > _MOST_ROWS or not 0 < size <= _LARGEST_STATE or not job.program.estimator.is_resumable:
        return
    shape = (len(structure.names), len(job.program.problem.rows.y))
    with Estimate(
        job, state, (), np.zeros(shape) if reports_memberships(job.program) else None
    ).inference() as inference:
        inference.prepare()
    if structure.smoothers or job.program.problem.rows.designs:
        smoothers = job.program.problem.smoothers
        along = job.on(
            points.typical_rows(job.dataset, len(smoothers[0].grid) if smoothers else points.LINE_POINTS, {})
        )
        quantities.linearise.prepare(quantities.mean_of(structure, 0), along, state)
    for module in ("scipy.special", "matplotlib.figure"):  # slow imports, in time that would be spent waiting
        if is_compiling():
            importlib.import_module(module)
