"""Every notebook, model script and block of Python in the manual runs. Select these with `-m examples`."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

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
        assert float(result["dry_week"].mean()) == pytest.approx(np.mean(weeks.values == 0), abs=0.02)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_manual_page(path):
    namespace = {"__name__": "manual"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)), namespace)
    assert "sm" in namespace
