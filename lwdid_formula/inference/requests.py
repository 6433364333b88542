"""The table of effects, or the test, that a user's arguments ask for."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from .._utils import arguments
from .._utils.arrays import Bools
from .._utils.notes import some, warn_user
from ..errors import EstimationError, FormulaError
from .aggregate import BY, event_times, group
from .analysis import Analysis
from .effects import Effects
from .ftest import FTest
from .pretrends import pretrend_test
from .slopes import slopes_test

# The words of R's did, and of Stata's csdid.
_SYNONYMS = {"dynamic": "event", "group": "cohort", "calendar": "period"}


def table_name(by: Any) -> str:
    """Our word for the table that `by` names."""
    if isinstance(by, str) and by.lower() in _SYNONYMS:
        return _SYNONYMS[by.lower()]
    return arguments.choice("by", by, BY)


def table_of(
    analysis: Analysis,
    by: Any,
    window: Any = None,
    ends: Any = "bin",
    balanced: Any = None,
) -> Effects:
    """The table that `Fit.effects` shows for these arguments."""
    by = table_name(by)
    drop = arguments.choice("ends", ends, ("bin", "drop")) == "drop"
    if by == "event":
        return _event_study(analysis, _event_window(window, drop), drop, balanced)
    if window is not None or drop or balanced is not None:
        raise FormulaError(
            "window=, ends= and balanced= shape the event study, so they go with "
            "by='event' only. For the mean effect over some event times, use "
            "fit.average(events=(0, 2))."
        )
    if by == "path" and not analysis.spec.paths:
        raise FormulaError(
            "Effects by path need paths=true. Refit with lw.update(fit, paths=True)."
        )
    if by == "contrast" and (analysis.panel.n_never or analysis.spec.paths):
        raise FormulaError(
            "Contrasts with the last cohort exist only when every unit is eventually "
            "treated and stays treated. Use by='cell' for this fit's cells."
        )
    return analysis.effects(by)


def pretrends_of(analysis: Analysis, leads: Any, slopes: Any) -> FTest:
    """The test that `Fit.pretrends` shows for these arguments."""
    if arguments.flag("slopes", slopes):
        if leads is not None:
            raise FormulaError(
                "The test of equal slopes uses the whole window, so it takes no "
                "leads. Set pre= instead."
            )
        return slopes_test(analysis)
    if leads is None:
        return analysis.pretrends
    return pretrend_test(analysis.effects("event"), leads)


def _event_study(
    analysis: Analysis, window: tuple[int, int] | None, drop: bool, balanced: Any
) -> Effects:
    if balanced is None and not drop:
        return analysis.effects("event", window)
    cells, panel = analysis.cells, analysis.panel
    among = analysis.effects("event").grouping.row >= 0
    if balanced is not None:
        among &= _seen_through(
            analysis, arguments.whole_number("balanced", balanced, 0)
        )
    if drop and window is not None:
        event = event_times(cells, panel)
        inside = (event >= window[0]) & (event <= window[1])
        if not np.any(among & inside & cells.estimated):
            raise EstimationError(
                f"No effect is estimated in window={window}: the event times run from "
                f"{event[among].min()} to {event[among].max()}."
            )
        among &= inside
    bins = None if drop else window
    return Effects(analysis.covariance, group("event", cells, panel, bins, among))


def _seen_through(analysis: Analysis, last: int) -> Bools:
    """The cells, up to event time `last`, of the cohorts that are followed that far."""
    cells, panel = analysis.cells, analysis.panel
    cohort, post = cells.keys["cohort"], cells.first_spell
    event = event_times(cells, panel)
    followed = np.unique(cohort[post & (event >= last)])
    if not len(followed):
        raise EstimationError(
            f"No cohort is seen through event time {last}. The most that balanced= "
            f"can be here is {event[post].max()}."
        )
    kept = np.isin(cohort, followed) & (event <= last)
    n_times = len(np.unique(event[kept & post]))
    with_gaps = [g for g in followed if np.sum(kept & post & (cohort == g)) < n_times]
    if with_gaps:
        warn_user(
            f"Under balanced={last} the rows still differ in their cohorts, because "
            "these cohorts have no estimate at some earlier event time: "
            f"{some(map(panel.period_name, with_gaps))}."
        )
    return kept


def _event_window(window: Any, drop: bool) -> tuple[int, int] | None:
    if window is None:
        if drop:
            raise FormulaError("ends='drop' needs a window, such as window=(-5, 5).")
        return None
    ends = list(window) if isinstance(window, (tuple, list)) else []
    whole = all(isinstance(end, Integral) for end in ends)
    if len(ends) != 2 or not whole or ends[0] > ends[1]:
        raise FormulaError(
            "window must be two event times in order, such as (-5, 5); it is "
            f"{window!r}."
        )
    first, last = int(ends[0]), int(ends[1])
    if not drop and not first < 0 <= last:
        raise FormulaError(
            "A window that bins its ends must start below 0 and end at 0 or later, "
            f"such as (-5, 5). To see only event times {first} to {last}, add "
            f"ends='drop'; for their mean, use fit.average(events=({first}, {last}))."
        )
    return first, last
