"""Compiled programs on disk, under keys that a later process can form without tracing.

An entry is executable code, so the folder must be the user's own. Any failure here costs a recompile and no more.
"""

import atexit
import contextlib
import functools
import hashlib
import importlib
import importlib.metadata
import os
import pickle
import platform
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from semimix_jax.runtime import folders, sources, threads
from semimix_jax.runtime.keys import key_text

SWITCH = "SEMIMIX_NO_CACHE"
MOST_BYTES = 500_000_000  # some hundreds of models
_CHECKSUM_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "optax")
_TRIMMING_SHARE = 0.02  # of the time, while a user's own functions are compiled

_chosen: list[Path] = []
_next_trim = 0.0


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs in `folder`, and switch on JAX's persistent cache there too.

    The programs behind `fit` are kept in the user's cache folder without this. It adds those of your own `jit`, and
    changes JAX's settings for the whole process. The folder holds executable code, so use one that only you can write
    to: any other gets a warning, and nothing is read from it or written to it.

    Args:
        folder: Where to keep them; by default, in the user's cache folder. It is made if it does not exist.

    Returns:
        The folder, as an absolute path.

    Example:
        ```python
        folder = sm.enable_compilation_cache("compiled")
        ```
    """
    path = (folders.default_folder() if folder is None else Path(folder).expanduser()).absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    earlier, _chosen[:] = list(_chosen), [path]
    if not folders.is_private(path.stat()):
        if earlier:
            _keep_jax_out_of(earlier[0])  # which is no longer held to the bound
        _warn_once.cache_clear()
        _refuse(path)
        return path
    _point_jax_at(path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _bound_jaxs_entries()
    _trim_chosen()
    return path


def name_for(function: Callable[..., object], key: object) -> str | None:
    """A digest of all that determines a program, or None if that is unknown or a user's own code is among it."""
    if (text := key_text(key)) is None or (environment := _environment()) is None:
        return None
    return hashlib.sha256(f"{environment} {function.__module__}.{function.__name__} {text}".encode()).hexdigest()


def load(name: str) -> tuple[jax.stages.Compiled, PyTree] | None:
    """The executable and the shapes of its results, if a whole entry is there."""
    with contextlib.suppress(Exception):
        if (kept := folder()) is None or (serialiser := _serialiser()) is None:
            return None
        path = kept / (name + folders.SUFFIX)
        contents = folders.read_private(path) or b""
        checksum, payload = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(name.encode() + payload).digest():
            return None
        serialised, (platform_name, ids), tree, kinds = pickle.loads(payload)
        by_id = {device.id: device for device in jax.local_devices(backend=platform_name)}
        if b"lapack_" in serialised[0]:
            _load_lapack()
        with threads.FIRST_COMPILE.loading():
            executable = serialiser.deserialize_and_load(*serialised, platform_name, [by_id[k] for k in ids])
        with contextlib.suppress(OSError):
            os.utime(path)  # the least recently used go first
        return executable, tree.unflatten([np.broadcast_to(np.zeros((), kind), shape) for shape, kind in kinds])
    return None


def store(name: str, executable: Any, shapes: PyTree) -> None:
    with contextlib.suppress(Exception):
        if (kept := folder()) is None or (serialiser := _serialiser()) is None:
            return
        leaves, tree = jax.tree.flatten(shapes)
        own = executable.runtime_executable().local_devices()
        devices = own[0].platform, [device.id for device in own]
        kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
        payload = pickle.dumps((serialiser.serialize(executable), devices, tree, kinds))
        try:
            checksum = hashlib.sha256(name.encode() + payload).digest()
            folders.write_whole(kept / (name + folders.SUFFIX), checksum + payload)
        finally:
            folders.trim(kept, MOST_BYTES)


def folder() -> Path | None:
    """Where programs are kept, or None if nowhere."""
    if os.environ.get(SWITCH, "0") not in ("", "0") or jax.process_count() > 1 or _serialiser() is None:
        return None
    try:
        path = _chosen[0] if _chosen else folders.default_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # a read-only home, or none
        return None
    if not folders.is_private(status):
        _refuse(path)
        return None
    return path


def _refuse(folder: Path) -> None:
    _keep_jax_out_of(folder)
    _warn_once(folder)


def _keep_jax_out_of(folder: Path) -> None:
    jaxs = jax.config.values.get("jax_compilation_cache_dir")
    if jaxs and os.path.realpath(jaxs) == os.path.realpath(folder):
        _point_jax_at(None)


@functools.cache
def _warn_once(folder: Path) -> None:
    warnings.warn(
        f"Compiled programs are not kept, because others can write to {str(folder)!r}. "
        f"Make it private with chmod 700, choose another with enable_compilation_cache, or set {SWITCH}=1.",
        stacklevel=1,
    )


def _point_jax_at(folder: Path | None) -> None:
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    compilation_cache.reset_cache()


@functools.cache
def _bound_jaxs_entries() -> None:
    """JAX writes them without our knowledge. Its own bound needs another package, and does not count ours."""

    def after_compiling(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("backend_compile_duration") and time.monotonic() >= _next_trim:
            _trim_chosen()

    jax.monitoring.register_event_duration_secs_listener(after_compiling)
    atexit.register(_trim_chosen)


def _trim_chosen() -> None:
    global _next_trim
    began = time.monotonic()
    with contextlib.suppress(OSError):
        if _chosen and folders.is_private(_chosen[0].stat()):
            folders.trim(_chosen[0], MOST_BYTES)
    _next_trim = began + (time.monotonic() - began) / _TRIMMING_SHARE


@functools.cache
def _serialiser() -> ModuleType | None:
    """It is experimental, so a release of JAX may lack it."""
    with contextlib.suppress(Exception):
        module = importlib.import_module("jax.experimental.serialize_executable")
        if callable(module.serialize) and callable(module.deserialize_and_load):
            return module
    return None


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK while lowering a call to it, which a loaded program has skipped."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _version(library: str) -> str | None:
    """That in memory, since the installed one may be newer. A library is imported only if there is no other way."""
    if library not in sys.modules:
        with contextlib.suppress(Exception):
            return importlib.metadata.version(library)
    with contextlib.suppress(Exception):
        return str(importlib.import_module(library).__version__)
    return None


@functools.cache
def _environment() -> str | None:
    """The package's code, the libraries that trace and compile it, and the devices with their instruction set.

    None if any of that is unknown.
    """
    versions = [sources.DIGEST, *map(_version, _LIBRARIES)]
    if None in versions:
        return None
    devices = [(device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    processor = platform.machine(), platform.node()
    with contextlib.suppress(OSError, ValueError, StopIteration), open("/proc/cpuinfo") as file:
        processor = platform.machine(), next(line for line in file if line.startswith(("flags", "Features")))
    flags = os.environ.get("XLA_FLAGS"), {name: value for name, value in jax.config.values.items() if "optimiz" in name}
    return repr((sys.version, versions, devices, processor, flags))
