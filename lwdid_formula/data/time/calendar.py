"""Stretches of the calendar as seconds from 1970, and the arithmetic on them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.arrays import Ints
from ..._utils.notes import some
from ...errors import DataError

HOUR = 3_600
DAY = 24 * HOUR
MONTH_DAYS = 365.25 / 12
MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
PER_CYCLE = {"Q": 4, "M": 12, "D": 7}  # where the position alone gives the season
PERIOD_NAMES = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}


@dataclass(frozen=True)
class Leeway:
    """How far periods may lie from where they were put, if their labels do not say.

    A period really begins between `earlier` seconds before its `first` and `later`
    seconds after it. `reason` follows the name of the column in a message.
    """

    earlier: int
    later: int
    reason: str


SPLIT_YEARS = Leeway(
    0, 365 * DAY, "counts school or fiscal years, whose first month is unknown"
)
FISCAL_NAMES = Leeway(
    365 * DAY, 365 * DAY, "seems to follow a school or fiscal calendar"
)
NUMBERED_WEEKS = Leeway(7 * DAY, 7 * DAY, "counts weeks whose first day is unknown")
EASTERN_MIDNIGHTS = Leeway(
    0, DAY, "is in UTC, where a midnight further east falls on the day before"
)


@dataclass(frozen=True)
class Dates:
    """For each label, its first and last second on the wall clock."""

    first: Ints
    last: Ints
    position: Ints | None = None  # in periods; None for instants
    freq: str | None = None
    day_first: bool | None = None  # how 03/04/2010 was read
    leeway: Leeway | None = None


def instants(moments: np.ndarray) -> Dates:
    seconds = moments.astype("datetime64[s]").astype(np.int64)
    return Dates(seconds, seconds)


def calendar_periods(position: Ints, freq: str) -> Dates:
    """Years, quarters, months, weeks from Monday or days, counted from 1970."""

    def start(at: Ints) -> Ints:
        if freq in MONTHS_IN:
            return instants((at * MONTHS_IN[freq]).astype("datetime64[M]")).first
        return (7 * at - 3 if freq == "W" else at) * DAY

    return Dates(start(position), start(position + 1) - 1, position, freq)


def position_in(seconds: Ints, freq: str) -> Ints:
    """The inverse of `calendar_periods`."""
    if freq in MONTHS_IN:
        months = seconds.astype("datetime64[s]").astype("datetime64[M]")
        return months.astype(np.int64) // MONTHS_IN[freq]
    return (seconds // DAY + 3) // 7 if freq == "W" else seconds // DAY


def years(year: Ints) -> Dates:
    return calendar_periods(year - 1970, "Y")


def split_years(first_year: Ints) -> Dates:
    """School or fiscal years, each put at the calendar year in which it begins."""
    return replace(years(first_year), leeway=SPLIT_YEARS)


def half_years(year: Ints, half: Ints) -> Dates:
    """Counted in months, six at a step."""
    month = 12 * (year - 1970) + 6 * (half - 1)
    last = calendar_periods(month + 5, "M").last
    return replace(calendar_periods(month, "M"), last=last)


def numbered(
    year: Ints, part: Ints, freq: str, iso: bool | None = None
) -> Dates | None:
    """Years with a quarter, month or week in each; None if there is no such part.

    `iso` says whether weeks are those of ISO 8601. Left open, a week 53 decides.
    """
    if freq == "W":
        return _weeks(year, part, iso)
    per_year = 12 // MONTHS_IN[freq]
    if ((part < 1) | (part > per_year)).any():
        return None
    return calendar_periods((year - 1970) * per_year + part - 1, freq)


def days(year: Ints, month: Ints, day: Ints, clock: Ints | int = 0) -> Dates | None:
    """None if there is no such day."""
    months = numbered(year, month, "M")
    if months is None:
        return None
    seconds = months.first + (day - 1) * DAY + clock
    if ((day < 1) | (seconds > months.last)).any():
        return None
    return Dates(seconds, seconds)


def nearest_midnight(seconds: Ints, slack: int) -> Ints:
    """Move the instants that fall at most `slack` seconds from a midnight onto it."""
    midnight = (seconds + DAY // 2) // DAY * DAY
    return np.where(np.abs(seconds - midnight) <= slack, midnight, seconds)


def has_week_53(year: Ints, from_sunday: bool = False) -> np.ndarray:
    """Under ISO 8601 or, from Sunday, among the CDC's epidemiological weeks."""
    return _first_week(year + 1, from_sunday) - _first_week(year, from_sunday) == 53


def _first_week(year: Ints, from_sunday: bool) -> Ints:
    """Under both rules, week 1 is the week of 4 January."""
    return position_in(years(year).first + (3 + from_sunday) * DAY, "W")


def _weeks(year: Ints, week: Ints, iso: bool | None) -> Dates | None:
    if week.min() < 1 or week.max() > 53:
        return None
    long_years = year[week == 53]
    if iso is None:
        iso = len(long_years) > 0
    if iso and has_week_53(long_years).all():
        return calendar_periods(_first_week(year, False) + week - 1, "W")
    if not len(long_years):  # as in Stata, whose years all have 52 weeks
        position = 52 * year + week
    elif has_week_53(long_years, from_sunday=True).all():
        position = _first_week(year, True) + week - 1
    else:
        return None
    whole_year = years(year)
    first = whole_year.first + 7 * DAY * (week - 1)
    last = np.minimum(first + 7 * DAY - 1, whole_year.last)
    return Dates(first, last, position, "W", leeway=NUMBERED_WEEKS)


# What to tell the user about numbered weeks, which follow several rules.


def refuse_odd_weeks(year: Ints, week: Ints, name: str) -> None:
    """Weeks that restart on 1 January leave stubs, which are no periods."""
    if week.max() > 53 or numbered(year, week, "W"):
        return
    long_years = some(np.unique(year[week == 53]))
    odd = "a week 0" if week.min() == 0 else f"a week 53 in {long_years}"
    raise DataError(
        f"{name} has {odd}, which neither ISO nor epidemiological weeks have, so the "
        "distances between its weeks are unclear. Use the date on which each week "
        "begins as the time column."
    )


def doubt_about_weeks(year: Ints, week: Ints) -> str:
    """A caution if a year that may have had a week 53 was given 52."""
    crossed = np.arange(year.min(), year.max())
    long_years = crossed[has_week_53(crossed) | has_week_53(crossed, from_sunday=True)]
    if week.max() == 53 or not len(long_years):
        return ""
    return (
        f"has no week 53, so {some(long_years)} got 52 weeks, as in Stata. If a week "
        "53 is missing from the data, use the date on which each week begins as the "
        "time column."
    )
