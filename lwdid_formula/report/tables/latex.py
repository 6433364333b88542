"""A document as LaTeX that fits the page, in which a user's words stay words.

It needs booktabs, and longtable if it is longer than a page.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from .blocks import Block, Divider, Document, Estimates, Facts, TextGrid, spans
from .page_fit import Fitting, fit_to_page, width_of

_NAMED = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
    "`": "asciigrave",
}
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}"}  # after \\ a bracket would open a length
    | {character: rf"\text{name}{{}}" for character, name in _NAMED.items()}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "\N{MINUS SIGN}": "$-$"}
)
_LINES_ON_A_PAGE = 37
_LETTERS_ON_A_LINE = 75
_STARS = re.compile(r"(?<=\d)\*{1,3}(?![\w(*])")
_RAGGED = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}


def latex_text(text: str) -> str:
    """Escaped. Line breaks are left to the caller."""
    escaped = re.sub(r"-(?=-)", "-{}", text.translate(_ESCAPES))
    escaped = re.sub(r"(?<![^\s(}])-(?=\d)", "$-$", escaped)
    return re.sub(r"(?m)^\*", "{*}", escaped)  # \\ would swallow a star


def to_latex(document: Document, label: str | None = None) -> str:
    """One float, or what breaks across pages if it is too long for that.

    Without a title or a label it is no float, so that it can go inside the user's own.
    """
    parts = list(_flattened(document))
    caption = rf"\caption{{{_words(document.title)}}}" if document.title else ""
    if label:
        caption += rf"\label{{{label}}}"
    if sum(map(_depth, parts)) > _LINES_ON_A_PAGE:
        lines = [r"% Needs \usepackage{booktabs,longtable}"]
        for part in parts:
            if isinstance(part, str):
                lines.append(_paragraph(part))
            else:
                lines += _longtable(part, caption)
                caption = ""
        return "\n".join([*lines, ""])
    lines = []
    for part in parts:
        lines += [_paragraph(part)] if isinstance(part, str) else _tabular(part)
    if caption:
        opening = [r"\begin{table}[htbp]", caption + r"\smallskip"]
        lines = [*opening, *lines, r"\end{table}"]
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines, ""])


def _flattened(document: Document) -> Iterator[TextGrid | str]:
    for block in document.blocks:
        yield from _parts(block)
    yield from (f"{label}: {text}" for label, text in document.closing)


def _parts(block: Block) -> Iterator[TextGrid | str]:
    if isinstance(block, Document):
        yield block.title
        yield from _flattened(block)
    elif isinstance(block, Estimates):
        yield block.rounded()
    elif isinstance(block, Facts):
        pairs = (*block.pairs, *block.beside)
        yield " ".join(f"{label}: {value.removesuffix('.')}." for label, value in pairs)
    else:
        yield block if isinstance(block, TextGrid) else str(block)


def _depth(part: TextGrid | str) -> float:
    """Roughly how many lines of normal type it takes."""
    if isinstance(part, str):
        return 0.8 * (1 + len(part) // _LETTERS_ON_A_LINE)
    fitting = fit_to_page(part)
    lines = 2 + len(part.spanners)
    for row in part.rows:
        if isinstance(row, Divider):
            lines += 1
        else:
            lines += max(map(_lines_in, row, fitting.widths))
    return lines * (1 if fitting.size in ("", r"\small") else 0.82)


def _lines_in(cell: str, width: float) -> int:
    return sum(1 + int(width_of(line) / width) for line in cell.split("\n"))


def _words(text: str) -> str:
    return latex_text(" ".join(text.split()))


def _paragraph(text: str) -> str:
    return rf"{{\footnotesize\raggedright\noindent {_words(text)}\par}}"


def _tabular(table: TextGrid) -> list[str]:
    fitting = fit_to_page(table)
    return [
        rf"\smallskip{{\centering{fitting.preamble}",
        rf"\begin{{tabular}}{{{table.alignment}}}",
        *_head(table, fitting),
        *_body(table, fitting),
        r"\end{tabular}\par}\smallskip",
    ]


def _longtable(table: TextGrid, caption: str) -> list[str]:
    fitting = fit_to_page(table)
    head = _head(table, fitting)
    return [
        f"{{{fitting.preamble}",
        rf"\begin{{longtable}}{{{table.alignment}}}",
        *([caption + r" \\"] if caption else []),
        *head,
        r"\endfirsthead",
        *head,
        r"\endhead",
        *_body(table, fitting),
        r"\end{longtable}}",
    ]


def _head(table: TextGrid, fitting: Fitting) -> list[str]:
    lines = [r"\toprule"]
    for headings in table.spanners:
        cells, rules = [], []
        for text, columns in spans(headings):
            heading = _cell(text, sum(fitting.widths[i] for i in columns), "c")
            cells.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{heading}}}")
            if text and len(columns) > 1:
                rules.append(rf"\cmidrule(lr){{{columns.start + 1}-{columns.stop}}}")
        lines.append(" & ".join(cells) + r" \\" + "".join(rules))
    return [*lines, _row(table.header, table, fitting), r"\midrule"]


def _body(table: TextGrid, fitting: Fitting) -> list[str]:
    lines = []
    for row in table.rows:
        if not isinstance(row, Divider):
            lines.append(_row(row, table, fitting))
            continue
        if lines:
            lines.append(r"\midrule")
        if row.text:
            heading = _cell(row.text, sum(fitting.widths), "l")
            lines.append(
                rf"\multicolumn{{{len(table.header)}}}{{l}}{{\emph{{{heading}}}}} \\"
            )
    return [*lines, r"\bottomrule"]


def _row(cells: Sequence[str], table: TextGrid, fitting: Fitting) -> str:
    return " & ".join(map(_cell, cells, fitting.widths, table.alignment)) + r" \\"


def _cell(text: str, width: float, side: str) -> str:
    """In a box of its own if it has several lines, or is wider than its column."""
    parts = text.split("\n")
    lines = _STARS.sub(r"$^{\g<0>}$", r"\\ ".join(map(_words, parts)))
    if max(map(width_of, parts)) > width:
        return rf"\parbox[t]{{{width:.1f}em}}{{{_RAGGED[side]} {lines}\strut}}"
    if len(parts) > 1:
        return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"
    return lines
