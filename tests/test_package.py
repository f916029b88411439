"""What importing the package does, and the shape that it keeps."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter

import grimp
import pytest
from processes import PACKAGE, TESTS


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax, warnings; before = dict(jax.config.values); import semimix_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'xarray', 'dask', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


# The attributes and functions by which code can ask each question, and the classes that it could test for.
QUESTIONS = {
    "is it penalised, or a grouping?": "penalised grouping groupings effects splines prior_of priors of_priors "
    "is_bayesian Penalised PenalisedFormula Spline SplineFormula Random Effects EffectsFormula",
    "is it a curve?": "is_curve curves curves_of global_formulas smoother smoothers smoothers_of windows _window "
    "window_of is_local_constant Local Curve",
    "is a row a case?": "is_rowwise _is_rowwise _units_are_copied are_copied are_rows _are_units Independent",
}
MOST_FILES_THAT_ASK = 12


def words_of(source):
    """The attributes that some code reads, the functions that it calls, and the classes that it tests for."""
    words = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            words.add(node.attr)
        elif isinstance(node, ast.Compare) and ast.unparse(node.left).endswith("links"):
            words.add("is_rowwise")
        elif isinstance(node, ast.Call) and (called := ast.unparse(node.func)).endswith(("isinstance", ".find")):
            words |= {name.id for name in ast.walk(node.args[-1]) if isinstance(name, ast.Name)}
        elif isinstance(node, ast.Call) and called.islower():
            words.add(called)
    return words


def sources():
    return {path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def test_every_way_of_asking_is_found():
    source = "u.is_curve or isinstance(form, Local | str) or window_of(form) or rows.links is None or Spline('x')"
    assert words_of(source) - {"links", "str"} == {"is_curve", "Local", "window_of", "is_rowwise"}


@pytest.mark.parametrize("question", QUESTIONS)
def test_outside_the_methods_rooms_few_files_ask_what_kind_of_thing_they_hold(question):
    words = set(QUESTIONS[question].split())
    others = ("methods/", "numerics/")  # the second knows of arrays alone
    asking = [name for name, text in sources().items() if not name.startswith(others) and words_of(text) & words]
    assert 0 < len(asking) <= MOST_FILES_THAT_ASK, asking


def test_no_files_import_each_other_in_a_circle_even_for_types():
    graph = grimp.build_graph("semimix_jax", cache_dir=None)
    graph.remove_import(importer="semimix_jax.terms.base", imported="semimix_jax.terms.sum")  # for the + of terms
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_no_class_name_has_two_meanings():
    trees = map(ast.parse, sources().values())
    names = [node.name.lstrip("_") for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []
