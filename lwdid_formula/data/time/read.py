"""The time column's distinct labels, put in order and at their calendar distances."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ..columns import is_text, read_numbers, stripped
from .calendar import (
    DAY,
    MONTH_DAYS,
    MONTHS_IN,
    PERIOD_NAMES,
    doubt_about_weeks,
    refuse_odd_weeks,
)
from .frequency import from_dates
from .integer_dates import doubt_few_months, find_packing, refuse_short_julian_dates
from .text_dates import is_date, read_dates, text_weeks
from .timeline import Timeline

_ROUNDING = 0.011  # of a fractional year written with two decimals
_SHORTEST_MONTH = 26  # days, between two last working days
_JOINED = re.compile(r"\d{4}(_\d+)+")
_TICKS_A_DAY = {"ns": DAY * 10**9, "us": DAY * 10**6, "ms": DAY * 10**3, "s": DAY}


def time_numbers(labels: pd.Index) -> tuple[Floats, Bools]:
    """As `read_numbers`, and 2010_03 is 201003."""
    if is_text(labels) and any(map(_JOINED.fullmatch, texts := stripped(labels))):
        labels = pd.Index([text.replace("_", "") for text in texts])
    return read_numbers(labels)


def from_numbers(
    labels: pd.Index, values: Floats, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if not (np.abs(values) < 2**62).all():
        raise _enormous(name)
    if (values % 1).any():
        return _from_fractions(labels, values, name, freq, notes)
    whole = values.astype(np.int64)
    labels = pd.Index(whole) if labels.dtype.kind == "f" else labels
    return from_integers(labels, whole, name, freq, notes)


def from_integers(
    labels: pd.Index, values: Ints, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if int(values.max()) - int(values.min()) >= 2**63:
        raise _enormous(name)
    line = Timeline.of_numbers(labels, values, freq)
    if values.max() < 100_000 and freq is None:
        refuse_short_julian_dates(np.unique(values).astype(np.int64), name)
    # Day numbers of five digits often look like a year and a quarter, so come first.
    found = as_serial_dates(line, name, notes) if values.max() < 100_000 else None
    found = found or _unpacked(line, values, name, notes)
    found = found or as_serial_dates(line, name, notes)
    if found is None and freq not in (None, "D"):
        _check_count(values, name, str(freq), notes)
    return found or line


def _unpacked(
    plain: Timeline, values: Ints, name: str, notes: Notes
) -> Timeline | None:
    """The timeline of numbers whose digits spell dates."""
    if values.max() >= 2**62:
        return None
    labels, values = plain.labels, values.astype(np.int64)
    packing = find_packing(np.unique(values), name, plain.freq)
    if packing is None or (dates := packing.decoder(values)) is None:
        return None
    span = f"{labels[dates.first.argmin()]} to {labels[dates.first.argmax()]}"
    notes.add("time-reading", f"{name} was read as {packing.meaning} ({span}).")
    if packing.caution:
        notes.warn("time-doubt", f"{name} {packing.caution}")
    line = from_dates(labels, dates, name, plain.freq, notes)
    return replace(line, decoder=packing.decoder)


def as_serial_dates(line: Timeline, name: str, notes: Notes) -> Timeline | None:
    """Excel's day numbers and Unix times, where they are whole months or days apart."""
    spans_months = (
        len(line.position) >= 3 and line.position.max() >= 2 * _SHORTEST_MONTH
    )
    if not spans_months or line.freq == "D":
        return None
    # A few small numbers, such as 1900, 1928 and 1960, fit months by chance.
    is_weak = len(line.position) < 6 and line.anchor.max() < 3_000
    for ticks in (*_TICKS_A_DAY.values(), 1):
        days = _whole_days(line.position, ticks)
        if days is None:
            continue
        found, position = _in_months(days, line.freq, is_weak)
        if found is None and (line.position % ticks).any():  # summer time, or rounding
            found, position = "D", days
        if found is None or line.freq not in (None, found):
            return None
        notes.add(
            "time-reading",
            f"{name} looks like dates stored as numbers, and was counted in "
            f"{PERIOD_NAMES[found]}; freq=D keeps it plain.",
        )
        return replace(line, position=position, freq=found)
    return None


def _whole_days(position: Ints, ticks: int) -> Ints | None:
    """The positions in days, if each is within about an hour of a day of its own."""
    exact = position / ticks
    days = np.round(exact).astype(np.int64)
    if not 1 <= exact.max() <= 200_000 or np.abs(exact - days).max() > 0.05:
        return None
    return days if len(np.unique(days)) == len(days) else None


def _in_months(days: Ints, freq: str | None, exactly: bool) -> tuple[str | None, Ints]:
    """The frequency and the positions, if the days are calendar months apart."""
    gaps = np.diff(np.sort(days))
    months = np.round(days / MONTH_DAYS).astype(np.int64)
    # Gaps of 92 and 182 days share a divisor by chance; a larger one is a step.
    has_step = np.gcd.reduce(gaps) > (1 if exactly else 4)
    errors = days - months * MONTH_DAYS
    is_off = np.abs(errors).max() > 3 if exactly else np.ptp(errors) > 6
    if gaps.min() < _SHORTEST_MONTH or has_step or is_off:
        return None, days
    for found, length in MONTHS_IN.items():
        if freq in (None, found) and not (months % length).any():
            return found, months // length
    return None, days


def _check_count(values: Ints, name: str, freq: str, notes: Notes) -> None:
    """Plain numbers under freq= count periods, which a timestamp does not."""
    if values.max() > 10**8 and len(np.unique(np.diff(np.unique(values)))) > 1:
        days = {unit: values.max() / ticks for unit, ticks in _TICKS_A_DAY.items()}
        unit = next(unit for unit in days if days[unit] > 1000)
        raise DataError(
            f"{name} ({some(values, 2)}) is too large to count {PERIOD_NAMES[freq]}. "
            "If it is Unix time, convert it, and any cohorts, with "
            f"pd.to_datetime(data[{name!r}], unit={unit!r})."
        )
    if freq != "Y":
        notes.add(
            "time-reading",
            f"{name} is a plain number, and was taken to count {PERIOD_NAMES[freq]}, "
            f"as freq={freq} says.",
        )


def _from_fractions(
    labels: pd.Index, values: Floats, name: str, freq: str | None, notes: Notes
) -> Timeline:
    for found in ("Q", "M"):
        per_year = 12 // MONTHS_IN[found]
        position = np.round(values * per_year).astype(np.int64)
        fits = np.abs(values - position / per_year).max() < _ROUNDING
        if fits and freq in (None, found):
            notes.add(
                "time-reading",
                f"The fractions in {name} were read as {PERIOD_NAMES[found]} of a "
                "year.",
            )
            first, last = values - _ROUNDING, values + _ROUNDING
            return Timeline(labels, position, first, values, last, found, False)
    raise DataError(
        f"{name} holds fractions ({some(labels, 4)}) that are neither quarters nor "
        "months of a year. Give the periods as whole numbers, dates, or text such as "
        "2010q4."
    )


def _enormous(name: str) -> DataError:
    return DataError(
        f"{name} holds an infinite or enormous time. Drop those rows, or correct them."
    )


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
    _, kept, column = np.unique(line.position, return_index=True, return_inverse=True)
    line = replace(line.take(kept), name=name)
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
    weeks = None
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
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
    matches = list(filter(None, map(_NUMBERED.fullmatch, stripped(labels))))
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
