"""A few rows that give the same numbers as all the units.

In a balanced panel a cell takes whole cohorts. Classical errors then read a cohort only
through its cross-products. So do robust errors, if there are no covariates or weights.
Without covariates, clustered errors read only each group's mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.panel import Panel
from ..estimators.task import Model
from ..transform.rows import (
    Rows,
    allows_stand_ins,
    filled,
    moment_rows,
    regressors_of,
    relative_weights,
)
from .vcov.clusters import Groups
from .vcov.slopes import RobustSlopes

# In a smaller panel stand-ins save nothing.
FEWEST_UNITS = 500
# A smaller cohort may have to borrow variance, which takes the units' own rows.
FEWEST_IN_A_COHORT = 100


def stand_in_rows(model: Model) -> Rows | None:
    """The stand-ins, or None where every unit needs its own row."""
    panel, spec = model.panel, model.spec
    splits_cohorts = spec.paths or panel.dose_changes
    if panel.n_units < FEWEST_UNITS or splits_cohorts or not allows_stand_ins(panel):
        return None
    if spec.varying and spec._learns_baseline:  # the weights are not linear in z
        return None
    if spec._variance.classical:
        return _moment_rows(model)
    if not _compares_means(model) or spec._variance.spatial:
        return None
    if panel.cluster is not None:
        return _group_rows(panel)
    sizes = np.bincount(panel.cohort)
    alike = panel.weights is None and panel.dose is None and spec.estimand == "sample"
    large = sizes[sizes > 0].min() >= FEWEST_IN_A_COHORT
    return _moment_rows(model) if alike and large else None


def _moment_rows(model: Model) -> Rows:
    """A robust error needs the units' influence on any slopes beside their outcomes."""
    if model.slopes is None or model.panel.weights is not None:
        return moment_rows(model.panel)
    return moment_rows(model.panel, RobustSlopes.of(model).influence)


def _compares_means(model: Model) -> bool:
    panel, spec = model.panel, model.spec
    adjusted = panel.x.names or spec._learns_baseline
    return spec._estimator.regression and not adjusted and panel.counts is None


def _group_rows(panel: Panel) -> Rows | None:
    """A row for the units of each cluster and cohort, with their total weight."""
    groups = Groups(panel)
    if groups.number > panel.n_units / 2:
        return None
    if groups.with_several_doses(panel).any():
        return None
    weight = groups.sums(groups.unit_weight[None])[0]
    # The level is set aside to save the digits of outcomes near 1e9.
    level = panel.y[:, :1]
    changes = (filled(panel) - level) * groups.unit_weight[:, None]
    y = groups.sums(changes.T).T / weight[:, None]
    outcomes = np.where(panel.has_data, y + level[groups.first], np.nan)
    means = replace(panel.take(groups.first), y=outcomes, weights=weight)
    root = np.sqrt(relative_weights(means))
    return Rows(
        y=np.ascontiguousarray(y.T) * root,
        observed=panel.complete,
        z=regressors_of(means) * root,
        count=np.bincount(groups.code).astype(float),
        cohort=groups.cohort,
        groups=means,
    )
