"""Each unit's least-squares mean, trend and seasons, and the outcome net of them."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, cache_sized, ratio
from ..data.panel import Panel
from ..formula import Spec
from .windows import Windows


def residuals(
    y: Floats,
    observed: Bools,
    windows: Windows,
    wanted: Ints | slice,
    panel: Panel,
    spec: Spec,
) -> tuple[Floats, Bools]:
    """The outcome less its fit on the window (2.36, 2.44), and where that is defined.

        Y_it - b_t'(B'B)^-1 B'Y_i

    Here b_t holds the season dummies (or a constant) and the powers of time, and B
    stacks b_s over the unit's observed periods s among those that `windows` gives for
    t.

    `y` is (periods, units), and `observed` is the same or (periods, 1). Both results
    have a row for each `wanted` period. Literal twin: `tests.literal.transformed`.
    """
    # Counting time from the window's end keeps the shortest nested windows well
    # conditioned.
    distance = (panel.time - panel.time[windows.window[-1]]).astype(float)[:, None]
    trends = [distance**power for power in range(1, spec._trend_degree + 1)]
    n_wanted, n_units = len(distance[wanted]), y.shape[1]
    result = np.empty((n_wanted, n_units))
    defined = np.empty((n_wanted, observed.shape[1]), dtype=bool)
    for units in cache_sized(n_units, n_wanted, least=1024):
        patterns = units if observed.shape[1] > 1 else slice(None)
        fitted, identified = _fitted(
            y[:, units], observed[:, patterns], trends, panel.season, windows
        )
        np.subtract(y[wanted, units], _in(wanted, fitted), out=result[:, units])
        defined[:, patterns] = observed[wanted, patterns] & _in(wanted, identified)
    return result, defined


def _in(periods: Ints | slice, values: Floats) -> Floats:
    """A single row stands for every period."""
    return values[periods] if len(values) > 1 else values


def _fitted(
    y: Floats,
    observed: Bools,
    trends: list[Floats],
    season: Ints | None,
    windows: Windows,
) -> tuple[Floats, Bools]:
    """Gentleman's (1973) updating least squares, for every nested window at once.

    It begins with the seasonal means, and takes in one power of time after another: the
    fit moves by the new regressor's residual x times sum(w x e) / sum(w x^2), where e
    is the outcome's residual so far and w the precision of a recursive residual.
    """
    count = windows.sums(observed, season)
    identified = count > 0
    weight = observed
    if trends:  # A deviation from the mean of `count` other periods is the noisier.
        weight = observed * (count / (count + 1) if windows.nested else 1.0)
    np.maximum(count, 1, out=count)
    fitted = windows.sums(y, season)
    fitted /= count
    columns = [
        trend - windows.sums(trend * observed, season) / count for trend in trends
    ]
    for trend in trends:
        column, *later = columns
        regressor = np.where(np.abs(column) > 1e-11 * np.abs(trend), column, 0.0)
        weighted = weight * regressor
        squares = windows.sums(weighted * regressor)
        gain = ratio(regressor, squares)
        known = (squares > 0) | (regressor == 0)
        fitted = fitted + gain * windows.sums(weighted * (y - fitted))
        identified = identified & known
        columns = [other - gain * windows.sums(weighted * other) for other in later]
        if windows.nested and columns:
            weight = known * weight / (1 + gain * weighted)
    return fitted, identified
