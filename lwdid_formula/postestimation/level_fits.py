"""A model refitted within each level of a unit-level column."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._utils.arrays import Ints
from .._utils.notes import Notes, counted
from ..data.microdata import PanelRows
from ..data.panel import Panel
from ..data.source import Source
from ..errors import DataError, EstimationError
from ..formula import Spec
from ..model.fitting import estimate
from ..model.results import Fit
from ..model.state import FitState

_MOST_LEVELS = 50


class _LevelSource(Source):
    """The units of one level, so that a refit of that level's fit stays within it."""

    def __init__(self, whole: Source, column: str, level: Hashable) -> None:
        self.context = whole.context
        self._whole, self._column, self._value = whole, column, level

    def panel(self, spec: Spec, notes: Notes) -> Panel:
        panel = self._whole.panel(spec, notes)
        values = self._whole.unit_values(spec, panel, self._column)
        self.remark(notes)
        return panel.take(np.flatnonzero(values.isin([self._value])))

    def remark(self, notes: Notes) -> None:
        notes.add("subgroup", f"Only the units with {self} are used.")

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        return self._whole._cells(spec, notes, by)

    def __str__(self) -> str:
        return f"{self._column} = {self._value}"


def fit_levels(
    state: FitState, column: str, notes: Notes
) -> tuple[dict[Hashable, Fit], list[Ints]]:
    """The fit of each level that has one, and that level's rows of the panel."""
    code, levels = pd.factorize(state.unit_values(column), sort=True)
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{column} has {len(levels):,} levels. Bin it, or enter it as a covariate "
            "and use fit.moderation()."
        )
    if np.any(code < 0):
        notes.add(
            "missing-level",
            f"{column} is missing for {counted(int(np.sum(code < 0)), 'unit')}, left "
            "out of every subgroup.",
        )
    fits, units = {}, []
    for number, level in enumerate(levels.tolist()):
        rows, said = np.flatnonzero(code == number), Notes()
        source = _LevelSource(state.source, column, level)
        source.remark(said)
        panel, learners = state.panel.take(rows), state.model.learners
        try:
            fits[level] = estimate(panel, state.stated, source, learners, said)
        except EstimationError as reason:
            notes.warn(
                "no-estimate",
                f"{source} has no estimate, and stays out of the test. {reason}",
            )
            continue
        if np.isnan(fits[level].se):
            raise EstimationError(
                f"{source} has no standard error, so the effects cannot be compared."
            )
        units.append(rows)
        own = (note for note in said if note.code != "subgroup")
        notes.extend(own, prefix=f"{source}: ")
    return fits, units
