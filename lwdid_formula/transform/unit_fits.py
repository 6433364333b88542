"""Unit-level least squares on one fixed set of periods: slopes, and the common time
effects.
"""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, cache_sized, ratio
from ..data.panel import Panel
from ..formula import Spec


def unit_slopes(y: Floats, used: Bools, panel: Panel) -> tuple[Floats, Bools]:
    """Each unit's least-squares trend per period, seasons allowed for, and whether it
    has one.
    """
    trend = _demeaned(panel.time[:, None] * used, used, panel)
    squares = np.sum(trend**2, axis=0)
    return ratio(np.sum(trend * y, axis=0), squares), squares > 1e-6


def time_effects(y: Floats, observed: Bools, panel: Panel, spec: Spec) -> Floats:
    """The period effects of a two-way fixed-effects fit to the untreated observations.

    Units keep their own trends and seasons where the transformation has them. With M_i
    the residual maker of unit i's own terms, the effects solve (sum of M_i) effects =
    sum of M_i y_i.
    """
    untreated_until = np.where(
        panel.cohort < panel.n_periods, panel.cohort - spec.exclude_pre, panel.n_periods
    )
    used = observed & (np.arange(panel.n_periods)[:, None] < untreated_until)
    normal, total, same_season = (
        np.diag(used.sum(axis=1, dtype=float)),
        np.zeros(len(y)),
        _same_season(panel),
    )
    for units in cache_sized(panel.n_units, len(y), least=1024):
        weight = used[:, units].astype(float)
        normal -= same_season * (ratio(weight, _season_sums(weight, panel)) @ weight.T)
        residual = _demeaned(y[:, units] * weight, weight, panel)
        for trend in _orthonormal_trends(weight, panel, spec._trend_degree):
            normal -= trend @ trend.T
            residual -= trend * np.sum(trend * residual, axis=0)
        total += residual.sum(axis=1)
    # The effects are identified only up to the units' own terms, which the
    # transformation removes anyway.
    return np.linalg.lstsq(normal, total, rcond=1e-10)[0]


def _orthonormal_trends(used: Bools, panel: Panel, degree: int) -> list[Floats]:
    """Gram-Schmidt on each unit's own periods."""
    trends: list[Floats] = []
    if degree:
        centred = _demeaned(panel.time[:, None] * used, used, panel)
        clock = (
            panel.time[:, None] - ratio(panel.time @ used, used.sum(axis=0))
        ) * used
    for power in range(1, degree + 1):
        trend = centred if power == 1 else _demeaned(clock**power, used, panel)
        for earlier in trends:
            trend = trend - earlier * np.sum(earlier * trend, axis=0)
        length = np.linalg.norm(trend, axis=0)
        trends.append(ratio(trend, length * (length > 1e-6)))
    return trends


def _demeaned(values: Floats, used: Bools, panel: Panel) -> Floats:
    """Deviations from each unit's seasonal means; `values` and the result are 0 outside
    `used`.
    """
    return (
        values - ratio(_season_sums(values, panel), _season_sums(used, panel))
    ) * used


def _season_sums(values: Floats, panel: Panel) -> Floats:
    if panel.season is None:
        return values.sum(axis=0, keepdims=True)
    dummies = np.eye(panel.season.max() + 1)[panel.season]
    return (dummies.T @ values)[panel.season]


def _same_season(panel: Panel) -> Bools:
    season = np.zeros(1) if panel.season is None else panel.season
    return season[:, None] == season
