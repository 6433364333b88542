"""Influence that does not come through a cell's own residuals. Arrays are cells by
units.
"""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Floats, ratio
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome, outcome_weights
from ...transform.period_effects import PeriodEffects


def through_period_effects(
    cells: Cells, model: Model, outcome: Outcome | None
) -> Floats | None:
    """Each unit's influence by way of the effects that `unbalanced=adjust` estimated.

        -D_c G^-1 (z_i x v_i r_i),   where D_c = the sum over units of w_ci z_i x a_ci

    D_c is the cell's response to the effects, G their normal equations' matrix, v_i the
    unit's weight and r_i its residuals from their fit. It is 0 where all units have the
    same periods. Literal twin:
    `test_the_adjusted_error_counts_each_units_influence_on_the_period_effects`.
    """
    panel, spec = model.panel, model.spec
    if spec.unbalanced != "adjust" or panel.balanced or outcome is None:
        return None
    influence = np.zeros((len(cells.keys), panel.n_units))
    root, effects = cells.rows.z[0], None
    for at, block in cells.blocks:
        keys, units = cells.keys[at], np.r_[block.own, block.pool]
        if effects is None or panel.has_dated_covariates:
            cohort = int(keys["cohort"][0])
            effects = PeriodEffects(panel, spec, cohort)
            residuals = effects.residuals(cells.rows.for_cohort(cohort).y / root)
        response = outcome_weights(
            outcome,
            keys,
            cells.rows.observed[:, units],
            (cells.weights(cells.sample[at]) * root)[:, units],
            effects.z[:, units],
            panel,
            spec,
        )
        loadings = response.reshape(len(keys), -1) @ effects.inverse
        by_column = loadings.reshape(response.shape).swapaxes(0, 1)
        for loading, column in zip(by_column, effects.z * effects.weight, strict=True):
            influence[at] -= loading @ (residuals * column)
    return influence


def treated_shares(cells: Cells) -> Floats:
    """Each treated unit's share of its cell's size."""
    return ratio(cells.treated[cells.sample] * cells.rows.weight, cells.size[:, None])


def through_covariate_means(cells: Cells) -> Floats | None:
    """Each treated unit's (x - mean) times the moderating slopes, over the cell's size.

    The other estimators' influence functions hold this already.
    """
    if cells.effect_slopes is None or len(cells.rows.z) == 1:
        return None
    effects = np.array(
        [
            slopes @ cells.regressors(sample)
            for slopes, sample in zip(cells.effect_slopes, cells.sample, strict=True)
        ]
    )
    deviations = effects / cells.rows.z[0] - np.nan_to_num(cells.estimate)[:, None]
    return deviations * treated_shares(cells)
