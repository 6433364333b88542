"""CSV and TSV: from text to rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from ..._utils.notes import counted, some
from ...errors import DataError
from .column_types import to_frame
from .decoding import decode
from .framing import Block, Grid, Row, find_table
from .remarks import Remarks

# In order of precedence: commas may be decimal marks in a file that the others
# separate.
_SEPARATORS = ("\t", ";", "|", ",")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def read_delimited(
    content: bytes,
    name: str,
    encoding: str | None,
    decimal: str | None,
    remarks: Remarks,
) -> pd.DataFrame:
    text = decode(content, name, encoding, remarks)
    if hint := _EXCEL_HINT.match(text):
        separator, text = hint[1], text[hint.end() :]
    else:
        separator = max(
            _SEPARATORS, key=lambda candidate: _regularity(text[:200_000], candidate)
        )
    table = find_table(_split(text, separator, name), remarks)
    table = _with_row_names(table)
    _check_widths(table, text.endswith(("\n", "\r")), remarks)
    return to_frame(table, decimal, separator, remarks)


def _reader(text: str, separator: str, strict: bool) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""),
        delimiter=separator,
        skipinitialspace=True,
        strict=strict,
    )


def _regularity(sample: str, separator: str) -> int:
    """How many of the first lines this separator cuts into the same number of cells."""
    try:
        widths = Counter(
            len(row) for row in islice(_reader(sample, separator, strict=False), 200)
        )
    except csv.Error:
        return 0
    return max((lines for width, lines in widths.items() if width > 1), default=0) or -(
        separator != ","
    )


def _split(text: str, separator: str, name: str) -> Grid:
    rows: list[Row] = []
    lines = [1]
    # Strict, because an unclosed quote would swallow the rows after it; a space after a
    # quote is harmless.
    reader = _reader(
        re.sub(f'" +(?=[{re.escape(separator)}\r\n])', '"', text),
        separator,
        strict=True,
    )
    try:
        for row in reader:
            rows.append(tuple(row))
            lines.append(reader.line_num + 1)
    except csv.Error:
        raise DataError(
            f"Line {lines[-1]} of {name} has a quotation mark that is not closed."
        ) from None
    return Grid(rows, lines[:-1], name, "line")


def _with_row_names(table: Block) -> Block:
    """R's write.table numbers the rows in a first column that has no heading."""
    width = len(table.header) + 1
    if all(
        len(row) == width and row[-1] != "" and row[0].isdigit() for row in table.rows
    ):
        numbers = [int(row[0]) for row in table.rows]
        if len(numbers) > 1 and numbers == sorted(set(numbers)):
            return table._replace(header=("", *table.header))
    return table


def _check_widths(table: Block, ends_in_newline: bool, remarks: Remarks) -> None:
    """A cell too many or too few puts the values after it in the wrong columns."""
    width = len(table.header)
    needed = max(position + 1 for position, name in enumerate(table.header) if name)
    uneven = [
        (line, row)
        for line, row in zip(table.lines, table.rows, strict=True)
        if len(row) != width
    ]
    for line, row in uneven:
        if any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"Line {line} of {table.name} has {len(row)} values under "
                f"{counted(width, 'column name')}: put quotes around any value that "
                "contains the separator."
            )
    short = [line for line, row in uneven if len(row) < needed]
    if short == [table.lines[-1]] and not ends_in_newline:
        raise DataError(
            f"{table.name} seems cut off: it ends in the middle of line {short[0]}."
        )
    if short:
        remarks.note(
            "short-lines",
            f"In {table.name}, {counted(len(short), 'line')} ({some(short)}) had "
            "fewer values than there are columns; the last columns were taken to be "
            "the missing ones.",
            warn=True,
        )
