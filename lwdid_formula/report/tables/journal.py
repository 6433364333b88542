"""A regression table as a document, with long entries moved to its notes for print."""

from __future__ import annotations

from string import ascii_lowercase

import pandas as pd

from .blocks import Divider, Document, TextGrid
from .page_fit import unbreakable, width_of

_ROOM = 26.0  # ems of small type for all the models' columns
_NARROWEST = 5.0  # a column of figures is about this wide anyway
_ABSENT = ("", "-")


def as_document(
    frame: pd.DataFrame, caption: str, notes: str, *, for_print: bool = False
) -> Document:
    """`frame` is maketables': rows by group and label, and a column for each model."""
    levels = [
        ["", *(str(head).strip() for head in frame.columns.get_level_values(level))]
        for level in range(frame.columns.nlevels)
    ]
    rows: list[list[str] | Divider] = []
    footnotes: dict[str, str] = {}
    for group, part in frame.groupby(level=0, sort=False):
        rows.append(Divider("Fixed effects" if group == "fe" else ""))
        for (_, label), *values in part.itertuples():
            cells = [_cell(value) for value in values]
            if for_print and group == "stats":
                cells = _shortened(str(label), cells, footnotes)
            rows.append([str(label), *cells])
    alignment = "l" + "c" * frame.shape[1]
    grid = TextGrid(levels[-1], rows, alignment, spanners=levels[:-1])
    explained = [f"{mark} {text}" for text, mark in footnotes.items()]
    return Document(caption, [grid, *explained, *filter(None, notes.split("\n"))])


def _cell(value: object) -> str:
    lines = [] if pd.isna(value) else str(value).strip().split("\n")
    return "\n".join(line.strip() for line in lines)


def _shortened(label: str, cells: list[str], footnotes: dict[str, str]) -> list[str]:
    """If an entry would not fit on two lines, the row's entries become footnotes."""
    room = max(_ROOM / len(cells), _NARROWEST)
    words = [cell for cell in cells if any(map(str.isalpha, cell))]
    if all(unbreakable(cell) <= room and width_of(cell) <= 2 * room for cell in words):
        return cells
    marks = []
    for cell in cells:
        if cell in _ABSENT:
            marks.append(cell)
        else:
            cycle, letter = divmod(len(footnotes), len(ascii_lowercase))
            mark = f"[{ascii_lowercase[letter] * (cycle + 1)}]"
            marks.append(footnotes.setdefault(f"{label}: {cell}.", mark))
    return marks
