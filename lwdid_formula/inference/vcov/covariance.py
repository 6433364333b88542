"""Chooses between the classical and the robust covariance, row by row."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ..._utils.arrays import Bools, Floats, ratio
from ..._utils.notes import warn_user
from ...errors import EstimationError
from ...estimators.cells import Cells
from ...estimators.task import Model
from ..combination import Combination
from .classical import Classical
from .sandwich import Sandwich

_MOST_CHECKED = 2_000  # rows; eigenvalues cost their cube


class Form(Protocol):
    """What a variance estimator must say about combinations of the cells."""

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom."""

    def covariance(self, combination: Combination) -> Floats:
        """L V L'."""

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """The degrees of freedom of that covariance, taken as a Wishart matrix."""

    def load(self, combination: Combination) -> float:
        """The share of the degrees of freedom that a joint test of the rows uses up."""

    def affordable(self, combination: Combination) -> bool:
        """Whether that test takes memory in step with the data."""


class Covariance:
    """The sampling covariance of combinations L of some cells; L is a sparse matrix."""

    def __init__(self, cells: Cells, model: Model) -> None:
        self.cells, self._model = cells, model
        self._classical = Classical(cells, model)

    @cached_property
    def robust(self) -> Sandwich:
        return self._model.spec._variance.function(self.cells, self._model)

    def is_classical(self, combination: Combination) -> Bools:
        """A robust formula cannot see the variance of a group of one, so a row that
        leans on one is classical.
        """
        if self._model.spec._variance.classical:
            return np.ones(len(combination), dtype=bool)
        return (
            np.bincount(
                combination.rows, self.cells.lone[combination.cells], len(combination)
            )
            > 0
        )

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom; NaN where there is no positive
        variance to report.
        """
        variance, df = np.zeros((2, len(combination)))
        classical = self.is_classical(combination)
        for rows, form in ((classical, "_classical"), (~classical, "robust")):
            if rows.any():
                part = combination if rows.all() else combination[np.flatnonzero(rows)]
                variance[rows], df[rows] = getattr(self, form).variances(part)
        usable = (variance > self._rounding(combination)) & (df > 0)
        return np.where(usable, variance, np.nan), np.where(usable, df, np.nan)

    def matrix(self, combination: Combination) -> Floats:
        """If only some rows are robust, they keep their own variances and take the
        classical correlations.
        """
        classical = self.is_classical(combination)
        matrix = self._form(combination).covariance(combination)
        if classical.any() and not classical.all():
            matrix = self._with_robust_variances(matrix, combination, ~classical)
        if len(matrix) <= _MOST_CHECKED and _least_eigenvalue(matrix) < -1e-6:
            warn_user(
                "The estimated covariance of these rows is not positive "
                "semi-definite, which small or unbalanced samples can cause. Do not "
                "build a test on it: fit.test refuses where that matters."
            )
        return matrix

    def _with_robust_variances(
        self, matrix: Floats, combination: Combination, rows: Bools
    ) -> Floats:
        # In a tiny sample a row can lack a classical variance, and so correlations; it
        # stays robust throughout.
        uncorrelated = rows & ~(matrix.diagonal() > self._rounding(combination))
        robust = self.robust.covariance(combination)
        scale = np.sqrt(
            np.where(
                rows, np.maximum(ratio(robust.diagonal(), matrix.diagonal()), 0), 1
            )
        )
        return np.where(
            uncorrelated | uncorrelated[:, None],
            robust,
            matrix * np.outer(scale, scale),
        )

    def joint(self, combination: Combination) -> tuple[Floats, float]:
        """The covariance of the rows and its effective degrees of freedom, for a test
        of them all.
        """
        if len(combination) == 1:  # so that the test agrees with the row's t test
            variance, df = self.variances(combination)
            return self._positive_definite(variance[None], combination), float(df[0])
        form = self._form(combination)
        matrix = self._positive_definite(form.covariance(combination), combination)
        return matrix, form.joint_df(combination, matrix)

    def affordable(self, combination: Combination) -> bool:
        """Whether a joint test of these rows takes memory in step with the data."""
        return not self.is_classical(combination).any() or self._classical.affordable(
            combination
        )

    def overloaded(self, combination: Combination) -> bool:
        """Whether a robust joint test of these rows would use more than half its
        degrees of freedom.
        """
        if len(combination) == 1 or self.is_classical(combination).any():
            return False
        return self.robust.load(combination) > 0.5

    def _form(self, combination: Combination) -> Form:
        return self._classical if self.is_classical(combination).any() else self.robust

    def _positive_definite(self, matrix: Floats, combination: Combination) -> Floats:
        if (
            np.all(matrix.diagonal() > self._rounding(combination))
            and _least_eigenvalue(matrix) > 1e-10
        ):
            return matrix
        raise EstimationError(
            "The covariance of the tested effects is not positive definite: the "
            "restrictions are redundant or too many for the sample, or the outcome "
            "has no residual variation. Test fewer of them."
        )

    def _rounding(self, combination: Combination) -> Floats:
        """The variance that rounding the outcome would give by itself."""
        y, cells = self._model.panel.y, combination.cells
        largest = np.fmax.reduce(np.abs(y[:: 1 + len(y) // 500]), axis=None)
        error = ratio(
            1e-13 * largest * np.abs(combination.weights),
            np.sqrt(self.cells.design.n.min(axis=1))[self.cells.sample[cells]],
        )
        return np.bincount(combination.rows, error, len(combination)) ** 2


def _least_eigenvalue(covariance: Floats) -> float:
    """Of the correlations; a row without variance counts as 0."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return float(
        np.linalg.eigvalsh(ratio(covariance, np.outer(scale, scale))).min(initial=1)
    )
