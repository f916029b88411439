"""Derivatives of functions that take each element of their arrays on its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree


def by_partials(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, whose derivative multiplies by its partial derivatives.

    Those are computed once. A pass along each of many directions then costs one product for each argument, however
    long the function. Every array among the arguments is a number or has the shape of the results.
    """

    def collapsed(*args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)

        def of_leaves(*leaves: Array) -> PyTree:
            return function(*tree.unflatten(leaves))

        def derivative(leaves: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

            def moved(by: Array) -> PyTree:
                return of_leaves(
                    *(leaf + by[moving.index(k)] if k in moving else leaf for k, leaf in enumerate(leaves))
                )

            values, partials = jax.vmap(
                lambda direction: jax.jvp(moved, (jnp.zeros(len(moving)),), (direction,)), out_axes=(None, 0)
            )(jnp.eye(len(moving)))
            # Or they would be fused with the products, and computed again for each direction.
            partials = jax.lax.optimization_barrier(partials)
            return values, jax.tree.map(lambda each: sum(p * changes[k] for p, k in zip(each, moving)), partials)

        with_derivative = jax.custom_jvp(of_leaves)
        with_derivative.defjvp(derivative, symbolic_zeros=True)
        return with_derivative(*leaves)

    return collapsed
