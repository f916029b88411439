"""The public interface: what the package exports, with the members that the reference shows."""

import importlib
import inspect
import re
import typing
from pathlib import Path

import semimix_jax as sm

PROTOCOLS = ("__add__", "__radd__", "__call__", "__getitem__", "__iter__", "__len__", "_repr_html_")
REFERENCE = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))
# These classes have helpers without an underscore, so the reference names the members that it shows.
SHOWN_IN_PART = {
    name: re.findall(r"\w+", listed)
    for name, listed in re.findall(r"^::: .*\.(\w+)\n +options: \{members: \[(.*)\]\}", REFERENCE, re.MULTILINE)
}


def is_ours(value):
    return getattr(value, "__module__", "").startswith("semimix_jax")


def exported():
    found = {name: getattr(sm, name) for name in sm.__all__}
    found |= {f"domains.{name}": v for name, v in vars(sm.domains).items() if is_ours(v) and name[0] != "_"}
    module = importlib.import_module("semimix_jax.data.precipitation")
    found["data.precipitation.millimetres_a_day"] = module.millimetres_a_day
    return found


def members(cls):
    """Each public member as its class holds it, or None for an attribute of instances."""
    found = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        methods = [v for v in vars(base).values() if inspect.isfunction(v)]
        set_up = [
            f for f in methods if f.__name__ in ("__init__", "__post_init__") and f.__code__.co_filename[0] != "<"
        ]
        assigned = re.findall(
            r'self\.(\w+)(?=[\w\s.,:\[\]|]* = )|\(self, "(\w+)", ', "".join(map(inspect.getsource, set_up))
        )
        found |= dict.fromkeys([*inspect.get_annotations(base), *map("".join, assigned)]) | dict(vars(base))
    public = SHOWN_IN_PART.get(cls.__name__, [name for name in found if name[0] != "_" or name in PROTOCOLS])
    return {name: found[name] for name in public}


def function_behind(member):
    return getattr(member, "fget", None) or getattr(member, "func", None) or inspect.unwrap(member)


def returned_classes(values):
    """Those that the annotations of these functions, and of these classes' members, say they return."""
    functions = [f for v in values for f in (members(v).values() if inspect.isclass(v) else [v])]
    hints = [getattr(function_behind(f), "__annotations__", {}).get("return") for f in functions]
    return {
        c.__name__: c for hint in hints for c in (hint, *typing.get_args(hint)) if inspect.isclass(c) and is_ours(c)
    }
