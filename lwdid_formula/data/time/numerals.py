"""Time given as numbers: counts, fractions of a year, and dates in disguise."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ..columns import is_text, read_numbers, stripped
from .calendars import DAY, MONTH_DAYS, MONTHS_IN, PERIOD_NAMES
from .lookalikes import refuse_short_julian_dates
from .moments import from_dates
from .packed import find_packing
from .periods import Timeline

_ROUNDING = 0.011  # of a fractional year written with two decimals
_SHORTEST_MONTH = 26  # days, between two last working days
_JOINED = re.compile(r"\d{4}(_\d+)+")
_TICKS_A_DAY = {"ns": DAY * 10**9, "us": DAY * 10**6, "ms": DAY * 10**3, "s": DAY}


def time_numbers(labels: pd.Index) -> tuple[Floats, Bools]:
    """As `read_numbers`, and 2010_03 is 201003."""
    if is_text(labels) and any(map(_JOINED.fullmatch, texts := stripped(labels))):
        labels = pd.Index([text.replace("_", "") for text in texts])
    return read_numbers(labels)


def from_numbers(
    labels: pd.Index, values: Floats, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if not (np.abs(values) < 2**62).all():
        raise _enormous(name)
    if (values % 1).any():
        return _from_fractions(labels, values, name, freq, notes)
    whole = values.astype(np.int64)
    labels = pd.Index(whole) if labels.dtype.kind == "f" else labels
    return from_integers(labels, whole, name, freq, notes)


def from_integers(
    labels: pd.Index, values: Ints, name: str, freq: str | None, notes: Notes
) -> Timeline:
    if int(values.max()) - int(values.min()) >= 2**63:
        raise _enormous(name)
    line = Timeline.of_numbers(labels, values, freq)
    # Day numbers of five digits often look like a year and a quarter.
    if values.max() < 100_000:
        if freq is None:
            refuse_short_julian_dates(np.unique(values).astype(np.int64), name)
        found = as_serial_dates(line, name, notes) or _unpacked(
            line, values, name, notes
        )
    else:
        found = _unpacked(line, values, name, notes) or as_serial_dates(
            line, name, notes
        )
    if found is None and freq not in (None, "D"):
        _check_count(values, name, str(freq), notes)
    return found or line


def _unpacked(
    plain: Timeline, values: Ints, name: str, notes: Notes
) -> Timeline | None:
    """The timeline of numbers whose digits spell dates."""
    if values.max() >= 2**62:
        return None
    labels, values = plain.labels, values.astype(np.int64)
    packing = find_packing(np.unique(values), name, plain.freq)
    if packing is None or (dates := packing.decoder(values)) is None:
        return None
    span = f"{labels[dates.first.argmin()]} to {labels[dates.first.argmax()]}"
    notes.add("time-reading", f"{name} was read as {packing.meaning} ({span}).")
    if packing.caution:
        notes.warn("time-doubt", f"{name} {packing.caution}")
    line = from_dates(labels, dates, name, plain.freq, notes)
    return replace(line, decoder=packing.decoder)


def as_serial_dates(line: Timeline, name: str, notes: Notes) -> Timeline | None:
    """Excel's day numbers and Unix times, where they are whole months or days apart."""
    if len(line.position) < 3 or line.freq == "D":
        return None
    if line.position.max() < 2 * _SHORTEST_MONTH:  # too close for three months
        return None
    # A few small numbers, such as 1900, 1928 and 1960, fit months by chance.
    is_weak = len(line.position) < 6 and line.anchor.max() < 3_000
    for ticks in (*_TICKS_A_DAY.values(), 1):
        days = _whole_days(line.position, ticks)
        if days is None:
            continue
        found, position = _in_months(days, line.freq, is_weak)
        if found is None and (line.position % ticks).any():  # summer time, or rounding
            found, position = "D", days
        if found is None or line.freq not in (None, found):
            return None
        notes.add(
            "time-reading",
            f"{name} looks like dates stored as numbers, and was counted in "
            f"{PERIOD_NAMES[found]}; freq=D keeps it plain.",
        )
        return replace(line, position=position, freq=found)
    return None


def _whole_days(position: Ints, ticks: int) -> Ints | None:
    """The positions in days, if each is within about an hour of a day of its own."""
    if position.max() < ticks:
        return None
    exact = position / ticks
    days = np.round(exact).astype(np.int64)
    if np.abs(exact - days).max() > 0.05 or days.max() > 200_000:
        return None
    return days if len(np.unique(days)) == len(days) else None


def _in_months(days: Ints, freq: str | None, exactly: bool) -> tuple[str | None, Ints]:
    """The frequency and the positions, if the days are calendar months apart."""
    gaps = np.diff(np.sort(days))
    months = np.round(days / MONTH_DAYS).astype(np.int64)
    # Gaps of 92 and 182 days share a divisor by chance; a larger one is a step.
    has_step = np.gcd.reduce(gaps) > (1 if exactly else 4)
    errors = days - months * MONTH_DAYS
    is_off = np.abs(errors).max() > 3 if exactly else np.ptp(errors) > 6
    if gaps.min() < _SHORTEST_MONTH or has_step or is_off:
        return None, days
    for found, length in MONTHS_IN.items():
        if freq in (None, found) and not (months % length).any():
            return found, months // length
    return None, days


def _check_count(values: Ints, name: str, freq: str, notes: Notes) -> None:
    """Plain numbers under freq= count periods, which a timestamp does not."""
    if values.max() > 10**8 and len(np.unique(np.diff(np.unique(values)))) > 1:
        days = {unit: values.max() / ticks for unit, ticks in _TICKS_A_DAY.items()}
        unit = next(unit for unit in days if days[unit] > 1000)
        raise DataError(
            f"{name} ({some(values, 2)}) is too large to count {PERIOD_NAMES[freq]}. "
            "If it is Unix time, convert it, and any cohorts, with "
            f"pd.to_datetime(data[{name!r}], unit={unit!r})."
        )
    if freq != "Y":
        notes.add(
            "time-reading",
            f"{name} is a plain number, and was taken to count {PERIOD_NAMES[freq]}, "
            f"as freq={freq} says.",
        )


def _from_fractions(
    labels: pd.Index, values: Floats, name: str, freq: str | None, notes: Notes
) -> Timeline:
    for found in ("Q", "M"):
        per_year = 12 // MONTHS_IN[found]
        position = np.round(values * per_year).astype(np.int64)
        fits = np.abs(values - position / per_year).max() < _ROUNDING
        if fits and freq in (None, found):
            notes.add(
                "time-reading",
                f"The fractions in {name} were read as {PERIOD_NAMES[found]} of a "
                "year.",
            )
            first, last = values - _ROUNDING, values + _ROUNDING
            return Timeline(labels, position, first, values, last, found, False)
    raise DataError(
        f"{name} holds fractions ({some(labels, 4)}) that are neither quarters nor "
        "months of a year. Give the periods as whole numbers, dates, or text such as "
        "2010q4."
    )


def _enormous(name: str) -> DataError:
    return DataError(
        f"{name} holds an infinite or enormous time. Drop those rows, or correct them."
    )
