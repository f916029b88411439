"""Residuals for checking a model with a `Symmetric`, which claims symmetry and no shape."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.ask import rowwise
from semimix_jax.ask.residuals import RowTails, tails_of
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.data.dataset import Dataset
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.hellinger.density import SymmetricDensity
from semimix_jax.methods.hellinger.tabulated import Tabulated


def _by_shape(program: Program, evaluation: Evaluation, key: Array) -> Float[Array, "rows _"]:
    """The parametric components' two tails; then each `Symmetric`'s chance, residual and membership."""
    y, tails, others = program.problem.rows.filled, jnp.zeros((2, 1)), []
    for c, (chance, part) in enumerate(zip(evaluation._labelling.predicted, evaluation.distributions)):
        if isinstance(part, Tabulated):
            others += [chance, y - part.center, evaluation.memberships[c]]
        else:
            tails += chance * jnp.stack(jnp.broadcast_arrays(*part.tails(y), y)[:2])
    return jnp.stack(jnp.broadcast_arrays(*tails, *others), axis=1)


def unsmoothed_tails(estimate: Estimate, rows: Dataset, weights: Float[np.ndarray, " rows"]) -> RowTails:
    """`tails_of` the fitted rows, with the mirrored residuals of each `Symmetric` in place of their kernel estimate.

    What a kernel does to an edge or a peak is no misfit.
    """
    tails, densities = tails_of(estimate, rows), estimate.job.structure.densities
    shapes = {c: u.name for u in densities if isinstance(u.form, SymmetricDensity) for c, _ in u.uses}
    if not shapes:
        return tails
    lower, upper, *others = np.nan_to_num(rowwise.on_dataset(estimate, _by_shape, rows).T)
    chances, gaps, memberships = np.reshape(others, (len(shapes), 3, -1)).swapaxes(0, 1)
    for name in set(shapes.values()):
        own = [shapes[c] == name for c in sorted(shapes)]
        ranks = np.unique(np.abs(gaps[own]).ravel(), return_inverse=True)[1]
        masses = np.bincount(ranks, (weights * memberships[own]).ravel())
        # The share that lies further out on one side. Ties count half, and one more case lies beyond all.
        beyond = ((masses[::-1].cumsum()[::-1] - masses / 2 + 0.5) / (2 * masses.sum() + 2))[ranks]
        below = np.where(gaps[own] < 0, beyond := beyond.reshape(gaps[own].shape), 1 - beyond)
        lower, upper = lower + np.sum(chances[own] * below, axis=0), upper + np.sum(chances[own] * (1 - below), axis=0)
    return tails._replace(lower=lower, upper=upper)
