"""Functions whose Jacobian is small, and so is better formed once than passed through along each of many directions."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from semimix_jax.numerics.settings import within_settings

# From a function of some arrays, their values and their changes, to its result and the change in that.
_Rule = Callable[[Callable[..., PyTree], Sequence[Array], Sequence[Array]], tuple[PyTree, PyTree]]


def by_partials(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a function that takes each element on its own. An argument is a number, or has the shape of the results."""

    def rule(of: Callable[..., PyTree], arrays: Sequence[Array], changes: Sequence[Array]) -> tuple[PyTree, PyTree]:
        def along(direction: Array) -> tuple[PyTree, PyTree]:
            return jax.jvp(of, arrays, [share + jnp.zeros_like(array) for share, array in zip(direction, arrays)])

        values, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(arrays)))
        # Or they would be fused with the products, and computed again for each direction.
        partials = jax.lax.optimization_barrier(partials)
        return values, jax.tree.map(lambda each: sum(p * change for p, change in zip(each, changes)), partials)

    return _with_rule(function, rule)


def by_gradients(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that gives a short vector."""

    def rule(of: Callable[..., Array], arrays: Sequence[Array], changes: Sequence[Array]) -> tuple[Array, Array]:
        values, pull = jax.vjp(of, *arrays)
        gradients = jax.vmap(pull)(jnp.eye(len(values)))
        return values, sum(jnp.tensordot(g, change, change.ndim) for g, change in zip(gradients, changes))  # type: ignore[return-value]

    return _with_rule(function, rule)


def _with_rule(function: Callable[..., PyTree], rule: _Rule) -> Callable[..., PyTree]:
    """The function, differentiated by `rule` in those of its arrays that change. It must close over none that do."""

    def with_derivative(*args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)

        def of_leaves(*leaves: Array) -> PyTree:
            return function(*jax.tree.unflatten(tree, leaves))

        def derivative(leaves: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

            def of_moving(*arrays: Array) -> PyTree:
                return of_leaves(*(dict(enumerate(leaves)) | dict(zip(moving, arrays))).values())

            return rule(of_moving, [leaves[k] for k in moving], [changes[k] for k in moving])

        differentiable = jax.custom_jvp(of_leaves)
        differentiable.defjvp(within_settings(derivative), symbolic_zeros=True)
        return differentiable(*leaves)

    return with_derivative
