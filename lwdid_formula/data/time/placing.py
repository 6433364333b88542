"""Where the distinct values of the cohort column lie on the timeline."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats
from ..._utils.notes import some
from ...errors import DataError
from ...formula import Spec
from ..columns import label_text
from .calendars import (
    EASTERN_MIDNIGHTS,
    FISCAL_NAMES,
    SPLIT_YEARS,
    Dates,
    Leeway,
    nearest_midnight,
    numbered,
    years,
)
from .dates import is_date, read_dates
from .lookalikes import year_and_part
from .numerals import time_numbers
from .packed import packed_days, packed_school_years
from .periods import Timeline, spelling

ALL_NINES = [10**digits - 1 for digits in range(2, 10)]
_FISCAL = re.compile(r"(?i)fisc|school|academic|^(f|s|a)_?(y|yr|year|q|qtr)_?$")
_PERIOD_TEXT = {"Y": re.compile(r"\d{4}"), "Q": re.compile(r"\d{4}q[1-4]")}


@dataclass
class Places:
    """Each label's start and end on the timeline; infinite if it has none.

    Where time and cohorts follow different calendars, the start may really be as early
    as `earliest` or as late as `latest`, and `doubt` says why.
    """

    first: Floats
    last: Floats
    earliest: Floats
    latest: Floats
    doubt: str = ""

    def put(self, at: Bools | int, first: np.ndarray, last: np.ndarray) -> None:
        self.first[at] = self.earliest[at] = self.latest[at] = first
        self.last[at] = last


def cohort_numbers(labels: pd.Index, line: Timeline) -> tuple[Floats, Bools]:
    """The labels as numbers, and which of them are not numbers."""
    if labels.dtype.kind == "m":
        return labels.total_seconds().to_numpy(), np.zeros(len(labels), dtype=bool)
    if line.prefix:
        prefix = line.prefix.lower()
        labels = pd.Index([spelling(label).removeprefix(prefix) for label in labels])
    values, is_text = time_numbers(labels)
    if line.categories is None:
        return values, is_text
    rank = {spelling(label): at for at, label in enumerate(line.categories, 1)}
    ranks = np.array([rank.get(spelling(label), np.nan) for label in labels])
    is_never = np.isin(values, [0, np.inf, *ALL_NINES])
    return np.where(is_never, np.inf, ranks), np.isnan(ranks) & ~is_never


def on_calendar_if_needed(line: Timeline, cohorts: pd.Index) -> Timeline:
    """Time in whole years meets cohorts given as dates."""
    are_years = line.anchor[0] >= 1_000 and line.anchor[-1] <= 3_000
    if line.is_calendar or not are_years or line.freq not in (None, "Y"):
        return line
    is_text = cohort_numbers(cohorts, line)[1]
    if not any(re.search(r"\d{4}", str(label)) for label in cohorts[is_text]):
        return line
    dates = years(line.anchor.astype(np.int64))
    return replace(
        Timeline.of_periods(line.labels, dates, "", None), prefix=line.prefix
    )


def place(labels: pd.Index, is_never: Bools, line: Timeline, spec: Spec) -> Places:
    """A cohort that is spelled like a period is that period; others must be read."""
    places = Places(*np.full((4, len(labels)), np.inf))
    column = line.columns_of(labels)
    is_label = (column >= 0) & ~is_never
    places.put(is_label, line.first[column[is_label]], line.last[column[is_label]])
    left = ~is_never & ~is_label
    if (chosen := left & _spelled_as_periods(labels, line)).any():
        texts = [spelling(label) for label in labels[chosen]]
        dates = read_dates(pd.PeriodIndex(texts, dtype=line.labels.dtype), "")
        assert dates is not None
        places.put(chosen, dates.first, dates.last)
        left &= ~chosen
    values, is_text = cohort_numbers(labels, line)
    if (chosen := left & is_text).any():
        dates = _read_text(labels[chosen], line, spec)
        is_zoned = getattr(labels, "tz", None) is not None
        _put_dates(places, chosen, dates, line, spec, is_zoned)
    chosen = left & ~is_text & (values != np.inf)
    if line.is_calendar:
        _place_numbers(places, chosen, labels, values, line, spec)
    else:
        places.put(chosen, values[chosen], values[chosen])
    _refuse_coarse(labels, places, line, spec)
    return places


def _spelled_as_periods(labels: pd.Index, line: Timeline) -> Bools:
    """2015Q1 beside fiscal Periods is a fiscal quarter, even if the panel lacks it."""
    form = _PERIOD_TEXT.get(line.freq or "")
    if form is None or not _has_fiscal_periods(line):
        return np.zeros(len(labels), dtype=bool)
    texts = map(spelling, labels)
    return np.array([bool(form.fullmatch(t)) and t != "9999" for t in texts], bool)


def _has_fiscal_periods(line: Timeline) -> bool:
    if not isinstance(line.labels, pd.PeriodIndex) or line.freq not in _PERIOD_TEXT:
        return False
    return not line.labels.freqstr.endswith("DEC")


def _place_numbers(
    places: Places,
    chosen: Bools,
    labels: pd.Index,
    values: Floats,
    line: Timeline,
    spec: Spec,
) -> None:
    for at in np.flatnonzero(chosen):
        value = values[at]
        number = np.array([int(value) if abs(value) < 2**62 else -1])
        dates = line.decoder(number) if line.decoder and value == number[0] else None
        if dates is None and value in (0, *ALL_NINES):
            continue
        if dates is None and value == number[0]:
            dates = _number_as_date(number, line)
        if dates is None:
            raise _unreadable(labels[at : at + 1], line, spec)
        _put_dates(places, np.arange(len(labels)) == at, dates, line, spec)


def _number_as_date(number: np.ndarray, line: Timeline) -> Dates | None:
    """2010, 20104, 201011 or 20101130, beside time that is written otherwise."""
    if not 1_000 <= number[0] < 10**8:
        return None
    if number[0] < 10_000:
        return years(number)
    if line.leeway is SPLIT_YEARS and (dates := packed_school_years(number)):
        return dates
    if number[0] >= 1_000_000:
        return packed_days(number)
    # Beside months or weeks, 20122 may be the second quarter.
    if line.freq == "Q" or (line.freq in ("M", "W") and number[0] >= 100_000):
        return numbered(*year_and_part(number), line.freq, _follows_iso(line))
    return None


def _follows_iso(line: Timeline) -> bool | None:
    if line.stata_weeks:
        return False
    return line.leeway is None if line.is_named and line.freq == "W" else None


def _read_text(labels: pd.Index, line: Timeline, spec: Spec) -> Dates:
    if isinstance(labels, pd.PeriodIndex) and line.freq in _PERIOD_TEXT:
        as_written = line.is_named or isinstance(line.labels, pd.PeriodIndex)
        same_length = labels.freqstr[0].replace("A", "Y") == line.freq
        if as_written and same_length and labels.dtype != line.labels.dtype:
            # A fiscal 2010Q1 is the panel's 2010q1.
            if line.freq == "Y":
                return years(labels.year.to_numpy(np.int64))
            labels = labels.astype(str)
    dates = read_dates(
        _in_zone_of(labels, line.labels),
        str(spec.gvar),
        line.freq,
        day_first=line.day_first,
        iso=_follows_iso(line),
    )
    if dates is None:
        odd = [not is_date(label) for label in labels]
        raise _unreadable(labels[odd] if any(odd) else labels, line, spec)
    if not line.is_calendar:
        raise _unreadable(labels, line, spec)
    if dates.position is not None:
        return dates
    seconds = nearest_midnight(dates.first, line.slack)
    return Dates(seconds, seconds)


def _in_zone_of(labels: pd.Index, periods: pd.Index) -> pd.Index:
    """Midnights are the same dates in any zone; other instants move to time's zone."""
    zone = getattr(periods, "tz", None)
    if zone is None or getattr(labels, "tz", None) is None:
        return labels
    are_dates = (labels == labels.normalize()).all() and not labels.isin(periods).any()
    return labels if are_dates else labels.tz_convert(zone)


def _put_dates(
    places: Places,
    chosen: Bools,
    dates: Dates,
    line: Timeline,
    spec: Spec,
    is_zoned: bool = False,
) -> None:
    places.put(chosen, dates.first, dates.last)
    of_time = _leeway_of_time(line, dates, spec, is_zoned)
    of_cohorts = None if line.stata_weeks else dates.leeway
    if of_time is of_cohorts:
        return
    back, forward = 0, 0
    if of_cohorts is not None:
        back, forward = of_cohorts.earlier, of_cohorts.later
        places.doubt = f"{spec.gvar} {of_cohorts.reason}"
    if of_time is not None:
        back, forward = back + of_time.later, forward + of_time.earlier
        places.doubt = f"{spec.time} {of_time.reason}"
    places.earliest[chosen] = dates.first - back
    if forward:
        places.latest[chosen] = dates.last + forward


def _leeway_of_time(
    line: Timeline, cohorts: Dates, spec: Spec, is_zoned: bool
) -> Leeway | None:
    if line.leeway is not None:
        return None if is_zoned and line.leeway is EASTERN_MIDNIGHTS else line.leeway
    if _has_fiscal_periods(line):
        return FISCAL_NAMES if cohorts.freq == line.freq else None
    sounds_fiscal = _FISCAL.search(spec.time) or _FISCAL.search(line.prefix.strip())
    if line.is_named and line.freq in _PERIOD_TEXT and cohorts.freq != line.freq:
        return FISCAL_NAMES if sounds_fiscal else None
    return None


def _refuse_coarse(
    labels: pd.Index, places: Places, line: Timeline, spec: Spec
) -> None:
    start = np.searchsorted(line.anchor, places.first)
    stop = np.searchsorted(line.anchor, places.last, "right")
    coarse = (stop - start > 1) & (line.columns_of(labels) < 0)
    if coarse.any():
        raise DataError(
            f"The cohorts in {spec.gvar} ({some(map(label_text, labels[coarse]), 3)}) "
            f"each cover several periods of {spec.time}, so it is unclear when "
            f"treatment began. Write them as {spec.time} is written "
            f"({label_text(line.labels[-1])}), or leave "
            "gvar= out to take the timing from the treatment."
        )


def _unreadable(labels: pd.Index, line: Timeline, spec: Spec) -> DataError:
    shown = [repr(str(label).removesuffix(".0")) for label in labels]
    # A word is more likely than 2008* to be the code.
    code = min(shown, key=lambda text: any(map(str.isdigit, text)))
    return DataError(
        f"{spec.gvar} holds {some(shown, 3)}, which cannot be placed among the "
        f"periods of {spec.time} ({label_text(line.labels[0])} to "
        f"{label_text(line.labels[-1])}). Write both columns alike; if this is the "
        f"code for never treated, say never={code}."
    )
