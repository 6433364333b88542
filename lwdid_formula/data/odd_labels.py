"""Names of units and clusters that probably do not mean what they say."""

from __future__ import annotations

import pandas as pd

from .._utils.notes import Notes, some
from ..formula.text import quoted
from .columns import is_text, stripped

_TOTALS = {"total", "totals", "grand total", "all states", "all countries", "world"}
_TOTALS |= {"average", "national", "overall"}


def doubt_case(labels: pd.Index, name: str, notes: Notes) -> None:
    """Only a warning, since some systems do tell ids apart by case."""
    if not is_text(labels):
        return
    folded = pd.Index([text.casefold() for text in stripped(labels)])
    if folded.has_duplicates:
        alike = labels[folded == folded[folded.duplicated()][0]]
        notes.warn(
            "labels-by-case",
            f"{name} holds labels that differ only in case, such as "
            f"{some(map(repr, alike))}, and they were kept apart. If they are the "
            f"same, use data[{name!r}].str.lower().",
        )


def doubt_totals(units: pd.Index, name: str, notes: Notes) -> None:
    """Downloaded tables often have the sum of the units among them."""
    if not is_text(units):
        return
    pairs = zip(units, stripped(units), strict=True)
    totals = [unit for unit, text in pairs if text.lower() in _TOTALS]
    if totals:
        listed = ", ".join(map(repr, map(str, totals)))
        notes.warn(
            "total-as-unit",
            f"In {name}, {listed} was used as a unit. If it sums up the others, leave "
            f"it out by adding if !inlist({quoted(name)}, {listed}) after the time.",
        )
