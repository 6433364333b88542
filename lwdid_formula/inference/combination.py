"""Linear combinations of the cells: every reported effect is one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints
from ..estimators.cells import Cells


@dataclass(frozen=True)
class Combination:
    """The sparse matrix L, with a row for each effect and a column for each cell."""

    matrix: Any  # CSR
    # The means that the rows were made from, and each selection or mixture made since.
    means: SizeWeighted | None = None
    steps: tuple[Any, ...] = ()

    @classmethod
    def of_means(cls, matrix: Any, *, by_cohort: bool) -> Combination:
        return cls(matrix, SizeWeighted(matrix, by_cohort))

    @classmethod
    def of(cls, weights: Floats) -> Combination:
        return cls(scipy.sparse.csr_array(weights))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: Ints | slice) -> Combination:
        return Combination(self.matrix[rows], self.means, (*self.steps, rows))

    def __matmul__(self, by_cell: Floats) -> Floats:
        return self.matrix @ by_cell

    def mixed(self, weights: Floats) -> Combination:
        """R L: new rows, each a fixed combination of these."""
        matrix = scipy.sparse.csr_array(weights) @ self.matrix
        return Combination(matrix, self.means, (*self.steps, weights))

    @property
    def cells(self) -> Ints:
        """The cell of each entry that is not zero; `rows` and `weights` run
        alongside.
        """
        return self.matrix.indices

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))

    @property
    def weights(self) -> Floats:
        return self.matrix.data

    def entries(self, row: int) -> slice:
        return slice(self.matrix.indptr[row], self.matrix.indptr[row + 1])

    def cells_of(self, row: int) -> Ints:
        return self.cells[self.entries(row)]

    def row_sums(self, by_entry: Floats) -> Floats:
        return np.bincount(self.rows, by_entry, len(self))

    def row_minima(self, by_cell: Floats) -> Floats:
        """The least value among each row's cells; 0 for a row that has none."""
        minima = np.zeros(len(self))
        filled = np.diff(self.matrix.indptr) > 0
        if filled.any():
            starts = self.matrix.indptr[:-1][filled]
            minima[filled] = np.minimum.reduceat(by_cell[self.cells], starts)
        return minima

    def response_to_sizes(self, cells: Cells) -> Any:
        """How each row moves with the log of each cell's size: sparse, like L."""
        if self.means is None:
            return scipy.sparse.csr_array(self.matrix.shape)
        response = Combination(self.means.response(cells))
        for step in self.steps:
            response = response.mixed(step) if np.ndim(step) == 2 else response[step]
        return response.matrix


@dataclass(frozen=True)
class SizeWeighted:
    """Means whose weights a_c follow the cells' sizes, which a population would
    vary.
    """

    matrix: Any  # CSR
    by_cohort: bool  # only the cohorts' shares follow sizes; their cells count alike

    def response(self, cells: Cells) -> Any:
        """a_c (tau_c - theta), for each mean theta = sum of a_c tau_c."""
        means = Combination(self.matrix)
        effects = cells.estimate[means.cells]
        if self.by_cohort:
            pair = (
                means.rows * (cells.keys["cohort"].max() + 1)
                + cells.keys["cohort"][means.cells]
            )
            effects = (
                np.bincount(pair, means.weights * effects)[pair]
                / np.bincount(pair, means.weights)[pair]
            )
        response = self.matrix.copy()
        response.data *= effects - means.row_sums(means.weights * effects)[means.rows]
        return response
