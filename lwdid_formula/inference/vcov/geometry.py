"""How the samples' regressions overlap: w_c'w_d and tr(M_c M_d), without forming any
M.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, cache_sized, ratio, runs
from ...estimators.cells import Cells

_FEW_SAMPLES = 300  # up to which all pairs are worked out at once


class Geometry:
    """Holds, for each sample, vectors whose inner products are those of its padded
    design.
    """

    def __init__(self, cells: Cells) -> None:
        if cells.plain:
            self._from_common_regressors(cells)
        else:
            self._from_own_regressors(cells)

    def _from_own_regressors(self, cells: Cells) -> None:
        """Each sample's basis in full, since the samples have no z in common."""
        member = cells.treated | cells.control
        self._units: Floats = member * np.sqrt(cells.rows.count)
        self._basis = np.array([cells.basis(s) for s in range(len(member))])
        # Their product is one regression's leverage on another's sample.
        self._leverage = np.einsum("skr,skr->sr", self._basis, self._basis)[:, None]
        self._z = member[:, None].astype(float)
        self.weights = cells.weights()

    def _from_common_regressors(self, cells: Cells) -> None:
        """Short vectors that stand for z within each sample."""
        rows, design = cells.rows, cells.design
        root_count = np.sqrt(rows.count)
        # Without weights the constant counts the units; with them that takes a column
        # of its own.
        columns = (
            rows.z
            if np.allclose(rows.z[0], root_count, rtol=1e-14)
            else np.vstack([rows.z, root_count])
        )
        padded, treated = _padded(cells, columns)
        self._units = padded[:, -1 if len(columns) > len(rows.z) else 0]
        self._z = padded[:, : len(rows.z)]

        def by_arm(coefficients: Floats) -> Floats:
            return np.where(
                treated[:, None],
                coefficients[:, 0] @ self._z,
                coefficients[:, 1] @ self._z,
            )

        transposed = design.basis.swapaxes(2, 3)
        self._basis = by_arm(transposed)
        self._leverage = by_arm(design.basis @ transposed)
        self.weights = by_arm(design.loading[:, :, None])[:, 0]

    def inverse_traces(self, left: Ints, right: Ints) -> Floats:
        """1 / tr(M_c M_d) for each pair of these samples, and 0 where they have no
        residual in common.
        """
        if len(self._z) <= _FEW_SAMPLES:
            return self._all_inverse_traces[left[:, None], right]
        (these, here), (those, there) = (
            np.unique(side, return_inverse=True) for side in (left, right)
        )
        return self._inverse_traces(these, those)[here[:, None], there]

    def weight_products(self, left: Ints, right: Ints) -> Floats:
        """w_c'w_d for each pair of these samples."""
        (these, here), (those, there) = (
            np.unique(side, return_inverse=True) for side in (left, right)
        )
        return (self.weights[these] @ self.weights[those].T)[here[:, None], there]

    @cached_property
    def _all_inverse_traces(self) -> Floats:
        samples = np.arange(len(self._z))
        return self._inverse_traces(samples, samples)

    def _inverse_traces(self, left: Ints, right: Ints) -> Floats:
        """With M = D - QQ' and D the sample's indicator, the trace is the number of
        common units, less each regression's leverage on them, plus the sum of squares
        of Q_c'Q_d.
        """
        trace = self._units[left] @ self._units[right].T
        for one, other in ((self._leverage, self._z), (self._z, self._leverage)):
            trace -= (
                one[left].reshape(len(left), -1)
                @ other[right].reshape(len(right), -1).T
            )
        right_basis = self._basis[right].reshape(-1, self._basis.shape[2])
        for column in self._basis[left].swapaxes(0, 1):
            products = (column @ right_basis.T).reshape(len(left), len(right), -1)
            trace += np.einsum("lrk,lrk->lr", products, products)
        return ratio(np.ones(1), trace * (trace > 1e-6))


def short_residuals(cells: Cells) -> Floats:
    """Vectors with the inner products of the cells' residuals, as short as the cohorts'
    sizes allow.
    """
    cohorts = runs(cells.rows.cohort)
    if max(cohort.stop - cohort.start for cohort in cohorts) <= _worth_shortening(
        len(cells.estimate)
    ):
        return cells.residuals
    pieces = []
    for cohort in cohorts:
        active, parts = _active(cells, cohort)[cells.sample], []
        for at, block in cells.blocks:
            if (columns := block.on(cohort)) is not None:
                parts += [
                    columns[run] for run in runs(active[at]) if active[at][run.start]
                ]
        if parts:
            pieces.append(_scattered(_shortened(parts), active))
    return np.concatenate(pieces, axis=1)


def _padded(cells: Cells, columns: Floats) -> tuple[Floats, Bools]:
    """(samples, columns, length): the columns inside each sample; and where each
    sample's treated arm lies.
    """
    cohorts = runs(cells.rows.cohort)
    if max(cohort.stop - cohort.start for cohort in cohorts) <= _worth_shortening(
        len(cells.treated) * len(columns)
    ):
        return (cells.treated | cells.control)[:, None] * columns, cells.treated
    pieces, treated = [], []
    for cohort in cohorts:
        active = _active(cells, cohort)
        if not active.any():
            continue
        member, own = (
            cells.treated[active, cohort] | cells.control[active, cohort],
            columns[:, cohort],
        )
        short = _shortened(
            [
                member
                if np.all(own == 1) and len(own) == 1
                else (member[:, None] * own).reshape(-1, own.shape[1])
            ]
        )
        pieces.append(
            _scattered(short.reshape(len(member), len(columns), short.shape[1]), active)
        )
        treated.append(
            np.repeat(
                cells.treated[:, cohort].any(axis=1, keepdims=True),
                short.shape[1],
                axis=1,
            )
        )
    return np.concatenate(pieces, axis=2), np.concatenate(treated, axis=1)


def _active(cells: Cells, cohort: slice) -> Bools:
    return np.logical_or(
        cells.treated[:, cohort].any(axis=1), cells.control[:, cohort].any(axis=1)
    )


def _worth_shortening(vectors: int) -> int:
    return max(2 * vectors, 200)


def _shortened(parts: list[Floats]) -> Floats:
    """As many vectors as the parts' rows, with the same inner products, and no longer
    than they are many.
    """
    number, length = sum(len(part) for part in parts), parts[0].shape[1]
    if length <= _worth_shortening(number):
        return np.concatenate(parts, dtype=float)
    gram = np.zeros((number, number))
    for at in cache_sized(length, number, least=1024):
        vectors = np.concatenate([part[:, at] for part in parts])
        # Single precision counts exactly this far, and at twice the speed.
        vectors = vectors.astype(np.float32) if vectors.dtype == bool else vectors
        gram += vectors @ vectors.T
    norm = np.sqrt(gram.diagonal())
    # The ridge, far below any reported digit, lets Cholesky's factor exist when the
    # vectors are dependent.
    return norm[:, None] * np.linalg.cholesky(
        ratio(gram, np.outer(norm, norm)) + 1e-12 * np.eye(number)
    )


def _scattered(values: Floats, active: Bools) -> Floats:
    padded = np.zeros((len(active), *values.shape[1:]))
    padded[active] = values
    return padded
