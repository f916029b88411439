"""Signs of life during long work. By default they appear only in a terminal or a notebook."""

import functools
import sys
from typing import Any

_DELAY = 2.0  # seconds; a shorter job needs no bar


def _is_watched() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


@functools.cache
def _bar_class() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or even a hidden bar starts a thread, and warns if it cannot

    return Bar


def progress_bar(total: int, label: str, shown: bool | None) -> Any:
    wanted, delay = _is_watched() if shown is None else shown, 0 if shown else _DELAY
    return _bar_class()(total=total, desc=label, disable=not wanted, delay=delay, leave=bool(shown), miniters=1)


def note_while(text: str) -> Any:
    """A context during which a line is shown where the bars appear."""
    return _bar_class()(desc=text, bar_format="{desc}", disable=not _is_watched(), leave=False)
