"""A document as HTML or Markdown, in which a user's words stay words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from html import escape
from itertools import zip_longest

from .blocks import Block, Divider, Document, Estimates, Facts, TextGrid

# A document as HTML, for a notebook or as a page. A user's words stay words.


_SIDES = {"l": "left", "c": "center", "r": "right"}
_STYLE = (
    "body{font-family:system-ui,sans-serif;max-width:50em;margin:2em auto}"
    "table{border-collapse:collapse;border-block:2px solid;margin-block:1em}"
    "thead{border-bottom:1px solid}"
    "th,td{padding:.2em .8em;vertical-align:top;font-variant-numeric:tabular-nums}"
)


def to_html(document: Document) -> str:
    """A fragment, which takes its style from the notebook around it."""
    return without_mathjax(_html_document(document))


def to_page(document: Document) -> str:
    """A file that stands alone."""
    return html_page(document.title, _html_document(document), _STYLE)


def html_page(title: str, body: str, style: str = "") -> str:
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{style}</style>'
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n'
        f"<body>\n{without_mathjax(body)}\n</body>\n</html>\n"
    )


def without_mathjax(fragment: str) -> str:
    """Keep a notebook or a site from reading a user's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{fragment}</div>'


def _html_document(document: Document) -> str:
    parts = [f"<p><strong>{escape(document.title)}</strong></p>"]
    parts += map(_html_block, document.blocks)
    parts += [
        f"<p><em>{label}:</em> {escape(text)}</p>" for label, text in document.closing
    ]
    return "\n".join(parts)


def _html_block(block: Block) -> str:
    if isinstance(block, Document):
        return f"<section>{_html_document(block)}</section><hr>"
    if isinstance(block, Estimates):
        return _html_grid(block.in_full())
    if isinstance(block, TextGrid):
        return _html_grid(block)
    if isinstance(block, Facts):
        return _facts(block)
    return f"<p>{escape(str(block))}</p>"


def _facts(facts: Facts) -> str:
    if facts.beside:
        lines = zip_longest(facts.pairs, facts.beside, fillvalue=("", ""))
        rows = [_row([*left, *right], "lllr") for left, right in lines]
    else:
        rows = [_row(pair, "ll") for pair in facts.pairs]
    return f"<table>{''.join(rows)}</table>"


def _html_grid(table: TextGrid) -> str:
    rows = []
    for row in table.rows:
        if not isinstance(row, Divider):
            rows.append(_row(row, table.alignment))
        elif row.text:
            look = f'colspan="{len(table.header)}" style="text-align: left"'
            rows.append(f"<tr><th {look}>{escape(row.text)}</th></tr>")
    head, body = _row(table.stacked_header, table.alignment, "th"), "\n".join(rows)
    return f"<table><thead>{head}</thead><tbody>\n{body}\n</tbody></table>"


def _row(cells: Sequence[str], alignment: str, tag: str = "td") -> str:
    texts = (escape(cell).replace("\n", "<br>") for cell in cells)
    tagged = (
        f'<{tag} style="text-align: {_SIDES[side]}">{text}</{tag}>'
        for text, side in zip(texts, alignment, strict=True)
    )
    return f"<tr>{''.join(tagged)}</tr>"


# A document as Markdown, in which a user's words stay words.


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
    return _markdown_document(document) + "\n"


def _markdown_document(document: Document) -> str:
    parts = [f"**{_paragraph(document.title)}**"] if document.title else []
    parts += map(_markdown_block, document.blocks)
    parts += [f"{label}: {_paragraph(text)}" for label, text in document.closing]
    return "\n\n".join(parts)


def _markdown_block(block: Block) -> str:
    if isinstance(block, Document):
        return _markdown_document(block)
    if isinstance(block, Estimates):
        return _markdown_grid(block.rounded())
    if isinstance(block, TextGrid):
        return _markdown_grid(block)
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


def _markdown_grid(table: TextGrid) -> str:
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
