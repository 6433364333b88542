"""The time column's distinct labels, put in order and at their calendar distances."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Floats, Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ..columns import read_numbers
from .dates import (
    DAY,
    MONTHS_IN,
    Dates,
    calendar_periods,
    numbered,
    packed_days,
    position_in,
    read_dates,
    year_and_part,
)

PERIOD_NAMES = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}
_HOUR = 3_600
_MONTH_DAYS = 365.25 / 12
_ROUNDING = 0.011  # of a fractional year written with two decimals


@dataclass(frozen=True)
class Timeline:
    """One entry a period. `first`, `anchor` and `last` are seconds on a calendar, else
    the user's numbers.
    """

    labels: pd.Index
    position: Ints
    first: Floats
    anchor: Floats  # the label itself
    last: Floats
    freq: str | None
    is_calendar: bool
    day_first: bool | None = None
    prefix: str = ""  # of labels such as wave1, wave2
    stata_weeks: bool = False  # 52 a year, the first on 1 January
    shift: int = 0  # seconds added to every date

    def steps(self, periods: Ints) -> tuple[Ints, int]:
        """These periods' distances from the first, in their greatest common step; and
        that step.
        """
        distance = self.position[periods] - self.position[periods[0]]
        step = int(np.gcd.reduce(distance)) or 1
        return distance // step, step


def read_time(
    labels: pd.Index, name: str, freq: str | None, notes: Notes
) -> tuple[Ints, Timeline]:
    """Each label's column, and the timeline. Labels of the same period share a
    column.
    """
    line = _interpret(labels, name, freq, notes)
    position, kept, column = np.unique(
        line.position, return_index=True, return_inverse=True
    )
    spans = {
        field: getattr(line, field)[kept]
        for field in ("labels", "first", "anchor", "last")
    }
    if len(kept) < len(labels) and line.is_calendar and freq is not None:
        notes.add(
            "grouped-dates",
            f"The dates in {name} were grouped into {PERIOD_NAMES[freq]}, as "
            f"freq={freq} asks.",
        )
        spans["labels"] = pd.DatetimeIndex(
            spans["first"].astype("datetime64[s]")
        ).to_period(freq)
    return column, replace(line, position=position, **spans)


def _interpret(labels: pd.Index, name: str, freq: str | None, notes: Notes) -> Timeline:
    if labels.dtype.kind == "m":
        return _plain(
            labels, labels.to_numpy().astype("timedelta64[s]").astype(np.int64), freq
        )
    if labels.dtype.kind in "iu":
        return _from_integers(labels, labels.to_numpy(), name, freq, notes)
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        values, stray = read_numbers(labels)
        if not stray.any():
            return _from_numbers(labels, values, name, freq, notes)
    if dates := read_dates(labels, name, freq):
        return _from_dates(labels, dates, name, freq, notes)
    return _from_numbered_text(labels, name, freq, notes)


def _plain(labels: pd.Index, values: Ints, freq: str | None) -> Timeline:
    at, position = (
        values.astype(np.float64),
        values.astype(np.int64) - values.min().astype(np.int64),
    )
    return Timeline(labels, position, at, at, at, freq, is_calendar=False)


def _from_numbers(
    labels: pd.Index, values: Floats, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if not (np.abs(values) < 2**62).all():
        raise DataError(
            f"{name} holds an infinite or enormous time. Drop those rows, or correct "
            "them."
        )
    if (values % 1 == 0).all():
        whole = values.astype(np.int64)
        return _from_integers(
            pd.Index(whole) if labels.dtype.kind == "f" else labels,
            whole,
            name,
            freq,
            notes,
        )
    for candidate in ("Q", "M"):
        per_year = 12 // MONTHS_IN[candidate]
        position = np.round(values * per_year)
        if (
            freq in (None, candidate)
            and np.abs(values - position / per_year).max() < _ROUNDING
        ):
            notes.add(
                "time-reading",
                f"The fractions in {name} were read as {PERIOD_NAMES[candidate]} of a "
                "year.",
            )
            first, last = values - _ROUNDING, values + _ROUNDING
            return Timeline(
                labels, position.astype(np.int64), first, values, last, candidate, False
            )
    raise DataError(
        f"{name} holds fractions ({some(labels, 4)}) that are neither quarters nor "
        "months of a year. Give the periods as whole numbers, dates, or text such as "
        "2010q4."
    )


def _from_integers(
    labels: pd.Index, values: Ints, name: str, freq: str | None, notes: Notes
) -> Timeline:
    low, high = int(values.min()), int(values.max())
    if high - low >= 2**63:
        raise DataError(
            f"{name} holds an enormous time. Drop those rows, or correct them."
        )
    if (
        low >= 1500_01_01
        and high <= 2500_00_00
        and (days := packed_days(values.astype(np.int64)))
    ):
        notes.add(
            "time-reading", f"{name} was read as year, month and day ({labels[0]})."
        )
        return _from_dates(labels, days, name, freq, notes)
    if (
        low >= 10_000
        and high < 1_000_000
        and (dates := _packed_periods(values.astype(np.int64), name, freq))
    ):
        notes.add(
            "time-reading",
            f"{name} was read as years and {PERIOD_NAMES[str(dates.freq)]} "
            f"({labels[0]} to {labels[-1]}); freq= says otherwise.",
        )
        return _from_dates(labels, dates, name, freq, notes)
    if freq in ("Q", "M", "W"):
        notes.add(
            "time-reading",
            f"{name} is a plain number, and was taken to count {PERIOD_NAMES[freq]}, "
            f"as freq={freq} says.",
        )
    line = _plain(labels, values, freq)
    return line if freq else _as_serial_dates(line, name, notes)


def _as_serial_dates(line: Timeline, name: str, notes: Notes) -> Timeline:
    """Excel's day numbers and Unix seconds, where they are calendar months, quarters or
    years apart.
    """
    days = line.position // DAY if not np.any(line.position % DAY) else line.position
    gaps, months = (
        np.diff(np.unique(days)),
        np.round(days / _MONTH_DAYS).astype(np.int64),
    )
    if (
        len(gaps) < 2
        or gaps.min() < 28
        or np.gcd.reduce(gaps) > 1
        or np.abs(days - months * _MONTH_DAYS).max() > 3
    ):
        return line
    freq = next(
        freq for freq, length in MONTHS_IN.items() if not np.any(months % length)
    )
    notes.add(
        "time-reading",
        f"{name} looks like dates stored as numbers, and was counted in "
        f"{PERIOD_NAMES[freq]}; freq=D keeps it plain.",
    )
    return replace(line, position=months // MONTHS_IN[freq], freq=freq)


def _packed_periods(values: Ints, name: str, freq: str | None) -> Dates | None:
    """Integers such as 20104 or 201011; None where they are ordinary numbers."""
    year, part = year_and_part(values)
    if (
        freq == "D"
        or year.min() < 1500
        or year.max() > 2500
        or part.min() < 1
        or part.max() > 53
    ):
        return None
    if freq is None and len(np.unique(np.diff(np.sort(values)))) <= 1:
        return None  # evenly spaced, so every reading gives the same distances
    if freq is None and year.min() == year.max():
        return None
    is_quarterly = part.max() == 4 and (
        values.max() < 100_000 or len(np.unique(part)) == 4
    )
    is_monthly = 4 < part.max() <= 12 and values.max() >= 100_000
    guess = freq or ("Q" if is_quarterly else "M" if is_monthly else None)
    if guess not in (None, "Y") and (dates := numbered(year, part, str(guess))):
        return dates
    raise DataError(
        f"{name} ({some(values, 4)}) looks like years followed by quarters, months or "
        "weeks, but "
        + (f"that does not fit freq={freq}. " if freq else "it is unclear which. ")
        + "Say what the last digits count, with freq=Q, freq=M or freq=W; with "
        "freq=D they are ordinary numbers."
    )


def _from_numbered_text(
    labels: pd.Index, name: str, freq: str | None, notes: Notes
) -> Timeline:
    """wave1, wave2, ..., wave10."""
    found = [
        re.fullmatch(r"([^\W\d]+[ _]?)([0-9]{1,9})", str(label).strip())
        for label in labels
    ]
    matches = [match for match in found if match]
    if len(matches) < len(labels) or len({match[1] for match in matches}) > 1:
        odd = [
            label for label in labels[:200] if not _is_readable(label, name)
        ] or labels
        raise DataError(
            f"The order of the periods in {name} is unclear: it holds "
            f"{some(map(repr, map(str, odd)), 4)}. Give every period in one way: as "
            "whole numbers, dates, or text such as 2010q4 or 2010-03."
        )
    line = _from_integers(
        labels, np.array([int(match[2]) for match in matches]), name, freq, notes
    )
    return replace(line, prefix=matches[0][1])


def _is_readable(label: object, name: str) -> bool:
    alone = pd.Index([str(label)])
    return (
        not read_numbers(alone)[1][0]
        or read_dates(alone, name, None, day_first=True) is not None
    )


def _from_dates(
    labels: pd.Index, dates: Dates, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if dates.position is None:
        line = _from_instants(labels, dates.first, freq)
        if freq is None and line.freq in MONTHS_IN and not _on_same_day(line.anchor):
            notes.add(
                "time-reading",
                f"The dates in {name} are unevenly spaced, and were counted in "
                f"calendar {PERIOD_NAMES[line.freq]}; freq= says otherwise.",
            )
        return replace(line, day_first=dates.day_first)
    if freq not in (None, dates.freq):
        raise DataError(
            f"freq={freq} contradicts {name}, whose labels ({some(labels, 3)}) state "
            "their own frequency. Leave freq= out; to average over longer periods, "
            "make a column of them and use repeated=mean."
        )
    return Timeline(
        labels,
        dates.position,
        dates.first,
        dates.first,
        dates.last,
        dates.freq,
        is_calendar=True,
    )


def _from_instants(labels: pd.Index, seconds: Ints, freq: str | None) -> Timeline:
    # Midnights seen from a zone with other summer time fall at 23:00 for part of the
    # year.
    shift = _HOUR if set(np.unique(seconds % DAY)) == {0, DAY - _HOUR} else 0
    seconds = seconds + shift
    found = freq or _infer_frequency(np.unique(seconds))
    if found is None:
        return Timeline(
            labels,
            seconds,
            seconds,
            seconds,
            seconds,
            None,
            is_calendar=True,
            shift=shift,
        )
    days = calendar_periods(seconds // DAY, "D")
    if (freq == "W" or (freq, found) == (None, "D")) and (
        weeks := _stata_weeks(seconds)
    ) is not None:
        return Timeline(
            labels,
            weeks,
            days.first,
            seconds,
            days.last,
            "W",
            is_calendar=True,
            stata_weeks=True,
        )
    position = position_in(seconds, found)
    periods = calendar_periods(position, found)
    on_edges = (days.first == periods.first).all() or (days.last == periods.last).all()
    # A month's first or last day stands for the month; another day is the day on which
    # a wave was taken.
    span = periods if freq is not None or (on_edges and found != "W") else days
    return Timeline(
        labels,
        position,
        span.first,
        seconds,
        span.last,
        found,
        is_calendar=True,
        shift=shift,
    )


def _stata_weeks(seconds: Ints) -> Ints | None:
    """pandas reads Stata's weeks as dates, of which each year's last is 8 or 9 days
    before the next.
    """
    year = position_in(seconds, "Y")
    week, day = np.divmod((seconds - calendar_periods(year, "Y").first) // DAY, 7)
    return None if day.any() or week.max() > 51 else 52 * year + week


def _infer_frequency(seconds: Ints) -> str | None:
    """The longest period of which each of these sorted instants has its own; None below
    a day.
    """
    gaps = np.diff(seconds // DAY)
    if len(gaps) == 0 or gaps.min() == 0:
        return None
    same_day = _on_same_day(seconds)
    # not every 28 or 30 days
    if same_day or np.gcd.reduce(gaps) <= 7 or gaps.min() >= 364:
        for freq, least_days in (("Y", 300), ("Q", 75), ("M", 20)):
            if gaps.min() >= least_days and _fits(seconds, freq, same_day):
                return freq
    return "W" if (gaps % 7 == 0).all() else "D"


def _on_same_day(seconds: Ints) -> bool:
    """Of the month, counted from its start or from its end."""
    months = calendar_periods(position_in(seconds, "M"), "M")
    return bool(
        np.ptp((seconds - months.first) // DAY) == 0
        or np.ptp((months.last - seconds) // DAY) == 0
    )


def _fits(seconds: Ints, freq: str, same_day: bool) -> bool:
    if same_day:  # every four months is not quarterly
        return bool((np.diff(position_in(seconds, "M")) % MONTHS_IN[freq] == 0).all())
    return bool(np.diff(position_in(seconds, freq)).min() > 0)
