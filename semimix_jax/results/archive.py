"""The container of saved results: a zip of a JSON header and plain arrays. Nothing in it can run."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from semimix_jax.language.errors import DataError

FORMAT = "semimix-jax"
VERSION = 1
_HEADER = "header.json"


def write_archive(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """Write nested dicts and lists, with each array as a member of its own.

    The file is written beside its target and then moved, so a failure leaves an older one whole.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist. Create it first.")
    partial, arrays = target.with_name(f".{uuid.uuid4().hex}.partial"), []

    def set_aside(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise TypeError(f"Cannot save {value!r}: a family's own fields must be numbers or text.")
        arrays.append(np.asarray(value))
        return {"$array": f"{len(arrays) - 1}.npy"}

    header = json.dumps({"format": FORMAT, "version": VERSION, **contents}, default=set_aside, indent=1)
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_HEADER, header)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def damaged(path: str | os.PathLike[str], error: Exception) -> DataError:
    return DataError(
        f"{str(path)!r} is cut short, damaged, or not a saved semimix-jax fit ({type(error).__name__}: {error}). "
        "Restore it from a copy, or fit and save again."
    )


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_HEADER)
                _check_version(path, json.loads(text))

                def fetch(entry: dict[str, Any]) -> Any:
                    if set(entry) != {"$array"}:
                        return entry
                    with archive.open(entry["$array"]) as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                return json.loads(text, object_hook=fetch)
        except DataError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from error


def _check_version(path: str | os.PathLike[str], header: dict[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise DataError(
            f"{str(path)!r} has the newer format version {header['version']}, and this release reads up to {VERSION}. "
            "Upgrade semimix-jax to open it."
        )
