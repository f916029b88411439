"""The JAX settings that our code is written for. They hold within our calls, whatever the caller has set."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from semimix_jax.numerics.policy import imposed, policy

_Function = TypeVar("_Function", bound=Callable[..., object])


@contextlib.contextmanager
def _while_tracing() -> Iterator[None]:
    with (
        jax.default_matmul_precision("highest"),  # which accelerators do not give float32 by default
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def own_settings(double: bool, device: jax.Device | str | None) -> Iterator[None]:
    """The scope of an eager entry point. NaN marks missing values inside it, and keys are raw Threefry ones."""
    with (
        _while_tracing(),
        jax.enable_x64(double),
        jax.default_device(device),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
    ):
        yield


def present_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """What lets another thread enter the scope that this one is in."""
    double, device, chosen = is_double(), jax.config.values["jax_default_device"], policy()

    @contextlib.contextmanager
    def scope() -> Iterator[None]:
        with own_settings(double, device), imposed(chosen):
            yield

    return scope


def is_double() -> bool:
    """Whether JAX computes in float64 here."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def within_settings(function: _Function) -> _Function:
    """For what is traced under the caller's transforms. A derivative's rule needs it, since JAX traces that later."""

    @functools.wraps(function)
    def wrapped(*args: object) -> object:
        with _while_tracing():
            return function(*args)

    return wrapped  # type: ignore[return-value]


def traceable(function: _Function) -> _Function:
    """`jax.jit` for what runs under the caller's transforms, and so at the caller's precision."""
    return jax.jit(within_settings(function))  # type: ignore[return-value]
