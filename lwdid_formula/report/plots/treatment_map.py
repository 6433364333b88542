"""Who is treated when: a row for each unit, sorted by cohort."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._utils.arrays import Ints, runs
from ...data.panel import Panel
from ...inference.analysis import Analysis
from .legend import legend
from .style import GREY, axes, plain
from .time_axis import calendar_axis, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = {"Treated": "#08457E", "Untreated": "#B8CFE2", "Not observed": "#FFFFFF"}
_TREATED, _UNTREATED, _UNOBSERVED = range(3)
_MOST_NAMES = 25
_MOST_ROWS = 1500  # more than a printed figure can resolve


def adoption(analysis: Analysis, ax: Axes | None) -> Axes:
    from matplotlib.patches import Patch

    panel, ax = analysis.panel, axes(ax)
    state = np.where(panel.treated_now, np.int8(_TREATED), np.int8(_UNTREATED))
    state[~panel.observed] = _UNOBSERVED
    # Within a cohort, like histories lie together.
    order = np.lexsort([*state.T[::-1], panel.cohort])
    _fill(ax, panel, state, order)
    calendar_axis(ax, panel, analysis.spec.time)
    if panel.n_units <= _MOST_NAMES:
        ax.set_yticks(
            -np.arange(panel.n_units) - 0.5,
            map(plain, panel.units[order]),
            fontsize="small",
        )
        ax.set_ylabel(plain(analysis.spec.unit))
    else:
        _name_cohorts(ax, panel)
    entries = list(_STATES.items())[: 2 if panel.balanced else 3]
    legend(
        ax,
        [
            Patch(facecolor=colour, edgecolor=GREY, linewidth=0.5, label=name)
            for name, colour in entries
        ],
    )
    return ax


def _fill(ax: Axes, panel: Panel, state: Ints, order: Ints) -> None:
    """Among very many units, evenly spaced ones stand for their neighbours."""
    from matplotlib.colors import ListedColormap

    starts = [cohort.start for cohort in runs(panel.cohort)]
    rows = np.union1d(
        np.arange(0, panel.n_units, -(-panel.n_units // _MOST_ROWS)), starts
    )
    # a period that is missing altogether stays blank
    edges = np.union1d(panel.time - 0.5, panel.time + 0.5)
    grid = np.full((len(rows), len(edges) - 1), _UNOBSERVED)
    grid[:, np.searchsorted(edges, panel.time - 0.5)] = state[order[rows]]
    x, y = positions(panel, edges), -np.r_[rows, panel.n_units]
    colours = ListedColormap(list(_STATES.values()))
    ax.pcolormesh(
        x, y, grid, cmap=colours, vmin=_TREATED, vmax=_UNOBSERVED, rasterized=True
    )


def _name_cohorts(ax: Axes, panel: Panel) -> None:
    """The largest first, and then those that still have room."""
    ticks: dict[float, str] = {}
    for rows in sorted(runs(panel.cohort), key=lambda rows: rows.start - rows.stop):
        middle, first = -(rows.start + rows.stop) / 2, panel.cohort[rows.start]
        if all(abs(middle - other) >= panel.n_units / _MOST_NAMES for other in ticks):
            name = (
                "Never" if first == panel.n_periods else plain(panel.period_name(first))
            )
            ticks[middle] = f"{name} ({rows.stop - rows.start:,})"
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set_ylabel("Cohort (units)")
