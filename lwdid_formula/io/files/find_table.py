"""Finding the table among a file's titles, blank rows and footnotes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from statistics import median_high
from typing import Any, NamedTuple

import pandas as pd

from ..._utils.notes import counted, some
from ...errors import DataError
from .reader import Reading, Remarks

Row = Sequence[Any]  # an empty cell is ""

_LOOK_AHEAD = 200
_TITLE_LINES = 10
_DATUM = re.compile(r"[-+−]?[\d.,][-+\d.,/:eEqQmM\s]*|NA")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_FULL_WIDTH_NUMBER = re.compile(r"[\d\s.,+\-．，＋－]+")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_PROSE = re.compile(r"(?i)[^\d:]+:(\s|$)|(sources?|notes?)\b|[*†©]|\(?\w\)|(\S+ ){3}")


class Block(NamedTuple):
    """All the rows of a file, or, once it has a header, the table among them."""

    rows: Sequence[Row]
    lines: Sequence[int]  # where each row starts, as an editor or Excel numbers it
    name: str
    line_word: str  # 'line' or 'row'
    header: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [name or f"Unnamed: {k}" for k, name in enumerate(self.header)]

    def positions(self, reading: Reading) -> list[int]:
        """Of the columns to read."""
        chosen = set(reading.chosen(self.names))
        return [k for k, name in enumerate(self.names) if name in chosen]

    def cells(self, positions: list[int], dtype: Any = object) -> dict[int, pd.Series]:
        """Columns as they are written. A short row's last cells are empty."""
        return {
            k: pd.Series(
                [row[k] if k < len(row) else "" for row in self.rows], dtype=dtype
            )
            for k in positions
        }

    def quote(self, text: str, row: int) -> str:
        return f"{text[:60]!r} in {self.line_word} {self.lines[row]} of {self.name}"

    def frame(self, columns: Mapping[int, pd.Series]) -> pd.DataFrame:
        """The columns under their names, but for those with no name and no value."""
        kept = [k for k in sorted(columns) if self.header[k] or columns[k].count()]
        frame = pd.DataFrame({k: columns[k] for k in kept}, copy=False)
        names = self.names
        frame.columns = pd.Index([names[k] for k in kept])
        return frame


def tidy(text: str) -> str:
    """One spelling for look-alikes: no padding, plain spaces, composed accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\xa0\u2009\u202f]", " ", text))
        text = re.sub("[\u200b\ufeff]", "", text)
        if _FULL_WIDTH_NUMBER.fullmatch(text):
            text = unicodedata.normalize("NFKC", text)
    return text.strip()


def find_table(grid: Block, remarks: Remarks) -> Block:
    kept = [k for k, row in enumerate(grid.rows) if any(map(str.strip, map(str, row)))]
    if not kept:
        raise DataError(f"{grid.name} is empty.")
    rows = [grid.rows[k] for k in kept]
    top = _header_position(rows[:_LOOK_AHEAD])
    header = tuple(tidy(str(cell)) for cell in rows[top])
    names = _filled(header)
    if all(map(_DATUM.fullmatch, names)) or any(map(_FRACTION.fullmatch, names)):
        raise DataError(
            f"{grid.name} has no column names: add a row of them above "
            f"{some(names, 4)}."
        )
    end = top + 1 + _length_of_data(rows[top + 1 :], header)
    if end == top + 1:
        raise DataError(f"{grid.name} has no rows of data.")
    outside = {"above the column names": rows[:top], "below the data": rows[end:]}
    for place, skipped in outside.items():
        if skipped:
            starts = some((repr(_filled(row)[0][:40]) for row in skipped), 3)
            remarks.note(
                "skipped-lines",
                f"Skipped {counted(len(skipped), grid.line_word)} {place} in "
                f"{grid.name} ({starts}).",
            )
    lines = [grid.lines[k] for k in kept[top + 1 : end]]
    return grid._replace(header=header, rows=rows[top + 1 : end], lines=lines)


def _filled(row: Row) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _n_data(cells: list[str]) -> int:
    return sum(_DATUM.fullmatch(cell) is not None for cell in cells)


def _header_position(rows: list[Row]) -> int:
    """The row with the most names before the data begin."""
    cells = [_filled(row) for row in rows]
    sizes = list(map(len, cells))
    n_data = list(map(_n_data, cells))
    data = [
        k for k, size in enumerate(sizes) if n_data[k] and size >= min(3, max(sizes))
    ]
    if not data:
        return next(k for k, size in enumerate(sizes) if size > max(sizes) / 2)
    usual = median_high(sizes[k] for k in data)
    data = [k for k in data if sizes[k] > usual / 2]
    # A title may hold a year or a date. It is no data if a full row of names follows.
    for k in range(data[0] + 1, min(_TITLE_LINES, data[-1])):
        is_names = not n_data[k] and len(set(cells[k])) >= usual
        if is_names and all(
            sizes[j] < sizes[k] or _is_prose(cells[j]) for j in range(k)
        ):
            data = [j for j in data if j > k]
            break
    widest = max(len(rows[k]) for k in data)
    above = [k for k in range(data[0]) if sizes[k] > usual / 2]

    def merit(k: int) -> tuple[int, bool, int]:
        return min(len(set(cells[k])), widest), sizes[k] <= widest, -_is_prose(cells[k])

    best = max(above, key=merit, default=data[0])
    # In a wide file the names are years, and only a title stands above them.
    is_title = sizes[best] < min(usual, sizes[data[0]]) and _is_prose(cells[best])
    return data[0] if is_title else best


def _is_prose(cells: list[str]) -> bool:
    """Text that was cut at its commas."""
    with_spaces = sum(" " in cell for cell in cells if not _DATUM.fullmatch(cell))
    return with_spaces >= len(cells) / 2 or _PROSE.match(cells[0]) is not None


def may_be_footer(row: Row, header: Row) -> bool:
    """Whether a row at the end looks like a footnote or a total."""
    cells = _filled(row)
    if len(cells) < 2 or any(map(_TOTAL.fullmatch, cells)):
        return True
    is_short = len(cells) < len(_filled(header))
    has_words = any(" " in cell for cell in cells)
    is_note = _PROSE.match(cells[0]) and _n_data(cells) <= 1
    return bool(is_note and is_short or has_words and not _n_data(cells))


def _length_of_data(rows: list[Row], header: Row) -> int:
    """Leave out footnotes and totals; a label that also occurs further up is a
    unit's.
    """
    if len(_filled(header)) < 3:
        return len(rows)
    first_named = next(k for k, name in enumerate(header) if name)
    has_numbers = any(_n_data(_filled(row)) for row in rows[:_LOOK_AHEAD])
    end = len(rows)
    for k in reversed(range(len(rows))):
        cells = _filled(rows[k])
        if not may_be_footer(rows[k], header) or len(cells) > 1 and not has_numbers:
            break
        total = next(filter(_TOTAL.fullmatch, cells), None)
        label = total or cells[0]
        column = [str(cell).strip() for cell in rows[k]].index(label)
        if total is None and column > first_named:
            break
        if _DATUM.fullmatch(label):
            continue  # a wrapped footnote, if more of them stand above it
        above = (row for row in rows[:k] if len(row) > column)
        if any(_has_label(row, column, label) for row in above):
            break
        end = k
    return end


def _has_label(row: Row, column: int, label: str) -> bool:
    return str(row[column]).strip() == label and _n_data(_filled(row)[1:]) > 0
