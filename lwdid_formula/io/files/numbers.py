"""Numbers as people write them, with either decimal mark and any thousands
separator.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..._utils.arrays import Floats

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
_PLAIN_CHARACTERS = str.maketrans("", "", "0123456789+-.eE\n")
_DECORATION = re.compile(r"[%$€£¥()]")


def is_number(text: str, decimal: str) -> bool:
    return _NUMBER[decimal].fullmatch(text) is not None


def possible_marks(
    texts: Sequence[str], among: Sequence[str] = MARKS
) -> tuple[str, ...]:
    """The decimal marks under which every text is a number."""
    return tuple(mark for mark in among if all(map(_NUMBER[mark].fullmatch, texts)))


def plain_floats(cells: np.ndarray) -> Floats | None:
    """The fast way through a column of floats as programs write them, which is most of
    a large file.
    """
    if not all(isinstance(cell, str) for cell in cells[:100]) or possible_marks(
        _known(cells[:100])
    ) != (".",):
        return None
    try:
        known = (cells != "") & (cells != "NA") & (cells != ".")
        text = "\n" + "\n".join(cells[known])
        if text.translate(_PLAIN_CHARACTERS) or re.search(r"\n0\d", text):
            return None
        return np.where(known, cells, "nan").astype(np.float64)
    except (TypeError, ValueError):
        return None


def _known(cells: np.ndarray) -> list[str]:
    return [cell for cell in cells if cell not in ("", "NA", ".")]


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
