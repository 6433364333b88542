"""The time and gvar= columns of a file that gave one or both a date format.

The format also turns a cohort of 0 or 9999, meant as "never treated", into a date.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from .._utils.labels import NEVER_CODES
from .._utils.notes import Notes, counted
from ..errors import DataError
from ..formula.spec import Spec
from ..io.files.date_codes import to_dates


def align_cohorts(
    frame: pd.DataFrame, spec: Spec, formats: Mapping[str, str], notes: Notes
) -> tuple[pd.DataFrame, Spec]:
    """Put time and `gvar` on one calendar, and find the cohorts that mean never."""
    if spec.gvar is None or not (
        kind := formats.get(spec.gvar) or formats.get(spec.time)
    ):
        return frame, spec
    time, cohort = frame[spec.time], frame[spec.gvar]
    is_unformatted = (
        _is_number(cohort) and _is_date(time) or _is_number(time) and _is_date(cohort)
    )
    # Stata's `egen` and `generate` drop the format, and so do SAS's assignments.
    if is_unformatted and _holds_codes(time, cohort, kind, spec):
        bare = spec.time if _is_number(time) else spec.gvar
        notes.add(
            "stata-codes",
            f"Column '{bare}' has no date format, and was read in the date codes of "
            f"'{spec.gvar if bare == spec.time else spec.time}'.",
        )
        frame = frame.assign(**{bare: to_dates(frame[bare], kind)})
    elif spec.gvar not in formats or not _is_date(cohort):
        return frame, spec
    never, without_code = _find_never(frame, spec, kind)
    if never.any():
        notes.add(
            "never-code",
            f"In {counted(int(never.sum()), 'row')}, '{spec.gvar}' holds a code for "
            "never treated, not a date.",
        )
    return frame.assign(**{spec.gvar: frame[spec.gvar].mask(never)}), without_code


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_date(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _holds_codes(time: pd.Series, cohort: pd.Series, kind: str, spec: Spec) -> bool:
    """Whether the numeric one of the two holds codes. 1964 is also a day in 1965."""
    pair = [each.dropna().drop_duplicates() for each in (time, cohort)]
    periods, cohorts = (to_dates(x, kind) if _is_number(x) else x for x in pair)
    years, cohort_years = (x if _is_number(x) else x.dt.year for x in pair)
    if periods.dtype.kind != cohorts.dtype.kind:  # the user has converted one since
        return False
    fits_as_codes = _within(cohorts, periods)
    if not fits_as_codes.any() or not _within(cohort_years, years).any():
        return bool(fits_as_codes.any())
    if not cohorts[fits_as_codes].isin(periods).all():
        return False
    raise DataError(
        f"Only one of '{spec.time}' and '{spec.gvar}' has a date format, and the "
        "other may hold years or date codes. Store both as dates, or both as years."
    )


def _within(values: pd.Series, span: pd.Series) -> pd.Series:
    try:
        return values.between(span.min(), span.max())
    except (TypeError, ValueError):  # they are on different calendars
        return pd.Series(False, values.index)


def _find_never(frame: pd.DataFrame, spec: Spec, kind: str) -> tuple[pd.Series, Spec]:
    """The rows whose cohort is a code for never, and `spec` without such a code."""
    time, cohort = frame[spec.time], frame[spec.gvar]
    never = pd.Series(False, cohort.index)
    is_stated = spec.never is not None
    if spec.never is not None and re.fullmatch(r"-?\d{1,15}", spec.never):
        never = cohort == to_dates(pd.Series([int(spec.never)]), kind)[0]
        spec = replace(spec, never=None)
    for code in NEVER_CODES:
        date = to_dates(pd.Series([code]), kind)
        rows = (cohort == date[0]) & ~never
        if not rows.any():
            continue
        if _could_be_adoption(date, time, cohort[~rows & ~never].dropna()):
            rows &= not is_stated and _stays_untreated(frame, spec, rows, code, date[0])
        never |= rows
    return never, spec


def _could_be_adoption(date: pd.Series, time: pd.Series, others: pd.Series) -> bool:
    """Not outside the data's years, nor between periods if every other cohort is
    one.
    """
    if not _is_date(time):
        years = pd.to_numeric(time.astype(str).str.extract(r"(\d{4})")[0])
        return bool(_within(date.dt.year, years).any())
    if not _within(date.dt.year, time.dt.year).any():
        return False
    return bool(date.isin(time).any() or others.empty or not others.isin(time).all())


def _stays_untreated(
    frame: pd.DataFrame, spec: Spec, rows: pd.Series, code: int, date: object
) -> bool:
    treatment = frame.get(spec.treatment.strip("`"))
    if treatment is None or treatment.dtype.kind not in "biuf":
        raise DataError(
            f"A cohort of {code} in '{spec.gvar}' may mean never treated, or the date "
            f"{str(date).removesuffix(' 00:00:00')}, which is within the data: give "
            f"never={code} if it means never, and otherwise never=missing."
        )
    return not (treatment[rows] > 0).any()
