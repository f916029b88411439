"""Running one function over many inputs: in `vmap`-ed blocks of bounded memory, on all local devices."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from semimix_jax.compiler.feasibility import cells_per_step
from semimix_jax.compiler.program import Program, compiled
from semimix_jax.estimators.mixing import MixingEstimator
from semimix_jax.language.errors import ModelError
from semimix_jax.language.forms import is_number

DEFAULT_MEMORY = 2**29
# Larger blocks gain nothing on a CPU, where they leave the cache.
_LARGEST_CPU_BLOCK = 256
_LIVE_ARRAYS = 12
_BLOCKS_IN_FLIGHT = 2


def block_size(program: Program, count: int, memory: float, copies: int = 1, *, own_kernel: bool = False) -> int:
    """How many of `count` problems to solve at once: a power of two for each device, so few sizes compile.

    Each problem is solved `copies` times over, and with `own_kernel` builds its own kernel matrix.
    """
    if not is_number(memory) or memory <= 0:
        raise ModelError(f"memory must be a positive number of bytes, such as 2e9; got {memory!r}.")
    problem, estimator = program.problem, program.estimator
    cells = cells_per_step(estimator, problem) * (2 if isinstance(estimator, MixingEstimator) else _LIVE_ARRAYS)
    for smoother in problem.smoothers:
        cells += 40 * len(smoother.grid) * len(estimator.structure.unknowns)
        if own_kernel or smoother.follows is not None:
            cells += 2 * len(smoother.grid) * (smoother.bins or len(problem.rows.y))
    devices = jax.local_device_count()
    fitting = max(1, int(memory // (8 * cells * copies * devices * _BLOCKS_IN_FLIGHT)))
    if jax.default_backend() == "cpu":
        fitting = min(fitting, max(1, _LARGEST_CPU_BLOCK // copies))
    return devices * min(1 << (fitting.bit_length() - 1), 1 << (-(-count // devices) - 1).bit_length())


@compiled("function")
def _on_devices(function: Callable[..., Any], shared: Any, block: Any) -> Any:
    mapped = jax.vmap(function, (None, 0))
    if jax.local_device_count() == 1:
        return mapped(shared, block)
    # Each device runs its own loop; plain sharding would make them meet at every step.
    mesh, split = Mesh(np.array(jax.local_devices()), ("block",)), PartitionSpec("block")
    return jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)(
        shared, block
    )


def in_blocks(
    function: Callable[..., Any], shared: Any, inputs: Callable[[np.ndarray], Any], which: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the members of each block of `which`, and `function(shared, inputs(members))` for them on the host.

    A short block repeats its last member. Two blocks are in flight, so the host prepares one while the other runs.
    """
    shared = jax.device_put(shared) if jax.local_device_count() == 1 else shared
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(members: np.ndarray) -> tuple[np.ndarray, Any]:
        with jax.enable_x64(double):  # the caller's precision is local to its thread
            result = _on_devices(function, shared, inputs(np.pad(members, (0, size - len(members)), mode="edge")))
            return members, jax.tree.map(lambda array: np.asarray(array)[: len(members)], result)

    first, *rest = (which[start : start + size] for start in range(0, len(which), size))
    yield run(first)  # alone, so that it is compiled once
    with ThreadPoolExecutor(_BLOCKS_IN_FLIGHT) as threads:
        yield from threads.map(run, rest)


def progress_bar(total: int, label: str, shown: bool | None) -> Any:
    """A bar that by default appears only for a job that lasts, in a terminal or a notebook."""
    from tqdm import tqdm

    wanted = (
        shown if shown is not None else (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    )
    return tqdm(total=total, desc=label, disable=not wanted, delay=0 if shown else 2, leave=bool(shown))
