"""Giving a column of a text file or a sheet its type: numbers, booleans, dates or text.

Every verdict rests on all of a column's cells, so the order of the rows cannot change
it. Other columns are consulted only about 1.234 and NA, which its own cells leave open.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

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
_MAY_BE_NUMBER = re.compile(r"[\W\d]|[Ii][Nn][Ff]")
_BOOLEANS = {"true": True, "false": False}
_YEAR_AND_PART = re.compile(r"(19|20)\d\d[.,](0?[1-9]|[1-9]\d)")
_CODE_OR_LIST = re.compile(r"[1-9]\d?[.,][1-9]\d?")
_COLUMNS_AT_ONCE = 16

Columns = dict[int, pd.Series]  # by their positions in the file


class _Witness(NamedTuple):
    """A column that can be read with only one of the decimal marks."""

    name: str
    is_firm: bool  # 1.2 may also be a code, and 1,2 a list


class _Column:
    """A column's distinct cells, so that each is examined once."""

    def __init__(self, name: str, raw: pd.Series, absent: frozenset[str]) -> None:
        self.name, self.raw = name, raw
        self.written = [cell for cell in raw.unique().tolist() if cell == cell]
        self.cells = [tidy(c) if isinstance(c, str) else c for c in self.written]
        self.present = [cell for cell in self.cells if cell not in absent]
        self.texts = [cell for cell in self.present if isinstance(cell, str)]

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's position among the cells."""
        return pd.factorize(self.raw)[0]

    @cached_property
    def readable(self) -> dict[str, list[str]]:
        """The texts that are numbers, under each decimal mark."""
        return {mark: numbers.readable(self.texts, mark) for mark in numbers.MARKS}

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, perhaps with strays among them, and not names."""
        if not any(map(_MAY_BE_NUMBER.match, map(str, self.present))):  # a quick no
            return not self.present
        others = set(self.present).difference(*self.readable.values())
        n_words = sum(not numbers.resembles_number(str(cell)) for cell in others)
        # Of a few values, one number is enough: 0, 1 and three ways to say 'unknown'.
        size = len(self.present)
        return n_words <= size / 2 or n_words < size <= 10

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
    cells: Callable[[list[int]], Columns]  # any columns, as they are written
    content: bytes = b""  # of a text file, which shows what is in quotes

    def convert(self, written: Columns, numeric: Columns | None = None) -> Columns:
        """The typed columns, including those that are `numeric` already."""
        columns = {k: self._column(k, cells) for k, cells in written.items()}
        typed = {k: self._typed(each) for k, each in columns.items()} | (numeric or {})
        return typed | {
            k: self._settle_markers(column, typed[k], typed)
            for k, column in columns.items()
            if column.present != column.cells and typed[k].dtype.kind == "O"
        }

    def _column(self, position: int, cells: pd.Series) -> _Column:
        absent = MISSING_MARKERS | self.reading.keywords.missing_texts
        return _Column(self.table.names[position], cells, absent)

    def _typed(self, column: _Column) -> pd.Series:
        if column.present and all(isinstance(c, datetime) for c in column.present):
            return column.spread({c: c for c in column.present}, "datetime64[us]")
        if column.present and all(str(c).lower() in _BOOLEANS for c in column.present):
            truth = {text: _BOOLEANS[text.lower()] for text in column.texts}
            return plain_column(column.spread(truth, "boolean"))
        if column.is_numeric:
            return self._as_numbers(column)
        is_clean = self.separator and column.present == column.written
        return column.raw if is_clean else column.spread(_as_text(column))

    def _settle_markers(
        self, column: _Column, names: pd.Series, typed: Columns
    ) -> pd.Series:
        """Among names, NA and None may be names too."""
        if column.is_numeric or all(
            map(_NOT_A_NAME.fullmatch, map(str, column.present))
        ):
            return names
        keywords, remarks = self.reading.keywords, self.reading.remarks
        markers = set(column.cells) & MISSING_MARKERS - ALWAYS_MISSING
        markers -= keywords.missing_texts
        is_unsure = False
        if "NA" in markers and self._is_quoted(column):
            # R leaves a missing value bare. The quoted text arrives as "NA ".
            pairs = zip(column.written, column.cells, strict=True)
            column.cells = ["" if raw == "NA" else cell for raw, cell in pairs]
            markers &= set(column.cells)
        elif "NA" in markers and not any(map(_CODE.fullmatch, column.texts)):
            with_na = column.spread(_as_text(column) | {"NA": "NA"})
            is_unsure = _na_forms_units(with_na, typed)
            if not is_unsure:
                markers.remove("NA")
                remarks.note(
                    "marker-as-missing",
                    f"'NA' in column '{column.name}' was read as missing; if it is a "
                    "name, read the file with pandas' keep_default_na=False.",
                    column.name,
                    warn=True,
                )
        for text in sorted(markers):
            remarks.note(
                "marker-as-name",
                f"'{text}' in column '{column.name}' was read as a name; if it means "
                f"missing, give {keywords.spell('missing', text)}.",
                column.name,
                warn=is_unsure and text == "NA",
            )
        return column.spread(_as_text(column) | {text: text for text in markers})

    def _is_quoted(self, column: _Column) -> bool:
        """A writer that quotes text which needs no quotes quotes all of it."""
        simple = [text for text in column.texts if not re.search(r'[,;|"\n]', text)]
        return "NA " in column.written or any(
            f'"{text}"'.encode() in self.content for text in sorted(simple)[:1]
        )

    def _as_numbers(self, column: _Column) -> pd.Series:
        """Ids with leading zeros, and numbers that are in doubt, stay text."""
        given = self.reading.keywords.decimal
        texts = max((column.readable[m] for m in given or numbers.MARKS), key=len)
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
            # Codes for missing stay for now, so that `blank_missing` counts them.
            return self._numeric(column, values | self.reading.keywords.missing_codes)
        return column.spread(_as_text(column))

    def _numeric(self, column: _Column, values: dict[Any, Any]) -> pd.Series:
        used = [values[cell] for cell in column.cells if cell in values]
        if used and all(isinstance(value, int) for value in used):
            if max(map(abs, used)) >= 2**63:
                return column.spread({c: str(value) for c, value in values.items()})
            return plain_column(column.spread(values, "Int64"))
        floats = column.spread(values, "float64")
        has_twins = floats.nunique() < len(used) and numbers.may_be_labels(floats)
        if has_twins and (twins := numbers.twin_codes(column.texts)):
            self.reading.remarks.merged[column.name] = (
                f"Column '{column.name}' is used as labels, but {' and '.join(twins)} "
                "in it are the same number. Put a letter before the codes, or read "
                "the file with pandas' dtype=str."
            )
        return floats

    def _decimal_mark(self, column: _Column, texts: list[str]) -> str | None:
        """None if the user must say whether 1.234 is about one or about a thousand."""
        marks = [mark for mark in numbers.MARKS if column.readable[mark] == texts]
        if len(marks) == 1 or not (
            marked := [t for t in texts if "." in t or "," in t]
        ):
            return marks[0]
        example = min(marked)
        sign = "." if "." in example else ","
        if any("e-" in text.lower() for text in texts):  # no count is so small
            return sign
        mark, reason, warn = self._weigh_marks(sign, texts, marked)
        remarks, spell = self.reading.remarks, self.reading.keywords.spell
        quoted = self.table.quote(example, column.row_of(example))
        place = f"In column '{column.name}', the mark in {quoted}"
        if mark is None:
            remarks.doubts[column.name] = (
                example,
                f"{place} may set off decimals or thousands: give "
                f"{spell('decimal', sign)} for decimals, or "
                f"{spell('decimal', numbers.OTHER[sign])} for thousands.",
            )
        elif reason or warn:
            remarks.note(
                "decimal-mark",
                f"{place} was taken to set off "
                f"{'decimals' if mark == sign else 'thousands'}{reason}; if it does "
                f"not, give {spell('decimal', numbers.OTHER[mark])}.",
                column.name,
                warn=warn,
            )
        return mark

    def _weigh_marks(
        self, sign: str, texts: list[str], marked: list[str]
    ) -> tuple[str | None, str, bool]:
        """The decimal mark of a column in which `sign` has three digits after it; the
        reason; and whether that is slight enough for a warning.
        """
        usual = "," if self.separator == ";" else "."
        is_alike = all(sign in text for text in marked)
        perhaps, surely = numbers.hundreds_run_on(texts, marked)
        is_plain_csv = is_alike and sign == "." and self.separator == ","
        if is_plain_csv and (b'"' not in self.content or set(self._witnesses) != {","}):
            return ".", "", surely
        by_hundreds = numbers.OTHER[sign], ", to judge by its values below 1,000"
        if surely and is_alike:
            return *by_hundreds, sign in self._witnesses
        if len(self._witnesses) == 1:
            [(mark, witness)] = self._witnesses.items()
            is_slight = mark != usual and not witness.is_firm
            if not (is_slight and is_plain_csv):
                reason = f", to judge by column '{witness.name}'"
                return mark, reason, is_slight or perhaps and mark == sign
        elif not self._witnesses and is_alike:
            if perhaps:
                return *by_hundreds, True
            if sign == usual:
                return sign, ", as is usual in such a file", True
        return None, "", False

    @cached_property
    def _witnesses(self) -> dict[str, _Witness]:
        """For each decimal mark, a column that shows it: any column of the file, so
        that a formula's choice of columns changes no number.
        """
        found: dict[bool, dict[str, _Witness]] = {True: {}, False: {}}
        positions = list(range(len(self.table.header)))
        for start in positions[::_COLUMNS_AT_ONCE]:
            batch = self.cells(positions[start : start + _COLUMNS_AT_ONCE])
            columns = map(self._column, batch, batch.values())
            for mark, witness in filter(None, map(_shown_mark, columns)):
                found[witness.is_firm].setdefault(mark, witness)
        return found[True] or found[False]

    def _doubt_strays(self, column: _Column, readable: list[str]) -> None:
        if column.name in self.reading.remarks.doubts:
            return
        strays = set(column.texts).difference(readable)
        # The rarest is the likeliest slip.
        sizes = dict(zip(column.cells, np.bincount(column.codes + 1)[1:], strict=True))
        stray = min(strays, key=lambda text: (sizes[text], text))
        row = column.row_of(stray)
        self.reading.remarks.doubts[column.name] = (
            stray,
            f"Column '{column.name}' holds numbers, but also "
            f"{self.table.quote(stray, row)} "
            f"({counted(len(strays), 'distinct value')} in all). "
            f"{self._advice_on_stray(stray, column, row)}",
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


def _shown_mark(column: _Column) -> tuple[str, _Witness] | None:
    """Codes and dates, such as 01.5, 2010.4 or 1.1 beside 1.10, show nothing."""
    points, commas = (set(column.readable[mark]) for mark in numbers.MARKS)
    if not (points < commas or commas < points):
        return None
    telling = list(points ^ commas)
    is_firm = not all(map(_CODE_OR_LIST.fullmatch, telling))
    if (
        not column.is_numeric
        or any(map(_LEADING_ZERO.match, telling))
        or all(map(_YEAR_AND_PART.fullmatch, telling))
        or not is_firm
        and numbers.twin_codes(telling)
    ):
        return None
    return "." if commas < points else ",", _Witness(column.name, is_firm)


def _na_forms_units(names: pd.Series, columns: Columns) -> bool:
    """Whether NA names one unit of a panel, or is all that some units ever have."""
    is_na = names == "NA"
    size, sizes = is_na.sum(), names[~is_na].value_counts()
    if size < 2:
        return False
    if (sizes == size).sum() > max(1, len(sizes) / 2):
        return True
    for other in columns.values():
        if other[is_na].hasnans or not numbers.may_be_labels(other):
            continue
        pairs = pd.DataFrame({"name": names, "other": other}).dropna()
        is_period = not pairs.duplicated().any() and size >= sizes.median() / 2
        if is_period or pairs.drop_duplicates()["other"].is_unique:  # or is the unit
            return True
    return False


def _as_text(column: _Column) -> dict[Any, str]:
    return {
        cell: cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")
        for cell in column.present
    }
