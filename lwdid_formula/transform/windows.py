"""Which periods a baseline is fitted on, and sums over them for every period at
once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Floats, Ints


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
        """For each period, the sum over its fitted periods: those of the same season,
        if there are seasons.
        """
        start, stop = self.window.start, self.window.stop
        if season is None and not self.nested:
            return values[start:stop].sum(axis=0, keepdims=True, dtype=float)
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


def _tail_sums(values: Floats, out: Floats) -> Floats | float:
    """Write into each row of `out` the sum of the later rows of `values`, and return
    the sum of them all.
    """
    if not len(values):
        return 0.0
    out[-1] = 0
    if values.shape[1] < 256:
        np.cumsum(values[:0:-1], axis=0, dtype=float, out=out[:-1][::-1])
    else:  # cumsum walks down one column at a time, which is slow on a wide array
        for row in range(len(values) - 1, 0, -1):
            np.add(out[row], values[row], out=out[row - 1])
    return out[0] + values[0]
