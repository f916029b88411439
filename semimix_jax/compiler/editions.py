"""Which code is running: the package as it was imported, or some patched edition of it.

A compiled program serves only the edition that traced it, and only those of the imported one are kept on disk.
"""

import contextlib
import itertools
from dataclasses import dataclass

import jax

from semimix_jax.compiler.inventory import Inventory, Snapshot, is_same_code

IMPORTED = 0


@dataclass
class _Record:
    inventory: Inventory
    imported: Snapshot
    latest: Snapshot
    edition: int = IMPORTED


_record: _Record | None = None
_later_editions = itertools.count(IMPORTED + 1)


def record() -> None:
    """Take stock at the end of the import, before anything can be patched. Without that, nothing is kept on disk."""
    global _record
    if _record is None:  # a reload must not pass patches off as the imported code
        with contextlib.suppress(Exception):
            inventory = Inventory()
            imported = inventory.snapshot()
            _record = _Record(inventory, imported, imported)


def digest() -> str | None:
    """That of the code as it was imported, if it can be known."""
    return None if _record is None else _record.inventory.digest


def is_foreign(cls: type) -> bool:
    """Whether a class was defined outside the package, whatever module it claims."""
    if _record is None:
        return cls.__module__.partition(".")[0] != __name__.partition(".")[0]
    return cls not in _record.inventory.classes


def current() -> int:
    """Look for patches, and give the edition that is running. This is too slow for every call of compiled code."""
    if _record is None:
        return IMPORTED
    inventory = _record.inventory
    if not inventory.is_unchanged_since(_record.latest):
        now = inventory.snapshot()
        if not is_same_code(_record.latest, now):
            _change_to(IMPORTED if is_same_code(_record.imported, now) else next(_later_editions))
        _record.latest = now
    return _record.edition


def last_seen() -> int:
    """The edition, cheaply: a process that was clean looks again only when it lowers a job or traces a function."""
    return IMPORTED if _record is None or _record.edition == IMPORTED else current()


def start_another() -> None:
    """For a patch that has stayed in place, but now computes something else."""
    _change_to(next(_later_editions))


def _change_to(edition: int) -> None:
    """What was remembered of one edition, such as JAX's traces of inner functions, must not enter the next."""
    assert _record is not None
    jax.clear_caches()
    for memo in _record.inventory.memos:
        memo.cache_clear()
    _record.edition = edition
