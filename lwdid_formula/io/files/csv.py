"""Delimited text: its encoding, its separator and its rows, which pandas parses."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, BinaryIO, cast

import pandas as pd

from ..._utils.notes import counted, some
from ...errors import DataError
from ..dtypes import LARGEST_EXACT_FLOAT
from ..missing import ALWAYS_MISSING, MISSING_MARKERS
from .column_types import Typist
from .csv_scan import scan
from .find_table import Block, Row, find_table, may_be_footer
from .numbers import MARKS
from .reader import Reading, Remarks

# The lines of a delimited file: its separator, and whether its rows fit the header.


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


# From a text file's bytes to its characters.


_BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1259)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
_FOREIGN_WORD = re.compile(rb"[^,;\t\r\n\"]*[\x80-\xff][^,;\t\r\n\"]*")
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 4096
_MARKUP = {
    r"<\?xml": "XML: open it in Excel and save it as .xlsx",
    r"<(!doctype|html|head|meta|style|body|div|table)\b": (
        "a web page (HTML): read it with pandas.read_html(path)[0], or open it in "
        "Excel and save it as .xlsx"
    ),
    r'(\[\s*)?\{\s*"': "JSON: read it with pandas.read_json",
}


def decode(content: bytes, reading: Reading) -> tuple[str, DataError | None]:
    """The text, with U+FFFD for invalid bytes; and the error, if those come to be
    read.
    """
    encoding = reading.keywords.encoding or _marked_encoding(content)
    _refuse_other_content(content, reading.name, encoding)
    fault = None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(content):
            text = content.decode(encoding or "utf-8", errors="replace")
            line = content.count(b"\n", 0, error.start) + 1
            fault = DataError(
                f"Line {line} of {reading.name} is not valid {encoding or 'utf-8'}: "
                "retype that line, or name the real encoding, as in "
                f"{reading.keywords.spell('encoding', 'cp1252')}."
            )
        else:
            text = _decode_code_page(content, reading)
    return text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a"), fault


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and separator.
    even, odd = content[0:_SAMPLE:2], content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _refuse_other_content(content: bytes, name: str, encoding: str | None) -> None:
    start = content[:_SAMPLE].decode(encoding or "latin-1", errors="ignore")
    if len(_CONTROL_CHARACTER.findall(start)) > len(start) / 100:
        raise DataError(
            f"{name} is damaged, or is not a text file; only CSV and TSV may be "
            "compressed, and only with gzip."
        )
    for pattern, kind in _MARKUP.items():
        if re.match(pattern, start.lstrip("\ufeff \t\r\n"), re.IGNORECASE):
            raise DataError(f"Despite its name, {name} holds {kind}.")


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    foreign = len(text) - len(text.encode("ascii", errors="ignore"))
    return foreign > 3 * invalid


def _decode_code_page(content: bytes, reading: Reading) -> str:
    """A wrong guess garbles names but keeps them apart, and cannot change a number."""
    lines = (line for line in content.splitlines() if not line.isascii())
    words = list(
        dict.fromkeys(
            word for line in islice(lines, 5000) for word in _FOREIGN_WORD.findall(line)
        )
    )
    keyword = reading.keywords.spell("encoding")
    for encoding in _likely_code_pages(b" ".join(words)):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = words[0].decode(encoding, errors="replace").strip()[:40]
        reading.remarks.note(
            "encoding",
            f"{reading.name} is not UTF-8 and was read as {encoding}; if '{example}' "
            f"looks wrong, give {keyword}.",
        )
        return text
    raise DataError(
        f"The encoding of {reading.name} is unclear: save it as UTF-8, or give "
        f"{keyword}."
    )


def _likely_code_pages(words: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    # On a few names the detector cannot tell the Latin pages apart, and the Western one
    # is the commonest.
    is_latin = not re.search(rb"[\x80-\xff]{4}", words)
    detected = [match.encoding for match in from_bytes(words, cp_isolation=_CODE_PAGES)]
    return ["cp1252"] * is_latin + detected + _CODE_PAGES


# Delimited text, which pandas parses.
#
# The first lines show the separator, the header and the columns of plain numbers. If
# the rest is regular, pandas reads the file itself; otherwise it reads a checked and
# tidied copy. Any column that it cannot be trusted to convert comes as text, for the
# `Typist`.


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
    absent = MISSING_MARKERS | reading.keywords.missing_texts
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
        na_values={k: markers if k in numeric else [*ALWAYS_MISSING] for k in samples},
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
