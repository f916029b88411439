"""Signs of life during long work. By default they appear only in a terminal or a notebook."""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY = 2.0  # seconds; a shorter job needs no bar


def _is_watched() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


@functools.cache
def _bar_class() -> type[tqdm]:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or even a hidden bar starts a thread, and warns if it cannot

    return Bar


def progress_bar(total: int, label: str, shown: bool | None) -> tqdm:
    wanted, delay = _is_watched() if shown is None else shown, 0 if shown else _DELAY
    return _bar_class()(total=total, desc=label, disable=not wanted, delay=delay, leave=bool(shown), miniters=1)


def note_while(text: str) -> tqdm:
    """A context during which a line is shown where the bars appear."""
    return _bar_class()(desc=text, bar_format="{desc}", disable=not _is_watched(), leave=False)
