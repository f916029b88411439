"""The likelihood with the random effects integrated out, by Laplace's approximation.

For effects b with the prior's precision S and the information H, it is ℓ(b̂) − b̂ᵀS b̂ / 2 − log |I + S⁻¹H| / 2. That
is exact for a Gaussian response. ℓ(b̂) alone cannot compare models, since b̂ absorbs whatever the rest of a model
misses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.structure import Structure
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import Arrow, PenaltyMatrix, inverse_of
from semimix_jax.numerics.linear_algebra import eigh, whitening
from semimix_jax.solve.likelihood import Likelihood


def cost_of_effects(evaluation: Evaluation) -> Scalar:
    """What the marginal log-likelihood lacks of that at the fitted effects."""
    if not (effects := evaluation.structure.effects):
        return 0.0
    likelihood = Likelihood(evaluation)
    first = likelihood.predictors.ordinary_size
    dense, cross, blocks = likelihood.information_for_priors()
    precision = likelihood.priors.matrix()
    log_determinant = _log_determinant(
        Arrow(dense[first:, first:], cross[:, first:], blocks),
        precision._replace(dense=precision.dense[first:, first:]),
    )
    return likelihood.priors.penalty(likelihood.x, among=effects) + log_determinant / 2


def note_on_the_likelihood(structure: Structure) -> str:
    """What the summary adds to its line."""
    return ", with the effects integrated out" if structure.effects else ""


def _log_determinant(information: Arrow, prior: PenaltyMatrix) -> Scalar:
    """log |I + S⁻¹H|, over the levels' blocks and their Schur complement.

    A mixture's information can be negative, and the approximation then grows without bound. So that counts as none.
    """
    root = whitening(prior.block)
    total = _log_pivots(jnp.einsum("ej,jkl,fk->efl", root, information.blocks, root) + np.eye(len(root))[..., None])
    if not len(prior.dense):
        return total
    root = whitening(prior.dense)
    sizes, _ = eigh(root @ inverse_of(information, prior).reduced @ root.T)
    return total + jnp.log1p(jnp.maximum(sizes, 0)).sum()


def _log_pivots(blocks: Float[Array, "effects effects levels"]) -> Scalar:
    """The sum of their log determinants, by Gaussian elimination, with no pivot below 1."""
    total: Scalar = 0.0
    for _ in range(len(blocks)):
        pivot = jnp.maximum(blocks[0, 0], 1)
        total, blocks = total + jnp.log(pivot).sum(), blocks[1:, 1:] - blocks[1:, :1] * blocks[:1, 1:] / pivot
    return total
