"""The public interface as text, a name on each line. At a release, `python tests/interface.py` prints its listing."""

import ast
import dataclasses
import importlib.util
import inspect
import re
import sys
import typing

import semimix_jax as sm

PROTOCOLS = ("__add__", "__radd__", "__call__", "__getitem__", "__iter__", "__len__", "_repr_html_")
# Users get these from calls, and never construct them.
RESULTS = {
    *("Bootstrap", "Comparison", "Discoveries", "Fit", "Fits", "Information", "MixingFit", "Optimum", "Profile"),
    *("Program", "Selection", "ShiftedFit", "SymmetricFit"),
}


def is_ours(value):
    return getattr(value, "__module__", "").startswith("semimix_jax")


def exported():
    found = {name: getattr(sm, name) for name in sm.__all__}
    found |= {f"domains.{name}": v for name, v in vars(sm.domains).items() if is_ours(v) and name[0] != "_"}
    if importlib.util.find_spec("semimix_jax.data.precipitation"):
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
    return {name: member for name, member in found.items() if name[0] != "_" or name in PROTOCOLS}


def function_behind(member):
    return getattr(member, "fget", None) or getattr(member, "func", None) or inspect.unwrap(member)


def returned_classes(values):
    """Those that the annotations of these functions, and of these classes' members, say they return."""
    functions = [f for v in values for f in (members(v).values() if inspect.isclass(v) else [v])]
    hints = [getattr(function_behind(f), "__annotations__", {}).get("return") for f in functions]
    return {
        c.__name__: c for hint in hints for c in (hint, *typing.get_args(hint)) if inspect.isclass(c) and is_ours(c)
    }


def shown(value):
    """A constant as an expression that stays the same when its class gains an optional field."""
    if dataclasses.is_dataclass(value):
        given = [f.name for f in dataclasses.fields(value) if getattr(value, f.name) != f.default]
        return f"{type(value).__name__}({', '.join(f'{name}={shown(getattr(value, name))}' for name in given)})"
    return repr(value)


def signature(function, *, is_bound=False):
    parameters = list(inspect.signature(function).parameters.values())[is_bound:]
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else Verbatim(shown(p.default)))
        for p in parameters
    ]
    return str(inspect.Signature(bare))


class Verbatim(str):
    __repr__ = str.__str__


def describe(name, value, *, is_constructed=True):
    """Each name, with a signature if it is called and "" if it is not."""
    if not inspect.isclass(value):
        return {name: signature(value) if inspect.isfunction(value) else ""}
    lines = {name: signature(value) if is_constructed and not issubclass(value, Exception) else ""}
    for key, member in members(value).items():
        member = getattr(member, "method", member) if "equinox" in type(member).__module__ else member
        is_called = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        is_bound = not isinstance(member, staticmethod)
        lines[f"{name}.{key}"] = signature(inspect.unwrap(member), is_bound=is_bound) if is_called else ""
    return lines


def interface():
    public, lines = exported(), {}
    for name, value in public.items():
        lines |= describe(name, value, is_constructed=name not in RESULTS)
    for name, cls in returned_classes(public.values()).items():
        if cls not in public.values():
            lines |= describe(name, cls, is_constructed=False)
    return lines


def read_listing(path):
    return dict(re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in path.read_text().splitlines())


def breaks(old, new):
    """Whether something written for the signature `old` could fail or mean something else under `new`."""
    if new is None or not (old and new):
        return new != old
    (was, was_extra), (now, now_extra) = parameters(old), parameters(new)
    for name, (position, default) in was.items():
        if name not in now or position not in (None, now[name][0]) or default not in (None, now[name][1]):
            return True
    added = [now[name] for name in now.keys() - was.keys()]
    takes_from_star = "*" in was_extra and any(position is not None for position, _ in added)
    return any(default is None for _, default in added) or takes_from_star or not was_extra <= now_extra


def parameters(text):
    """Each parameter's position and default, where it has them, and which of `*` and `**` gather the rest."""
    given = ast.parse(f"def f{text}: ...").body[0].args
    names = [*(f"#{k}" for k in range(len(given.posonlyargs))), *(a.arg for a in given.args)]
    defaults = [None] * (len(names) - len(given.defaults)) + given.defaults
    found = {name: (k, default) for k, (name, default) in enumerate(zip(names, defaults))}
    found |= {a.arg: (None, default) for a, default in zip(given.kwonlyargs, given.kw_defaults)}
    found = {name: (position, default and ast.unparse(default)) for name, (position, default) in found.items()}
    return found, {star for star, is_there in (("*", given.vararg), ("**", given.kwarg)) if is_there}


if __name__ == "__main__":
    sys.stdout.writelines(f"{name}{text}\n" for name, text in sorted(interface().items()))
