"""What stands for a group's mean, where its units have unequal doses.

A slope gives those units unequal weights w, so the group's score is not its mean
residual times a weight. A lone treated cluster shows most of its mean error, and yet
its score is about 0. In such a group the mean is therefore taken with the weights

    t = w sqrt(the group's total weight) / |w|

which are the usual ones if w is even.
Literal twin: `tests.literal_adaptive.loading_of`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio, totals
from ...data.panel import Panel
from ...estimators.cells import Cells
from .clusters import GroupSums


class MixedDoses:
    """Amends the `GroupSums` of those groups, in their own cohort's cells."""

    @classmethod
    def of(cls, cells: Cells, sums: GroupSums, panel: Panel) -> MixedDoses | None:
        mixed = sums.groups.with_several_doses(panel)
        return cls(cells, sums, mixed) if mixed.any() else None

    def __init__(self, cells: Cells, sums: GroupSums, mixed: Bools) -> None:
        self._cells, self._sums = cells, sums
        everything = np.arange(len(cells.treated))
        norm = np.zeros(sums.inside.shape)
        for row, own, w in self._own_weights(everything):
            norm[row] = np.sqrt(self._by_group(w[None] ** 2, own)[0])
        self.tilted = mixed & (norm > 1e-9 * norm.max(axis=1, keepdims=True))
        root = np.sqrt(sums.totals(everything))
        self._scale = ratio(root, norm)
        self.weights = np.where(self.tilted, root * norm, sums.weights)

    def residuals(self, cells: Ints, plain: Floats) -> Floats:
        samples = self._cells.sample[cells]
        tilted = self._sums.scores[cells] * self._scale[samples]
        return np.where(self.tilted[samples], tilted, plain)

    def bases(self, samples: Ints, a: Floats, pieces: Floats) -> tuple[Floats, Floats]:
        """The sums of Q by group, and those of the regions' dummies by piece."""
        cells, sums = self._cells, self._sums
        a, pieces = a.copy(), pieces.copy()
        for row, own, w in self._own_weights(samples):
            at = samples[[row]]
            tilted = self.tilted[at[0]]
            t = w * self._scale[at[0], sums.groups.code[own]]
            basis = cells.columns(at, cells.design.basis[at], own)[0]
            a[row][:, tilted] = self._by_group(basis * t, own)[:, tilted]
            by_piece = np.bincount(
                sums.piece[own], t * cells.rows.z[0, own], pieces.shape[1]
            )
            pieces[row] = np.where(tilted[sums.group], by_piece, pieces[row])
        return a, pieces

    def _own_weights(self, samples: Ints) -> Iterator[tuple[int, slice, Floats]]:
        cells = self._cells
        for row, sample in enumerate(samples.tolist()):
            own, at = cells.blocks[cells.run_of[sample]][1].own, np.array([sample])
            yield (
                row,
                own,
                cells.columns(at, cells.design.loading[at, ..., None], own)[0, 0],
            )

    def _by_group(self, values: Floats, own: slice) -> Floats:
        groups = self._sums.groups
        found = totals(values, groups.code[own])
        return np.pad(found, [(0, 0), (0, groups.number - found.shape[1])])
