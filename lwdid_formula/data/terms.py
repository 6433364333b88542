"""The numbers that the formula's terms give on data.

Factors are evaluated here, under aliases and in float64. formulaic lends its transforms
and encodes categories and bases, and is imported only for those.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..errors import DataError, FormulaError
from ..formula.expressions import (
    MAX_MODEL_COLUMNS,
    Expression,
    UnitSummary,
    plain_reason,
)
from ..formula.scope import Scope
from ..formula.terms import factors
from ..io.files.numbers import resembles_number
from .columns import as_floats, factorize, is_numeric, numbers, read_numbers
from .panel import Covariates

_HANDLES_MISSING = re.compile(
    r"\.(fillna|isna|notna|isnull|notnull|isnan|nan_to_num)\b"
)
_CATEGORY_OF_COLUMN = re.compile(r"C\s*\(\s*_input0\s*[,)]")


def evaluate_outcome(
    frame: pd.DataFrame, expression: str, context: Mapping[str, Any] | None = None
) -> Floats:
    """One float64 a row, which may be NaN or infinite.

    It may be the user's memory: never write to it.
    """
    scope = Scope(frame.columns, context, lambda: expression)
    return numbers(evaluate_rows(frame, scope.expression(expression)), expression)


def evaluate_rows(
    frame: pd.DataFrame, expression: Expression, notes: Notes | None = None
) -> pd.Series:
    """One value a row.

    It is missing wherever a column that it reads is, or `NaN > 0` would pass for False.
    """
    if any(isinstance(source, UnitSummary) for source in expression.inputs.values()):
        raise FormulaError(
            f"{expression.text}: first(), premean(), last() and at() are for "
            "covariates and weights, and do not nest."
        )
    if _CATEGORY_OF_COLUMN.match(expression.code) or expression.is_bare:
        return frame[expression.columns[0]]
    inputs = {
        alias: operand(frame[name], str(name), expression)
        for alias, name in expression.inputs.items()
    }
    known = ~missing_inputs(expression, inputs.values(), len(frame))
    if known.all():
        return _one_column(expression.evaluate(inputs), expression, len(frame))
    complete = {
        alias: values[known].reset_index(drop=True) for alias, values in inputs.items()
    }
    values = _one_column(expression.evaluate(complete), expression, int(known.sum()))
    return pd.Series(
        values.array.take(np.where(known, np.cumsum(known) - 1, -1), allow_fill=True)
    )


def missing_inputs(
    expression: Expression, inputs: Iterable[pd.Series], length: int
) -> Bools:
    missing = np.zeros(length, dtype=bool)
    if not _HANDLES_MISSING.search(expression.code):
        for values in inputs:
            missing |= pd.isna(values.array)
    return missing


def operand(
    column: pd.Series, name: str, expression: Expression, notes: Notes | None = None
) -> pd.Series:
    """A column as an expression sees it: with a fresh index, and numbers in float64."""
    as_category = _CATEGORY_OF_COLUMN.match(expression.code) is not None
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
        or re.search("['\"]", expression.code)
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


def _one_column(values: Any, expression: Expression, length: int) -> pd.Series:
    values = getattr(values, "__wrapped__", values)
    if getattr(values, "shape", None) != (length,):
        raise DataError(
            f"{expression.text} must give exactly one value for each row of the data."
        )
    return values if isinstance(values, pd.Series) else pd.Series(values)


def model_columns(
    terms: Sequence[str], values: Mapping[str, Any], n_units: int
) -> Covariates:
    """The terms' columns, without an intercept, from each factor's value."""
    by_term = [factors(term) for term in terms]
    found = {
        text: _plain_numbers(text, value, n_units) for text, value in values.items()
    }
    plain = {text: column for text, column in found.items() if column is not None}
    if len(plain) < len(values):
        values = {**values, **plain}
        _check_width(by_term, values)
        return _encode(by_term, values, n_units)
    columns = np.ones((n_units, len(terms)))
    with np.errstate(all="ignore"):
        for column, parts in zip(columns.T, by_term, strict=True):
            for part in parts:
                column *= plain[part]
    return Covariates(columns, tuple(terms))


def _plain_numbers(text: str, value: Any, n_units: int) -> Floats | None:
    """One column of numbers, or None for what needs encoding."""
    if isinstance(value, dict):
        return None
    if getattr(value, "shape", ())[:1] != (n_units,):
        raise DataError(f"The covariate {text} must give one value for each unit.")
    if value.ndim > 1 or hasattr(value, "__formulaic_metadata__"):
        return None
    if value.dtype.kind in "mMc":
        raise DataError(
            f"The covariate {text} is neither a number nor a category: convert it, or "
            "use C()."
        )
    return as_floats(pd.Series(value, copy=False)) if is_numeric(value) else None


def _check_width(by_term: list[list[str]], values: Mapping[str, Any]) -> None:
    widths = [math.prod(_width(values[part]) for part in parts) for parts in by_term]
    if sum(widths) > MAX_MODEL_COLUMNS:
        widest = ":".join(by_term[widths.index(max(widths))])
        raise DataError(
            f"The covariates make about {sum(widths):,} columns, {max(widths):,} of "
            f"them from {widest}; the limit is {MAX_MODEL_COLUMNS}. Use coarser "
            "categories. Unit effects are removed already."
        )


def _width(value: Any) -> int:
    if isinstance(value, dict):
        return len(value)
    if value.ndim > 1:
        return value.shape[1]
    is_category = (
        getattr(getattr(value, "__formulaic_metadata__", None), "encoder", None)
        is not None
    )
    return (
        pd.Series(np.asarray(value)).nunique()
        if is_category or not is_numeric(value)
        else 1
    )


def _encode(
    by_term: list[list[str]], values: Mapping[str, Any], n_units: int
) -> Covariates:
    from formulaic import Formula
    from formulaic.errors import DataMismatchWarning

    alias = {text: f"_factor{number}_" for number, text in enumerate(values)}
    text_of = {name: text for text, name in alias.items()}
    # Main effects go first, as formulaic decides which level to leave out from the
    # terms before.
    ordered = sorted(by_term, key=len)
    formula = " + ".join(":".join(alias[part] for part in parts) for parts in ordered)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # a value outside C(x, levels=...)
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = Formula(formula, _ordering="none").get_model_matrix(
                pd.DataFrame(index=range(n_units)),
                context={
                    alias[text]: _encodable(value) for text, value in values.items()
                },
                na_action="ignore",
            )
            columns = np.array(matrix.iloc[:, 1:], dtype=np.float64)
    # formulaic passes on whatever a transform or a contrast raises
    except Exception as error:
        terms = " + ".join(map(":".join, by_term))
        raise DataError(
            f"The covariates {terms} could not be encoded ({plain_reason(error)})."
        ) from None
    for text in {part for parts in by_term for part in parts}:
        columns[_unencoded(values[text])] = np.nan
    names = [
        re.sub(r"_factor\d+_", lambda match: text_of[match.group()], name)
        for name in matrix.columns[1:]
    ]
    return Covariates(columns, tuple(names))


def _encodable(value: Any) -> Any:
    if (
        hasattr(value, "__formulaic_metadata__")
        or isinstance(value, dict)
        or value.ndim > 1
    ):
        return value
    if is_numeric(value):
        return pd.Series(value)
    return pd.Series(value).astype("category").cat.remove_unused_categories()


def _unencoded(value: Any) -> Any:
    """The units with no category, which formulaic would put in the reference level."""
    if isinstance(value, dict) or value.ndim > 1:
        return []
    return pd.isna(np.asarray(value))
