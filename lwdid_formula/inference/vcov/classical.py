"""The classical joint covariance of the cells, and its effective degrees of freedom.

With cell c estimated by w_c'y_c, residuals e_c and residual maker M_c,

    S[c,d] = e_c'e_d / tr(M_c M_d)      C[c,d] = w_c'w_d      V = S * C.

Cells that share a sample share w and M, so their residuals are combined before any
product is taken. Literal twin: `tests.literal.classical`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Floats, Ints, cache_sized, ratio, runs, trace_of_square
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome
from ..combination import Combination, PartialSums, partial_sums
from .classical_traces import TILE, Geometry, short_residuals
from .first_stage import through_period_effects
from .slopes import ClassicalSlopes

_MOST_DENSE = 2_500  # terms, for which S and C are held whole
_MOST_PADDED = 20_000  # residuals, for which all are laid out once
_MANY_TERMS = 500  # from which a joint test may be worked out sample by sample


class _Tile(NamedTuple):
    """A block of S and of C, on the diagonal or above it."""

    left: slice
    right: slice
    s: Floats
    c: Floats


class Classical:
    borrows = False

    def __init__(self, cells: Cells, model: Model, outcome: Outcome | None) -> None:
        self._cells, self._df = cells, cells.design.df
        # Under unbalanced=adjust, the period effects add a sandwich of their own. With
        # independent errors they are uncorrelated with the rest.
        self._first_stage = through_period_effects(cells, model, outcome)
        self._slopes = model.slopes and ClassicalSlopes(cells, model, outcome)
        # What `covariance` leaves for `joint_df`, which usually follows it.
        self._latest: tuple[Combination, PartialSums, list[_Tile]] | None = None

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._cells)

    @cached_property
    def _short_residuals(self) -> Floats | None:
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
        several = [own for own in runs(terms.row) if own.stop - own.start > 1]
        nu0 = combination.row_df(self._cells, self._df) if several else df
        for own in several:
            row = terms.row[own.start]
            variance[row], spread = self._one_row(terms[own])
            df[row] = nu0[row] * variance[row] ** 2 / spread if spread > 0 else 0.0
        if self._first_stage is not None:
            variance += np.sum((combination @ self._first_stage) ** 2, axis=1)
        if self._slopes:
            variance += self._slopes.variances(combination)
        return variance, df

    def _one_row(self, terms: PartialSums) -> tuple[float, float]:
        """V and tr[(CS)^2]. With K = 1 both traces in nu are the latter over V^2."""
        if len(terms.row) <= max(TILE, self._geometry.width):
            s, c = _whole(self._tiles(terms), len(terms.row))
            return float(np.vdot(s, c)), trace_of_square(c, s)
        inner = self._between_weights(terms)
        return float(inner.trace()), float(np.vdot(inner, inner))

    def _between_weights(self, terms: PartialSums) -> Floats:
        """W'SW, where C = WW'. It has the traces of CS, and is smaller."""
        weights = self._geometry.weights(terms.sample)
        product = np.zeros(weights.shape)
        for left, right, s, _ in self._tiles(terms):
            product[left] += (s / 2 if left == right else s) @ weights[right]
        half = weights.T @ product
        return half + half.T

    def covariance(self, combination: Combination) -> Floats:
        """L V L'."""
        terms, size = self._terms(combination), len(combination)
        if self._few_samples(terms.row, terms.sample):
            half = self._half_by_sample(terms, size)
            return half + half.T + self._from_first_stage(combination)
        tiles: Iterable[_Tile] = self._tiles(terms)
        if len(terms.row) <= _MOST_DENSE:
            tiles = list(tiles)
            self._latest = combination, terms, tiles
        half = np.zeros((size, size))
        for left, right, s, c in tiles:
            rows, sums = _by_row(s * c, terms.row[left])
            columns, sums = _by_row(sums.T, terms.row[right])
            half[columns[:, None], rows] += sums / 2 if left == right else sums
        return half + half.T + self._from_first_stage(combination)

    def _half_by_sample(self, terms: PartialSums, size: int) -> Floats:
        """Half of V: a row's sum over pairs of samples is taken before the products."""
        samples, residuals = _by_sample(terms, size)
        divisor, c = self._geometry.among(samples)
        mixed = (divisor * c / 2) @ residuals
        return mixed.reshape(size, -1) @ residuals.reshape(size, -1).T

    def _from_first_stage(self, combination: Combination) -> Floats | float:
        added = self._slopes.covariance(combination) if self._slopes else 0.0
        if self._first_stage is None:
            return added
        influence = combination @ self._first_stage
        return influence @ influence.T + added

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """nu = nu0 K (K+1) / (tr[(C (G*S))^2] + tr[((C*G) S)^2]), with G = L'(L V
        L')^-1 L.
        """
        terms, tiles = self._terms_and_tiles(combination)
        nu0 = float(combination.row_df(self._cells, self._df).min())
        size = len(covariance)
        if np.ptp(terms.sample) == 0:
            return nu0
        inverse = np.linalg.inv(covariance - self._from_first_stage(combination))
        if self._few_samples(terms.row, terms.sample):
            return nu0 * size * (size + 1) / self._traces_by_sample(terms, inverse)
        s, c = _whole(tiles, len(terms.row))
        del tiles  # they are as large as S
        return nu0 * size * (size + 1) / self._traces_by_term(terms, s, c, inverse)

    def _terms_and_tiles(
        self, combination: Combination
    ) -> tuple[PartialSums, Iterable[_Tile]]:
        latest, self._latest = self._latest, None
        if latest is not None and latest[0] is combination:
            return latest[1:]
        terms = self._terms(combination)
        return terms, self._tiles(terms)

    def load(self, combination: Combination) -> float:
        """Hotelling's test holds its size however many rows it has."""
        return 0.0

    def affordable(self, combination: Combination) -> bool:
        """Whether a joint test of these rows takes memory in step with the data."""
        pairs = combination.rows * len(self._df) + self._cells.sample[combination.cells]
        row, sample = np.divmod(np.unique(pairs), len(self._df))
        return len(row) <= _MOST_DENSE or self._few_samples(row, sample)

    @staticmethod
    def _few_samples(row: Ints, sample: Ints) -> bool:
        many = len(row) > _MANY_TERMS
        return many and (row[-1] + 1) * len(np.unique(sample)) <= 4 * len(row)

    def _traces_by_term(
        self, terms: PartialSums, s: Floats, c: Floats, inverse: Floats
    ) -> float:
        """The two traces in nu. It overwrites `c`."""
        g = inverse.take(terms.row, axis=0).take(terms.row, axis=1)
        if len(g) <= max(TILE, 2 * self._geometry.width):
            first = trace_of_square(c, g * s)
        else:
            weights = self._geometry.weights(terms.sample)
            batches = cache_sized(len(g), len(g), least=TILE)
            product = np.vstack([(g[at] * s[at]) @ weights for at in batches])
            first = float(np.sum((weights.T @ product) ** 2))
        c *= g
        product = np.matmul(c, s, out=g)
        return first + float(np.einsum("ij,ji->", product, product))

    def _traces_by_sample(self, terms: PartialSums, inverse: Floats) -> float:
        """The same two traces from matrices of samples by samples, one for each pair of
        whitened rows.
        """
        samples, residuals = _by_sample(terms, len(inverse))
        size, n = residuals.shape[:2]
        # A column that only one sample uses adds only to the diagonal of each matrix.
        users = np.asarray(residuals.any(axis=0))
        alone, root = users.sum(axis=0) == 1, np.linalg.cholesky(inverse).T
        own = [root @ residuals[:, at, alone & users[at]] for at in range(n)]
        own_products = np.stack([each @ each.T for each in own], axis=2)
        shared = residuals[:, :, ~alone]
        whitened = (root @ shared.reshape(size, -1)).reshape(size * n, shared.shape[2])
        divisor, c = self._geometry.among(samples)
        diagonal, second, each = np.zeros((n, n)), 0.0, np.arange(n)
        for row in range(size):
            later = whitened[row * n :]
            s = (later @ later[:n].T).reshape(-1, n, n)
            s[:, each, each] += own_products[row, row:]
            s *= divisor
            pairs = np.einsum("kij,kij->k", c @ s, s @ c)
            diagonal, second = diagonal + s[0], second + 2 * pairs.sum() - pairs[0]
        return trace_of_square(c, diagonal) + second

    def _terms(self, combination: Combination) -> PartialSums:
        cells, short = self._cells, self._short_residuals
        if short is not None:
            return partial_sums(combination, cells.sample, short)
        if len(cells.keys) * len(cells.rows.cohort) <= _MOST_PADDED:
            return partial_sums(combination, cells.sample, cells.residuals)
        used = np.flatnonzero(np.bincount(combination.cells))
        return partial_sums(combination, cells.sample, cells.residuals_of(used), used)

    def _tiles(self, terms: PartialSums) -> Iterator[_Tile]:
        batches = [slice(at, at + TILE) for at in range(0, len(terms.row), TILE)]
        parts = [(at, terms[at]) for at in batches]
        sample = terms.sample[:1]
        if len(parts) == 1 and (terms.sample == sample).all():  # one regression
            s = ratio(terms.residuals @ terms.residuals.T, self._df[sample])
            c = np.full(s.shape, self._cells.design.squared_weights[sample])
            yield _Tile(batches[0], batches[0], s, c)
            return
        for (left, one), (right, other) in combinations_with_replacement(parts, 2):
            divisor, c = self._geometry.between(one.sample, other.sample)
            divisor *= one.residuals @ other.residuals.T
            yield _Tile(left, right, divisor, c)


def _by_sample(terms: PartialSums, size: int) -> tuple[Ints, Floats]:
    """The samples that are used, and the residuals as (rows of L, samples, length)."""
    samples, position = np.unique(terms.sample, return_inverse=True)
    residuals = np.zeros((size, len(samples), terms.residuals.shape[1]))
    residuals[terms.row, position] = terms.residuals
    return samples, residuals


def _whole(tiles: Iterable[_Tile], size: int) -> tuple[Floats, Floats]:
    """S and C."""
    if size <= TILE:
        (only,) = tiles
        return only.s, only.c
    s, c = np.empty((2, size, size))
    for tile in tiles:
        for matrix, block in ((s, tile.s), (c, tile.c)):
            matrix[tile.right, tile.left] = block.T
            matrix[tile.left, tile.right] = block
    return s, c


def _by_row(by_term: Floats, row: Ints) -> tuple[Ints, Floats]:
    """The rows of L that these terms belong to, and the sums of each one's terms."""
    starts = [run.start for run in runs(row)]
    return row[starts], np.add.reduceat(by_term, starts, axis=0)
