"""How the samples' regressions overlap: w_c'w_d and tr(M_c M_d), without forming any M.

In each arm, sample c has the orthonormal basis Q_c = Z B_c and the weights w_c = Z l_c.
With G the cross-products of z over the rows that c and d share, arm by arm,

    w_c'w_d = l_c'G l_d      Q_c'Q_d = B_c'G B_d

    tr(M_c M_d) = the shared units - each regression's leverage on them + |Q_c'Q_d|^2

Literal twin: `tests.literal.s_and_c`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from ..._utils.arrays import Floats, Ints, runs
from ...estimators.cells import Cells
from .shared_rows import Arm, arms_of, shared_products

_FEW_SAMPLES, _FEW_ROWS = 300, 10_000
TILE = 300  # vectors on a side of the products that are formed at once


class Geometry:
    """Its matrices are stacked in twos: 1 / tr(M_c M_d), and then w_c'w_d.

    The first is 0 where the samples have no residual in common.
    """

    def __init__(self, cells: Cells) -> None:
        self._design = cells.design
        self._z = _CommonRegressors(cells) if cells.plain else _OwnRegressors(cells)

    @property
    def width(self) -> int:
        """The length of the vectors that `weights` gives."""
        return self._z.arms[0].member.shape[1]

    def weights(self, samples: Ints) -> Floats:
        """Vectors with the inner products of these samples' w: (samples, width)."""
        return self._z.weights(samples)

    def between(self, left: Ints, right: Ints) -> Floats:
        """(2, left, right), for at most `TILE` samples on a side."""
        if self._all_pairs_are_cheap:
            return self._all_pairs.take(left, axis=1).take(right, axis=2)
        these, here = np.unique(left, return_inverse=True)
        if left is right:
            return self.among(these).take(here, axis=1).take(here, axis=2)
        those, there = np.unique(right, return_inverse=True)
        pairs = np.empty((2, len(these), len(those)))
        for i in self._batches(len(these)):
            for j in self._batches(len(those)):
                pairs[:, i, j] = self._pairs(these[i], those[j])
        return pairs.take(here, axis=1).take(there, axis=2)

    def among(self, samples: Ints) -> Floats:
        """(2, samples, samples)."""
        pairs = np.empty((2, len(samples), len(samples)))
        for i, j in combinations_with_replacement(self._batches(len(samples)), 2):
            left = samples[i]
            pairs[:, i, j] = self._pairs(left, left if i == j else samples[j])
            if i != j:
                pairs[:, j, i] = pairs[:, i, j].swapaxes(1, 2)
        return pairs

    @property
    def _all_pairs_are_cheap(self) -> bool:
        """Otherwise only the pairs that are asked for are worked out."""
        samples, _, p = self._design.loading.shape
        return samples <= _FEW_SAMPLES and (p == 1 or self.width <= _FEW_ROWS)

    @cached_property
    def _all_pairs(self) -> Floats:
        return self.among(np.arange(len(self._design.n)))

    def _batches(self, samples: int) -> Iterator[slice]:
        step = max(TILE // self._design.loading.shape[2], 8)
        return (slice(at, at + step) for at in range(0, samples, step))

    def _pairs(self, left: Ints, right: Ints) -> tuple[Floats, Floats]:
        p = max(self._needed[left].max(), self._needed[right].max())
        g, spare = self._z.shared(left, right, p)
        mine, theirs = self._coefficients(left, p), self._coefficients(right, p)
        k, q, n = 2 * p, mine.shape[1] - 1, len(right)
        # B_c'G, with l_c'G beneath it: (left, q + 1, 2p, right)
        half = mine @ g.reshape(k, len(left), k * n).swapaxes(0, 1)
        half = half.reshape(len(left), q + 1, k, n)
        bases = theirs[:, :q] @ half[:, :q].T.reshape(n, k, -1)
        bases = bases.reshape(n, q * q, len(left))
        trace = spare + np.einsum("rkl,rkl->rl", bases, bases).T
        trace[trace <= 1e-6] = np.inf
        return 1 / trace, np.einsum("lkr,kr->lr", half[:, q], theirs[:, q].T.copy())

    def _coefficients(self, samples: Ints, p: int) -> Floats:
        """B', with l' beneath it, for both arms side by side: (samples, q + 1, 2p)."""
        basis, loading = self._design.basis[samples], self._design.loading[samples]
        both = np.concatenate([basis, loading[..., None]], axis=3)[:, :, :p]
        return both.reshape(len(samples), 2 * p, -1).swapaxes(1, 2).copy()

    @cached_property
    def _needed(self) -> Ints:
        """How much of z each sample uses: a lead has no recent residuals."""
        used = np.asarray(self._design.basis.any(axis=(1, 3)))
        return np.max(used * np.arange(used.shape[1]), axis=1) + 1


class _CommonRegressors:
    """Every sample has the same z, so G also gives the leverages."""

    def __init__(self, cells: Cells) -> None:
        rows, self._design = cells.rows, cells.design
        self._z, self.arms = rows.z, arms_of(cells)
        # Without weights the constant counts the units; with them that takes a column
        # of its own.
        if np.abs(rows.weight - rows.count).max() > 1e-14 * rows.count.max():
            self._z = np.vstack([rows.z, np.sqrt(rows.count)])
        self._counter = -1 if len(self._z) > len(rows.z) else 0
        if _takes_whole_cohorts(cells):
            self._z, stands_for = _cohort_factors(self._z, rows.cohort)
            treated, control = (Arm.of(arm.member[:, stands_for]) for arm in self.arms)
            self.arms = treated, control
        self._all_ones = len(self._z) == 1 and np.all(self._z == 1)
        basis = self._design.basis
        self._hat = basis @ basis.swapaxes(2, 3)  # z'(this)z is a row's leverage

    def shared(self, left: Ints, right: Ints, p: int) -> tuple[Floats, Floats]:
        """G for the first p entries of z; and the shared units, less both leverages."""
        columns = None if self._all_ones else self._columns
        g = shared_products(self.arms, columns, len(self._z), left, right)
        spare = g[:, self._counter, :, :, self._counter].sum(axis=(0, 2))
        g, hat = g[:, :p, :, :, :p], self._hat[:, :, :p, :p]
        theirs = np.moveaxis(hat[right], 0, 3).copy()
        spare -= np.einsum("lajm,ajlbmr->lr", hat[left], g)
        spare -= np.einsum("bjmr,ajlbmr->lr", theirs, g)
        return g, spare

    def weights(self, samples: Ints) -> Floats:
        loading = self._design.loading[samples]
        treated, control = (
            (loading[:, side] @ self._z[: loading.shape[2]]) * arm.member[samples]
            for side, arm in enumerate(self.arms)
        )
        return treated + control

    def _columns(self, samples: Ints, rows: slice) -> Floats:
        return self._z[:, None, rows]


class _OwnRegressors:
    """Each cohort's samples have a z of their own."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self.arms = cells, arms_of(cells)
        self._leverage = cells.leverage()

    def shared(self, left: Ints, right: Ints, p: int) -> tuple[Floats, Floats]:
        """G for the first p entries of z; and the shared units, less both leverages."""
        halves = shared_products(self.arms, self._halves, 2, left, right).sum((0, 3))
        g = shared_products(self.arms, partial(self._columns, p), p, left, right)
        return g, halves[0, :, 1] + halves[1, :, 0]

    def weights(self, samples: Ints) -> Floats:
        return self._cells.weights(samples)

    def _columns(self, p: int, samples: Ints, rows: slice) -> Floats:
        by_run = np.stack([z[:p, rows] for _, z in self._cells.regressor_runs], axis=1)
        return by_run.take(self._cells.run_of[samples], axis=1)

    def _halves(self, samples: Ints, rows: slice) -> Floats:
        """1/2 - h, and 1. Their two cross-products sum to 1 - h_c - h_d."""
        half_spare = self._cells.rows.count[rows] / 2 - self._leverage[samples, rows]
        return np.array([half_spare, np.ones(half_spare.shape)])


def _takes_whole_cohorts(cells: Cells) -> bool:
    if cells.rows.observed.shape[1] > 1:
        return False
    same_cohort = np.diff(cells.rows.cohort) == 0
    return not any(
        np.any((member[:, 1:] != member[:, :-1]) & same_cohort)
        for member in (cells.treated, cells.control)
    )


def _cohort_factors(z: Floats, cohort: Ints) -> tuple[Floats, Ints]:
    """A few rows for each cohort, with the cross-products of its z.

    The second result is, for each of them, a row of the cohort that it stands for.
    """
    cohorts = runs(cohort)
    values, vectors = np.linalg.eigh([z[:, at] @ z[:, at].T for at in cohorts])
    factors = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.hstack(list(factors)), np.repeat([at.start for at in cohorts], len(z))
