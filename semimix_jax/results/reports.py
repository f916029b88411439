"""The layout that the summary and the check share: a heading, some tables, and remarks."""

import html
import textwrap
from collections.abc import Iterable

_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # classes that keep it away from dollar signs in names
_WIDTH = 100


def as_text(heading: str, tables: Iterable[str], remarks: Iterable[str]) -> str:
    wrapped = (textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks)
    return "\n\n".join([heading, *tables, *wrapped])


def as_html(heading: str, tables: Iterable[str], remarks: Iterable[str]) -> str:
    """The tables are HTML already."""
    paragraphs = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
    return f'<div class="{_NO_MATHJAX}"><p><code>{html.escape(heading)}</code></p>{"".join(tables)}{paragraphs}</div>'
