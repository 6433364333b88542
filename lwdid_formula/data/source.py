"""The user's data, whatever its kind, kept as it was when fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import DataError
from ..formula.spec import Spec
from ..notes import Notes
from .build import build_panel, unit_values
from .panel import Panel

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Source:
    """A snapshot of the data, from which a panel can be built again under other options."""

    frame: pd.DataFrame
    context: Mapping[str, Any] | None = None

    def panel(self, spec: Spec, notes: Notes) -> Panel:
        return build_panel(self.frame, spec, notes, self.context)

    def unit_values(self, spec: Spec, panel: Panel, column: str) -> pd.Series:
        return unit_values(self.frame, spec, panel, column, self.context)


def capture(data: Any, spec: Spec, context: Mapping[str, Any] | None = None) -> Source:
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a data frame or the path of a file, not {type(data).__name__}.")
    frame = data.copy(deep=not _COPIES_ON_WRITE)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Source(frame.reset_index(levels) if levels else frame, context)
