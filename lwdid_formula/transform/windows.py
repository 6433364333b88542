"""Which periods a baseline is fitted on, and sums over them for every period."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._utils.arrays import Floats, Ints

# In a window of up to so many periods, a matrix product is faster than running sums.
_SHORT = 48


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

    def sums(self, values: Floats, season: Ints | None = None) -> Floats:
        """For each period, the sum over its fitted periods (of the same season).

        `values` is (periods, units), and so is the result, but a single row stands for
        every period where all have the same sum.
        """
        start, stop = self.window.start, self.window.stop
        if season is None and (not self.nested or len(self.window) <= _SHORT):
            in_window = values[start:stop].astype(float, copy=False)
            return _fitted_on(self, len(values) if self.nested else 1) @ in_window
        sums = np.empty(values.shape)
        if season is None:
            sums[stop:] = sums[:start] = _tail_sums(
                values[start:stop], sums[start:stop]
            )
            return sums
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
    if values.shape[1] < 256:
        np.cumsum(values[:0:-1], axis=0, dtype=float, out=out[:-1][::-1])
    else:  # cumsum walks down one column at a time, which is slow on a wide array
        for row in range(len(values) - 1, 0, -1):
            np.add(out[row], values[row], out=out[row - 1])
    return out[0] + values[0]
