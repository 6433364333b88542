"""The kinds of value that options take.

Each reads formula text or a Python object, and writes text.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np

from .language import is_expression, read_expression
from .terms import read_terms
from .text import QUOTED, Span, quoted, read_name, suggestion, unquoted, writable

# A space between two operands, as in Stata's ps(x1 x2).
_SPACE_BETWEEN = r"(?<=[^\s+:*/^-])\s+(?=[^\s+:*/^(-])"


class Kind:
    _type: ClassVar[Any] = str

    @property
    def python_type(self) -> Any:
        """The type of the keyword's value."""
        return self._type

    @property
    def type_name(self) -> str:
        """The same, as a docstring gives it."""
        name = getattr(self._type, "__name__", str(self._type))
        return name.replace("collections.abc.Sequence[str]", "list of str").replace(
            " | ", " or "
        )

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

    @property
    def spellings(self) -> tuple[str, ...]:
        return (*self.values, *self.aliases)

    @property
    def python_type(self) -> Any:
        return Literal[self.spellings]

    @property
    def type_name(self) -> str:
        return "{" + ", ".join(map(repr, self.values)) + "}"

    def read(self, span: Span, key: str) -> str:
        word = unquoted(span.text)
        known = {value.lower(): value for value in self.values} | dict(self.aliases)
        if word.lower() not in known:
            hint = suggestion(word, self.spellings)
            raise span.error(
                f"{key}= takes one of {', '.join(self.values)}; not "
                f"{word[:40]!r}.{hint}"
            )
        return known[word.lower()]


class Flag(Kind):
    _type = bool

    def read(self, span: Span, key: str) -> bool:
        word = unquoted(span.text).lower()
        if word not in ("true", "yes", "1", "false", "no", "0"):
            raise span.error(f"{key}= is true or false.")
        return word in ("true", "yes", "1")

    def write(self, value: bool) -> str:
        return "true" if value else "false"


@dataclass(frozen=True)
class Whole(Kind):
    _type = int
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
    _type = float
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
        return read_name(_without_tilde(span), f"{key}=")

    def write(self, value: str) -> str:
        return quoted(value)

    def as_text(self, value: Any) -> str:
        if isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
            return f"<{type(value).__name__}>"
        return str(value) if re.fullmatch("`[^`]*`", str(value)) else quoted(str(value))


class Cluster(Column):
    def read(self, span: Span, key: str) -> str:
        span = _without_tilde(span)
        columns = span.split(r"\s*[+,]\s*|(?<![\s^])\s+(?![\s^])")
        if len(columns) > 1 and all(column.text for column in columns):
            choices = " or ".join(f"{key}={column.text}" for column in columns)
            raise span.error(
                "Errors are clustered by one column. If one lies within the other, as "
                "counties lie within states, the larger allows for both: write "
                f"{choices}, whichever that is. Clustering by period is not offered. "
                "Put a name with spaces in backticks."
            )
        parts = [read_name(part, f"{key}=") for part in span.split(r"\^")]
        return writable("^".join(parts), span)

    def as_text(self, value: Any) -> str:
        if isinstance(value, list | tuple) and len(value) > 1:
            return " + ".join(map(Column().as_text, value))
        return super().as_text(value)


class Quantity(Column):
    """A column or an expression. If the data have a column of that name, it wins."""

    def read(self, span: Span, key: str) -> str:
        span = _without_tilde(span)
        if re.fullmatch(QUOTED + r"|[\w.]*", span.text) or not is_expression(span.text):
            return super().read(span, key)
        self._check_summaries(span, key)
        can_be_written = _stands_alone(span.text) or "`" not in span.text
        return span.text if can_be_written else f"I({span.text})"

    def _check_summaries(self, span: Span, key: str) -> None:
        if used := summaries_in(span.text):
            raise span.error(
                f"{key}= has a value in every row, so it takes no {used[0]}(). Name "
                "the column itself."
            )

    def write(self, value: str) -> str:
        return value if _stands_alone(value) else quoted(value)

    def as_text(self, value: Any) -> str:
        is_text = isinstance(value, str) and is_expression(value)
        if is_text and (_stands_alone(value) or "`" in value or value[0] == "~"):
            return value
        return super().as_text(value)


class Weights(Quantity):
    def _check_summaries(self, span: Span, key: str) -> None:
        if "last" in summaries_in(span.text):
            raise span.error(
                "A unit has the same weight for every cohort, so last() cannot give "
                "it. Use at(x, period), first(x) or premean(x)."
            )


def _stands_alone(text: str) -> bool:
    """Whether it is an expression that no next option could be mistaken for part of."""
    return is_expression(text) and not re.search(
        r"""^[~'"]|\s""", Span(text, 0, len(text)).outline()
    )


def summaries_in(text: str) -> list[str]:
    return re.findall(r"(?<![\w.`])(first|premean|at|last)\s*\(", text)


def _without_tilde(span: Span) -> Span:
    """fixest names a column as ~state."""
    return span.part(1) if span.text.startswith("~") else span


class Condition(Kind):
    def read(self, span: Span, key: str) -> str:
        if span.text.startswith("<"):
            raise span.error(
                f'{key}= is a condition as text, such as "sex == 2". To choose rows '
                "by a mask, fit data[mask]."
            )
        if span.text[0] in "'\"" and re.fullmatch(QUOTED, span.text):
            span = span.part(1, -1)
        return read_expression(span, "condition")

    def as_text(self, value: Any) -> str:
        return value if isinstance(value, str) else f"<{type(value).__name__}>"


class Columns(Kind):
    _type = str | Sequence[str]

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

    _type = str | Sequence[str]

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

    _type = str | float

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
