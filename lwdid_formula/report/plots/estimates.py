"""Effects by cohort, and along the treatment paths."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._utils.notes import counted
from ...inference.analysis import Analysis
from ...inference.select_effects import table_of
from ..labels import effect_on, period_names
from .style import (
    axes,
    dodge,
    event_axis,
    intervals,
    legend,
    plain,
    series_style,
    undrawn,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 20
_FIGURES = ["estimate", "conf_low", "conf_high"]
_PATHS = {
    "treated": "First treatment",
    "exit": "After exit",
    "reentry": "After re-entry",
}


def cohorts(analysis: Analysis, ax: Axes | None) -> Axes:
    """A row for each cohort, and the overall ATT beneath them."""
    spec = analysis.spec
    table = analysis.effects("cohort").table(spec.level)
    overall = analysis.headline.table(spec.level)
    names = [*period_names(table["cohort"]), "Overall"]
    sizes = pd.concat([table, overall])["n_treated"]
    labels = [
        f"{plain(name)} ({counted(size, 'unit')})"
        for name, size in zip(names, sizes, strict=True)
    ]
    stride = -(-len(table) // _MOST_LABELS)
    y = -np.r_[np.arange(len(table)), len(table) - 1 + 1.4 * stride]
    ax = axes(ax)
    zero_line(ax, vertical=True)
    intervals(ax, y[:-1], *table[_FIGURES].to_numpy().T, horizontal=True)
    intervals(
        ax,
        y[-1:],
        *overall[_FIGURES].to_numpy().T,
        horizontal=True,
        color="black",
        marker="D",
        markersize=7,
    )
    shown = [*range(0, len(table), stride), -1]
    ax.set_yticks(y[shown], [labels[row] for row in shown])
    ax.set_ylim(y[-1] - 0.7 * stride, 0.7 * stride)
    ax.set_xlabel(
        f"Effect on {plain(effect_on(analysis))}, with {100 * spec.level:g}% interval"
    )
    ax.set_ylabel("Cohort")
    for remark in undrawn(table["estimate"]):
        ax.set_title(remark, fontsize="small")
    return ax


def paths(analysis: Analysis, ax: Axes | None) -> Axes:
    """The three states of Lee's (2025) Table 4.1, by the time since each began."""
    spec = analysis.spec
    table = table_of(analysis, "path").table(spec.level)
    states = [state for state in _PATHS if (table["state"] == state).any()]
    ax, handles = axes(ax), []
    zero_line(ax)
    for number, state in enumerate(states):
        rows = table[table["state"] == state]
        look = series_style(list(_PATHS).index(state))
        x = rows["spell_time"] + dodge(number, len(states)) / 2
        handles.append(
            intervals(
                ax,
                x,
                *rows[_FIGURES].to_numpy().T,
                label=_PATHS[state],
                linewidth=1,
                **look,
            )
        )
    event_axis(ax, analysis.panel, "the spell began")
    ax.set_ylabel(f"Effect on {plain(effect_on(analysis))}")
    legend(
        ax,
        handles,
        [
            f"With {100 * spec.level:g}% pointwise intervals",
            *undrawn(table["estimate"]),
        ],
    )
    return ax
