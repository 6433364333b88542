"""The overall ATT's plain robust error, in one pass over the units.

Where no unit carries much of its side's weight, the adaptive error is all but the same,
so a large fit can be checked without working that out.
"""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Floats, ratio, runs
from ..estimators.cells import Cells
from ..transform.rows import Rows, unit_rows
from .analysis import Analysis
from .combination import Combination


def mean_leverage(cells: Cells, row: Combination) -> float:
    """About the share of the row's variance that the residuals cannot show."""
    samples = cells.sample[row.cells]
    if cells.influence is not None:
        largest = np.abs(cells.influence.weights).max(axis=1)
        return float(row.weights @ largest[samples])
    on_each_side = cells.design.arm_leverage[samples] / cells.design.n[samples]
    return float(row.weights @ on_each_side.max(axis=1))


def plain_error(analysis: Analysis, cells: Cells, row: Combination) -> float:
    """The root of the sum over units of (sum over cells of L_c w_ci e_ci)^2.

    It is for a fit with neither weights nor clusters. Twin: `vce=hc0`.
    """
    if cells.influence is not None:
        return float(np.linalg.norm(row @ cells.influence.values))
    z, loaded = _factors(cells, row)
    if not cells.rows.are_moments:
        return float(np.linalg.norm(np.einsum("kr,kr->r", z, loaded)))
    if cells.design.loading.shape[2] == 1:  # every unit's z is 1
        return float(np.linalg.norm(loaded))
    units = unit_rows(analysis.panel, analysis.spec)
    return float(np.linalg.norm(_by_unit(z.T @ loaded, cells.rows, units)))


def _factors(cells: Cells, row: Combination) -> tuple[Floats, Floats]:
    """z and G, (terms, rows), such that a row's influence is z'G.

    A weight is w_ci = loading_c'z_i, so G sums L_c loading_c e_ci over the cells.
    Cohorts with regressors of their own have terms of their own.
    """
    loadings = np.zeros((len(cells.keys), *cells.design.loading.shape[1:]))
    by_cell = cells.design.loading[cells.sample[row.cells]]
    loadings[row.cells] = row.weights[:, None, None] * by_cell
    regressors = [z for _, z in cells.regressor_runs[: 1 if cells.plain else None]]
    loaded = np.zeros((len(regressors), *regressors[0].shape))
    for number, (at, block) in enumerate(cells.blocks):
        sums = loaded[0 if cells.plain else number]
        sums[:, block.own] += loadings[at, 0].T @ block.values[:, : block.n_own]
        sums[:, block.pool] += loadings[at, 1].T @ block.values[:, block.n_own :]
    return np.concatenate(regressors), np.concatenate(loaded)


def _by_unit(form: Floats, moments: Rows, units: Rows) -> Floats:
    """The units' influence, from its quadratic form in the moment rows.

    A unit's data are a combination t of its cohort's moment rows. Its weight and its
    residual are linear in the data, so its influence is t' form t.
    """
    influence = []
    for few, many in zip(runs(moments.cohort), runs(units.cohort), strict=True):
        if moments.count[few].all():  # a small cohort keeps its own rows
            influence.append(form[few, few].diagonal())
            continue
        basis = np.vstack([moments.z[:, few], moments.y[:, few]])
        size = np.linalg.norm(basis, axis=1, keepdims=True)
        inverse = ratio(np.linalg.pinv(ratio(basis, size), rcond=1e-10), size.T)
        t = inverse @ np.vstack([units.z[:, many], units.y[:, many]])
        influence.append(np.einsum("ri,ri->i", form[few, few] @ t, t))
    return np.concatenate(influence)
