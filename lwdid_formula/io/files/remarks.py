"""What a reader guessed, skipped or could not settle.

It travels in the frame's `attrs` until a fit uses it. Parquet files keep `attrs`, so
the fields' names must not change.
"""

from __future__ import annotations

import json
from collections.abc import Collection
from dataclasses import dataclass, field

import pandas as pd

from ..._utils.notes import Notes
from ...errors import DataError

_KEY = "lwdid_formula"


@dataclass
class Remarks:
    """Most remarks are about one column, and matter only to a model that uses it."""

    notes: Notes = field(default_factory=Notes)  # each is about its columns, if any
    # column that looks numeric but was left as text: the text at fault, sentence
    doubts: dict[str, tuple[str, str]] = field(default_factory=dict)
    # column: why its numbers will not do as labels
    merged: dict[str, str] = field(default_factory=dict)
    # column: its kind of date code, such as 'tq'
    stata_formats: dict[str, str] = field(default_factory=dict)
    # as `doubts`, for text that will not even do as a label
    faults: dict[str, tuple[str, str]] = field(default_factory=dict)

    def note(
        self, code: str, sentence: str, column: str | None = None, *, warn: bool = False
    ) -> None:
        self.notes.add(code, sentence, warn=warn, about=column)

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
