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
from .dates import position_in
from .timeline import PERIOD_NAMES, Timeline

_PER_CYCLE = {"Q": 4, "M": 12, "D": 7}  # where the position alone gives the season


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
                f"The season {name} {problem} in {some(period_labels[where])}. Each "
                "period must have one season; the time column must tell the quarters "
                "or months apart, not only the years."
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
    if _PER_CYCLE.get(line.freq or "") == n_seasons or (
        line.stata_weeks and n_seasons == 52
    ):
        return line.position[periods] % n_seasons
    if (
        line.is_calendar
        and (season := _from_calendar(line, periods, n_seasons)) is not None
    ):
        kind = {4: "quarters", 12: "months"}.get(n_seasons, "weeks")
        notes.add(
            "seasons",
            f"The seasons are the calendar {kind} in which the periods of {spec.time} "
            "fall.",
        )
        return season
    if line.freq is not None and spec.Q is None:
        raise DataError(
            f"rolling={spec.rolling} needs {n_seasons} seasons a year, but "
            f"{spec.time} runs in {PERIOD_NAMES[line.freq]}. Choose another rolling=, "
            "or give the seasons with season= or Q=."
        )
    notes.add(
        "seasons",
        f"{spec.time} does not show the season, so seasons were taken to repeat every "
        f"{n_seasons} periods; season= gives them from a column.",
    )
    return line.steps(periods)[0] % n_seasons


def _from_calendar(line: Timeline, periods: Ints, n_seasons: int) -> Ints | None:
    seconds = line.anchor[periods]
    if n_seasons == 4 and line.freq in ("M", "W", "D"):
        return position_in(seconds, "Q") % 4
    if n_seasons == 12 and line.freq in ("W", "D"):
        return position_in(seconds, "M") % 12
    if n_seasons in (52, 53) and line.freq in ("W", "D"):
        week = pd.DatetimeIndex(seconds.astype("datetime64[s]")).isocalendar()["week"]
        return np.minimum(week.to_numpy(np.int64), n_seasons)
    return None
