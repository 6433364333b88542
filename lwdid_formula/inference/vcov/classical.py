"""The classical joint covariance of the cells, and its effective degrees of freedom.

With cell c estimated by w_c'y_c, residuals e_c and residual maker M_c,

    S[c,d] = e_c'e_d / tr(M_c M_d)      C[c,d] = w_c'w_d      V = S * C.

Cells that share a sample share w and M, so their residuals are combined before any
product is taken. Literal twin: `tests.literal.classical`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._utils.arrays import Floats, Ints, ratio, sparse_rows, trace_of_square
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.outcome_weights import Outcome
from ..combination import Combination
from .geometry import Geometry, short_residuals
from .other_sources import through_period_effects
from .partial_sums import PartialSums, partial_sums

_BLOCK = 2_000_000  # the most entries of S held at once
_MOST_DENSE = 2_500


class Classical:
    borrows = False

    def __init__(self, cells: Cells, model: Model, outcome: Outcome | None) -> None:
        self._cells, self._df = cells, cells.design.df
        # Under unbalanced=adjust, the period effects add a sandwich of their own. With
        # independent errors they are uncorrelated with the rest.
        self._first_stage = through_period_effects(cells, model, outcome)

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._cells)

    @cached_property
    def _residuals(self) -> Floats:
        return short_residuals(self._cells)

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        """Each row's variance and degrees of freedom."""
        terms, size = self._terms(combination), len(combination)
        variance, df = np.zeros(size), np.zeros(size)
        # Right for a row with one sample, which is one regression; the others are
        # overwritten below.
        df[terms.row] = self._df[terms.sample]
        squares = np.einsum("tr,tr->t", terms.residuals, terms.residuals)
        variance[terms.row] = (
            ratio(squares, df[terms.row])
            * self._cells.design.squared_weights[terms.sample]
        )
        starts = np.searchsorted(terms.row, np.arange(size + 1))
        several = np.diff(starts) > 1
        for row in np.flatnonzero(several):
            variance[row], df[row] = self._one_row(terms[starts[row] : starts[row + 1]])
        if self._first_stage is not None:
            variance += np.sum((combination @ self._first_stage) ** 2, axis=1)
        return variance, df

    def _one_row(self, terms: PartialSums) -> tuple[float, float]:
        """With K = 1 both traces in nu are tr[(CS)^2] / V^2."""
        weights = self._geometry.weights[terms.sample]
        product = np.concatenate(
            [block @ weights for _, block in self._blocks_of_s(terms)]
        )
        variance, spread = (
            float(np.vdot(weights, product)),
            trace_of_square(weights, product),
        )
        return variance, self._df[
            terms.sample
        ].min() * variance**2 / spread if spread > 0 else 0.0

    def covariance(self, combination: Combination) -> Floats:
        """L V L'."""
        terms, size = self._terms(combination), len(combination)
        into_rows = sparse_rows(
            np.ones(len(terms.row)),
            terms.row,
            np.arange(len(terms.row)),
            (size, len(terms.row)),
        )
        covariance = np.zeros((size, size))
        for at, block in self._blocks_of_s(terms):
            block *= self._geometry.weight_products(terms.sample[at], terms.sample)
            np.add.at(covariance, terms.row[at], (into_rows @ block.T).T)
        return (covariance + covariance.T) / 2 + self._from_first_stage(combination)

    def _from_first_stage(self, combination: Combination) -> Floats | float:
        if self._first_stage is None:
            return 0.0
        influence = combination @ self._first_stage
        return influence @ influence.T

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """nu = nu0 K (K+1) / (tr[(C (G*S))^2] + tr[((C*G) S)^2]), with G = L'(L V
        L')^-1 L.
        """
        terms, size = self._terms(combination), len(covariance)
        nu0 = float(self._df[terms.sample].min())
        if len(np.unique(terms.sample)) == 1:
            return nu0
        traces = (
            self._traces_by_sample
            if self._few_samples(terms.row, terms.sample)
            else self._traces_by_term
        )
        inverse = np.linalg.inv(covariance - self._from_first_stage(combination))
        return nu0 * size * (size + 1) / traces(terms, inverse)

    def load(self, combination: Combination) -> float:
        """Hotelling's test holds its size however many rows it has."""
        return 0.0

    def affordable(self, combination: Combination) -> bool:
        """Whether a joint test of these rows takes memory in step with the data."""
        terms = partial_sums(combination, self._cells.sample, self._residuals[:, :0])
        row, sample = terms.row, terms.sample
        return len(row) <= _MOST_DENSE or self._few_samples(row, sample)

    @staticmethod
    def _few_samples(row: Ints, sample: Ints) -> bool:
        return len(row) > 100 and (row[-1] + 1) * len(np.unique(sample)) <= 4 * len(row)

    def _traces_by_term(self, terms: PartialSums, inverse: Floats) -> float:
        s = np.concatenate([block for _, block in self._blocks_of_s(terms)])
        c, g = (
            self._geometry.weight_products(terms.sample, terms.sample),
            inverse[np.ix_(terms.row, terms.row)],
        )
        return trace_of_square(c, g * s) + trace_of_square(c * g, s)

    def _traces_by_sample(self, terms: PartialSums, inverse: Floats) -> float:
        """The same two traces from matrices of samples by samples, one for each pair of
        whitened rows.
        """
        samples, position = np.unique(terms.sample, return_inverse=True)
        size, n = len(inverse), len(samples)
        residuals = np.zeros((size, n, terms.residuals.shape[1]))
        residuals[terms.row, position] = terms.residuals
        whitened = (
            np.linalg.cholesky(inverse).T @ residuals.reshape(size, -1)
        ).reshape(residuals.shape)
        c, divisor = (
            self._geometry.weight_products(samples, samples),
            self._geometry.inverse_traces(samples, samples),
        )
        diagonal, second = np.zeros((n, n)), 0.0
        for row in range(size):
            s = (
                whitened[row:].reshape(-1, whitened.shape[2]) @ whitened[row].T
            ).reshape(-1, n, n) * divisor
            pairs = np.sum((c @ s) * (s @ c), axis=(1, 2))
            diagonal, second = diagonal + s[0], second + 2 * pairs.sum() - pairs[0]
        return trace_of_square(c, diagonal) + second

    def _terms(self, combination: Combination) -> PartialSums:
        return partial_sums(combination, self._cells.sample, self._residuals)

    def _blocks_of_s(self, terms: PartialSums) -> Iterator[tuple[slice, Floats]]:
        step = max(_BLOCK // max(len(terms.row), 1), 1)
        for start in range(0, len(terms.row), step):
            at = slice(start, start + step)
            divisor = self._geometry.inverse_traces(terms.sample[at], terms.sample)
            yield at, (terms.residuals[at] @ terms.residuals.T) * divisor
