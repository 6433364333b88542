"""Dates and timestamps as periods: finding the frequency that they do not state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import Notes
from .calendar import (
    DAY,
    EASTERN_MIDNIGHTS,
    HOUR,
    MONTHS_IN,
    PERIOD_NAMES,
    Dates,
    calendar_periods,
    instants,
    nearest_midnight,
    position_in,
)
from .timeline import Timeline

# Milliseconds from 1960 in a four-byte float are off by up to 132 seconds.
_FLOAT_ROUNDING = 180
_LEAST_DAYS = {"Y": 300, "Q": 75, "M": 20}
_PARTS_OF_MONTHS = {2: "half-months", 3: "thirds of a month"}


def from_dates(
    labels: pd.Index, dates: Dates, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if dates.position is not None:
        return Timeline.of_periods(labels, dates, name, freq)
    slack = _slack(dates.first)
    line = _from_instants(labels, nearest_midnight(dates.first, slack), freq)
    if freq is None and line.freq in MONTHS_IN and not _on_same_day(line.anchor):
        notes.add(
            "time-reading",
            f"The dates in {name} are unevenly spaced, and were counted in calendar "
            f"{PERIOD_NAMES[line.freq]}; freq=D counts them in days.",
        )
    if freq is None and line.freq == "D":
        line = _in_parts_of_months(line, name, notes)
    if _are_eastern_midnights(line):
        line = replace(line, leeway=EASTERN_MIDNIGHTS)
    return replace(line, day_first=dates.day_first, slack=slack)


def _in_parts_of_months(line: Timeline, name: str, notes: Notes) -> Timeline:
    """Dates on the same two or three days of every month, such as the 1st and the
    15th, are evenly spaced although the days between them are not.
    """
    month = position_in(line.anchor, "M")
    months = calendar_periods(month, "M")
    day = (line.anchor - months.first) // DAY + 1
    day[months.last - line.anchor < DAY] = 30  # the last, however long the month
    usual, part = np.unique(day, return_inverse=True)
    n_parts = len(usual)
    if (
        n_parts not in _PARTS_OF_MONTHS
        or len(np.unique(line.position)) < 2 * n_parts
        or np.abs(np.diff(usual, append=usual[0] + 30) - 30 / n_parts).max() > 1
    ):
        return line
    notes.add(
        "time-reading",
        f"The dates in {name} were counted in {_PARTS_OF_MONTHS[n_parts]}; freq=D "
        "counts them in days.",
    )
    position = n_parts * month + part
    return replace(line, position=position, freq=None, divides_months=True)


def _slack(seconds: Ints) -> int:
    """How far from midnight these instants stray, if they were all meant as dates."""
    clocks = np.unique(seconds % DAY)
    # Midnights seen from a zone with other summer time fall at 23:00 for some months.
    if clocks.tolist() == [0, DAY - HOUR] and np.diff(np.unique(seconds)).min() > HOUR:
        return HOUR
    are_near = np.minimum(clocks, DAY - clocks).max() <= _FLOAT_ROUNDING
    return _FLOAT_ROUNDING if are_near and len(clocks) > 1 else 0


def _are_eastern_midnights(line: Timeline) -> bool:
    """Berlin's New Year is 23:00 on 31 December in UTC."""
    if str(getattr(line.labels, "tz", None)) != "UTC" or line.freq not in MONTHS_IN:
        return False
    seconds = line.anchor
    left = calendar_periods(position_in(seconds, "M"), "M").last + 1 - seconds
    return bool(((left <= 14 * HOUR) & (left % (HOUR // 4) == 0)).all())


def _from_instants(labels: pd.Index, seconds: Ints, freq: str | None) -> Timeline:
    found = freq or _infer_frequency(np.unique(seconds))
    if found is None:
        elapsed = seconds
        if getattr(labels, "tz", None) is not None:  # the wall clock jumps in spring
            elapsed = instants(labels.tz_convert(None).to_numpy()).first
        return Timeline(labels, elapsed, seconds, seconds, seconds, None, True)
    days = calendar_periods(seconds // DAY, "D")
    line = Timeline(
        labels,
        position_in(seconds, found),
        first=days.first,
        anchor=seconds,
        last=days.last,
        freq=found,
        is_calendar=True,
    )
    may_be_weeks = freq == "W" or (freq is None and found == "D")
    if may_be_weeks and (weeks := _stata_weeks(seconds)) is not None:
        return replace(line, position=weeks, freq="W", stata_weeks=True)
    # A month's first or last day stands for the month. Any other day is the day on
    # which a wave was taken.
    periods = calendar_periods(line.position, found)
    on_edges = (days.first == periods.first).all() or (days.last == periods.last).all()
    if freq is not None or (on_edges and found != "W"):
        return replace(line, first=periods.first, last=periods.last)
    return line


def _stata_weeks(seconds: Ints) -> Ints | None:
    """pandas reads Stata's weeks as dates, and each year's last week is 8 or 9 days."""
    year = position_in(seconds, "Y")
    week, day = np.divmod((seconds - calendar_periods(year, "Y").first) // DAY, 7)
    return None if day.any() or week.max() > 51 else 52 * year + week


def _infer_frequency(seconds: Ints) -> str | None:
    """The longest period that holds only one of these sorted instants.

    None if that is less than a day.
    """
    gaps = np.diff(seconds // DAY)
    if len(gaps) == 0 or gaps.min() == 0:
        return None
    same_day = _on_same_day(seconds)
    every_so_many_days = np.gcd.reduce(gaps) > 7 and gaps.min() < 364
    if same_day or not every_so_many_days:
        for freq, least_days in _LEAST_DAYS.items():
            if gaps.min() >= least_days and _fits(seconds, freq, same_day):
                return freq
    return "W" if (gaps % 7 == 0).all() else "D"


def _on_same_day(seconds: Ints) -> bool:
    """Of the month, counted from its start or from its end."""
    months = calendar_periods(position_in(seconds, "M"), "M")
    from_start = (seconds - months.first) // DAY
    from_end = (months.last - seconds) // DAY
    return bool(np.ptp(from_start) == 0 or np.ptp(from_end) == 0)


def _fits(seconds: Ints, freq: str, same_day: bool) -> bool:
    month = position_in(seconds, "M")
    if same_day or _at_month_ends(seconds):  # every four months is not quarterly
        gaps = np.diff(month)
        return bool(gaps.min() > 0 and (gaps % MONTHS_IN[freq] == 0).all())
    return bool(np.diff(month // MONTHS_IN[freq]).min() > 0)


def _at_month_ends(seconds: Ints) -> bool:
    """All on the first working day of their months, or all on the last."""
    months = calendar_periods(position_in(seconds, "M"), "M")
    near_start = (seconds - months.first < 4 * DAY).all()
    return bool(near_start or (months.last - seconds < 4 * DAY).all())
