"""The degrees of freedom that AIC and BIC charge for when rows are dependent within clusters.

A cluster pulls the estimate towards itself, and so flatters the likelihood by its score times its influence. The sum of
those is the trace in Takeuchi's criterion (Konishi & Kitagawa, 1996; Lumley & Scott, 2015). For independent rows it is
about the number of parameters, and a parameter that rests on shared shocks counts many times.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from semimix_jax.core.cases import Cases
from semimix_jax.core.layout import Layout
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.pipeline import Inference
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.runtime.executables import compiled_once


def optimism(inference: Inference) -> Scalar:
    """Only what counts as a parameter has a part in it. Random effects, which are integrated out, have none."""
    (program, state), clusters = inference.fit, inference.options.cases
    structure, positions = program.estimator.structure, Layout.of_state(state).positions
    fitted = tuple(u.name for u in structure.unknowns if u.form.count(u, 1))
    if not fitted:
        return 0.0
    units, influences = inference.cluster_influences()
    scores = _scores(inference.fit, clusters, fitted)
    xp = namespace(influences)
    products = (influences[:, positions[name].ravel()] * scores[name][:, units].T for name in fitted)
    return sum(xp.nansum(own) for own in products)


@compiled_once
def _scores(fit: Solved, clusters: Cases, names: tuple[str, ...]) -> dict[str, Float[Array, "entries clusters"]]:
    program, state = fit
    layout, weights = Layout.of({name: state[name] for name in names}), program.problem.rows.weights

    def by_cluster(x: Array) -> Array:
        log_density = program.evaluate(state | layout.unflatten(x)).log_density
        return jnp.asarray(clusters.totals(jnp.where(weights > 0, weights * log_density, 0)))

    _, push = jax.linearize(by_cluster, layout.flatten(state))
    found = layout.unflatten(jax.lax.map(push, jnp.eye(layout.size)))
    return {name: own.reshape(-1, own.shape[-1]) for name, own in found.items()}
