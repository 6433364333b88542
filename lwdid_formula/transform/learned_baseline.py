"""The regressors of `baseline=learned`: each unit's recent pre-treatment residuals."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, ratio
from ..data.panel import Panel
from ..formula import Spec
from .rolling import transform

SPANS = (1, 3, 9)  # the numbers of last periods that are averaged
RECENT_NAMES = tuple(f"recent_{span}" for span in SPANS)
DF_PER_SLOPE = 5  # a slope is fitted for every so many residual degrees of freedom


def recent_residuals(
    y: Floats, observed: Bools, cohort: int, panel: Panel, spec: Spec
) -> Floats:
    """Z_k, a unit's mean residual over the last k periods of the cohort's window.

        Z_ik = mean of e_is over the observed s among the window's last k periods

    Here e_is is the residual from the unit's own fit on the whole window. A unit with
    no observation in those periods gets its latest residual, and 0 if it has none.

    `y` is (periods, units), and `observed` is the same or (periods, 1). The result is
    (len(SPANS), units). Literal twin: `tests.literal_baseline.recent`.
    """
    window = spec._window(cohort)
    recent = np.zeros((len(SPANS), y.shape[1]))
    if not len(window):
        return recent
    complete = observed.shape[1] == 1
    periods = np.array(window[-max(SPANS) :] if complete else window)
    residuals, defined = transform(y, observed, window, panel, spec, periods)
    residuals *= defined
    latest = _latest(residuals, np.broadcast_to(defined, residuals.shape))
    for row, span in enumerate(SPANS):
        if span < len(window):  # over the whole window, residuals average to zero
            seen = defined[-span:].sum(axis=0)
            mean = ratio(residuals[-span:].sum(axis=0), seen)
            recent[row] = np.where(seen > 0, mean, latest)
    return recent


def _latest(residuals: Floats, defined: Bools) -> Floats:
    """Each unit's last residual that is defined."""
    latest, missed = residuals[-1].copy(), np.flatnonzero(~defined[-1])
    periods_back = defined[::-1, missed].argmax(axis=0)
    latest[missed] = residuals[-1 - periods_back, missed]
    return latest
