"""How the samples' regressions overlap: w_c'w_d and tr(M_c M_d), without forming any M."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints, ratio, runs
from ..estimators.cells import Cells


class Geometry:
    """Holds, for each sample, vectors whose inner products are those of its padded design."""

    def __init__(self, cells: Cells) -> None:
        rows, design = cells.rows, cells.design
        root_count = np.sqrt(rows.count)
        # Without weights the constant counts the units; with them that takes a column of its own.
        columns = rows.z if np.allclose(rows.z[0], root_count, rtol=1e-14) else np.vstack([rows.z, root_count])
        padded, treated = _padded(cells, columns)
        self._units = padded[:, -1 if len(columns) > len(rows.z) else 0]
        self._z = padded[:, : len(rows.z)]

        def by_arm(coefficients: Floats) -> Floats:
            return np.where(treated[:, None], coefficients[:, 0] @ self._z, coefficients[:, 1] @ self._z)

        transposed = design.basis.swapaxes(2, 3)
        self._basis = by_arm(transposed)
        self._leverage = by_arm(design.basis @ transposed)
        self.weights = cells.weights() if cells.influence else by_arm(design.loading[:, :, None])[:, 0]

    def inverse_traces(self, left: Ints, right: Ints) -> Floats:
        """1 / tr(M_c M_d) for these samples, and 0 where they have no residual in common.

        With M = D - QQ' and D the sample's indicator, the trace is the number of common units, less each
        regression's leverage on them, plus the sum of squares of Q_c'Q_d.
        """
        trace = self._units[left] @ self._units[right].T
        for one, other in ((self._leverage, self._z), (self._z, self._leverage)):
            trace -= one[left].reshape(len(left), -1) @ other[right].reshape(len(right), -1).T
        right_basis = self._basis[right].reshape(-1, self._basis.shape[2])
        for column in self._basis[left].swapaxes(0, 1):
            products = (column @ right_basis.T).reshape(len(left), len(right), -1)
            trace += np.einsum("lrk,lrk->lr", products, products)
        return ratio(np.ones(1), trace * (trace > 1e-6))


def short_residuals(cells: Cells) -> Floats:
    """Vectors with the inner products of the cells' residuals, as short as the cohorts' sizes allow."""
    cohorts = runs(cells.rows.cohort)
    if max(cohort.stop - cohort.start for cohort in cohorts) <= _worth_shortening(len(cells.estimate)):
        return cells.residuals
    pieces = []
    for cohort in cohorts:
        active = _active(cells, cohort)[cells.sample]
        pieces.append(_scattered(_shortened(cells.residuals[active, cohort]), active))
    return np.concatenate(pieces, axis=1)


def _padded(cells: Cells, columns: Floats) -> tuple[Floats, Bools]:
    """(samples, columns, length): the columns inside each sample; and where each sample's treated arm lies."""
    cohorts = runs(cells.rows.cohort)
    if max(cohort.stop - cohort.start for cohort in cohorts) <= _worth_shortening(len(cells.treated) * len(columns)):
        return (cells.treated | cells.control)[:, None] * columns, cells.treated
    pieces, treated = [], []
    for cohort in cohorts:
        active = _active(cells, cohort)
        member = cells.treated[active, cohort] | cells.control[active, cohort]
        short = _shortened((member[:, None] * columns[:, cohort]).reshape(-1, member.shape[1]))
        pieces.append(_scattered(short.reshape(len(member), len(columns), short.shape[1]), active))
        treated.append(np.repeat(cells.treated[:, cohort].any(axis=1, keepdims=True), short.shape[1], axis=1))
    return np.concatenate(pieces, axis=2), np.concatenate(treated, axis=1)


def _active(cells: Cells, cohort: slice) -> Bools:
    return np.logical_or(cells.treated[:, cohort].any(axis=1), cells.control[:, cohort].any(axis=1))


def _worth_shortening(vectors: int) -> int:
    return max(2 * vectors, 200)


def _shortened(vectors: Floats) -> Floats:
    """As many vectors with the same inner products, no longer than they are many."""
    if vectors.shape[1] <= _worth_shortening(len(vectors)):
        return vectors
    gram = vectors @ vectors.T
    length = np.sqrt(gram.diagonal())
    values, directions = np.linalg.eigh(ratio(gram, np.outer(length, length)))
    keep = values > 1e-14 * values.max(initial=0)
    return directions[:, keep] * np.sqrt(values[keep]) * length[:, None]


def _scattered(values: Floats, active: Bools) -> Floats:
    padded = np.zeros((len(active), *values.shape[1:]))
    padded[active] = values
    return padded
