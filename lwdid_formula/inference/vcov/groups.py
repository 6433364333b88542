"""Groups: the units of one cluster and one cohort, taken as their weighted mean."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Bools, Floats, sparse_rows
from ...data.panel import Panel
from ...transform.rows import relative_weights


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
