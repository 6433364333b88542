"""Unit-level least squares on one fixed set of periods. Arrays are periods by units."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, ratio
from ..data.panel import Panel


def unit_slopes(
    y: Floats, used: Bools, panel: Panel, at: slice = slice(None)
) -> tuple[Floats, Bools]:
    """Each unit's least-squares trend per period, and whether it has one: (units,).

        slope_i = sum over t of d_it Y_it / sum over t of d_it^2

    Here d is time less its seasonal mean, over the unit's `used` periods. The arrays
    have rows for the periods `at`. Literal twin:
    `test_the_test_of_equal_slopes_is_the_t_test_on_each_units_slope`.
    """
    # Time counts from the last period that is used, which keeps the sums small.
    time, seen = panel.time[at], used.astype(float)
    time = (time - time[used.any(axis=1)].max(initial=0)).astype(float)
    season = np.zeros(len(time)) if panel.season is None else panel.season[at]
    dummies = (season == np.unique(season)[:, None]).astype(float)
    sums, y = (dummies * time) @ seen, y * seen
    means = ratio(sums, dummies @ seen)
    squares = time**2 @ seen - np.sum(means * sums, axis=0)
    products = time @ y - np.sum(means * (dummies @ y), axis=0)
    defined = squares > 1e-6
    return ratio(products, squares * defined), defined


def slope_weights(used: Bools, panel: Panel, at: slice) -> Floats:
    """The weight of each outcome in `unit_slopes`."""
    seen, season = (
        used.astype(float),
        None if panel.season is None else panel.season[at],
    )
    trend = demeaned(panel.time[at, None] * seen, seen, season)
    trend *= ratio(np.ones(1), np.einsum("tu,tu->u", trend, trend))
    return trend


def orthonormal_trends(used: Bools, panel: Panel, degree: int) -> list[Floats]:
    """The powers of time, made orthonormal on each unit's own periods by Gram-Schmidt.

    Each is (periods, units), and is orthogonal to the season dummies.
    """
    trends: list[Floats] = []
    if degree:
        centred = demeaned(panel.time[:, None] * used, used, panel.season)
        clock = (
            panel.time[:, None] - ratio(panel.time @ used, used.sum(axis=0))
        ) * used
    for power in range(1, degree + 1):
        trend = centred if power == 1 else demeaned(clock**power, used, panel.season)
        for earlier in trends:
            trend = trend - earlier * np.sum(earlier * trend, axis=0)
        length = np.linalg.norm(trend, axis=0)
        trends.append(ratio(trend, length * (length > 1e-6)))
    return trends


def demeaned(values: Floats, used: Bools, season: Ints | None) -> Floats:
    """Deviations from each unit's seasonal means. Both are 0 outside `used`."""
    deviations = values - ratio(season_sums(values, season), season_sums(used, season))
    deviations *= used
    return deviations


def season_sums(values: Floats, season: Ints | None) -> Floats:
    if season is None:
        return values.sum(axis=0, keepdims=True)
    dummies = np.eye(season.max() + 1)[season]
    return (dummies.T @ values)[season]
