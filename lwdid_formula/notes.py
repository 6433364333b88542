"""The record of all that was dropped, recoded or chosen for the user."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable
from itertools import islice

from .errors import LwdidWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


class Notes:
    """Sentences in the order they arose, each kept once."""

    def __init__(self) -> None:
        self._is_warning: dict[str, bool] = {}

    def add(self, sentence: str) -> None:
        self._is_warning.setdefault(sentence, False)

    def warn(self, sentence: str) -> None:
        """Record a note that could change a conclusion; `raise_warnings` announces it."""
        self._is_warning[sentence] = True

    def extend(self, other: Notes, prefix: str = "") -> None:
        self._is_warning.update({prefix + sentence: serious for sentence, serious in other._is_warning.items()})

    @property
    def sentences(self) -> tuple[str, ...]:
        return tuple(self._is_warning)

    @property
    def warnings(self) -> list[str]:
        return [sentence for sentence, is_warning in self._is_warning.items() if is_warning]

    def raise_warnings(self, already: tuple[str, ...] = ()) -> None:
        for sentence in self.warnings:
            if sentence not in already:
                warn_user(sentence)


def warn_user(sentence: str) -> None:
    """Raise a `LwdidWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(sentence, LwdidWarning, stacklevel=level)


def counted(number: int, noun: str) -> str:
    """'1 unit', '1,209 rows'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message: 'AL, AK, AZ, ...'."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))
