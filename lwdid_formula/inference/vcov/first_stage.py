"""Influence that does not come through a cell's own residuals. Arrays are cells by
units.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._utils.arrays import Floats, by_code, ratio
from ..._utils.sharing import once
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome, outcome_weights
from ...transform.rows import Rows, period_effects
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
    make = partial(_influence, cells, model, outcome, groups)
    return once(cells.shared, "first stage", make, groups)


def _influence(
    cells: Cells, model: Model, outcome: Outcome, groups: Groups | None
) -> Floats:
    panel, spec, rows = model.panel, model.spec, cells.rows
    influence = np.zeros((len(cells.keys), groups.number if groups else panel.n_units))
    root, effects = rows.z[0], None
    for at, block in cells.blocks:
        keys = cells.keys[at]
        if effects is None or panel.has_dated_covariates:
            cohort = int(keys["cohort"][0])
            make = partial(_Scores, rows, model, cohort, groups)
            store = {} if panel.has_dated_covariates else rows.shared
            scores = once(store, "period scores", make, groups)
            effects = scores.effects
        response = np.zeros(1)
        for side, units in enumerate((block.own, block.pool)):
            if units.start == units.stop:  # doses may have no controls
                continue
            weights = cells.weights_in_arm(cells.sample[at], side, units)
            response = response + outcome_weights(
                outcome,
                keys,
                panel,
                spec,
                rows.observed[:, units],
                weights * (effects.z[:, None, units] * root[units]),
                effects.region[units],
                effects.n_regions,
            )
        influence[at] = -scores.times(effects.solve(response.swapaxes(0, 1)))
    return influence


class _Scores:
    """z_i x v_i r_i, summed by group if there are any."""

    def __init__(
        self, rows: Rows, model: Model, cohort: int, groups: Groups | None
    ) -> None:
        self.effects = effects = period_effects(rows, model.panel, model.spec, cohort)
        self._residuals = effects.residuals(rows.for_cohort(cohort).y / rows.z[0])
        self._columns = effects.z * effects.weight
        self._groups = None if groups is None or groups.are_units else groups

    def times(self, loadings: Floats) -> Floats:
        """`loadings` is (cells, columns of z, regions, periods)."""
        effects, flat = self.effects, loadings.reshape(*loadings.shape[:2], -1)
        if self._groups and effects.n_regions == 1:
            return flat.reshape(len(flat), -1) @ self._by_group
        by_unit = np.zeros((len(flat), self._residuals.shape[1]))
        for loading, column in zip(flat.swapaxes(0, 1), self._columns, strict=True):
            by_unit += loading @ self._by_region * column
        return self._groups.sums(by_unit) if self._groups else by_unit

    @cached_property
    def _by_group(self) -> Floats:
        assert self._groups is not None
        return np.vstack(
            [self._groups.sums(self._residuals * z) for z in self._columns]
        )

    @cached_property
    def _by_region(self) -> Any:
        effects = self.effects
        if effects.n_regions == 1:
            return self._residuals
        return by_code(self._residuals, effects.region, effects.n_regions)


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
