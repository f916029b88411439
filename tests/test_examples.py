"""Every notebook, model script and block of Python in the manual runs. Select these with `-m examples`."""

import ast
import re
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import semimix_jax as sm

ROOT = Path(__file__).resolve().parents[1]

PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]

SCRIPTS = sorted(set(ROOT.glob("models/*.py")) - {ROOT / "models" / "climate_grid.py"})

pytestmark = [pytest.mark.examples, pytest.mark.filterwarnings("ignore::semimix_jax.FitWarning")]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_model_script(path):
    assert runpy.run_path(str(path))["fit"].converged
    assert Path(f"{path.stem}.png").exists()


@pytest.mark.parametrize("name", ["pr_day_ec_earth3_cc_2023_grid.nc", "pr_day_gfdl_esm4_2015_2099_point.nc"])
def test_climate_job(name, data_file, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["climate_grid.py", str(data_file(name))])
    weeks = runpy.run_path(str(ROOT / "models" / "climate_grid.py"))["weeks"]
    with xr.open_dataset("dry_weeks.nc") as result:
        assert result["converged"].all()
        assert (result["dry_week_stderr"] > 0).all()
        assert ("trend" in result) == Path("trend.png").exists() == ("point" in name)
        assert float(result["dry_week"].mean()) == pytest.approx(np.mean(weeks.values == 0), abs=0.02)


def computed_by(page):
    """The value of each top-level expression and assignment on a page, in order."""
    namespace, values = {"__name__": "manual"}, []
    source = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    for node in ast.parse(source).body:
        if isinstance(node, ast.Expr):
            values.append(eval(compile(ast.Expression(node.value), page.name, "eval"), namespace))
        else:
            exec(compile(ast.Module([node], []), page.name, "exec"), namespace)
            values += [namespace[name.id] for name in getattr(node, "targets", ()) if isinstance(name, ast.Name)]
    return values


def assert_sound(value):
    if isinstance(value, sm.Fit | sm.Fits):
        assert np.all(value.converged)
        assert_sound(value.params)
    elif isinstance(value, dict):
        for entry in value.values():
            assert_sound(entry)
    elif isinstance(value, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(value):
        assert ((value["lower"] <= value["estimate"]) & (value["estimate"] <= value["upper"])).all()
    elif isinstance(value, float | np.ndarray | jax.Array) and np.asarray(value).dtype.kind == "f":
        assert np.isfinite(value).all()


def near(found, expected, tolerance):
    return np.shape(found) == np.shape(expected) and np.allclose(found, expected, rtol=0, atol=tolerance)


# For each page, what some value of a kind must satisfy. The numbers are the truths that the page simulates from.
CLAIMS = {
    "README": [(sm.Mixture, lambda model: model.names == ("dry", "wet") and model.windows[0].period == 365.25)],
    "index": [
        (sm.Fit, lambda fit: near(fit.params["wet.prob"], 0.5 + 0.3 * np.sin(6 * fit.grids["wet.prob"]), 0.15)),
        (pd.DataFrame, lambda frame: near(frame.get("estimate"), [0.3, 0.44], 0.12)),
    ],
    "tutorial": [
        (sm.Check, lambda check: not check.passed),
        (sm.Check, lambda check: check.passed),
        (sm.Effect, lambda effect: near(effect["estimate"], [2.32, 3.57, 4.96, 6.05], 0.005)),  # as the page prints
    ],
    "findings": [(sm.Effect, lambda effect: near(effect["estimate"], [1.03, 3.66], 0.4))],
    "architecture": [(np.ndarray, lambda by_hour: near(by_hour, 0.5 * np.sin(np.arange(24) * np.pi / 12), 0.15))],
    "internals": [(dict, lambda params: near(params.get("c0.scale", 0), 3, 0.2))],
    "language": [(dict, lambda params: near(params.get("c0.rate", 0), 0.5, 1e-6))],
    "labels": [
        (sm.Fit, lambda fit: near(fit.params.get("c0.mean"), [5, -1], 0.2)),
        (np.ndarray, lambda matrix: near(matrix, [[0.9, 0.1], [0.4, 0.6]], 0.06)),
    ],
    "methods": [
        (sm.Fit, lambda fit: near([fit.params.get(f"c{c}.mean", 99) for c in (0, 1)], [0, 14], 1)),
        (sm.Fit, lambda fit: near([fit.params.get(f"c{c}.mean", 99) for c in (0, 1)], [4, 20], 0.3)),
    ],
    "densities": [(sm.Discoveries, lambda found: near(found.count, 80, 15))],
    "inference": [
        (pd.DataFrame, lambda frame: near(frame.get("estimate"), [0.4, 0.5], 0.05)),
        (float, lambda p_value: p_value == 1 / 50),
    ],
    "grids": [
        (sm.Fits, lambda fits: near(fits.params["dry.weight"].mean(axis=-1), np.full((2, 4), 0.3), 0.07)),
        (jax.Array, lambda means: near(means, np.full(4, 0.5), 0.03)),
    ],
}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_manual_page(path):
    values = computed_by(path)
    assert values
    for value in values:
        assert_sound(value)
    for number, (kind, holds) in enumerate(CLAIMS.get(path.stem, ())):
        assert any(holds(value) for value in values if isinstance(value, kind)), f"claim {number}"
