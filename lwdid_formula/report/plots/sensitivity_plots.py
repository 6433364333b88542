"""The figures of the reports on sensitivity, power and two-way fixed effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from .style import (
    GREY,
    axes,
    intervals,
    legend,
    panels,
    plain,
    reference_line,
    series_style,
    whole_ticks,
    wrapped,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def four_checks(checks: Mapping[str, Any]) -> Figure:
    """A titled panel for each check's own plot. One that was not run is None."""
    figure, frames = panels(2, 2, (5.4, 4.2))
    for ax, (name, check) in zip(frames, checks.items(), strict=True):
        if check is None:
            ax.set_axis_off()
            excuse = "Not run. The notes say why."
            ax.text(0.5, 0.5, excuse, color=GREY, ha="center", va="center")
        else:
            check.plot(ax)
        ax.set_title(name, loc="left")
    return figure


def widening(
    table: pd.DataFrame,
    estimate: float,
    breakdown: float,
    labels: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """An interval for each `bound`. It need not be centred on the estimate."""
    ax, bounds = axes(ax), table["bound"]
    low, high = table["conf_low"], table["conf_high"]
    look: dict[str, Any] = {"marker": "", "capsize": 4, "label": "Confidence interval"}
    handles: list[Any] = [intervals(ax, bounds, (low + high) / 2, low, high, **look)]
    colour = series_style(1)["color"]
    handles.append(ax.axhline(estimate, color=colour, zorder=1, label="Estimate"))
    zero_line(ax)
    rule = None
    if 0 < breakdown <= 2 * bounds.max():
        label = f"Breakdown value, {breakdown:.3g}"
        rule = reference_line(ax, breakdown, label, vertical=True)
        handles.append(rule)
    ax.set(xlabel=wrapped(ax, labels[0], "medium"), ylabel=plain(labels[1]))
    legend(ax, handles, rule=rule)
    return ax


def power_curves(
    curves: pd.DataFrame, estimate: float, outcome: str, ax: Axes | None
) -> Axes:
    """A line for each column, against the index."""
    ax, handles = axes(ax), []
    for number, label in enumerate(curves):
        style: dict[str, Any] = series_style(number) | {"marker": ""}
        handles += ax.plot(curves.index, curves[label], label=label, **style)
    for chance in (0.5, 0.8):
        ax.axhline(chance, color="#DDDDDD", linewidth=0.8, zorder=0)
    rule = None
    if estimate <= 2 * curves.index[-1]:
        rule = reference_line(ax, estimate, "Size of the estimate", vertical=True)
        handles.append(rule)
    ax.set(xlabel=plain(f"Effect or bias, in units of {outcome}"), ylabel="Power")
    ax.set_yticks([0, 0.2, 0.5, 0.8, 1], ["0%", "20%", "50%", "80%", "100%"])
    ax.set_ylim(0, 1)
    legend(ax, handles, rule=rule)
    return ax


def lead_bounds(
    table: pd.DataFrame, estimate: float, outcome: str, ax: Axes | None
) -> Axes:
    """Each lead's size, on a bar that reaches its bound."""
    ax, times = axes(ax), table["event_time"]
    bars = ax.bar(times, table["bound"], 0.6, color="#BBBBBB", label="Not ruled out")
    sizes = table["estimate"].abs()
    points = _points(ax, times, sizes, 0, "Estimated size")
    line = reference_line(ax, estimate, "Size of the overall estimate")
    whole_ticks(ax.xaxis)
    ax.set(xlabel="Event time", ylabel=plain(f"Size of the lead of {outcome}"))
    legend(ax, [points, bars, line])
    return ax


def two_by_twos(
    table: pd.DataFrame,
    types: Sequence[str],
    twfe: float,
    outcome: str,
    ax: Axes | None,
) -> Axes:
    """Each comparison's estimate against its weight, marked by its type."""
    ax, handles = axes(ax), []
    for number, name in enumerate(types):
        rows = table[table["comparison"] == name]
        if len(rows):
            label = name.capitalize()
            handles.append(_points(ax, rows["weight"], rows["estimate"], number, label))
    zero_line(ax)
    handles.append(reference_line(ax, twfe, "Two-way fixed effects"))
    ax.set(xlabel="Weight", ylabel=plain(f"Two-by-two estimate for {outcome}"))
    legend(ax, handles)
    return ax


def cell_weights(cells: pd.DataFrame, ax: Axes | None) -> Axes:
    """Each cohort and period's weight, against its event time."""
    ax, handles = axes(ax), []
    negative = cells["n_negative"] > 0
    kinds = {"No negative weight": ~negative, "Some negative weights": negative}
    for number, (label, chosen) in enumerate(kinds.items()):
        if chosen.any():
            rows = cells[chosen]
            handles.append(
                _points(ax, rows["event_time"], rows["weight"], number, label)
            )
    zero_line(ax)
    whole_ticks(ax.xaxis)
    ax.set(xlabel="Event time", ylabel="Weight of a cohort in a period")
    legend(ax, handles)
    return ax


def _points(ax: Axes, x: pd.Series, y: pd.Series, series: int, label: str) -> Any:
    style: dict[str, Any] = series_style(series) | {"linestyle": "none"}
    return ax.plot(x, y, label=label, markersize=5, **style)[0]
