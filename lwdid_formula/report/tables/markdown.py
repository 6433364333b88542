"""A document as Markdown, in which a user's words stay words."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .blocks import Block, Divider, Document, Estimates, Facts, TextGrid

# Entities where some dialect would print the backslash. Escaping ] stops a link; \[
# would open mathematics.
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "\\`*_]|#{}"}
    | {
        "&": "&amp;",
        "<": "&lt;",
        ">": "&gt;",
        "$": "&#36;",
        "~": "&#126;",
        "^": "&#94;",
        "@": "&#64;",
        "\n": "<br>",
    }
)
_RULES = {"l": ":--", "c": ":-:", "r": "--:"}


def to_markdown(document: Document) -> str:
    return _document(document) + "\n"


def _document(document: Document) -> str:
    parts = [f"**{_paragraph(document.title)}**"] if document.title else []
    parts += map(_block, document.blocks)
    parts += [f"{label}: {_paragraph(text)}" for label, text in document.closing]
    return "\n\n".join(parts)


def _block(block: Block) -> str:
    if isinstance(block, Document):
        return _document(block)
    if isinstance(block, Estimates):
        return _grid(block.rounded())
    if isinstance(block, TextGrid):
        return _grid(block)
    if isinstance(block, Facts):
        pairs = (*block.pairs, *block.beside)
        return "\n".join(
            f"- {_paragraph(f'{label}: {value}')}" for label, value in pairs
        )
    return _paragraph(str(block))


def _paragraph(text: str) -> str:
    """Escaped so that it does not start a list or a rule either."""
    escaped = text.strip().translate(_ESCAPES)
    return re.sub(r"^(\d*)([-+.)])(?=\s|-)", r"\1\\\2", escaped)


def _grid(table: TextGrid) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    lines = [
        line(cell.translate(_ESCAPES) for cell in table.stacked_header),
        "|" + "|".join(_RULES[side] for side in table.alignment) + "|",
    ]
    for row in table.rows:
        if not isinstance(row, Divider):
            lines.append(line(cell.translate(_ESCAPES) for cell in row))
        elif row.text:
            blanks = [""] * (len(table.header) - 1)
            lines.append(line([f"*{_paragraph(row.text)}*", *blanks]))
    return "\n".join(lines)
