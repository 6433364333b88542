"""How much of each group's error its residual shows.

A regression fits away part of every error: all of it for a lone treated unit, a third
of it with three, and nearly all for a county that carries its cohort's weight. If the
errors have variances v, group j's expected squared residual is

    q_j = sum over l of M[j, l]^2 v_l

where M is the cell's residual maker. The share 1 - q_j / v_j of its variance is hidden.
Literal twin: `tests.literal_adaptive.expected_squares`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, cache_sized, ratio
from ...estimators.cells import Cells
from ...estimators.task import Model
from .groups import Groups
from .relative_variances import RelativeVariances

# Below this hidden share a group's own residual is scaled up instead, as under hc2.
# That has about the same expectation, and keeps the borrowed term to a few groups.
LEAST_BORROWED = 0.03


class Visibility:
    """Arrays are samples by groups, and 0 outside the sample."""

    def __init__(self, cells: Cells, model: Model, weights: Floats) -> None:
        """`weights` are the cells' own w, by unit."""
        self.cells, self.groups = cells, Groups(model.panel)
        self.model = RelativeVariances(cells.rows, self.groups, model.panel, model.spec)
        self.v = self.model.v
        self._root = cells.rows.z[0]
        self.treated = self.groups.holding(cells.treated)
        self.control = self.groups.holding(cells.control)
        self.inside = self.treated | self.control
        # W, the weight of the group's mean outcome in the estimate.
        unweighted = model.panel.weights is None
        self.weights = self.groups.sums(weights if unweighted else weights * self._root)

    @cached_property
    def leverage(self) -> Floats:
        """h, the weight of a group's own outcome in its fitted value."""
        if self._by_own_weights:
            return sum(self._shares(self.weights, slice(None)), np.zeros(1))
        if self._only_means:
            return np.abs(self.weights)
        if self.groups.are_units:
            return self.cells.leverage()
        samples = range(len(self.inside))
        return np.array([np.einsum("kj,kj->j", *self._hat(s)) for s in samples])

    @cached_property
    def hidden(self) -> Floats:
        """1 - q / v, where that share is worth borrowing; and 0 elsewhere."""
        hidden = np.zeros(self.inside.shape)
        for at in self._batches(self._small):
            if self._by_own_weights:
                q = self._squares_of_means(self.weights[at], at)
            else:
                q = self._regression_squares[at]
            share = 1 - q / self.v
            hidden[at] = share * (self.inside[at] & (share > LEAST_BORROWED))
        return hidden

    def _batches(self, numbers: Ints) -> list[Ints]:
        """A few samples or cells at a time, so that the work needs little memory."""
        return [numbers[at] for at in cache_sized(len(numbers), len(self._root))]

    @cached_property
    def _small(self) -> Ints:
        """The samples that may have to borrow: the hidden share is at most 2h."""
        return np.flatnonzero(2 * self.leverage.max(axis=1) > LEAST_BORROWED)

    @property
    def _only_means(self) -> bool:
        return bool(self.cells.design.kept.sum(axis=1).max() <= 2)

    @cached_property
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
        """u = e / sqrt(q), cells by groups; and, by sample, the groups that have one.

        The cells are among those that borrow, in increasing order.
        """
        q = self._regression_squares
        visible = self.inside & (q > 1e-6 * self.v)
        u = self.groups.sums(self.cells.residuals_of(cells) * self._root)
        for at in self._batches(np.arange(len(cells))):
            samples = self.cells.sample[cells[at]]
            scale = self._totals(samples) * np.sqrt(q[samples] * visible[samples])
            u[at] = ratio(u[at], scale)
        return u, visible

    def _totals(self, samples: Ints) -> Floats:
        """Each group's total weight in these samples."""
        members = self.cells.treated[samples] | self.cells.control[samples]
        return self.groups.sums(members * self.groups.unit_weight)

    @cached_property
    def _regression_squares(self) -> Floats:
        """q, in the samples that may have to borrow."""
        squares = np.zeros(self.inside.shape)
        if self._only_means:
            for at in self._batches(self._small):
                squares[at] = self._squares_of_means(self._totals(at), at)
        else:
            for sample in self._small.tolist():
                squares[sample] = self._squares_of(sample)
        return squares

    def _shares(self, weights: Floats, samples: Ints | slice) -> Iterator[Floats]:
        """m, each group's share of its side's mean: treated, then controls."""
        for side in (self.treated, self.control):
            shares = weights * side[samples]
            total = shares.sum(axis=1, keepdims=True)
            yield shares / np.where(total == 0, 1, total)

    def _squares_of_means(self, weights: Floats, samples: Ints) -> Floats:
        """q_j = v_j (1 - 2 m_j) + sum of m_l^2 v_l."""
        squares, sides = np.zeros(weights.shape), (self.treated, self.control)
        for side, shares in zip(sides, self._shares(weights, samples), strict=True):
            of_the_mean = (shares**2 @ self.v)[:, None]
            squares += (self.v * (1 - 2 * shares) + of_the_mean) * side[samples]
        return np.maximum(squares, 0)

    def _hat(self, sample: int) -> tuple[Floats, Floats]:
        """A and B, such that the groups' hat matrix is H[j, l] = B_j'A_l."""
        a = self.groups.sums(self.cells.basis(sample) * self._root)
        return a, ratio(a, self._totals(np.array([sample])))

    def _squares_of(self, sample: int) -> Floats:
        """With covariates, q_j = v_j (1 - 2 H[j, j]) + sum of H[j, l]^2 v_l."""
        a, b = self._hat(sample)
        leverage = np.sum(a * b, axis=0)
        of_the_fit = np.sum(((a * self.v) @ a.T @ b) * b, axis=0)
        squares = self.v * (1 - 2 * leverage) + of_the_fit
        return np.maximum(squares, 0) * self.inside[sample]
