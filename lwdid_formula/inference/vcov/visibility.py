"""How much of each group's error its residual shows.

A regression fits away part of every error: all of it for a lone treated unit, a third
of it with three, and nearly all for a county that carries its cohort's weight. If the
errors have variances v, group j's expected squared residual is

    q_j = sum over l of M[j, l]^2 v_l

where M is the cell's residual maker. The share 1 - q_j / v_j of its variance is hidden.
Literal twin: `tests.literal_adaptive.expected_squares`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio
from ...estimators.cells import Cells
from ...estimators.task import Model
from .groups import Groups
from .relative_variances import relative_variances


class Visibility:
    """Arrays are samples by groups, and 0 outside the sample."""

    def __init__(self, cells: Cells, model: Model) -> None:
        self.cells, self.groups = cells, Groups(model.panel)
        self.v = relative_variances(cells.rows, self.groups, model.panel, model.spec)
        self._root = cells.rows.z[0]
        self.treated = self.groups.holding(cells.treated)
        self.control = self.groups.holding(cells.control)
        self.inside = self.treated | self.control
        # W, the weight of the group's mean outcome in the estimate.
        self.weights = self.groups.sums(cells.weights() * self._root)

    @cached_property
    def hidden(self) -> Floats:
        """1 - q / v, or 0 where the residual shows more than the group's own error."""
        q = (
            self._squares_of_means(self.weights)
            if self._by_own_weights
            else self._regression_squares
        )
        return np.clip(1 - q / self.v, 0, 1) * self.inside

    @property
    def _by_own_weights(self) -> bool:
        """An effect by another estimator is close to a difference of two weighted
        means.

        A moderating slope is not: its weights sum to 0 on each side.
        """
        if self.cells.influence is None:
            return False
        return bool(np.sum(self.weights * self.treated, axis=1).max() > 0.5)

    @cached_property
    def df(self) -> Floats:
        """(samples,): the residual degrees of freedom, counted in groups."""
        by_groups = np.maximum(self.inside.sum(axis=1) - 2, 1)
        return np.minimum(self.cells.design.df, by_groups)

    def standardized(self, cells: Ints) -> tuple[Floats, Bools]:
        """u = e / sqrt(q), cells by groups; and, by sample, the groups that have
        one.
        """
        q = self._regression_squares
        visible = self.inside & (q > 1e-6 * self.v)
        samples = self.cells.sample[cells]
        scale = self._totals[samples] * np.sqrt(q[samples] * visible[samples])
        sums = self.groups.sums(self.cells.residuals[cells] * self._root)
        return ratio(sums, scale), visible

    @cached_property
    def _totals(self) -> Floats:
        """Each group's total weight in the sample."""
        members = self.cells.treated | self.cells.control
        return self.groups.sums(members * self.groups.unit_weight)

    @cached_property
    def _regression_squares(self) -> Floats:
        if self.cells.design.kept.sum(axis=1).max() <= 2:
            return self._squares_of_means(self._totals)
        return np.array(
            [self._squares_of(sample) for sample in range(len(self.inside))]
        )

    def _squares_of_means(self, weights: Floats) -> Floats:
        """q_j = v_j (1 - 2 m_j) + sum of m_l^2 v_l, with m the shares of one side's
        mean.
        """
        squares = np.zeros(weights.shape)
        for side in (self.treated, self.control):
            shares = weights * side
            total = shares.sum(axis=1, keepdims=True)
            shares /= np.where(total == 0, 1, total)
            of_the_mean = (shares**2 @ self.v)[:, None]
            squares += (self.v * (1 - 2 * shares) + of_the_mean) * side
        return np.maximum(squares, 0)

    def _squares_of(self, sample: int) -> Floats:
        """The same with covariates, from a hat matrix of the groups, H[j, l] =
        B_j'A_l.
        """
        a = self.groups.sums(self.cells.basis(sample) * self._root)
        b = ratio(a, self._totals[sample])
        leverage = np.sum(a * b, axis=0)
        of_the_fit = np.sum(((a * self.v) @ a.T @ b) * b, axis=0)
        return (
            np.maximum(self.v * (1 - 2 * leverage) + of_the_fit, 0)
            * self.inside[sample]
        )
