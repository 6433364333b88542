"""The table model: what a printed result is made of, whatever its format."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from ...inference.wald import FTest
from .numbers import MISSING, as_text, decimals, fixed, number, p_text, p_value

Pairs: TypeAlias = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Divider:
    """A rule across a grid, with a heading for the rows beneath unless it is empty."""

    text: str = ""


@dataclass(frozen=True)
class TextGrid:
    """Rows of text under a header. A newline in a cell is kept."""

    header: Sequence[str]
    rows: Sequence[Sequence[str] | Divider]
    align: str = ""  # l, c or r for each column; by default lrr...
    # Rows of headings above the header, in which equal neighbours are one heading.
    spanners: Sequence[Sequence[str]] = ()

    @property
    def stacked_header(self) -> list[str]:
        """For the formats in which no heading spans columns."""
        columns = zip(*self.spanners, self.header, strict=True)
        return ["\n".join(column) if any(column) else "" for column in columns]

    @property
    def alignment(self) -> str:
        return self.align or "l".ljust(len(self.header), "r")

    @property
    def columns(self) -> list[tuple[str, ...]]:
        """Each column's heading, then its cells."""
        rows = [row for row in self.rows if not isinstance(row, Divider)]
        return list(zip(self.header, *rows, strict=True))


@dataclass(frozen=True)
class Facts:
    """Labelled values, one a line. Those `beside` stand in a second column."""

    pairs: Pairs
    beside: Pairs = ()


class EstimateRow(NamedTuple):
    label: str
    estimate: float
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float

    def in_full(self) -> list[str]:
        """As Stata prints it."""
        if abs(self.statistic) >= 1000:
            statistic = f"{self.statistic:.0e}"
        else:
            statistic = (
                MISSING if math.isnan(self.statistic) else f"{self.statistic:.2f}"
            )
        return [
            self.label,
            number(self.estimate),
            number(self.std_error),
            statistic,
            *fixed([self.p_value]),
            number(self.conf_low),
            number(self.conf_high),
        ]

    def rounded(self, places: int) -> list[str]:
        """As a paper prints it: the estimate, its error, p-value and interval."""
        estimate, error, low, high = (
            "" if math.isnan(value) else f"{round(value, places) + 0.0:,.{places}f}"
            for value in (self.estimate, self.std_error, self.conf_low, self.conf_high)
        )
        interval = f"[{low}, {high}]" if low else ""
        return [self.label, estimate, error, p_value(self.p_value), interval]


@dataclass(frozen=True)
class Estimates:
    """A coefficient table: in full on a screen, and rounded in a document."""

    stub: str  # the heading of the rows' labels
    rows: Sequence[EstimateRow | Divider]
    level: float
    letter: str = "t"  # or z

    def in_full(self) -> TextGrid:
        test = [self.letter, f"P>|{self.letter}|"]
        interval = [f"[{100 * self.level:g}% conf.", "interval]"]
        return TextGrid(
            [self.stub, "Coefficient", "Std. err.", *test, *interval],
            [row if isinstance(row, Divider) else row.in_full() for row in self.rows],
        )

    def rounded(self) -> TextGrid:
        places = decimals(
            [row.std_error for row in self.rows if not isinstance(row, Divider)]
        )
        interval = f"{100 * self.level:g}% interval"
        return TextGrid(
            [self.stub, "Estimate", "Std. err.", "p-value", interval],
            [
                row if isinstance(row, Divider) else row.rounded(places)
                for row in self.rows
            ],
        )


@dataclass(frozen=True)
class Tested:
    """An F test: a line in Stata's columns on a screen, and a sentence elsewhere."""

    test: FTest

    def in_columns(self, indent: int) -> str:
        test, name = self.test, f"{self.test.hypothesis}: "
        return (
            f"{name:<{indent}}{test._distribution} = {test.statistic:5.2f}"
            f"    Prob > F = {test.pvalue:.4f}"
        )

    def __str__(self) -> str:
        test = self.test
        return (
            f"{test.hypothesis}: {test._distribution} = {test.statistic:.2f}, "
            f"{p_text(test.pvalue)}"
        )


@dataclass(frozen=True)
class Document:
    """A whole result. As a block of another document, it is a section."""

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    verdict: str = ""
    warnings: Sequence[str] = ()  # those of the notes; they come last, to stay in view

    @property
    def closing(self) -> list[tuple[str, str]]:
        """The labelled paragraphs that follow the blocks."""
        notes = [("Note", note) for note in self.notes if note not in self.warnings]
        notes += [("Warning", note) for note in self.notes if note in self.warnings]
        return [*notes, ("Verdict", self.verdict)] if self.verdict else notes


Block: TypeAlias = str | TextGrid | Facts | Estimates | Tested | Document


def spans(headings: Sequence[str]) -> Iterator[tuple[str, range]]:
    """Each heading of a row of spanners, with the columns that it covers."""
    start = 0
    for text, run in groupby(headings):
        stop = start + len(list(run))
        yield text, range(start, stop)
        start = stop


def grid(columns: Mapping[str, Iterable[Any]], align: str = "") -> TextGrid:
    """A grid from its columns by heading. Values are written by `as_text`."""
    cells = [[as_text(value) for value in values] for values in columns.values()]
    return TextGrid(list(columns), list(zip(*cells, strict=True)), align)


def _estimate_rows(table: pd.DataFrame, labels: Iterable[Any]) -> list[EstimateRow]:
    figures = table[list(EstimateRow._fields[1:])].to_numpy(float).tolist()
    return [
        EstimateRow(str(label), *row)
        for label, row in zip(labels, figures, strict=True)
    ]


def estimates(
    table: pd.DataFrame, labels: Iterable[Any], stub: str, level: float
) -> Estimates:
    """A coefficient table, from a frame with the columns of `Fit.effects`."""
    letter = "z" if table["df"].min() == math.inf else "t"
    return Estimates(stub, _estimate_rows(table, labels), level, letter)
