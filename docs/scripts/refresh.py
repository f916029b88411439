"""Run the notebooks and the tutorial, and keep what they give: outputs, printed text and the gallery's pictures.

    python docs/scripts/refresh.py              # everything
    python docs/scripts/refresh.py 2-rain       # one notebook, or "tutorial"

A notebook's picture in the gallery is that of its cell with the tag "gallery".
"""

import base64
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
PICTURES, NOTEBOOKS = DOCS / "pictures", DOCS.parent / "notebooks"
COLOURS = 96  # enough for a plot, in a third of the bytes


def small(png):
    image, saved = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    image = image.quantize(COLOURS, Image.Quantize.FASTOCTREE)
    image.putpalette([255 if value > 250 else value for value in image.getpalette()])  # or the paper turns grey
    image.save(saved, "png", optimize=True)
    return saved.getvalue()


def lasting(outputs):
    """Without progress notes, and without the place on this machine from which a warning came."""
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"\w*Warning: .*\n", output.text))
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = base64.b64encode(small(base64.b64decode(output.data["image/png"]))).decode()
        if output.get("text", True):
            yield output


def refresh_notebook(path):
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbclient.execute(nbformat.read(path, 4), folder, timeout=900, record_timing=False)
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = list(lasting(cell.outputs))
        if "gallery" in cell.metadata.get("tags", ()):
            picture = next(output.data["image/png"] for output in cell.outputs if "image/png" in output.get("data", ()))
            (PICTURES / f"{path.stem}.png").write_bytes(base64.b64decode(picture))
    nbformat.write(notebook, path)


def refresh_tutorial():
    """A block of text that follows a block of code is what that prints."""
    page, variables = DOCS / "tutorial.md", {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], variables)
        text = re.sub(r" +\n", "\n", printed.getvalue())
        return f"```python\n{block[1]}```\n" + f"\n```text\n{text}```\n" * bool(text)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = re.sub(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", run, page.read_text("utf-8"), flags=re.DOTALL)
        for picture in Path().glob("*.png"):
            (PICTURES / picture.name).write_bytes(small(picture.read_bytes()))
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tutorial", *sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb"))]:
        print(name, flush=True)
        if name == "tutorial":
            refresh_tutorial()
        else:
            refresh_notebook(NOTEBOOKS / f"{name}.ipynb")
