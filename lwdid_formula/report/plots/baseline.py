"""The weight that each pre-treatment period has in the baseline."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._utils.notes import Notes
from ...inference.analysis import Analysis, analyse
from ...inference.baseline_weights import baseline_weights
from .legend import legend
from .style import GREY, axes, plain, series_style, zero_line
from .time_axis import calendar_axis, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    from ...data.panel import Panel


def baseline(analysis: Analysis, ax: Axes | None) -> Axes:
    """A line for each cohort; a lone learned baseline has the usual one beside it."""
    panel, spec = analysis.panel, analysis.spec
    cohorts = list(baseline_weights(analysis).groupby("cohort", sort=False))
    usual = None
    if spec.baseline == "learned" and len(cohorts) == 1:
        plain_spec = replace(analysis.model.spec, baseline="equal")
        usual = baseline_weights(
            analyse(replace(analysis.model, spec=plain_spec), Notes())
        )
    ax, handles = axes(ax), []
    zero_line(ax)
    for number, (cohort, rows) in enumerate(cohorts):
        name = panel.period_name(panel.periods.get_indexer([cohort])[0])
        label = f"Cohort {plain(name)}" if usual is None else "Learned"
        handles.append(_line(ax, rows, panel, label=label, **series_style(number)))
    if usual is not None:
        label = f"Usual (rolling={spec.rolling})"
        handles.append(_line(ax, usual, panel, label=label, color=GREY, linestyle="--"))
    calendar_axis(ax, panel, spec.time)
    ax.set_ylabel("Weight in the baseline")
    legend(ax, handles, ["Each cohort's weights sum to one"] if usual is None else [])
    return ax


def _line(ax: Axes, rows: pd.DataFrame, panel: Panel, **style: Any) -> Line2D:
    x = positions(panel, panel.time[panel.periods.get_indexer(rows["period"])])
    return ax.plot(x, rows["weight"], markersize=4, linewidth=1.2, **style)[0]
