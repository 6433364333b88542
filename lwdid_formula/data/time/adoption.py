"""The gvar= column: each unit's first treated period, and what is unclear about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.notes import Notes
from ...errors import DataError
from ...formula import Spec
from ..columns import factorize, read_numbers
from ..layout import Layout
from .calendars import DAY, MONTHS_IN, calendar_periods, position_in
from .periods import Timeline, spelling
from .placing import ALL_NINES, Places, cohort_numbers, on_calendar_if_needed, place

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
    periods_ahead: Floats  # steps from the last period to a later adoption, or infinity
    doubt: str  # why the calendars may differ


def read_adoption(layout: Layout, spec: Spec, notes: Notes) -> Adoption:
    stated = _stated_cohorts(layout, str(spec.gvar))
    codes, labels = factorize(stated, str(spec.gvar))
    line = on_calendar_if_needed(layout.timeline, labels)
    values = cohort_numbers(labels, line)[0]
    is_declared = _is_declared_never(labels, values, spec, notes)
    places = place(labels, is_declared, line, spec)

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
    is_later = (column == n_periods) & ~is_never_code

    def by_unit(by_label: np.ndarray, if_blank: float) -> np.ndarray:
        return np.append(by_label, np.array(if_blank, by_label.dtype))[codes]

    return Adoption(
        stated=stated,
        column=by_unit(column, n_periods),
        as_period=by_unit(as_period, n_periods),
        earliest=by_unit(earliest, n_periods),
        latest=by_unit(np.maximum(latest, column + is_within), n_periods),
        is_never_code=by_unit(is_never_code, True),
        is_read_as_code=by_unit(is_code & _needs_a_note(values, spec), False),
        is_unclear_code=by_unit(is_unclear, False),
        is_nines_period=by_unit(is_label & np.isin(values, ALL_NINES), False),
        is_on_other_calendar=by_unit(earliest != latest, False),
        is_between=by_unit(is_between, False),
        is_within=by_unit(is_within, False),
        periods_ahead=by_unit(_periods_ahead(places, is_later, line), np.inf),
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
    is_nines = np.isin(values, ALL_NINES) & ~is_label
    in_range = (places.last >= line.first[0]) & (places.first <= line.last[-1])
    span = line.last[-1] - line.first[0]
    # 99 may be 1999, but 9999 long before the panel is no date of adoption.
    long_before = is_nines & (values > 99) & (places.first < line.first[0] - span)
    is_code = (is_zero & ~in_range) | long_before
    # Once never= names another code, these are periods.
    is_unclear = (is_zero | is_nines) & in_range & (spec.never is None)
    return is_code | is_unclear, is_unclear


def _needs_a_note(values: Floats, spec: Spec) -> Bools:
    """A plain 0 for never treated goes without saying."""
    if spec.never is None:
        return values != 0
    return values != read_numbers(pd.Index([spec.never]))[0][0]


def _periods_ahead(places: Places, is_later: Bools, line: Timeline) -> Floats:
    """How many more periods the panel would need in order to reach each adoption."""
    ahead = np.full(len(is_later), np.inf)
    if len(line.labels) < 2 or not is_later.any():
        return ahead
    first, last = places.first[is_later], places.last[is_later]
    distance, step = line.steps(np.arange(len(line.labels)))
    if line.is_calendar and line.freq in MONTHS_IN:
        steps = _months_after(line.last[-1], first) / (step * MONTHS_IN[line.freq])
    elif line.is_calendar and line.freq is not None:
        length = step * DAY * (7 if line.freq == "W" else 1)
        middle = np.minimum((first + last) / 2, first + length / 2)
        steps = (middle - line.last[-1]) / length
    else:
        length = (line.anchor[-1] - line.anchor[0]) / distance[-1]
        # Months that are stored as numbers of days differ in length.
        rounding = 0.15 / step if line.freq in MONTHS_IN else 1e-9
        steps = (first - line.last[-1]) / length - rounding
    ahead[is_later] = np.maximum(np.ceil(steps), 1)
    return ahead


def _months_after(end: float, moments: Floats) -> Ints:
    """The calendar months from the second `end` to each moment, rounded up."""
    seconds = np.append(moments, end + 1).astype(np.int64)
    month = position_in(seconds, "M")
    into_month = seconds - calendar_periods(month, "M").first
    return month[:-1] - month[-1] + (into_month[:-1] >= into_month[-1])
