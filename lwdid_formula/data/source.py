"""The user's data, whatever its kind, kept as it was when fitted."""

from __future__ import annotations

import os
import pickle
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import pandas as pd

from .._utils.notes import Notes
from ..errors import DataError
from ..formula.roles import Roles, find_roles
from ..formula.spec import Spec
from ..io.files.formats import load
from ..io.files.remarks import Remarks
from ..io.files.stata_dates import align_cohorts
from .build import build_panel, unit_values
from .microdata import PanelRows, collapse_frame
from .panel import Panel

Context = Mapping[str, Any] | None

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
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


def capture(data: Any, spec: Spec, context: Context = None) -> Source:
    """Take a snapshot of a frame or a file. From a lazy engine, fetch the panel that
    `spec` describes.
    """
    context = _Names(context) if isinstance(context, Mapping) else context
    if isinstance(data, str | os.PathLike):
        data = load(data)
    if isinstance(data, pd.DataFrame):
        return _FrameSource(data, context)
    if engine := _kind(data, _IN_MEMORY):
        return _ArrowSource(data, engine, context)
    if engine := _kind(data, _LAZY):
        return _EngineSource(data, engine, spec, context)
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


class Source(ABC):
    """A picklable snapshot, from which a panel can be built again under other
    options.
    """

    context: Context

    def panel(self, spec: Spec, notes: Notes) -> Panel:
        cells, spec = self._cells(spec, notes)
        return build_panel(
            cells.frame,
            spec,
            notes,
            self.context,
            outcome=cells.outcome,
            counts=cells.counts,
        )

    def unit_values(self, spec: Spec, panel: Panel, column: str) -> pd.Series:
        cells, spec = self._cells(spec, Notes(), column)
        return unit_values(cells.frame, spec, panel, column, self.context)

    @abstractmethod
    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        """The rows of the panel, with the column `by` too, and the specification to
        read them by.
        """


class _FrameSource(Source):
    def __init__(self, data: pd.DataFrame, context: Context) -> None:
        self.context, self._remarks = context, Remarks.of(data)
        frame = data.copy(deep=not _COPIES_ON_WRITE)
        frame.attrs = {}
        names = list(frame.index.names)
        levels = [
            name
            for name in names
            if name is not None and names.count(name) == 1 and name not in frame
        ]
        self._frame = frame.reset_index(levels) if levels else frame

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        frame, remarks = self._frame, self._remarks
        if spec.repeated != "mean" and remarks == Remarks():
            return PanelRows(frame), spec
        roles = find_roles(spec, list(frame.columns), self.context, by)
        columns = {str(column) for column in roles.columns}
        remarks.replay(columns, notes)
        remarks.check_doubts(
            frame, columns, {str(column) for column in roles.labels}, notes
        )
        frame, spec = align_cohorts(frame, spec, remarks.stata_formats, notes)
        return _from_frame(frame, spec, roles, self.context, notes), spec


class _ArrowSource(Source):
    """A Polars or Arrow frame in memory, of which only the columns in use are ever
    converted.
    """

    def __init__(self, data: Any, engine: str, context: Context) -> None:
        self.context, self._engine = context, engine
        self._data = (
            data.clone() if engine == "Polars" else sys.modules["pyarrow"].table(data)
        )

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        from ..io.engines.frame import EngineFrame

        table = EngineFrame(self._data, self._engine)
        roles = find_roles(spec, table.columns, self.context, by)
        return _from_frame(
            table.select(roles.columns), spec, roles, self.context, notes
        ), spec


def _from_frame(
    frame: pd.DataFrame, spec: Spec, roles: Roles, context: Context, notes: Notes
) -> PanelRows:
    return (
        collapse_frame(frame, spec, roles, context, notes)
        if spec.repeated == "mean"
        else PanelRows(frame)
    )


class _EngineSource(Source):
    """Only the panel is kept: the query cannot be pickled, and its tables may
    change.
    """

    def __init__(self, data: Any, engine: str, spec: Spec, context: Context) -> None:
        from ..io.engines.frame import EngineFrame

        table = EngineFrame(data, engine)
        roles = find_roles(spec, table.columns, context)
        self.context, self._engine, self._spec, self._notes = (
            context,
            engine,
            spec,
            Notes(),
        )
        self._available = table.columns
        is_collapsed = spec.repeated == "mean"
        self._kept = (
            table.collapse(spec, roles, self._notes)
            if is_collapsed
            else table.panel_rows(roles)
        )
        self._constant = {*roles.constant, roles.unit, roles.time}

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        roles = find_roles(spec, self._available, self.context, by)
        if self._spec.repeated != "mean":
            self._need(roles.columns, self._kept.frame.columns)
            return _from_frame(self._kept.frame, spec, roles, self.context, notes), spec
        for option in ("outcome", "unit", "time", "weights", "repeated", "freq"):
            if getattr(spec, option) != getattr(self._spec, option):
                raise self._gone(
                    f"the means cannot be taken again with another {option}"
                )
        self._need(roles.averaged, self._kept.frame.columns)
        self._need(roles.constant, self._constant)
        notes.extend(self._notes)
        return self._kept, spec

    def _need(self, columns: Any, kept: Any) -> None:
        for column in columns:
            if column not in kept:
                raise self._gone(f"the column {column} is not at hand")

    def _gone(self, consequence: str) -> DataError:
        return DataError(
            f"Only the fitted model's panel was fetched from {self._engine}, so "
            f"{consequence}: call lw.fit again on the data, with a formula that asks "
            "for it."
        )


class _Names(dict[str, Any]):
    """The user's context. Pickling keeps what it can, so that a lambda does not stop a
    fit being saved.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {
            name: value.__name__
            for name, value in self.items()
            if isinstance(value, ModuleType)
        }
        return _restore_names, (
            {name: value for name, value in self.items() if _can_pickle(value)},
            modules,
        )


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # An object's own __reduce__ may raise anything.
        return False
    return True


def _restore_names(values: dict[str, Any], modules: dict[str, str]) -> _Names:
    return _Names(
        values | {name: import_module(module) for name, module in modules.items()}
    )
