"""The columns that the covariates' terms make from their factors' values.

formulaic encodes categories and bases, and is imported only for those.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats
from ..errors import DataError
from ..formula.expressions import (
    MAX_MODEL_COLUMNS,
    plain_reason,
)
from ..formula.terms import factors
from .columns import as_floats, is_numeric
from .panel import Covariates


def model_columns(
    terms: Sequence[str],
    values: Mapping[str, Any],
    n_units: int,
    most: int = MAX_MODEL_COLUMNS,
) -> Covariates:
    """The terms' columns, without an intercept, from each factor's value."""
    by_term = [factors(term) for term in terms]
    found = {
        text: _plain_numbers(text, value, n_units) for text, value in values.items()
    }
    plain = {text: column for text, column in found.items() if column is not None}
    if len(plain) < len(values):
        values = {**values, **plain}
        _check_width(by_term, values, most)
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


def _check_width(
    by_term: list[list[str]], values: Mapping[str, Any], most: int
) -> None:
    widths = [math.prod(_width(values[part]) for part in parts) for parts in by_term]
    if sum(widths) > most:
        widest = ":".join(by_term[widths.index(max(widths))])
        raise DataError(
            f"The covariates make about {sum(widths):,} columns, {max(widths):,} of "
            f"them from {widest}; the limit is {most}. Use coarser "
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
