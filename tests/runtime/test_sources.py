"""Tests of `runtime/sources.py`."""

import py_compile
import shutil
import zipfile

import numpy as np
import pytest
from caches import call_afresh
from processes import PACKAGE, run_script

import semimix_jax as sm

pytestmark = pytest.mark.usefixtures("folder")

Y = np.array([1.0, 2, 3, 6])


FIT = """
import sys, jax, semimix_jax as sm
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
{before}
likelihood = sm.fit(sm.Mixture([sm.Poisson()]), [1, 2, 3, 6]).log_likelihood
print(round((likelihood + 7.8808) / 4), any("backend_compile" in event for event in events), sm.__file__)
"""

RAISE_BY_ONE = """
_constant = {Poisson}.log_constant
{Poisson}.log_constant = lambda self, y, **known: _constant(self, y) + 1
"""


def fit_in_a_process(tmp_path, package=PACKAGE.parent, before=""):
    """By how much each row's log mass is raised, and whether anything was compiled."""
    (line,) = run_script(FIT.format(before=before), cache=tmp_path / "cache", package=package)
    raised, compiled, file = line.split(maxsplit=2)
    assert file.startswith(str(package))
    return int(raised), compiled == "True"


def release(tmp_path, name, *, is_altered, is_zipped=False, has_source=True):
    root = tmp_path / name
    shutil.copytree(PACKAGE, root / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    if is_altered:
        with open(root / PACKAGE.name / "families" / "discrete.py", "a") as file:
            file.write(RAISE_BY_ONE.format(Poisson="Poisson"))
    for source in [] if has_source else list(root.rglob("*.py")):
        py_compile.compile(source, source.with_suffix(".pyc"), doraise=True)
        source.unlink()
    if not is_zipped:
        return root
    with zipfile.ZipFile(root.with_suffix(".zip"), "w") as archive:
        for path in root.rglob("*"):
            archive.write(path, path.relative_to(root))
    return root.with_suffix(".zip")


@pytest.mark.slow
def test_two_releases_keep_their_own_programs(tmp_path):
    first, second = (release(tmp_path, name, is_altered=name == "second") for name in ("first", "second"))
    assert [fit_in_a_process(tmp_path, one) for one in (first, second, first)] == [(0, True), (1, True), (0, False)]


@pytest.mark.slow
@pytest.mark.parametrize("packing", [{"is_zipped": True}, {"has_source": False}], ids=["zip", "bytecode"])
def test_nothing_is_kept_without_sources(packing, tmp_path):
    assert fit_in_a_process(tmp_path, release(tmp_path, "packed", is_altered=True, **packing)) == (1, True)
    assert not list(tmp_path.rglob("*.program"))


@pytest.mark.slow
def test_source_that_changes_after_the_import_beside_an_editors_lock(tmp_path):
    root = release(tmp_path, "edited", is_altered=False)
    (root / PACKAGE.name / ".#locked.py").symlink_to("nowhere")
    edit = f"open(sys.modules[sm.Poisson.__module__].__file__, 'a').write({RAISE_BY_ONE.format(Poisson='Poisson')!r})"
    assert fit_in_a_process(tmp_path, root, before=edit) == (0, True)
    assert fit_in_a_process(tmp_path, root) == (1, True)


def test_a_subclass_is_a_users_whatever_it_calls_itself(folder, monkeypatch):
    twin = type("Poisson", (sm.Poisson,), {"__module__": __name__})
    monkeypatch.setattr(twin, "__module__", sm.Poisson.__module__)  # undone, or a later `load` would find the twin
    call_afresh(lambda program: program.row_count + 1, sm.compile(sm.Mixture([twin()]), Y))
    assert not list(folder.glob("*"))
