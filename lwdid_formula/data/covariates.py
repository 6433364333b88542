"""Covariates, one row a unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import Notes, some
from ..errors import DataError
from ..formula import Spec
from ..formula.algebra import factors
from ..formula.expressions import Expression, UnitSummary
from .missing_codes import doubt_missing_codes
from .panel import Covariates
from .terms import missing_inputs, model_columns, operand
from .unit_reader import UnitReader, Unusable
from .varying import covariate_advice

_CONSTANT = 1e-13  # a spread this small, relative to the values, is rounding
# of a column's own spread; shares stored in float32 sum to one no better than this
_COLLINEAR = 1e-6


def read_covariates(reader: UnitReader, terms: Sequence[str], spec: Spec) -> Covariates:
    """The terms' columns. It raises `Unusable` if some units lack a value."""
    parts = dict.fromkeys(part for term in terms for part in factors(term))
    values = {
        text: _factor(reader, reader.layout.scope.expression(text), spec)
        for text in parts
    }
    columns = model_columns(terms, values, len(reader.units))
    lacking = ~np.isfinite(columns.values)
    if not lacking.any():
        return columns
    which = np.flatnonzero(lacking.any(axis=0))
    names = some((columns.names[index] for index in which), 3)
    unusable = lacking.sum(axis=1) > 0
    if unusable.all():
        raise DataError(
            f"{names} is missing or infinite for every unit. Under scale() or bs(), "
            "one value such as log(0) spoils all: compute the inner part as a column "
            "first."
        )
    raise Unusable(unusable, f"for which {names} is missing or infinite")


def _factor(reader: UnitReader, expression: Expression, spec: Spec) -> Any:
    inputs = {
        alias: _input(reader, source, expression, spec)
        for alias, source in expression.inputs.items()
    }
    if not inputs:
        raise reader.layout.scope.error(
            expression.text, "A covariate must be made from columns of the data."
        )
    missing = missing_inputs(expression, inputs.values(), len(reader.units))
    for values in inputs.values():
        if values.dtype == np.float64:
            missing |= np.isinf(values.to_numpy())
    if missing.any():
        raise Unusable(missing, f"for which {expression.text} is missing or infinite")
    return expression.evaluate(inputs)


def _input(
    reader: UnitReader, source: Any, expression: Expression, spec: Spec
) -> pd.Series:
    if isinstance(source, UnitSummary):
        name = source.text
        values = operand(reader.summary(source), name, expression, reader.notes)
    else:
        name = str(source)
        values = reader.constant(
            operand(reader.layout.frame[source], name, expression, reader.notes),
            name,
            advice=lambda: covariate_advice(reader, source, expression.text, spec),
        )
    if values.dtype == np.float64:
        doubt_missing_codes(values.to_numpy(), name, reader.notes)
    # formulaic would give a column to every level, used or not.
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    return values


def without_redundant(columns: Covariates, role: str, notes: Notes) -> Covariates:
    """Drop, and name, the columns that are constant or explained by earlier ones.

    Under last(x), a column stays if it adds something at any cohort's date.
    """
    by_cohort = columns.by_cohort
    values = np.vstack(list(by_cohort.values())) if by_cohort else columns.values
    basis = np.empty((len(columns.names), len(values)))
    kept: list[int] = []
    dropped: dict[str, list[str]] = {"constant": [], "collinear with the others": []}
    for index, (name, column) in enumerate(zip(columns.names, values.T, strict=True)):
        scaled = column / (np.abs(column).max() or 1.0)
        if np.ptp(scaled) <= _CONSTANT:
            dropped["constant"].append(name)
            continue
        residual = scaled - scaled.mean()
        residual /= np.linalg.norm(residual)
        earlier = basis[: len(kept)]
        for _ in range(2):  # Gram-Schmidt is accurate when done twice
            residual -= (earlier @ residual) @ earlier
        if (length := np.linalg.norm(residual)) <= _COLLINEAR:
            dropped["collinear with the others"].append(name)
            continue
        basis[len(kept)] = residual / length
        kept.append(index)
    for reason, names in dropped.items():
        if names:
            notes.add(
                "dropped-covariates",
                f"Dropped from the {role} as {reason}: {some(names, 20)}.",
            )
    if by_cohort:
        by_cohort = {cohort: grid[:, kept] for cohort, grid in by_cohort.items()}
    kept_names = tuple(columns.names[index] for index in kept)
    return Covariates(columns.values[:, kept], kept_names, by_cohort)
