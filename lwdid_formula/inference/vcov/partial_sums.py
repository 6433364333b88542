"""A combination of the cells, gathered by sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._utils.arrays import Floats, Ints, sparse_product
from ..combination import Combination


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
    pairs, term = np.unique(row * base + sample[cell], return_inverse=True)
    sums = sparse_product(weight, term, position, len(pairs), residuals)
    return PartialSums(pairs // base, pairs % base, sums)
