"""How the exports, the regression tables and the plots write outcomes, rows and
numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.arrays import Bools
from ..data.panel import Panel
from ..formula import Spec
from ..inference.effects import Effects

_DATES = ("cohort", "period")
_NAMES = {
    "overall": "ATT",
    "simple": "ATT, cells weighted by size",
    "cohort": "Cohort {cohort}",
    "period": "Period {period}",
    "event": "Event time {event_time}",
    "cell": "Cohort {cohort} in {period}",
    "path": "{state}, spell time {spell_time}",
    "contrast": "Contrast of cohort {cohort} in {period}",
}
_MOST_DECIMALS = 15


def outcome_name(spec: Spec) -> str:
    """Without the backticks that protect a name in the formula."""
    return spec.outcome.replace("`", "")


def named_rows(effects: Effects, panel: Panel, level: float) -> pd.DataFrame:
    """The table of effects with a `label` first. Its periods are numbers, dates without
    a time zone, or text.
    """
    table, by = effects.table(level), effects.grouping.by
    names = {key: _period_names(table[key], panel) for key in _DATES if key in table}
    template = _NAMES[by] + " ({state}, spell time {spell_time})" * (
        by == "cell" and "state" in table
    )
    labels = [
        template.format(**row) for row in table.assign(**names).to_dict("records")
    ]
    table.insert(0, "label", [label[0].upper() + label[1:] for label in labels])
    periods = panel.periods
    portable = pd.api.types.is_numeric_dtype(periods) or (
        isinstance(periods, pd.DatetimeIndex) and periods.tz is None
    )
    return table if portable else table.assign(**names)


def _period_names(labels: pd.Series, panel: Panel) -> list[str]:
    return [panel.period_name(column) for column in panel.periods.get_indexer(labels)]


def decimals(errors: ArrayLike) -> int:
    """Three, or as many as show two digits of the smallest standard error."""
    sizes = np.abs(np.asarray(errors, dtype=float))
    smallest = sizes[sizes > 0].min(initial=1.0)
    return min(max(3, 1 - math.floor(math.log10(smallest))), _MOST_DECIMALS)


def p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def groups(panel: Panel) -> Iterator[tuple[str, int, Bools]]:
    """Each cohort's name, first treated column and units; the never treated come
    last.
    """
    for cohort in np.unique(panel.cohort).tolist():
        yield (
            "never" if cohort == panel.n_periods else panel.period_name(cohort),
            cohort,
            panel.cohort == cohort,
        )
