"""The texts that mean a missing value, in a file and in a frame alike."""

from __future__ import annotations

from string import ascii_letters

# These are missing even among names.
ALWAYS_MISSING = frozenset(
    {"", ".", "#N/A", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "NaT", "\\N"}
)
# These are missing where a number, a date or a yes is expected. Elsewhere they may be
# names: NA is Namibia. "none" is not among them, since in a count it means zero.
MISSING_MARKERS = ALWAYS_MISSING.union(
    ("None", "..", ":", "N/a"),
    (f".{letter}" for letter in ascii_letters),
    (
        spell(word)
        for word in ("na", "#n/a", "nan", "nat", "null", "<na>", "\\n")
        for spell in (str.lower, str.upper, str.title)
    ),
)


def is_missing_text(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip() in MISSING_MARKERS
