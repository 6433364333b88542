"""A document as HTML, for a notebook or as a page. A user's words stay words."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from itertools import zip_longest

from .blocks import Block, Divider, Document, Estimates, Facts, TextGrid

_SIDES = {"l": "left", "c": "center", "r": "right"}
_STYLE = (
    "body{font-family:system-ui,sans-serif;max-width:50em;margin:2em auto}"
    "table{border-collapse:collapse;border-block:2px solid;margin-block:1em}"
    "thead{border-bottom:1px solid}"
    "th,td{padding:.2em .8em;vertical-align:top;font-variant-numeric:tabular-nums}"
)


def to_html(document: Document) -> str:
    """A fragment, which takes its style from the notebook around it."""
    return without_mathjax(_document(document))


def to_page(document: Document) -> str:
    """A file that stands alone."""
    return html_page(document.title, _document(document), _STYLE)


def html_page(title: str, body: str, style: str = "") -> str:
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{style}</style>'
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n'
        f"<body>\n{without_mathjax(body)}\n</body>\n</html>\n"
    )


def without_mathjax(fragment: str) -> str:
    """Keep a notebook or a site from reading a user's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{fragment}</div>'


def _document(document: Document) -> str:
    parts = [f"<p><strong>{escape(document.title)}</strong></p>"]
    parts += map(_block, document.blocks)
    parts += [
        f"<p><em>{label}:</em> {escape(text)}</p>" for label, text in document.closing
    ]
    return "\n".join(parts)


def _block(block: Block) -> str:
    if isinstance(block, Document):
        return f"<section>{_document(block)}</section><hr>"
    if isinstance(block, Estimates):
        return _grid(block.in_full())
    if isinstance(block, TextGrid):
        return _grid(block)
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


def _grid(table: TextGrid) -> str:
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
