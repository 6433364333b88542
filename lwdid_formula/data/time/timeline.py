"""The time column's distinct labels, put in order and at their calendar distances."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from .calendars import PERIOD_NAMES
from .dates import is_date, read_dates, text_weeks
from .lookalikes import doubt_few_months
from .moments import from_dates
from .numerals import as_serial_dates, from_integers, from_numbers, time_numbers
from .periods import Timeline
from .weeks import doubt_about_weeks, refuse_odd_weeks

__all__ = ["PERIOD_NAMES", "Timeline", "read_time"]

_MOST_MONTHS = 2_000  # that are looked at; timestamps may come in millions
_NUMBERED = re.compile(r"([^\W\d]+[ _]?)([0-9]{1,9})")


def read_time(
    labels: pd.Index,
    name: str,
    freq: str | None,
    notes: Notes,
    order: pd.Index | None = None,
) -> tuple[Ints, Timeline]:
    """Each distinct label's column, and the timeline.

    Labels of the same period share a column. `order` holds the categories of an
    ordered categorical column.
    """
    if order is None:
        line = _interpret(labels, name, freq, notes) or _refuse(labels, name)
    else:
        line = _from_categories(labels, order, name, freq, notes)
    position, kept, column = np.unique(
        line.position, return_index=True, return_inverse=True
    )
    line = replace(
        line,
        labels=line.labels[kept],
        position=position,
        first=line.first[kept],
        anchor=line.anchor[kept],
        last=line.last[kept],
    )
    if len(kept) < len(labels) and line.is_calendar and freq is not None:
        notes.add(
            "grouped-dates",
            f"The dates in {name} were grouped into {PERIOD_NAMES[freq]}, as "
            f"freq={freq} asks.",
        )
        starts = pd.DatetimeIndex(line.first.astype("datetime64[s]"))
        line = replace(line, labels=starts.to_period(freq))
    return column, line


def _interpret(
    labels: pd.Index, name: str, freq: str | None, notes: Notes
) -> Timeline | None:
    """None if the labels are neither numbers nor dates."""
    if labels.dtype.kind == "m":
        seconds = labels.to_numpy().astype("timedelta64[s]").astype(np.int64)
        line = Timeline.of_numbers(labels, seconds, freq)
        return as_serial_dates(line, name, notes) or line
    if labels.dtype.kind in "iu":
        return from_integers(labels, labels.to_numpy(), name, freq, notes)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        weeks = None
    else:
        values, stray = time_numbers(labels)
        if not stray.any():
            return from_numbers(labels, values, name, freq, notes)
        if weeks := text_weeks(labels):
            refuse_odd_weeks(*weeks, name)
        if freq is None:
            doubt_few_months(labels[:_MOST_MONTHS], name, notes)
    dates = read_dates(labels, name, freq)
    if dates is None:
        return _from_numbered_text(labels, name, freq, notes)

    if weeks and dates.leeway and (doubt := doubt_about_weeks(*weeks)):
        notes.add("time-doubt", f"{name} {doubt}")
    return from_dates(labels, dates, name, freq, notes)


def _from_numbered_text(
    labels: pd.Index, name: str, freq: str | None, notes: Notes
) -> Timeline | None:
    """wave1, wave2, ..., wave10."""
    found = (_NUMBERED.fullmatch(str(label).strip()) for label in labels)
    matches = [match for match in found if match]
    if len(matches) < len(labels) or len({match[1] for match in matches}) > 1:
        return None
    values = np.array([int(match[2]) for match in matches])
    line = from_integers(labels, values, name, freq, notes)
    return replace(line, prefix=matches[0][1])


def _refuse(labels: pd.Index, name: str) -> Timeline:
    labels = labels[:200]
    is_stray = time_numbers(labels)[1]
    odd = [label for label in labels[is_stray] if not is_date(label)]
    way_out = (
        "Give every period in one way: as whole numbers, dates, or text such as "
        "2010q4 or 2010-03."
    )
    if len(odd) == len(labels):
        way_out += (
            " Or list the periods in time order, with pd.Categorical("
            f"data[{name!r}], [...], ordered=True)."
        )
    shown = some((repr(str(label)) for label in odd or labels), 4)
    raise DataError(
        f"The order of the periods in {name} is unclear: it holds {shown}. {way_out}"
    )


def _from_categories(
    labels: pd.Index, order: pd.Index, name: str, freq: str | None, notes: Notes
) -> Timeline:
    """An ordered category gives the order, unless its labels know better."""
    rank = order.get_indexer(labels)
    in_order = [str(label) for label in labels[np.argsort(rank)]]
    # This is the order that pandas and R give to text when the user gives none.
    is_alphabetical = in_order in (sorted(in_order), sorted(in_order, key=str.lower))
    line = _interpret(labels, name, freq, notes)
    if line is None and is_alphabetical:
        raise DataError(
            f"The categories of {name} are in alphabetical order ({some(in_order, 4)})"
            ", which may not be their order in time. List them in time order, with "
            f"data[{name!r}].cat.reorder_categories([...]). If the order is right, "
            f"use data[{name!r}].cat.codes, and number any cohorts likewise."
        )
    if line is None:
        notes.add(
            "time-reading",
            f"The periods of {name} were put in the order of its categories "
            f"({some(in_order, 4)}), one step apart.",
        )
        return replace(Timeline.of_numbers(labels, rank + 1, freq), categories=order)
    agrees = (np.diff(line.position[np.argsort(rank)]) >= 0).all()
    if agrees or is_alphabetical or line.is_calendar or line.anchor.min() >= 1500:
        return line
    raise DataError(
        f"The categories of {name} are ordered {some(in_order, 14)}, which is not the "
        "order of their numbers. If the categories are in time order and one step "
        f"apart, use data[{name!r}].cat.codes, and number any cohorts likewise. If "
        f"the numbers are in time order, use data[{name!r}].cat.as_unordered()."
    )
