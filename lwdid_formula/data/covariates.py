"""Covariates, one row a unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.notes import Notes, advised, some
from ..errors import DataError
from ..formula.algebra import factors
from ..formula.expressions import Expression, UnitSummary
from ..formula.text import quoted
from .columns import UNKNOWN, as_floats, factorize, is_numeric, numbers, read_numbers
from .layout import Layout
from .panel import Covariates
from .terms import evaluate_rows, missing_inputs, model_columns, operand
from .treatment import first_true

_CONSTANT = 1e-13  # a spread this small, relative to the values, is rounding
# of a column's own spread; shares stored in float32 sum to one no better than this
_COLLINEAR = 1e-6


class Unusable(Exception):
    """Some units lack a value; they must go before terms that depend on the sample are
    computed.
    """

    def __init__(self, units: Bools, reason: str) -> None:
        self.units, self.reason = units, reason


@dataclass(frozen=True)
class UnitReader:
    """Reads the frame as one value for each of some units."""

    layout: Layout
    units: Ints
    first_treated: Ints  # (units,) columns of the layout
    n_before: int  # columns of the layout before the earliest cohort is treated
    notes: Notes

    def constant(self, column: pd.Series, name: str, advice: str = "") -> pd.Series:
        values, varies = self.layout.per_unit(column, name)
        if varies[self.units].any():
            shown = quoted(name)
            raise advised(
                DataError,
                f"{name} varies within "
                f"{self.layout.name_units(self.units[varies[self.units]])}, but must "
                "be constant within a unit.",
                advice
                + ("Make a column of" if advice else "Use")
                + f" first({shown}), each unit's first observed value, or "
                f"premean({shown}), its mean before the earliest cohort is "
                "treated.",
            )
        return pd.Series(values.array[self.units], copy=False)

    def summary(self, summary: UnitSummary) -> pd.Series:
        values = evaluate_rows(self.layout.frame, summary.of)
        if summary.kind == "first":
            return self._first(values, summary.of.text)
        grid = self.layout.spread(numbers(values, summary.of.text), np.nan)[
            self.units, : self.n_before
        ]
        known = np.isfinite(grid)
        with np.errstate(all="ignore"):
            return pd.Series(np.where(known, grid, 0).sum(axis=1) / known.sum(axis=1))

    def covariates(self, terms: Sequence[str]) -> Covariates:
        parts = dict.fromkeys(part for term in terms for part in factors(term))
        values = {
            text: self.factor(self.layout.scope.expression(text)) for text in parts
        }
        columns = model_columns(terms, values, len(self.units))
        units, which = np.nonzero(~np.isfinite(columns.values))
        if len(units):
            names = some((columns.names[index] for index in np.unique(which)), 3)
            unusable = np.bincount(units, minlength=len(self.units)) > 0
            if unusable.all():
                raise DataError(
                    f"{names} is missing or infinite for every unit. Under scale() or "
                    "bs(), one value such as log(0) spoils all: compute the inner "
                    "part as a column first."
                )
            raise Unusable(unusable, f"for which {names} is missing or infinite")
        return columns

    def factor(self, expression: Expression) -> Any:
        inputs = {
            alias: self._input(source, expression)
            for alias, source in expression.inputs.items()
        }
        if not inputs:
            raise self.layout.scope.error(
                expression.text, "A covariate must be made from columns of the data."
            )
        missing = missing_inputs(expression, inputs.values(), len(self.units))
        for values in inputs.values():
            if values.dtype == np.float64:
                missing |= np.isinf(values.to_numpy())
        if missing.any():
            raise Unusable(
                missing, f"for which {expression.text} is missing or infinite"
            )
        return expression.evaluate(inputs)

    def _input(self, source: Any, expression: Expression) -> pd.Series:
        if isinstance(source, UnitSummary):
            values = operand(
                self.summary(source),
                f"{source.kind}({source.of.text})",
                expression,
                self.notes,
            )
        else:
            column = operand(
                self.layout.frame[source], str(source), expression, self.notes
            )
            values = self.constant(column, str(source))
        # formulaic would give a column to every level, used or not.
        is_category = isinstance(values.dtype, pd.CategoricalDtype)
        return values.cat.remove_unused_categories() if is_category else values

    def _first(self, values: pd.Series, name: str) -> pd.Series:
        known = _is_known(values, name)
        rows = self.layout.spread(np.where(known, np.arange(len(values)), -1), -1)[
            self.units
        ]
        first = np.minimum(first_true(rows >= 0), rows.shape[1] - 1)
        row = rows[np.arange(len(rows)), first]
        late = (row >= 0) & (first >= self.first_treated)
        if late.any():
            self.notes.warn(
                "covariate-after-treatment",
                f"first({name}) was measured after treatment began in "
                f"{self.layout.name_units(self.units[late])}, so it may itself be "
                "affected.",
            )
        return values.iloc[row].reset_index(drop=True).where(row >= 0)


def _is_known(values: pd.Series, name: str) -> Bools:
    if is_numeric(values):
        return np.isfinite(as_floats(values))
    codes, labels = factorize(values, name)
    as_numbers, stray = read_numbers(labels)
    # NA is missing among numbers, but among names it is North America.
    return (
        codes != UNKNOWN
        if stray.any()
        else np.append(np.isfinite(as_numbers), False)[codes]
    )


def without_redundant(columns: Covariates, role: str, notes: Notes) -> Covariates:
    """Drop, and name, the columns that are constant or are explained by those before
    them.
    """
    basis = np.empty((len(columns.names), len(columns.values)))
    kept: list[int] = []
    dropped: dict[str, list[str]] = {"constant": [], "collinear with the others": []}
    for index, (name, column) in enumerate(
        zip(columns.names, columns.values.T, strict=True)
    ):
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
    return Covariates(
        columns.values[:, kept], tuple(columns.names[index] for index in kept)
    )
