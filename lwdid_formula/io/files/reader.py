"""What every format's reader is given, and what it guessed, skipped or left open."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, BinaryIO

import pandas as pd

from ..._utils.notes import Notes, counted
from ...errors import DataError, FormulaError
from ..dtypes import plain_column
from . import numbers

_KEY = "lwdid_formula"
_LARGEST_STATA_CODE = 2_147_483_620  # above it are . and .a to .z
# A file may expand to so many bytes, and to so many more for each of its own. Data
# seldom shrink by more than 20 times.
_FREE_SIZE, _MOST_EXPANSION = 250_000_000, 100
COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass
class Remarks:
    """What a reader guessed, skipped or could not settle.

    Most remarks are about one column, and matter only to a model that uses it. They
    travel in the frame's `attrs`, which Parquet files keep, so the fields' names must
    not change.
    """

    notes: Notes = field(default_factory=Notes)  # each is about its columns, if any
    # column that looks numeric but was left as text: the text at fault, sentence
    doubts: dict[str, tuple[str, str]] = field(default_factory=dict)
    # column: why its numbers will not do as labels
    merged: dict[str, str] = field(default_factory=dict)
    # column: its kind of date code, such as 'tq'
    stata_formats: dict[str, str] = field(default_factory=dict)
    # as `doubts`, for text that will not even do as a label
    faults: dict[str, tuple[str, str]] = field(default_factory=dict)
    # column of numbers: its (code, label) pairs, from Stata, SPSS or R's haven
    value_labels: dict[str, list[tuple[float, str]]] = field(default_factory=dict)

    def note(
        self, code: str, sentence: str, column: str | None = None, *, warn: bool = False
    ) -> None:
        self.notes.add(code, sentence, warn=warn, about=column)

    def label(self, column: str, labels: Iterable[tuple[Any, Any]]) -> None:
        """Keep the labels of a column's codes, but not those of its missing values."""
        pairs = [
            (float(code), str(text).strip())
            for code, text in labels
            if isinstance(code, Real) and abs(float(code)) <= _LARGEST_STATA_CODE
        ]
        if pairs:
            self.value_labels[column] = pairs

    def attach(self, frame: pd.DataFrame) -> None:
        # One string, because pandas deep-copies `attrs` at every step and writes them
        # to Parquet.
        if self != Remarks():
            notes = [
                (column, note.text, note.is_warning, note.code)
                for note in self.notes
                for column in note.about or [None]
            ]
            frame.attrs[_KEY] = json.dumps(vars(self) | {"notes": notes})

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Remarks:
        stored = json.loads(frame.attrs.get(_KEY, "{}"))
        notes = Notes()
        # A Parquet file keeps `attrs`, and those of the first release have no codes.
        for column, text, is_warning, *code in stored.pop("notes", ()):
            notes.add(
                code[0] if code else "reading", text, warn=is_warning, about=column
            )
        return cls(notes, **stored)

    def replay(self, columns: Collection[str], notes: Notes) -> None:
        notes.extend(
            note
            for note in self.notes
            if not note.about or set(note.about) & set(columns)
        )

    def check_doubts(
        self,
        frame: pd.DataFrame,
        columns: Collection[str],
        labels: Collection[str],
        notes: Notes,
    ) -> None:
        """Stop at a doubtful column, unless the user has mended it since."""
        for column, (text, sentence) in self.faults.items():
            if column in columns and frame[column].astype(object).isin([text]).any():
                raise DataError(sentence)
        for column in self.merged.keys() & set(labels):
            if frame[column].dtype.kind == "f":
                raise DataError(self.merged[column])
        for column, (text, sentence) in self.doubts.items():
            if column not in columns:
                continue
            rows = frame[column].astype(object).isin([text]).sum()
            if rows and column not in labels:
                raise DataError(sentence)
            # Ids may mix digits and letters, as 2A and 2B do in France, but an id
            # recurs.
            if rows == 1:
                notes.warn(
                    "stray-text",
                    f"{text!r} occurs once in column '{column}', among numbers: is it "
                    "a typing error?",
                )


# From the names of a file's columns to those that are needed.
Chooser = Callable[[list[str]], Collection[object]]


@dataclass(frozen=True)
class Keywords:
    """The keywords of `lw.read`, which are flags when the command gave them."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] = ()
    as_flags: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, *numbers.MARKS):
            raise FormulaError(
                f"{self.spell('decimal')} must be '.' or ',', not {self.decimal!r}."
            )
        if not all(isinstance(marker, str | Real) for marker in self.missing):
            raise FormulaError("missing= takes texts and numbers, as in ['-', -99].")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise FormulaError(
                f"{self.spell('encoding', self.encoding)} is unknown: try 'utf-8' or "
                "'cp1252'."
            ) from None

    def spell(self, keyword: str, value: object = None) -> str:
        """A keyword as this user would write it, for a message."""
        if self.as_flags:
            return f"--{keyword}" if value is None else f"--{keyword}={value!r}"
        if value is None:
            return f"lw.read's {keyword}="
        value = [value] if keyword == "missing" else value
        return f"lw.read's {keyword}={value!r}"

    @property
    def missing_texts(self) -> set[str]:
        return {str(marker).strip() for marker in self.missing}

    @property
    def missing_codes(self) -> dict[str, float]:
        """The markers that are numbers, with their values."""
        texts = numbers.readable(list(self.missing_texts), ".")
        return {text: numbers.parse([text], ".")[0] for text in texts}


@dataclass
class Reading:
    name: str  # of the file, for messages
    content: bytes
    keywords: Keywords
    choose: Chooser | None = None
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def stream(self) -> BinaryIO:
        return io.BytesIO(self.content)

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to read, in the file's order."""
        wanted = set(names if self.choose is None else self.choose(list(names)))
        return [name for name in names if name in wanted]

    def check_size(self, expanded: int, packed: int | None = None) -> None:
        """`packed` is the number of bytes read so far, if that is not all of them."""
        if expanded > _FREE_SIZE + _MOST_EXPANSION * (packed or len(self.content)):
            raise DataError(
                f"{self.name} expands to more than the limit of "
                f"{_FREE_SIZE // 10**6} MB plus {_MOST_EXPANSION} times its own size. "
                "If it really holds so much, save the rows and columns that you need "
                "as plain CSV, or pass a CSV or Parquet file as a DuckDB relation."
            )

    def expanded(self) -> bytes:
        """The file's content, decompressed as far as the limit allows."""
        kind = next(filter(self.content.startswith, COMPRESSIONS), None)
        if kind is None:
            return self.content
        stream, content = COMPRESSIONS[kind](packed := self.stream), io.BytesIO()
        while content.write(stream.read(2**20)):
            self.check_size(content.tell(), packed.tell())
        return content.getvalue()

    def blank_missing(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Apply `missing=`, and count what it took: 99 may also be somebody's id."""
        for position, name in enumerate(frame.columns if self.keywords.missing else ()):
            column = frame.iloc[:, position]
            if column.dtype.kind in "bmM":
                continue
            found = column.isin(list(self.keywords.missing_codes.values()))
            if column.dtype.kind == "O":
                found |= column.isin(self.keywords.missing_texts)
            if not found.any():
                continue
            if column.dtype.kind == "i":  # nullable, because floats would merge ids
                column = column.astype("Int64")
            frame.isetitem(position, plain_column(column.mask(found)))
            self.remarks.note(
                "declared-missing",
                f"{self.keywords.spell('missing')} made column '{name}' missing in "
                f"{counted(int(found.sum()), 'row')}.",
                name,
            )
        return frame
