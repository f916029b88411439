"""Running one function over many inputs: in `vmap`-ed blocks of bounded memory, on all of a job's devices."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Bool, PyTree

from semimix_jax.compiler.memory import CALLS_IN_FLIGHT, Blocks
from semimix_jax.numerics.settings import present_settings
from semimix_jax.runtime import residence
from semimix_jax.runtime.executables import Compiled
from semimix_jax.runtime.threads import ONE_BLAS_THREAD, map_on_threads

_Input = TypeVar("_Input")
_Result = TypeVar("_Result")


def _over_a_block(one: Callable[[PyTree], PyTree], width: int, block: PyTree) -> PyTree:
    if width > 1:
        return jax.vmap(one)(block)
    # With no batch axis, loops need no masks.
    return jax.tree.map(lambda own: jnp.asarray(own)[None], one(jax.tree.map(lambda own: own[0], block)))


def _over_blocks(one: Callable[[PyTree], PyTree], width: int, each: PyTree, is_member: Bool[Array, " slots"]) -> PyTree:
    """One block after another. Those that hold only padding are skipped."""
    of_block = jax.jit(functools.partial(_over_a_block, one, width))
    if len(is_member) == width:
        return of_block(each)

    def unless_padding(block: PyTree, is_member: Array) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, block))
        return jax.lax.cond(is_member[0], of_block, lambda _: zeros, block)

    blocks = jax.tree.map(lambda own: own.reshape(len(own) // width, width, *own.shape[1:]), (each, is_member))
    found = jax.lax.map(lambda block: unless_padding(*block), blocks)
    return jax.tree.map(lambda own: own.reshape(len(is_member), *own.shape[2:]), found)


def _mapped(
    function: Callable[..., PyTree],
    devices: tuple[jax.Device, ...],
    width: int,
    shared: PyTree,
    each: PyTree,
    is_member: Array,
) -> PyTree:
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, each: PyTree, is_member: Array) -> PyTree:
        return _over_blocks(functools.partial(function, eqx.combine(arrays, static)), width, each, is_member)

    if len(devices) == 1:
        return on_device(arrays, each, is_member)
    # Each device runs its own loop; plain sharding would make them meet at every step.
    mesh, split = Mesh(np.array(devices), ("block",)), PartitionSpec("block")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
    )
    return sharded(arrays, each, is_member)


_run_blocks = Compiled(_mapped, calls=16, is_batch=True)


class Inputs(NamedTuple):
    """The two arguments of a function: what some members share, and what has a first axis of them."""

    shared: PyTree
    each: PyTree


def in_blocks(
    function: Callable[..., PyTree], inputs: Callable[[np.ndarray], Inputs], which: np.ndarray, blocks: Blocks
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield some members of `which` at a time, in order, with the function's results for them on the host.

    Two calls are in flight, so the inputs of one are copied while the other runs. If the device runs out of memory,
    what is left is done in smaller blocks.
    """

    def run(members: np.ndarray) -> tuple[np.ndarray, PyTree]:
        """Each device gets an equal part of the members, and then repeats of the last."""
        lengths = np.array([len(part) for part in np.array_split(members, len(blocks.devices))])
        is_member = (np.arange(blocks.width * blocks.turns) < lengths[:, None]).ravel()
        found = _run_blocks(function, blocks.devices, blocks.width, *inputs(members[is_member.cumsum() - 1]), is_member)
        kept = slice(len(members)) if len(blocks.devices) == 1 else is_member
        return members, jax.tree.map(lambda array: array[kept], found)

    with ONE_BLAS_THREAD:  # LAPACK is given small matrices, and each call has a thread of its own
        while len(which):
            try:
                for members, found in side_by_side(run, _calls(which, blocks)):
                    which = which[len(members) :]
                    yield members, found
            except jax.errors.JaxRuntimeError as error:
                if not residence.is_out_of_memory(error):
                    raise
                if not residence.release_all() and blocks.width * blocks.turns == 1:
                    raise MemoryError(
                        "The device ran out of memory on a single series or replicate. Free some of its memory, use "
                        "a smaller grid or fewer restarts, or fit with device='cpu'."
                    ) from error
                blocks = blocks.halved()


def _calls(which: np.ndarray, blocks: Blocks) -> list[np.ndarray]:
    """Whole blocks, dealt evenly, so that the calls in flight end together."""
    size = blocks.width * len(blocks.devices)
    count = math.ceil(len(which) / size)
    calls = min(count, CALLS_IN_FLIGHT * math.ceil(count / (blocks.turns * CALLS_IN_FLIGHT)))
    return np.split(which, size * (np.arange(1, calls) * count // calls))


def side_by_side(function: Callable[[_Input], _Result], inputs: list[_Input]) -> Iterator[_Result]:
    """`map` on two threads, at the caller's precision and on its device."""
    settings = present_settings()

    def within_settings(one: _Input) -> _Result:
        with settings():  # they are local to a thread
            return function(one)

    return map_on_threads(within_settings, inputs, CALLS_IN_FLIGHT)
