"""Running one function over many inputs: in `vmap`-ed blocks of bounded memory, on all local devices."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from semimix_jax.compiler.memory import BLOCKS_IN_FLIGHT
from semimix_jax.numerics.settings import is_double, own_settings
from semimix_jax.runtime.executables import Compiled
from semimix_jax.runtime.threads import ONE_BLAS_THREAD, map_on_threads

_Input = TypeVar("_Input")
_Result = TypeVar("_Result")


def _mapped(function: Callable[..., PyTree], shared: PyTree, block: PyTree, in_turn: bool = False) -> PyTree:
    """With `in_turn` the members are a loop on the device, for work that is large enough by itself."""

    def over(shared: PyTree, part: PyTree) -> PyTree:
        one = functools.partial(function, shared)
        return jax.lax.map(one, part) if in_turn else jax.vmap(one)(part)

    if jax.local_device_count() == 1:
        return over(shared, block)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, part: PyTree) -> PyTree:
        return over(eqx.combine(arrays, static), part)

    # Each device runs its own loop; plain sharding would make them meet at every step.
    mesh, split = Mesh(np.array(jax.local_devices()), ("block",)), PartitionSpec("block")
    return jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)(
        arrays, block
    )


_run_block = Compiled(_mapped, calls=16)  # one for each block of a large batch


class Block(NamedTuple):
    """Inputs that bring their own part to share."""

    shared: PyTree
    each: PyTree


def in_blocks(
    function: Callable[..., PyTree],
    shared: PyTree,
    inputs: Callable[[np.ndarray], PyTree],
    which: np.ndarray,
    size: int,
    *,
    in_turn: bool = False,
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield the members of each block of `which`, and `function(shared, inputs(members))` for them on the host.

    A short block repeats its last member. Two blocks are in flight, so the host prepares one while the other runs.
    """

    def run(members: np.ndarray) -> tuple[np.ndarray, PyTree]:
        block = inputs(np.pad(members, (0, size - len(members)), mode="edge"))
        arguments = block if isinstance(block, Block) else (shared, block)
        result = _run_block(function, *arguments, in_turn)
        return members, jax.tree.map(lambda array: array[: len(members)], result)

    with ONE_BLAS_THREAD:  # LAPACK is given small matrices, and each block has a thread of its own
        yield from side_by_side(run, [which[start : start + size] for start in range(0, len(which), size)])


def side_by_side(function: Callable[[_Input], _Result], inputs: list[_Input]) -> Iterator[_Result]:
    """`map` on two threads, at the caller's precision."""
    double = is_double()

    def within_settings(one: _Input) -> _Result:
        with own_settings(double):  # they are local to a thread
            return function(one)

    return map_on_threads(within_settings, inputs, BLOCKS_IN_FLIGHT)
