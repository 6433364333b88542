"""The kinds of value that options take. Each reads formula text or a Python object, and
writes text.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from .algebra import read_terms
from .text import QUOTED, Span, quoted, read_name, suggestion, unquoted, writable

# A space between two operands, as in Stata's ps(x1 x2).
_SPACE_BETWEEN = r"(?<=[^\s+:*/^-])\s+(?=[^\s+:*/^(-])"


class Kind:
    def read(self, span: Span, key: str) -> Any:
        raise NotImplementedError

    def write(self, value: Any) -> str:
        return str(value)

    def as_text(self, value: Any) -> str:
        """A keyword's value as the formula would have it, so that both pass the same
        checks.
        """
        return str(value)


@dataclass(frozen=True)
class Choice(Kind):
    values: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)

    def read(self, span: Span, key: str) -> str:
        word = unquoted(span.text)
        known = {value.lower(): value for value in self.values} | dict(self.aliases)
        if word.lower() not in known:
            hint = suggestion(word, [*self.values, *self.aliases])
            raise span.error(
                f"{key}= takes one of {', '.join(self.values)}; not "
                f"{word[:40]!r}.{hint}"
            )
        return known[word.lower()]


class Flag(Kind):
    def read(self, span: Span, key: str) -> bool:
        word = unquoted(span.text).lower()
        if word not in ("true", "yes", "1", "false", "no", "0"):
            raise span.error(f"{key}= is true or false.")
        return word in ("true", "yes", "1")

    def write(self, value: bool) -> str:
        return "true" if value else "false"


@dataclass(frozen=True)
class Whole(Kind):
    least: int
    most: int = 1_000_000

    def read(self, span: Span, key: str) -> int:
        match = re.fullmatch(r"([0-9]{1,20})(\.0*)?", unquoted(span.text))
        if not match or not self.least <= int(match[1]) <= self.most:
            raise span.error(
                f"{key}= is a whole number from {self.least} to {self.most:,}."
            )
        return int(match[1])


@dataclass(frozen=True)
class Number(Kind):
    accepts: Callable[[float], bool]
    description: str

    def read(self, span: Span, key: str) -> float | None:
        word = unquoted(span.text)
        if word.lower() == "none":
            return None
        try:
            number = float(word)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and self.accepts(number)):
            raise span.error(f"{key}= is {self.description}.")
        return number


class Level(Number):
    def read(self, span: Span, key: str) -> float | None:
        level = super().read(span, key)
        return round(level / 100, 15) if level is not None and level > 1 else level


class Column(Kind):
    def read(self, span: Span, key: str) -> str:
        return read_name(span, f"{key}=")

    def write(self, value: str) -> str:
        return quoted(value)

    def as_text(self, value: Any) -> str:
        if isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
            return f"<{type(value).__name__}>"
        return str(value) if re.fullmatch("`[^`]*`", str(value)) else quoted(str(value))


class Columns(Kind):
    def read(self, span: Span, key: str) -> tuple[str, ...]:
        names = tuple(
            read_name(part, f"{key}=") for part in span.split(r"\s*[+,]\s*|\s+")
        )
        if len(names) != 2 or names[0] == names[1]:
            raise span.error(
                f"{key}= takes two columns, latitude then longitude: {key}=lat + lon."
            )
        return names

    def write(self, value: tuple[str, ...]) -> str:
        return " + ".join(map(quoted, value))

    def as_text(self, value: Any) -> str:
        return (
            " + ".join(map(Column().as_text, value))
            if isinstance(value, list | tuple)
            else str(value)
        )


class Terms(Kind):
    """Model terms; 1 stands for none."""

    def read(self, span: Span, key: str) -> tuple[str, ...]:
        if span.text == "1":
            return ()
        parts = span.split(_SPACE_BETWEEN + "|,")
        return read_terms(
            span
            if len(parts) == 1
            else Span.of(" + ".join(part.text for part in parts))
        )

    def write(self, value: tuple[str, ...]) -> str:
        return " + ".join(value) or "1"

    def as_text(self, value: Any) -> str:
        if isinstance(value, str) or not hasattr(value, "__iter__"):
            return str(value)
        return self.write(tuple(map(str, value)))


class Code(Kind):
    """A value found in the data, kept as text."""

    def read(self, span: Span, key: str) -> str:
        if not re.fullmatch(QUOTED + r"|[-+\w.:/]+", span.text):
            raise span.error(
                f"{key}= is one value of the cohort column; put text with spaces in "
                "quotes."
            )
        return writable(unquoted(span.text), span)

    def write(self, value: str) -> str:
        return value if re.fullmatch(r"-?[\w.]+", value) else f"`{value}`"

    def as_text(self, value: Any) -> str:
        if (
            isinstance(value, Real)
            and not isinstance(value, int)
            and float(value).is_integer()
        ):
            value = int(float(value))
        return (
            f"<{type(value).__name__}>"
            if isinstance(value, list | tuple | set)
            else self.write(str(value))
        )
