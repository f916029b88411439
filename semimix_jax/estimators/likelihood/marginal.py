"""The likelihood with the random effects integrated out, by Laplace's approximation.

For effects b with the prior's precision S and the information H, it is ℓ(b̂) − b̂ᵀS b̂ / 2 − log |I + S⁻¹H| / 2. That is
exact for a Gaussian response. ℓ(b̂) alone cannot compare models, since b̂ absorbs whatever the rest of a model misses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.estimators.likelihood.parametric import suits_newton
from semimix_jax.estimators.steps.groupings import GroupedPredictors
from semimix_jax.estimators.steps.laplace import Likelihood, rounding_ridge
from semimix_jax.estimators.steps.tuning import Penalties
from semimix_jax.model.design_effects import observed_values
from semimix_jax.model.evaluation import Evaluation
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.arrow import Arrow, PenaltyMatrix, inverse_of
from semimix_jax.numerics.linear_algebra import eigh, whitening


def cost_of_effects(evaluation: Evaluation) -> Scalar:
    """What the marginal log-likelihood lacks of that at the fitted effects."""
    if not evaluation.structure.effects:
        return 0.0
    predictors, information = penalised_information(evaluation)
    penalties = Penalties(predictors, evaluation.problem, evaluation.state)
    first = predictors.ordinary_size
    dense, cross, blocks = information
    prior = penalties.matrix()
    of_effects = Arrow(dense[first:, first:], cross[:, first:], blocks)
    effects = [u.link.to_free(u, evaluation.state[u.name]).ravel() for u in predictors.formulas if u.grouping]
    x = jnp.concatenate([jnp.zeros(first), *effects])
    roughness = (penalties.distances(x) * penalties.pull(x))[first:].sum()
    return (roughness + _log_determinant(of_effects, prior._replace(dense=prior.dense[first:, first:]))) / 2


def penalised_information(evaluation: Evaluation) -> tuple[GroupedPredictors, Arrow]:
    """That about penalised terms and the coefficients beside them. Under EM it is that of the working regressions."""
    structure, state = evaluation.structure, evaluation.state
    if suits_newton(structure):
        likelihood = Likelihood(evaluation, state)
        return likelihood.predictors, likelihood.expanded(likelihood.coordinates.vector).information
    predictors = GroupedPredictors([u for u in structure.global_formulas if not structure.base_of(u).is_curve], state)
    bases = predictors.ordinary.unknowns
    curvatures = jnp.zeros((len(bases), len(bases), len(evaluation.frequency)))
    for base in dict.fromkeys(map(structure.base_of, structure.penalised)):
        own = np.flatnonzero([other == base for other in bases])
        between = base.link.penalty_between_predictors(base)[..., None]
        curvatures = curvatures.at[np.ix_(own, own)].set(between * observed_values(base, evaluation).information)
    designs = predictors.designs(evaluation.designs, evaluation.groups, evaluation.frequency)
    information = predictors.matrix(designs, curvatures)
    ridge = rounding_ridge() * evaluation.frequency.sum() * np.eye(predictors.dense_size)
    return predictors, information._replace(dense=information.dense + ridge)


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
