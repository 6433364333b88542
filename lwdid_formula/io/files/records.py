"""The lines of a delimited file: its separator, and whether its rows fit the header."""

from __future__ import annotations

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

from ..._utils.notes import counted, some
from ...errors import DataError
from .framing import Block, Row, find_table
from .remarks import Remarks

# In order of precedence: commas may be decimal marks in a file that others separate.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def survey(text: str, name: str, remarks: Remarks) -> tuple[Block, str]:
    """The table in a text, with its cells as they are written; and the separator."""
    limit = csv.field_size_limit(min(sys.maxsize, 2**31 - 1))
    try:
        if hint := _EXCEL_HINT.match(text):
            separator, text = hint[1], text[hint.end() :]
        else:
            sample = list(islice(io.StringIO(text, newline=""), 200))
            separator = max(_SEPARATORS, key=lambda each: _regularity(sample, each))
        grid = _split(text, separator, name)
    finally:
        csv.field_size_limit(limit)
    table = _with_row_names(find_table(grid, remarks))
    _check_widths(table, separator, text.endswith(("\n", "\r")), remarks)
    return table, separator


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _regularity(lines: list[str], separator: str) -> float:
    """How many of the lines this separator cuts into the same number of cells."""
    widths = Counter(len(row) for row in _reader(lines, separator) if len(row) > 1)
    if not widths:
        return -(separator != ",")
    width, count = widths.most_common(1)[0]
    # Names hold spaces and numbers hold commas, so these need better evidence.
    if separator == " ":
        return 0.7 * count if width > 2 else -1
    return count / 2 if separator == "," and width == 2 else count


def _split(text: str, separator: str, name: str) -> Block:
    # A space, which is dropped later, tells the quoted text NA from R's missing value.
    text = re.sub(r'"NA"(?<!""NA")(?!")', '"NA "', text)
    lines = io.StringIO(text, newline="").readlines()
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = _reader([*lines, "\n"], separator)
    rows: list[Row] = []
    starts = [1]
    for row in reader:
        # A quote that is not closed swallows the lines after it.
        if reader.line_num > starts[-1]:
            record = lines[starts[-1] - 1 : reader.line_num]
            try:
                closed = (re.sub(r'" +(?=[,;|\t\r\n])', '"', line) for line in record)
                list(_reader(closed, separator, strict=True))
            except csv.Error:
                raise DataError(
                    f"Line {starts[-1]} of {name} has a quotation mark that is not "
                    "closed."
                ) from None
        rows.append(tuple(row))
        starts.append(reader.line_num + 1)
    return Block(rows, starts, name, "line")


def _with_row_names(table: Block) -> Block:
    """R's write.table numbers the rows in a first column that has no heading."""
    width = len(table.header) + 1
    if not all(len(row) == width and row[-1] for row in table.rows):
        return table
    numbers = {row[0] for row in table.rows if row[0].isdigit()}
    is_numbered = 1 < len(numbers) == len(table.rows)
    return table._replace(header=("", *table.header)) if is_numbered else table


def _check_widths(
    table: Block, separator: str, ends_in_newline: bool, remarks: Remarks
) -> None:
    """A cell too many or too few puts the values after it in the wrong columns."""
    width = len(table.header)
    needed = max(position + 1 for position, name in enumerate(table.header) if name)
    short = []
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) < needed:
            short.append(line)
        elif len(row) > width and any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"Line {line} of {table.name} has {len(row)} values under "
                f"{counted(width, 'column name')}: put quotes around any value that "
                "contains the separator."
            )
    if short == [table.lines[-1]] and not ends_in_newline:
        raise DataError(
            f"{table.name} seems cut off: it ends in the middle of line {short[0]}."
        )
    if short and separator == " ":
        raise DataError(
            f"Line {short[0]} of {table.name} has too few values, and spaces do not "
            "show which are missing: write NA for each."
        )
    if short:
        remarks.note(
            "short-lines",
            f"In {table.name}, {counted(len(short), 'line')} ({some(short)}) had "
            "fewer values than there are columns; the last columns were taken to be "
            "the missing ones.",
            warn=True,
        )
