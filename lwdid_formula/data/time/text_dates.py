"""Labels that name a stretch of the calendar, in the ways that people write them."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import some
from ...errors import DataError
from ..columns import stripped
from .calendar import (
    DAY,
    Dates,
    days,
    half_years,
    instants,
    numbered,
    split_years,
    years,
)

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
    r"(?:[t :](?P<clock>\d\d?:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[ap]m)?)"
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
_HALF_YEARS = (
    rf"{_YEAR}{_GAP}[hs](?P<part>[12])",
    rf"[hs](?P<part>[12]){_GAP}{_YEAR}",
)
_TWO_YEARS = (rf"(?:[afs]y ?)?{_YEAR}[-/–](?P<part>\d\d|\d{{4}})",)
_ISO_WEEK = re.compile(r"\d{4}-w\d\d")
_PERIOD_FREQ = {"Y": "Y", "A": "Y", "Q": "Q", "M": "M", "W": "W", "D": "D", "B": "D"}


def read_dates(
    labels: pd.Index,
    name: str,
    freq: str | None = None,
    *,
    day_first: bool | None = None,
    iso: bool | None = None,
) -> Dates | None:
    """None if the labels are not dates. The options settle what text leaves open."""
    if labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels, pd.DatetimeIndex):
        return instants(labels.tz_localize(None).to_numpy())
    if isinstance(labels, pd.PeriodIndex):
        return _periods(labels)
    texts = list(map(str.lower, stripped(labels)))
    return (
        _iso_instants(texts)
        or _text_periods(texts, freq, iso)
        or _text_days(texts, _DAY_FORMS)
        or _either_order(texts, name, day_first)
    )


def date_span(text: str) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The first and last second of the year, month, day or the like that text names."""
    is_year = re.fullmatch(r"\d{4}", text.strip())
    dates = (
        years(np.array([int(text)])) if is_year else read_dates(pd.Index([text]), text)
    )
    if dates is None:
        return None
    is_day = dates.position is None and not re.search(r"\d:\d\d", text)
    first, last = int(dates.first[0]), int(dates.last[0] + is_day * (DAY - 1))
    return pd.Timestamp(first, unit="s"), pd.Timestamp(last, unit="s")


def is_date(label: object) -> bool:
    return read_dates(pd.Index([str(label)]), "", day_first=True) is not None


def text_weeks(labels: pd.Index) -> tuple[Ints, Ints] | None:
    """The years and weeks of labels such as 2010w5, whether or not such weeks exist."""
    fields = _fields(list(map(str.lower, stripped(labels))), _PERIOD_FORMS["W"])
    return (fields["year"], fields["part"]) if fields else None


def _periods(labels: pd.PeriodIndex) -> Dates:
    code = labels.freqstr.lstrip("0123456789").partition("-")[0]
    spans = labels.asfreq("s", "start"), labels.asfreq("s", "end")
    # Business days keep their distances in calendar days, as dates do.
    periods = labels.asfreq("D") if code == "B" else labels
    first, last, position = (x.astype("int64").to_numpy() for x in (*spans, periods))
    return Dates(first, last, position, _PERIOD_FREQ.get(code))


def _iso_instants(texts: list[str]) -> Dates | None:
    """The one form that comes in millions, as timestamps, is left to numpy."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    try:
        moments = np.array([text[:19].upper() for text in texts], "datetime64[s]")
    except ValueError:
        return None
    return instants(moments)


def _fields(texts: list[str], forms: tuple[str, ...]) -> dict[str, Ints] | None:
    """The named numbers in each text, if every text has one of these forms."""
    patterns = [re.compile(form, re.ASCII) for form in forms]
    found = []
    for text in texts:
        match = next(filter(None, (form.fullmatch(text) for form in patterns)), None)
        if match is None:
            return None
        found.append(match.groupdict("0"))
    return {
        key: np.array([_field(fields[key]) for fields in found]) for key in found[0]
    }


def _field(text: str) -> int:
    return _seconds(text) if ":" in text else _MONTH.get(text) or int(text)


def _seconds(clock: str) -> int:
    """Since midnight, which is 0:00 or 12:00 am."""
    hour, minute, second = map(int, [*re.findall(r"\d+", clock), 0][:3])
    if clock.endswith("m"):
        hour = hour % 12 + (12 if clock.endswith("pm") else 0)
    return 3600 * hour + 60 * minute + second


def _text_periods(texts: list[str], freq: str | None, iso: bool | None) -> Dates | None:
    if dates := _school_years(texts, freq):
        return dates
    if fields := _fields(texts, _HALF_YEARS):
        return half_years(fields["year"], fields["part"])
    if iso is None and all(map(_ISO_WEEK.fullmatch, texts)):
        iso = True
    for form_freq, forms in _PERIOD_FORMS.items():
        if fields := _fields(texts, forms):
            return numbered(fields["year"], fields["part"], form_freq, iso)
    return None


def _school_years(texts: list[str], freq: str | None) -> Dates | None:
    """2009-10, 2010-11: each a year and the next, unless they may be months."""
    if not (fields := _fields(texts, _TWO_YEARS)):
        return None
    year, end = fields["year"], fields["part"]
    if not ((end == year + 1) | (end == (year + 1) % 100)).all():
        return None
    expects_months = len(texts) == 1 if freq is None else freq != "Y"
    if expects_months and _fields(texts, _PERIOD_FORMS["M"]) and end.max() <= 12:
        return None
    return split_years(year)


def _text_days(texts: list[str], forms: tuple[str, ...]) -> Dates | None:
    fields = _fields(texts, forms)
    return (
        days(*(fields[k] for k in ("year", "part", "day", "clock"))) if fields else None
    )


def _either_order(texts: list[str], name: str, day_first: bool | None) -> Dates | None:
    by_day = _text_days(texts, _DAY_FIRST)
    by_month = _text_days(texts, _MONTH_FIRST)
    if by_day and by_month and day_first is None:
        if np.array_equal(by_day.first, by_month.first):
            return by_day
        raise DataError(
            f"The dates in {name} ({some(texts, 3)}) could have the day or the month "
            f"first. Convert them with pd.to_datetime(data[{name!r}], dayfirst=True), "
            "or with dayfirst=False if the month comes first."
        )
    if by_day and (day_first or not by_month):
        return replace(by_day, day_first=True)
    return by_month and replace(by_month, day_first=False)
