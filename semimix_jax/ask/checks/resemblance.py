"""Whether a series with gaps resembles its batch's template so closely that the checks of the data speak for both.

Those checks compare the sizes of some functions of the covariates over the rows in use. With Q an orthonormal basis of
the functions on the template's rows, and m marking the series' rows, any ratio of their squared sizes changes by at
most the least eigenvalue of Q · diag(m) · Qᵀ. So one small matrix clears a series on the device, and only those that it
does not clear are checked on the host.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.rank import has_terms_to_tell_apart
from semimix_jax.core.problem import Rows
from semimix_jax.data.dataset import Dataset
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.kernels.concurvity import MOST_CONCURVITY, concurvities, imitating_functions
from semimix_jax.methods.kernels.rank import compared_functions
from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.linear_algebra import eigh
from semimix_jax.numerics.padding import pad_rows

_LEAST_KEPT = 1e-4  # the checks of rank refuse ratios far below this
_SAFETY = 2.0  # concurvity is measured on each series' own ranks, which differ a little from the template's


class Witnesses(NamedTuple):
    """What a series must keep of its template's rows.

    Attributes:
        bases: Each Q, with the share of it that the series must keep in every direction.
        cells: For some designs by their numbers, in how many of the levels or stretches it must have rows; and on an
            axis of that length, how many there are.
    """

    bases: tuple[tuple[Float[Any, "functions rows"], float], ...]
    cells: dict[int, tuple[float, Any]]

    @classmethod
    def of(cls, template: Job) -> "Witnesses | None":
        """None if no check depends on the rows, or if the series have their own columns and so their own checks."""
        model, structure, dataset = template.model, template.structure, template.dataset
        if template.own or not (has_terms_to_tell_apart(model) or structure.has_terms_in_sums):
            return None
        rows, designs = dataset.take(dataset.used), designs_of(model)
        own = (
            design.witnesses(rows, transform) for design, transform in zip(designs, template.program.units.transforms)
        )
        bases = [(_orthonormal([*compared_functions(model, rows), *own], dataset), _LEAST_KEPT)]
        if shares := [found.share for found in concurvities(template, dataset)]:
            least = min(_SAFETY * (1 - MOST_CONCURVITY) / max(1 - max(shares), 1e-9), 1 - _LEAST_KEPT)
            bases.append((_orthonormal(list(imitating_functions(template, rows)), dataset), least))
        cells = {}
        for number, groups in enumerate(template.program.problem.rows.groups):
            if groups is not None:
                filled = len(np.unique(groups[: len(dataset)][dataset.used]))
                needed = min(filled, designs[number].width(dataset) * designs[number].level_count(dataset))
                cells[number] = float(needed), np.zeros(1 << int(groups.max()).bit_length())
        return cls(tuple(bases), cells)

    def are_kept_by(self, rows: Rows) -> Flag:
        """A penalised term also needs as many distinct values as it has functions, and a repeat of some level."""
        is_used = rows.weights > 0
        are_kept = jnp.all(jnp.array([eigh((basis * is_used) @ basis.T)[0][0] >= least for basis, least in self.bases]))
        for number, (needed, zeros) in self.cells.items():
            counts = jnp.asarray(zeros).at[rows.groups[number]].add(1.0 * is_used)
            are_kept &= (jnp.count_nonzero(counts) >= needed) & (counts.max() > 1)
        return are_kept


def _orthonormal(functions: list[np.ndarray], dataset: Dataset) -> Float[np.ndarray, "functions rows"]:
    """A basis of some functions of the rows in use, on the padded rows."""
    stacked = np.vstack(functions)
    stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
    basis = np.zeros((np.sum(sizes > 1e-9 * sizes[0]), len(dataset)))
    basis[:, dataset.used] = directions[: len(basis)]
    return pad_rows(basis, 0.0)
