"""What is committed of the manual is whole: the notebooks' outputs, the gallery and the reference."""

import json
import re
import tomllib
from pathlib import Path

import pytest

import semimix_jax as sm

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_has_small_outputs_with_no_paths_and_a_place_in_the_gallery(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(pictures)
    assert not re.search(r"/(tmp|home|root|work|Users)/|site-packages|ipykernel_|Compiling", json.dumps(outputs))
    assert path.stat().st_size < 200_000
    assert f"(pictures/{path.stem}.png)](../notebooks/{path.name})" in (ROOT / "docs/gallery.md").read_text("utf-8")


def test_every_public_name_is_in_the_reference():
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    assert set(sm.__all__) - set(re.findall(r"::: semimix_jax\.(\w+)", pages)) == {"Form"}  # a type alias


def test_the_citation_has_the_package_s_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
