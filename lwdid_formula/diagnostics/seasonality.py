"""Whether seasonal patterns differ between units.

A pattern that is common to all units cancels in every comparison.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints, ratio
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.task import Model
from ..inference.vcov.clusters import Clusters
from .contrasts import all_zero, contrast, pooled
from .multiplicity import any_of


def seasonal_pvalue(model: Model, season: Ints) -> float:
    """Test that all units share one seasonal pattern, or give NaN if it cannot be.

    Both tests read changes from one period to the next, so that unit levels and trends
    drop out.
    """
    return any_of(
        [
            _treated_against_controls(model, season),
            _recurring_within_units(model, season),
        ]
    )


def _treated_against_controls(model: Model, season: Ints) -> float:
    def pattern(y: Floats, observed: Bools, cohort: int) -> tuple[Floats, Bools] | None:
        before = np.arange(len(y))[:, None] < cohort - model.spec.exclude_pre
        means, complete = _season_means(
            *_changes(y, observed & before, model.panel), season
        )
        return (means[1:], complete) if complete.any() else None

    try:
        covariance = contrast(model, pattern, "")
        return all_zero(pooled(covariance, covariance.cells.keys["spell"]), "").pvalue
    except EstimationError:
        return np.nan


def _recurring_within_units(model: Model, season: Ints) -> float:
    """A one-sided t test that a unit's early pattern recurs, while it is untreated."""
    panel = model.panel
    until = np.where(
        panel.cohort < panel.n_periods,
        panel.cohort - model.spec.exclude_pre,
        panel.n_periods,
    )
    used = panel.observed.T & (np.arange(panel.n_periods)[:, None] < until)
    changes, known = _changes(np.where(used, panel.y.T, 0.0), used, panel)
    changes = changes - ratio(changes.sum(axis=1), known.sum(axis=1))[:, None]
    order, middle = known.cumsum(axis=0), known.sum(axis=0) // 2 + 1
    # Neighbouring changes share an error, so the one in the middle goes to neither
    # half.
    (early, has_early), (late, has_late) = (
        _season_means(changes, known & half, season)
        for half in (order < middle, order > middle)
    )
    clusters, both = Clusters(panel), has_early & has_late
    products = clusters.sums(np.sum(early * late * both, axis=0, keepdims=True))[
        0, clusters.among(both)
    ]
    if len(products) < 3 or not products.std() > 0:
        return np.nan
    statistic = products.mean() / products.std(ddof=1) * np.sqrt(len(products))
    return float(scipy.special.stdtr(len(products) - 1, -statistic))


def _changes(y: Floats, used: Bools, panel: Panel) -> tuple[Floats, Bools]:
    known = (
        used
        & np.roll(used, 1, axis=0)
        & (np.diff(panel.time, prepend=panel.time[0]) == 1)[:, None]
    )
    return (y - np.roll(y, 1, axis=0)) * known, known


def _season_means(changes: Floats, known: Bools, season: Ints) -> tuple[Floats, Bools]:
    """Centred means, seasons by units; and the units that have every season."""
    dummies = (season == np.unique(season)[:, None]).astype(float)
    counts = dummies @ known
    means = ratio(dummies @ (changes * known), counts)
    return means - means.mean(axis=0), counts.all(axis=0)
