"""The panel's clusters: sums over them, and how treatment lies within them."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio, sparse_rows
from ...data.panel import Panel
from ...estimators.cells import Cells


class Clusters:
    """The panel's clusters; without a cluster column each unit is its own."""

    def __init__(self, panel: Panel) -> None:
        units = np.arange(panel.n_units)
        self.code = units if panel.cluster is None else panel.cluster
        self.number, self._cohort = int(self.code.max()) + 1, panel.cohort
        self._indicator = sparse_rows(
            np.ones(len(units)), self.code, units, (self.number, len(units))
        )

    def sums(self, values: Floats) -> Floats:
        """(rows, units) to (rows, clusters)."""
        return np.ascontiguousarray((self._indicator @ values.T).T)

    def among(self, units: Bools) -> Ints:
        """The clusters that hold any of these units."""
        return np.flatnonzero(np.bincount(self.code[units]))

    def count(self, members: Bools) -> Ints:
        """The number of clusters in each row's units."""
        return np.count_nonzero(self.sums(members.astype(float)), axis=1)

    def cohorts(self, units: Bools) -> Ints:
        """Each cluster's cohort, or 0 for all if treatment varies within any; -1 where
        it has none of `units`.
        """
        cohort = np.full(self.number, -1)
        cohort[self.code[units]] = self._cohort[units]
        return np.minimum(cohort, 0) if self.split_treatment(units) else cohort

    def split_treatment(self, units: Bools) -> bool:
        """Whether any cluster holds units of different cohorts."""
        cohort = np.zeros(self.number, dtype=int)
        cohort[self.code[units]] = self._cohort[units]
        return bool(np.any(cohort[self.code[units]] != self._cohort[units]))

    def factor(self, cells: Cells) -> Floats:
        """By sample: G/(G-1), times (n-1)/(n-k) for a regression, as in Stata."""
        present = self.count(cells.treated | cells.control)
        factor = ratio(present, present - 1)
        return (
            factor
            if cells.influence
            else factor * ratio(cells.design.n.sum(axis=1) - 1, cells.design.df)
        )


def sides_of(cells: Cells, clusters: Clusters | None) -> Ints:
    """(samples, 2): how many clusters, or else units, are treated and are controls."""
    if clusters is None:
        return cells.design.n.round().astype(int)
    return np.column_stack(
        [clusters.count(cells.treated), clusters.count(cells.control)]
    )
