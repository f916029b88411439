"""A forked process inherits JAX's thread pools without their threads, so its first computation would never return."""

import contextlib
import os
import sys

_is_stranded = False


def refuse_if_forked() -> None:
    if _is_stranded:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a fork, so it "
            "cannot compute. Start the workers with multiprocessing.get_context('spawn'), or fit many series in one "
            "process with fit_many."
        )


def _has_jax_started() -> bool:
    # JAX's own test for this takes a lock, which a thread of the parent may have held at the fork.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _note_fork() -> None:
    global _is_stranded
    _is_stranded = _has_jax_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
with contextlib.suppress(OSError):  # a fork before this import shows on Linux, as a started JAX with no threads
    _is_stranded = _has_jax_started() and len(os.listdir("/proc/self/task")) == 1
