"""Threads only save time. Where none can be had, the caller does the work itself."""

from __future__ import annotations

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Input = TypeVar("_Input")
_Result = TypeVar("_Result")


def start(work: Callable[[], None], name: str) -> threading.Thread | None:
    """The thread that now does the work, or None if the work is left to the caller."""
    # Once the main thread has ended, Python may not wait for a new one, and would shut down while XLA runs in it.
    if not threading.main_thread().is_alive():
        return None
    try:
        thread = threading.Thread(target=work, name=name, daemon=False)
        thread.start()
    except (RuntimeError, OSError, MemoryError):  # a limit on threads or memory, or the start of the shutdown
        return None
    return thread


def settle(future: Future[_Result], work: Callable[[], _Result]) -> None:
    """Give the future the outcome of the work, whatever that is, so that nobody waits for it for ever."""
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)
        if isinstance(error, KeyboardInterrupt):
            raise


def map_on_threads(function: Callable[[_Input], _Result], inputs: Sequence[_Input], most: int) -> Iterator[_Result]:
    """`map`, on as many threads as will start. Inputs that have not begun are dropped if the caller stops."""
    futures = collections.deque(Future[_Result]() for _ in inputs)
    waiting = collections.deque(zip(futures, inputs))

    def work() -> None:
        while True:
            try:
                future, one = waiting.popleft()
            except IndexError:
                return
            settle(future, functools.partial(function, one))

    workers: list[threading.Thread] = []
    try:
        workers += filter(None, (start(work, "semimix-jax worker") for _ in inputs[:most]))
        for one in inputs:
            yield futures.popleft().result() if workers else function(one)
    finally:
        waiting.clear()
        for worker in workers:
            if worker is not threading.current_thread():  # which may be collecting an abandoned iterator
                worker.join()


def map_ahead(function: Callable[[_Input], _Result], inputs: Sequence[_Input]) -> Iterator[_Result]:
    """`map`, with a thread at work on the next result while the caller has this one."""

    def begun(one: _Input) -> Future[_Result]:
        future = Future[_Result]()
        work = functools.partial(settle, future, functools.partial(function, one))
        if start(work, "semimix-jax worker") is None:
            work()
        return future

    found = function(inputs[0])
    for one in inputs[1:]:
        following = begun(one)
        yield found
        found = following.result()
    yield found


class _FirstCompile:
    """XLA sets LLVM up during a process's first compile, and can crash if another thread loads a program meanwhile."""

    def __init__(self) -> None:
        self._changed, self._running, self._is_over = threading.Condition(), 0, False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        with self._changed:
            self._running += 1
        try:
            yield
            self._is_over = True
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        with self._changed:  # held throughout, so that no compile begins
            self._changed.wait_for(lambda: self._is_over or not self._running)
            yield


class _OneBlasThread(threading.local, contextlib.ContextDecorator):
    """On small products and busy cores, BLAS's own threads only wait for each other, and take ten times as long.

    Only the thread that set a limit can lift it: MKL keeps one for each thread, and for OpenBLAS threadpoolctl ignores
    all others. So each thread limits the libraries that it finds unlimited, and restores just those.
    """

    _lock = threading.Lock()

    def __init__(self) -> None:
        self._uses, self._limits = 0, contextlib.ExitStack()  # each thread has its own

    @staticmethod
    @functools.cache
    def _controller() -> ThreadpoolController:
        import scipy.linalg  # noqa: F401  # JAX calls its LAPACK, which must be loaded to be found
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if unlimited := [
                library["filepath"] for library in self._controller().info() if library["num_threads"] != 1
            ]:
                self._limits.enter_context(self._controller().select(filepath=unlimited).limit(limits=1))
            self._uses += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._uses -= 1
            if not self._uses:
                self._limits.close()


FIRST_COMPILE = _FirstCompile()
ONE_BLAS_THREAD = _OneBlasThread()
