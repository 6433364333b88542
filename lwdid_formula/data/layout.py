"""Where each row of the frame lies in the array of units by periods."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, naming_the_condition, some
from ..errors import DataError
from ..formula import Spec
from ..formula.scope import Scope
from .columns import UNKNOWN, category_order, factorize, is_numeric, is_text, stripped
from .hints import (
    advise_on_repeats,
    doubt_about_groups,
    doubt_about_roles,
    doubt_case,
    doubt_totals,
    lack_of_periods,
    refuse_region_first,
)
from .time.read import read_time
from .time.timeline import Timeline

MAX_PERIODS = 20_000
MAX_CELLS = 250_000_000
MAX_CELLS_PER_ROW = 100  # applies above _SMALL cells
_SMALL = 10_000_000


@dataclass(frozen=True)
class Layout:
    frame: pd.DataFrame
    scope: Scope
    rows: Bools | slice  # those that have a unit and a time
    unit: Ints  # of each such row
    cell: Ints  # its position in the flattened array
    units: pd.Index
    timeline: Timeline
    _taken: dict[str, pd.Series] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.timeline.labels)

    @cached_property
    def is_sorted(self) -> bool:
        """By unit and then by time, with no row repeated."""
        return bool((self.cell[1:] > self.cell[:-1]).all())

    @property
    def is_cross_section(self) -> bool:
        """Nearly every unit has a single row."""
        return len(self.cell) < 1.2 * len(self.units)

    def column(self, name: str) -> pd.Series:
        if name not in self._taken:
            self._taken[name] = self.frame[self.scope.column(name)]
        return self._taken[name]

    def spread(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """The frame's `values` as units by periods; it may be a view of them."""
        if len(self.cell) == self.shape[0] * self.shape[1] and self.is_sorted:
            return values[self.rows].reshape(self.shape)
        grid = np.full(self.shape, fill, dtype=values.dtype)
        grid.ravel()[self.cell] = values[self.rows]
        return grid

    def per_unit(
        self, column: pd.Series, name: str, missing_text: bool = False
    ) -> tuple[pd.Series, Bools]:
        """Each unit's value, passing over blanks; and the units in which it varies."""
        n_units = len(self.units)
        if isinstance(column.dtype, np.dtype) and is_numeric(column):
            values, varies = self._one_per_unit(column.to_numpy()[self.rows])
            return pd.Series(values, copy=False), varies
        codes, labels = factorize(column, name, missing_text)
        found, varies = one_code_per_group(codes[self.rows], self.unit, n_units)
        if isinstance(column.dtype, pd.CategoricalDtype):
            exact = pd.Categorical(labels, dtype=column.dtype)
        else:
            exact = pd.array(labels) if labels.dtype.kind in "iub" else labels.array
        return pd.Series(exact.take(found, allow_fill=True)), varies

    def _one_per_unit(self, values: np.ndarray) -> tuple[np.ndarray, Bools]:
        """In sorted rows, comparing neighbours usually settles it."""
        if self.is_sorted and np.all((values[1:] == values[:-1]) | self._new_unit):
            first = np.r_[0, np.flatnonzero(self._new_unit) + 1]
            if len(first) == len(self.units):
                return values[first], np.zeros(len(first), dtype=bool)
        return one_per_group(values, self.unit, len(self.units))

    @cached_property
    def _new_unit(self) -> Bools:
        return self.unit[1:] != self.unit[:-1]

    def name_units(self, which: Bools | Ints) -> str:
        """'3 units (AL, AK, AZ)'."""
        chosen = self.units[which]
        return f"{counted(len(chosen), 'unit')} ({some(chosen[:6])})"


def one_per_group(
    values: np.ndarray, group: Ints, n_groups: int
) -> tuple[np.ndarray, Bools]:
    """Each group's value, passing over NaN; and where it varies beyond rounding."""
    found = np.zeros(n_groups, dtype=values.dtype)
    varies = np.zeros(n_groups, dtype=bool)
    found[group] = values
    # as bits, NaN equals NaN
    bits = f"u{values.itemsize}" if values.itemsize <= 8 else values.dtype
    differs = found.view(bits)[group] != values.view(bits)
    if not differs.any():
        return found, varies
    if values.dtype.kind == "f":
        found[:] = np.nan
        np.fmax.at(found, group, values)
        differs = ~(
            np.isclose(values, found[group], rtol=1e-14, atol=0) | np.isnan(values)
        )
    varies[group[differs]] = True
    return found, varies


def one_code_per_group(codes: Ints, group: Ints, n_groups: int) -> tuple[Ints, Bools]:
    found, varies = one_per_group(
        np.where(codes == UNKNOWN, np.nan, codes), group, n_groups
    )
    return np.nan_to_num(found, nan=UNKNOWN).astype(np.intp), varies


def lay_out(frame: pd.DataFrame, spec: Spec, scope: Scope, notes: Notes) -> Layout:
    time_column = frame[scope.column(spec.time)]
    unit, units = factorize(frame[scope.column(spec.unit)], spec.unit)
    time, labels = factorize(time_column, spec.time, missing_text=True)
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    refuse_region_first(frame, time, spec)
    rows: Bools | slice = slice(None)
    dropped = ""
    if min(unit.min(), time.min()) == UNKNOWN:
        rows = (unit != UNKNOWN) & (time != UNKNOWN)
        _refuse_unit_written_once(unit, len(units), spec)
        dropped = _note_unplaced(rows, spec, notes)
        unit, units = _compact(unit[rows], units)
        time, labels = _compact(time[rows], labels)
    check_ids(units, spec.unit)
    doubt_case(units, spec.unit, notes)
    doubt_totals(units, spec.unit, notes)
    if problem := lack_of_periods(frame, unit, time, spec):
        with naming_the_condition(notes):
            raise DataError(f"{dropped} {problem}".lstrip())
    if spec.freq is None:  # before any label is interpreted
        _check_size(len(units), len(labels), len(unit), spec)
    try:
        order = category_order(time_column)
        column, timeline = read_time(labels, spec.time, spec.freq, notes, order)
    except DataError as error:
        doubt = doubt_about_roles(units, labels, spec)
        if doubt := doubt or doubt_about_groups(unit, time, spec):
            raise DataError(f"{doubt} {error}") from None
        raise
    _check_size(len(units), len(timeline.labels), len(unit), spec)
    if not timeline.is_calendar and (doubt := doubt_about_groups(unit, time, spec)):
        notes.warn("separate-periods", doubt)
    cell = unit * len(timeline.labels)
    cell += time if np.array_equal(column, np.arange(len(labels))) else column[time]
    return Layout(frame, scope, rows, unit, cell, as_whole(units), timeline)


def _refuse_unit_written_once(unit: Ints, n_units: int, spec: Spec) -> None:
    """A table made for reading names each unit only in the first of its rows."""
    is_named = unit != UNKNOWN
    if is_named[0] and 1 < n_units == is_named.sum() <= len(unit) / 2:
        raise DataError(
            f"Each {spec.unit} is named in only one row, and there are "
            f"{counted(len(unit) - n_units, 'row')} with no {spec.unit}. If those "
            "belong to the unit above them, fill it down with "
            f"data[{spec.unit!r}].ffill()."
        )


def _note_unplaced(rows: Bools, spec: Spec, notes: Notes) -> str:
    if not rows.any():
        raise DataError(
            f"No row has both {spec.unit} and {spec.time}: one of them is always "
            "missing."
        )
    n_rows = counted(int((~rows).sum()), "row")
    sentence = f"Dropped {n_rows} with no {spec.unit} or no {spec.time}."
    notes.warn("dropped-rows", sentence)
    return sentence


def refuse_repeated_rows(layout: Layout, spec: Spec) -> None:
    if layout.is_sorted:
        return
    filled = np.zeros(layout.shape, dtype=bool).ravel()
    filled[layout.cell] = True
    if np.count_nonzero(filled) == len(layout.cell):
        return
    cells, n_rows = np.unique(layout.cell, return_counts=True)
    repeated = cells[n_rows > 1]
    units, periods = np.divmod(repeated[:4], layout.shape[1])
    examples = (
        f"{label_text(layout.units[i])} in {label_text(layout.timeline.labels[t])}"
        for i, t in zip(units, periods, strict=True)
    )
    way_out = advise_on_repeats(
        layout.frame[layout.rows], layout.unit, layout.cell, spec
    )
    error = DataError(
        f"{spec.unit} and {spec.time} do not identify the rows: there are several for "
        f"{counted(len(repeated), 'pair')} ({some(examples, 3)}). {way_out}"
    )
    vars(error)["_wants_all_columns"] = True  # a file's others may tell the rows apart
    raise error


def _compact(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index]:
    used = np.bincount(codes, minlength=len(labels)) > 0
    return (np.cumsum(used) - 1)[codes], labels[used]


def as_whole(ids: pd.Index) -> pd.Index:
    """Checked ids as integers, if they are whole: a single blank makes them floats."""
    is_whole = ids.dtype.kind == "f" and not (ids.to_numpy() % 1).any()
    return ids.astype(np.int64) if is_whole else ids


def check_ids(units: pd.Index, name: str) -> None:
    """Refuse ids that have merged by rounding, or split by padding."""
    if units.dtype.kind == "f":
        exact_below = 2.0**24 if units.dtype == np.float32 else 2.0**53
        if np.abs(units.to_numpy(np.float64)).max() > exact_below:
            raise DataError(
                f"{name} holds ids too long for floating point ({units[-1]:.0f}), so "
                "different units may have been rounded to one. Read the column as "
                "text or as integers."
            )
    elif is_text(units) and len(set(stripped(units))) < len(units):
        clashes = units[pd.Index(stripped(units)).duplicated(keep=False)]
        raise DataError(
            f"{name} holds ids that differ only in spaces or in type: "
            f"{some(map(repr, clashes))}. Make them alike, for example by "
            ".astype(str).str.strip()."
        )


def _check_size(n_units: int, n_periods: int, n_rows: int, spec: Spec) -> None:
    cells = n_units * n_periods
    shares_none = n_rows == n_periods > 2 and n_units > 1
    if n_periods > MAX_PERIODS:
        problem = f"the limit is {MAX_PERIODS:,} periods"
    elif cells > MAX_CELLS:
        problem = f"the limit is {MAX_CELLS:,} unit-periods"
    elif shares_none or cells > max(_SMALL, MAX_CELLS_PER_ROW * n_rows):
        problem = (
            f"with only {counted(n_rows, 'row')}, hardly any two units share a period"
        )
    else:
        return
    raise DataError(
        f"{spec.unit} and {spec.time} make {counted(n_units, 'unit')} by "
        f"{counted(n_periods, 'period')}; {problem}. If {spec.time} is a timestamp, "
        "give its period with freq= (Y, Q, M, W or D), or make a column of periods "
        "and use repeated=mean."
    )
