"""Dates that a file stores as numbers under a display format."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._utils.notes import counted
from .reader import Reading

# For each kind of code, what it counts, and the code of the start of 1970.
_CODES = {
    "tq": ("Q", 40),
    "tm": ("M", 120),
    "td": ("D", 3653),
    "tc": ("ms", 3653 * 86_400_000),
    "sas": ("s", 3653 * 86_400),
    "spss": ("s", 141_428 * 86_400),
    "r": ("D", 0),
    "excel": ("D", 25_569),
    "excel1904": ("D", 24_107),
}
_NAT = np.iinfo(np.int64).min


def to_dates(codes: pd.Series, kind: str) -> pd.Series:
    unit, origin = _CODES[kind]
    steps = np.floor(codes.to_numpy("float64", na_value=np.nan)) - origin
    known = np.isfinite(steps)
    ordinals = np.where(known, np.where(known, steps, 0).astype("int64"), _NAT)
    if unit in ("Q", "M"):
        return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=unit), codes.index)
    return pd.Series(ordinals.view(f"datetime64[{unit}]"), codes.index)


def apply_formats(
    frame: pd.DataFrame, formats: Mapping[str, str], reading: Reading
) -> pd.DataFrame:
    """`formats` gives the kind of code in each column of dates."""
    reading.remarks.stata_formats.update(formats)
    frame = reading.blank_missing(frame)
    dates = {name: to_dates(frame[name], kind) for name, kind in formats.items()}
    for name, column in dates.items():
        zero = frame[name] == 0
        if zero.any() and _zero_is_no_date(frame[name], column, dates):
            column = column.mask(zero)
            reading.remarks.note(
                "zero-date",
                f"The date code 0 in column '{name}' "
                f"({counted(int(zero.sum()), 'row')}) was read as no date.",
                name,
            )
        frame[name] = column
    return frame


def _zero_is_no_date(
    codes: pd.Series, column: pd.Series, dates: Mapping[str, pd.Series]
) -> bool:
    """It lies far from the column's other dates, and every column that could be the
    panel's time begins in a later year. Other cases wait for `align_cohorts`.
    """
    distinct = np.unique(codes.dropna())
    gaps = np.diff(distinct)
    if distinct[0] < 0 or not len(gaps) or gaps[0] <= 2 * gaps[1:].max(initial=0):
        return False
    starts = [each.min() for each in dates.values() if each.nunique() > len(distinct)]
    return bool(starts) and all(start.year > column.min().year for start in starts)
