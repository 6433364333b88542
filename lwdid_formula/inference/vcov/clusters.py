"""The panel's clusters, and its groups: the units of one cluster and one cohort."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio, sparse_rows
from ...data.panel import Panel
from ...estimators.cells import Cells
from ...transform.rows import relative_weights

# Groups: the units of one cluster and one cohort, taken as their weighted mean.


class Groups:
    """Without clusters each unit is a group. Groups are in the order of their
    cohorts.
    """

    def __init__(self, panel: Panel) -> None:
        self.unit_weight = relative_weights(panel)
        self.code = first = units = np.arange(panel.n_units)
        self._indicator = None
        if panel.cluster is not None:
            pairs = panel.cohort * (int(panel.cluster.max()) + 1) + panel.cluster
            _, firsts, code = np.unique(pairs, return_index=True, return_inverse=True)
            if len(firsts) < len(units):
                self.code, first = code, firsts
                shape = (len(first), len(units))
                self._indicator = sparse_rows(np.ones(len(units)), code, units, shape)
        self.first, self.number = first, len(first)
        self.cohort = panel.cohort[first]
        self.cluster = units if panel.cluster is None else panel.cluster[first]

    @property
    def are_units(self) -> bool:
        return self._indicator is None

    def sums(self, by_unit: Floats) -> Floats:
        """(rows, units) to (rows, groups)."""
        if self._indicator is None:
            return by_unit
        return np.ascontiguousarray((self._indicator @ by_unit.T).T)

    def holding(self, members: Bools) -> Bools:
        """(rows, groups): whether a group has any of each row's units."""
        return members if self.are_units else self.sums(members.astype(np.float32)) > 0

    def spread(self, by_group: Floats) -> Floats:
        """(rows, groups) to (rows, units)."""
        return by_group if self.are_units else by_group[:, self.code]


# The panel's clusters: sums over them, and how treatment lies within them.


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
