"""How the samples' regressions overlap: w_c'w_d and tr(M_c M_d), without forming M."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, cache_sized, equal_sized, ratio, runs
from ...estimators.cells import Cells

# Sums over the rows that two samples share, arm by arm.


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


# How the samples' regressions overlap: w_c'w_d and tr(M_c M_d), without forming any M.
#
# In each arm, sample c has the orthonormal basis Q_c = Z B_c and the weights w_c = Z
# l_c. With G the cross-products of z over the rows that c and d share, arm by arm,
#
#     w_c'w_d = l_c'G l_d      Q_c'Q_d = B_c'G B_d
#
#     tr(M_c M_d) = the shared units - each regression's leverage on them + |Q_c'Q_d|^2
#
# Literal twin: `tests.literal.s_and_c`.


_FEW_SAMPLES, _FEW_ROWS = 300, 10_000
TILE = 300  # vectors on a side of the products that are formed at once


class Geometry:
    """Its matrices are stacked in twos: 1 / tr(M_c M_d), and then w_c'w_d.

    The first is 0 where the samples have no residual in common.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells, self._design = cells, cells.design
        self._common = cells.plain and cells.design.regions is None

    @cached_property
    def _z(self) -> _CommonRegressors | _OwnRegressors:
        return (_CommonRegressors if self._common else _OwnRegressors)(self._cells)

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
        only_counts = p == 1 and self._design.regions is None
        return samples <= _FEW_SAMPLES and (only_counts or self.width <= _FEW_ROWS)

    @cached_property
    def _all_pairs(self) -> Floats:
        return self.among(np.arange(len(self._design.n)))

    def _batches(self, samples: int) -> Iterator[slice]:
        step = max(TILE // self._design.loading.shape[2], 8)
        return (slice(at, at + step) for at in range(0, samples, step))

    def _pairs(self, left: Ints, right: Ints) -> tuple[Floats, Floats]:
        if self._design.regions is None:
            trace, products = self._from_cross_products(left, right)
        else:
            code = self._design.regions.code
            trace, products = _within_regions(self._cells, code, left, right)
        trace[trace <= 1e-6] = np.inf
        return 1 / trace, products

    def _from_cross_products(self, left: Ints, right: Ints) -> tuple[Floats, Floats]:
        """tr(M_c M_d) and w_c'w_d."""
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
        return trace, np.einsum("lkr,kr->lr", half[:, q], theirs[:, q].T.copy())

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
        # A sample's leverage on the shared rows depends on its own arm alone.
        by_left_arm = g.sum(axis=3).transpose(2, 0, 1, 3, 4)
        by_right_arm = g.sum(axis=0).transpose(4, 2, 0, 3, 1)
        spare -= _inner(hat[left], by_left_arm)
        spare -= _inner(hat[right], by_right_arm).T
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


def _inner(hat: Floats, cross_products: Floats) -> Floats:
    """Of (samples, 2, p, p) with (samples, 2, p, p, others): (samples, others)."""
    flat = hat.reshape(len(hat), 1, -1)
    return (flat @ cross_products.reshape(len(hat), flat.shape[2], -1))[:, 0]


class _OwnRegressors:
    """Each cohort's samples have a z of their own."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self.arms = cells, arms_of(cells)

    @cached_property
    def _leverage(self) -> Floats:
        return self._cells.leverage()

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


def _within_regions(
    cells: Cells, region: Ints, left: Ints, right: Ints
) -> tuple[Floats, Floats]:
    """tr(M_c M_d) and w_c'w_d, where Q is the regions' dummies U and the rest, B.

    A dummy meets other columns only in its own region, so |Q_c'Q_d|^2 is |B_c'B_d|^2
    plus a sum over the regions.
    """
    q, shape = cells.design.basis.shape[3], (len(left), len(right))
    trace, products = np.zeros((2, *shape))
    bases = np.zeros((len(left) * q, len(right) * q))
    for rows in equal_sized(region, bases.size // q):
        one = other = _RegionColumns.of(cells, left, rows)
        if left is not right:
            other = _RegionColumns.of(cells, right, rows)
        products += one.weights @ other.weights.T
        trace += one.half_spare @ other.inside.T + one.inside @ other.half_spare.T
        bases += one.basis @ other.basis.T
        trace += one.met_by(other.dummies, len(rows))
        trace += one.met_by(other.basis, len(rows)).reshape(*shape, q).sum(axis=2)
        trace += other.met_by(one.basis, len(rows)).T.reshape(-1, q, shape[1]).sum(1)
    return trace + (bases**2).reshape(len(left), q, -1, q).sum(axis=(1, 3)), products


class _RegionColumns(NamedTuple):
    """Some samples' vectors on the rows of a few equally large regions."""

    weights: Floats
    inside: Floats
    half_spare: Floats  # 1/2 - h
    dummies: Floats
    basis: Floats  # q vectors a sample

    @classmethod
    def of(cls, cells: Cells, samples: Ints, by_region: Ints) -> _RegionColumns:
        design, rows = cells.design, by_region.ravel()
        weights = cells.columns(samples, design.loading[samples, ..., None], rows)
        basis = cells.columns(samples, design.basis[samples], rows)
        dummies = cells.region_basis(samples, rows)
        inside = (dummies > 0).astype(float)
        half_spare = inside / 2 - dummies**2 - np.sum(basis**2, axis=1)
        basis = basis.reshape(-1, len(rows))
        return cls(weights[:, 0], inside, half_spare, dummies, basis)

    def met_by(self, vectors: Floats, n_regions: int) -> Floats:
        """The sum over regions of (dummy'vector)^2: (samples, vectors)."""
        dummies = self.dummies.reshape(len(self.dummies), n_regions, -1).swapaxes(0, 1)
        by_region = vectors.reshape(len(vectors), n_regions, -1).transpose(1, 2, 0)
        products = np.ascontiguousarray(dummies) @ np.ascontiguousarray(by_region)
        return np.einsum("rsv,rsv->sv", products, products)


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


# Short vectors that have the inner products of the cells' residuals.


def short_residuals(cells: Cells) -> Floats | None:
    """(cells, length); None if no cohort is large enough to gain by it."""
    cohorts, n_cells = runs(cells.rows.cohort), len(cells.keys)
    if max(at.stop - at.start for at in cohorts) <= _worth_shortening(n_cells):
        return None
    pieces = []
    for cohort in cohorts:
        by_sample = np.asarray(cells.treated[:, cohort].any(axis=1))
        by_sample |= cells.control[:, cohort].any(axis=1)
        active, parts = by_sample[cells.sample], []
        for at, block in cells.blocks:
            if (columns := block.on(cohort)) is not None:
                used = active[at]
                parts += [columns[run] for run in runs(used) if used[run.start]]
        if parts:
            short = _shortened(parts)
            pieces.append(np.zeros((n_cells, short.shape[1])))
            pieces[-1][active] = short
    return np.concatenate(pieces, axis=1)


def _worth_shortening(vectors: int) -> int:
    return max(2 * vectors, 200)


def _shortened(parts: list[Floats]) -> Floats:
    """Vectors with the inner products of the parts' rows, no longer than many."""
    number, length = sum(len(part) for part in parts), parts[0].shape[1]
    if length <= _worth_shortening(number):
        return np.concatenate(parts)
    gram = np.zeros((number, number))
    for at in cache_sized(length, number, least=1024):
        vectors = np.concatenate([part[:, at] for part in parts])
        gram += vectors @ vectors.T
    norm = np.sqrt(gram.diagonal())
    # The ridge, far below any reported digit, lets Cholesky's factor exist when the
    # vectors are dependent.
    return norm[:, None] * np.linalg.cholesky(
        ratio(gram, np.outer(norm, norm)) + 1e-12 * np.eye(number)
    )
