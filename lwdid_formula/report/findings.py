"""What every check returns, and the pieces of its printout."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import pandas as pd

from .tables import stata
from .tables.stata import shortened

_LONGEST_CELL = 44


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    table: pd.DataFrame
    notes: tuple[str, ...]
    _body: Sequence[str]
    _verdict: str

    def __repr__(self) -> str:
        body = [
            part
            for line in self._body
            for part in (wrapped(line) if len(line) > stata.WIDTH else [line])
        ]
        return "\n".join(
            [
                *body,
                *map(stata.note, self.notes),
                *wrapped(f"Verdict: {self._verdict}", 9),
            ]
        )


def drawing() -> ModuleType:
    """The plots, and matplotlib with them, are imported when first asked for."""
    from .plots import checks

    return checks


def wrapped(text: str, indent: int = 0) -> list[str]:
    return textwrap.wrap(
        text, stata.WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def grid(columns: Mapping[str, Iterable[Any]]) -> list[str]:
    """Any other table, under these headings: the first column to the left, and the rest
    to the right.
    """
    first, *others = (
        [heading, *map(as_text, values)] for heading, values in columns.items()
    )
    others = [
        [cell.rjust(2 + max(map(len, column))) for cell in column] for column in others
    ]
    room = max(stata.WIDTH - sum(len(column[0]) for column in others), 8)
    rows = [
        shortened(label, room).ljust(room) + "".join(rest)
        for label, *rest in zip(first, *others, strict=True)
    ]
    rule = "-" * stata.WIDTH
    return [rule, rows[0], rule, *rows[1:], rule]


def as_text(value: Any) -> str:
    if value is None or value is pd.NA:
        return "."
    if isinstance(value, float):
        return "." if math.isnan(value) else f"{value:.4g}"
    return shortened(str(value), _LONGEST_CELL)


def fixed(values: Iterable[float], digits: int = 3) -> list[str]:
    return [
        "." if math.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}"
        for value in values
    ]


def p_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
