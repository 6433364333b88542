"""One value for each unit: a covariate, or its weight, cluster, region or place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, advised, counted
from ..errors import DataError, FormulaError
from ..formula import Spec
from ..formula.expressions import Expression, UnitSummary
from ..formula.text import quoted
from ..io.missing import ALWAYS_MISSING
from .columns import (
    UNKNOWN,
    as_floats,
    factorize,
    is_numeric,
    is_text,
    numbers,
    read_numbers,
)
from .expressions import evaluate_columns, evaluate_rows
from .hints import doubt_case
from .layout import Layout, as_whole, check_ids
from .model_rows import joined
from .time.adoption import sides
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

    def values(self, expression: Expression, advice: Callable[[], str]) -> pd.Series:
        """An expression for each unit. `advice` gives the way out, if it varies."""
        frame = self.layout.frame
        if not expression.summaries:
            rows = evaluate_rows(frame, expression, self.notes)
            return self.constant(rows, expression.text, advice)
        inputs = {
            alias: self.summary(of)
            if isinstance(of, UnitSummary)
            else self.constant(frame[of], str(of), advice)
            for alias, of in expression.inputs.items()
        }
        return evaluate_columns(expression, inputs, self.notes)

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
        rows = evaluate_rows(self.layout.frame, expression, self.notes)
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
            values = evaluate_rows(self.layout.frame, expression, self.notes)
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
        side = sides(summary.period, self.layout.timeline)
        found = [] if side is None else np.flatnonzero(side == 0).tolist()
        if len(found) == 1:
            return int(found[0])
        problem = "more than one period" if len(found) else "no period of the data"
        raise DataError(
            f"{summary.text} names {problem}. The periods run from "
            f"{label_text(labels[0])} to {label_text(labels[-1])}; write one as in "
            f"at({summary.of.text}, {self.last_untreated_period})."
        )


def _is_known(values: pd.Series, name: str) -> Bools:
    if is_numeric(values):
        return np.isfinite(as_floats(values))
    codes, labels = factorize(values, name)
    as_numbers, stray = read_numbers(labels)
    # NA is missing among numbers, but among names it is North America.
    if stray.any():
        return codes != UNKNOWN
    return np.append(np.isfinite(as_numbers), False)[codes]


# What else belongs to a unit: its weight, cluster, region and place.


def read_weights(reader: UnitReader, spec: Spec) -> Floats:
    name, scope = str(spec.weights), reader.layout.scope
    column = quoted(name) if name in scope else name
    advice = (
        "A unit has one weight. Use "
        f"weights=at({column}, {reader.last_untreated_period}) for its value in "
        f"that period, weights=premean({column}) for its mean before the earliest "
        f"cohort is treated, or weights=first({column}) for its first value."
    )
    if name in scope:
        weights = _unit_numbers(reader, name, advice)
    else:
        values = reader.values(scope.column_or_expression(name), lambda: advice)
        weights = _known(numbers(values, name), name)
    invalid = (weights <= 0) | np.isinf(weights)
    if invalid.any():
        raise DataError(
            f"The weights {name} must be positive and finite, but are not for "
            f"{reader.layout.name_units(reader.units[invalid])}. Correct them, or "
            "drop those units."
        )
    return weights


def pooled_weights(reader: UnitReader, totals: Floats) -> Floats:
    """Each unit's mean total weight a period, before the earliest cohort is treated.

    `totals` is units by the layout's periods, and 0 where there is no outcome.
    """
    columns = np.arange(totals.shape[1])
    counts = (totals > 0) & (columns < reader.n_before)
    is_late = ~counts.any(axis=1)
    if is_late.any():
        untreated = (totals > 0) & (columns < reader.first_treated[:, None])
        counts[is_late] = untreated[is_late]
        if (unseen := counts.sum(axis=1) == 0).any():
            raise Unusable(unseen, "with no outcome before treatment")
        reader.notes.add(
            "late-pooled-weights",
            "No outcome precedes the earliest cohort's treatment in "
            f"{reader.layout.name_units(reader.units[is_late])}; the size of each is "
            "its mean over its own untreated periods.",
        )
    return np.where(counts, totals, 0).sum(axis=1) / counts.sum(axis=1)


def read_regions(reader: UnitReader, spec: Spec) -> tuple[Ints, pd.Index]:
    name = "^".join(spec.region or ())
    codes, labels = _groups(reader, spec.region or (), "region", spec)
    if len(labels) == 1:
        reader.notes.add(
            "one-region",
            f"{name} is the same for all {counted(len(codes), 'unit')}, so "
            f"{name}^{spec.time} adds nothing to the period effects.",
        )
    return codes, labels


def read_clusters(reader: UnitReader, spec: Spec) -> tuple[Ints, pd.Index]:
    name = str(spec.cluster)
    parts = reader.layout.scope.parts(name)
    if spec.time in parts:
        raise DataError(
            f"Errors cannot be clustered by {name}, since each unit must lie in one "
            f"cluster. Use vce=cluster to cluster by {spec.unit}, or name a group of "
            "units."
        )
    codes, labels = _groups(reader, parts, "cluster", spec)
    if len(labels) < 2:
        raise DataError(
            f"{name} puts every unit in one cluster. Cluster at a finer level."
        )
    return codes, labels


def read_coords(reader: UnitReader, spec: Spec) -> Floats:
    names = spec.coords or ()
    coords = np.column_stack(
        [
            _unit_numbers(reader, name, _keep_first(name, "place", spec))
            for name in names
        ]
    )
    outside = (np.abs(coords) > (90, 360)).any(axis=1)
    if outside.any():
        raise DataError(
            f"coords= takes latitude and then longitude, in degrees, but {names[0]} "
            f"and {names[1]} are out of range for "
            f"{reader.layout.name_units(reader.units[outside])}. Are they swapped, or "
            "projected?"
        )
    return coords


def _keep_first(name: str, role: str, spec: Spec) -> str:
    return (
        f"Each unit must have one {role}. To give it its first, sort by time and run: "
        f"data[{name!r}] = data.groupby({list(spec._unit_columns)!r})[{name!r}]"
        ".transform('first')"
    )


def _unit_labels(reader: UnitReader, name: str, role: str, spec: Spec) -> pd.Series:
    column = reader.layout.column(name)
    return reader.constant(column, name, lambda: _keep_first(name, role, spec))


def _groups(
    reader: UnitReader, names: Sequence[str], role: str, spec: Spec
) -> tuple[Ints, pd.Index]:
    """Each unit's code, and the labels, for the combinations of some columns."""
    columns = [_unit_labels(reader, name, role, spec) for name in names]
    values = columns[0] if len(columns) == 1 else joined(columns, names)
    name = "^".join(names)
    codes, labels = factorize(values, name)
    if (codes == UNKNOWN).any():
        raise Unusable(codes == UNKNOWN, f"for which the {role} {name} is missing")
    check_ids(labels, name)
    doubt_case(labels, name, reader.notes)
    if is_text(labels) and (blank := labels.isin(ALWAYS_MISSING)).any():
        reader.notes.warn(
            "missing-as-label",
            f"The text {labels[blank][0]!r} in {name} was taken as one {role}, of "
            f"{reader.layout.name_units(reader.units[blank[codes]])}. If it stands for "
            "a missing value, make it missing, and those units will be dropped.",
        )
    return codes, as_whole(labels)


def _unit_numbers(reader: UnitReader, name: str, advice: str) -> Floats:
    by_row = pd.Series(numbers(reader.layout.column(name), name), copy=False)
    return _known(reader.constant(by_row, name, lambda: advice).to_numpy(), name)


def _known(values: Floats, name: str) -> Floats:
    if np.isnan(values).any():
        raise Unusable(np.isnan(values), f"for which {name} is missing")
    return values
