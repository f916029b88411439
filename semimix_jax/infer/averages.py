"""A quantity averaged over rows, under each of some edits of them; and then its differences from the first.

They are few numbers that depend on many rows, so their gradients are taken in reverse, in one pass over the rows.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.core.observations import weighted_sum
from semimix_jax.core.problem import State
from semimix_jax.infer.gradients import Jacobian, Linearisation, Tangent
from semimix_jax.infer.quantities import Quantity
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once


class Averages(NamedTuple):
    """On the host. For each edit, a function makes its blocks of rows in turn, so that memory holds only one."""

    quantity: Quantity
    edits: Sequence[Callable[[], Iterable[Program]]]

    def linearised(self, state: State) -> Linearisation:
        totals = np.array([sum(_totals(self.quantity, block, state) for block in blocks()) for blocks in self.edits])
        values, jacobian = _with_differences(totals)
        return Linearisation(values, Jacobian(jacobian), self)


class StackedAverages(NamedTuple):
    """Under a trace. The program's rows have a first axis of edits."""

    quantity: Quantity
    edited: Program

    def linearised(self, state: State) -> Linearisation:
        totals = on_each_edit(lambda rows: _totals(self.quantity, rows, state), self.edited)
        values, jacobian = _with_differences(totals)
        return Linearisation(values, Tangent(lambda changes: changes @ jacobian.T, jacobian.shape[1]), self)


def on_each_edit(function: Callable[[Program], Array], edited: Program) -> Array:
    problem = edited.problem
    return jax.lax.map(lambda rows: function(edited.with_problem(problem._replace(rows=rows))), problem.rows)


@compiled_once
def _totals(quantity: Quantity, rows: Program, state: State) -> Float[Array, " totals"]:
    """The rows' weight, the weighted total of the quantity, and then its gradient."""
    layout, weights = Layout.of_state(state), rows.problem.rows.weights

    def total(entries: Array) -> Array:
        return weighted_sum(weights, quantity(rows, layout.unflatten(entries)))

    value, gradient = jax.value_and_grad(total)(layout.flatten(state))
    return jax.numpy.hstack([weights.sum(), value, gradient])


def _with_differences(totals: Float[AnyArray, "edits totals"]) -> tuple[Any, Any]:
    """The values and their Jacobian."""
    averages = totals[:, 1:] / totals[:, :1]
    both = namespace(averages).concatenate([averages, averages - averages[0]])
    return both[:, 0], both[:, 1:]
