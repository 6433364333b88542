"""Delimited text, which pandas parses.

The first lines show the separator, the header and the columns of plain numbers. If the
rest is regular, pandas reads the file itself; otherwise it reads a checked and tidied
copy. Any column that it cannot be trusted to convert comes as text, for the `Typist`.
"""

from __future__ import annotations

import csv
import gzip
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, BinaryIO, cast

import pandas as pd

from ...errors import DataError
from ..dtypes import LARGEST_EXACT_FLOAT
from .column_types import MARKERS, MISSING, Typist
from .decoding import decode
from .framing import Block, may_be_footer
from .numbers import MARKS
from .reading import Reading
from .records import survey
from .regularity import scan
from .remarks import Remarks

_HEAD_LINES = 1000
_WORD = re.compile(r"[A-DF-Za-df-z]|\d[-/:]\d")
# Before 3.1, pandas' faster conversion may miss the last bit.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


@dataclass(frozen=True)
class _Rows:
    """Regular rows of UTF-8, ready for pandas."""

    open: Callable[[], BinaryIO]
    start: int  # in bytes
    table: Block  # with all the lines' numbers, but perhaps only the first rows
    separator: str  # in the user's file
    delimiter: str  # in these bytes
    padded: set[int]  # the columns with leading zeros
    head: str  # the first lines, as written

    def parse(self, positions: list[int], **options: Any) -> dict[int, pd.Series]:
        names, n_rows = range(len(self.table.header)), len(self.table.lines)
        read = partial(
            pd.read_csv,
            sep=self.delimiter,
            header=None,
            names=names,
            keep_default_na=False,
            **_EXACT,
            **options,
        )
        with self.open() as stream:
            # pandas uses several cores only for the whole of a file that it opens.
            is_whole = len(positions) == len(names) and self.table.lines[0] == 2
            if is_whole and isinstance(stream, io.BufferedReader):
                frame = read(stream.name, skiprows=1, compression=None)
                if len(frame) == n_rows:
                    return dict(frame.items())
            stream.seek(self.start)
            frame = read(
                stream, usecols=positions, nrows=n_rows, skip_blank_lines=False
            )
        return dict(frame.items())


def read_delimited(reading: Reading) -> pd.DataFrame:
    def unzipped() -> BinaryIO:
        with reading.open() as stream:
            if stream.read(2) != b"\x1f\x8b":
                return reading.open()
            stream.seek(0)
            return cast(BinaryIO, gzip.open(io.BytesIO(stream.read())))

    fault = None
    is_utf8 = reading.keywords.encoding in (None, "utf-8", "utf8", "UTF-8")
    rows = _regular_rows(unzipped, reading) if is_utf8 else None
    if rows is None:
        with unzipped() as stream:
            text, fault = decode(stream.read(), reading)
        content = text.encode()
        rows = _regular_rows(lambda: io.BytesIO(content), reading)
        rows = rows or _tidied_rows(text, reading)
    columns = _typed_columns(rows, reading)
    if fault and any(
        each.astype(str).str.contains("\ufffd").any() for each in columns.values()
    ):
        raise fault
    return rows.table.frame(columns)


def _regular_rows(open_text: Callable[[], BinaryIO], reading: Reading) -> _Rows | None:
    remarks = Remarks()
    with open_text() as stream:
        lines = list(islice(stream, _HEAD_LINES))
        if len(lines) < _HEAD_LINES:  # A short file is surveyed whole.
            return None
        try:
            head = b"".join(lines).decode("utf-8-sig")
            table, separator = survey(head, reading.name, remarks)
        except (UnicodeDecodeError, DataError):
            return None
        if head.count("\r") != head.count("\r\n") or re.search("[\0-\x08]", head):
            return None
        first = table.lines[0]
        start = stream.seek(sum(map(len, lines[: first - 1])))
        body = scan(stream, separator, len(table.header))
    if body is None or table.lines[-1] != _HEAD_LINES or separator == " ":
        return None
    last_row = next(csv.reader([body.last_line[:10_000]], delimiter=separator))
    if may_be_footer(last_row, table.header):
        return None
    reading.remarks.notes.extend(remarks.notes)
    table = table._replace(lines=range(first, first + body.n_rows))
    return _Rows(open_text, start, table, separator, separator, body.padded, head)


def _tidied_rows(text: str, reading: Reading) -> _Rows:
    table, separator = survey(text, reading.name, reading.remarks)
    width = len(table.header)
    cells = [(*row, *[""] * (width - len(row)))[:width] for row in table.rows]
    copy = io.StringIO()
    csv.writer(copy).writerows(cells)
    content = copy.getvalue().encode()
    padded = {
        k
        for k in range(width)
        if re.search(r"\n0\d", "".join(f"\n{row[k]}" for row in cells))
    }
    table = table._replace(rows=cells)
    return _Rows(lambda: io.BytesIO(content), 0, table, separator, ",", padded, text)


def _typed_columns(rows: _Rows, reading: Reading) -> dict[int, pd.Series]:
    absent = MARKERS | reading.keywords.missing_texts
    samples = {}
    for k in rows.table.positions(reading):
        distinct = dict.fromkeys(map(itemgetter(k), rows.table.rows))
        samples[k] = [cell for cell in distinct if cell not in absent]
    mark, numeric = _plain_numbers(samples, rows, reading.keywords.decimal)
    # pandas finds text by itself faster than it follows an order to keep text.
    worded = {k for k, cells in samples.items() if any(map(_WORD.search, cells[:20]))}
    markers = [text for text in absent if not re.fullmatch(r"[-+\d.,]*\d", text)]
    columns = rows.parse(
        list(samples),
        decimal=mark,
        dtype={k: str for k in samples if k not in numeric and k not in worded},
        na_values={k: markers if k in numeric else [*MISSING] for k in samples},
    )
    is_settled = reading.keywords.decimal is not None or rows.separator == ","
    sound = {k for k in numeric if _is_sound(columns[k], samples[k], is_settled)}
    texts = [k for k in samples if k not in sound]
    if again := [k for k in texts if k in numeric or not _is_text(columns[k])]:
        columns |= rows.parse(again, dtype=str)
    typist = Typist(rows.table, reading, rows.separator)
    for k in texts:
        columns[k] = typist.convert(k, columns[k], _is_quoted(samples[k], rows.head))
    return columns


def _plain_numbers(
    samples: dict[int, list[str]], rows: _Rows, given: str | None
) -> tuple[str, list[int]]:
    """The decimal mark that lets pandas convert the most columns, and those columns.

    The choice changes only the speed, since the others are converted from their text.
    """
    plain = {
        mark: [
            k for k in samples if k not in rows.padded and _is_plain(samples[k], mark)
        ]
        for mark in given or MARKS
        if mark != rows.delimiter
    }
    return max(plain.items(), key=lambda item: len(item[1]), default=(".", []))


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def _is_quoted(sample: list[str], head: str) -> bool:
    """A writer that quotes text which needs no quotes quotes all of it."""
    simple = [cell for cell in sample[:50] if not re.search(r'[,;|"\n]', cell)]
    return "NA " in sample or bool(simple) and f'"{simple[0]}"' in head


def _is_plain(sample: list[str], mark: str) -> bool:
    """Numbers as programs write them, so that 1.1 and 1.10 are not both there."""
    point = re.escape(mark)
    number = re.compile(rf"-?\d+(?:{point}\d+)?(?:[eE][-+]?\d+)?")
    if not all(map(number.fullmatch, sample)):
        return False
    decimals = [
        cell.partition(mark)[2]
        for cell in sample
        if mark in cell and "e" not in cell.lower()
    ]
    is_fixed = len(set(map(len, decimals))) <= 1
    return is_fixed or not any(each.endswith("0") and each != "0" for each in decimals)


def _is_sound(column: pd.Series, sample: list[str], is_settled: bool) -> bool:
    """Whether pandas met no stray text, lost no digit, and guessed at no 1.234."""
    if column.dtype.kind != "f":
        return column.dtype.kind == "i"
    if any(not re.fullmatch(r"-?(\d+|[1-9]\d{0,2}[.,]\d{3})", cell) for cell in sample):
        return True
    is_exact = not (column.abs() >= LARGEST_EXACT_FLOAT).any()
    has_marks = any(not cell.lstrip("-").isdigit() for cell in sample)
    return is_exact and (is_settled or not (has_marks or (column % 1 > 0).any()))
