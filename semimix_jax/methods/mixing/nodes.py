"""The rows' densities at the nodes of a mixing density, and the steps of EM that need nothing else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.observations import weighted_sum
from semimix_jax.numerics.safe import carried

_FEWEST_NODES_IN_A_PEAK = 1.25  # a normal likelihood has this many if its sd is half the spacing
_KNOTS = 16  # after 500 steps, standard errors are then within 1% of those from every step
_FAINT = 1e-30


class Kernels(NamedTuple):
    """Each row's density at each node, divided by exp(`log_scale`) so that its largest is 1.

    In a group, each row has the whole group's density, and a share of its weight.
    """

    matrix: Array
    log_scale: Array
    weights: Array

    def density(self, masses: Array) -> Array:
        return jnp.maximum(self.matrix @ masses, _FAINT)

    def ratios(self, masses: Array) -> Array:
        """Each node's likelihood ratio to the mixture, totalled over the rows."""
        return self.weights / self.density(masses) @ self.matrix

    def gradient(self, masses: Array) -> Array:
        """The mean likelihood ratio of each node to the mixture; at most 1 everywhere at the maximum."""
        return self.ratios(masses) / self.weights.sum()

    def log_likelihood(self, masses: Array) -> Array:
        return weighted_sum(self.weights, jnp.log(self.density(masses)) + self.log_scale)

    def unresolved_weight(self, nodes: int) -> Array:
        """That of the rows whose likelihood is a peak inside the grid that is narrower than its spacing."""
        heights = self.matrix[:, :nodes]
        is_inside = jnp.max(heights, axis=1) > jnp.maximum(heights[:, 0], heights[:, -1])
        is_narrow = heights.sum(axis=1) < _FEWEST_NODES_IN_A_PEAK * jnp.max(heights, axis=1)
        return jnp.sum(self.weights * (is_inside & is_narrow))


def after_steps(kernels: Kernels, first: Float[Array, " nodes"], count: Int[Array, ""]) -> Float[Array, " nodes"]:
    """The masses after `count` steps of EM, with a first derivative in `kernels` that does not pass through them.

    A step adds log g(m) to log m, with g the `Kernels.gradient`. So a change in the kernels moves the last log m by
    Σₜ Pₜ · δ log g(mₜ), where Pₜ carries a change from step t to the end. The path bends ever more slowly, so log g is
    differentiated at a few knots and interpolated between them. Up to `_KNOTS` steps, each is a knot.
    """
    fixed, places = jax.lax.stop_gradient(kernels), jnp.arange(_KNOTS)
    knots = jnp.maximum(places, jnp.round(count ** (places / (_KNOTS - 1))).astype(places.dtype) - 1)
    spans = jnp.minimum(jnp.stack([knots, jnp.append(knots[1:], knots[-1] + 1)], axis=1), count)

    def to_next_knot(masses: Array, span: Array) -> tuple[Array, Array]:
        return jax.lax.fori_loop(span[0], span[1], lambda _, m: m * fixed.gradient(m), masses), masses

    last, path = jax.lax.scan(to_next_knot, first, spans)
    gains = jnp.log(jax.vmap(kernels.gradient)(path) + _FAINT)
    return last * (1 + jnp.einsum("kij,kj->i", _reach(fixed, path, spans), gains - jax.lax.stop_gradient(gains)))


def _reach(
    kernels: Kernels, path: Float[Array, "knots nodes"], spans: Int[Array, "knots 2"]
) -> Float[Array, "knots nodes nodes"]:
    """For each knot, Σₜ Pₜ times the knot's share in step t. `spans` are the steps from each knot to the next."""
    identity = jnp.eye(path.shape[1])

    def to_earlier_knot(later: Any, knot: tuple[Array, Array]) -> tuple[Any, Array]:
        masses, (begin, end) = knot
        scaled = kernels.matrix / kernels.density(masses)[:, None]
        ratios = kernels.weights[:, None] * scaled
        slopes = -(ratios.T @ (scaled * masses)) / (ratios.sum(axis=0)[:, None] + _FAINT)  # ∂ log g / ∂ log m

        def step_back(taken: Array, sums: Any) -> Any:
            """Pₜ₋₁ = Pₜ (I + ∂ log g / ∂ log m), with the slopes interpolated linearly in log(t + 1)."""
            share = jnp.log((end - taken) / (begin + 1)) / jnp.log((end + 1) / (begin + 1))
            return sums._replace(
                p=sums.p + sums.p @ ((1 - share) * slopes + share * later.slopes),
                of_this_knot=sums.of_this_knot + (1 - share) * sums.p,
                of_later_knot=sums.of_later_knot + share * sums.p,
            )

        first = carried(p=later.p, of_this_knot=0 * identity, of_later_knot=later.total)
        sums = jax.lax.fori_loop(0, end - begin, step_back, first)
        return later._replace(p=sums.p, slopes=slopes, total=sums.of_this_knot), sums.of_later_knot

    at_the_end = carried(p=identity, slopes=0 * identity, total=0 * identity)
    at_the_start, of_next = jax.lax.scan(to_earlier_knot, at_the_end, (path, spans), reverse=True)
    return jnp.concatenate([at_the_start.total[None], of_next[:-1]])
