"""Numbers as people write them, with either decimal mark and grouped thousands."""

from __future__ import annotations

import re
from collections.abc import Sequence

MARKS = (".", ",")
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{_OTHER[decimal]} '’]"
    # the second is Indian
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    digits = rf"(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+"
    return re.compile(
        rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[Ii]nf(?:inity)?|INF|∞)"
    )


_NUMBER = {mark: _pattern(mark) for mark in MARKS}
_TO_PYTHON = {
    mark: str.maketrans(
        {**dict.fromkeys(_OTHER[mark] + " '’"), mark: ".", "−": "-", "∞": "inf"}
    )
    for mark in MARKS
}
_DECORATION = re.compile(r"[%$€£¥()]")


def is_number(text: str, decimal: str) -> bool:
    return _NUMBER[decimal].fullmatch(text) is not None


def possible_marks(texts: Sequence[str]) -> tuple[str, ...]:
    """The decimal marks under which every text is a number."""
    return tuple(mark for mark in MARKS if all(map(_NUMBER[mark].fullmatch, texts)))


def resembles_number(text: str) -> bool:
    """A number, perhaps with a currency or percent sign."""
    bare = _DECORATION.sub("", text).strip()
    return is_number(bare, ".") or is_number(bare, ",")


def parse(texts: Sequence[str], decimal: str) -> list[int] | list[float]:
    """Python's own conversion, which rounds correctly and keeps every digit of a long
    integer.
    """
    plain = "\n".join(texts).translate(_TO_PYTHON[decimal]).splitlines()
    try:
        return list(map(int, plain))
    except ValueError:
        return list(map(float, plain))
