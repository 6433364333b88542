"""The gvar= column: each unit's date of adoption, placed on the timeline."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ...formula import Spec
from ..columns import factorize, read_numbers
from ..layout import Layout
from .dates import (
    Dates,
    calendar_periods,
    numbered,
    packed_days,
    read_dates,
    year_and_part,
)
from .timeline import Timeline

# for never=, when 0 is a period like any other
_MISSING_WORDS = ("missing", "nan", "na", ".", "inf")
_ALL_NINES = [10**digits - 1 for digits in range(2, 10)]


@dataclass(frozen=True)
class Adoption:
    """One entry a unit. A column equal to the number of periods means never treated."""

    stated: pd.Series  # as the user wrote it
    column: Ints
    # differs for a cohort of 0 and for a date within a period; the treatment decides
    other_reading: Ints
    is_zero: Bools
    is_never_code: Bools  # as opposed to a date after the last period
    is_between: Bools  # two periods
    is_within: Bools  # a period, after its start
    zero_is_unclear: bool


def read_adoption(layout: Layout, spec: Spec, notes: Notes) -> Adoption:
    stated = _stated_cohorts(layout, str(spec.gvar))
    codes, labels = factorize(stated, str(spec.gvar))
    line = _on_calendar_if_needed(layout.timeline, labels)
    first, last, is_zero = _place(labels, line, spec, notes)
    n_periods = len(line.labels)
    column = np.searchsorted(line.last, first)
    start = line.first[np.minimum(column, n_periods - 1)]
    is_between = (column > 0) & (last < start) & ~is_zero
    is_within = (
        line.is_calendar
        & (column < n_periods)
        & (first > start)
        & ~np.isin(first, line.anchor)
    )
    other_reading = column + is_within
    zero_is_period = bool(
        is_zero.any() and not line.is_calendar and line.first[0] <= 0 <= line.last[-1]
    )
    # once never= names another code, 0 is a period
    if not (zero_is_period and spec.never is not None):
        column[is_zero] = n_periods
    return Adoption(
        stated=stated,
        column=column[codes],
        other_reading=other_reading[codes],
        is_zero=is_zero[codes],
        is_never_code=((first == np.inf) | (is_zero & (column == n_periods)))[codes],
        is_between=is_between[codes],
        is_within=is_within[codes],
        zero_is_unclear=zero_is_period and spec.never is None,
    )


def _stated_cohorts(layout: Layout, name: str) -> pd.Series:
    column = layout.column(name)
    if column.dtype.kind == "b":
        raise DataError(
            f"{name} is true or false, but gvar= must be the first treated period."
        )
    stated, varies = layout.per_unit(column, name, missing_text=True)
    if varies.any():
        raise DataError(
            f"{name} varies within {layout.name_units(varies)}. gvar= is a unit's "
            "first treated period, the same in all its rows. Correct it, or leave "
            "gvar= out to take the timing from the treatment."
        )
    return stated


def _place(
    labels: pd.Index, line: Timeline, spec: Spec, notes: Notes
) -> tuple[Floats, Floats, Bools]:
    """Each label's start and end on the timeline, and whether it is 0; then an entry
    for the missing.
    """
    values, is_text = _as_numbers(labels, line)
    is_code = _is_never_code(labels, values, spec, notes) | (values == np.inf)
    is_zero = (values == 0) & ~is_code
    dated = ~is_code & ~(is_zero & line.is_calendar)
    first, last = np.full((2, len(labels)), np.inf)
    if (chosen := dated & ~is_text).any():
        first[chosen], last[chosen] = _place_numbers(
            labels[chosen], values[chosen], line, spec
        )
    if (chosen := dated & is_text).any():
        first[chosen], last[chosen] = _place_dates(labels[chosen], line, spec)
    _refuse_coarse(labels, first, last, line, spec)
    return np.append(first, np.inf), np.append(last, np.inf), np.append(is_zero, False)


def _as_numbers(labels: pd.Index, line: Timeline) -> tuple[Floats, Bools]:
    if labels.dtype.kind == "m":
        return labels.total_seconds().to_numpy(), np.zeros(len(labels), dtype=bool)
    if line.prefix:
        labels = pd.Index(
            [str(label).strip().removeprefix(line.prefix) for label in labels]
        )
    return read_numbers(labels)


def _is_never_code(labels: pd.Index, values: Floats, spec: Spec, notes: Notes) -> Bools:
    if spec.never is None:
        return np.zeros(len(labels), dtype=bool)
    code = spec.never.strip().lower()
    spellings = (code, f"{code} 00:00:00", code.removesuffix(" 00:00:00"))
    matches = np.array(
        [str(label).strip().lower() in spellings for label in labels], dtype=bool
    )
    matches |= values == read_numbers(pd.Index([code]))[0][0]
    if not matches.any() and code not in _MISSING_WORDS:
        notes.add("idle-never", f"No unit has never={spec.never} in {spec.gvar}.")
    return matches


def _place_numbers(
    labels: pd.Index, values: Floats, line: Timeline, spec: Spec
) -> tuple[Floats, Floats]:
    if not line.is_calendar:
        return values, values
    first, last = np.full((2, len(values)), np.inf)
    for at in np.flatnonzero(~np.isin(values, _ALL_NINES)):
        dates = _number_as_date(values[at], line)
        if dates is None:
            raise _unreadable(labels[at : at + 1], line, spec)
        first[at], last[at] = dates.first[0], dates.last[0]
    return first, last


def _number_as_date(value: float, line: Timeline) -> Dates | None:
    """2010, 20104, 201011 or 20101130."""
    if not 1_000 <= value < 10**8 or value % 1:
        return None
    number = np.array([int(value)])
    if value < 10_000:
        return calendar_periods(number - 1970, "Y")
    if value >= 1_000_000:
        return packed_days(number)
    # Beside months, 20122 is February only if time is written so too; otherwise it may
    # be a quarter.
    time_is_unpadded = bool((read_numbers(line.labels)[0] < 100_000).any())
    if line.freq == "Q" or (
        line.freq in ("M", "W") and (value >= 100_000 or time_is_unpadded)
    ):
        return numbered(*year_and_part(number), line.freq)
    return None


def _place_dates(labels: pd.Index, line: Timeline, spec: Spec) -> tuple[Floats, Floats]:
    dates = read_dates(
        _in_zone_of(labels, line.labels), str(spec.gvar), line.freq, line.day_first
    )
    if dates is None:
        odd = [
            read_dates(pd.Index([str(label)]), "", None, day_first=True) is None
            for label in labels
        ]
        raise _unreadable(labels[odd] if any(odd) else labels, line, spec)
    if not line.is_calendar:
        raise _unreadable(labels, line, spec)
    shift = line.shift if dates.position is None else 0
    return dates.first + shift, dates.last + shift


def _on_calendar_if_needed(line: Timeline, cohorts: pd.Index) -> Timeline:
    """Time in whole years meets cohorts given as dates."""
    are_years = (
        line.anchor[0] >= 1_000
        and line.anchor[-1] <= 3_000
        and line.freq in (None, "Y")
    )
    if line.is_calendar or not are_years:
        return line
    is_text = _as_numbers(cohorts, line)[1]
    if not any(re.search(r"\d{4}", str(label)) for label in cohorts[is_text]):
        return line
    years = calendar_periods(line.anchor.astype(np.int64) - 1970, "Y")
    return replace(
        line,
        first=years.first,
        anchor=years.first,
        last=years.last,
        freq="Y",
        is_calendar=True,
    )


def _in_zone_of(labels: pd.Index, periods: pd.Index) -> pd.Index:
    """Dates at midnight are the same dates in any zone; other instants move to the time
    column's.
    """
    zone = getattr(periods, "tz", None)
    if zone is None or getattr(labels, "tz", None) is None:
        return labels
    are_dates = (labels == labels.normalize()).all() and not labels.isin(periods).any()
    return labels if are_dates else labels.tz_convert(zone)


def _refuse_coarse(
    labels: pd.Index, first: Floats, last: Floats, line: Timeline, spec: Spec
) -> None:
    coarse = (
        np.searchsorted(line.anchor, last, "right")
        - np.searchsorted(line.anchor, first)
        > 1
    )
    if coarse.any():
        raise DataError(
            f"The cohorts in {spec.gvar} ({some(labels[coarse], 3)}) each cover "
            f"several periods of {spec.time}, so it is unclear when treatment began. "
            f"Write them as {spec.time} is written ({line.labels[-1]}), or leave "
            "gvar= out to take the timing from the treatment."
        )


def _unreadable(labels: pd.Index, line: Timeline, spec: Spec) -> DataError:
    return DataError(
        f"{spec.gvar} holds {some((repr(str(label)) for label in labels), 3)}, which "
        f"cannot be placed among the periods of {spec.time} ({line.labels[0]} to "
        f"{line.labels[-1]}). Write both columns alike; if this is the code for never "
        f"treated, say never={str(labels[0])!r}."
    )
