"""What every figure shares: its axes, its text, its marks and its legend."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.arrays import Floats
from ..._utils.labels import label_text
from ...data.panel import Panel
from ...errors import FormulaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


# The marks can be told apart in greyscale and by the colour-blind.


GREY = "#555555"
"""For reference lines and remarks."""

# Okabe and Ito's colours, the first three far apart in lightness. The cycles differ in
# length, so no two series match.
_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#000000",
    "#CC79A7",
    "#009E73",
    "#56B4E9",
    "#D55E00",
    "#999999",
)
_MARKERS = ("o", "s", "^", "D", "v", "P")
_LINES = ("-", "--", ":", "-.")


def axes(ax: Axes | None) -> Axes:
    """The user's axes as they are, or those of a new figure."""
    from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise FormulaError(
            "ax must be one matplotlib Axes, such as plt.subplots()[1]; it is a "
            f"{type(ax).__name__}."
        )
    return panels(1, 1, (7, 4.2))[1][0]


def panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A new figure and its axes, row by row. `size` is each one's, in inches."""
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def plain(text: object) -> str:
    """A user's words, safe from matplotlib, which typesets $x$ and hides _name."""
    escaped = label_text(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def series_style(i: int) -> dict[str, Any]:
    """The `color`, `marker` and `linestyle` of the i-th series."""
    cycles = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {name: cycle[i % len(cycle)] for name, cycle in cycles.items()}


def intervals(
    ax: Axes,
    positions: ArrayLike,
    estimate: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    *,
    series: int = 0,
    horizontal: bool = False,
    label: str | None = None,
    **style: Any,
) -> ErrorbarContainer:
    """Points with error bars; a point whose interval is missing stands alone.

    `horizontal` puts the estimates on the x axis. `label` is made plain here, and
    `style` goes to `Axes.errorbar`.
    """
    centre = np.asarray(estimate, dtype=float)
    centre = np.where(np.isinf(centre), np.nan, centre)  # see `undrawn`
    reach = np.abs(np.array([low, high], dtype=float) - centre)
    look: dict[str, Any] = (
        series_style(series)
        | {"linestyle": "none", "markersize": 5, "elinewidth": 1.6}
        | style
    )
    look["label"] = None if label is None else plain(label)
    if horizontal:
        return ax.errorbar(centre, np.asarray(positions), xerr=reach, **look)
    return ax.errorbar(np.asarray(positions), centre, yerr=reach, **look)


def undrawn(estimates: ArrayLike) -> list[str]:
    """A remark on the log ratios that `intervals` cannot draw, if there are any."""
    if not (n := np.count_nonzero(np.isinf(np.asarray(estimates, dtype=float)))):
        return []
    return [
        f"Not drawn: {n} of the effects, where the treated had no events. "
        "scale='percent' shows them."
    ]


def zero_line(ax: Axes, *, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def reference_line(
    ax: Axes, value: float, label: str | None = None, *, vertical: bool = False
) -> Line2D:
    """A dashed line, such as the fit's own estimate or the start of treatment."""
    draw = ax.axvline if vertical else ax.axhline
    return draw(value, color=GREY, linewidth=0.8, linestyle="--", zorder=1, label=label)


def dodge(series: int, count: int) -> float:
    """How far to shift one of several series, so that their intervals stand apart."""
    return (series - (count - 1) / 2) * min(0.25, 0.7 / count)


# A horizontal axis of time: in the user's own periods, or counted from treatment.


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


# A legend inside the axes that hides no data.


def key(label: str, **style: Any) -> Line2D:
    """An entry that stands for a kind of mark."""
    from matplotlib.lines import Line2D

    return Line2D([], [], label=label, **style)


def wrapped(ax: Axes, text: str, size: str = "small") -> str:
    """Broken into lines no wider than the axes."""
    from matplotlib.font_manager import FontProperties

    points = ax.bbox.width * 72 / ax.figure.dpi
    return textwrap.fill(
        text,
        max(20, int(points / (0.52 * FontProperties(size=size).get_size_in_points()))),
    )


def legend(
    ax: Axes,
    handles: Sequence[Any],
    remarks: Sequence[str] = (),
    rule: Line2D | None = None,
) -> None:
    """Along the top, in as many columns as fit, with the remarks above it.

    The y axis grows to make room, and a vertical `rule` stops short of it.
    """
    title = "\n".join(wrapped(ax, remark) for remark in remarks)
    for columns in range(min(len(handles), 3), 0, -1):
        box = ax.legend(
            handles=handles,
            title=title or None,
            ncols=columns,
            loc="upper left",
            alignment="left",
            fontsize="small",
            title_fontsize="small",
            columnspacing=1.2,
            edgecolor="none",
            framealpha=1,
        )
        extent = box.get_window_extent()
        if extent.width < 0.98 * ax.bbox.width:
            break
    share = min(extent.height / ax.bbox.height + 0.05, 0.6)
    bottom, top = ax.get_ylim()
    ax.set_ylim(
        bottom, max(top, bottom + (ax.dataLim.y1 - bottom) / (1 - share)), auto=None
    )
    if rule is not None:
        rule.set_ydata([0, 1.03 - share])
