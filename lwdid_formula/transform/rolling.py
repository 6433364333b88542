"""The rolling transformation: each unit's outcome less its own pre-treatment fit.

Arrays here are periods by units. Equation numbers throughout the package are those of Lee (2025).
"""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints, ratio
from ..data.panel import Panel
from ..formula import Spec


def transform(y: Floats, observed: Bools, window: range, panel: Panel, spec: Spec) -> tuple[Floats, Bools]:
    """The transformed outcome in every period, and where it is defined.

    After the window this is the error of the least-squares fit on the window (2.36, 2.44). Up to
    the window's end it is the error of the fit on the window's later periods (2C.1, 2C.2).
    `y` is 0 where it is not observed, and `observed` may be one column that stands for every unit.
    """
    if spec.rolling == "seconddiff":
        return _second_difference(y, observed, window)
    # Counting time from the window's end keeps the shortest of the nested windows well conditioned.
    distance = (panel.time - panel.time[window[-1]]).astype(float)[:, None]
    trends = [distance**power for power in range(1, spec._trend_degree + 1)]
    columns, weight, defined = _remove_means([*trends, y], observed, window, panel.season)
    for trend in trends:
        regressor = np.where(np.abs(columns[0]) > 1e-11 * np.abs(trend), columns[0], 0.0)
        columns, weight, identified = _remove_regressor(regressor, columns[1:], weight, window)
        defined = defined & identified
    return columns[0], defined


def _remove_means(
    columns: list[Floats], observed: Bools, window: range, season: Ints | None
) -> tuple[list[Floats], Floats, Bools]:
    """Subtract the mean of the same season's later periods; also return each deviation's precision."""
    weight = observed.astype(float)
    count = _later_sums(weight, window, season)
    seen = count > 0
    share = 1 / np.maximum(count, 1)
    deviations = [column - share * _later_sums(column * weight, window, season) for column in columns]
    precision = weight * count / (count + 1) if len(columns) > 1 else weight
    return deviations, precision, observed & seen


def _remove_regressor(
    regressor: Floats, columns: list[Floats], weight: Floats, window: range
) -> tuple[list[Floats], Floats, Bools]:
    """One step of Gentleman's (1973) updating least squares, for every nested window at once."""
    weighted = weight * regressor
    squares = _later_sums(weighted * regressor, window)
    gain = ratio(regressor, squares)
    residuals = [column - gain * _later_sums(weighted * column, window) for column in columns]
    identified = (squares > 0) | (regressor == 0)
    return residuals, identified * weight / (1 + gain * weighted), identified


def _later_sums(values: Floats, window: range, season: Ints | None = None) -> Floats:
    """For each period, the sum over the window's later periods; after the window, over all of it."""
    periods = np.arange(len(values))
    if season is None:
        return _tail_sums(values[window.start : window.stop])[_first_later(periods, window) - window.start]
    sums = np.empty(values.shape)
    for code in np.unique(season):
        same = periods[season == code]
        inside = same[(same >= window.start) & (same < window.stop)]
        sums[same] = _tail_sums(values[inside])[np.searchsorted(inside, _first_later(same, window))]
    return sums


def _first_later(periods: Ints, window: range) -> Ints:
    """Where the part of the window that is fitted for each period begins."""
    return np.where(periods < window.stop, np.maximum(periods + 1, window.start), window.start)


def _tail_sums(values: Floats) -> Floats:
    """Row j is the sum of rows j onward; one more row holds the empty sum."""
    sums = np.zeros((len(values) + 1, values.shape[1]))
    if values.shape[1] < 256:
        np.cumsum(values[::-1], axis=0, out=sums[-2::-1] if len(values) else sums[:0])
    else:  # cumsum walks down one column at a time, which is slow on a wide array
        for row in range(len(values) - 1, -1, -1):
            np.add(sums[row + 1], values[row], out=sums[row])
    return sums


def _second_difference(y: Floats, observed: Bools, window: range) -> tuple[Floats, Bools]:
    """(Y_t - Y_last) - (Y_last - Y_first), of section 3.3."""
    last = window[-1]
    first = np.minimum(_first_later(np.arange(len(y)), window), last)
    defined = observed & observed[last] & observed[first] & (first < last)[:, None]
    return y - 2 * y[last] + y[first], defined
