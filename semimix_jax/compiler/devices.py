"""Where a job runs, and how much memory it may take there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax

from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.errors import ModelError, is_number
from semimix_jax.numerics.policy import Policy, policy_for

# As users give it: "auto", the name of a platform, a JAX device, or a list of them.
DeviceChoice: TypeAlias = "str | jax.Device | Sequence[str | jax.Device]"

AUTO = "auto"
HOST_MEMORY, HOST_LIMIT = 2**29, 4e9  # bytes: to work in, and beyond which a job is refused
_WORKING_SHARE, _LIMIT_SHARE = 0.75, 0.9  # the same, of what an accelerator has free
# In responses. A smaller job takes a CPU about a second, which is less than an accelerator adds to its compiling.
_LARGE_BATCH, _LARGE_FIT = 2**18, 2**21


def device_names(choice: object) -> str:
    """A user's choice as text, which can be sent to another process: "auto", "gpu", or "gpu:0,gpu:2"."""
    devices: list[Any] = list(choice) if isinstance(choice, list | tuple) else [choice]
    if not devices or not all(isinstance(device, str | jax.Device) for device in devices):
        raise ModelError(
            f"device must be 'auto', a platform such as 'cpu' or 'gpu', a device from jax.devices(), or a list of such "
            f"devices; got {choice!r}."
        )
    names = (own.strip().lower() if isinstance(own, str) else f"{own.platform}:{own.id}" for own in devices)
    return ",".join(dict.fromkeys(names))


@dataclass(frozen=True)
class Placement:
    """The devices of a job. They are looked up on first use, and again in any process that it is sent to.

    Attributes:
        wanted: As `device_names` gives it.
        problems: How many series or replicates the job has, each of so many `rows`.
    """

    wanted: str
    problems: int = 1
    rows: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Placement, (self.wanted, self.problems, self.rows)

    def __str__(self) -> str:
        first, ids = self.devices[0], ", ".join(str(device.id) for device in self.devices)
        return f"{first.platform} {ids}" + f" ({first.device_kind})" * (first.device_kind != first.platform)

    @cached_property
    def devices(self) -> tuple[jax.Device, ...]:
        """A single fit has one."""
        refuse_if_forked()
        found = self._automatic() if self.wanted == AUTO else _named(self.wanted)
        return tuple(found[: self.problems])

    @property
    def policy(self) -> Policy:
        return policy_for(self.devices[0].platform)

    def memory(self, given: float | None = None) -> float:
        """The bytes to work in, over all its devices."""
        if given is None:  # a power of two, so that the sizes of blocks seldom change with what else is held
            return 2.0 ** math.floor(math.log2(_WORKING_SHARE * free)) if (free := self._free()) else HOST_MEMORY
        if not is_number(given) or given <= 0:
            raise ModelError(f"memory must be a positive number of bytes, such as 2e9; got {given!r}.")
        return given

    def limit(self) -> float:
        """The most bytes that one problem may need."""
        return _LIMIT_SHARE * free / len(self.devices) if (free := self._free()) else HOST_LIMIT

    def _free(self) -> float:
        """0 on a CPU, which keeps no count."""
        counts = [device.memory_stats() or {} for device in self.devices]
        return len(counts) * min(own.get("bytes_limit", 0) - own.get("bytes_in_use", 0) for own in counts)

    def _automatic(self) -> list[jax.Device]:
        if (default := jax.config.values["jax_default_device"]) is not None:
            return _on_platform(default) if isinstance(default, str) else [default]
        is_large = self.problems * self.rows >= (_LARGE_FIT if self.problems == 1 else _LARGE_BATCH)
        return ([] if is_large else _on_platform("cpu")) or jax.local_devices()


def _on_platform(platform: str) -> list[jax.Device]:
    """None if JAX lacks it. `JAX_PLATFORMS` can leave out even the CPU."""
    try:
        return jax.local_devices(backend=platform) if platform else []
    except RuntimeError:
        return []


def _named(names: str) -> list[jax.Device]:
    found = []
    for platform, _, number in (name.strip().partition(":") for name in names.split(",")):
        if not (own := [device for device in _on_platform(platform) if number in ("", str(device.id))]):
            available = device_names([*jax.local_devices(), *_on_platform("cpu")]).replace(",", ", ")
            raise ModelError(
                f"JAX has no device {names!r} here; it has {available}. Use device='auto', or for a GPU or a TPU "
                "install this package with the extra 'cuda', 'cuda12' or 'tpu'."
            )
        found += own
    if len({device.platform for device in found}) > 1:
        raise ModelError(f"The devices {names!r} are of several platforms, and a job runs on one. Choose among them.")
    return list(dict.fromkeys(found))
