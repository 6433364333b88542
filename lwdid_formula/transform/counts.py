"""The rolling transformation of `family=poisson`: a unit's baseline multiplies.

The assumption is Wooldridge's (2023), that untreated means grow in the same proportion.
Arrays are periods by units, and 0 where a unit is not observed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.arrays import Floats, Ints, ratio, runs, totals
from ..data.panel import Panel
from ..formula import Spec
from .rolling import Windows
from .rows import Rows

_LEAST_SIZE = 0.02  # a unit that had no events so far is not taken to have none ever


class Counts:
    """A panel's counts `y` and their `exposure`, which is 1 unless one was given."""

    def __init__(self, panel: Panel, spec: Spec) -> None:
        self._panel, self._spec = panel, spec
        exposure = 1.0 if panel.exposure is None else panel.exposure.T
        observed = np.ascontiguousarray(panel.observed.T)
        self.y = np.ascontiguousarray(np.where(observed, panel.y.T, 0.0))
        self.exposure = np.ascontiguousarray(np.where(observed, exposure, 0.0))

    def baselines(
        self, cohort: int, units: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """m, the count in each period at the window's rate; and where there is one.

            m_it = E_it (sum of Y_is) / (sum of E_is)

        The sums run over the periods that `rolling.cohort_outcomes` would average, so
        each lead has its own. Literal twin: `tests.literal_poisson.baseline`.
        """
        window = self._panel.window(cohort, self._spec)
        windows = Windows(window, nested=self._spec.lead_base != "window")
        exposure = self.exposure[:, units]
        earlier = windows.sums(exposure)
        rate = ratio(windows.sums(self.y[:, units]), earlier)
        return exposure * rate, (exposure > 0) & (earlier > 0)

    def as_noise(self, rows: Rows) -> Rows:
        """What `vce=adaptive` reads of counts: their noise, and the units' sizes.

        The noise is the count less the unit's share of its period's total, within any
        region. After the earliest window the total is also taken within the unit's
        cohort, so that effects drop out.
        """
        panel, y, exposure = self._panel, self.y, self.exposure
        window = panel.window(int(panel.cohorts[0]), self._spec)
        # A unit that the earliest window misses is sized by the periods that it has.
        counted = np.zeros(y.shape, dtype=bool)
        counted[window.start : window.stop] = True
        counted |= ~exposure[window.start : window.stop].any(axis=0)
        counted &= exposure > 0
        events = np.sum(y, axis=0, where=counted)
        rate = ratio(events, np.sum(exposure, axis=0, where=counted))
        expected = _shared_out(y, rate * exposure, panel.region)
        for cohort in runs(panel.cohort):
            after = np.s_[window.stop :, cohort]
            expected[after] = _shared_out(y[after], expected[after])
        size = ratio(events, counted.sum(axis=0))
        size = ratio(size, size.mean()) + _LEAST_SIZE
        return replace(rows.with_outcome(y - expected), z=rows.z[:1], size=size)


def _shared_out(y: Floats, shape: Floats, group: Ints | None = None) -> Floats:
    """Each period's total of y in each group, dealt out in proportion to `shape`.

    With weights, the heaviest unit would be its own total, and seem to have no noise.
    """
    if group is None:
        return shape * ratio(y.sum(axis=1), shape.sum(axis=1))[:, None]
    return shape * ratio(totals(y, group), totals(shape, group))[:, group]
