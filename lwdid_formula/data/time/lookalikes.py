"""Integers that may spell dates, in a way too uncertain to read without asking."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Ints
from ..._utils.notes import some
from ...errors import DataError
from .calendars import days

PLAIN = "If they are ordinary numbers, say freq=D."
_WIDTH = {"%m%Y": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%j": 7, "%y%m%d": 6}


def are_years(year: Ints) -> bool:
    return bool(year.min() >= 1500 and year.max() <= 2500)


def year_and_part(values: Ints) -> tuple[Ints, Ints]:
    """20104 or 201011, split after the fourth digit."""
    return np.divmod(values, np.where(values < 100_000, 10, 100))


def refuse_other_dates(values: Ints, name: str) -> None:
    """`values` are sorted, and unevenly spaced."""
    layout = _year_last(values) or _day_of_year(values) or _short_year_first(values)
    if layout is not None:
        digits = f"data[{name!r}].astype('Int64').astype('string')"
        raise DataError(
            f"{name} ({some(values, 4)}) looks like dates written as digits, whose "
            "order or distances are wrong as numbers. Convert them, and any cohorts, "
            f"with the format that they have: pd.to_datetime({digits}.str.zfill("
            f"{_WIDTH[layout]}), format={layout!r}). {PLAIN}"
        )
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


def _short_year_first(values: Ints) -> str | None:
    """100331, unless it is as readily a year with its month, as 201011 is."""
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    if year[-1] > 99 or np.ptp(values // 100) == 0 or not days(2000 + year, month, day):
        return None
    year, part = year_and_part(values)
    as_months = are_years(year) and year.max() <= 2100 and part.max() <= 12
    return None if as_months else "%y%m%d"


def _are_rounded_days(values: Ints) -> bool:
    """A four-byte float rounds 20100101 to 20100100, and 20100131 to 20100132."""
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    fits = are_years(year) and 1 <= month.min() <= month.max() <= 12 and day.max() <= 32
    return bool(fits and np.ptp(values // 100) > 0)
