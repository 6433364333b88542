"""Integers whose digits spell a date, or may: 20104, 201011, 199900, 20100331."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ..columns import stripped
from .calendar import (
    PERIOD_NAMES,
    Dates,
    days,
    doubt_about_weeks,
    numbered,
    refuse_odd_weeks,
    split_years,
    years,
)
from .timeline import Decoder

PLAIN = "If they are ordinary numbers, say freq=D."
_SHORT_DAYS = ("%y%m%d", "%d%m%y", "%m%d%y")
_WIDTH = {"%m%y": 4, "%m%Y": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%j": 7, "%y%j": 5}
_WIDTH |= dict.fromkeys(_SHORT_DAYS, 6)
_YEAR_AND_FEW = re.compile(r"(\d{4})[-/](0?[1-4])")
# The largest gap over the smallest, in a monthly panel that skips two months.
_NEARLY_EVEN = 3.4
_WORKING_DAYS = 6  # the same ratio, with holidays beside a weekend


def are_years(year: Ints) -> bool:
    return bool(year.min() >= 1500 and year.max() <= 2500)


def year_and_part(values: Ints) -> tuple[Ints, Ints]:
    """20104 or 201011, split after the fourth digit."""
    return np.divmod(values, np.where(values < 100_000, 10, 100))


def doubt_few_months(labels: pd.Index, name: str, notes: Notes) -> None:
    """2010-1 to 2010-4, year after year, are more likely quarters than months.

    With a leading zero they are months as ISO 8601 writes them, and get a warning.
    """
    found = [_YEAR_AND_FEW.fullmatch(text) for text in stripped(labels)]
    year, part = ({match[k] for match in found if match} for k in (1, 2))
    if not all(found) or len(year) < 2 or len(part) < 2:
        return
    last = max(map(int, part))
    kind, letter = ("half-years", "h") if last == 2 else ("quarters", "q")
    sentence = (
        f"In {name} ({some(labels, 4)}), the number after the year is never above "
        f"{last}. If these are {kind}, rewrite them, and any cohorts, with "
        f"data[{name!r}].str.replace('[-/]0?', {letter!r}, regex=True). If they are "
        "months, say freq=M."
    )
    if not all(text.startswith("0") for text in part):
        raise DataError(sentence)
    notes.warn("time-doubt", f"{name} was read as months. {sentence}")


def refuse_month_and_short_year(values: Ints, name: str) -> None:
    """1109, 1209, 110, 210. `values` are sorted."""
    is_year_first = set(values % 100) == set(range(1, 13))
    if values[0] > 100 and not is_year_first and _evens_out(values, "%m%y"):
        raise _digits_error(values, name, "%m%y")


def refuse_short_julian_dates(values: Ints, name: str) -> None:
    """10364, 10365, 11001: a year of two digits, and the day of that year."""
    year, day = np.divmod(values, 1000)
    fits = 0 <= year[0] < year[-1] < 100 and day.min() >= 1 and day.max() <= 366
    if not fits or len(values) < 6:
        return
    as_dates = _unevenness(values, "%y%j")
    if as_dates < _WORKING_DAYS and 2 * as_dates < _unevenness(values):
        raise _digits_error(values, name, "%y%j")


def _digits_error(values: Ints, name: str, layout: str) -> DataError:
    digits = f"data[{name!r}].astype('Int64').astype('string')"
    return DataError(
        f"{name} ({some(values, 4)}) looks like dates written as digits, whose "
        "order or distances are wrong as numbers. Convert them, and any cohorts, "
        f"with the format that they have: pd.to_datetime({digits}.str.zfill("
        f"{_WIDTH[layout]}), format={layout!r}). {PLAIN}"
    )


def _unevenness(values: Ints, layout: str | None = None) -> float:
    """The largest gap over the smallest; infinite if the layout does not fit."""
    if layout is not None:
        texts = [str(value).zfill(_WIDTH[layout]) for value in values]
        dates = pd.to_datetime(texts, format=layout, errors="coerce")
        if dates.hasnans or dates.has_duplicates:
            return np.inf
        values = dates.to_numpy("datetime64[D]").astype(np.int64)
    gaps = np.diff(np.sort(values))
    return float(gaps.max() / gaps.min())


def _evens_out(values: Ints, layout: str) -> bool:
    """Whether numbers that are far from evenly spaced are nearly so as dates."""
    is_uneven = len(values) >= 6 and _unevenness(values) >= 4 * _NEARLY_EVEN
    return is_uneven and _unevenness(values, layout) < _NEARLY_EVEN


def refuse_other_dates(values: Ints, name: str) -> None:
    """`values` are sorted, and unevenly spaced."""
    layout = _year_last(values) or _day_of_year(values) or _six_digit_days(values)
    if layout == "%m%Y" and values[-1] // 10_000 == 4:
        column = f"data[{name!r}]"
        raise DataError(
            f"{name} ({some(values, 4)}) looks like quarters followed by years, whose "
            "order is wrong as numbers. Put the year first, in any cohorts too: "
            f"{column} % 10000 * 10 + {column} // 10000. {PLAIN}"
        )
    if layout is not None:
        raise _digits_error(values, name, layout)
    if _are_rounded_days(values):
        raise DataError(
            f"{name} ({some(values, 4)}) looks like year, month and day, but not all "
            "of these days exist; a four-byte float may have rounded them. Correct "
            f"them, or keep the year and month: data[{name!r}] // 100. {PLAIN}"
        )


def _year_last(values: Ints) -> str | None:
    """32010, 31032010 or 3312010."""
    head, year = np.divmod(values, 10_000)
    if year.min() < 1900 or year.max() >= 2100 or head[0] in (0, head[-1]):
        return None
    if head[-1] <= 12:
        return "%m%Y"
    left, right = np.divmod(head, 100)
    # If both fit, the field that changes is more likely to be the month.
    if days(year, left, right) and (np.ptp(right) == 0 or right.max() > 12):
        return "%m%d%Y"
    return "%d%m%Y" if days(year, right, left) else None


def _day_of_year(values: Ints) -> str | None:
    """2010365, 2011001."""
    year, day = np.divmod(values, 1000)
    fits = are_years(year) and day.min() >= 1 and day.max() <= 366
    return "%Y%j" if fits and year[0] < year[-1] else None


def _six_digit_days(values: Ints) -> str | None:
    """100331, 310310 or 033110, unless they are as readily years with their months."""
    year, part = year_and_part(values)
    as_months = are_years(year) and year.max() <= 2100 and part.max() <= 12
    if values[-1] > 99_12_31 or np.ptp(values // 100) == 0:
        return None
    if as_months and np.median(np.diff(12 * year + part)) <= 3:
        return None
    best = min(_SHORT_DAYS, key=lambda layout: _unevenness(values, layout))
    year_first = days(2000 + values // 10_000, values // 100 % 100, values % 100)
    is_likely = (year_first and not as_months) or _evens_out(values, best)
    return best if is_likely else None


def _are_rounded_days(values: Ints) -> bool:
    """A four-byte float rounds 20100101 to 20100100, and 20100131 to 20100132."""
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    fits = are_years(year) and 1 <= month.min() <= month.max() <= 12 and day.max() <= 32
    return bool(fits and np.ptp(values // 100) > 0)


# Those above were too uncertain to read without asking. These are read.


@dataclass(frozen=True)
class Packing:
    meaning: str  # "years and months"
    decoder: Decoder
    caution: str = ""


def find_packing(values: Ints, name: str, freq: str | None) -> Packing | None:
    """How these sorted integers spell dates; None if they are ordinary numbers."""
    if values[-1] <= 2500_00_00 and packed_days(values):
        return Packing("year, month and day", packed_days)
    if _timestamps(values):
        return Packing("dates with a time of day", _timestamps)
    if freq == "D" or values[0] < 0:
        return None
    if freq in (None, "Y") and len(values) > 1 and packed_school_years(values):
        return Packing("school or fiscal years", packed_school_years)
    gaps = np.diff(values)
    if freq is None and (gaps == gaps[:1]).all():
        return None  # evenly spaced, so every reading gives the same distances
    if values[-1] < 10_000:
        refuse_month_and_short_year(values, name)
        return _with_short_year(values, name, freq)
    if freq is None:
        refuse_other_dates(values, name)
    return _with_full_year(values, name, freq)


def packed_days(values: Ints) -> Dates | None:
    """20100331."""
    fits = values.min() >= 1500_01_01 and values.max() <= 9999_12_31
    return days(values // 10_000, values // 100 % 100, values % 100) if fits else None


def _wraps_around(values: Ints, cycle: int) -> int | None:
    """Where sorted values may really begin, if a counter starts again at `cycle`.

    The sign of that is one gap far wider than the rest, which closes when the values
    are put on a circle, as in 0, 1, 2, 97, 98, 99.
    """
    if len(values) < 3 or values[0] < 0 or values[-1] >= cycle:
        return None
    gaps = np.diff(values, append=values[0] + cycle)
    widest = int(gaps.argmax())
    others = np.delete(gaps, widest)
    factor = 3 if others.min() == others.max() else 4
    if widest == len(values) - 1 or gaps[widest] < max(factor * others.max(), 20):
        return None
    return int(values[widest + 1] - gaps[widest] // 2)


def _timestamps(values: Ints) -> Dates | None:
    """2010033114, 201003311430 or 20100331143000."""
    extra = len(str(values.max())) - 8
    if extra not in (2, 4, 6) or not 1900 <= values.max() // 10 ** (extra + 4) < 2100:
        return None
    day, clock = np.divmod(values * 10 ** (6 - extra), 1_000_000)
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    dates = packed_days(day)
    if dates is None or hour.max() > 23 or max(minute.max(), second.max()) > 59:
        return None
    seconds = dates.first + 3600 * hour + 60 * minute + second
    return Dates(seconds, seconds)


def packed_school_years(values: Ints) -> Dates | None:
    """199899, 199900, 200001; or 19992000."""
    base = 100 if values.max() < 1_000_000 else 10_000
    year, end = np.divmod(values, base)
    if not are_years(year) or (end != (year + 1) % base).any():
        return None
    return split_years(year)


def _with_full_year(values: Ints, name: str, freq: str | None) -> Packing | None:
    year, part = year_and_part(values)
    is_padded = values[0] >= 100_000
    # The Iranian and Thai calendars, too, have twelve months a year.
    in_other_era = 1300 <= year[0] <= year[-1] <= 2600 and part.max() <= 12
    has_years = are_years(year) or (is_padded and in_other_era and part.min() > 0)
    if not has_years or part.max() > 53 or (part.min() == 0 and not is_padded):
        return None
    has_one_width = is_padded or values[-1] < 100_000
    if year[0] == year[-1] and has_one_width and (freq is None or part.min() == 0):
        return None  # within one year, the numbers have the right distances
    if freq == "W":
        refuse_odd_weeks(year, part, name)
    guess = freq or _guess_frequency(values, part)
    if guess is None or guess == "Y" or not (dates := numbered(year, part, guess)):
        raise _unclear_parts(values, part, name, freq)
    caution = ""
    if guess == "W":
        caution = doubt_about_weeks(year, part)
    elif part.max() == 2 and year[0] < year[-1]:
        caution = (
            f"has only the first two {PERIOD_NAMES[guess]} of each year. "
            + _count_parts(values, name)
        )
    decoder = partial(_full_year_periods, guess, dates.leeway is None, is_padded)
    return Packing(f"years and {PERIOD_NAMES[guess]}", decoder, caution)


def _full_year_periods(
    freq: str, iso: bool, is_padded: bool, values: Ints
) -> Dates | None:
    # Beside 201202, 20122 may be the second quarter.
    least = 100_000 if is_padded and freq != "Q" else 10_000
    if values.min() < least or values.max() >= 1_000_000:
        return None
    return numbered(*year_and_part(values), freq, iso)


def _guess_frequency(values: Ints, part: Ints) -> str | None:
    has_six_digits = values[-1] >= 100_000
    if part.max() == 4 and (not has_six_digits or len(np.unique(part)) == 4):
        return "Q"
    return "M" if has_six_digits and 4 < part.max() <= 12 else None


def _unclear_parts(values: Ints, part: Ints, name: str, freq: str | None) -> DataError:
    shown = f"{name} ({some(values, 4)})"
    if freq is None and part.min() == 1 and part.max() in (2, 3):
        return DataError(
            f"{shown} looks like years followed by {_parts_name(part)}. "
            f"{_count_parts(values, name)} If they are quarters or months, say "
            f"freq=Q or freq=M. {PLAIN}"
        )
    problem = f"that does not fit freq={freq}" if freq else "it is unclear which"
    if part.min() == 0:
        way_out = "Count the quarters or months from 1, or use dates."
    else:
        way_out = "Say what the last digits count, with freq=Q, freq=M or freq=W."
    return DataError(
        f"{shown} looks like years followed by quarters, months or weeks, but "
        f"{problem}. {way_out} {PLAIN}"
    )


def _parts_name(part: Ints) -> str:
    return "half-years" if part.max() == 2 else "terms"


def _count_parts(values: Ints, name: str) -> str:
    base = 100 if (values % 100 < 4).all() else 10
    part, column = values % base, f"data[{name!r}]"
    return (
        f"If they are {_parts_name(part)}, number them in a row, and any cohorts "
        f"likewise: {part.max()} * ({column} // {base}) + {column} % {base}."
    )


def _with_short_year(values: Ints, name: str, freq: str | None) -> Packing | None:
    """Years of two digits, alone or with a part. They are never read unasked."""
    if freq in (None, "Y") and (pivot := _wraps_around(values, 100)) is not None:
        if freq is None:
            raise DataError(
                f"{name} runs from {values[0]} to {values[values < pivot][-1]} and "
                f"from {values[values > pivot][0]} to {values[-1]}, like two-digit "
                f"years on both sides of 2000. If so, say freq=Y. {PLAIN}"
            )
        return Packing("two-digit years", partial(_short_periods, "Y", 1, pivot))
    as_spans = partial(_short_spans, _pivot(values // 100))
    if freq in (None, "Y") and len(values) >= 3 and as_spans(values):
        return Packing("school or fiscal years", as_spans)
    base = _short_base(values)
    if base is None or freq == "Y":
        return None
    year, part = np.divmod(values, base)
    pivot = _pivot(year)
    if freq == "W":
        refuse_odd_weeks(_in_full(year, pivot), part, name)
    decoder = partial(_short_periods, str(freq), base, pivot)
    if freq is None or not decoder(values):
        raise _unclear_parts(values, part, name, freq)
    caution = doubt_about_weeks(_in_full(year, pivot), part) if freq == "W" else ""
    return Packing(f"two-digit years and {PERIOD_NAMES[freq]}", decoder, caution)


def _short_base(values: Ints) -> int | None:
    """100 for 1011, 1012, 1101; 10 for 103, 104, 111; None for ordinary numbers."""
    if len(values) < 4 or len(np.unique(np.diff(values))) == 1:
        return None
    for base in (100, 10):
        year, part = np.divmod(values, base)
        if year[0] == year[-1] or year[-1] > 99 or part.min() < 1:
            continue
        if base == 10 and part.max() in (2, 4) and len(values) > 4:
            return base
        # 1950, 2001, 2002 are years; so weeks must reach the end of theirs.
        ends_in_weeks = 51 <= part.max() <= 53 and (year[0], year[-1]) != (19, 20)
        if base == 100 and (part.max() <= 12 or ends_in_weeks):
            return base
    return None


def _pivot(year: Ints) -> int:
    """The two-digit year from which on the century is taken to be the twentieth."""
    distinct = np.unique(year)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    widest = int(gaps.argmax())
    if widest < len(distinct) - 1:
        return int(distinct[widest] + gaps[widest] // 2)
    return max(int(distinct[-1]) + 10, 69) if distinct[0] < 50 else 40


def _in_full(year: Ints, pivot: int) -> Ints:
    return year + np.where(year < pivot, 2000, 1900)


def _short_periods(freq: str, base: int, pivot: int, values: Ints) -> Dates | None:
    year, part = np.divmod(values, base)
    if year.min() < 0 or year.max() > 99:
        return None
    year = _in_full(year, pivot)
    return years(year) if freq == "Y" else numbered(year, part, freq)


def _short_spans(pivot: int, values: Ints) -> Dates | None:
    """9899, 9900, 0001, 0102."""
    year, end = np.divmod(values, 100)
    if year.max() > 99 or (end != (year + 1) % 100).any():
        return None
    return split_years(_in_full(year, pivot))
