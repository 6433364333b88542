"""A user's column, whatever its type, as numbers, as an indicator or as codes."""

from __future__ import annotations

import re
from numbers import Number

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text as label_text
from .._utils.notes import some
from ..errors import DataError
from ..io.missing import MISSING_MARKERS, is_missing_text

UNKNOWN = -1  # in an indicator, and among codes
_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y"), 1),
    **dict.fromkeys(("false", "f", "no", "n"), 0),
}
# 950 and 1.113 may be whole numbers, as much of Europe writes them.
_DOTTED_THOUSANDS = re.compile(r"[-+]?(0|[1-9]\d{0,2}(\.\d{3})*)")
_WITH_COMMA = re.compile(r"[-+]?[\d.]*,[\d.,]+")


def is_numeric(column: pd.Series | pd.Index) -> bool:
    return column.dtype.kind in "biuf"


def as_floats(column: pd.Series | pd.Index) -> Floats:
    """A numeric column in float64. It may be the user's memory: never write to it."""
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=np.float64)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def numbers(column: pd.Series, name: str) -> Floats:
    """Any column that holds numbers, also as text or categories, in float64."""
    if is_numeric(column):
        return as_floats(column)
    codes, labels = factorize(column, name)
    values, stray = read_numbers(labels)
    _refuse_unclear_marks(labels[~np.isnan(values) | stray], name)
    if stray.any():
        raise DataError(
            f"{name} must hold numbers, but it holds "
            f"{some(repr(str(label)) for label in labels[stray])}. Correct these "
            "values or make them missing; for a covariate that is a category, write "
            "C(...)."
        )
    return np.append(values, np.nan)[codes]


def _refuse_unclear_marks(labels: pd.Index, name: str) -> None:
    """Text does not say which of the point and the comma sets off decimals."""
    texts = [label.strip() for label in labels.tolist() if isinstance(label, str)]
    unclear = next(filter(_WITH_COMMA.fullmatch, texts), None)
    if unclear is None and all(map(_DOTTED_THOUSANDS.fullmatch, texts)):
        unclear = next((text for text in texts if "." in text), None)
    if unclear is not None:
        raise DataError(
            f"{name} is text, in which the marks of {unclear!r} may set off decimals "
            "or thousands. If decimals follow a point, convert it with "
            "pd.to_numeric(column.str.replace(',', '')). If they follow a comma, use "
            "pd.to_numeric(column.str.replace('.', '').str.replace(',', '.'))."
        )


def read_numbers(labels: pd.Index) -> tuple[Floats, Bools]:
    """Distinct labels as numbers; and which are neither a number nor missing."""
    if is_numeric(labels):
        return as_floats(labels), np.zeros(len(labels), dtype=bool)
    objects = labels.to_numpy(dtype=object)
    if labels.inferred_type == "string" and "_" not in "".join(map(str, objects)):
        try:
            return objects.astype(np.float64), np.zeros(len(labels), dtype=bool)
        except ValueError:
            pass
    values = np.array([_number(label) for label in objects], dtype=np.float64)
    stray = np.isnan(values)
    stray[stray] = [not is_missing_text(label) for label in objects[stray]]
    return values, stray


def _number(label: object) -> float:
    if isinstance(label, str) and "_" in label:  # Python would read 1_2 as 12
        return np.nan
    try:
        return float(label) if isinstance(label, str | Number | np.bool_) else np.nan  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        return np.nan


def indicator(column: pd.Series, name: str, advice: str = "Recode it.") -> Ints:
    """0, 1 or UNKNOWN in int8, from numbers, booleans or yes/no text."""
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        values = column.to_numpy()
        is_one = values == 1
        if np.count_nonzero(is_one) + np.count_nonzero(values == 0) == len(values):
            return is_one.view(np.int8)
    codes, labels = factorize(column, name)
    truth = [_truth(label) for label in labels]
    if None in truth:
        raise DataError(
            f"{name} must be 0 or 1 (or true/false, yes/no), but it takes the values "
            f"{some(labels)}. {advice}".rstrip()
        )
    return np.array([*truth, UNKNOWN], dtype=np.int8)[codes]


def _truth(label: object) -> int | None:
    if is_missing_text(label):
        return UNKNOWN
    number = _number(label)
    return int(number) if number in (0, 1) else _TRUTH.get(str(label).strip().lower())


def factorize(
    column: pd.Series, name: str, missing_text: bool = False
) -> tuple[Ints, pd.Index]:
    """Each row's position among the sorted distinct labels, and those labels.

    The position is UNKNOWN where the value is missing or blank.
    Marks such as NA are missing only under `missing_text`: among ids, NA is Namibia.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2 * len(values):
            return _factorize_compact(
                values.astype(np.intp, copy=False) - low, low, high
            )
    if column.dtype == np.float16:  # which pandas cannot index
        column = column.astype(np.float32)
    if column.dtype == np.float64:  # pandas' wrapping would take most of the time
        codes, values = pd.factorize(column.to_numpy(), sort=True)
        return codes, pd.Index(values)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, ValueError, NotImplementedError):
        raise DataError(
            f"{name} holds lists or other compound values; it needs one value a row."
        ) from None
    labels = _plain(distinct)
    order = _sorted_order(labels)
    order = order[~_is_blank(labels, missing_text)[order]]
    if np.array_equal(order, np.arange(len(labels))):
        return codes, labels
    rank = np.full(len(labels) + 1, UNKNOWN)
    rank[order] = np.arange(len(order))
    return rank[codes], labels.take(order)


def category_order(column: pd.Series) -> pd.Index | None:
    """The categories of an ordered categorical column."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return _plain(column.cat.categories) if is_ordered else None


def _factorize_compact(offsets: Ints, low: int, high: int) -> tuple[Ints, pd.Index]:
    """Integers that lie close together index a table, which beats hashing them."""
    present = np.zeros(high - low + 1, dtype=bool)
    present[offsets] = True
    codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
    return codes, pd.Index(np.flatnonzero(present) + low)


def _plain(labels: pd.Index) -> pd.Index:
    """Labels without their categorical, nullable or Arrow wrapping."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if is_numeric(labels) and not isinstance(labels.dtype, np.dtype):
        return pd.Index(labels.to_numpy())
    if isinstance(labels.dtype, pd.ArrowDtype) or labels.dtype == object:
        return pd.Index(labels.tolist(), tupleize_cols=False)
    return labels


def _sorted_order(labels: pd.Index) -> Ints:
    try:
        return labels.argsort()
    except (TypeError, ValueError):
        return labels.map(str).argsort()


def _is_blank(labels: pd.Index, missing_text: bool) -> Bools:
    blank = np.asarray(labels.isna())
    if not is_text(labels):
        return blank
    marks = MISSING_MARKERS if missing_text else {""}
    texts = stripped(labels)
    return blank | np.fromiter(map(marks.__contains__, texts), bool, len(labels))


def is_text(labels: pd.Index) -> bool:
    return labels.dtype == object or labels.inferred_type == "string"


def stripped(labels: pd.Index) -> list[str]:
    return list(map(str.strip, map(str, labels.to_numpy(dtype=object))))
