"""How much likelihood a fit would lose with one component fewer."""

import itertools

import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.maximise import maximise
from semimix_jax.estimators.parts import Fitted
from semimix_jax.estimators.scene import weighted_sum
from semimix_jax.language.numerics import ratio


def merge_loss(fitted: Fitted) -> dict[str, Array]:
    """The two alike components that overlap most, and the loss from merging them with one M-step.

    A full refit would lose less, so a small loss is firm evidence that one of the two is spare.
    """
    scene, posterior = fitted.scene, jnp.stack(fitted.expectation_step[1])
    weights = scene.frame.weights
    pairs = jnp.array([pair for group in scene.structure.alike for pair in itertools.combinations(group, 2)])
    roots = jnp.sqrt(posterior * ratio(weights, (posterior @ weights)[:, None]))
    pair = pairs[jnp.argmax((roots @ roots.T)[pairs[:, 0], pairs[:, 1]])]
    shares = weights * posterior.at[pair].set(posterior[pair].mean(axis=0))
    merged = maximise(scene, fitted.state, list(shares), scene.structure.formulas)
    log_likelihood = weighted_sum(weights, scene.expect(scene.values(merged))[0])
    return {"closest_pair": pair, "merge_loss": fitted.log_likelihood() - log_likelihood}
