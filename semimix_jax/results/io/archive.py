"""The container of saved results: a zip of a JSON header and plain arrays. Nothing in it can run."""

import contextlib
import itertools
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from semimix_jax.data.chunks import MaybeLazy, each_chunk, is_lazy
from semimix_jax.errors import DataError
from semimix_jax.results.io.values import Record, Saved, from_json, to_json

FORMAT = "semimix-jax"
VERSION = 4
_HEADER = "header.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError, AttributeError, ArithmeticError)


def write_archive(path: str | os.PathLike[str], contents: Record, memory: float = 0) -> None:
    """Write nested values, with each array as a member of its own. Lazy arrays are computed `memory` at a time."""
    arrays: dict[str, MaybeLazy] = {}

    def set_aside(array: MaybeLazy) -> Record:
        arrays[name := f"{len(arrays)}.npy"] = array
        return {"$chunks": [name, array.chunks]} if is_lazy(array) else {"$array": name}

    header = json.dumps(to_json({"format": FORMAT, "version": VERSION, **contents}, set_aside), indent=1)
    try:
        json.loads(header, object_hook=lambda entry: None if "$chunks" in entry else _value(entry, arrays.__getitem__))
    except _UNREADABLE as error:
        raise DataError(
            f"Cannot save a label or field that could not be read back ({error}). Make it numbers, text or dates."
        ) from error
    with _replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, header)
        for name, array in arrays.items():
            for number, chunk in enumerate(each_chunk(array, memory) if is_lazy(array) else [array]):
                with archive.open(f"{number}-{name}" if is_lazy(array) else name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, chunk, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that is written beside its target and then moved, so a failure leaves an older one whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist. Create it first.")
    partial, older = target.with_name(f".{uuid.uuid4().hex}.partial"), target.stat() if target.exists() else None
    mode = 0o666 if older is None else older.st_mode & 0o600  # private until it has the older file's group
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if older is not None:
            _copy_access(older, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(older: os.stat_result, path: Path) -> None:
    for owners in ((-1, older.st_gid), (older.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, *owners)
    # The rights of one group must not pass to another.
    withheld = 0 if path.stat().st_gid == older.st_gid else stat.S_IRWXG
    with contextlib.suppress(PermissionError):  # some file systems have no modes
        path.chmod(stat.S_IMODE(older.st_mode) & ~withheld)


def damaged(path: str | os.PathLike[str], error: Exception) -> DataError:
    return DataError(
        f"{str(path)!r} is cut short, damaged, or not a saved semimix-jax fit ({type(error).__name__}: {error}). "
        "Restore it from a copy, or fit and save again."
    )


def read_archive(path: str | os.PathLike[str]) -> Record:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_HEADER)
                version = _check_version(path, json.loads(text))

                def fetch(name: str) -> np.ndarray:
                    with archive.open(name) as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                return json.loads(text, object_hook=lambda entry: _value(entry, fetch, version))
        except DataError:
            raise
        except (*_UNREADABLE, EOFError, OSError, RuntimeError) as error:
            raise damaged(path, error) from error


def _value(entry: Record, fetch: Callable[[str], np.ndarray], version: int = VERSION) -> Saved:
    if len(entry) == 1 and isinstance(entry.get("$array"), str):
        return fetch(entry["$array"])
    if version == 1:  # it had no other tag, so any other key is a user's name
        return entry
    if "$chunks" not in entry:
        return from_json(entry)
    name, chunks = entry["$chunks"]
    whole = np.empty([sum(lengths) for lengths in chunks])
    slices = ([slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *lengths]))] for lengths in chunks)
    for number, at in enumerate(itertools.product(*slices)):
        whole[at] = fetch(f"{number}-{name}")
    return whole


def _check_version(path: str | os.PathLike[str], header: Record) -> int:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise DataError(
            f"{str(path)!r} has the newer format version {header['version']}, and this release reads up to {VERSION}. "
            "Upgrade semimix-jax to open it."
        )
    return header["version"]
