"""Tests of `compiler/editions.py`."""

import copy
import importlib
import pickle
import pkgutil
import py_compile
import shutil
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from caches import call_afresh
from processes import PACKAGE, run_script

import semimix_jax as sm
from semimix_jax.compiler import editions, inventory
from semimix_jax.estimators.densities import mixing
from semimix_jax.families import continuous
from semimix_jax.smoothing import kernels

pytestmark = pytest.mark.usefixtures("folder")

Y = np.array([1.0, 2, 3, 6])

POISSON = sm.Mixture([sm.Poisson()])

LIKELIHOOD = -7.8808  # of Y at its mean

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
@pytest.mark.parametrize(
    "packing",
    [{"is_zipped": True}, {"has_source": False}, {"is_zipped": True, "has_source": False}],
    ids=["zip", "bytecode", "zipped bytecode"],
)
def test_two_releases_keep_their_own_programs(packing, tmp_path):
    first, second = (release(tmp_path, name, is_altered=name == "second", **packing) for name in ("first", "second"))
    assert [fit_in_a_process(tmp_path, one) for one in (first, second, first)] == [(0, True), (1, True), (0, False)]


@pytest.mark.slow
def test_source_that_changes_after_the_import_or_cannot_be_read(tmp_path):
    root = release(tmp_path, "edited", is_altered=False)
    (root / PACKAGE.name / ".#locked.py").symlink_to("nowhere")
    (root / PACKAGE.name / "folder.py").mkdir()
    edit = f"open(sm.families.discrete.__file__, 'a').write({RAISE_BY_ONE.format(Poisson='Poisson')!r})"
    assert fit_in_a_process(tmp_path, root, before=edit) == (0, True)
    assert fit_in_a_process(tmp_path, root) == (1, True)


FROZEN = """
import importlib.machinery, pathlib, sys

class Frozen:
    def find_spec(self, name, *_):
        if name in codes:
            return importlib.machinery.ModuleSpec(name, self, is_package=name in packages)

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        exec(codes[module.__name__], vars(module))

root = pathlib.Path(sys.argv[1])
paths = {".".join(path.relative_to(root).with_suffix("").parts): path for path in root.rglob("*.py")}
packages = {name.removesuffix(".__init__") for name in paths if name.endswith(".__init__")}
codes = {name.removesuffix(".__init__"): compile(path.read_bytes(), name, "exec") for name, path in paths.items()}
sys.meta_path.insert(0, Frozen())
import semimix_jax as sm
print(hasattr(sm, "__file__"), round((sm.fit(sm.Mixture([sm.Poisson()]), [1, 2, 3, 6]).log_likelihood + 7.8808) / 4))
"""


@pytest.mark.slow
def test_frozen_releases_keep_their_own_programs(tmp_path):
    for raised in (0, 1):
        root = release(tmp_path, str(raised), is_altered=raised)
        assert run_script(FROZEN, root, cache=tmp_path / "cache") == [f"False {raised}"]


@pytest.mark.slow
def test_a_patched_process_and_a_clean_one_share_nothing(tmp_path):
    patch = RAISE_BY_ONE.format(Poisson="sm.Poisson")
    found = [fit_in_a_process(tmp_path, before=before) for before in (patch, "", patch, "")]
    assert found == [(1, True), (0, True), (1, True), (0, False)]


def kept(folder):
    call_afresh(jnp.negative, np.zeros(1))  # this waits for entries that are being written
    return set(folder.iterdir())


@pytest.mark.slow
def test_a_family_that_is_patched_between_fits(folder, monkeypatch):
    def raised(rows=4):
        return round(sm.fit(POISSON, np.tile(Y, rows // 4)).log_likelihood / rows - LIKELIHOOD / 4)

    assert raised() == 0
    before, constant, amount = kept(folder), sm.Poisson.log_constant, [1]
    with monkeypatch.context() as patches:
        patches.setattr(sm.Poisson, "log_constant", lambda self, y, **known: constant(self, y) + amount[0])
        assert raised() == 1
        amount[0] = 2
        assert raised() == 2
    assert kept(folder) == before
    assert raised() == 0


def test_a_trace_of_patched_code_does_not_outlive_the_patch(folder, monkeypatch):
    inner = jax.jit(lambda x: x * mixing._RECURSION_DECAY)
    with monkeypatch.context() as patches:
        patches.setattr(mixing, "_RECURSION_DECAY", 2.0)
        assert call_afresh(inner, np.ones(1)) == (2, True)
    assert not list(folder.glob("*"))
    assert call_afresh(inner, np.ones(1)) == (pytest.approx(mixing._RECURSION_DECAY), True)
    assert not call_afresh(inner, np.ones(1))[1]
    monkeypatch.setattr(mixing, "_RECURSION_DECAY", 3.0)
    assert call_afresh(inner, np.ones(1)) == (3, True)


@pytest.mark.slow
def test_a_programs_methods_follow_a_patch_and_its_removal(monkeypatch):
    program, state, constant = sm.compile(POISSON, Y), {"c0.rate": np.float32(3)}, sm.Poisson.log_constant
    with monkeypatch.context() as patches:
        patches.setattr(sm.Poisson, "log_constant", lambda self, y, **known: constant(self, y) + 1)
        assert program.objective(state) == pytest.approx(-LIKELIHOOD - 4, abs=0.01)
    assert program.objective(state) == pytest.approx(-LIKELIHOOD, abs=0.01)


PATCHES = {
    "an inherited method": lambda m: m.setattr(sm.Gaussian, "log_smooth", lambda *_: 0),
    "a method of the base": lambda m: m.setattr(sm.Family, "contains", lambda *_: True),
    "a deleted method": lambda m: m.delattr(sm.Gaussian, "closed_form"),
    "one method for another": lambda m: m.setattr(sm.Gaussian, "cdf", sm.Laplace.cdf),
    "a class's constant": lambda m: m.setattr(sm.Poisson, "linear_in_response", False),
    "an imported name": lambda m: m.setattr(mixing, "ratio", jnp.divide),
    "an array for a number": lambda m: m.setattr(mixing, "_RECURSION_DECAY", np.ones(2)),
    "an entry of a table": lambda m: m.setitem(kernels._COMPACT_SHAPES, "uniform", None),
    "a field of a constant": lambda m: m.setitem(vars(sm.domains.SCALE), "power", 2),
    "a function's code": lambda m: m.setattr(kernels.kernel_weight, "__code__", (lambda: 0).__code__),
    "a function's defaults": lambda m: m.setattr(mixing.ratio, "__defaults__", (7.0,)),
    "a derivative's rule": lambda m: m.setattr(continuous._rounded_sign, "jvp", None),
}


@pytest.fixture
def _keep_traces(monkeypatch):
    """Nothing is traced under these patches, and later tests would have to trace everything again."""
    monkeypatch.setattr(jax, "clear_caches", lambda: None)


@pytest.mark.usefixtures("_keep_traces")
@pytest.mark.parametrize("patch", PATCHES.values(), ids=PATCHES)
def test_a_patch_of_any_kind_is_noticed(patch, monkeypatch):
    with monkeypatch.context() as patches:
        patch(patches)
        assert editions.current() != editions.IMPORTED
    assert editions.current() == editions.IMPORTED


def test_ordinary_use_is_not_taken_for_a_patch():
    class Own(sm.Poisson):
        pass

    fit = sm.fit(POISSON, Y)
    pickle.loads(pickle.dumps(copy.deepcopy(fit)))
    assert Own.__annotations__ == sm.ModelError.__annotations__ == {}
    with warnings.catch_warnings(record=True):
        exec("import warnings as _w; _w.warn('doubt'); del _w", vars(mixing))
    for module in pkgutil.walk_packages(sm.__path__, "semimix_jax."):
        importlib.import_module(module.name)
    assert editions.current() == editions.IMPORTED


def test_a_subclass_is_a_users_whatever_it_calls_itself(folder, monkeypatch):
    twin = type("Poisson", (sm.Poisson,), {"__module__": __name__})
    monkeypatch.setattr(twin, "__module__", sm.Poisson.__module__)  # undone, or a later `load` would find the twin
    call_afresh(lambda program: program.row_count + 1, sm.compile(sm.Mixture([twin()]), Y))
    assert not list(folder.glob("*"))


def test_every_module_that_is_exempt_exists():
    assert all(map(importlib.util.find_spec, inventory.HOST_ONLY))
