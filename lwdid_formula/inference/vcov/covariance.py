"""The covariance of some cells under the model's `vce`, checked before it is used."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._utils.arrays import Floats, ratio
from ..._utils.limits import within_memory
from ..._utils.notes import warn_user
from ...data.panel import Panel
from ...errors import EstimationError
from ...estimators.cells import Cells, without_leads
from ...estimators.task import Model
from ...transform.cross_sections import Outcome
from ..combination import Combination
from .slopes import pass_on, responses

_MOST_CHECKED = 2_000  # rows; eigenvalues cost their cube


class Form(Protocol):
    """What a variance estimator must say about combinations of the cells."""

    @property
    def borrows(self) -> bool:
        """Whether a variance that residuals cannot show is taken from other units."""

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
    """The sampling covariance of combinations of some cells.

    `outcome` says how the cells' outcomes are made from a unit's own. Without it, the
    further variance that gaps in the panel cause is not counted.
    """

    def __init__(
        self, cells: Cells, model: Model, outcome: Outcome | None = None
    ) -> None:
        self.cells, self.model, self._outcome = cells, model, outcome

    @cached_property
    def form(self) -> Form:
        model = replace(self.model, panel=self.panel)
        return model.spec._variance.function(self.cells, model, self._outcome)

    @property
    def panel(self) -> Panel:
        """The panel whose units are the rows: the model's, or that of its groups."""
        return self.cells.rows.groups or self.model.panel

    @property
    def responses(self) -> Floats:
        """How each cell moves with each slope of varying(); see `slopes.py`."""
        return responses(self.cells, self.model, self._outcome)

    def under(self, model: Model, *, leads: bool = True) -> Covariance:
        """The same cells, under a model that differs only in its `vce`."""
        cells = self.cells if leads else without_leads(self.cells)
        pass_on(self.cells, cells)
        return type(self)(cells, model, self._outcome)

    # A linear model's effects are shown as they are tested. Those of `ratio.py` differ.

    scale: str | None = None

    def on_scale(self, scale: str) -> Covariance:
        raise NotImplementedError

    def tested(self, combination: Combination) -> Floats:
        """What `variances` are the variances of."""
        return combination @ self.cells.estimate

    def estimates(self, combination: Combination) -> Floats:
        return self.tested(combination)

    def errors(self, estimate: Floats, error: Floats) -> Floats:
        """From the standard errors of what is tested to those of the estimates."""
        return error

    def interval(
        self, estimate: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        """The same for the ends of the intervals."""
        return low, high

    @within_memory
    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom; NaN where it has no variance."""
        variance, df = self.form.variances(combination)
        usable = (variance > self._rounding(combination)) & (df > 0)
        return np.where(usable, variance, np.nan), np.where(usable, df, np.nan)

    @within_memory
    def matrix(self, combination: Combination) -> Floats:
        matrix = self.form.covariance(combination)
        if len(matrix) <= _MOST_CHECKED and _least_eigenvalue(matrix) < -1e-6:
            warn_user(
                "indefinite-covariance",
                "The estimated covariance of these rows is not positive "
                "semi-definite, which small or unbalanced samples can cause. Do not "
                "build a test on it: fit.test refuses where that matters.",
            )
        return matrix

    @within_memory
    def joint(self, combination: Combination) -> tuple[Floats, float]:
        """The rows' covariance and its degrees of freedom, for a test of them all."""
        if len(combination) == 1:  # so that the test agrees with the row's t test
            variance, df = self.variances(combination)
            return self._positive_definite(variance[None], combination), float(df[0])
        matrix = self._positive_definite(self.form.covariance(combination), combination)
        return matrix, self.form.joint_df(combination, matrix)

    @within_memory
    def overloaded(self, combination: Combination) -> bool:
        """Whether a joint test would use more than half its degrees of freedom."""
        return len(combination) > 1 and self.form.load(combination) > 0.5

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
        error = np.abs(combination.weights) * self._cell_rounding[combination.cells]
        return np.bincount(combination.rows, error, len(combination)) ** 2

    @cached_property
    def _cell_rounding(self) -> Floats:
        y = self.model.panel.y
        largest = np.fmax.reduce(np.abs(y[:: 1 + len(y) // 500]), axis=None)
        design, sample = self.cells.design, self.cells.sample
        if self.model.panel.dose is not None:
            return 1e-13 * largest * np.sqrt(np.abs(design.squared_weights))[sample]
        smaller_side = design.n.min(axis=1)[sample]
        return ratio(1e-13 * largest, np.sqrt(smaller_side))


def _least_eigenvalue(covariance: Floats) -> float:
    """Of the correlations; a row without variance counts as 0."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return float(
        np.linalg.eigvalsh(ratio(covariance, np.outer(scale, scale))).min(initial=1)
    )
