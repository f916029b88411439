"""Our own functions, compiled in the background and kept in memory and on disk."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import stages
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from semimix_jax.compiler.fingerprints import fingerprint
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.policy import Policy, platform, policy
from semimix_jax.numerics.settings import is_double, present_settings
from semimix_jax.runtime import cache, packing, threads
from semimix_jax.runtime.progress import note_while

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_THREAD = "semimix-jax compiler"
_PATIENCE = 2.0  # seconds of compiling before the user is told
_SMALL_WORK = 5e7  # numbers computed; so few take under a tenth of a second even without optimisation
_MANY_ROWS = 2**12  # beyond which no loop over them is short
_LONGEST_PLAIN_SUM = 2**15
_MOST_PROGRAMS = 512  # kept in memory; a loop over users' functions makes one in every pass
_FEW_PROGRAMS = 32  # so few cannot use up the process's memory maps
_ARRAYS = (np.ndarray, np.generic, jax.Array, float)
_FLOAT = np.dtype(float)
_Hints = dict[str, str | int]


class _Executable(NamedTuple):
    """An executable that may still be compiling, zeros shaped like its result, and when work on it began."""

    executable: Future[stages.Compiled]
    shapes: PyTree
    began: float


class Each:
    """In place of an array, a stack of them: the function is applied to each, and its results are stacked.

    That is a loop on the host, so that the one compiled program serves, and a `vmap` under a trace.
    """

    def __init__(self, stack: AnyArray) -> None:
        self.stack = stack


class Compiled:
    """A function that is compiled for its arguments' shapes, and for any other leaves of them, which are static.

    Called on the host, it returns NumPy arrays, with floats in float64. Called under a trace, it is like `jax.jit`.

    Args:
        once: Whether any loops in it of unknown length are short. A function with little to compute and no long
            loop is compiled without optimisation, which takes half as long.
        calls: About how many times a job calls it, which multiplies what it has to compute.
        is_batch: Whether one call solves many small problems.
    """

    _all: ClassVar[weakref.WeakSet[Compiled]] = weakref.WeakSet()

    def __init__(
        self, function: Callable[..., PyTree], *, once: bool = False, calls: int = 1, is_batch: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._once, self._calls, self._is_batch = function, once, calls, is_batch
        self._programs: dict[_Key, _Executable] = {}
        self._lock = threading.RLock()  # a user's function may call this again while it is being traced
        self._all.add(self)

    def __call__(self, *args: object) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        looped = {k: leaf.stack for k, leaf in enumerate(leaves) if isinstance(leaf, Each)}

        def at(entries: Iterable[object], shared: list[object]) -> list[object]:
            own = dict(zip(looped, entries))
            return [own.get(k, leaf) for k, leaf in enumerate(shared)]

        if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, *looped.values())):

            def nested(*entries: object) -> PyTree:
                return self._nested(*jax.tree.unflatten(tree, at(entries, leaves)))

            return jax.vmap(nested)(*looped.values()) if looped else nested()
        leaves = at([stack[0] for stack in looped.values()], leaves)
        future, shapes, began = self._program(leaves, tree)
        if not future.done() and wait([future], max(began + _PATIENCE - time.monotonic(), 0)).not_done:
            with note_while("Compiling this model; later runs will reuse it"):
                wait([future])
        executable, places = future.result(), [k for k, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]
        calls = [at(entries, leaves) for entries in zip(*looped.values())] or [leaves]
        results = [executable(*(call[k] for k in places)) for call in calls]  # all are sent before any is awaited
        parts = [np.stack([*map(np.asarray, each)]) if looped else np.asarray(each[0]) for each in zip(*results)]
        return packing.unpacked(parts, shapes, (len(calls),) if looped else ())

    def prepare(self, *args: object) -> PyTree:
        """Start compiling for such arguments, and return zeros shaped like the result, to prepare the next with."""
        leaves, tree = jax.tree.flatten(args)
        return self._program(leaves, tree).shapes

    def is_new(self, *args: object) -> bool:
        """Whether such arguments have yet to be compiled for."""
        return _key(*jax.tree.flatten(args)) not in self._programs

    @functools.cached_property
    def _nested(self) -> Callable[..., PyTree]:
        return eqx.filter_jit(self._function)

    def _program(self, leaves: list[object], tree: PyTreeDef) -> _Executable:
        if found := self._programs.get(_key(leaves, tree)):
            return found
        with self._lock:
            if _is_crowded(sum(len(other._programs) for other in list(self._all))):
                for other in list(self._all):  # those still in use come back from the disk
                    other._programs.clear()
            key = _key(leaves, tree)
            return self._programs.get(key) or self._build(key, leaves, tree)

    def _build(self, key: _Key, leaves: list[object], tree: PyTreeDef) -> _Executable:
        began, future, shapes = time.monotonic(), Future[stages.Compiled](), []

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            given = iter(arrays)
            result = self._function(*tree.unflatten([next(given) if isinstance(x, _ARRAYS) else x for x in leaves]))
            result = jax.tree.map(jax.numpy.asarray, result)
            shapes.append(packing.shapes_of(result))
            return packing.packed(result)

        name = cache.name_for(self._function, key)
        if name is not None and (kept := cache.load(name)):
            future.set_result(kept[0])
            return self._programs.setdefault(key, _Executable(future, kept[1], began))
        # A program that came from JAX's own cache is stored without its code. A new name keeps it from coming so.
        flat.__name__ = self._function.__name__ + (f"_{uuid.uuid4().hex}" if name and cache.folder() else "")
        arrays = [
            jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x)) for x in leaves if isinstance(x, _ARRAYS)
        ]
        traced = jax.jit(flat).trace(*arrays)
        if any(isinstance(leaf, UsersFunction) for leaf in leaves):  # only what it computes can identify the program
            own, key = key, key._replace(tree=None, leaves=(fingerprint(traced.jaxpr),))
            if same := self._programs.get(key):
                return self._programs.setdefault(own, same)
        has_long_scan = _has_a_long_scan(traced.jaxpr)
        with_loops = not self._once or has_long_scan
        is_small = self._calls * _work(traced.jaxpr, with_loops=with_loops) < _SMALL_WORK
        lowered, settings = traced.lower(), present_settings()
        has_short_sums = is_double() and all(array.size <= _LONGEST_PLAIN_SUM for array in arrays)
        hints = _hints(is_small=is_small, has_short_sums=has_short_sums, has_many_turns=self._is_batch or has_long_scan)

        def executable() -> stages.Compiled:
            try:
                with settings(), threads.FIRST_COMPILE.compiling():
                    return _compile(lowered, hints)
            except BaseException:
                self._programs.pop(key, None)
                raise

        def compile() -> None:
            threads.settle(future, executable)
            if name is not None and future.exception() is None:
                cache.store(name, future.result(), shapes[0])

        try:
            self._programs[key] = _Executable(future, shapes[0], began)
            if threads.start(compile, _THREAD) is None:
                compile()
        except BaseException:  # an interrupt must not leave a program that nobody is compiling
            self._programs.pop(key, None)
            raise
        return _Executable(future, shapes[0], began)


def _is_crowded(programs: int) -> bool:
    """A program takes some hundreds of memory maps, and XLA ends the process when Linux allows no more."""
    if programs > _FEW_PROGRAMS:
        with contextlib.suppress(OSError, ValueError):
            if Path("/proc/self/maps").read_bytes().count(b"\n") > _most_maps():
                return True
    return programs >= _MOST_PROGRAMS


def _most_maps() -> int:
    """Two thirds of the limit, which leaves room for the programs being compiled and for the user's own."""
    return int(Path("/proc/sys/vm/max_map_count").read_text()) * 2 // 3


def _hints(*, is_small: bool, has_short_sums: bool, has_many_turns: bool) -> _Hints:
    """Options for XLA's CPU compiler."""
    # Exponentials and logarithms gain from the widest vectors that the processor has.
    hints: _Hints = {"xla_backend_optimization_level": 0} if is_small else {"xla_cpu_prefer_vector_width": 512}
    if has_many_turns:  # YNNPACK allocates at every turn, which is slow, and in glibc 2.36 can fill the heap
        hints["xla_cpu_experimental_ynn_fusion_type"] = ""
    # XLA would make three kernels of each sum, to add in pairs. That pays only for long ones, or in float32.
    return hints | {"xla_disable_hlo_passes": "tree_reduction_rewriter"} if has_short_sums else hints


def _compile(lowered: stages.Lowered, hints: _Hints) -> stages.Compiled:
    if platform() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA drops options without notice
            return lowered.compile(hints)
    return lowered.compile()


def import_while_compiling() -> None:
    """Import what a summary and a plot need in time that would be spent waiting, and only then; so in small parts."""
    of_plots = ("text", "collections", "axis", "axes", "figure", "backends.backend_agg")
    for module in ("scipy.special", "matplotlib", *(f"matplotlib.{name}" for name in of_plots)):
        if any(thread.name == _THREAD for thread in threading.enumerate()):
            importlib.import_module(module)


def compiled(function: Callable[..., PyTree]) -> Compiled:
    return Compiled(function)


def compiled_once(function: Callable[..., PyTree]) -> Compiled:
    return Compiled(function, once=True)


class UsersFunction:
    """A user's function as an argument of compiled code. It may read variables, so each wrapper is traced anew."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.call = function


class _Key(NamedTuple):
    """All that tells the programs of one function apart."""

    tree: PyTreeDef | None
    leaves: tuple[object, ...]
    is_double: bool
    device: object
    policy: Policy


def _key(leaves: list[object], tree: PyTreeDef) -> _Key:
    config: Any = jax.config
    kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", _FLOAT)) if isinstance(x, _ARRAYS) else x for x in leaves]
    return _Key(tree, tuple(kinds), config.jax_enable_x64, config.jax_default_device, policy())


def _inner(params: dict[str, Any]) -> list[ClosedJaxpr]:
    return [part for part in (*params.values(), *params.get("branches", ())) if hasattr(part, "eqns")]


def _has_a_long_scan(jaxpr: ClosedJaxpr) -> bool:
    """Whether a loop of known length takes very many rows, one or a block of them at each turn."""
    for equation in jaxpr.eqns:
        if length := equation.params.get("length"):
            shapes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            if max([length, *(length * shape[-1] for shape in shapes if len(shape) > 2)]) > _MANY_ROWS:
                return True
        if any(map(_has_a_long_scan, _inner(equation.params))):
            return True
    return False


def _work(jaxpr: ClosedJaxpr, *, with_loops: bool) -> float:
    """Roughly how many numbers a traced function computes. A loop of unknown length is endless."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params, inner = equation.primitive.name, equation.params, _inner(equation.params)
        if with_loops and name == "while":
            return math.inf
        if with_loops and inner:
            total += (params.get("length") or 1) * sum(_work(part, with_loops=True) for part in inner)
        elif name not in ("broadcast_in_dim", "dot_general", "reshape", "transpose"):
            total += max((math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars), default=0)
    return total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partial:
    """A function with its first arguments. Unlike those of `functools`, equal ones share their compiled code."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, *others: Any) -> Any:
        return self.function(*self.arguments, *others)
