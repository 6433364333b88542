"""The rolling transformation: each unit's outcome less its own pre-treatment fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, cache_sized, ratio
from ..data.panel import Panel
from ..formula import Spec

# Which periods a baseline is fitted on, and sums over them for every period.


# With at most so many periods and units, a matrix product is faster than running sums.
_SHORT, _NARROW = 48, 256


@dataclass(frozen=True)
class Windows:
    """The periods that are fitted on, for each period that is transformed.

    A period after the window is set against the whole window. If `nested`, a period up
    to the window's end is set against the window's later periods only (2C.1, 2C.2).
    """

    window: range
    nested: bool

    def first(self, periods: Ints) -> Ints:
        """Where the fitted part of the window begins."""
        later = np.maximum(periods + 1, self.window.start)
        return np.where(
            self.nested & (periods < self.window.stop), later, self.window.start
        )

    def taken(self, periods: Ints, n_periods: int, season: Ints | None) -> Floats:
        """1 where a period enters the `sums` of one of these: (these, all periods)."""
        every = np.arange(n_periods)
        taken = (every >= self.first(periods)[:, None]) & (every < self.window.stop)
        return taken * (
            1.0 if season is None else 1.0 * (season[periods, None] == season)
        )

    def sums(self, values: Floats, season: Ints | None = None) -> Floats:
        """For each period, the sum over its fitted periods (of the same season).

        `values` is (periods, units), and so is the result, but a single row stands for
        every period where all have the same sum.
        """
        start, stop = self.window.start, self.window.stop
        if season is None:
            in_window = values[start:stop].astype(float, copy=False)
            is_small = len(self.window) <= _SHORT and values.shape[1] <= _NARROW
            if is_small or not self.nested:
                return _fitted_on(self, len(values) if self.nested else 1) @ in_window
            sums = np.empty(values.shape)
            sums[stop:] = sums[:start] = _tail_sums(in_window, sums[start:stop])
            return sums
        sums = np.empty(values.shape)
        for code in np.unique(season):
            same = np.flatnonzero(season == code)
            inside = same[(same >= start) & (same < stop)]
            tails = np.empty((len(inside) + 1, values.shape[1]))
            tails[0] = _tail_sums(values[inside], tails[1:])
            sums[same] = tails[np.searchsorted(inside, self.first(same))]
        return sums


@lru_cache(maxsize=1)
def _fitted_on(windows: Windows, n_periods: int) -> Floats:
    """1 where a period is set against a period of the window: (periods, window)."""
    first = windows.first(np.arange(n_periods))
    return (np.array(windows.window) >= first[:, None]).astype(float)


def _tail_sums(values: Floats, out: Floats) -> Floats | float:
    """Fill each row of `out` with the sum of the later `values`; return the total."""
    if not len(values):
        return 0.0
    out[-1] = 0
    if values.shape[1] <= _NARROW:
        np.cumsum(values[:0:-1], axis=0, dtype=float, out=out[:-1][::-1])
    else:  # cumsum walks down one column at a time, which is slow on a wide array
        for row in range(len(values) - 1, 0, -1):
            np.add(out[row], values[row], out=out[row - 1])
    return out[0] + values[0]


# Each unit's least-squares mean, trend and seasons, and the outcome net of them.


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


# The second difference of section 3.3.


def second_difference(
    y: Floats,
    observed: Bools,
    windows: Windows,
    wanted: Ints | slice,
    panel: Panel,
    spec: Spec,
) -> tuple[Floats, Bools]:
    """The change since the window's end, less the change over the window.

        (Y_t - Y_last) - (Y_last - Y_first)

    Here first and last are the ends of the periods that `windows` gives for t. Shapes
    are as in `residuals`. Literal twin:
    `test_the_second_difference_is_that_of_section_3_3`.
    """
    last = windows.window[-1]
    first = panel.calendar.first_seen(
        np.minimum(windows.first(np.arange(len(y))), last)
    )
    defined = observed & observed[last] & observed[first] & (first < last)[:, None]
    return (y - 2 * y[last] + y[first])[wanted], defined[wanted]


# The rolling transformation: each unit's outcome less its own pre-treatment fit.
#
# Arrays here are periods by units. Equation numbers throughout the package are those of
# Lee (2025).


def transform(
    y: Floats,
    observed: Bools,
    window: range,
    panel: Panel,
    spec: Spec,
    periods: Ints | None = None,
) -> tuple[Floats, Bools]:
    """The transformed outcome in every period, and where it is defined.

    After the window this is the error of the least-squares fit on the window (2.36,
    2.44). Up to the window's end it is the error of the fit on the window's later
    periods (2C.1, 2C.2). Given `periods`, only those are returned, each against the
    whole window's fit. `y` is 0 where it is not observed, and `observed` may be one
    column that stands for every unit.
    """
    windows = Windows(window, nested=periods is None)
    wanted = slice(None) if periods is None else periods
    return spec._transformation.function(y, observed, windows, wanted, panel, spec)


def cohort_outcomes(
    y: Floats, observed: Bools, cohort: int, panel: Panel, spec: Spec
) -> tuple[Floats, Bools]:
    """The outcomes of a cohort's cells in every period, and where they are defined.

    Under `lead_base=window` the leads too are set against the whole window's fit.
    """
    periods = np.arange(len(y)) if spec.lead_base == "window" else None
    return transform(y, observed, panel.window(cohort, spec), panel, spec, periods)
