"""Sums over clusters, and Bell and McCaffrey's (2002) bias-reduced errors and degrees of freedom."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints, ratio, trace_of_square
from ..data.panel import Panel
from ..estimators.cells import Cells
from .aggregate import sparse_rows


class Clusters:
    """The panel's clusters; without a cluster column each unit is its own."""

    def __init__(self, panel: Panel) -> None:
        units = np.arange(panel.n_units)
        self.code = units if panel.cluster is None else panel.cluster
        self.number, self._cohort = int(self.code.max()) + 1, panel.cohort
        self._indicator = sparse_rows(np.ones(len(units)), self.code, units, (self.number, len(units)))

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
        """Each cluster's cohort, or 0 for all if treatment varies within any; -1 where it has none of `units`."""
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
        return factor if cells.influence else factor * ratio(cells.design.n.sum(axis=1) - 1, cells.design.df)


class BellMcCaffrey:
    """CR2: cluster g's score is w_g' (I - H_gg)^(-1/2) e_g."""

    def __init__(self, cells: Cells, clusters: Clusters) -> None:
        self._cells, self._clusters = cells, clusters
        self.weights = np.array([self._adjusted(sample, w) for sample, w in enumerate(cells.weights())])

    def _adjusted(self, sample: int, weights: Floats) -> Floats:
        """(I - QQ')^(-1/2) = I + Q f(Q'Q) Q' with f(h) = ((1 - h)^(-1/2) - 1) / h, so no cluster needs n_g^2."""
        basis, sums = self._cells.basis(sample), self._clusters.sums
        leverage, directions = np.linalg.eigh(np.stack([sums(basis * column).T for column in basis], axis=1))
        root = np.sqrt(np.maximum(1 - leverage, 1e-9))
        f = np.where(leverage < 1 - 1e-9, 1 / (root * (1 + root)), -1.0)  # a pseudo-inverse where h = 1
        projected = np.einsum("gkj,kg->gj", directions, sums(basis * weights))
        correction = np.einsum("gkj,gj->kg", directions, f * projected)
        return weights + np.sum(basis * correction[:, self._clusters.code], axis=0)

    def df(self, samples: Ints, shares: Floats) -> float:
        """Satterthwaite's tr(B)^2 / tr(B^2), if each unit had one independent error common to the row's cells.

        B[g,h] = p_g'p_h, where p_g sums M w_g over the samples. It is a diagonal plus a matrix of low rank.
        """
        samples, position = np.unique(samples, return_inverse=True)
        weights, sums = (
            self.weights[samples] * np.bincount(position, np.abs(shares))[:, None],
            self._clusters.sums,
        )
        bases = [self._cells.basis(sample) for sample in samples]
        own = np.concatenate([sums(basis * w) for basis, w in zip(bases, weights, strict=True)])
        basis, total = np.concatenate(bases), weights.sum(axis=0)
        shared, diagonal = sums(basis * total), sums(total[None] ** 2)[0]
        left, right = np.vstack([own, -shared]).T, np.vstack([(basis @ basis.T) @ own - shared, own]).T
        rest = np.sum(left * right, axis=1)
        squares = diagonal @ diagonal + 2 * diagonal @ rest + trace_of_square(left, right)
        return float((diagonal.sum() + rest.sum()) ** 2 / squares) if squares > 0 else 0.0
