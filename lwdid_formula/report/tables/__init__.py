"""One model of a printed result, and its text, HTML, LaTeX and Markdown forms.

A `Document` is a title, some blocks, notes and a verdict, all in plain text. A block is
a paragraph (a `str`), a `TextGrid`, `Facts`, `Estimates`, `Tested`, or another
`Document`. Each renderer escapes and lays out for itself, so no block holds markup or
padding. To write a new result, start from `report.result`.
"""

from .blocks import (
    Block,
    Divider,
    Document,
    Estimates,
    Facts,
    Tested,
    TextGrid,
    estimates,
    grid,
)
from .numbers import as_text, fixed, p_text, p_value

__all__ = [
    "Block",
    "Document",
    "Estimates",
    "Facts",
    "Tested",
    "TextGrid",
    "Divider",
    "as_text",
    "estimates",
    "fixed",
    "grid",
    "p_text",
    "p_value",
]
