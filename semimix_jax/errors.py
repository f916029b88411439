"""The errors and the warning of the package, and helpers for wording them."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(sys._getframe().f_code.co_filename)  # frozen code has no __file__


class ModelError(ValueError):
    """A declaration or option is malformed, is not identifiable, or has no estimator."""


class DataError(ValueError):
    """The data cannot be used as given."""


class FitWarning(UserWarning):
    """A result is doubtful. The message says why, and what to try."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's line rather than ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence offering the choice nearest to `name`, or listing the choices."""
    by_lowercase = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    if nearest:
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    listed = [repr(choice) for choice in by_lowercase.values()]
    return f"Choose from {', '.join(listed[:12]) or 'nothing'}{', ...' if len(listed) > 12 else ''}."


def listed(names: Sequence[str], most: int = 4) -> str:
    """Names joined as in a sentence, each once."""
    names = list(dict.fromkeys(names))
    shown = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise `ModelError` unless `value` is one of `choices`."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"Unknown {what} {value!r}. {suggest(value, choices)}")


def check_count(what: str, value: object, lowest: int, highest: float = float("inf")) -> None:
    """Raise `ModelError` unless `value` is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        limits = f"of at least {lowest}" if highest == float("inf") else f"from {lowest} to {highest:,}"
        raise ModelError(f"{what} must be a whole number {limits}; got {value!r}.")


def optional_module(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which comes with the {extra!r} extra of semimix-jax: "
            f'run pip install ".[{extra}]" in a clone of the project.'
        ) from error


def is_number(value: Any) -> bool:
    """Whether `value` is one finite real number."""
    if hasattr(value, "dtype"):
        return value.ndim == 0 and value.dtype.kind in "iuf" and math.isfinite(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
