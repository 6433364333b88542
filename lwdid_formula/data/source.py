"""The user's data, whatever its kind, kept as it was when fitted."""

from __future__ import annotations

import os
import pickle
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, naming_the_condition
from ..errors import DataError, LwdidError
from ..formula.expressions import Expression
from ..formula.roles import find_roles
from ..formula.scope import VALUE_LABELS, Scope
from ..formula.spec import Spec
from ..io.files.read import DataFile
from ..io.files.reader import Chooser, Remarks
from .build import build_panel, unit_values
from .columns import UNKNOWN, factorize
from .expressions import evaluate_rows
from .formatted_cohorts import align_cohorts
from .microdata import PanelRows, collapse_frame
from .model_rows import model_rows
from .panel import Panel
from .varying import with_shares

if TYPE_CHECKING:
    from .engine_source import Fetched


# The names that the user lends to a formula, kept with the fit.


class Names(dict[str, Any]):
    """Pickling keeps what it can, so that a lambda does not stop a fit being saved."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {
            name: value.__name__
            for name, value in self.items()
            if isinstance(value, ModuleType)
        }
        values = {name: value for name, value in self.items() if _can_pickle(value)}
        return _restore_names, (values, modules)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # An object's own __reduce__ may raise anything.
        return False
    return True


def _restore_names(values: dict[str, Any], modules: dict[str, str]) -> Names:
    return Names(
        values | {name: import_module(module) for name, module in modules.items()}
    )


# Frames and files, held so that any of their columns can be had as it was.


_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Snapshot(ABC):
    columns: Sequence[Hashable]
    # The whole frame, where it is at hand and no reader has remarked on it.
    plain: pd.DataFrame | None = None

    @abstractmethod
    def take(self, columns: Sequence[Hashable]) -> tuple[pd.DataFrame, Remarks]:
        """A frame with at least these columns, and what its reader remarked."""


class FrameSnapshot(Snapshot):
    def __init__(self, data: pd.DataFrame, copy: bool = not _COPIES_ON_WRITE) -> None:
        self._remarks = Remarks.of(data)
        frame = data.copy(deep=copy)
        frame.attrs = {}
        names = list(frame.index.names)
        unique = [name for name in names if name is not None and names.count(name) == 1]
        levels = [name for name in unique if name not in frame]
        self._frame = frame.reset_index(levels) if levels else frame
        self.columns = list(self._frame.columns)
        self.plain = self._frame if self._remarks == Remarks() else None

    def take(self, columns: Sequence[Hashable]) -> tuple[pd.DataFrame, Remarks]:
        return self._frame, self._remarks


class FileSnapshot(Snapshot):
    """The file's bytes, of which a column is parsed when it is first needed."""

    def __init__(self, file: DataFile, needed: Chooser) -> None:
        def choose(names: list[str]) -> Collection[object]:
            self.columns = names
            return needed(names)

        self._file = file
        self._parsed = self._parse(choose)

    def take(self, columns: Sequence[Hashable]) -> tuple[pd.DataFrame, Remarks]:
        if not set(columns) <= set(self._parsed.columns):
            wanted = {*self._parsed.columns, *columns}
            self._parsed = self._parse(lambda names: wanted)
        return self._parsed.take(columns)

    def _parse(self, choose: Chooser) -> FrameSnapshot:
        # Parquet's reader gives back labels that were numbers as numbers.
        return FrameSnapshot(self._file.read(choose).rename(columns=str), copy=False)


class ArrowSnapshot(Snapshot):
    """A Polars or Arrow frame, of which only the columns in use are converted."""

    def __init__(self, data: Any, engine: str) -> None:
        is_polars = engine == "Polars"
        self._engine = engine
        self._data = data.clone() if is_polars else sys.modules["pyarrow"].table(data)
        self.columns = list(data.columns if is_polars else data.column_names)

    def take(self, columns: Sequence[Hashable]) -> tuple[pd.DataFrame, Remarks]:
        from ..io.engines.frame import EngineFrame

        return EngineFrame(self._data, self._engine).select(columns), Remarks()


Context = Mapping[str, Any] | None

_IN_MEMORY = {
    ("polars", "DataFrame"): "Polars",
    ("pyarrow", "Table"): "Arrow",
    ("pyarrow", "RecordBatch"): "Arrow",
}
_LAZY = {
    ("polars", "LazyFrame"): "Polars",
    ("duckdb", "DuckDBPyRelation"): "DuckDB",
    ("pyspark.sql", "DataFrame"): "Spark",
}
# The options that an engine has applied by the time its means are fetched.
_IN_THE_MEANS = ("unit", "time", "weights", "freq", "exposure", "offset")


def capture(data: Any, spec: Spec, context: Context = None) -> Source:
    """Take a snapshot of a frame or a file, or fetch the panel from a lazy engine."""
    return capture_many(data, [spec], context)[None]


def capture_many(
    data: Any, specs: Sequence[Spec], context: Context = None, split: str | None = None
) -> dict[Hashable, Source]:
    """Read the data once for `specs`, which differ only in their outcome.

    There is a source for each level of `split`, or one under the key None.
    """
    context = Names(context) if isinstance(context, Mapping) else context
    if engine := _kind(data, _LAZY):
        from .engine_source import fetch

        fetched = fetch(data, engine, specs, context, split)
        levels = [None] if split is None else _levels(fetched.levels, split)
        return {
            level: _EngineSource(fetched, context, split, level) for level in levels
        }
    snapshot = _snapshot(data, specs, context, split)
    if split is None:
        return {None: _SnapshotSource(snapshot, context)}
    column = _split_column(snapshot, context, split, Notes())
    return {
        level: _SnapshotSource(snapshot, context, split, level)
        for level in _levels(column, split)
    }


def _split_column(
    snapshot: Snapshot, context: Context, split: str, notes: Notes
) -> pd.Series:
    def read(context: Context) -> Expression:
        scope = Scope(snapshot.columns, context, lambda: split)
        return scope.column_or_expression(split)

    columns = list(dict.fromkeys(read(context).columns))
    frame, remarks = snapshot.take(columns)
    names = set(map(str, columns))
    remarks.check_doubts(frame, names, names, Notes())
    return evaluate_rows(frame, read(_with_labels(context, remarks)), notes)


def _with_labels(context: Context, remarks: Remarks) -> Context:
    if not remarks.value_labels:
        return context
    return Names({**(context or {}), VALUE_LABELS: remarks.value_labels})


def _snapshot(
    data: Any, specs: Sequence[Spec], context: Context, split: str | None
) -> Snapshot:
    def needed(names: Sequence[Hashable]) -> list[Hashable]:
        roles = (find_roles(spec, names, context, split) for spec in specs)
        return [column for each in roles for column in each.columns]

    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        return (
            FrameSnapshot(data.read()) if data.is_folder else FileSnapshot(data, needed)
        )
    if isinstance(data, pd.DataFrame):
        return FrameSnapshot(data)
    if engine := _kind(data, _IN_MEMORY):
        return ArrowSnapshot(data, engine)
    raise DataError(
        "The data must be a pandas, Polars, Arrow or PySpark frame, a DuckDB "
        f"relation, or the path of a file; this is of type {type(data).__name__}."
    )


def _kind(data: object, kinds: Mapping[tuple[str, str], str]) -> str | None:
    """A library that has not been imported cannot have made the data."""
    for (module, name), engine in kinds.items():
        if isinstance(data, getattr(sys.modules.get(module), name, ())):
            return engine
    return None


def _levels(column: pd.Series, split: str) -> list[Hashable]:
    labels = factorize(column, split)[1]
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories.intersection(labels, sort=False)
    if not len(labels):
        raise DataError(f"{split} is missing in every row, so it splits nothing.")
    return labels.tolist()


class Source(ABC):
    """Picklable data, from which a panel can be built again under other options."""

    columns: Sequence[Hashable]  # of the user's data

    def __init__(self, context: Context, split: Hashable, level: Hashable) -> None:
        self.context, self._split, self._level = context, split, level

    def panel(self, spec: Spec, notes: Notes, *, every_row: bool = False) -> Panel:
        cells, to_read = self._cells(spec, notes)
        return build_panel(
            cells.frame,
            to_read,
            notes,
            self.context,
            outcome=cells.outcome,
            counts=cells.counts,
            weight_totals=cells.weight_totals if spec.repeated == "pool" else None,
            every_row=every_row,
            stated=spec,
        )

    def unit_values(self, spec: Spec, panel: Panel, column: str) -> pd.Series:
        cells, spec = self._cells(spec, Notes(), column)
        return unit_values(cells.frame, spec, panel, column, self.context)

    @abstractmethod
    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        """The panel's rows, with the column `by` too, and the `Spec` to read them
        by.
        """

    def _split_values(self, notes: Notes) -> pd.Series:
        """The level of each row."""
        raise NotImplementedError

    def _has_rows_without_level(self) -> bool:
        codes, _ = factorize(self._split_values(Notes()), str(self._split))
        return bool((codes == UNKNOWN).any())

    def _of_level(
        self, frame: pd.DataFrame, notes: Notes, sizes: Any = None
    ) -> pd.DataFrame:
        """`sizes` gives the number of the user's rows behind each of the frame's."""
        codes, labels = factorize(self._split_values(notes), str(self._split))
        sizes = pd.Series(1, frame.index) if sizes is None else sizes
        kept = codes == labels.get_loc(self._level)
        rows = counted(int(sizes[kept].sum()), "row")
        level = label_text(self._level)
        notes.add("split", f"Used the {rows} where {self._split} is {level}.")
        if n_missing := int(sizes[codes == UNKNOWN].sum()):
            rows = counted(n_missing, "row")
            notes.add(
                "split", f"No level has the {rows} where {self._split} is missing."
            )
        return frame[kept]

    def _from_rows(
        self, frame: pd.DataFrame, spec: Spec, notes: Notes, by: str | None
    ) -> tuple[PanelRows, Spec]:
        if not spec._averages_rows:
            return PanelRows(frame), spec
        columns = list(frame.columns)
        find_roles(spec, columns, self.context, by)  # a misspelt name comes first
        with naming_the_condition(notes):
            rows = model_rows(frame, spec, self.context, notes)
            scope = Scope(columns, self.context, spec.__str__)
            spec = with_shares(spec, scope, lambda column, _: rows[column])
            roles = find_roles(spec, columns, self.context, by)
            return collapse_frame(rows, spec, roles, notes), spec


class LevelSource(Source):
    """The units of one level of a whole panel, with the controls that have no level."""

    def __init__(self, whole: Source, column: str, level: Hashable) -> None:
        super().__init__(whole.context, None, None)
        self.columns = whole.columns
        self._whole, self._column, self._value = whole, column, level

    def panel(self, spec: Spec, notes: Notes, *, every_row: bool = False) -> Panel:
        panel = dated = self._whole.panel(spec, notes)
        if every_row:  # premean(x) must still be read before the fit's first cohort
            date = panel.periods[panel.cohort[:1]]
            panel = self._whole.panel(spec, notes, every_row=True)
            first = max(panel.periods.get_indexer(date)[0], 1)
            dated = replace(panel, cohort=np.maximum(panel.cohort, first))
        values = self._whole.unit_values(spec, dated, self._column)
        shared = shared_controls(factorize(values, self._column)[0], panel)
        self.remark(notes, shared)
        return panel.take(np.flatnonzero(values.isin([self._value]) | shared))

    def remark(self, notes: Notes, shared: Bools) -> None:
        also = f", and the controls with no {self._column}" if shared.any() else ""
        notes.add("subgroup", f"Only the units with {self} are used{also}.")

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        return self._whole._cells(spec, notes, by)

    def __str__(self) -> str:
        return f"{self._column} = {label_text(self._value)}"


def shared_controls(code: Ints, panel: Panel) -> Bools:
    """The controls with no level, if some level has no controls of its own.

    The column then describes the treatment, as the kind of a law does. Otherwise it
    describes the units, and one of unknown level is no control for any.
    """
    control, known = panel.cohort == panel.cohort[-1], code != UNKNOWN
    lacking = np.setdiff1d(code[known], code[control])
    return control & ~known & bool(len(lacking))


def with_shared_controls(
    sources: Mapping[Hashable, Source], spec: Spec
) -> Mapping[Hashable, Source]:
    """The sources of a split, by the rule of `shared_controls`."""
    whole = copy(next(iter(sources.values())))
    if whole._split is None or not whole._has_rows_without_level():
        return sources
    split, whole._split = str(whole._split), None
    try:
        panel = whole.panel(spec, Notes())
        code, _ = factorize(whole.unit_values(spec, panel, split), split)
    except LwdidError:  # the levels divide rows, and not units
        return sources
    if not shared_controls(code, panel).any():
        return sources
    return {level: LevelSource(whole, split, level) for level in sources}


class _SnapshotSource(Source):
    def __init__(
        self,
        snapshot: Snapshot,
        context: Context,
        split: Hashable = None,
        level: Hashable = None,
    ) -> None:
        super().__init__(context, split, level)
        self._snapshot, self.columns = snapshot, snapshot.columns

    def panel(self, spec: Spec, notes: Notes, *, every_row: bool = False) -> Panel:
        try:
            return super().panel(spec, notes, every_row=every_row)
        except DataError as error:
            if (
                vars(error).get("_wants_all_columns")
                and self._split is None
                and self._snapshot.plain is None
            ):
                # A file's other columns may tell repeated rows apart, for the advice.
                frame, _ = self._snapshot.take(self.columns)
                build_panel(frame, spec, Notes(), self.context)
            raise

    def _split_values(self, notes: Notes) -> pd.Series:
        return _split_column(self._snapshot, self.context, str(self._split), notes)

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        snapshot = self._snapshot
        if snapshot.plain is not None and self._split is None:
            return self._from_rows(snapshot.plain, spec, notes, by)
        roles = find_roles(spec, snapshot.columns, self.context, by)
        frame, remarks = snapshot.take(roles.columns)
        self.context = _with_labels(self.context, remarks)
        if self._split is not None:
            frame = self._of_level(frame, notes)
        if remarks != Remarks():
            columns = set(map(str, roles.columns))
            remarks.replay(columns, notes)
            labels = set(map(str, roles.labels))
            remarks.check_doubts(frame, columns, labels, notes)
            frame, spec = align_cohorts(frame, spec, remarks.stata_formats, notes)
        return self._from_rows(frame, spec, notes, by)


class _EngineSource(Source):
    """Only the panel is kept: a query cannot be pickled, and its tables may change."""

    def __init__(
        self, fetched: Fetched, context: Context, split: Hashable, level: Hashable
    ) -> None:
        super().__init__(context, split, level)
        self._fetched, self.columns = fetched, fetched.available

    def _split_values(self, notes: Notes) -> pd.Series:
        return self._fetched.levels

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        fetched, first = self._fetched, self._fetched.specs[0]
        if first.subset is not None or first._averages_rows:
            if spec.subset != first.subset:
                raise self._gone("the rows cannot be chosen again with another subset")
            spec = replace(spec, subset=None, varying=first.varying)
        roles = find_roles(spec, fetched.available, self.context, by)
        notes.extend(fetched.notes)
        frame = fetched.frame
        if self._split is not None:
            sizes = frame["rows"] if first._averages_rows else None
            frame = self._of_level(frame, notes, sizes)
        if not first._averages_rows:
            self._need(roles.columns, frame.columns)
            return self._from_rows(frame, spec, notes, by)
        changed = [k for k in _IN_THE_MEANS if getattr(spec, k) != getattr(first, k)]
        if not spec._averages_rows or changed:
            option = changed[0] if changed else "repeated"
            raise self._gone(f"the means cannot be taken again with another {option}")
        if spec.outcome not in (each.outcome for each in fetched.specs):
            raise self._gone("the means cannot be taken again with another outcome")
        cells, constant = fetched.means(frame, spec, notes)
        self._need(roles.averaged, cells.frame.columns)
        self._need(roles.constant, constant)
        return cells, spec

    def _need(self, columns: Sequence[Hashable], kept: Any) -> None:
        for column in columns:
            if column not in kept:
                raise self._gone(f"the column {column} is not at hand")

    def _gone(self, consequence: str) -> DataError:
        return DataError(
            f"Only the fitted model's panel was fetched from {self._fetched.engine}, "
            f"so {consequence}: call lw.fit again on the data, with a formula that "
            "asks for it."
        )
