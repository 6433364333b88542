"""One reading of a file: what every format's reader is given."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import BinaryIO

import pandas as pd

from ..._utils.notes import counted
from ...errors import FormulaError
from ..dtypes import plain_column
from . import numbers
from .remarks import Remarks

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
    def missing_numbers(self) -> list[float]:
        texts = [text for text in self.missing_texts if numbers.is_number(text, ".")]
        return [*numbers.parse(texts, ".")]


@dataclass
class Reading:
    name: str  # of the file, for messages
    open: Callable[[], BinaryIO]
    keywords: Keywords
    choose: Chooser | None = None
    remarks: Remarks = field(default_factory=Remarks)

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to read, in the file's order."""
        wanted = set(names if self.choose is None else self.choose(list(names)))
        return [name for name in names if name in wanted]

    def blank_missing(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Apply `missing=`, and count what it took: 99 may also be somebody's id."""
        for position, name in enumerate(frame.columns if self.keywords.missing else ()):
            column = frame.iloc[:, position]
            if column.dtype.kind in "bmM":
                continue
            found = column.isin(self.keywords.missing_numbers)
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
