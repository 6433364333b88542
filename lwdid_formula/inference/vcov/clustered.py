"""Liang and Zeger's (1986) clustered covariance, with Stata's small-sample factor."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Floats
from ..combination import Combination
from .clusters import Clusters
from .sandwich import Sandwich


class Clustered(Sandwich):
    """G/(G - 1) times (n - 1)/(n - k), and t tests on G - 1 degrees of freedom."""

    _clusters: Clusters

    def _factors(self) -> Floats:
        return np.sqrt(self._clusters.factor(self._cells))[:, None]

    def _own_df(self, combination: Combination) -> Floats:
        df = np.zeros(len(combination))
        for row in np.unique(combination.rows):
            units = self._cells.members(combination.cells_of(row))
            df[row] = len(self._clusters.among(units)) - 1
        return df
