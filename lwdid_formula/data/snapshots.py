"""Frames and files, held so that any of their columns can be had as it was."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import pandas as pd

from ..io.files.formats import DataFile
from ..io.files.reading import Chooser
from ..io.files.remarks import Remarks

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
