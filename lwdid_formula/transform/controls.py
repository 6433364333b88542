"""Which cells a cohort has, and which cohorts serve as each cell's controls."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._utils.arrays import Bools, Ints
from ..data.panel import Panel
from ..formula import Spec
from .rolling import transform

# Kinds of cell. A gap is a period left out by exclude_pre; a contrast has the last
# cohort, itself treated, as its control (section 2.4.3).
POST, LEAD, GAP, ANCHOR, CONTRAST = range(5)

# States along a treatment path (Table 4.1).
STATES = ("pre", "treated", "exit", "reentry")
TREATED, EXIT, REENTRY = 1, 2, 3

# One record a cell. Cohorts and periods are columns of the panel; the controls are the
# cohorts from column `controls_from` on; `spell` is the time since the state began.
Keys: TypeAlias = NDArray[Any]
_KEY = np.dtype(
    [
        (name, np.int64)
        for name in ("cohort", "period", "kind", "state", "spell", "controls_from")
    ]
)


def compared_cohorts(panel: Panel, spec: Spec) -> list[int]:
    """Those that have a control in their first treated period, or unequal doses."""
    cohorts = panel.cohorts
    has_control = controls_from(cohorts, panel, spec) <= panel.cohort[-1]
    return [
        cohort
        for cohort, compared in zip(cohorts.tolist(), has_control, strict=True)
        if compared or needs_no_control(cohort, panel).any()
    ]


def needs_no_control(cohort: int, panel: Panel) -> Bools:
    """The periods in which a cohort's own doses give a slope.

    A line through two units or clusters leaves no residual to judge it by.
    """
    own = slice(*np.searchsorted(panel.cohort, [cohort, cohort + 1]))
    differ = np.zeros(panel.n_periods, dtype=bool)
    if panel.dose is None or own.stop - own.start < 3:
        return differ
    if panel.cluster is not None and len(np.unique(panel.cluster[own])) < 3:
        return differ
    return differ | (np.ptp(panel.dose[own], axis=0) > 0)


def has_contrasts(panel: Panel, spec: Spec) -> bool:
    """Whether the last cohort goes on as a comparison once it is treated itself."""
    return not (panel.n_never or spec.paths or panel.dose is not None)


def cohort_cells(cohort: int, panel: Panel, spec: Spec) -> Keys:
    """A cohort's cells in period order, treatment paths aside."""
    window, periods = panel.window(cohort, spec), np.arange(panel.n_periods)
    keys = np.zeros(panel.n_periods, _KEY)
    keys["cohort"], keys["period"], keys["spell"] = (
        cohort,
        periods,
        panel.time - panel.time[cohort],
    )
    keys["state"][cohort:] = TREATED
    keys["kind"][: window.stop] = np.where(
        _fit_is_identified(window, panel, spec)[: window.stop], LEAD, ANCHOR
    )
    keys["kind"][window.stop : cohort] = GAP
    # A lead's baseline runs up to the cohort's own date, so its controls must be
    # untreated until then.
    keys["controls_from"] = controls_from(np.maximum(periods, cohort), panel, spec)
    last = panel.cohort[-1]
    if has_contrasts(panel, spec):
        keys["kind"][last:], keys["controls_from"][last:] = CONTRAST, last
    compared = keys["controls_from"] <= last
    if not compared.all():
        compared |= needs_no_control(cohort, panel)
    return keys.compress(compared & panel.has_data)


def first_cell(cohort: int, panel: Panel, spec: Spec) -> Keys:
    """A cohort's first treated cell, to stand for an outcome made of many periods."""
    earliest = controls_from(np.array(cohort), panel, spec)
    period = panel.calendar.first_seen(cohort)
    return np.array([(cohort, period, POST, TREATED, 0, earliest)], _KEY)


def in_first_spell(keys: Keys) -> Bools:
    """The cells that the headline is about."""
    return (keys["kind"] == POST) & (keys["state"] == TREATED)


def from_treatment_on(keys: Keys) -> Bools:
    """The cells at or after their cohort's first treated period."""
    return keys["period"] >= keys["cohort"]


def controls_from(periods: Ints, panel: Panel, spec: Spec) -> Ints:
    """The earliest cohort that is a control in each period: Procedure 4.1, step 2.

    The never treated carry the number of periods as their cohort.
    """
    if spec.control == "never":
        return np.full_like(periods, panel.n_periods)
    calendar = panel.calendar
    untreated = calendar.shift(calendar.first_seen(periods), spec.exclude_pre + 1)
    dates = np.append(panel.cohorts, panel.n_periods)
    return dates[np.searchsorted(dates, untreated)]


def _fit_is_identified(window: range, panel: Panel, spec: Spec) -> Bools:
    """For a unit observed in every period."""
    if panel.season is None:
        periods = np.arange(panel.n_periods)
        in_window = panel.has_data & (periods >= window.start) & (periods < window.stop)
        return in_window.sum() - np.cumsum(in_window) >= spec._periods_needed(1)
    zeros = np.zeros((panel.n_periods, 1))
    return transform(zeros, panel.complete, window, panel, spec)[1][:, 0]


def split_by_path(keys: Keys, status: Bools, time: Ints) -> tuple[Keys, Bools]:
    """Split a cohort's cells by state and spell (4.8).

    The second result says which of its units each new cell holds: (cells, units).
    """
    state, spell = classify_paths(status, time)
    span = 2 * int(time[-1]) + 1
    code = (state * span + spell + time[-1]).T[keys["period"]]
    cell, value = np.divmod(
        np.unique(code + np.arange(len(keys))[:, None] * 4 * span), 4 * span
    )
    split = keys[cell]
    split["state"], split["spell"] = value // span, value % span - time[-1]
    return split, code[cell] == value[:, None]


def classify_paths(status: Bools, time: Ints) -> tuple[Ints, Ints]:
    """Each unit's state in each period (Table 4.1), and the time since it began.

    Before treatment that time is negative. `status` and both results are (units,
    periods).
    """
    switches = np.diff(status, axis=1, prepend=False)
    so_far = np.cumsum(switches, axis=1)
    state = np.where(so_far < 2, so_far, np.where(status, REENTRY, EXIT))
    began = np.maximum.accumulate(switches * np.arange(len(time)), axis=1)
    began = np.where(so_far == 0, status.argmax(axis=1)[:, None], began)
    return state, time - time[began]


def cell_name(key: Keys, panel: Panel) -> str:
    """'cohort 2005 in 2007', for messages."""
    name = (
        f"cohort {panel.period_name(int(key['cohort']))} in "
        f"{panel.period_name(int(key['period']))}"
    )
    return (
        name
        if key["state"] <= TREATED
        else f"{name} ({STATES[key['state']]}, spell time {key['spell']})"
    )
