"""Sums over the rows that two samples share, arm by arm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints
from ...estimators.cells import Cells

# For some samples and a stretch of rows: (k, samples, rows), or (k, 1, rows) if the
# samples have the same values.
Columns = Callable[[Ints, slice], Floats]

_ROWS_AT_ONCE = 2_048


@dataclass(frozen=True)
class Arm:
    """The treated of every sample, or the controls.

    Rows are sorted by cohort, so a sample's arm lies within one stretch of them.
    """

    member: Bools  # (samples, rows)
    start: Ints  # (samples,)
    stop: Ints

    @classmethod
    def of(cls, member: Bools, stop: Ints | None = None) -> Arm:
        samples, rows = member.shape
        start = member.argmax(axis=1)
        empty = ~member[np.arange(samples), start]
        stops = np.where(empty, 0, rows if stop is None else stop)
        return cls(member, np.where(empty, rows, start), stops)

    def vectors(
        self, samples: Ints, rows: slice, columns: Columns | None
    ) -> tuple[slice, Floats]:
        """The run of `samples` that reach these rows, and their columns inside the arm.

        The second result is (k times the length of the run, rows).
        """
        reach = (self.start[samples] < rows.stop) & (self.stop[samples] > rows.start)
        found = reach.nonzero()[0]
        run = slice(found[0], found[-1] + 1) if len(found) else slice(0)
        inside = self.member[samples[run], rows]
        if columns is None:  # single precision counts this far, at twice the speed
            return run, inside.astype(np.float32)
        values = columns(samples[run], rows) * inside.astype(float)
        return run, values.reshape(-1, inside.shape[1])


def arms_of(cells: Cells) -> tuple[Arm, Arm]:
    own_stop = np.array([block.own.stop for _, block in cells.blocks])[cells.run_of]
    return Arm.of(cells.treated, own_stop), Arm.of(cells.control)


def shared_products(
    arms: tuple[Arm, Arm], columns: Columns | None, k: int, left: Ints, right: Ints
) -> Floats:
    """G[a, j, c, b, m, d]: (2, k, left, 2, k, right).

    It is the sum of sample c's column j times sample d's column m, over the rows that
    are in arm a of c and in arm b of d. Without `columns`, it counts those rows.
    """
    sums = np.zeros((2, k, len(left), 2, k, len(right)))
    for (a, one), (b, other) in product(enumerate(arms), repeat=2):
        if left is right and a > b:
            sums[a, :, :, b] = sums[b, :, :, a].transpose(2, 3, 0, 1)
            continue
        start = max(one.start[left].min(), other.start[right].min())
        stop = min(one.stop[left].max(), other.stop[right].max())
        for first in range(start, stop, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, stop))
            these, u = those, v = one.vectors(left, rows, columns)
            if left is not right or a != b:
                those, v = other.vectors(right, rows, columns)
            block = sums[a, :, these, b, :, those]
            block += (u @ v.T).reshape(block.shape)
    return sums
