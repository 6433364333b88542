"""A document as LaTeX that fits the page, in which a user's words stay words."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .blocks import Block, Divider, Document, Estimates, Facts, TextGrid, spans

# The type size and column widths at which a grid fits a page of LaTeX.


# In ems, the line of the standard classes at 11 points: the shortest of the three.
_LINE = 32.8
# Each size's em, as a share of the normal size's, at its largest in those classes.
_SIZES = {
    "": 1.0,
    r"\small": 0.94,
    r"\footnotesize": 0.86,
    r"\scriptsize": 0.8,
    r"\tiny": 0.69,
}
_PADDING, _MOST_PADDING = 0.45, 0.6  # ems on each side of a cell
_MANY_LINES = 24
_ROUNDING = 0.05  # widths are written to a tenth of an em
# Computer Modern's widths in ems, rounded up. The rest are as wide as a digit.
_WIDTHS = {
    character: width
    for characters, width in (
        ("il.,:;'![]|", 0.28),
        (" fj", 0.335),
        ("trs()I", 0.395),
        ("cez*", 0.445),
        ("bdhknpquvxy", 0.556),
        ("ABCDEFGHKLNOPQRTUVXYZw-+<>=&#@≤≥", 0.78),
        ("Sm%M", 0.92),
        ("W", 1.03),
    )
    for character in characters
}


class Fitting(NamedTuple):
    size: str  # a LaTeX command, or nothing for the normal size
    widths: list[float]  # in ems of that size; what is wider must wrap

    @property
    def preamble(self) -> str:
        spare = _LINE / _SIZES[self.size] - sum(self.widths)
        padding = min(max(spare / (2 * len(self.widths)) - 0.01, 0.2), _MOST_PADDING)
        return rf"{self.size}\setlength{{\tabcolsep}}{{{padding:.2f}em}}"


def width_of(text: str) -> float:
    """In ems."""
    return sum(_WIDTHS.get(character, 0.5) for character in text)


def fit_to_page(table: TextGrid) -> Fitting:
    """The largest type that fits: without wrapping, if that is still easy to read."""
    natural, least = _needed(table, _unwrapped), _needed(table, unbreakable)
    rooms = {
        size: _LINE / share - 2 * _PADDING * len(natural)
        for size, share in _SIZES.items()
    }
    lines = sum(1 + cell.count("\n") for cell in table.columns[-1])
    # A long table is set smaller, so that it may still go on one page.
    sizes = slice(2, 4) if lines > _MANY_LINES else slice(0, 4)
    for size, room in list(rooms.items())[sizes]:
        if sum(natural) <= room:
            return Fitting(size, natural)
    for size, room in list(rooms.items())[2:]:
        if sum(least) <= room:
            widths = _narrowed(natural, least, room)
            if size != r"\footnotesize" or _lines(table, widths) <= _MANY_LINES:
                return Fitting(size, widths)
    return Fitting(r"\tiny", least)


def _needed(table: TextGrid, measure: Callable[[str], float]) -> list[float]:
    """Each column's width, with its share of the headings that span it."""
    widths = [max(map(measure, column)) for column in table.columns]
    for headings in table.spanners:
        for text, columns in spans(headings):
            lacking = measure(text) - sum(widths[i] for i in columns)
            for i in columns:
                widths[i] += max(lacking, 0) / len(columns)
    return widths


def _unwrapped(cell: str) -> float:
    return max(map(width_of, cell.split("\n"))) + _ROUNDING


def unbreakable(cell: str) -> float:
    """The widest word; an interval is one word."""
    words = [cell] if cell.startswith("[") else cell.split()
    return max(map(width_of, words), default=0.0) + _ROUNDING


def _narrowed(natural: list[float], least: list[float], room: float) -> list[float]:
    """Take from the widest columns first."""
    cap = max(natural)
    while True:
        widths = [
            max(low, min(high, cap)) for low, high in zip(least, natural, strict=True)
        ]
        if sum(widths) <= room:
            return widths
        cap -= 0.1


# The LaTeX itself. It needs booktabs, and longtable if it is longer than a page.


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
# A line's height, as a share of the normal size's.
_LEADING = {r"\footnotesize": 0.82, r"\scriptsize": 0.72, r"\tiny": 0.72}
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
    sizes = {fit_to_page(part).size for part in parts if isinstance(part, TextGrid)}
    size = r"\scriptsize" if sizes & {r"\scriptsize", r"\tiny"} else r"\footnotesize"
    if sum(map(_depth, parts)) > _LINES_ON_A_PAGE:
        lines = [r"% Needs \usepackage{booktabs,longtable}"]
        for part in parts:
            if isinstance(part, str):
                lines.append(_paragraph(part, size))
            else:
                lines += _longtable(part, caption)
                caption = ""
        return "\n".join([*lines, ""])
    lines = []
    for part in parts:
        lines += [_paragraph(part, size)] if isinstance(part, str) else _tabular(part)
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
    return (2 + _lines(part, fitting.widths)) * _LEADING.get(fitting.size, 1)


def _lines(table: TextGrid, widths: list[float]) -> int:
    return len(table.spanners) + sum(
        1 if isinstance(row, Divider) else max(map(_lines_in, row, widths))
        for row in table.rows
    )


def _lines_in(cell: str, width: float) -> int:
    return sum(1 + int(width_of(line) / width) for line in cell.split("\n"))


def _words(text: str) -> str:
    return latex_text(" ".join(text.split()))


def _paragraph(text: str, size: str) -> str:
    words = _words(text).replace("(p = ", "(p~=~")
    return rf"{{{size}\raggedright\noindent {words}\par}}"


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
