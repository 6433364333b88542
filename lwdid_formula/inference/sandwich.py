"""Robust, clustered and spatial covariances: V = P P', with P each unit's or cluster's influence."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, ratio
from ..estimators.cells import Cells
from ..estimators.dispatch import Model
from .aggregate import row_cells, totals
from .clusters import BellMcCaffrey, Clusters
from .conley import smooth


class Sandwich:
    def __init__(self, cells: Cells, model: Model) -> None:
        self._cells, self._model, self._vce = cells, model, model.spec.vce
        self._clusters = Clusters(model.panel) if self._vce in ("cluster", "cr2") else None

    @cached_property
    def _cr2(self) -> BellMcCaffrey:
        assert self._clusters is not None
        return BellMcCaffrey(self._cells, self._clusters)

    @cached_property
    def scores(self) -> Floats:
        """P: (cells, units or clusters), with the vce's own adjustment."""
        cells = self._cells
        if cells.influence is not None:
            scores = cells.influence.values
        else:
            weights = self._cr2.weights if self._vce == "cr2" else cells.weights() * self._adjustment()
            scores = cells.residuals * weights[cells.sample]
        if self._clusters is None:
            return scores
        factor = np.sqrt(self._clusters.factor(cells))[cells.sample, None] if self._vce == "cluster" else 1.0
        return self._clusters.sums(scores) * factor

    @cached_property
    def _partners(self) -> Floats:
        """What P is multiplied with: itself, or its kernel-weighted sums over neighbours."""
        if self._vce != "conley":
            return self.scores
        assert self._model.panel.coords is not None and self._model.spec.cutoff is not None
        return smooth(self.scores, self._model.panel.coords, self._model.spec.cutoff)

    def _adjustment(self) -> Floats | float:
        """MacKinnon and White's (1985) and Cribari-Neto's (2004) factors on the residuals."""
        design = self._cells.design
        n, k = design.n.sum(axis=1, keepdims=True), design.kept.sum(axis=1, keepdims=True)
        if self._vce == "hc1":
            return np.sqrt(ratio(n, n - k))
        if self._vce not in ("hc2", "hc3", "hc4"):
            return 1.0
        leverage = self._cells.leverage()
        power = {"hc2": 1.0, "hc3": 2.0}.get(self._vce) or np.minimum(4, ratio(n * leverage, k))
        return np.where(leverage < 1 - 1e-9, 1 - leverage, 1.0) ** (-power / 2)

    def variances(self, combination: Any) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom."""
        variance = np.einsum("kg,kg->k", *self._sides(combination))
        for weights, correction in self._corrections(combination):
            variance += np.sum((weights @ correction) * weights, axis=1)
        return variance, np.array([self._df(combination, row) for row in range(combination.shape[0])], dtype=float)

    def covariance(self, combination: Any) -> Floats:
        left, right = self._sides(combination)
        covariance = left @ right.T
        for weights, correction in self._corrections(combination):
            covariance += weights @ correction @ weights.T
        return (covariance + covariance.T) / 2

    def joint_df(self, combination: Any, covariance: Floats) -> float:
        """Krishnamoorthy and Yu's (2004) nu = K (K+1) / sum of (tr(A_h^2) + tr(A_h)^2) / (n_h - 1)."""
        left, right = self._sides(combination)
        group, size = self._groups(combination.indices), len(covariance)
        inverse, total = np.linalg.pinv(left @ right.T, hermitian=True), 0.0
        for code in np.unique(group[group >= 0]):
            inside = group == code
            part = left[:, inside] @ right[:, inside].T
            share = (part + part.T) / 2 @ inverse
            total += (np.sum(share * share.T) + np.trace(share) ** 2) / max(inside.sum() - 1, 1)
        return size * (size + 1) / total

    def load(self, combination: Any) -> float:
        """The sum over the rows of 1 / nu, each row taken alone: the share of the df that a joint test uses.

        K / nu would say the same, but the joint nu is estimated far too high once K nears a group's size.
        """
        products = np.multiply(*self._sides(combination))
        group = self._groups(combination.indices)
        parts = totals(products[:, group >= 0], group[group >= 0])
        shares = ratio(parts, parts.sum(axis=1, keepdims=True))
        return float(np.sum(shares**2 / np.maximum(np.bincount(group[group >= 0]) - 1, 1)))

    def _sides(self, combination: Any) -> tuple[Floats, Floats]:
        left = combination @ self.scores
        return left, left if self._partners is self.scores else combination @ self._partners

    def _corrections(self, combination: Any) -> list[tuple[Floats, Floats]]:
        corrections = self._cells.influence.corrections if self._cells.influence else []
        by_cell = combination.tocsc() if corrections else combination
        return [(by_cell[:, cells].toarray(), correction) for cells, correction in corrections]

    def _df(self, combination: Any, row: int) -> float:
        cells = row_cells(combination, row)
        if not len(cells):
            return 0
        if self._vce == "cr2":
            weights = combination.data[combination.indptr[row] : combination.indptr[row + 1]]
            return self._cr2.df(self._cells.sample[cells], weights)
        if self._clusters is not None:
            return len(self._clusters.among(self._cells.members(cells))) - 1
        return np.inf if self._cells.influence else self._cells.design.df[self._cells.sample[cells]].min()

    def _groups(self, cells: Ints) -> Ints:
        """The cohort of each unit or cluster that these cells use, and -1 for the others."""
        used, cohort = self._cells.members(cells), self._cells.rows.cohort
        return np.where(used, cohort, -1) if self._clusters is None else self._clusters.cohorts(used)
