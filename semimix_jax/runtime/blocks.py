"""A block of series as one program, split into what they share and what a `vmap` runs over."""

from collections.abc import Mapping
from types import EllipsisType

import equinox as eqx
import jax
import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.data.dataset import Dataset


def block_of(template: Job, arrays: Mapping[str, np.ndarray], members: np.ndarray | int | EllipsisType) -> Dataset:
    """Some of a stack of series, or with an integer one of them, or with `...` all."""
    at: np.ndarray | int | EllipsisType | slice = members
    if isinstance(members, np.ndarray) and members.ndim and (np.diff(members) == 1).all():  # a slice saves a copy
        at = slice(members[0], members[-1] + 1)
    return template.dataset.with_arrays({name: np.asarray(values[at], float) for name, values in arrays.items()})


def split(program: Program, template: Program) -> tuple[Program, Program]:
    """The shared leaves and the series' own, with None in place of the others. `eqx.combine` joins them."""
    problem = program.problem
    pattern = None if problem.rows.pattern is None else template.problem.rows.y
    links = None if problem.sample_links is None else template.problem.sample_links
    single = template.problem.with_rows(pattern=pattern)._replace(patterns=problem.patterns, sample_links=links)
    single_program = template.with_problem(single).with_estimator(program.estimator)
    is_shared = jax.tree.map(lambda new, old: np.ndim(new) <= np.ndim(old), program, single_program)
    return eqx.partition(program, is_shared)
