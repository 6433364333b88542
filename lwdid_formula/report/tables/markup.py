"""A table of text as LaTeX, HTML and Markdown, in which a user's words stay words."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}"}  # after \\ a bracket would open a length
    | {
        character: rf"\text{name}{{}}"
        for character, name in zip(
            "\\~^<>|`",
            (
                "backslash",
                "asciitilde",
                "asciicircum",
                "less",
                "greater",
                "bar",
                "asciigrave",
            ),
            strict=True,
        )
    }
)
# Entities where some dialect would print the backslash. Escaping ] stops a link; \[
# would open mathematics.
_MARKDOWN = str.maketrans(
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
_ROWS_ON_A_PAGE = 36
_STYLE = (
    "body{font-family:system-ui,sans-serif;max-width:50em;margin:2em auto}"
    "table{border-collapse:collapse;border-block:2px solid}"
    "caption{font-weight:bold;padding:.5em}thead{border-bottom:1px solid}"
    "th,td{padding:.2em .8em;text-align:right;font-variant-numeric:tabular-nums}"
    "tr>:first-child{text-align:left}p{font-size:smaller}"
)


@dataclass(frozen=True)
class TextTable:
    """Plain text throughout. The first column labels the rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]


def latex_text(text: str) -> str:
    """Line breaks are left to the caller."""
    escaped = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))
    escaped = re.sub(r"(?<![^\s(}])-(?=\d)", "$-$", escaped)
    return re.sub(r"(?m)^\*", "{*}", escaped)  # \\ would swallow a star


def to_latex(table: TextTable) -> str:
    def text(words: str) -> str:
        return latex_text(" ".join(words.split()))

    header, *rows = (
        " & ".join(map(text, row)) + r" \\" for row in (table.header, *table.rows)
    )
    columns, caption = (
        "l" + "r" * (len(table.header) - 1),
        rf"\caption{{{text(table.title)}}}",
    )
    top = [r"\toprule", header, r"\midrule"]
    notes = [
        r"\begin{minipage}{\linewidth}\footnotesize",
        *(text(note) + r"\par" for note in table.notes),
    ]
    notes.append(r"\end{minipage}")
    if len(rows) > _ROWS_ON_A_PAGE:
        lines = [
            r"% Needs \usepackage{booktabs,longtable}",
            rf"\begin{{longtable}}{{{columns}}}",
            caption + r" \\",
        ]
        lines += [
            *top,
            r"\endfirsthead",
            *top,
            r"\endhead",
            *rows,
            r"\bottomrule",
            r"\end{longtable}",
        ]
        lines += [r"\noindent", *notes]
    else:
        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}[htbp]",
            r"\centering",
            caption,
        ]
        lines += [
            rf"\begin{{tabular}}{{{columns}}}",
            *top,
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        lines += [r"\par\smallskip", *notes, r"\end{table}"]
    return "\n".join(lines) + "\n"


def to_markdown(table: TextTable) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(cell.translate(_MARKDOWN) for cell in cells) + " |"

    def paragraph(text: str) -> str:
        escaped = text.strip().translate(_MARKDOWN)
        # not a list or a rule
        return re.sub(r"^(\d*)([-+.)])(?=\s|-)", r"\1\\\2", escaped)

    grid = [
        line(table.header),
        "|:--|" + "--:|" * (len(table.header) - 1),
        *map(line, table.rows),
    ]
    title = [f"**{paragraph(table.title)}**"] if table.title else []
    return "\n\n".join([*title, "\n".join(grid), *map(paragraph, table.notes)]) + "\n"


def to_html(table: TextTable) -> str:
    def line(cells: Sequence[str], tag: str = "td") -> str:
        return (
            "<tr>"
            + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            + "</tr>"
        )

    lines = [
        f"<style>{_STYLE}</style>",
        f"<table><caption>{html.escape(table.title)}</caption>",
    ]
    lines += [
        f"<thead>{line(table.header, 'th')}</thead><tbody>",
        *map(line, table.rows),
        "</tbody></table>",
    ]
    lines += [f"<p>{html.escape(note)}</p>" for note in table.notes]
    return html_page(table.title, "\n".join(lines))


def html_page(title: str, body: str) -> str:
    head = f'<head><meta charset="utf-8"><title>{html.escape(title)}</title></head>'
    body = f"<body>\n{without_mathjax(body)}\n</body>"
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}\n</html>\n'


def without_mathjax(fragment: str) -> str:
    """Keep a notebook or a site from reading a user's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{fragment}</div>'
