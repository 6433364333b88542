"""Delimited text: its separator and its rows, which pandas parses."""

from __future__ import annotations

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._utils.notes import counted, some
from ...errors import DataError
from ..dtypes import LARGEST_EXACT_FLOAT
from ..missing import ALWAYS_MISSING, MISSING_MARKERS
from .column_types import Columns, Typist
from .encodings import as_utf8
from .find_table import Block, Row, find_table, may_be_footer
from .numbers import MARKS, may_be_labels, readable
from .reader import Reading, Remarks

# The lines of a delimited file: its separator, and whether its rows fit the header.


# In order of precedence: commas may be decimal marks in a file that others separate.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def _survey(text: str, name: str, remarks: Remarks) -> tuple[Block, str]:
    """The table in a text, with its cells as they are written; and the separator."""
    limit = csv.field_size_limit(min(sys.maxsize, 2**31 - 1))
    try:
        if hint := _EXCEL_HINT.match(text):
            separator, text = hint[1], text[hint.end() :]
        else:
            sample = list(islice(io.StringIO(text, newline=""), 200))
            separator = max(_SEPARATORS, key=lambda each: _regularity(sample, each))
            _refuse_fixed_width(sample, separator, name)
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


def _refuse_fixed_width(lines: list[str], separator: str, name: str) -> None:
    """Records of digits in fixed places, with no names above them, as from IPUMS."""
    is_record = lines and re.match(r"(?=.{10}) *[A-Z]{0,3}\d{2}[-\d. ]{5}", lines[0])
    is_separated = separator != " " and any(separator in line for line in lines[:2])
    # Households and persons may each have a length of their own.
    lengths = Counter(len(line.rstrip("\r\n")) for line in lines)
    if is_record and not is_separated and len(lengths) <= min(3, len(lines) / 2):
        raise DataError(
            f"{name} seems to be a fixed-width file, with no column names: read it "
            "with pandas.read_fwf(path, widths=[...], names=[...]) as its codebook "
            "says, or ask for a CSV extract."
        )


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
            "show which are missing: write NA for each. If the columns are aligned, "
            "pandas.read_fwf can read the file."
        )
    if short:
        remarks.note(
            "short-lines",
            f"In {table.name}, {counted(len(short), 'line')} ({some(short)}) had "
            "fewer values than there are columns; the last columns were taken to be "
            "the missing ones.",
            warn=True,
        )


# From a file to its columns.
#
# The `Typist` judges every column from its text. As a shortcut, pandas parses a long
# file whose lines are all regular, and its numbers are kept where the whole column
# proves that the `Typist` would give the same.


_HEAD_LINES = 1000
_BLOCK = 2**16  # bytes, so that the masks stay in the cache
# Before 3.1, pandas' faster conversion may miss the last bit.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


class _Rows(NamedTuple):
    """Regular rows of UTF-8, ready for pandas."""

    content: bytes
    table: Block  # with all the lines' numbers, but only the first rows
    separator: str
    has_padding: bool  # whether any cell starts as 01 does

    def cells(self, positions: list[int]) -> Columns:
        return self.parse(positions, dtype=str, na_values=[*ALWAYS_MISSING])

    def parse(self, positions: list[int], **options: Any) -> Columns:
        if not positions:
            return {}
        frame = pd.read_csv(
            _from_line(self.content, self.table.lines[0]),
            sep=self.separator,
            skipinitialspace=b' "' in self.content,  # other spaces are tidied later
            names=range(len(self.table.header)),
            usecols=positions,
            nrows=len(self.table.lines),
            keep_default_na=False,
            **_EXACT,
            **options,
        )
        return dict(frame.items())


def read_delimited(reading: Reading) -> pd.DataFrame:
    content, fault = as_utf8(reading.expanded(), reading)
    if rows := _regular_rows(content, reading):
        table, separator, cells = rows.table, rows.separator, rows.cells
        written, numeric = _parse_regular(rows, reading)
    else:
        table, separator = _survey(content.decode(), reading.name, reading.remarks)
        reading.check_size(len(table.rows) * len(table.header))
        cells = partial(table.cells, dtype=str)
        written, numeric = cells(table.positions(reading)), {}
    if fault and any(
        x.str.contains("\ufffd", na=False).any() for x in written.values()
    ):
        raise fault
    typist = Typist(table, reading, separator, cells, content)
    return table.frame(typist.convert(written, numeric))


def _from_line(content: bytes, number: int) -> io.BytesIO:
    stream = io.BytesIO(content)
    list(islice(stream, number - 1))
    return stream


def _regular_rows(content: bytes, reading: Reading) -> _Rows | None:
    """None for a short file, and for one that needs tidying or holds a fault."""
    head = b"".join(islice(io.BytesIO(content), _HEAD_LINES)).decode()
    try:
        table, separator = _survey(head, reading.name, remarks := Remarks())
    except DataError:
        return None
    is_long = table.lines[-1] == _HEAD_LINES == len(head.splitlines())
    if not is_long or separator not in "\t;|,":
        return None
    first, n_rows, has_padding = table.lines[0], 0, False
    stream = _from_line(content, first)
    while block := stream.read(_BLOCK) + stream.readline():
        block = block.replace(b"\r\n", b"\n") if b"\r" in block else block
        if stream.tell() == len(content):
            block = block.rstrip(b"\n") + b"\n"
        if not (n_lines := _n_regular_lines(block, separator, len(table.header))):
            return None
        n_rows += n_lines
        has_padding = has_padding or _has_padding(block, separator)
        last_line = block[block.rfind(b"\n", 0, -1) + 1 :][:10_000]
    [last_row] = _reader([last_line.decode(errors="ignore")], separator)
    if may_be_footer(last_row, table.header):
        return None
    reading.remarks.notes.extend(remarks.notes)
    table = table._replace(lines=range(first, first + n_rows))
    return _Rows(content, table, separator, has_padding)


def _n_regular_lines(block: bytes, separator: str, width: int) -> int:
    """0 unless each line has `width` cells, and a value in one of them.

    pandas lets short lines pass, and long ones too when it reads only some columns.
    """
    blank = rf'\n[\s"{re.escape(separator)}\x80-\xff]*\n'.encode()
    if re.search(blank, b"\n" + block) or b'"' in block and b'"NA"' in block:
        return 0
    others = bytes(range(256)).translate(None, f'{separator}"\r\n'.encode())
    skeleton = block.translate(None, others).replace(b'""', b"")
    n_lines = skeleton.count(b"\n")
    if skeleton == f"{separator * (width - 1)}\n".encode() * n_lines:
        return n_lines
    try:  # Separators may stand within quotes.
        rows = _reader(io.StringIO(block.decode(), newline=""), separator, strict=True)
        return n_lines if list(map(len, rows)) == [width] * n_lines else 0
    except csv.Error:
        return 0


def _has_padding(block: bytes, separator: str) -> bool:
    chars = np.frombuffer(b"\n" + block, np.uint8)
    is_border = (chars == ord(separator)) | (chars <= ord('"'))  # or a space
    digits = chars - ord("0")
    return bool((is_border[:-2] & (digits[1:-1] == 0) & (digits[2:] < 10)).any())


def _parse_regular(rows: _Rows, reading: Reading) -> tuple[Columns, Columns]:
    """The columns that are left as they are written, and those that are numbers."""
    positions = rows.table.positions(reading)
    absent = MISSING_MARKERS | reading.keywords.missing_texts
    mark, likely = _likely_numbers(rows, positions, absent, reading.keywords.decimal)
    markers = list(absent - reading.keywords.missing_codes.keys())
    parsed = rows.parse(
        positions,
        decimal=mark,
        na_values={k: markers if k in likely else [*ALWAYS_MISSING] for k in positions},
    )
    zeros = cache(partial(re.search, rf"[{mark}]\d+0(?!\d)".encode(), rows.content))
    sound = {k: parsed.pop(k) for k in likely if _is_sound(parsed[k], zeros)}
    again = [k for k in parsed if k in likely or infer_dtype(parsed[k]) != "string"]
    return parsed | rows.cells(again), sound


def _likely_numbers(
    rows: _Rows, positions: list[int], absent: frozenset[str], given: str | None
) -> tuple[str, list[int]]:
    """A decimal mark, and the columns that pandas may be able to convert by it.

    This guess from the first rows changes only the speed. If any cell is padded with a
    zero, no column is left to pandas, which would drop that zero.
    """
    heads = {
        k: list({row[k].strip() for row in rows.table.rows} - absent) for k in positions
    }
    likely = {
        mark: [k for k, cells in heads.items() if readable(cells, mark) == cells]
        for mark in given or MARKS
        if mark != rows.separator and not rows.has_padding
    }
    return max(likely.items(), key=lambda item: len(item[1]), default=(".", []))


def _is_sound(column: pd.Series, has_final_zeros: Callable[[], object]) -> bool:
    """Whether the values prove that pandas met no stray text, lost no digit, merged no
    1.10 with 1.1, and guessed at no 1.234.
    """
    if column.dtype.kind != "f":
        return column.dtype.kind == "i"
    size = np.abs(column.to_numpy())
    is_fraction = size > np.floor(size)
    may_merge = is_fraction.any() and may_be_labels(column) and has_final_zeros()
    if may_merge or (size >= LARGEST_EXACT_FLOAT).any():
        return False
    may_be_thousands = (size >= 1) & (size < 1000) & (size.round(3) == size)
    return not may_be_thousands.any() or bool((is_fraction & ~may_be_thousands).any())
