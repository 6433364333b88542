"""Short vectors that have the inner products of the cells' residuals."""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Floats, cache_sized, ratio, runs
from ...estimators.cells import Cells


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
