"""A column as an expression sees it: numbers, dates, text or a category."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula.expressions import (
    DateCode,
    Expression,
)
from ..io.files.numbers import resembles_number
from .columns import as_floats, factorize, is_numeric, numbers, read_numbers
from .time.text_dates import date_span, read_dates

CATEGORY_OF_COLUMN = re.compile(r"C\s*\(\s*_input0\s*[,)]")
_WITH_OFFSET = re.compile(r"(?i).*:\d\d(\.\d+)? ?(z|utc|[-+][\d:]+)")


def comparable(column: pd.Series, name: str) -> pd.Series:
    """Numbers, dates or text, with no categories. Integers stay exact."""
    if is_numeric(column) and column.dtype.kind not in "iu":
        return pd.Series(as_floats(column))
    if is_numeric(column):
        return column.reset_index(drop=True)
    codes, labels = factorize(column, name)
    if labels.inferred_type in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    elif labels.inferred_type in ("boolean", "decimal"):
        labels = labels.astype(np.float64)
    elif kind_of(labels) == "text":
        labels = labels.map(str).astype("string")
    return pd.Series(labels.array.take(codes, allow_fill=True))


def as_numbers(text: pd.Series) -> pd.Series:
    """Text as numbers if all of it can be, and otherwise as it is."""
    codes, labels = factorize(text, "")
    values, stray = read_numbers(labels)
    return text if stray.any() else pd.Series(np.append(values, np.nan)[codes])


def kind_of(value: Any) -> str:
    if isinstance(value, pd.Series | pd.Index):
        if value.dtype.kind == "M" or isinstance(value.dtype, pd.PeriodDtype):
            return "date"
        if value.dtype.kind == "m":
            return "duration"
        return "number" if is_numeric(value) else "text"
    if isinstance(value, date | pd.Period | np.datetime64):
        return "date"
    return "text" if isinstance(value, str) else "number"


def operand(
    column: pd.Series, name: str, expression: Expression, notes: Notes | None = None
) -> pd.Series:
    """A column as an expression sees it: with a fresh index, and numbers in float64."""
    as_category = CATEGORY_OF_COLUMN.match(expression.code) is not None
    if is_numeric(column) and not as_category:
        return pd.Series(as_floats(column), copy=False)
    codes, labels = factorize(column, name)
    if not as_category and _holds_numbers(column, labels, expression):
        values = numbers(column, name)
        if notes is not None and expression.is_bare:
            may_be_codes = (
                len(labels) > 2 and not (values[np.isfinite(values)] % 1).any()
            )
            notes.add(
                "text-as-numbers",
                (
                    f"{name} is not stored as numbers but was read as such; C({name}) "
                    "makes it a category."
                ),
                warn=may_be_codes,
            )
        return pd.Series(values)
    if notes is not None and expression.is_bare and _are_amounts(labels):
        notes.warn(
            "numbers-as-categories",
            f"{name} is text, such as {labels[0]!r}, so each of its "
            f"{len(labels):,} values is a category. If they are amounts, convert them "
            f"to numbers. If they are categories, write C({name}).",
        )
    if as_category or expression.is_bare and labels.dtype.kind != "M":
        return pd.Series(_categories(column, codes, labels))
    return pd.Series(labels.array.take(codes, allow_fill=True))


def _holds_numbers(column: pd.Series, labels: pd.Index, expression: Expression) -> bool:
    """Text or categories of mostly numbers are numbers, unless they look like codes."""
    values, stray = read_numbers(labels)
    if (
        np.isnan(values).all()
        or 2 * stray.sum() > len(labels)
        or re.search(r"""['"]|\.str\b""", expression.code)
    ):
        return False
    if not expression.is_bare:
        return True
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool((values[np.isfinite(values)] % 1 != 0).any())
    return not any(
        isinstance(label, str) and re.match(r"0\d", label) for label in labels
    )


def _are_amounts(labels: pd.Index) -> bool:
    """Text such as $114, 12% or 1,5."""
    if len(labels) < 3 or labels.inferred_type != "string":
        return False
    return all(map(resembles_number, labels)) and not all(map(str.isdigit, labels))


def _categories(column: pd.Series, codes: Ints, labels: pd.Index) -> pd.Categorical:
    """formulaic encodes neither nullable nor Arrow text, and would name a level 2.0."""
    is_whole = (
        labels.dtype.kind == "f"
        and (np.abs(labels) < 2**53).all()
        and (labels % 1 == 0).all()
    )
    levels = (labels.astype(np.int64) if is_whole else labels).astype(object)
    values = pd.Categorical.from_codes(codes, levels)
    # the user's first level stays the reference
    if isinstance(column.dtype, pd.CategoricalDtype):
        return values.reorder_categories(
            levels[column.dtype.categories.get_indexer(labels).argsort()]
        )
    return values


# Dates, each of which is the span from its first to its last second on the wall clock.


def span_of(value: Any, zone: Any = None) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """A constant's, or None if it is no date. `zone` is the column's."""
    if isinstance(value, str):
        if not (zone and _WITH_OFFSET.fullmatch(value)) and (span := date_span(value)):
            return span
        with suppress(ValueError, OverflowError):
            value = pd.Timestamp(value) if ":" in value else pd.Period(value)
    if isinstance(value, DateCode):
        value = value.period
    if value is pd.NaT:
        return None
    if isinstance(value, datetime | np.datetime64):
        instant = pd.Timestamp(value)
        if zone and instant.tz:
            instant = instant.tz_convert(zone)
        return instant.tz_localize(None), instant.tz_localize(None)
    if isinstance(value, date):
        value = pd.Period(value, "D")
    return (value.start_time, value.end_time) if isinstance(value, pd.Period) else None


def _spans(values: pd.Series, name: str) -> tuple[Floats, Floats] | None:
    """A column's, in seconds. None if it holds no dates."""
    codes, labels = factorize(values, name, missing_text=True)
    if kind_of(values) == "date" and not len(labels):
        return (np.full(len(codes), np.nan),) * 2
    dates = read_dates(labels, name) if len(labels) else None
    if dates is None:
        return None
    return np.append(dates.first, np.nan)[codes], np.append(dates.last, np.nan)[codes]


def as_dates(
    values: pd.Series, wanted: list, name: str, is_order: bool = False
) -> tuple[Floats, Floats] | None:
    """The column's spans, if it is to be compared with these constants as dates."""
    if kind_of(values) == "text":
        if not is_order and set(wanted) <= set(values.dropna().unique()):
            return None
        # The column comes first, since most text is seen at once to be no date.
        spans = _spans(values, name)
        return spans if spans and span_of(wanted[0]) else None
    return _spans(values, name) if kind_of(values) == "date" else None


def both_as_dates(first: pd.Series, second: pd.Series, *names: str) -> Any:
    kinds = {kind_of(first), kind_of(second)}
    if not kinds <= {"date", "text"}:
        return None
    if all(isinstance(each.dtype, pd.DatetimeTZDtype) for each in (first, second)):
        second = second.dt.tz_convert(first.dt.tz)
    spans = _spans(first, names[0]), _spans(second, names[1])
    if not all(spans) and "date" in kinds:
        raise DataError(
            f"{' and '.join(names)} cannot be compared, since only one holds dates. "
            "Convert the other with pd.to_datetime."
        )
    return spans if all(spans) else None
