"""The sandwich covariance, on which the robust, clustered and spatial forms build."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Floats, Ints, ratio, totals
from ...estimators.cells import Cells
from ...estimators.task import Model
from ..combination import Combination


class Sandwich:
    """White's (1980) covariance, `vce=hc0`.

        V = P P',  where P[c, i] = w_ci e_ci

    for a regression whose cell c is estimated by w_c'y_c with residuals e_c, and P is
    the estimator's own influence function otherwise. P is (cells, units). A subclass
    rescales the weights, or sums P over clusters. Literal twin:
    `tests.literal.influence`.
    """

    def __init__(self, cells: Cells, model: Model) -> None:
        self._cells, self._model = cells, model

    @cached_property
    def scores(self) -> Floats:
        """P: (cells, units or clusters)."""
        return self._unit_scores()

    def _unit_scores(self) -> Floats:
        cells = self._cells
        if cells.influence is not None:
            return cells.influence.values
        return cells.residuals * self._weights()[cells.sample]

    def _weights(self) -> Floats:
        """w, with any small-sample adjustment: (samples, units)."""
        return self._cells.weights()

    @property
    def _partners(self) -> Floats:
        """What P is multiplied with."""
        return self.scores

    def affordable(self, combination: Combination) -> bool:
        return True

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom."""
        variance = np.einsum("kg,kg->k", *self._sides(combination))
        for weights, correction in self._corrections(combination):
            variance += np.sum((weights @ correction) * weights, axis=1)
        df = np.zeros(len(combination))
        for row in np.unique(combination.rows):
            df[row] = self._row_df(combination, row)
        return variance, df

    def covariance(self, combination: Combination) -> Floats:
        left, right = self._sides(combination)
        covariance = left @ right.T
        for weights, correction in self._corrections(combination):
            covariance += weights @ correction @ weights.T
        return (covariance + covariance.T) / 2

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """Krishnamoorthy and Yu's (2004) nu = K (K+1) / sum of (tr(A_h^2) + tr(A_h)^2)
        / (n_h - 1).
        """
        left, right = self._sides(combination)
        group, size = self._groups(combination.cells), len(covariance)
        inverse, total = np.linalg.pinv(left @ right.T, hermitian=True), 0.0
        for code in np.unique(group[group >= 0]):
            inside = group == code
            part = left[:, inside] @ right[:, inside].T
            share = (part + part.T) / 2 @ inverse
            total += (np.sum(share * share.T) + np.trace(share) ** 2) / max(
                inside.sum() - 1, 1
            )
        return size * (size + 1) / total

    def load(self, combination: Combination) -> float:
        """The sum over the rows of 1 / nu, each row taken alone: the share of the df
        that a joint test uses.

        K / nu would say the same, but the joint nu is estimated far too high once K
        nears a group's size.
        """
        products = np.multiply(*self._sides(combination))
        group = self._groups(combination.cells)
        parts = totals(products[:, group >= 0], group[group >= 0])
        shares = ratio(parts, parts.sum(axis=1, keepdims=True))
        return float(
            np.sum(shares**2 / np.maximum(np.bincount(group[group >= 0]) - 1, 1))
        )

    def _sides(self, combination: Combination) -> tuple[Floats, Floats]:
        left = combination @ self.scores
        return (
            left,
            left if self._partners is self.scores else combination @ self._partners,
        )

    def _corrections(self, combination: Combination) -> list[tuple[Floats, Floats]]:
        corrections = self._cells.influence.corrections if self._cells.influence else []
        by_cell = combination.matrix.tocsc() if corrections else combination.matrix
        return [
            (by_cell[:, cells].toarray(), correction)
            for cells, correction in corrections
        ]

    def _row_df(self, combination: Combination, row: int) -> float:
        if self._cells.influence:
            return np.inf
        return self._cells.design.df[
            self._cells.sample[combination.cells_of(row)]
        ].min()

    def _groups(self, cells: Ints) -> Ints:
        """The cohort of each column of P that these cells use, and -1 for the
        others.
        """
        return np.where(self._cells.members(cells), self._cells.rows.cohort, -1)
