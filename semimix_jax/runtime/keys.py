"""The key of a program on disk: its static arguments, written out so that a later process writes the same text.

Only what is listed here has a key. Anything else may hold a user's own code, which can change between processes.
"""

import dataclasses
from types import FunctionType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from semimix_jax.compiler.fingerprints import is_foreign

_ATOMS = (type(None), bool, int, float, str, np.dtype)
_CONTAINERS = (tuple, list, dict, type(None))


def key_text(value: object) -> str | None:
    """The text of `value`, or None if any part of it is a user's class or function."""
    try:
        return _text(value)
    except LookupError:
        return None


def _text(value: object) -> str:
    """It raises `LookupError` if some part cannot be known from its text."""
    if isinstance(value, _ATOMS):
        return repr(value)
    if isinstance(value, jax.Device):
        return f"{value.platform} {value.id}"
    if isinstance(value, type):
        return _class_text(value)
    if isinstance(value, FunctionType):
        return _function_text(value)
    if isinstance(value, PyTreeDef):
        return _text(value.unflatten(["leaf"] * value.num_leaves))
    if isinstance(value, frozenset):  # whose order differs between processes
        return f"{{{', '.join(sorted(map(_text, value)))}}}"
    if isinstance(value, dict):
        return f"dict{_text(list(value.items()))}"
    if isinstance(value, tuple | list):
        return f"{_class_text(type(value))}({', '.join(map(_text, value))})"
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _class_text(type(value)) + _text(fields)
    raise LookupError


def _class_text(cls: type) -> str:
    if cls not in _CONTAINERS and is_foreign(cls):
        raise LookupError
    return f"{cls.__module__}.{cls.__qualname__}"


def _function_text(function: FunctionType) -> str:
    is_ours = function.__globals__.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]
    if not is_ours or "<" in function.__qualname__:  # a closure or a lambda is more than its name
        raise LookupError
    return f"{function.__module__}.{function.__qualname__}"
