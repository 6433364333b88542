"""What a reader guessed, skipped or could not settle, carried in the frame's `attrs` until a fit uses it."""

from __future__ import annotations

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field

import pandas as pd

from ...errors import DataError
from ...notes import Notes

_KEY = "lwdid_formula"


@dataclass
class Remarks:
    """Most remarks are about one column, and matter only to a model that uses it."""

    notes: list[tuple[str | None, str, bool]] = field(default_factory=list)  # column, sentence, is a warning
    doubts: dict[str, tuple[str, str]] = field(default_factory=dict)  # column: the text at fault, sentence
    merged: dict[str, str] = field(default_factory=dict)  # column: why its numbers will not do as labels
    stata_formats: dict[str, str] = field(default_factory=dict)  # column: 'tq', 'tm', 'td' or 'tc'

    def note(self, sentence: str, column: str | None = None, *, warn: bool = False) -> None:
        self.notes.append((column, sentence, warn))

    def doubt(self, column: str, text: str, sentence: str) -> None:
        """Record why a column that looks numeric was left as text."""
        self.doubts[column] = (text, sentence)

    def attach(self, frame: pd.DataFrame) -> None:
        # One string, because pandas deep-copies `attrs` at every step and writes them to Parquet.
        if self != Remarks():
            frame.attrs[_KEY] = json.dumps(asdict(self))

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Remarks:
        return cls(**json.loads(frame.attrs[_KEY])) if _KEY in frame.attrs else cls()

    def replay(self, columns: Collection[str], notes: Notes) -> None:
        for column, sentence, is_warning in self.notes:
            if column is None or column in columns:
                (notes.warn if is_warning else notes.add)(sentence)

    def check_doubts(
        self, frame: pd.DataFrame, columns: Collection[str], labels: Collection[str], notes: Notes
    ) -> None:
        """Stop at a doubtful column of numbers, unless the user has mended the text since it was read."""
        for column in self.merged.keys() & set(labels):
            if frame[column].dtype.kind == "f":
                raise DataError(self.merged[column])
        for column, (text, sentence) in self.doubts.items():
            if column not in columns:
                continue
            rows = frame[column].astype(object).isin([text]).sum()
            if rows and column not in labels:
                raise DataError(sentence)
            if rows == 1:  # Ids may mix digits and letters, as 2A and 2B do in France, but an id recurs.
                notes.warn(f"{text!r} occurs once in column '{column}', among numbers: is it a typing error?")
