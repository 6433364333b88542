"""Signs that the periods, though readable, are not the ones that the user means."""

from __future__ import annotations

import numpy as np

from ...formula import Spec
from ..layout import Layout
from ..shapes import doubt_about_roles

_RESTARTS_AFTER = {12: "months", 52: "weeks", 53: "weeks"}


def doubt_about_order(layout: Layout, spec: Spec) -> str:
    """A caution with its way out; empty if there is no cause for one."""
    swapped = doubt_about_roles(layout.units, layout.timeline.labels, spec)
    return swapped or _doubt_about_new_year(layout, spec)


def _doubt_about_new_year(layout: Layout, spec: Spec) -> str:
    """October to March, numbered 10, 11, 12, 1, 2, 3."""
    line = layout.timeline
    last = int(line.anchor[-1])
    is_counter = not line.is_calendar and line.categories is None
    if not is_counter or line.anchor[0] != 1 or last not in _RESTARTS_AFTER:
        return ""
    has_wide_gap = len(line.anchor) > 2 and np.diff(line.anchor).max() > last / 2
    if not has_wide_gap and not _rows_wrap_around(layout):
        return ""
    return (
        f"{spec.time} was put in order from 1 to {last}, but may count "
        f"{_RESTARTS_AFTER[last]} that run past the end of a year. If so, add {last} "
        "to those of the second year, and to cohorts in it."
    )


def _rows_wrap_around(layout: Layout) -> bool:
    """Whether most units' rows run upwards, but from the last period to the first."""
    if layout.is_sorted:
        return False
    n_units, n_periods = layout.shape
    steps = np.diff(layout.cell)
    same_unit = layout.unit[1:] == layout.unit[:-1]
    n_wraps = np.count_nonzero(same_unit & (steps == 1 - n_periods))
    n_falls = np.count_nonzero(same_unit & (steps < 0))
    return bool(n_periods > 2 and n_wraps == n_falls > n_units / 2)
