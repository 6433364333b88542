"""The type size and column widths at which a grid fits a page of LaTeX."""

from __future__ import annotations

from typing import NamedTuple

from .blocks import TextGrid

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
_PADDING = 0.35  # ems on each side of a cell
# Computer Modern's widths in ems, rounded up. The rest are as wide as a digit.
_WIDTHS = {
    character: width
    for characters, width in (
        ("il.,:;'![]|", 0.28),
        (" fj", 0.335),
        ("trs()I", 0.395),
        ("cez", 0.445),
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
        return rf"{self.size}\setlength{{\tabcolsep}}{{{_PADDING}em}}"


def width_of(text: str) -> float:
    """In ems."""
    return sum(_WIDTHS.get(character, 0.5) for character in text)


def fit_to_page(table: TextGrid) -> Fitting:
    """The largest type that fits: without wrapping, if that is still easy to read."""
    natural = [
        max(width_of(line) for cell in column for line in cell.split("\n"))
        for column in table.columns
    ]
    least = [max(map(_unbreakable, column)) for column in table.columns]
    rooms = {
        size: _LINE / share - 2 * _PADDING * len(natural)
        for size, share in _SIZES.items()
    }
    for size, room in list(rooms.items())[:3]:
        if sum(natural) <= room:
            return Fitting(size, natural)
    for size, room in list(rooms.items())[2:]:
        if sum(least) <= room:
            return Fitting(size, _narrowed(natural, least, room))
    return Fitting(r"\tiny", least)


def _unbreakable(cell: str) -> float:
    """The widest word, with a margin for rounding; an interval is one word."""
    words = [cell] if cell.startswith("[") else cell.split()
    return max(map(width_of, words), default=0.0) + 0.05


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
