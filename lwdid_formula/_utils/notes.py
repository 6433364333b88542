"""The record of all that was dropped, recoded or chosen for the user.

Every layer writes to a `Notes`. Code that needs to know what happened asks for a note's
code, and never reads its wording.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..errors import DataError, EstimationError, LwdidError, LwdidWarning
from .labels import label_text

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_Error = TypeVar("_Error", bound=LwdidError)


class Severity(IntEnum):
    NOTE = 0
    WARNING = 1  # it could change a conclusion, so it is also raised as a warning


@dataclass(frozen=True)
class Note:
    code: str  # the kind of event, such as "dropped-units"
    text: str
    severity: Severity = Severity.NOTE
    about: tuple[Any, ...] = ()  # the columns, cells or refits that it applies to

    @property
    def is_warning(self) -> bool:
        return self.severity is Severity.WARNING


class Notes:
    """Notes in the order they arose. One that recurs is kept once."""

    def __init__(self, notes: Iterable[Note] = ()) -> None:
        self._by_text: dict[str, Note] = {}
        self.extend(notes)

    def add(
        self, code: str, text: str, *, warn: bool | np.bool_ = False, about: Any = None
    ) -> None:
        severity = Severity.WARNING if warn else Severity.NOTE
        self._record(Note(code, text, severity, () if about is None else (about,)))

    def warn(self, code: str, text: str) -> None:
        """Record a note that could change a conclusion, for `raise_warnings`."""
        self.add(code, text, warn=True)

    def extend(
        self, notes: Iterable[Note], *, prefix: str = "", about: Any = None
    ) -> None:
        for note in notes:
            subjects = note.about if about is None else (about,)
            self._record(replace(note, text=prefix + note.text, about=subjects))

    def _record(self, note: Note) -> None:
        if earlier := self._by_text.get(note.text):
            severity = max(earlier.severity, note.severity)
            note = replace(earlier, severity=severity, about=earlier.about + note.about)
        self._by_text[note.text] = note

    def __iter__(self) -> Iterator[Note]:
        return iter(self._by_text.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notes) and list(self) == list(other)

    def has(self, *codes: str) -> bool:
        return any(note.code in codes for note in self)

    @property
    def sentences(self) -> tuple[str, ...]:
        return tuple(self._by_text)

    @property
    def warnings(self) -> list[Note]:
        return [note for note in self if note.is_warning]

    def raise_warnings(self, already: Collection[str] = ()) -> None:
        for note in self.warnings:
            if note.text not in already:
                warn_user(note.code, note.text)


def warn_user(code: str, sentence: str) -> None:
    """Raise a `LwdidWarning` that points at the user's own line.

    A call whose result can hold notes goes through `Notes.raise_warnings`. One that
    returns a plain frame or another library's result comes here directly.
    """
    warning = LwdidWarning(sentence)
    vars(warning)["_code"] = code
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def advised(kind: type[_Error], cause: str, advice: str) -> _Error:
    """An error whose cause can be quoted where its way out would not apply."""
    error = kind(f"{cause} {advice}")
    vars(error)["_cause"] = cause
    return error


def cause_of(error: LwdidError) -> str:
    """An error's message, without the advice that `advised` gave it."""
    return vars(error).get("_cause", str(error))


@contextmanager
def naming_the_condition(notes: Notes) -> Iterator[None]:
    """A design may fail only on the rows that `if` kept, so its refusal says so."""
    try:
        yield
    except (DataError, EstimationError) as error:
        causes = [n.text for n in notes if n.code in ("subset", "undecided-rows")]
        if not causes:
            raise
        raise type(error)(
            f"{error} The condition after `if` may be the cause. {' '.join(causes)}"
        ) from None


def counted(number: int, noun: str) -> str:
    """'1 unit', '1,209 rows'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message: 'AL, AK, AZ, ...'."""
    shown = [
        item if isinstance(item, str) else label_text(item)
        for item in islice(items, most + 1)
    ]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)
