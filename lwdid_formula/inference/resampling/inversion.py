"""The randomization interval where a draw's statistic is not linear in the null effect.

Under a constant effect c the untreated outcome is y - c W. A learned baseline takes its
regressors from the pre-treatment outcomes, and with staggered timing a draw may give a
unit a later date than its real one. Those regressors then depend on c, and the line
a - c b of `Reassignments` only approximates the draw's statistic.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..._utils.arrays import Floats
from ..analysis import Analysis, on_panel
from .randomization import Reassignments

_MOST_STEPS = 12
_SETTLED = 1e-4  # a step this small, beside the distance from the estimate, is the last


def interval_of(
    done: Reassignments, analysis: Analysis, repeat: Callable[[Analysis], Reassignments]
) -> Callable[[float], tuple[float, float]]:
    """From a confidence level to the constant effects that the test does not reject.

    `repeat` must make the same draws as gave `done`, on another analysis.
    """
    panel, spec = analysis.panel, analysis.spec
    adjusted = spec.unbalanced == "adjust" and not panel.balanced
    if spec.baseline != "learned" or (len(panel.cohorts) == 1 and not adjusted):
        return done.interval

    def statistics(effect: float) -> Floats:
        untreated = replace(panel, y=panel.y - effect * panel.treated_now)
        return repeat(on_panel(analysis, untreated)).on_outcome

    @cache
    def interval(level: float) -> tuple[float, float]:
        return _end(done, statistics, level, 0), _end(done, statistics, level, 1)

    return interval


def _end(
    lines: Reassignments,
    statistics: Callable[[float], Floats],
    level: float,
    side: int,
) -> float:
    """The secant method, on every draw at once.

    Each draw's line is moved to pass through its true statistic at the last two
    candidates. Once the end stops moving, the lines are exact there.
    """
    last, at_last = 0.0, lines.on_outcome
    end = lines.interval(level)[side]
    for _ in range(_MOST_STEPS):
        if np.isinf(end) or abs(end - last) <= _SETTLED * abs(end - lines.estimate):
            return end
        at_end = statistics(end)
        predicted = lines.on_outcome - end * lines.on_treatment
        # A line that was right is kept as it is, so that rounding breaks no tie.
        right = np.abs(at_end - predicted) <= 1e-10 * np.abs(at_end).max()
        slope = np.where(right, lines.on_treatment, (at_last - at_end) / (end - last))
        intercept = np.where(right, lines.on_outcome, at_end + end * slope)
        lines = replace(lines, on_outcome=intercept, on_treatment=slope)
        last, at_last = end, at_end
        end = lines.interval(level)[side]
    return max(last, end) if side else min(last, end)
