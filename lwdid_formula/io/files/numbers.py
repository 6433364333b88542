"""Numbers as people write them, with either decimal mark and grouped thousands."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

MARKS = (".", ",")
OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{OTHER[decimal]} '’]"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}({group})\d{{3}}(?:\1\d{{3}})*"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}(?!,)"
    infinite = "[Ii]nf(?:inity)?|INF|∞"
    return re.compile(
        rf"[-+−]?(?:{plain}|(?:{grouped}|{indian})(?:{mark}\d*)?|{infinite})"
    )


_NUMBER = {mark: _pattern(mark) for mark in MARKS}
_TO_PYTHON = {
    mark: str.maketrans(
        {**dict.fromkeys(OTHER[mark] + " '’"), mark: ".", "−": "-", "∞": "inf"}
    )
    for mark in MARKS
}
_DECORATION = re.compile(r"[%$€£¥()]")


def readable(texts: Sequence[str], decimal: str) -> list[str]:
    """The texts that are numbers under this decimal mark."""
    return list(filter(_NUMBER[decimal].fullmatch, texts))


def resembles_number(text: str) -> bool:
    """A number, perhaps with a currency or percent sign."""
    bare = _DECORATION.sub("", text).strip()
    return bool(_NUMBER["."].fullmatch(bare) or _NUMBER[","].fullmatch(bare))


def parse(texts: Sequence[str], decimal: str) -> list[int] | list[float]:
    """Python's own conversion, which rounds correctly and keeps every digit of a long
    integer.
    """
    plain = "\n".join(texts).translate(_TO_PYTHON[decimal]).splitlines()
    try:
        return list(map(int, plain))
    except ValueError:
        return list(map(float, plain))


def may_be_labels(values: pd.Series) -> bool:
    """Ids and periods recur, and measurements seldom do."""
    known = values.dropna().to_numpy()
    distinct = np.unique(known) if known.dtype.kind == "f" else pd.unique(known)
    return len(distinct) <= 0.75 * len(known)


def twin_codes(texts: Sequence[str]) -> list[str]:
    """Two spellings of one fraction, such as 1.1 and 1.10, if there are any."""
    first: dict[str, str] = {}
    for text in sorted(filter(re.compile(r".*[.,]\d*[1-9]0*").fullmatch, texts)):
        if first.setdefault(text.rstrip("0"), text) != text:
            return [first[text.rstrip("0")], text]
    return []


def hundreds_run_on(texts: Sequence[str], marked: Sequence[str]) -> tuple[bool, bool]:
    """Whether plain hundreds run on into the `marked`, as 950 does into 1.013: perhaps,
    and surely.

    Of numbers with three decimals only one in a thousand is whole, apart from a cap
    such as 100 and a code such as 999.
    """
    hundreds = [abs(int(t)) for t in texts if re.fullmatch(r"-?(?!99[6-9])\d{3}", t)]
    if not hundreds or len(marked) < 10:
        return False, False
    step = min(int(re.sub(r"\D", "", text)) for text in marked) / max(hundreds)
    return step < 3, step < 100 and len(hundreds) >= max(3, len(marked) / 50)
