"""Giving a column of a text file or a sheet its type: numbers, booleans, dates or text.

A column is judged by its own cells and the file's separator, never by another column.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.notes import counted
from ..dtypes import plain_column
from ..missing import ALWAYS_MISSING, MISSING_MARKERS
from . import numbers
from .find_table import Block, tidy
from .reader import Reading

_NOT_A_NAME = re.compile(
    r"(?i).*(?<!\d)(q\d)?(1[6-9]|2[01])\d\d(?!\d).*|\d+[-/.]\w+[-/.]\d+|yes|no|[yntf]"
)
_CODE = re.compile(r"[A-Z]{2,5}")
_LEADING_ZERO = re.compile(r"0\d")
_NEGATIVE = re.compile(r"\([\d.,]+\)|\d[\d.,]*[-−]")  # as accountants write them
_FLAGGED = re.compile(r"[-+]?\d[\d.,]*\D+")  # as Eurostat's 12.3 p
_BOOLEANS = {"true": True, "false": False}
_SAMPLE = 200  # distinct cells, which tell names from numbers with strays


class _Column:
    """A column's distinct cells, so that each is examined once."""

    def __init__(self, name: str, raw: pd.Series, declared: set[str]) -> None:
        self.name, self.raw = name, raw
        self.written = [cell for cell in raw.unique().tolist() if cell == cell]
        absent = MISSING_MARKERS | declared
        if _is_tidy_text(self.written) and absent.isdisjoint(self.written):
            self.cells = self.present = self.texts = self.written
            return
        self.cells = [tidy(c) if isinstance(c, str) else c for c in self.written]
        self.present = [cell for cell in self.cells if cell not in absent]
        self.texts = [cell for cell in self.present if isinstance(cell, str)]

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's position among the cells."""
        return pd.factorize(self.raw)[0]

    def spread(self, values: dict[Any, Any], dtype: Any = None) -> pd.Series:
        """The whole column, given each cell's value; the other cells are missing."""
        distinct = pd.Series([values.get(cell) for cell in self.cells], dtype=dtype)
        return pd.Series(distinct.array.take(self.codes, allow_fill=True))

    def row_of(self, text: str) -> int:
        return int(np.argmax(self.codes == self.cells.index(text)))


@dataclass
class Typist:
    table: Block
    reading: Reading
    separator: str | None  # None for a sheet

    def convert(
        self, position: int, cells: pd.Series, is_quoted: bool = False
    ) -> pd.Series:
        """`is_quoted` says that the file puts this column's text in quotes."""
        declared = self.reading.keywords.missing_texts
        column = _Column(self.table.names[position], cells, declared)
        if column.present and all(isinstance(c, datetime) for c in column.present):
            return column.spread({c: c for c in column.present}, "datetime64[us]")
        if column.present and all(str(c).lower() in _BOOLEANS for c in column.present):
            truth = {text: _BOOLEANS[text.lower()] for text in column.texts}
            return plain_column(column.spread(truth, "boolean"))
        sample = [str(cell) for cell in column.present[:_SAMPLE]]
        resembling = sum(map(numbers.resembles_number, sample))
        # Of a few values, one number is enough: 0, 1 and three ways to say 'unknown'.
        needed = 1 if len(sample) <= 10 else len(sample) / 2
        if sample and resembling < needed:
            return self._as_names(column, is_quoted)
        return self._as_numbers(column)

    def _as_names(self, column: _Column, is_quoted: bool) -> pd.Series:
        if self.separator and column.present == column.written:
            return column.raw
        values = _as_text(column)
        if all(map(_NOT_A_NAME.fullmatch, values.values())):
            return column.spread(values)
        declared = self.reading.keywords.missing_texts
        markers = set(column.cells) & MISSING_MARKERS - ALWAYS_MISSING - declared
        if "NA" in markers and is_quoted:
            # R leaves a missing value bare. The quoted text arrives as "NA ".
            pairs = zip(column.written, column.cells, strict=True)
            column.cells = ["" if raw == "NA" else cell for raw, cell in pairs]
            markers &= set(column.cells)
        elif "NA" in markers and not any(map(_CODE.fullmatch, column.texts)):
            markers.remove("NA")
            sentence = f"'NA' in column '{column.name}' was read as missing."
            self.reading.remarks.note("marker-as-missing", sentence, column.name)
        for text in sorted(markers):
            self.reading.remarks.note(
                "marker-as-name",
                f"'{text}' in column '{column.name}' was read as a name; if it means "
                f"missing, give {self.reading.keywords.spell('missing', text)}.",
                column.name,
            )
        return column.spread(values | {text: text for text in markers})

    def _as_numbers(self, column: _Column) -> pd.Series:
        """Ids with leading zeros, and numbers that are in doubt, stay text."""
        given = self.reading.keywords.decimal
        readable = {
            mark: [text for text in column.texts if numbers.is_number(text, mark)]
            for mark in ([given] if given else numbers.MARKS)
        }
        texts = max(readable.values(), key=len)
        is_padded = any(map(_LEADING_ZERO.match, texts))
        mark = None if is_padded else given or self._decimal_mark(column, texts)
        values = {cell: cell for cell in column.present if not isinstance(cell, str)}
        if mark is not None:
            values.update(zip(texts, numbers.parse(texts, mark), strict=True))
        if len(texts) < len(column.texts):
            self._doubt_strays(column, texts)
            if mark is not None and len(texts) > len(column.texts) / 2:
                # Spelt as Python does, they are right once the strays are mended.
                respelt = [
                    t for t in texts if mark == "," or not t.replace(".", "").isdigit()
                ]
                return column.spread(
                    _as_text(column) | {t: str(values[t]) for t in respelt}
                )
        elif mark is not None and not any(isinstance(v, datetime) for v in values):
            return self._numeric(column, values)
        return column.spread(_as_text(column))

    def _numeric(self, column: _Column, values: dict[Any, Any]) -> pd.Series:
        if values and all(isinstance(value, int) for value in values.values()):
            if max(map(abs, values.values())) >= 2**63:
                return column.spread({c: str(value) for c, value in values.items()})
            return plain_column(column.spread(values, "Int64"))
        spellings: dict[float, Any] = {}
        for cell, value in values.items():
            if value % 1 > 0 and spellings.setdefault(value, cell) != cell:
                self.reading.remarks.merged[column.name] = (
                    f"Column '{column.name}' is used as labels, but {spellings[value]} "
                    f"and {cell} in it are the same number. Put a letter before the "
                    "codes, or read the file with pandas' dtype=str."
                )
                break
        return column.spread(values, "float64")

    def _decimal_mark(self, column: _Column, texts: list[str]) -> str | None:
        """None if the user must say whether 1.234 is about one or about a thousand."""
        marks = numbers.possible_marks(texts)
        marked = [text for text in texts if "." in text or "," in text]
        if len(marks) == 1 or not marked:
            return marks[0]
        sign, other = (".", ",") if "." in marked[0] else (",", ".")
        if sign == "." and self.separator == ",":
            return "."
        remarks, spell = self.reading.remarks, self.reading.keywords.spell
        quoted = self.table.quote(marked[0], column.row_of(marked[0]))
        place = f"In column '{column.name}', the mark in {quoted}"
        # Decimals would not have three digits every time, or else none at all.
        hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in texts)
        if hundreds and len(marked) >= 10:
            mark, meaning, warn = other, "thousands", False
        elif (sign == ",") == (self.separator == ";"):
            mark, meaning, warn = sign, "decimals", sign == "." or hundreds
        else:
            question = (
                f"{place} may set off decimals or thousands: give "
                f"{spell('decimal', sign)} for decimals, or {spell('decimal', other)} "
                "for thousands."
            )
            remarks.doubts[column.name] = (marked[0], question)
            return None
        opposite = other if mark == sign else sign
        remarks.note(
            "decimal-mark",
            f"{place} was taken to set off {meaning}; if it does not, give "
            f"{spell('decimal', opposite)}.",
            column.name,
            warn=warn,
        )
        return mark

    def _doubt_strays(self, column: _Column, readable: list[str]) -> None:
        if column.name in self.reading.remarks.doubts:
            return
        known = set(readable)
        strays = [text for text in column.texts if text not in known]
        row = column.row_of(strays[0])
        self.reading.remarks.doubts[column.name] = (
            strays[0],
            f"Column '{column.name}' holds numbers, but also "
            f"{self.table.quote(strays[0], row)} "
            f"({counted(len(strays), 'distinct value')} in all). "
            f"{self._advice_on_stray(strays[0], column, row)}",
        )

    def _advice_on_stray(self, stray: str, column: _Column, row: int) -> str:
        line = self.table.line_word
        if stray == column.name:
            return f"That {line} repeats the column names: delete it."
        if _NEGATIVE.fullmatch(stray):
            advice = "Write negative numbers with a minus sign in front"
        elif numbers.resembles_number(stray):
            advice = "Write its numbers alike, with no percent or currency sign"
        elif _FLAGGED.fullmatch(stray):
            advice = "Remove the flags or units that follow its numbers"
        else:
            marker = self.reading.keywords.spell("missing", stray[:60])
            advice = f"Correct such cells, or give {marker} if they mean missing"
            if row == 0 and np.count_nonzero(column.codes == 0) == 1:
                advice = f"If that {line} holds labels or units, delete it. {advice}"
        return f"{advice}. If the column is a category, write C(...)."


def _is_tidy_text(cells: list[Any]) -> bool:
    try:
        return "".join(cells).isascii() and list(map(str.strip, cells)) == cells
    except TypeError:  # a sheet's numbers or dates
        return False


def _as_text(column: _Column) -> dict[Any, str]:
    return {
        cell: cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")
        for cell in column.present
    }
