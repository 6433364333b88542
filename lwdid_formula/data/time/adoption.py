"""The gvar= column: where each unit's first treated period lies on the timeline."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.labels import NEVER_CODES, POSSIBLE_NEVER_CODES, label_text, spelling
from ..._utils.notes import Notes, some
from ...errors import DataError
from ...formula import Spec
from ..columns import factorize, read_numbers
from ..layout import Layout
from .calendar import (
    DAY,
    EASTERN_MIDNIGHTS,
    FISCAL_NAMES,
    MONTHS_IN,
    SPLIT_YEARS,
    Dates,
    Leeway,
    calendar_periods,
    nearest_midnight,
    numbered,
    position_in,
    years,
)
from .integer_dates import packed_days, packed_school_years, year_and_part
from .read import time_numbers
from .text_dates import is_date, read_dates
from .timeline import Timeline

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


def _cohort_numbers(labels: pd.Index, line: Timeline) -> tuple[Floats, Bools]:
    """The labels as numbers, and which of them are not numbers."""
    if labels.dtype.kind == "m":
        return labels.total_seconds().to_numpy(), np.zeros(len(labels), dtype=bool)
    if line.prefix:
        labels = pd.Index(map(spelling, labels)).str.removeprefix(line.prefix.lower())
    values, is_text = time_numbers(labels)
    if line.categories is None:
        return values, is_text
    rank = {spelling(label): at for at, label in enumerate(line.categories, 1)}
    ranks = np.array([rank.get(spelling(label), np.nan) for label in labels])
    is_never = np.isin(values, [np.inf, *POSSIBLE_NEVER_CODES])
    return np.where(is_never, np.inf, ranks), np.isnan(ranks) & ~is_never


def _on_calendar_if_needed(line: Timeline, cohorts: pd.Index) -> Timeline:
    """Time in whole years meets cohorts given as dates."""
    are_years = line.anchor[0] >= 1_000 and line.anchor[-1] <= 3_000
    if line.is_calendar or not are_years or line.freq not in (None, "Y"):
        return line
    is_text = _cohort_numbers(cohorts, line)[1]
    if not any(re.search(r"\d{4}", str(label)) for label in cohorts[is_text]):
        return line
    dates = years(line.anchor.astype(np.int64))
    dated = Timeline.of_periods(line.labels, dates, line.name, None)
    return replace(dated, prefix=line.prefix, name=line.name)


def _place(labels: pd.Index, is_never: Bools, line: Timeline, name: str) -> Places:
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
    values, is_text = _cohort_numbers(labels, line)
    if (chosen := left & is_text).any():
        dates = _read_text(labels[chosen], line, name)
        is_zoned = getattr(labels, "tz", None) is not None
        _put_dates(places, chosen, dates, line, name, is_zoned)
    chosen = left & ~is_text & (values != np.inf)
    if line.is_calendar:
        _place_numbers(places, chosen, labels, values, line, name)
    else:
        places.put(chosen, values[chosen], values[chosen])
    return places


def sides(label: object, line: Timeline) -> Ints | None:
    """-1 for the periods before a user's label, 0 for those it names, 1 for the rest.

    Whatever would do as a cohort in gvar= will do here, and a year or quarter names
    all the periods within it. None if the label is no time, or on another calendar.
    """
    if isinstance(label, bool | np.bool_) or not pd.api.types.is_scalar(label):
        return None
    labels = pd.Index([label])
    if (column := line.columns_of(labels)[0]) >= 0:
        return np.sign(np.arange(len(line.labels)) - column)
    line = _on_calendar_if_needed(line, labels)
    try:
        at = _place(labels, np.asarray(labels.isna()), line, "")
    except DataError:
        return None
    start = np.searchsorted(line.last, [at.earliest[0], at.latest[0]])
    if not np.isfinite(at.first[0]) or start[0] != start[1]:
        return None
    return (line.first > at.last[0]).astype(int) - (line.last < at.first[0])


def _spelled_as_periods(labels: pd.Index, line: Timeline) -> Bools:
    """2015Q1 beside fiscal Periods is a fiscal quarter, even if the panel lacks it."""
    form = _PERIOD_TEXT.get(line.freq or "")
    if form is None or not _has_fiscal_periods(line):
        return np.zeros(len(labels), dtype=bool)
    texts = map(spelling, labels)
    return np.array([bool(form.fullmatch(t)) and t != "9999" for t in texts], bool)


def _has_fiscal_periods(line: Timeline) -> bool:
    are_periods = isinstance(line.labels, pd.PeriodIndex) and line.freq in _PERIOD_TEXT
    return are_periods and not line.labels.freqstr.endswith("DEC")


def _place_numbers(
    places: Places,
    chosen: Bools,
    labels: pd.Index,
    values: Floats,
    line: Timeline,
    name: str,
) -> None:
    for at in np.flatnonzero(chosen):
        value = values[at]
        number = np.array([int(value) if abs(value) < 2**62 else -1])
        dates = line.decoder(number) if line.decoder and value == number[0] else None
        if dates is None and value in POSSIBLE_NEVER_CODES:
            continue
        if dates is None and value == number[0]:
            dates = _number_as_date(number, line)
        if dates is None:
            raise _unreadable(labels[at : at + 1], line, name)
        _put_dates(places, np.arange(len(labels)) == at, dates, line, name)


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


def _read_text(labels: pd.Index, line: Timeline, name: str) -> Dates:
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
        name,
        line.freq,
        day_first=line.day_first,
        iso=_follows_iso(line),
    )
    if dates is None:
        odd = [not is_date(label) for label in labels]
        raise _unreadable(labels[odd] if any(odd) else labels, line, name)
    if not line.is_calendar:
        raise _unreadable(labels, line, name)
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
    name: str,
    is_zoned: bool = False,
) -> None:
    places.put(chosen, dates.first, dates.last)
    of_time = _leeway_of_time(line, dates, is_zoned)
    of_cohorts = None if line.stata_weeks else dates.leeway
    if of_time is of_cohorts:
        return
    back, forward = 0, 0
    if of_cohorts is not None:
        back, forward = of_cohorts.earlier, of_cohorts.later
        places.doubt = f"{name} {of_cohorts.reason}"
    if of_time is not None:
        back, forward = back + of_time.later, forward + of_time.earlier
        places.doubt = f"{line.name} {of_time.reason}"
    places.earliest[chosen] = dates.first - back
    if forward:
        places.latest[chosen] = dates.last + forward


def _leeway_of_time(line: Timeline, cohorts: Dates, is_zoned: bool) -> Leeway | None:
    if line.leeway is not None:
        return None if is_zoned and line.leeway is EASTERN_MIDNIGHTS else line.leeway
    if _has_fiscal_periods(line):
        return FISCAL_NAMES if cohorts.freq == line.freq else None
    sounds_fiscal = _FISCAL.search(line.name) or _FISCAL.search(line.prefix.strip())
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
            f"The cohorts in {spec.gvar} ({some(labels[coarse], 3)}) "
            f"each cover several periods of {spec.time}, so it is unclear when "
            f"treatment began. Write them as {spec.time} is written "
            f"({label_text(line.labels[-1])}), or leave "
            "gvar= out to take the timing from the treatment."
        )


def _unreadable(labels: pd.Index, line: Timeline, name: str) -> DataError:
    shown = [repr(label_text(label)) for label in labels]
    # A word is more likely than 2008* to be the code.
    code = min(shown, key=lambda text: any(map(str.isdigit, text)))
    return DataError(
        f"{name} holds {some(shown, 3)}, which cannot be placed among the "
        f"periods of {line.name} ({label_text(line.labels[0])} to "
        f"{label_text(line.labels[-1])}). Write both columns alike; if this is the "
        f"code for never treated, say never={code}."
    )


# for never=, when 0 is a period like any other
_MISSING_WORDS = ("missing", "nan", "na", ".", "inf")


@dataclass(frozen=True)
class Adoption:
    """One entry a unit. A column equal to the number of periods means never treated.

    Where the stated cohort leaves a choice, the treatment term makes it: between
    `column` and `as_period` for a code such as 0, and otherwise from `earliest` to
    `latest`.
    """

    stated: pd.Series  # as the user wrote it
    column: Ints
    as_period: Ints
    earliest: Ints
    latest: Ints
    is_never_code: Bools  # as opposed to a date after the last period
    is_read_as_code: Bools  # although it could be a period before the panel
    is_unclear_code: Bools  # 0 or 9999, which may also be a time within the panel
    is_nines_period: Bools  # 99 or 999, which is one of the periods
    is_on_other_calendar: Bools
    is_between: Bools  # two periods
    is_within: Bools  # a period, after its start
    # from the period before `column` to an adoption that is in no period; else infinite
    steps_after: Floats
    doubt: str  # why the calendars may differ


def read_adoption(layout: Layout, spec: Spec, notes: Notes) -> Adoption:
    stated = _stated_cohorts(layout, str(spec.gvar))
    codes, labels = factorize(stated, str(spec.gvar))
    line = _on_calendar_if_needed(layout.timeline, labels)
    values = _cohort_numbers(labels, line)[0]
    is_declared = _is_declared_never(labels, values, spec, notes)
    places = _place(labels, is_declared, line, str(spec.gvar))
    _refuse_coarse(labels, places, line, spec)

    n_periods, labelled = len(line.labels), line.columns_of(labels)
    is_label = (labelled >= 0) & ~is_declared
    as_period = np.where(is_label, labelled, np.searchsorted(line.last, places.first))
    is_code, is_unclear = _never_codes(values, is_label, places, line, spec)
    is_never_code = is_code | (places.first == np.inf)
    column = np.where(is_code, n_periods, as_period)

    is_exact = is_label | is_never_code
    start = line.first[np.minimum(column, n_periods - 1)]
    is_between = ~is_exact & (column > 0) & (places.last < start)
    is_inside = ~is_exact & line.is_calendar & (column < n_periods)
    is_within = is_inside & (places.first > start) & ~np.isin(places.first, line.anchor)
    earliest = np.where(is_exact, column, np.searchsorted(line.last, places.earliest))
    latest = np.where(is_exact, column, np.searchsorted(line.last, places.latest))
    is_after = is_between | (column == n_periods) & ~is_never_code

    def by_unit(by_label: np.ndarray, if_blank: float) -> np.ndarray:
        return np.append(by_label, np.array(if_blank, by_label.dtype))[codes]

    return Adoption(
        stated=stated,
        column=by_unit(column, n_periods),
        as_period=by_unit(as_period, n_periods),
        earliest=by_unit(earliest, n_periods),
        latest=by_unit(np.maximum(latest, column + is_within), n_periods),
        is_never_code=by_unit(is_never_code, True),
        is_read_as_code=by_unit(is_code & (values != _usual_code(spec)), False),
        is_unclear_code=by_unit(is_unclear, False),
        is_nines_period=by_unit(is_label & _is_nines(values), False),
        is_on_other_calendar=by_unit(earliest != latest, False),
        is_between=by_unit(is_between, False),
        is_within=by_unit(is_within, False),
        steps_after=by_unit(_steps_after(places, is_after, column, line), np.inf),
        doubt=places.doubt,
    )


def _stated_cohorts(layout: Layout, name: str) -> pd.Series:
    column = layout.column(name)
    if column.dtype.kind == "b":
        raise DataError(
            f"{name} is true or false, but gvar= must be the first treated period. An "
            "indicator of being treated goes right after the ~."
        )
    stated, varies = layout.per_unit(column, name, missing_text=True)
    if varies.any():
        raise DataError(
            f"{name} varies within {layout.name_units(varies)}, but gvar= is a unit's "
            "first treated period, the same in all its rows. Leave gvar= out to take "
            "the timing from an indicator of being treated now, or correct it. If "
            "these units moved between places with different cohorts, you can also "
            "drop them."
        )
    return stated


def _is_declared_never(
    labels: pd.Index, values: Floats, spec: Spec, notes: Notes
) -> Bools:
    """The labels that never= names."""
    if spec.never is None:
        return np.zeros(len(labels), dtype=bool)
    code = spelling(spec.never)
    matches = np.array([spelling(label) == code for label in labels], dtype=bool)
    matches |= values == read_numbers(pd.Index([code]))[0][0]
    if not matches.any() and code not in _MISSING_WORDS:
        notes.add("idle-never", f"No unit has never={spec.never} in {spec.gvar}.")
    return matches


def _never_codes(
    values: Floats, is_label: Bools, places: Places, line: Timeline, spec: Spec
) -> tuple[Bools, Bools]:
    """The customary codes for never treated; and those that may be a time instead."""
    is_zero = values == 0
    is_nines = _is_nines(values) & ~is_label
    in_range = (places.last >= line.first[0]) & (places.first <= line.last[-1])
    span = line.last[-1] - line.first[0]
    # 99 may be 1999, but 9999 long before the panel is no date of adoption.
    long_before = is_nines & (places.first < line.first[0] - span)
    is_code = np.isin(values, NEVER_CODES) & ((is_zero & ~in_range) | long_before)
    # Once never= names another code, these are periods.
    is_unclear = (is_zero | is_nines) & in_range & (spec.never is None)
    return is_code | is_unclear, is_unclear


def _is_nines(values: Floats) -> Bools:
    return np.isin(values, POSSIBLE_NEVER_CODES) & (values != 0)


def _usual_code(spec: Spec) -> float:
    """The code for never treated that goes without saying."""
    return 0 if spec.never is None else read_numbers(pd.Index([spec.never]))[0][0]


def _steps_after(places: Places, chosen: Bools, column: Ints, line: Timeline) -> Floats:
    """How many more periods it would take, before `column`, to reach each adoption."""
    after = np.full(len(chosen), np.inf)
    if len(line.labels) < 2 or not chosen.any():
        return after
    first, last = places.first[chosen], places.last[chosen]
    end = line.last[column[chosen] - 1]
    if line.is_calendar and line.freq in MONTHS_IN:
        steps = _months_after(end, first) / (line.step * MONTHS_IN[line.freq])
    elif line.is_calendar and line.freq is not None:
        length = line.step * DAY * (7 if line.freq == "W" else 1)
        steps = (np.minimum((first + last) / 2, first + length / 2) - end) / length
    else:
        length = (line.anchor[-1] - line.anchor[0]) / line.time[-1]
        # Months that are stored as numbers of days differ in length.
        rounding = 0.15 / line.step if line.freq in MONTHS_IN else 1e-9
        steps = (first - end) / length - (0.15 if line.divides_months else rounding)
    after[chosen] = np.maximum(np.ceil(steps), 1)
    return after


def _months_after(ends: Floats, moments: Floats) -> Ints:
    """The calendar months from the last second of periods to moments, rounded up."""
    seconds = np.array([moments, ends + 1], dtype=np.int64)
    month = position_in(seconds, "M")
    into_month = seconds - calendar_periods(month, "M").first
    return month[0] - month[1] + (into_month[0] >= into_month[1])
