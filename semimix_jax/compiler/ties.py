"""Rows that are equal in everything, merged on the host: a row with a case weight of 3 is three equal rows.

Ties are found afresh from a problem's own rows whenever they are wanted, so no change of those can leave them stale.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import MOST_ROWS_TO_SEARCH, MixingSetup, Problem
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.safe import is_traced

_LEAST_GAIN = 4  # the rows must shrink by this factor


class Ties(NamedTuple):
    """Each row's place among the distinct rows, and a row that stands for each of those."""

    places: Int[np.ndarray, " rows"]
    examples: Int[np.ndarray, " distinct"]

    @classmethod
    def of(cls, program: Program) -> "Ties | None":
        """None unless the rows are many, independent and mostly tied. A trace cannot count the distinct ones."""
        problem = program.problem
        rows, count = problem.rows, len(problem.rows.y)
        if count <= MOST_ROWS_TO_SEARCH or is_traced(*jax.tree.leaves(program)):
            return None
        # Whatever else is held by row, as a chain's links or a recursion's visits are, tells equal rows apart.
        rest = _with_folds(problem._replace(rows=rows.links), None)
        if any(np.shape(leaf)[-1:] == (count,) for leaf in jax.tree.leaves(rest)):
            return None
        # Of a weight below 1 the jackknife takes all, so only whole ones can be added up.
        if np.any(np.asarray(rows.frequency) % 1):
            return None
        places = np.zeros(count, np.int64)
        for leaf in jax.tree.leaves(rows._replace(frequency=rows.frequency > 0)):
            for column in np.reshape(np.asarray(leaf), (-1, count)):
                codes, values = pd.factorize(column, use_na_sentinel=False)
                if _LEAST_GAIN * len(values) > count:
                    return None
                places, found = pd.factorize(places * len(values) + codes)
                if _LEAST_GAIN * len(found) > count:
                    return None
        examples = np.zeros(padded_size(len(found)), int)
        examples[places] = np.arange(count)
        return cls(places, examples)

    def merged(self, program: Program) -> Program:
        """The program on the distinct rows. It has no sample for starts."""
        problem, weights = jax.tree.map(np.asarray, program.problem), np.asarray(program.problem.rows.frequency)
        frequency, is_real = self.totals(weights), pad_rows(np.ones(self.places.max() + 1, bool), False)
        merged = problem.on_rows(self.examples, 1.0)
        merged = merged.with_rows(frequency=frequency, present=merged.rows.present & is_real)
        if isinstance(problem.setup, MixingSetup) and problem.setup.folds is not None:
            held_out = np.stack([self.totals(weights * shares) for shares in problem.setup.folds])
            merged = _with_folds(merged, held_out / np.maximum(frequency, 1))
        return program.with_problem(merged._replace(sample=problem.sample[:1], sample_share=problem.sample_share[:1]))

    def totals(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " distinct"]:
        return np.bincount(self.places, values, len(self.examples))


def _with_folds(problem: Problem, folds: Any) -> Problem:
    return problem.with_setup(folds=folds) if isinstance(problem.setup, MixingSetup) else problem
