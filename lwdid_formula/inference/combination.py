"""Linear combinations of the cells: every reported effect is one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints, ranks, ratio, sparse_product, sparse_rows
from ..estimators.cells import Cells

_FAR_BELOW = 2


@dataclass(frozen=True, eq=False)
class Combination:
    """The sparse matrix L, with a row for each effect and a column for each cell.

    `rows`, `cells` and `weights` list its entries that are not zero, row by row.
    """

    rows: Ints
    cells: Ints
    weights: Floats
    shape: tuple[int, int]
    # The means that the rows were made from, and each selection or mixture made since.
    means: SizeWeighted | None = None
    steps: tuple[Any, ...] = ()

    @classmethod
    def of_means(
        cls, row: Ints, weights: Floats, n_rows: int, *, by_cohort: bool
    ) -> Combination:
        """Each cell counts in one `row`, with its weight."""
        used = np.flatnonzero(weights)
        used = used[np.argsort(row[used], kind="stable")]
        means = cls(row[used], used, weights[used], (n_rows, len(row)))
        whole = SizeWeighted(means, by_cohort)
        return cls(means.rows, used, means.weights, means.shape, whole)

    @classmethod
    def of(cls, weights: Any) -> Combination:
        """From L itself, dense or sparse."""
        matrix = scipy.sparse.csr_array(weights).tocoo()
        rows, cells = matrix.row.astype(int), matrix.col.astype(int)
        return cls(rows, cells, matrix.data, matrix.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Ints | slice) -> Combination:
        chosen = np.arange(len(self))[rows]
        lengths = self.lengths[chosen]
        row = np.repeat(np.arange(len(chosen)), lengths)
        shift = self._starts[chosen] - (np.cumsum(lengths) - lengths)
        at = np.arange(len(row)) + shift[row]
        shape, steps = (len(chosen), self.shape[1]), (*self.steps, rows)
        return Combination(
            row, self.cells[at], self.weights[at], shape, self.means, steps
        )

    def __matmul__(self, by_cell: Floats) -> Floats:
        return sparse_product(self.weights, self.rows, self.cells, len(self), by_cell)

    def mixed(self, weights: Floats) -> Combination:
        """R L: new rows, each a fixed combination of these."""
        mixture = Combination.of(scipy.sparse.csr_array(weights) @ self.matrix)
        return replace(mixture, means=self.means, steps=(*self.steps, weights))

    def as_means(self) -> Combination:
        """The same rows, taken to be means in their own right."""
        plain = Combination(self.rows, self.cells, self.weights, self.shape)
        return replace(plain, means=SizeWeighted(plain, by_cohort=False))

    @property
    def origin(self) -> Combination:
        """The means that the rows were made from."""
        assert self.means is not None, "A ratio is of means, and these rows are none."
        return self.means.means

    def carried(self, by_mean: Any, *, absolute: bool = False) -> Any:
        """An array or a combination with a row for each of `origin`, after `steps`."""
        for step in self.steps:
            if np.ndim(step) != 2:
                by_mean = by_mean[step]
            elif isinstance(by_mean, Combination):
                by_mean = by_mean.mixed(step)
            else:
                by_mean = (np.abs(step) if absolute else step) @ by_mean
        return by_mean

    @cached_property
    def matrix(self) -> Any:
        """As scipy's CSR array."""
        return sparse_rows(self.weights, self.rows, self.cells, self.shape)

    @cached_property
    def lengths(self) -> Ints:
        """The number of cells in each row."""
        return np.bincount(self.rows, minlength=len(self))

    @cached_property
    def _starts(self) -> Ints:
        return self.lengths.cumsum() - self.lengths

    def entries(self, row: int) -> slice:
        start = self._starts[row]
        return slice(start, start + self.lengths[row])

    def cells_of(self, row: int) -> Ints:
        return self.cells[self.entries(row)]

    def row_minima(self, by_cell: Floats) -> Floats:
        """The least value among each row's cells; 0 for a row that has none."""
        minima, filled = np.zeros(len(self)), self.lengths > 0
        if len(self.cells):
            starts = self._starts[filled]
            minima[filled] = np.minimum.reduceat(by_cell[self.cells], starts)
        return minima

    def row_df(self, cells: Cells, by_sample: Floats) -> Floats:
        """nu_0: each row's residual degrees of freedom, given those of the samples.

        It is the fewest among the row's cells, unless that is far below what they have
        together, as when one small region or cohort holds little of the variance:

            1 / nu = sum over pairs of cells of g_c g_d / max(nu_c, nu_d)

        Here g is a cell's share of the variance if all units are equally noisy, and a
        smaller sample's residuals are taken to be among a larger one's. The result
        moves from the fewest to nu as their ratio goes from 2 to 3. Literal twin:
        `tests.literal.residual_df`.
        """
        df = by_sample[cells.sample]
        if len(used := df[self.cells]) and 0 < used.min() == used.max():
            return (self.lengths > 0) * float(used[0])
        most = -self.row_minima(-df)
        # A cell within one cluster has none, and beside other cells it counts as one.
        df = np.where(df > 0, df, 1.0)
        fewest = np.where(most > 0, self.row_minima(df), most)
        uneven = most > _FAR_BELOW * fewest
        for row in np.flatnonzero(uneven).tolist():
            used, weights = self.cells_of(row), self.weights[self.entries(row)]
            order = np.argsort(df[used])
            shares = _variance_shares(cells, used, weights)[order]
            pairs = np.diff(np.cumsum(shares) ** 2, prepend=0)
            together = ratio(np.ones(1), pairs @ (1 / df[used[order]]))[0]
            step = np.clip(together / fewest[row] - _FAR_BELOW, 0, 1)
            fewest[row] += step * (together - fewest[row])
        return fewest

    def response_to_sizes(self, cells: Cells) -> Combination:
        """How each row moves with the log of each cell's size."""
        if self.means is None:
            return Combination.of(scipy.sparse.csr_array(self.shape))
        return self.carried(self.means.response(cells))


def _variance_shares(cells: Cells, used: Ints, weights: Floats) -> Floats:
    """Of a row's cells, as if those of one cohort moved together, and no others."""
    squares = np.maximum(cells.design.squared_weights[cells.sample[used]], 0)
    spread, cohort = np.abs(weights) * np.sqrt(squares), cells.keys["cohort"][used]
    parts = spread * np.bincount(cohort, spread)[cohort]
    return ratio(parts, parts.sum())


@dataclass(frozen=True)
class SizeWeighted:
    """Means whose weights a_c follow the cells' sizes, which vary in a population."""

    means: Combination
    by_cohort: bool  # only the cohorts' shares follow sizes; their cells count alike

    def response(self, cells: Cells) -> Combination:
        """a_c (tau_c - theta), for each mean theta = sum of a_c tau_c."""
        means, cohort = self.means, cells.keys["cohort"]
        effects = cells.estimate[means.cells]
        if self.by_cohort:
            pair = means.rows * (cohort.max() + 1) + cohort[means.cells]
            sums = np.bincount(pair, means.weights * effects)
            effects = sums[pair] / np.bincount(pair, means.weights)[pair]
        deviations = effects - (means @ cells.estimate)[means.rows]
        return replace(means, weights=means.weights * deviations)


# A combination of the cells, gathered by sample.


@dataclass(frozen=True)
class PartialSums:
    """One term for each row of L and each sample that the row uses, in row order."""

    row: Ints
    sample: Ints
    residuals: Floats  # (terms, length): the row's weighted sum over the sample's cells

    def __getitem__(self, at: slice) -> PartialSums:
        return PartialSums(self.row[at], self.sample[at], self.residuals[at])


def partial_sums(
    combination: Combination, sample: Ints, residuals: Floats, cells: Ints | None = None
) -> PartialSums:
    """`residuals` has a row for each cell; or for these `cells`, and the rest are left
    out.
    """
    row, cell, weight = combination.rows, combination.cells, combination.weights
    position = cell
    if cells is not None:
        lookup = np.full(len(sample), -1)
        lookup[cells] = np.arange(len(cells))
        kept = lookup[cell] >= 0
        row, cell, weight = row[kept], cell[kept], weight[kept]
        position = lookup[cell]
    base = sample.max() + 1
    pairs, term = ranks(row * base + sample[cell])
    sums = sparse_product(weight, term, position, len(pairs), residuals)
    return PartialSums(pairs // base, pairs % base, sums)
