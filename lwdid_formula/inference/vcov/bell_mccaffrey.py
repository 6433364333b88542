"""Bell and McCaffrey's (2002) bias-reduced clustered errors, and their degrees of
freedom.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Floats, trace_of_square
from ..combination import Combination
from .clusters import Clusters
from .sandwich import Sandwich


class CR2(Sandwich):
    """Cluster g's score is w_g' (I - H_gg)^(-1/2) e_g, where H is the hat matrix."""

    _clusters: Clusters

    def _weights(self) -> Floats:
        return self._adjusted_weights

    @cached_property
    def _adjusted_weights(self) -> Floats:
        plain = self._plain_weights
        return np.array([self._adjusted(sample, w) for sample, w in enumerate(plain)])

    def _adjusted(self, sample: int, weights: Floats) -> Floats:
        """(I - H_gg)^(-1/2) w_g for every cluster, with no matrix of a cluster's size.

        With H_gg = QQ', (I - QQ')^(-1/2) = I + Q f(Q'Q) Q' and f(h) = ((1 - h)^(-1/2) -
        1) / h.
        """
        basis, sums = self._cells.basis(sample), self._clusters.sums
        gram = np.stack([sums(basis * column).T for column in basis], axis=1)
        leverage, directions = np.linalg.eigh(gram)
        root = np.sqrt(np.maximum(1 - leverage, 1e-9))
        # A pseudo-inverse where h = 1.
        f = np.where(leverage < 1 - 1e-9, 1 / (root * (1 + root)), -1.0)
        projected = np.einsum("gkj,kg->gj", directions, sums(basis * weights))
        correction = np.einsum("gkj,gj->kg", directions, f * projected)
        return weights + np.sum(basis * correction[:, self._clusters.code], axis=0)

    def _own_df(self, combination: Combination) -> Floats:
        df = np.zeros(len(combination))
        for row in np.unique(combination.rows):
            df[row] = self._row_df(combination, row)
        return df

    def _row_df(self, combination: Combination, row: int) -> float:
        """Satterthwaite's tr(B)^2 / tr(B^2), if each unit had one independent error
        common to the row's cells.

        B[g,h] = p_g'p_h, where p_g sums M w_g over the samples. It is a diagonal plus a
        matrix of low rank.
        """
        entries, sums = combination.entries(row), self._clusters.sums
        samples, position = np.unique(
            self._cells.sample[combination.cells[entries]], return_inverse=True
        )
        shares = np.bincount(position, np.abs(combination.weights[entries]))
        weights = self._adjusted_weights[samples] * shares[:, None]
        bases = [self._cells.basis(sample) for sample in samples]
        own = np.concatenate(
            [sums(basis * w) for basis, w in zip(bases, weights, strict=True)]
        )
        basis, total = np.concatenate(bases), weights.sum(axis=0)
        shared, diagonal = sums(basis * total), sums(total[None] ** 2)[0]
        left = np.vstack([own, -shared]).T
        right = np.vstack([(basis @ basis.T) @ own - shared, own]).T
        rest = np.sum(left * right, axis=1)
        squares = (
            diagonal @ diagonal + 2 * diagonal @ rest + trace_of_square(left, right)
        )
        return (
            float((diagonal.sum() + rest.sum()) ** 2 / squares) if squares > 0 else 0.0
        )
