"""The package's code as it lies in memory: a digest of it, and the places where it can be patched.

No file is read. Files may be zipped, compiled, frozen, unreadable or edited since the import, and none shows a patch.
"""

import contextlib
import functools
import gc
import hashlib
import operator
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = __name__.partition(".")[0]
# Nothing in these runs under a trace, so they may keep state, be patched, or be imported late.
HOST_ONLY = tuple(
    f"{_PACKAGE}.{name}"
    for name in (
        *("compiler.editions", "compiler.forks", "compiler.inventory", "data.precipitation"),
        *(
            "runtime.cache",
            "runtime.executables",
            "runtime.folders",
            "runtime.keys",
            "runtime.progress",
            "runtime.threads",
        ),
        *("plots", "io", "results.summary"),
    )
)
# Python sets these by itself, on importing, warning, pickling or reading annotations.
_BOOKKEEPING = frozenset(
    {"__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__", "__warningregistry__"}
    | {"__annotations__", "__annotations_cache__", "__annotate_func__", "__doc__", "__firstlineno__", "__slotnames__"}
)
_GENERATED = "<string>"  # the file of the methods that dataclasses write
_ATOMS = (str, bytes, int, float, complex, type(None))
_ADDRESS = re.compile(r" at 0x\w+")
_FUNCTION_PARTS = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_CODE_PARTS = operator.attrgetter(
    *("co_code", "co_exceptiontable", "co_flags", "co_argcount", "co_kwonlyargcount", "co_posonlyargcount"),
    *("co_names", "co_varnames", "co_freevars", "co_cellvars"),
)


class Snapshot(NamedTuple):
    """What the watched objects held at one time.

    Attributes:
        tables: A copy of each namespace, and of each constant that can be changed in place.
        functions: The code and defaults of each function.
        referents: All of that in one flat list, which is four times as quick to make and compare.
    """

    tables: list[Collection[object]]
    functions: Sequence[tuple[object, ...]]
    referents: list[object]


class Inventory:
    """All that can be reached from the package's modules without entering another library.

    Attributes:
        digest: The same in every process that runs the same code.
        classes: Those that the package defines.
        memos: Its functions that remember their results.
    """

    def __init__(self) -> None:
        self.classes: set[type] = set()
        self.memos: list[Any] = []
        self._tables: list[Any] = []
        self._functions: list[FunctionType] = []
        self._instances: list[object] = []
        self._text: list[str] = []
        self._visited: dict[int, tuple[int, object]] = {}  # holding each object keeps its id from being used again
        for name in sorted(filter(_is_ours, list(sys.modules))):
            namespace = vars(sys.modules[name])
            self._add_namespace(namespace, is_watched=_can_be_traced(name) and "__path__" not in namespace)
        self.digest = hashlib.sha256("\0".join(self._text).encode(errors="replace")).hexdigest()
        del self._text, self._visited
        # A class shows its namespace only through a proxy, and an instance may hold its attributes itself.
        tables = [gc.get_referents(t)[0] if isinstance(t, MappingProxyType) else t for t in self._tables]
        self._watched = (*tables, *self._instances, *self._functions)

    def snapshot(self) -> Snapshot:
        tables, functions = [table.copy() for table in self._tables], list(map(_FUNCTION_PARTS, self._functions))
        return Snapshot(tables, functions, gc.get_referents(*self._watched))

    def is_unchanged_since(self, snapshot: Snapshot) -> bool:
        """The quick test. It may fail over mere bookkeeping, which `is_same_code` sees through."""
        return _equal(gc.get_referents(*self._watched), snapshot.referents)

    def _add_namespace(self, namespace: Mapping[str, object], *, is_watched: bool) -> None:
        if is_watched:
            self._tables.append(namespace)
        for name, value in list(namespace.items()):
            if name not in _BOOKKEEPING:
                self._text.append(name)
                self._add(value, is_watched)

    def _add(self, value: object, is_watched: bool) -> None:
        if isinstance(value, _ATOMS):
            self._text.append(repr(value))
        elif isinstance(value, ModuleType):
            self._text.append(value.__name__)
        elif isinstance(value, tuple):
            self._add_all(type(value), value, is_watched)
        elif isinstance(value, dict | list | set | frozenset | MappingProxyType):
            self._add_table(value, is_watched)
        elif id(value) in self._visited:
            self._text.append(f"#{self._visited[id(value)][0]}")
        else:
            self._visited[id(value)] = len(self._text), value
            self._adder_for(value)(value)

    def _add_all(self, kind: type, values: Collection[object], is_watched: bool = True) -> None:
        self._text.append(f"{kind.__qualname__} of {len(values)}")
        for value in values:
            self._add(value, is_watched)

    def _add_table(self, table: Collection[object], is_watched: bool) -> None:
        if is_watched and table and not isinstance(table, frozenset):  # one that starts empty is there to be filled
            self._tables.append(table)
        entries = sorted(table, key=repr) if isinstance(table, set | frozenset) else table
        self._add_all(type(table), list(table.items()) if hasattr(table, "items") else entries, is_watched)

    def _adder_for(self, value: object) -> Callable[[Any], None]:
        if isinstance(value, type):
            return self._add_class
        if isinstance(value, FunctionType):
            return self._add_function
        return self._add_instance if _is_ours(type(value).__module__) else self._add_foreign

    def _add_class(self, cls: type) -> None:
        self._text.append(f"{cls.__module__}.{cls.__qualname__}")
        if _is_ours(cls.__module__):
            self.classes.add(cls)
            self._add_all(type(cls), cls.__bases__)
            self._add_namespace(vars(cls), is_watched=_can_be_traced(cls.__module__))

    def _add_function(self, function: FunctionType) -> None:
        self._text.append(f"{function.__module__}.{function.__qualname__} {_code_text(function.__code__)}")
        module, parts = function.__globals__.get("__name__", ""), [getattr(function, "__wrapped__", None)]
        if _is_ours(module):
            parts += [function.__defaults__, function.__kwdefaults__, *_captured(function)]
        else:  # another library's wrapper may have captured functions of ours
            parts += _functions_among(_captured(function))
        if _can_be_traced(module) and function.__code__.co_filename != _GENERATED:
            self._functions.append(function)
        self._add_all(FunctionType, parts, _can_be_traced(module))

    def _add_instance(self, value: object) -> None:
        cls = type(value)
        self._add(cls, True)
        fills_in = any(isinstance(v, functools.cached_property) for base in cls.__mro__ for v in vars(base).values())
        self._text.append(_ADDRESS.sub("", repr(value)) if hasattr(cls, "__slots__") else "")
        is_watched = _can_be_traced(cls.__module__) and not fills_in
        self._instances += [value] * is_watched
        self._add_namespace(getattr(value, "__dict__", {}), is_watched=is_watched)

    def _add_foreign(self, value: object) -> None:
        """Another library's object is known by how it prints, and by any code of ours that it wraps."""
        self._text.append(type(value).__qualname__)
        if isinstance(value, np.ndarray):
            self._text.append(repr((value.dtype, value.shape, value.tolist())))
        elif isinstance(value, property):
            self._add_all(property, (value.fget, value.fset))
        elif isinstance(value, functools.cached_property):
            self._add(value.func, True)
        elif isinstance(value, functools.partial):
            self._add_all(functools.partial, (value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            self._add_all(MethodType, (value.__func__, value.__self__))
        elif hasattr(value, "__wrapped__"):  # such as a jit, or a custom derivative with its rules
            rules = _functions_among(getattr(value, "__dict__", {}).values())
            self._add_all(type(value), [value.__wrapped__, *rules])
            if rules:
                self._instances.append(value)
                self._tables.append(vars(value))
            if hasattr(value, "cache_clear") and _can_be_traced(value.__module__):
                self.memos.append(value)
        elif hasattr(value, "__code__") and _is_ours(value.__module__):
            raise TypeError(f"{value!r} was compiled to machine code, which cannot be read.")
        else:
            self._text.append(_ADDRESS.sub("", repr(value)))


def is_same_code(first: Snapshot, second: Snapshot) -> bool:
    def without_bookkeeping(table: object) -> object:
        return {k: v for k, v in table.items() if k not in _BOOKKEEPING} if isinstance(table, dict) else table

    return _equal(*((list(map(without_bookkeeping, one.tables)), one.functions) for one in (first, second)))


def _captured(function: FunctionType) -> list[object]:
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return values


def _functions_among(values: Iterable[object]) -> list[FunctionType]:
    singles = (one for value in values for one in (value if isinstance(value, tuple | list) else [value]))
    return [one for one in singles if isinstance(one, FunctionType)]


def _code_text(code: CodeType) -> str:
    """What the code does, wherever its file and lines are."""
    constants = [
        _code_text(c) if isinstance(c, CodeType) else sorted(map(repr, c)) if isinstance(c, frozenset) else c
        for c in code.co_consts
    ]
    return hashlib.sha256(repr((_CODE_PARTS(code), constants)).encode(errors="replace")).hexdigest()


def _is_ours(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == _PACKAGE


@functools.cache
def _can_be_traced(module: str) -> bool:
    return _is_ours(module) and not any(f"{module}.".startswith(f"{name}.") for name in HOST_ONLY)


def _equal(first: object, second: object) -> bool:
    """Containers compare their entries by identity first, so only a replaced array can fail to give an answer."""
    try:
        return bool(first == second)
    except Exception:
        return False
