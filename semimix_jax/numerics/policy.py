"""All that depends on the kind of device. It shapes how the work is laid out, and never what is computed."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.custom_batching import sequential_vmap


class Policy(NamedTuple):
    """How much to do at once. A CPU wants blocks that stay in its cache, and an accelerator enough to fill it.

    Attributes:
        solves: The most series, starts or replicates that are solved side by side.
        takes_turns: Whether series that are much work by themselves go one after another.
        longest_loop: The most steps of a chain that are taken one by one. A blocked scan is more to compile.
        cells: The numbers in a block of rows, with all its columns or grid points.
        rows: The rows in a block whose columns are few.
        kernel_rows: The rows in a block that meets a whole grid.
        points: The grid points in a block that meets all the rows.
        moves: The cases that are left out side by side.
        directions: The derivatives that are taken side by side.
        has_own_memory: Whether data have to be copied to the device, and are worth leaving there.
    """

    solves: int
    takes_turns: bool
    longest_loop: int
    cells: int
    rows: int
    kernel_rows: int
    points: int
    moves: int
    directions: int
    has_own_memory: bool

    def for_heavy_work(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, which under `vmap` takes the series in turn if the policy does."""
        return sequential_vmap(function) if self.takes_turns else function


CPU = Policy(
    solves=256,
    takes_turns=True,
    longest_loop=2304,
    cells=2**18,
    rows=2048,
    kernel_rows=600,
    points=4,
    moves=32,
    directions=320,
    has_own_memory=False,
)
ACCELERATOR = Policy(
    solves=2**16,
    takes_turns=False,
    longest_loop=0,
    cells=2**24,
    rows=2**16,
    kernel_rows=2**15,
    points=20,
    moves=256,
    directions=2048,
    has_own_memory=True,
)

_imposed = jax.make_user_context(None)  # JAX keeps traces apart by it


def platform() -> str:
    """That of the device on which JAX computes by default here."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device)


def policy() -> Policy:
    return policy_for(platform())


def policy_for(platform: str) -> Policy:
    return _imposed.value or (CPU if platform == "cpu" else ACCELERATOR)


def imposed(chosen: Policy) -> contextlib.AbstractContextManager[None]:
    """A scope in which every device has one policy, so that a CPU can run the code of an accelerator."""
    return _imposed(chosen)
