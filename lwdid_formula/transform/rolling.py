"""The rolling transformation: each unit's outcome less its own pre-treatment fit.

Arrays here are periods by units. Equation numbers throughout the package are those of Lee (2025).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints, cache_sized, ratio
from ..data.panel import Panel
from ..formula import Spec


def transform(
    y: Floats, observed: Bools, window: range, panel: Panel, spec: Spec, periods: Ints | None = None
) -> tuple[Floats, Bools]:
    """The transformed outcome in every period, and where it is defined.

    After the window this is the error of the least-squares fit on the window (2.36, 2.44). Up to the
    window's end it is the error of the fit on the window's later periods (2C.1, 2C.2). Given `periods`,
    only those are returned, each against the whole window's fit. `y` is 0 where it is not observed,
    and `observed` may be one column that stands for every unit.
    """
    fits = _Fits(window, nested=periods is None)
    wanted = slice(None) if periods is None else periods
    if spec.rolling == "seconddiff":
        residuals, defined = _second_difference(y, observed, fits)
        return residuals[wanted], defined[wanted]
    # Counting time from the window's end keeps the shortest of the nested windows well conditioned.
    distance = (panel.time - panel.time[window[-1]]).astype(float)[:, None]
    trends = [distance**power for power in range(1, spec._trend_degree + 1)]
    residuals = np.empty((len(distance[wanted]), y.shape[1]))
    defined = np.empty((len(residuals), observed.shape[1]), dtype=bool)
    for units in cache_sized(y.shape[1], len(residuals), least=1024):
        patterns = units if observed.shape[1] > 1 else slice(None)
        fitted, identified = _fitted(y[:, units], observed[:, patterns], trends, panel.season, fits)
        np.subtract(y[wanted, units], fitted[wanted] if len(fitted) > 1 else fitted, out=residuals[:, units])
        defined[:, patterns] = observed[wanted, patterns] & (identified[wanted] if len(identified) > 1 else identified)
    return residuals, defined


@dataclass(frozen=True)
class _Fits:
    """Which periods are fitted on, for each period that is transformed."""

    window: range
    nested: bool

    def first(self, periods: Ints) -> Ints:
        """Where the fitted part of the window begins."""
        later = np.maximum(periods + 1, self.window.start)
        return np.where(self.nested & (periods < self.window.stop), later, self.window.start)

    def sums(self, values: Floats, season: Ints | None = None) -> Floats:
        """For each period, the sum over its fitted periods: those of the same season, if there are seasons."""
        start, stop = self.window.start, self.window.stop
        if season is None and not self.nested:
            return values[start:stop].sum(axis=0, keepdims=True, dtype=float)
        sums = np.empty(values.shape)
        if season is None:
            sums[stop:] = sums[:start] = _tail_sums(values[start:stop], sums[start:stop])
            return sums
        for code in np.unique(season):
            same = np.flatnonzero(season == code)
            inside = same[(same >= start) & (same < stop)]
            tails = np.empty((len(inside) + 1, values.shape[1]))
            tails[0] = _tail_sums(values[inside], tails[1:])
            sums[same] = tails[np.searchsorted(inside, self.first(same))]
        return sums


def _tail_sums(values: Floats, out: Floats) -> Floats | float:
    """Write into each row of `out` the sum of the later rows of `values`, and return the sum of them all."""
    if not len(values):
        return 0.0
    out[-1] = 0
    if values.shape[1] < 256:
        np.cumsum(values[:0:-1], axis=0, dtype=float, out=out[:-1][::-1])
    else:  # cumsum walks down one column at a time, which is slow on a wide array
        for row in range(len(values) - 1, 0, -1):
            np.add(out[row], values[row], out=out[row - 1])
    return out[0] + values[0]


def _fitted(y: Floats, observed: Bools, trends: list[Floats], season: Ints | None, fits: _Fits) -> tuple[Floats, Bools]:
    """Gentleman's (1973) updating least squares, a regressor at a time, for every nested window at once."""
    count = fits.sums(observed, season)
    identified = count > 0
    # The precision of a deviation from the mean of `count` other periods; in sample, all count alike.
    weight = observed * (count / (count + 1) if fits.nested else 1.0) if trends else observed
    np.maximum(count, 1, out=count)
    fitted = fits.sums(y, season)
    fitted /= count
    columns = [trend - fits.sums(trend * observed, season) / count for trend in trends]
    for trend in trends:
        regressor = np.where(np.abs(columns[0]) > 1e-11 * np.abs(trend), columns[0], 0.0)
        weighted = weight * regressor
        squares = fits.sums(weighted * regressor)
        gain, known = ratio(regressor, squares), (squares > 0) | (regressor == 0)
        fitted, identified = fitted + gain * fits.sums(weighted * (y - fitted)), identified & known
        columns = [column - gain * fits.sums(weighted * column) for column in columns[1:]]
        if fits.nested and columns:
            weight = known * weight / (1 + gain * weighted)
    return fitted, identified


def _second_difference(y: Floats, observed: Bools, fits: _Fits) -> tuple[Floats, Bools]:
    """(Y_t - Y_last) - (Y_last - Y_first), of section 3.3."""
    last = fits.window[-1]
    first = np.minimum(fits.first(np.arange(len(y))), last)
    defined = observed & observed[last] & observed[first] & (first < last)[:, None]
    return y - 2 * y[last] + y[first], defined
