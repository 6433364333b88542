"""Giving each column of a text file or a sheet its type: numbers, booleans, dates or
text.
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
from . import numbers
from .framing import Block, tidy
from .remarks import Remarks

_MISSING = {"", ".", "#N/A", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "NaT", "\\N"}
# These may also be names: Namibia, North America, a category called "None".
_MISSING_UNLESS_NAME = {
    "NA",
    "na",
    "null",
    "None",
    "..",
    *(f".{chr(k)}" for k in range(ord("a"), ord("z") + 1)),
}
_NOT_A_NAME = re.compile(
    r"(?i).*(?<!\d)(q\d)?(1[6-9]|2[01])\d\d(?!\d).*|\d+[-/.]\w+[-/.]\d+|yes|no|[yntf]"
)
_BOOLEANS = {"true": True, "false": False}
_LEADING_ZERO = re.compile(r"^0\d", re.MULTILINE)


@dataclass
class _Column:
    """A column's distinct cells, so that each is examined once."""

    name: str
    codes: np.ndarray
    cells: list[Any]

    @classmethod
    def of(cls, name: str, cells: np.ndarray) -> _Column:
        codes, distinct = pd.factorize(cells)
        return cls(
            name,
            codes,
            [tidy(cell) if isinstance(cell, str) else cell for cell in distinct],
        )

    @cached_property
    def present(self) -> list[Any]:
        missing = _MISSING | _MISSING_UNLESS_NAME
        return [cell for cell in self.cells if cell not in missing]

    @cached_property
    def texts(self) -> list[str]:
        return [cell for cell in self.present if isinstance(cell, str)]

    @cached_property
    def marks(self) -> tuple[str, ...]:
        """The decimal marks under which the column is numeric."""
        has_dates = any(isinstance(cell, datetime) for cell in self.present)
        return () if has_dates or self.is_padded else numbers.possible_marks(self.texts)

    @cached_property
    def is_padded(self) -> bool:
        """Leading zeros mark an id."""
        return _LEADING_ZERO.search("\n".join(self.texts)) is not None

    def spread(self, values: dict[Any, Any], dtype: Any = None) -> pd.Series:
        """The whole column, given each cell's value; the other cells are missing."""
        return pd.Series(
            pd.Series([values.get(cell) for cell in self.cells], dtype=dtype).array[
                self.codes
            ]
        )

    def quote(self, text: str, table: Block) -> str:
        line = table.lines[int(np.argmax(self.codes == self.cells.index(text)))]
        return f"{text[:60]!r} in {table.line_word} {line} of {table.name}"


def to_frame(
    table: Block, decimal: str | None, separator: str | None, remarks: Remarks
) -> pd.DataFrame:
    """`separator` is None for a sheet."""
    width = len(table.header)
    cells = np.array(
        [
            row if len(row) == width else (row + ("",) * width)[:width]
            for row in table.rows
        ],
        object,
    )
    names = [name or f"Unnamed: {k}" for k, name in enumerate(table.header)]
    floats = {
        k: numbers.plain_floats(cells[:, k]) for k in range(width) if decimal != ","
    }
    typed = {k: pd.Series(values) for k, values in floats.items() if values is not None}
    others = {
        k: _Column.of(names[k], cells[:, k]) for k in range(width) if k not in typed
    }
    shown = {column.marks[0] for column in others.values() if len(column.marks) == 1}
    if typed:
        shown.add(".")
    for k, column in others.items():
        if table.header[k] or column.present:
            mark = _decimal_mark(column, table, decimal, shown, separator, remarks)
            typed[k] = (
                _as_numbers(column, mark)
                if mark
                else _as_other(column, table, decimal, remarks)
            )
    order = sorted(typed)
    for k in order:
        if typed[k].dtype.kind == "f":
            _doubt_merged_codes(names[k], cells[:, k], typed[k].to_numpy(), remarks)
    return pd.DataFrame(typed, columns=order).set_axis(
        [names[k] for k in order], axis=1
    )


def _doubt_merged_codes(
    name: str, cells: np.ndarray, values: np.ndarray, remarks: Remarks
) -> None:
    """1.1 and 1.10 are one number, but two sections or households."""
    fractional = np.isfinite(values) & (values != np.floor(values))
    if len(pd.unique(values[fractional])) > fractional.sum() / 2:  # labels recur
        return
    spellings = pd.DataFrame(
        {"cell": cells[fractional], "value": values[fractional]}
    ).drop_duplicates("cell")
    texts = spellings["cell"].astype(str).str.strip()
    clashes = texts[
        texts.groupby(spellings["value"].to_numpy()).transform("nunique") > 1
    ]
    if len(clashes):
        pair = clashes[
            spellings["value"] == spellings["value"][clashes.index[0]]
        ].unique()
        remarks.merged[name] = (
            f"Column '{name}' is used as labels, but {pair[0]} and {pair[1]} in it "
            "are the same number. Put a letter before the codes, or read the column "
            "as text, as with pandas' dtype=str."
        )


def _decimal_mark(
    column: _Column,
    table: Block,
    given: str | None,
    shown: set[str],
    separator: str | None,
    remarks: Remarks,
) -> str | None:
    """The mark to read a numeric column by. `shown` holds those that other columns
    leave no doubt about.
    """
    if given or len(column.marks) < 2:
        return next((mark for mark in column.marks if given in (None, mark)), None)
    unclear = next((text for text in column.texts if "." in text or "," in text), None)
    if unclear is None:
        return "."
    place = f"In column '{column.name}', the mark in {column.quote(unclear, table)}"
    has_commas = any("," in text for text in column.texts)
    if not has_commas and "," not in shown and (shown or separator == ","):
        return "."
    # In a comma-separated file, a quoted "1,2" elsewhere may be a list: too little to
    # make points thousands.
    if len(shown) == 1 and (has_commas or separator != ","):
        mark = next(iter(shown))
        meaning = "decimals" if mark in unclear else "thousands"
        remarks.note(
            "decimal-mark",
            f"{place} sets off {meaning}, to judge by other columns; see lw.read's "
            "decimal=.",
            column.name,
        )
        return mark
    if shown or has_commas or separator == ";":
        question = (
            f"{place} may set off decimals or thousands: give lw.read's decimal='.' "
            "or decimal=','."
        )
        remarks.doubt(column.name, unclear, question)
        return None
    remarks.note(
        "decimal-mark",
        f"{place} was read as a decimal point, which lw.read's decimal=',' changes.",
        column.name,
        warn=True,
    )
    return "."


def _as_numbers(column: _Column, mark: str) -> pd.Series:
    values: dict[Any, Any] = {
        cell: cell for cell in column.present if not isinstance(cell, str)
    }
    values.update(zip(column.texts, numbers.parse(column.texts, mark), strict=True))
    if not values or not all(isinstance(value, int) for value in values.values()):
        return column.spread(values, "float64")
    if max(map(abs, values.values())) >= 2**63:
        return column.spread({cell: str(value) for cell, value in values.items()})
    return plain_column(column.spread(values, "Int64"))


def _as_other(
    column: _Column, table: Block, decimal: str | None, remarks: Remarks
) -> pd.Series:
    if all(isinstance(cell, datetime) for cell in column.present):
        return column.spread({cell: cell for cell in column.present}, "datetime64[us]")
    if all(str(cell).lower() in _BOOLEANS for cell in column.present):
        return plain_column(
            column.spread(
                {cell: _BOOLEANS[cell.lower()] for cell in column.texts}, "boolean"
            )
        )
    values = {cell: str(cell).removesuffix(" 00:00:00") for cell in column.present}
    resembling = sum(map(numbers.resembles_number, values.values()))
    if resembling and resembling >= _share_for_numeric(column) * len(values):
        _doubt_stray_text(column, table, decimal, remarks)
    elif not all(map(_NOT_A_NAME.fullmatch, values.values())):
        values.update(_names_like_missing(column, remarks))
    return column.spread(values)


def _share_for_numeric(column: _Column) -> float:
    """Of a few distinct values, one number is enough: 0, 1 and three ways to say
    'unknown'.
    """
    return 0.0 if len(column.present) <= 10 else 0.5


def _doubt_stray_text(
    column: _Column, table: Block, decimal: str | None, remarks: Remarks
) -> None:
    marks = [decimal] if decimal else numbers.MARKS
    strays = min(
        (
            [text for text in column.texts if not numbers.is_number(text, m)]
            for m in marks
        ),
        key=len,
    )
    if strays:
        remarks.doubt(
            column.name,
            strays[0],
            f"Column '{column.name}' holds numbers, but also "
            f"{column.quote(strays[0], table)}: correct or empty such cells "
            f"({counted(len(strays), 'distinct value')}), or write C(...) if it is a "
            "category.",
        )


def _names_like_missing(column: _Column, remarks: Remarks) -> dict[str, str]:
    kept = {cell: cell for cell in column.cells if cell in _MISSING_UNLESS_NAME}
    for text in kept:
        remarks.note(
            "marker-as-name",
            f"'{text}' in column '{column.name}' was read as a name, not as missing.",
            column.name,
        )
    return kept
