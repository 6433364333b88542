"""Finding the table among the titles, blank rows and footnotes of a text file or a
sheet.
"""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NamedTuple

from ..._utils.notes import counted, some
from ...errors import DataError
from .remarks import Remarks

Row = tuple[Any, ...]  # an empty cell is ""

_LOOK_AHEAD = 200
_DATUM = re.compile(r"[-+−]?[\d.,][-+\d.,/:eEqQmM\s]*|NA")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_FULL_WIDTH_NUMBER = re.compile(r"[\d\s.,+\-．，＋－]+")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


class Grid(NamedTuple):
    rows: list[Row]
    lines: list[int]  # where each row starts, as an editor or Excel numbers it
    name: str
    line_word: str  # 'line' or 'row'


class Block(NamedTuple):
    header: tuple[str, ...]
    rows: list[Row]
    lines: list[int]
    name: str
    line_word: str


def tidy(text: str) -> str:
    """One spelling for text that looks the same: no padding, plain spaces, composed
    accents.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\xa0\u2009\u202f]", " ", text))
        text = re.sub("[\u200b\ufeff]", "", text)
        if _FULL_WIDTH_NUMBER.fullmatch(text):
            text = unicodedata.normalize("NFKC", text)
    return text.strip()


def find_table(grid: Grid, remarks: Remarks) -> Block:
    kept = [k for k, row in enumerate(grid.rows) if any(map(str.strip, map(str, row)))]
    if not kept:
        raise DataError(f"{grid.name} is empty.")
    rows, lines = [grid.rows[k] for k in kept], [grid.lines[k] for k in kept]
    top = _header_position(rows[:_LOOK_AHEAD])
    header = tuple(tidy(str(cell)) for cell in rows[top])
    _check_header(header, grid.name)
    end = _end_of_data(rows, top, len(_filled(header)))
    if end == top + 1:
        raise DataError(f"{grid.name} has no rows of data.")
    for skipped, place in (
        (rows[:top], "above the column names"),
        (rows[end:], "below the data"),
    ):
        if skipped:
            starts = some((repr(_filled(row)[0][:40]) for row in skipped), 3)
            remarks.note(
                "skipped-lines",
                f"Skipped {counted(len(skipped), grid.line_word)} {place} in "
                f"{grid.name}: {starts}.",
            )
    return Block(
        header, rows[top + 1 : end], lines[top + 1 : end], grid.name, grid.line_word
    )


def _filled(row: Row) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _header_position(rows: list[Row]) -> int:
    """The row with the most names before the data begin. Titles and group headings have
    fewer.
    """
    cells = [_filled(row) for row in rows]
    most = max(map(len, cells))
    wide = [k for k, row in enumerate(cells) if len(row) > most / 2]
    data = (
        k
        for k in wide
        if len(cells[k]) >= min(3, most) and any(map(_DATUM.fullmatch, cells[k]))
    )
    first_data = next(data, None)
    if first_data is None:
        return wide[0]
    return max(
        (k for k in wide if k < first_data),
        key=lambda k: len(set(cells[k])),
        default=first_data,
    )


def _check_header(header: tuple[str, ...], name: str) -> None:
    names = _filled(header)
    if all(map(_DATUM.fullmatch, names)) or any(map(_FRACTION.fullmatch, names)):
        raise DataError(
            f"{name} has no column names: add a row of them above {some(names, 4)}."
        )


def _end_of_data(rows: list[Row], top: int, width: int) -> int:
    """Leave out footnotes and a row of totals; a label that also occurs further up is a
    unit's.
    """
    end = len(rows)
    while width >= 3 and end > top + 1:
        cells = _filled(rows[end - 1])
        is_footnote = len(cells) == 1 and not _DATUM.fullmatch(cells[0])
        label = cells[0] if is_footnote else next(filter(_TOTAL.fullmatch, cells), None)
        if label is None:
            break
        column = [str(cell).strip() for cell in rows[end - 1]].index(label)
        if is_footnote and column > _first_named(rows[top]):
            break
        above = (row for row in rows[top + 1 : end - 1] if len(row) > column)
        if any(
            str(row[column]).strip() == label and len(_filled(row)) > 1 for row in above
        ):
            break
        end -= 1
    return end


def _first_named(header: Row) -> int:
    return next(position for position, cell in enumerate(header) if str(cell).strip())
