"""Influence that does not come through a cell's own residuals. Arrays are cells by
units.
"""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Floats, by_code, ratio
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome, outcome_weights
from ...transform.period_effects import PeriodEffects
from .clusters import Groups


def through_period_effects(
    cells: Cells, model: Model, outcome: Outcome | None, groups: Groups | None = None
) -> Floats | None:
    """Each unit's influence by way of the effects that `unbalanced=adjust` estimated.

        -D_c G^-1 (z_i x v_i r_i),   where D_c = the sum over units of w_ci z_i x a_ci

    D_c is the cell's response to the effects, G their normal equations' matrix, v_i the
    unit's weight and r_i its residuals from their fit. It is 0 where all units have the
    same periods. Given `groups`, it is summed by group. Literal twin:
    `test_the_adjusted_error_counts_each_units_influence_on_the_period_effects`.
    """
    panel, spec = model.panel, model.spec
    if spec.unbalanced != "adjust" or panel.balanced or outcome is None:
        return None
    influence = np.zeros((len(cells.keys), groups.number if groups else panel.n_units))
    root, effects = cells.rows.z[0], None
    for at, block in cells.blocks:
        keys, units = cells.keys[at], np.r_[block.own, block.pool]
        if effects is None or panel.has_dated_covariates:
            cohort = int(keys["cohort"][0])
            effects = PeriodEffects(panel, spec, cohort)
            residuals = effects.residuals(cells.rows.for_cohort(cohort).y / root)
        weights = (cells.weights(cells.sample[at]) * root)[:, units]
        response = outcome_weights(
            outcome,
            keys,
            panel,
            spec,
            cells.rows.observed[:, units],
            weights * effects.z[:, None, units],
            effects.region[units],
            effects.n_regions,
        )
        loadings = effects.solve(response.swapaxes(0, 1)).swapaxes(0, 1)
        for loading, column in zip(loadings, effects.z * effects.weight, strict=True):
            influence[at] -= _applied(loading, residuals * column, effects, groups)
    return influence


def _applied(
    loading: Floats, scores: Floats, effects: PeriodEffects, groups: Groups | None
) -> Floats:
    """Each unit's scores, by period, times the loadings of its region."""
    if effects.n_regions == 1:
        return loading[:, 0] @ (groups.sums(scores) if groups else scores)
    by_region = by_code(scores, effects.region, effects.n_regions)
    by_unit = loading.reshape(len(loading), -1) @ by_region
    return groups.sums(by_unit) if groups else by_unit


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
