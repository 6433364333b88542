"""The type size and column widths at which a grid fits a page of LaTeX."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .blocks import TextGrid, spans

# In ems, the line of the standard classes at 11 points: the shortest of the three.
_LINE = 32.8
# Each size's em, as a share of the normal size's, at its largest in those classes.
_SIZES = {
    "": 1.0,
    r"\small": 0.94,
    r"\footnotesize": 0.86,
    r"\scriptsize": 0.8,
    r"\tiny": 0.69,
}
_PADDING, _MOST_PADDING = 0.45, 0.6  # ems on each side of a cell
_MANY_LINES = 24
_ROUNDING = 0.05  # widths are written to a tenth of an em
# Computer Modern's widths in ems, rounded up. The rest are as wide as a digit.
_WIDTHS = {
    character: width
    for characters, width in (
        ("il.,:;'![]|", 0.28),
        (" fj", 0.335),
        ("trs()I", 0.395),
        ("cez*", 0.445),
        ("bdhknpquvxy", 0.556),
        ("ABCDEFGHKLNOPQRTUVXYZw-+<>=&#@≤≥", 0.78),
        ("Sm%M", 0.92),
        ("W", 1.03),
    )
    for character in characters
}


class Fitting(NamedTuple):
    size: str  # a LaTeX command, or nothing for the normal size
    widths: list[float]  # in ems of that size; what is wider must wrap

    @property
    def preamble(self) -> str:
        spare = _LINE / _SIZES[self.size] - sum(self.widths)
        padding = min(max(spare / (2 * len(self.widths)) - 0.01, 0.2), _MOST_PADDING)
        return rf"{self.size}\setlength{{\tabcolsep}}{{{padding:.2f}em}}"


def width_of(text: str) -> float:
    """In ems."""
    return sum(_WIDTHS.get(character, 0.5) for character in text)


def fit_to_page(table: TextGrid) -> Fitting:
    """The largest type that fits: without wrapping, if that is still easy to read."""
    natural, least = _needed(table, _unwrapped), _needed(table, unbreakable)
    rooms = {
        size: _LINE / share - 2 * _PADDING * len(natural)
        for size, share in _SIZES.items()
    }
    lines = sum(1 + cell.count("\n") for cell in table.columns[-1])
    # A long table is set smaller, so that it may still go on one page.
    sizes = slice(2, 4) if lines > _MANY_LINES else slice(0, 4)
    for size, room in list(rooms.items())[sizes]:
        if sum(natural) <= room:
            return Fitting(size, natural)
    for size, room in list(rooms.items())[2:]:
        if sum(least) <= room:
            return Fitting(size, _narrowed(natural, least, room))
    return Fitting(r"\tiny", least)


def _needed(table: TextGrid, measure: Callable[[str], float]) -> list[float]:
    """Each column's width, with its share of the headings that span it."""
    widths = [max(map(measure, column)) for column in table.columns]
    for headings in table.spanners:
        for text, columns in spans(headings):
            lacking = measure(text) - sum(widths[i] for i in columns)
            for i in columns:
                widths[i] += max(lacking, 0) / len(columns)
    return widths


def _unwrapped(cell: str) -> float:
    return max(map(width_of, cell.split("\n"))) + _ROUNDING


def unbreakable(cell: str) -> float:
    """The widest word; an interval is one word."""
    words = [cell] if cell.startswith("[") else cell.split()
    return max(map(width_of, words), default=0.0) + _ROUNDING


def _narrowed(natural: list[float], least: list[float], room: float) -> list[float]:
    """Take from the widest columns first."""
    cap = max(natural)
    while True:
        widths = [
            max(low, min(high, cap)) for low, high in zip(least, natural, strict=True)
        ]
        if sum(widths) <= room:
            return widths
        cap -= 0.1
