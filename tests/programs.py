"""Counting, solving and exporting programs."""

import contextlib

import equinox as eqx
import jax
import numpy as np


@contextlib.contextmanager
def traces():
    found = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_trace_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@jax.jit
def solved_params(program):
    solution = program.solve(program.init(jax.random.key(0)))
    return program.params(solution.state), solution.converged


def assert_lowers(function, *arguments):
    """The arrays among the arguments are traced, in float32 as a TPU needs."""
    arrays, static = eqx.partition(
        arguments, lambda leaf: isinstance(leaf, np.ndarray | np.generic | jax.Array | float)
    )
    leaves, tree = jax.tree.flatten(arrays)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*eqx.combine(tree.unflatten(leaves), static))))
    module = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves).mlir_module()
    assert "stablehlo.while" in module or "stablehlo.dot_general" in module
    assert "callback" not in module
    assert "f64" not in module.replace("loc(", "")
