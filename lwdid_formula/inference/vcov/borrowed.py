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

from ..._utils.arrays import Bools, Floats, Ints, ratio, trace_of_square
from ...transform.keys import LEAD
from ..combination import Combination
from .partial_sums import PartialSums, partial_sums
from .visibility import Visibility

_TERMS_AT_ONCE = 128
_MOST_TERMS = 1_000  # beyond which a joint test keeps the cautious nu_0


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
        f, cells = (
            visibility.weights[:, self.groups] * np.sqrt(hidden),
            visibility.cells,
        )
        self.cells = np.flatnonzero(cells.estimated & f.any(axis=1)[cells.sample])
        self._u, self._visible = visibility.standardized(self.cells)
        # F has a row for each sample, and then another for each sample's leads.
        is_lead = cells.estimated & (cells.keys["kind"] == LEAD)
        self.f, self.f_row = f, cells.sample + len(f) * is_lead
        if is_lead.any():
            factor = visibility.model.for_leads()[self.groups]
            self.f = np.vstack([f, f * np.sqrt(factor)])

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

    def df_multiple(self, combination: Combination, covariance: Floats) -> float:
        """How many times nu_0 degrees of freedom this term has in a joint test.

        It is 1 for one cohort, and more for several, whose cells use other periods. As
        under `vce=ols`, with C = F F' and G = L' V^-1 L, and A this term over V, it is

            (tr(A^2) + tr(A)^2) / (tr[(C (G * S))^2] + tr[((C * G) S)^2])
        """
        terms = self._terms(combination)
        if not 0 < len(terms.row) <= _MOST_TERMS or np.ptp(terms.sample) == 0:
            return 1.0
        f, everything = self.f[terms.sample], slice(None)
        c, s = f @ f.T, self._s(terms, everything, everything)
        inverse = np.linalg.inv(covariance)
        g, into_rows = inverse[np.ix_(terms.row, terms.row)], np.eye(len(inverse))
        a = into_rows[terms.row].T @ (s * c) @ into_rows[terms.row] @ inverse
        spread = trace_of_square(c, g * s) + trace_of_square(c * g, s)
        if not spread > 0:
            return 1.0
        return max(float(np.sum(a * a.T) + np.trace(a) ** 2) / spread, 1.0)

    def _terms(self, combination: Combination) -> PartialSums:
        return partial_sums(combination, self.f_row, self._u, self.cells)

    def _s(self, terms: PartialSums, left: slice, right: Ints | slice) -> Floats:
        """S, between these terms."""
        sample = terms.sample % len(self._visible)
        one, other = self._visible[sample[left]], self._visible[sample[right]]
        shared = one.astype(np.float32) @ other.T.astype(np.float32)  # counts exactly
        products = terms.residuals[left] @ terms.residuals[right].T
        return ratio(products, shared.astype(float))

    def _blocks(
        self, terms: PartialSums, same_row: bool
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """S * (F F') for a few terms at a time, with the rows of L on each side."""
        f = self.f[terms.sample]
        for start in range(0, len(terms.row), _TERMS_AT_ONCE):
            at, reach = slice(start, start + _TERMS_AT_ONCE), slice(0, None)
            if same_row:
                rows = terms.row[at]
                reach = slice(*np.searchsorted(terms.row, [rows[0], rows[-1] + 1]))
            products = f[at] @ f[reach].T
            tied = np.flatnonzero(products.any(axis=0))
            others = reach.start + tied
            s = self._s(terms, at, others)
            yield terms.row[at], terms.row[others], s * products[:, tied]
