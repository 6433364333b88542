"""What to tell the user about numbered weeks, which follow several rules."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Ints
from ..._utils.notes import some
from ...errors import DataError
from .calendars import has_week_53, numbered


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
