"""Labels that name a stretch of the calendar, in any of the ways that people write
them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import some
from ...errors import DataError
from ..columns import stripped

DAY = 86_400
MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}

_MONTH_NAMES = (
    "january february march april may june july august september october november "
    "december"
)
_MONTH = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
_YEAR, _GAP, _NAMED = r"(?P<year>\d{4})", r"[-/.,:_ ]*", f"(?P<part>{'|'.join(_MONTH)})"
_CLOCK = (
    r"(?:[t ](?P<clock>\d\d?:\d\d(?::\d\d)?)(?:\.\d+)?"
    r" ?(?:z|utc|[-+]\d\d(?::?\d\d)?)?)?"
)
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d:\d\d(?:\.\d+)?(?:z|[-+]\d\d:\d\d)?)?", re.ASCII
)
_PERIOD_FORMS = {
    "Q": (
        rf"{_YEAR}{_GAP}q(?P<part>0?\d)",
        rf"q(?P<part>\d){_GAP}{_YEAR}",
        rf"(?P<part>\d)q{_GAP}{_YEAR}",
    ),
    "M": (
        rf"{_YEAR}(?:{_GAP}m|[-/])(?P<part>\d\d?)",
        rf"m?(?P<part>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAMED}",
        rf"{_NAMED}{_GAP}{_YEAR}",
    ),
    "W": (rf"{_YEAR}{_GAP}w(?P<part>\d\d?)",),
}
_DAY_FORMS = (
    rf"{_YEAR}[-/.](?P<part>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
    rf"(?P<day>\d\d?){_GAP}{_NAMED}{_GAP}{_YEAR}{_CLOCK}",
    rf"{_NAMED}{_GAP}(?P<day>\d\d?),? {_YEAR}{_CLOCK}",
)
_DAY_FIRST = (rf"(?P<day>\d\d?)[-/.](?P<part>\d\d?)[-/.]{_YEAR}{_CLOCK}",)
_MONTH_FIRST = (rf"(?P<part>\d\d?)[-/.](?P<day>\d\d?)[-/.]{_YEAR}{_CLOCK}",)
_HALF_YEARS = (rf"{_YEAR}{_GAP}h(?P<part>[12])",)
_TWO_YEARS = (rf"{_YEAR}[-/](?P<part>\d\d|\d{{4}})",)


@dataclass(frozen=True)
class Dates:
    """For each label, its first and last second on the wall clock, counted from
    1970.
    """

    first: Ints
    last: Ints
    # in periods; None for instants, whose frequency is yet to be found
    position: Ints | None = None
    freq: str | None = None
    day_first: bool | None = None  # how 03/04/2010 was read


def read_dates(
    labels: pd.Index, name: str, freq: str | None, day_first: bool | None = None
) -> Dates | None:
    """None if the labels are not dates. `freq` and `day_first` settle what text leaves
    open.
    """
    if labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels, pd.DatetimeIndex):
        return instants(labels.tz_localize(None).to_numpy())
    if isinstance(labels, pd.PeriodIndex):
        return _periods(labels)
    texts = list(map(str.lower, stripped(labels)))
    if moments := _iso_instants(texts):
        return moments
    return (
        _text_periods(texts, freq)
        or _text_days(texts, _DAY_FORMS)
        or _either_order(texts, name, day_first)
    )


def instants(moments: np.ndarray) -> Dates:
    seconds = moments.astype("datetime64[s]").astype(np.int64)
    return Dates(seconds, seconds)


def numbered(year: Ints, part: Ints, freq: str) -> Dates | None:
    """Years with a quarter, month or week in each; None if there is no such quarter,
    month or week.
    """
    if freq == "W":
        return _weeks(year, part)
    per_year = 12 // MONTHS_IN[freq]
    if ((part < 1) | (part > per_year)).any():
        return None
    return calendar_periods((year - 1970) * per_year + part - 1, freq)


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
        return (
            seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
            // MONTHS_IN[freq]
        )
    return (seconds // DAY + 3) // 7 if freq == "W" else seconds // DAY


def packed_days(values: Ints) -> Dates | None:
    """Integers such as 20100331."""
    if not ((values >= 1000_01_01) & (values <= 9999_12_31)).all():
        return None
    return _days(values // 10_000, values // 100 % 100, values % 100)


def year_and_part(values: Ints) -> tuple[Ints, Ints]:
    """Integers such as 20104 or 201011, split after the fourth digit."""
    return np.divmod(values, np.where(values < 100_000, 10, 100))


def _periods(labels: pd.PeriodIndex) -> Dates:
    code = labels.freqstr.lstrip("0123456789").partition("-")[0]
    freq = {"Y": "Y", "A": "Y", "Q": "Q", "M": "M", "W": "W", "D": "D", "B": "D"}.get(
        code
    )
    return Dates(
        labels.asfreq("s", "start").asi8,
        labels.asfreq("s", "end").asi8,
        labels.asi8,
        freq,
    )


def _weeks(year: Ints, week: Ints) -> Dates | None:
    try:
        mondays = [
            date.fromisocalendar(*pair, 1)
            for pair in zip(year.tolist(), week.tolist(), strict=True)
        ]
    except ValueError:
        return None
    weeks = calendar_periods(
        position_in(instants(np.array(mondays, "datetime64[D]")).first, "W"), "W"
    )
    # Stata's years all have 52 weeks; only a week 53 shows that these are ISO weeks.
    return (
        weeks
        if week.max() == 53
        else Dates(weeks.first, weeks.last, 52 * year + week, "W")
    )


def _days(year: Ints, month: Ints, day: Ints, clock: Ints | int = 0) -> Dates | None:
    months = numbered(year, month, "M")
    if months is None:
        return None
    seconds = months.first + (day - 1) * DAY + clock
    return (
        Dates(seconds, seconds)
        if ((day >= 1) & (seconds <= months.last)).all()
        else None
    )


def _iso_instants(texts: list[str]) -> Dates | None:
    """The one form that comes in millions, as timestamps, is left to numpy."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    try:
        return instants(
            np.array([text[:19].upper() for text in texts], dtype="datetime64[s]")
        )
    except ValueError:
        return None


def _fields(texts: list[str], forms: tuple[str, ...]) -> dict[str, Ints] | None:
    """The named numbers in each text, if every text has one of these forms."""
    patterns = [re.compile(form, re.ASCII) for form in forms]
    found = []
    for text in texts:
        match = next(
            filter(None, (pattern.fullmatch(text) for pattern in patterns)), None
        )
        if match is None:
            return None
        found.append(match.groupdict("0"))
    return {
        key: np.array([_field(fields[key]) for fields in found]) for key in found[0]
    }


def _field(text: str) -> int:
    if ":" in text:
        return sum(
            int(part) * unit
            for part, unit in zip(text.split(":"), (3600, 60, 1), strict=False)
        )
    return _MONTH.get(text) or int(text)


def _text_periods(texts: list[str], freq: str | None) -> Dates | None:
    # school and fiscal years: 2009-10, 2010-11
    if fields := _fields(texts, _TWO_YEARS):
        year, part = fields["year"], fields["part"]
        could_be_months = (
            part.max() <= 12 and (freq or ("M" if len(texts) == 1 else "Y")) != "Y"
        )
        if (
            (part == year + 1) | (part == (year + 1) % 100)
        ).all() and not could_be_months:
            return calendar_periods(year - 1970, "Y")
    if fields := _fields(texts, _HALF_YEARS):  # each stands at its first month
        return numbered(fields["year"], 6 * fields["part"] - 5, "M")
    for form_freq, forms in _PERIOD_FORMS.items():
        if fields := _fields(texts, forms):
            return numbered(fields["year"], fields["part"], form_freq)
    return None


def _text_days(texts: list[str], forms: tuple[str, ...]) -> Dates | None:
    fields = _fields(texts, forms)
    return (
        _days(fields["year"], fields["part"], fields["day"], fields["clock"])
        if fields
        else None
    )


def _either_order(texts: list[str], name: str, day_first: bool | None) -> Dates | None:
    by_day, by_month = _text_days(texts, _DAY_FIRST), _text_days(texts, _MONTH_FIRST)
    if by_day and by_month and day_first is None:
        if np.array_equal(by_day.first, by_month.first):
            return by_day
        raise DataError(
            f"The dates in {name} ({some(texts, 3)}) could have the day or the month "
            "first. Convert the column, for example by "
            'pd.to_datetime(..., format="%d/%m/%Y"), or write them as 2010-04-03.'
        )
    chosen = by_day if by_day and (day_first or not by_month) else by_month
    return chosen and Dates(chosen.first, chosen.last, day_first=chosen is by_day)
