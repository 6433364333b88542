"""The variance that residuals cannot show, borrowed from the groups whose residuals
can.

    S[c, d] = the mean of u_cj u_dj over the groups visible in both cells
    F[c, j] = W_cj sqrt(v_j - q_cj)
    V       = S * (F F')        (elementwise)

It is the classical covariance, with standardized residuals u and with F for the
weights. Cells that share a sample share F, so their residuals are combined before any
product is taken. Literal twin: `tests.literal_adaptive.covariance`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio
from ..combination import Combination
from .partial_sums import PartialSums, partial_sums
from .visibility import Visibility

_TERMS_AT_ONCE = 400


class Borrowed:
    def __init__(self, visibility: Visibility, unseen: Bools) -> None:
        """`unseen`, samples by groups, marks those whose hidden part is to be
        borrowed.
        """
        self.visibility = visibility
        self.groups = np.flatnonzero(unseen.any(axis=0))
        hidden = (
            visibility.hidden[:, self.groups] * unseen[:, self.groups]
        ) * visibility.v[self.groups]
        self.f = visibility.weights[:, self.groups] * np.sqrt(hidden)
        cells = visibility.cells
        self.cells = np.flatnonzero(cells.estimated & self.f.any(axis=1)[cells.sample])
        self._u, self._visible = visibility.standardized(self.cells)

    @property
    def scale(self) -> Floats:
        """The diagonal of S, for `self.cells`."""
        visible = self._visible.sum(axis=1)[self.visibility.cells.sample[self.cells]]
        return ratio(np.einsum("cj,cj->c", self._u, self._u), visible)

    def variances(self, combination: Combination) -> Floats:
        terms, variance = self._terms(combination), np.zeros(len(combination))
        for left, right, block in self._blocks(terms, same_row=True):
            block *= left[:, None] == right
            variance += np.bincount(left, block.sum(axis=1), len(variance))
        return variance

    def covariance(self, combination: Combination) -> Floats:
        terms, rows = self._terms(combination), np.arange(len(combination))[:, None]
        covariance = np.zeros((len(rows), len(rows)))
        for left, right, block in self._blocks(terms, same_row=False):
            covariance += (rows == left) @ block @ (rows == right).T
        return covariance

    def _terms(self, combination: Combination) -> PartialSums:
        return partial_sums(
            combination, self.visibility.cells.sample, self._u, self.cells
        )

    def _blocks(
        self, terms: PartialSums, same_row: bool
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """S * (F F') for a few terms at a time, with the rows of L on each side."""
        f = self.f[terms.sample]
        visible = self._visible[terms.sample].astype(np.float32)  # which counts exactly
        for start in range(0, len(terms.row), _TERMS_AT_ONCE):
            at, reach = slice(start, start + _TERMS_AT_ONCE), slice(0, None)
            if same_row:
                rows = terms.row[at]
                reach = slice(*np.searchsorted(terms.row, [rows[0], rows[-1] + 1]))
            products = f[at] @ f[reach].T
            tied = np.flatnonzero(products.any(axis=0))
            others = reach.start + tied
            s = ratio(
                terms.residuals[at] @ terms.residuals[others].T,
                (visible[at] @ visible[others].T).astype(float),
            )
            yield terms.row[at], terms.row[others], s * products[:, tied]
