"""Each period's season, for the seasonal transformations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._utils.arrays import Ints
from ..._utils.notes import Notes, some
from ...errors import DataError
from ...formula import Spec
from ..columns import UNKNOWN, factorize
from ..layout import Layout, one_code_per_group
from .calendar import DAY, NUMBERED_WEEKS, PER_CYCLE, PERIOD_NAMES, position_in
from .timeline import Timeline


def read_seasons(
    layout: Layout, periods: Ints, spec: Spec, notes: Notes
) -> Ints | None:
    """Compact codes for these columns, or None if the transformation has no seasons."""
    if not spec._seasonal:
        return None
    if spec.season is not None:
        season = _from_column(layout, periods, spec.season, spec._n_seasons)
    else:
        season = _from_time(layout.timeline, periods, spec, notes)
    return np.unique(season, return_inverse=True)[1]


def _from_column(layout: Layout, periods: Ints, name: str, n_seasons: int) -> Ints:
    codes, labels = factorize(layout.column(name), name, missing_text=True)
    n_periods, period_labels = layout.shape[1], layout.timeline.labels[periods]
    found = one_code_per_group(codes[layout.rows], layout.cell % n_periods, n_periods)
    season, varies = found[0][periods], found[1][periods]
    for problem, where in (
        ("differs between units", varies),
        ("is missing", season == UNKNOWN),
    ):
        if where.any():
            raise DataError(
                f"The season {name} {problem} in "
                f"{some(period_labels[where])}. Each period must have "
                "one season: correct it, or leave season= out to "
                "take the seasons from the time column."
            )
    used = np.unique(season)
    if len(used) > n_seasons:
        raise DataError(
            f"The season {name} takes {len(used)} values ({some(labels[used])}), but "
            f"the transformation has {n_seasons} seasons. Say Q={len(used)}, or give "
            "another season=."
        )
    return season


def _from_time(line: Timeline, periods: Ints, spec: Spec, notes: Notes) -> Ints:
    n_seasons = spec._n_seasons
    cycle = 52 if line.stata_weeks else PER_CYCLE.get(line.freq or "")
    if cycle == n_seasons:
        return line.position[periods] % n_seasons
    if (season := _part_of_cycle(line, spec)) is not None:
        kind = "days of the week" if line.freq == "D" else PERIOD_NAMES[str(line.freq)]
        notes.add(
            "seasons", f"The seasons are the {n_seasons} {kind} that {spec.time} has."
        )
        return season[periods]
    if line.is_calendar and (season := _from_calendar(line, n_seasons)) is not None:
        kind = {4: "quarters", 12: "months"}.get(n_seasons, "weeks")
        notes.add(
            "seasons",
            f"The seasons are the calendar {kind} in which the periods of {spec.time} "
            "fall.",
        )
        return season[periods]
    if line.freq is not None and spec.Q is None:
        raise DataError(
            f"rolling={spec.rolling} needs {n_seasons} seasons a year, but "
            f"{spec.time} runs in {PERIOD_NAMES[line.freq]}. Choose another rolling=, "
            "or give the seasons with season= or Q=."
        )
    if _has_regular_breaks(line, n_seasons):
        raise DataError(
            f"{spec.time} has regular breaks, such as weekends or nights, so it is "
            f"unclear whether its {n_seasons} seasons run on through them. Give each "
            "period's season in a column, with season=."
        )
    notes.add(
        "seasons",
        f"{spec.time} does not show the season, so seasons were taken to repeat every "
        f"{n_seasons} periods; season= gives them from a column.",
    )
    return line.take(periods).time % n_seasons


def _part_of_cycle(line: Timeline, spec: Spec) -> Ints | None:
    """Five weekdays with Q=5, or the ten months of a school year with Q=10."""
    cycle = PER_CYCLE.get(line.freq or "")
    if cycle is None or spec.Q is None or not line.is_calendar:
        return None
    phase = line.position % cycle
    return phase if len(np.unique(phase)) == spec.Q < len(phase) else None


def _from_calendar(line: Timeline, n_seasons: int) -> Ints | None:
    seconds = line.anchor
    is_under_a_month = line.divides_months or line.freq in ("W", "D")
    if n_seasons == 4 and (is_under_a_month or line.freq == "M"):
        return position_in(seconds, "Q") % 4
    if n_seasons == 12 and is_under_a_month:
        return position_in(seconds, "M") % 12
    if n_seasons not in (52, 53) or line.freq not in ("W", "D"):
        return None
    dates = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    if line.leeway is NUMBERED_WEEKS:  # which were counted from 1 January
        week = (dates.dayofyear - 1) // 7 + 1
    else:
        week = dates.isocalendar()["week"]
    return np.minimum(week.to_numpy(np.int64), n_seasons)


def _has_regular_breaks(line: Timeline, n_seasons: int) -> bool:
    """Whether gaps recur in step with the periods seen, and not with the seasons."""
    distance = line.time
    after_gap = np.flatnonzero(np.diff(distance) > 1) + 1
    if len(after_gap) < 2:
        return False
    lacks_weekdays = len(np.unique(line.anchor // DAY % 7)) < 7 < len(distance)
    if line.is_calendar and line.freq == "D" and n_seasons % 7 and lacks_weekdays:
        return True
    in_step = np.mean(np.diff(after_gap) % n_seasons == 0) > 0.5
    return bool(in_step and np.any(np.diff(distance[after_gap]) % n_seasons))
