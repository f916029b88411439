"""The files of the cache: where they go, which can be trusted, and which to delete."""

import contextlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

SUFFIX = ".program"
_PARTIAL = ".partial" + SUFFIX
# The folder may be one that holds other files too. These are our entries, our unfinished ones, and JAX's.
_CACHE_FILE = re.compile(r"[0-9a-f]{64}\.program|.+\.partial\.program|(jit_.+|.+-[0-9a-f]{64})-(cache|atime)")
_GPU_TUNINGS = "xla_gpu_per_fusion_autotune_cache_dir"


def default_folder() -> Path:
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(home, "semimix_jax")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local", "semimix_jax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "semimix_jax"


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def read_private(path: Path) -> bytes | None:
    """The contents of a plain file that nobody else can have written, perhaps while the folder was open to them."""
    status = path.lstat()
    return path.read_bytes() if stat.S_ISREG(status.st_mode) and is_private(status) else None


def write_whole(path: Path, contents: bytes) -> None:
    """Other processes see all of the contents or none."""
    handle, partial = tempfile.mkstemp(_PARTIAL, dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(contents)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def trim(folder: Path, most_bytes: float) -> None:
    """Delete the oldest files of the cache until the rest are within the bound."""
    total = 0
    for _, size, path in sorted(_cache_files(folder), reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _cache_files(folder: Path) -> Iterator[tuple[int, int, str]]:
    """The time, size and path of each. Another process may be deleting them meanwhile."""
    entries = []
    with contextlib.suppress(OSError):
        entries += [entry for entry in os.scandir(folder) if _CACHE_FILE.fullmatch(entry.name)]
        entries += os.scandir(folder / _GPU_TUNINGS)
    for entry in entries:
        with contextlib.suppress(OSError):
            if entry.is_file(follow_symlinks=False):
                status = entry.stat()
                yield status.st_mtime_ns, status.st_size, entry.path
