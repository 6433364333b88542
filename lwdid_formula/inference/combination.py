"""Linear combinations of the cells: every reported effect is one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Combination:
    """The sparse matrix L, with a row for each effect and a column for each cell."""

    matrix: Any  # CSR

    @classmethod
    def of(cls, weights: Floats) -> Combination:
        return cls(scipy.sparse.csr_array(weights))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: Ints | slice) -> Combination:
        return Combination(self.matrix[rows])

    def __matmul__(self, by_cell: Floats) -> Floats:
        return self.matrix @ by_cell

    def mixed(self, weights: Floats) -> Combination:
        """R L: new rows, each a fixed combination of these."""
        return Combination(scipy.sparse.csr_array(weights) @ self.matrix)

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
