"""One value for each unit: a constant column, or first, premean, last or at of one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.notes import Notes, advised
from ..errors import DataError, FormulaError
from ..formula.expressions import Expression, UnitSummary
from .columns import (
    UNKNOWN,
    as_floats,
    factorize,
    is_numeric,
    label_text,
    numbers,
    read_numbers,
)
from .layout import Layout
from .terms import evaluate_rows
from .treatment import first_true


class Unusable(Exception):
    """Some units lack a value.

    They must go before the terms that depend on the sample are computed.
    """

    def __init__(self, units: Bools, reason: str) -> None:
        self.units = units
        self.reason = reason


class _History(NamedTuple):
    values: pd.Series  # one for each row of the frame
    # (all the layout's units, periods) the row of the frame; -1 if it has no value
    rows: Ints


@dataclass(frozen=True)
class UnitReader:
    """Reads the frame as one value for each of some units."""

    layout: Layout
    units: Ints
    first_treated: Ints  # (units,) columns of the layout
    n_before: int  # columns of the layout before the earliest cohort is treated
    notes: Notes
    last_column: int | None = None  # where last(x) is read, for one cohort
    # Shared by the readers of all cohorts.
    _histories: dict[str, _History] = field(default_factory=dict)

    def constant(
        self, column: pd.Series, name: str, advice: Callable[[], str]
    ) -> pd.Series:
        """`advice` gives the way out, if the column varies."""
        values, varies = self.layout.per_unit(column, name)
        varies = varies[self.units]
        if varies.any():
            cause = (
                f"{name} varies within {self.layout.name_units(self.units[varies])}, "
                "but must be constant within a unit."
            )
            raise advised(DataError, cause, advice())
        return pd.Series(values.array[self.units], copy=False)

    def summary(self, summary: UnitSummary) -> pd.Series:
        if summary.kind == "premean":
            return self._premean(summary.of)
        values, rows = self._history(summary.of)
        rows = rows[self.units]
        column = self._column(summary, rows >= 0)
        row = rows[np.arange(len(rows)), column]
        late = (row >= 0) & (column >= self.first_treated)
        if late.any() and summary.kind != "last":
            self.notes.warn(
                "covariate-after-treatment",
                f"{summary.text} was measured after treatment began in "
                f"{self.layout.name_units(self.units[late])}, so it may itself be "
                "affected.",
            )
        return values.iloc[row].reset_index(drop=True).where(row >= 0)

    def lacks(self, expression: Expression, column: int) -> Bools:
        """The units for which an expression has no value in one period."""
        return self._history(expression).rows[self.units, column] < 0

    @property
    def last_untreated_period(self) -> str:
        """The period before the earliest cohort is treated, as at() would name it."""
        text = label_text(self.layout.timeline.labels[self.n_before - 1])
        return text if text.lstrip("-").isdigit() and text[0] != "0" else repr(text)

    def _premean(self, expression: Expression) -> pd.Series:
        rows = evaluate_rows(self.layout.frame, expression)
        values = numbers(rows, expression.text)
        if isinstance(rows.dtype, pd.CategoricalDtype) and rows.nunique() > 2:
            self.notes.warn(
                "text-as-numbers",
                f"{expression.text} is stored as categories, but premean() averaged "
                f"its codes as numbers. For categories, use last({expression.text}).",
            )
        grid = self.layout.spread(values, np.nan)[self.units, : self.n_before]
        known = np.isfinite(grid)
        with np.errstate(all="ignore"):
            return pd.Series(np.where(known, grid, 0).sum(axis=1) / known.sum(axis=1))

    def _history(self, expression: Expression) -> _History:
        if expression.text not in self._histories:
            values = evaluate_rows(self.layout.frame, expression)
            known = _is_known(values, expression.text)
            rows = self.layout.spread(np.where(known, np.arange(len(values)), -1), -1)
            self._histories[expression.text] = _History(values, rows)
        return self._histories[expression.text]

    def _column(self, summary: UnitSummary, known: Bools) -> Ints:
        """The period in which each unit is read; it may have no value there."""
        if summary.kind == "first":
            return np.minimum(first_true(known), known.shape[1] - 1)
        if summary.kind == "at":
            return np.full(len(known), self._find_period(summary))
        if self.last_column is None:
            raise FormulaError(
                f"{summary.text} differs from cohort to cohort, so it is only for "
                f"covariates. Use at({summary.of.text}, {self.last_untreated_period})."
            )
        periods_back = first_true(known[:, self.last_column :: -1])
        return np.maximum(self.last_column - periods_back, 0)

    def _find_period(self, summary: UnitSummary) -> int:
        labels = self.layout.timeline.labels
        found = _periods_named(str(summary.period), labels)
        if len(found) == 1:
            return int(found[0])
        problem = "more than one period" if len(found) else "no period of the data"
        raise DataError(
            f"{summary.text} names {problem}. The periods run from "
            f"{label_text(labels[0])} to {label_text(labels[-1])}; write one as in "
            f"at({summary.of.text}, {self.last_untreated_period})."
        )


def _periods_named(text: str, labels: pd.Index) -> Ints:
    """The labels that are spelled so, are that number, or lie within that date."""
    same = np.array([label_text(label) == text for label in labels])
    if not same.any() and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        try:
            named = pd.Period(text)
        except ValueError:
            return np.flatnonzero(same)
        if isinstance(labels, pd.PeriodIndex):
            first, last = labels.start_time, labels.end_time
        else:
            first = last = labels.tz_localize(None)
        same = (first <= named.end_time) & (last >= named.start_time)
    elif not same.any():
        same = read_numbers(labels)[0] == read_numbers(pd.Index([text]))[0]
    return np.flatnonzero(same)


def _is_known(values: pd.Series, name: str) -> Bools:
    if is_numeric(values):
        return np.isfinite(as_floats(values))
    codes, labels = factorize(values, name)
    as_numbers, stray = read_numbers(labels)
    # NA is missing among numbers, but among names it is North America.
    if stray.any():
        return codes != UNKNOWN
    return np.append(np.isfinite(as_numbers), False)[codes]
