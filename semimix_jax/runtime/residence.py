"""Arrays of series that stay on an accelerator between calls, for as long as it has room for them."""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from semimix_jax.compiler.devices import Placement

_on_devices: "weakref.WeakSet[Resident]" = weakref.WeakSet()


class Resident:
    """Arrays with a first axis of series. The host keeps its own, so the device's copy can be dropped at any time.

    With several devices there is no such copy, since a series goes to whichever has room for it in a call.
    """

    def __init__(self, arrays: PyTree, placement: Placement) -> None:
        self.on_host, self._on_device = arrays, None
        if placement.policy.has_own_memory and len(placement.devices) == 1:
            try:
                self._on_device = jax.block_until_ready(jax.device_put(arrays, placement.devices[0]))
                _on_devices.add(self)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise

    @property
    def nearest(self) -> PyTree:
        """The device's copy, if there is one."""
        return self.on_host if (on_device := self._on_device) is None else on_device

    @property
    def device_bytes(self) -> int:
        return sum(array.nbytes for array in jax.tree.leaves(self._on_device))

    def take(self, members: np.ndarray) -> PyTree:
        on_device = self._on_device
        return taken(self.on_host, members) if on_device is None else _gathered(on_device, members)

    def release(self) -> None:
        self._on_device = None
        _on_devices.discard(self)


def taken(arrays: PyTree, members: np.ndarray) -> PyTree:
    """Some series, on the host. A slice saves a copy."""
    at: Any = slice(members[0], members[-1] + 1) if (np.diff(members) == 1).all() else members
    return jax.tree.map(lambda array: array[at], arrays)


@jax.jit
def _gathered(arrays: PyTree, members: np.ndarray) -> PyTree:
    return jax.tree.map(functools.partial(jnp.take, indices=members, axis=0, mode="clip"), arrays)


def release_all() -> bool:
    """Drop every copy on a device, and say whether there was any."""
    residents = list(_on_devices)
    for resident in residents:
        resident.release()
    return bool(residents)


def is_out_of_memory(error: jax.errors.JaxRuntimeError) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
