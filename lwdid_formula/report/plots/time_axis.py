"""A horizontal axis of time: in the user's own periods, or counted from treatment."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.arrays import Floats
from ...data.panel import Panel
from .style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_TICKS = 8
_PERIODS = {"Y": "Years", "Q": "Quarters", "M": "Months", "W": "Weeks", "D": "Days"}


def whole_ticks(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(
        MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )


def event_axis(ax: Axes, panel: Panel, since: str = "treatment began") -> None:
    whole_ticks(ax.xaxis)
    ax.set_xlabel(f"{_PERIODS.get(str(panel.freq), 'Periods')} since {since}")


def calendar_axis(ax: Axes, panel: Panel, name: str) -> None:
    from matplotlib import dates

    ax.set_xlabel(plain(name))
    if isinstance(panel.periods, pd.DatetimeIndex):
        ax.xaxis_date()
        locator = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS + 1)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif _on_a_scale(panel):
        whole_ticks(ax.xaxis)
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    else:
        stride = -(-(int(panel.time[-1]) + 1) // _MOST_TICKS)
        columns = np.unique(
            np.searchsorted(panel.time, np.arange(0, panel.time[-1] + 1, stride))
        )
        columns = columns[np.diff(panel.time[columns], append=np.inf) > stride / 2]
        ax.set_xticks(
            panel.time[columns],
            [plain(panel.period_name(column)) for column in columns],
        )


def positions(panel: Panel, time: ArrayLike) -> Floats:
    """Where calendar steps fall on `calendar_axis`, up to one step beyond each end.

    Dates and years are their own coordinates, so that a user can add
    `ax.axvline(1995)`.
    """
    from matplotlib.dates import date2num

    if isinstance(panel.periods, pd.DatetimeIndex):
        x = date2num(panel.periods.tz_localize(None).to_numpy())
    else:
        x = np.asarray(panel.periods if _on_a_scale(panel) else panel.time, dtype=float)
    step = (x[-1] - x[0]) / panel.time[-1]
    steps = np.r_[-1, panel.time, panel.time[-1] + 1]
    return np.interp(
        np.asarray(time, dtype=float), steps, np.r_[x[0] - step, x, x[-1] + step]
    )


def _on_a_scale(panel: Panel) -> bool:
    """Whether the labels are spaced as time is: 2011, 2012, but not 201112, 201201."""
    if not pd.api.types.is_numeric_dtype(panel.periods):
        return False
    steps = np.diff(np.asarray(panel.periods, dtype=float)) / np.diff(panel.time)
    return bool(np.allclose(steps, steps[0]))
