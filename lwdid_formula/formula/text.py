"""Pieces of a formula that know where they came from, so that errors can point at
them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

from ..errors import FormulaError

MAX_FORMULA_LENGTH = 50_000
MAX_PIECE_LENGTH = 1_000
MAX_NESTING = 20

WORD = r"[\w\u0300-\u036f]"  # macOS stores an accent as a character of its own
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
NAME = rf"[^\W\d]{WORD}*(?:\.{WORD}+)*"
TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\))|(?P<string>[rb]?(?:{QUOTED}))"""
    rf"|(?P<number>\.?\d[\w.]*)|(?P<attribute>\.{NAME})|(?P<name>{NAME})"
)
OPERATOR_WORDS = frozenset(
    {"and", "or", "not", "if", "else", "in", "is", "True", "False", "None"}
)
_STRUCTURE = re.compile(QUOTED + r"""|[`"'()\[\]{}]""")
_BARE_NAME = re.compile(rf"(?:{WORD}|\.)+")
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_SHOWN = 35  # characters on each side of the place that an error points at


@dataclass(frozen=True)
class Span:
    """The characters of `source` from `start` to `stop`."""

    source: str
    start: int
    stop: int

    @classmethod
    def of(cls, source: str) -> Span:
        return cls(source, 0, len(source)).part(0)

    @property
    def text(self) -> str:
        return self.source[self.start : self.stop]

    def part(self, start: int, stop: int | None = None) -> Span:
        """A slice of this span, without the space around it."""
        text = self.text[start:stop]
        first = self.start + start + len(text) - len(text.lstrip())
        return Span(self.source, first, first + len(text.strip()))

    def outline(self) -> str:
        """The text with all that is inside quotes and brackets overwritten by
        underscores.
        """
        text = self.text
        outline = list(text)
        opened: list[int] = []
        for match in _STRUCTURE.finditer(text):
            (start, stop), mark = match.span(), match.group()
            if mark in _CLOSER:
                opened.append(start)
                if len(opened) > MAX_NESTING:
                    raise self.part(start, stop).error(
                        f"Brackets may be nested at most {MAX_NESTING} deep."
                    )
                continue
            if mark in "`\"'":
                raise self.part(start, stop).error(f"This {mark} is never closed.")
            if len(mark) == 1:
                if not opened or _CLOSER[text[opened[-1]]] != mark:
                    raise self.part(start, stop).error(f"This {mark} closes nothing.")
                start = opened.pop()
            outline[start + 1 : stop - 1] = "_" * (stop - start - 2)
        if opened:
            raise self.part(opened[-1], opened[-1] + 1).error(
                f"This {text[opened[-1]]} is never closed."
            )
        return "".join(outline)

    def split(self, separator: str, most: int | None = None) -> list[Span]:
        """Split at a regular expression, but never inside quotes or brackets."""
        cuts = [match.span() for match in re.finditer(separator, self.outline())][:most]
        starts = [0] + [stop for _, stop in cuts]
        stops = [start for start, _ in cuts] + [self.stop - self.start]
        return [
            self.part(start, stop) for start, stop in zip(starts, stops, strict=True)
        ]

    def error(self, sentence: str) -> FormulaError:
        """The sentence, then the source with this span underlined."""
        left, stop = (
            max(self.start - _SHOWN, 0),
            min(self.stop, self.start + 2 * _SHOWN),
        )
        before = "..." * (left > 0) + self.source[left : self.start]
        after = self.source[self.start : stop + _SHOWN] + "..." * (
            stop + _SHOWN < len(self.source)
        )
        line = "".join(
            letter if letter.isprintable() else " " for letter in before + after
        )
        return FormulaError(
            f"{sentence}\n    {line}\n    "
            f"{' ' * len(before)}{'^' * max(stop - self.start, 1)}"
        )


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


def quoted(name: str) -> str:
    """A name as an option or the panel's index writes it."""
    return name if _BARE_NAME.fullmatch(name) else f"`{name}`"


def read_name(span: Span, role: str) -> str:
    """One column's name, bare or quoted."""
    text = span.text
    if not unquoted(text):
        raise span.error(f"A column's name is missing: {role}.")
    if unquoted(text) == text and not _BARE_NAME.fullmatch(text):
        raise span.error(
            f"Expected one column's name for {role}. Put a name with spaces or signs "
            "in backticks; anything else must be computed as a column first."
        )
    return writable(unquoted(text), span)


def writable(name: str, span: Span) -> str:
    """`name`, if a formula can hold it."""
    if "`" in name:
        raise span.error("A name cannot hold a backtick: rename the column.")
    if len(name) > MAX_PIECE_LENGTH:
        raise span.error(
            f"A name or an expression may be at most {MAX_PIECE_LENGTH:,} characters "
            "long."
        )
    return name


def suggestion(word: str, valid: Iterable[str]) -> str:
    """' Did you mean ...?', or nothing when no valid spelling is near."""
    by_folded = {name.strip().casefold(): name for name in valid}
    nearest = get_close_matches(word[:100].casefold(), by_folded, n=1, cutoff=0.65)
    return f" Did you mean {quoted(by_folded[nearest[0]])}?" if nearest else ""
