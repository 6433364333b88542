"""Stata's dates, which are counts from 1960 with a display format, and its habit of 0
for 'never'.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.notes import Notes, counted
from ...errors import DataError
from ...formula.spec import Spec
from .remarks import Remarks

_FORMAT = re.compile(r"%-?(t[cCdmqwh]|d)")
_STEPS_TO_1970 = {"tq": 40, "tm": 120, "td": 3653, "tc": 3653 * 86_400_000}
_NAT = np.iinfo(np.int64).min


def apply_formats(
    frame: pd.DataFrame, formats: Mapping[str, str], remarks: Remarks
) -> pd.DataFrame:
    """Years under %ty are plain numbers already; so stay weeks and half-years, which no
    calendar matches.
    """
    for name, display in formats.items():
        match = _FORMAT.match(display)
        if match is None or frame[name].dtype.kind not in "iuf":
            continue
        kind = "td" if match[1] == "d" else match[1].lower()
        if kind in _STEPS_TO_1970:
            remarks.stata_formats[name] = kind
        else:
            remarks.note(
                "stata-codes",
                f"Column '{name}' keeps Stata's %{kind} codes, which count from 0 in "
                "1960.",
                name,
            )
    codes = blank_zero_dates(
        {name: frame[name] for name in remarks.stata_formats}, remarks
    )
    for name, kind in remarks.stata_formats.items():
        frame[name] = to_dates(codes[name], kind)
    return frame


def to_dates(codes: pd.Series, kind: str) -> pd.Series:
    steps = np.floor(codes.to_numpy("float64", na_value=np.nan)) - _STEPS_TO_1970[kind]
    known = np.isfinite(steps)
    ordinals = np.where(known, np.where(known, steps, 0).astype("int64"), _NAT)
    if kind in ("tq", "tm"):
        return pd.Series(
            pd.PeriodIndex.from_ordinals(ordinals, freq=kind[1].upper()),
            index=codes.index,
        )
    return pd.Series(
        ordinals.view("datetime64[D]" if kind == "td" else "datetime64[ms]"),
        index=codes.index,
    )


def blank_zero_dates(
    codes: Mapping[str, pd.Series], remarks: Remarks
) -> dict[str, pd.Series]:
    """A 0 is no date if the file's calendar, the date column with the most values,
    begins after it.
    """
    if not codes:
        return {}
    calendar = max(codes.values(), key=lambda column: (column.nunique(), column.min()))
    blanked = dict(codes)
    for name, column in codes.items():
        if column.min() == 0 < calendar.min():
            blanked[name] = column.where(column != 0)
            rows = counted(int((column == 0).sum()), "row")
            remarks.note(
                "zero-date",
                f"The date code 0 in column '{name}' ({rows}) was read as no date.",
                name,
            )
    return blanked


def align_cohorts(
    frame: pd.DataFrame, spec: Spec, formats: Mapping[str, str], notes: Notes
) -> tuple[pd.DataFrame, Spec]:
    """Put time and `gvar` on one calendar, and read `never=` as a code, once it is
    known which they are.
    """
    if spec.gvar is None or not (
        kind := formats.get(spec.time) or formats.get(spec.gvar)
    ):
        return frame, spec
    time, cohort = frame[spec.time], frame[spec.gvar]
    if _is_code(time) != _is_code(cohort):  # `egen` and `generate` drop the format.
        bare = spec.time if _is_code(time) else spec.gvar
        time, cohort = (
            to_dates(each, kind) if _is_code(each) else each for each in (time, cohort)
        )
        if time.dtype.kind != cohort.dtype.kind or not _any_within(cohort, time):
            return frame, spec
        notes.add(
            "stata-codes",
            f"Column '{bare}' has no date format, and was read as Stata's %{kind} "
            "codes.",
        )
    elif (
        formats.get(spec.time) != formats.get(spec.gvar)
        or not _is_date(time)
        or not _is_date(cohort)
    ):
        return frame, spec
    dated, spec = _blank_never(frame, spec, time, cohort, kind)
    if blanked := int(cohort.count() - dated.count()):
        notes.add(
            "never-code",
            f"In {counted(blanked, 'row')}, '{spec.gvar}' holds a code for never "
            "treated, not a date.",
        )
    return frame.assign(**{spec.time: time, str(spec.gvar): dated}), spec


def _is_code(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_date(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _any_within(cohort: pd.Series, time: pd.Series) -> bool:
    try:
        return bool(cohort.between(time.min(), time.max()).any())
    # The user has since converted one of them in another way.
    except (TypeError, ValueError):
        return False


def _blank_never(
    frame: pd.DataFrame, spec: Spec, time: pd.Series, cohort: pd.Series, kind: str
) -> tuple[pd.Series, Spec]:
    def date(code: int) -> object:
        return to_dates(pd.Series([code]), kind).iloc[0]

    if spec.never is not None and re.fullmatch(r"-?\d{1,15}", spec.never):
        never, spec = cohort == date(int(spec.never)), replace(spec, never=None)
        zero_is_settled = True
    else:
        never, zero_is_settled = (
            pd.Series(False, index=cohort.index),
            spec.never is not None,
        )
    # Among days or milliseconds, 9999 is not after the last period but long before the
    # first.
    for code in (0, 9999):
        if not _any_within(pd.Series([date(code)]), time):
            never |= cohort == date(code)
    zero = (cohort == date(0)) & ~never
    if zero.any() and not zero_is_settled and _zero_is_never(frame, spec, zero):
        never |= zero
    return cohort.mask(never), spec


def _zero_is_never(frame: pd.DataFrame, spec: Spec, zero: pd.Series) -> bool:
    treatment = frame.get(spec.treatment.strip("`"))
    if treatment is None or treatment.dtype.kind not in "biuf":
        raise DataError(
            f"A cohort of 0 in '{spec.gvar}' may mean never treated or the start of "
            "1960, which is within the data: give never=0 if it means never, and "
            "otherwise never=missing."
        )
    return not (treatment[zero] > 0).any()
