"""Labels that may spell dates, in a way too uncertain to read without asking."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ..columns import stripped
from .calendars import days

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
    pairs = [match.groups() for match in found if match]
    if len(pairs) < len(labels):
        return
    year, part = map(set, zip(*pairs, strict=True))
    if len(year) < 2 or len(part) < 2:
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
    if len(values) < 6 or _unevenness(values) < 4 * _NEARLY_EVEN:
        return False
    return _unevenness(values, layout) < _NEARLY_EVEN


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
