"""Liang and Zeger's (1986) clustered covariance, with Stata's small-sample factor."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Floats, Ints
from ..combination import Combination
from .clusters import Clusters
from .sandwich import Sandwich


class Clustered(Sandwich):
    """P is summed within clusters, and a t test has G - 1 degrees of freedom."""

    @cached_property
    def _clusters(self) -> Clusters:
        return Clusters(self._model.panel)

    @cached_property
    def scores(self) -> Floats:
        return self._clusters.sums(self._unit_scores()) * self._factor()

    def _factor(self) -> Floats | float:
        return np.sqrt(self._clusters.factor(self._cells))[self._cells.sample, None]

    def _row_df(self, combination: Combination, row: int) -> float:
        units = self._cells.members(combination.cells_of(row))
        return len(self._clusters.among(units)) - 1

    def _groups(self, cells: Ints) -> Ints:
        return self._clusters.cohorts(self._cells.members(cells))
