"""Hooks for MkDocs, which show the notebooks in the site with their committed outputs."""

import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"


def on_files(files, config):
    for path in NOTEBOOKS.glob("*.ipynb"):
        text, made = MarkdownExporter().from_notebook_node(nbformat.read(path, 4), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **made["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links between the manual and the notebooks are written for the repository, and are turned to the site's pages."""
    markdown = re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](../docs/", "](../")
