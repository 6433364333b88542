"""How the exports, regression tables and plots name outcomes, rows and cohorts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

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


def outcome_name(spec: Spec) -> str:
    """Without the backticks that protect a name in the formula."""
    return spec.outcome.replace("`", "")


def named_rows(effects: Effects, panel: Panel, level: float) -> pd.DataFrame:
    """The table of effects, with a `label` first.

    Its periods are numbers, dates without a time zone, or text.
    """
    table, by = effects.table(level), effects.grouping.by
    names = {key: period_names(table[key], panel) for key in _DATES if key in table}
    template = _NAMES[by]
    if by == "cell" and "state" in table:
        template += " ({state}, spell time {spell_time})"
    labels = [
        template.format(**row) for row in table.assign(**names).to_dict("records")
    ]
    table.insert(0, "label", [label[0].upper() + label[1:] for label in labels])
    periods = panel.periods
    portable = pd.api.types.is_numeric_dtype(periods) or (
        isinstance(periods, pd.DatetimeIndex) and periods.tz is None
    )
    return table if portable else table.assign(**names)


def period_names(labels: pd.Series, panel: Panel) -> list[str]:
    return [panel.period_name(column) for column in panel.periods.get_indexer(labels)]


def groups(panel: Panel) -> Iterator[tuple[str, int, Bools]]:
    """Each cohort's name, first treated column and units, then the never treated."""
    for cohort in np.unique(panel.cohort).tolist():
        yield (
            "never" if cohort == panel.n_periods else panel.period_name(cohort),
            cohort,
            panel.cohort == cohort,
        )
