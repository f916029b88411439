"""The way back from what a batch keeps of a series to its program and its state."""

from dataclasses import replace
from typing import Any

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.compiler.portable import import_state
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import INDEX, HellingerSetup, Solution, State
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import Dataset
from semimix_jax.errors import DataError
from semimix_jax.methods.kernels.portable import has_rules, with_recorded_smoothers
from semimix_jax.runtime.search import Report, examine

_NEEDED = ("state/", "bandwidth/", "lattice", "reach")


def to_restore(record: Arrays) -> Arrays:
    """The entries that `restored` reads."""
    return {name: own for name, own in record.items() if name.startswith(_NEEDED) or name == f"grid/{INDEX}"}


def recorded_state(record: Arrays) -> dict[str, Any]:
    return {name.removeprefix("state/"): value for name, value in record.items() if name.startswith("state/")}


def restored(
    program: Program, record: Arrays, rules: tuple[bool, ...], *, is_final: bool = True
) -> tuple[Program, State]:
    """One series' program and state as recorded. `rules` says which bandwidths are its own."""
    if "lattice" in record:
        reach = record.get("reach", program.problem.lattice.reach)
        setup = HellingerSetup._make([*record["lattice"], np.int32(-1), reach])
        program = program.with_problem(program.problem._replace(setup=setup))
    state = import_state(program, recorded_state(record))
    return with_recorded_smoothers(program, state, record, rules, is_final=is_final), state


def series_as_a_fit(template: Job, series: Dataset, record: Arrays) -> tuple[Job, Report]:
    """One series as its own fit would be, from its rows and its record."""
    record = {name: np.asarray(values, float) for name, values in record.items()}
    template = template.with_setup(reach=record["reach"]) if "reach" in record else template
    job = template.with_dataset(series)
    program, state = restored(job.program, record, has_rules(job))
    try:
        offsets = doubts_about_offsets(job.model, job.dataset)
    except DataError as refusal:  # the batch as a whole has passed
        offsets = (str(refusal),)
    job = replace(job, program=program, notes=(*job.notes, *offsets))
    solution = Solution(state, np.bool_(record["converged"]), np.int32(record["steps"]))  # type: ignore[arg-type]
    return job, job.run(examine, program, solution)
