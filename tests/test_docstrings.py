"""Public docstrings name their arguments and their result, and their examples run."""

import contextlib
import inspect
import re
import textwrap
from typing import NamedTuple

import pandas as pd
import pytest
from interface import REFERENCE, exported, function_behind, members, returned_classes
from processes import run_script

import semimix_jax as sm

IMPORTS = "import jax\nimport jax.numpy as jnp\nimport numpy as np\nimport semimix_jax as sm\n"
FORMS = ("Global", "Index", "Linear", "Local", "Mixing", "Offset", "Sum")
OPERATORS = ("__add__", "__radd__")  # `Sum` documents them
CHANGES_THE_PROCESS = ("enable_compilation_cache",)

PUBLIC = {
    name: value
    for name, value in (returned_classes(exported().values()) | exported()).items()
    if inspect.isclass(value) or inspect.isfunction(value)
}


class Member(NamedTuple):
    function: object
    docstring: str
    is_called: bool


def members_of(cls):
    """The methods and properties, each with its own docstring or the one that it inherits."""
    for name, member in members(cls).items():
        member = getattr(member, "method", member) if "equinox" in type(member).__module__ else member
        function = function_behind(member)
        if inspect.isfunction(function) and name not in OPERATORS:
            inherited = (getattr(base, name).__doc__ for base in cls.__mro__ if name in vars(base))
            docstring = inspect.cleandoc(next(filter(None, inherited), ""))
            yield name, Member(function, docstring, function is inspect.unwrap(member))


def own_docstring(value):
    return inspect.cleandoc(value.__doc__ or "")


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)*)", docstring + "\n", re.MULTILINE)
    return textwrap.dedent(found[1]).strip() if found else ""


def named_under(docstring, title):
    return re.findall(r"^\**(\w+): \S", section(docstring, title), re.MULTILINE)


def example_in(docstring):
    return "".join(re.findall(r"^```python\n(.*?)^```$", section(docstring, "Example"), re.MULTILINE | re.DOTALL))


def faults(function, docstring, family_parameters=()):
    """What the docstring lacks. An override may name a family's parameters, which `Family` documents together."""
    signature, named = inspect.signature(function), named_under(docstring, "Args")
    arguments = [name for name in signature.parameters if name not in ("self", "cls", *family_parameters)]
    found = [] if docstring else ["no docstring"]
    found += [f"{name} is not under Args" for name in arguments if name not in named]
    has_result = section(docstring, "Returns") or section(docstring, "Yields")
    if signature.return_annotation not in (None, "None") and not has_result:
        found.append("no Returns")
    return found


def class_faults(cls):
    docstring = own_docstring(cls)
    is_generated = docstring.startswith(f"{cls.__name__}(")  # as by `dataclass`
    found = ["no docstring"] if is_generated or not docstring else []
    if not issubclass(cls, Exception | str | pd.DataFrame | sm.Program):
        docstrings = [own_docstring(base) for base in cls.__mro__]
        named = [name for text in docstrings for title in ("Args", "Attributes") for name in named_under(text, title)]
        arguments = [name for name in inspect.signature(cls).parameters if name[0] != "_"]
        found += [f"{name} is under neither Args nor Attributes" for name in arguments if name not in named]
    for name, member in members_of(cls):
        if member.is_called:
            own = faults(member.function, member.docstring, getattr(cls, "domains", ()))
            found += [f"{name}: {fault}" for fault in own]
        elif not member.docstring:
            found.append(f"{name}: no docstring")
    return found


def method_examples(cls):
    """By name, for the methods that the class does not inherit from another public one. Empty if there is none."""
    parents = [base for base in cls.__mro__[1:] if base in PUBLIC.values()]
    return {
        name: example_in(member.docstring)
        for name, member in members_of(cls)
        if member.is_called and not any(getattr(base, name, None) is member.function for base in parents)
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_the_arguments_and_the_result(name):
    value = PUBLIC[name]
    assert (class_faults(value) if inspect.isclass(value) else faults(value, own_docstring(value))) == []


def test_the_reference_has_every_exported_name_and_none_of_the_inside():
    listed = set(re.findall(r"^::: .*\.(\w+)$", REFERENCE, re.MULTILINE))
    assert set(sm.__all__) - listed == {"Form", "domains"}  # a type's alias, and the module of `Domain`
    assert not {"Evaluation", "Problem", "Job"} & {*listed, *PUBLIC}
    assert list(members(sm.Program)) == ["init", "step", "objective", "solve", "params", "bind"]


def test_the_functions_the_forms_and_the_methods_of_fits_have_examples():
    functions = [name for name in sm.__all__ if inspect.isfunction(getattr(sm, name))]
    fits = ("Fit", "MixingFit", "ShiftedFit", "SymmetricFit")
    examples = {name: example_in(own_docstring(PUBLIC[name])) for name in (*functions, *FORMS, "Mixture", *fits)}
    examples |= {f"{fit}.{name}": code for fit in fits for name, code in method_examples(PUBLIC[fit]).items()}
    assert {"fit", "Fit.curve", "Fit.save", "SymmetricFit.q_value"} <= set(examples)
    assert [name for name, code in examples.items() if not code] == []


def test_a_poor_docstring_is_found():
    def scaled(values, factor, *, offset=0.0) -> float:
        """Multiply by factor: the prose alone does not document it.

        Args:
            values: Some numbers.

        Example:
            scaled(1.0, 2.0)
        """

    class Ruler:
        """It measures."""

        def __init__(self, length): ...

        def extend(self, by) -> None: ...

        @property
        def width(self): ...

    docstring = own_docstring(scaled)
    assert faults(scaled, docstring) == ["factor is not under Args", "offset is not under Args", "no Returns"]
    assert example_in(docstring) == ""
    Ruler.__module__ = "semimix_jax.made_up"
    assert class_faults(Ruler) == [
        "length is under neither Args nor Attributes",
        "extend: no docstring",
        "extend: by is not under Args",
        "width: no docstring",
    ]


def examples_of(name):
    """The code of a function's or a class's own example, and that of each method which has one."""
    value = PUBLIC[name]
    methods = method_examples(value) if inspect.isclass(value) else {}
    return example_in(own_docstring(value)), {method: code for method, code in methods.items() if code}


@pytest.mark.examples
@pytest.mark.filterwarnings("error::semimix_jax.FitWarning")
@pytest.mark.parametrize("name", [name for name in PUBLIC if any(examples_of(name))])
def test_the_examples_run(name, tmp_path):
    opening, methods = examples_of(name)
    with contextlib.chdir(tmp_path):
        if name in CHANGES_THE_PROCESS:
            strict = "import warnings\nwarnings.simplefilter('error', sm.FitWarning)\n"
            run_script(IMPORTS + strict + opening, cache=tmp_path)
            return
        variables = {"__name__": __name__}
        exec(compile(IMPORTS + opening, f"<example of {name}>", "exec"), variables)
        for method, code in methods.items():  # each continues from the class's example, and from no other
            exec(compile(code, f"<example of {name}.{method}>", "exec"), dict(variables))
