"""What a `Fit` holds.

`results.state_of(fit)` is the one way from a `Fit` to its panel and cells. Everything
in `postestimation/` and `diagnostics/` starts there, and no other code reads a `Fit`'s
private members.
"""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from .._utils.notes import Notes
from ..data.panel import Panel
from ..data.source import Source
from ..estimators.task import Model
from ..formula import Spec
from ..inference.analysis import Analysis


@dataclass(frozen=True, eq=False)
class FitState:
    analysis: Analysis  # the cells, their covariance, and the tables made from them
    notes: Notes
    source: Source  # the user's data, as they were when fitted
    # before its defaults were resolved, so that a refit resolves them anew
    stated: Spec

    @property
    def spec(self) -> Spec:
        return self.analysis.spec

    @property
    def panel(self) -> Panel:
        return self.analysis.panel

    @property
    def model(self) -> Model:
        return self.analysis.model

    def unit_values(self, column: str) -> pd.Series:
        """A column or an expression, with one value for each of the panel's units."""
        return self.source.unit_values(self.stated, self.panel, column)
