"""What importing the package does."""

import ast
import subprocess
import sys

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


KINDS = {"Global", "Linear", "Local", "Offset", "Sum", "Index", "Mixing", "BasisTerm", "Independent"}
KINDS |= {"Symmetric", "Shifted", "Effects", "SymmetricDensity", "KernelDensity", "ProfiledDensity", "Mixed", "Moved"}
SEAMS = ("terms", "families", "labels")


def kinds_asked_for(source):
    """The kinds of term, density or label that some code tests for."""
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    tests = [
        call for call in calls if ast.unparse(call.func) == "isinstance" or ast.unparse(call.func).endswith(".find")
    ]
    return {name.id for call in tests for name in ast.walk(call.args[-1]) if isinstance(name, ast.Name)} & KINDS


def test_outside_the_seams_only_what_exists_for_one_density_asks_for_a_kind():
    assert kinds_asked_for("isinstance(form, Local | str) or structure.find(Mixing)") == {"Local", "Mixing"}
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    asking = {
        name for name, path in files.items() if not name.startswith(SEAMS) and kinds_asked_for(path.read_text("utf-8"))
    }
    assert asking == {
        "methods/hellinger/residuals.py",
        "ask/checks/densities.py",
        "methods/hellinger/checks.py",
        "results/plots/densities.py",
    }


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []
