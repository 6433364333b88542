"""Numbers and coefficient tables, laid out as Stata lays them out."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from .figures import number

WIDTH = 79
_STUB = 12

# A label, then the estimate, its standard error, the statistic, the p-value and the
# interval's ends.
Row = tuple[Any, ...]


def rows(table: pd.DataFrame, labels: Iterable[str]) -> list[Row]:
    """From a table of effects."""
    figures = table[
        ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    ].to_numpy()
    return [(label, *row) for label, row in zip(labels, figures.tolist(), strict=True)]


def note(sentence: str) -> str:
    return textwrap.fill(f"Note: {sentence}", WIDTH, subsequent_indent=" " * 6)


def cells(row: Row) -> list[str]:
    label, estimate, se, statistic, p_value, low, high = row
    shown = (
        "."
        if math.isnan(statistic)
        else f"{statistic:.2f}"
        if abs(statistic) < 1000
        else f"{statistic:.0e}"
    )
    p_shown = "." if math.isnan(p_value) else f"{p_value:.3f}"
    return [
        label,
        number(estimate),
        number(se),
        shown,
        p_shown,
        number(low),
        number(high),
    ]


def table(
    outcome: str, letter: str, level: float, blocks: Sequence[tuple[str, Sequence[Row]]]
) -> list[str]:
    """Blocks of rows, each under its title if it has one."""
    interval = f"[{100 * level:g}% conf. interval]"
    lines = [
        "-" * WIDTH,
        f"{shortened(outcome):>{_STUB}} | Coefficient  Std. err.      {letter}    "
        f"P>|{letter}|{interval:>25}",
    ]
    for title, block in blocks:
        lines.append("-" * (_STUB + 1) + "+" + "-" * (WIDTH - _STUB - 2))
        if title:
            lines.append(f"{title:<{_STUB}} |" if len(title) <= _STUB else title)
        for row in block:
            label, *shown = cells(row)
            lines.append(
                f"{shortened(label):>{_STUB}} |"
                + "{:>12}{:>11}{:>8}{:>8}{:>13}{:>12}".format(*shown)
            )
    return [*lines, "-" * WIDTH]


def shortened(label: str, room: int = _STUB) -> str:
    return label if len(label) <= room else f"{label[: room - 4]}~{label[-3:]}"


def effect_lines(
    effects: pd.DataFrame, labels: Iterable[Any], stub: str, level: float
) -> list[str]:
    """One table of estimates in the summary's layout."""
    letter = "z" if effects["df"].min() == math.inf else "t"
    return table(stub, letter, level, [("", rows(effects, map(str, labels)))])
