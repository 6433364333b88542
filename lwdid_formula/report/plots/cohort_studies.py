"""An event study for each cohort."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.notes import counted
from ...inference.analysis import Analysis
from ...inference.requests import table_of
from ..labels import outcome_name
from .legend import key, legend
from .outcome_paths import cohort_column, cohorts_with_effects
from .style import (
    GREY,
    axes,
    dodge,
    intervals,
    panels,
    plain,
    reference_line,
    series_style,
    zero_line,
)
from .time_axis import event_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = ["estimate", "conf_low", "conf_high"]


def cohort_studies(
    analysis: Analysis, ax: Axes | None, window: Any = None, cohort: Any = None
) -> Any:
    """A figure with a panel for each cohort, or one set of axes that they share."""
    studies = _studies(analysis, window, cohort)
    level = f"{100 * analysis.spec.level:g}% pointwise intervals"
    effect = f"Effect on {plain(outcome_name(analysis.spec))}"
    if ax is None and len(studies) > 1:
        return _in_panels(analysis, studies, f"{effect}, with {level}")
    ax, handles = axes(ax), []
    for number, (name, rows) in enumerate(studies.items()):
        handles.append(_draw(ax, rows, name, number, len(studies)))
    zero_line(ax)
    event_axis(ax, analysis.panel)
    ax.set_ylabel(effect)
    if any(rows["anchor"].any() for rows in studies.values()):
        hollow = {"linestyle": "none", "marker": "o", "mfc": "white", "color": GREY}
        handles.append(key("Reference period, set to 0", **hollow))
    legend(ax, handles, [f"With {level}"], reference_line(ax, -0.5, vertical=True))
    return ax


def _studies(analysis: Analysis, window: Any, cohort: Any) -> dict[str, pd.DataFrame]:
    """Each cohort's cells by its name. A cell is never binned, so a window trims."""
    panel, cells = analysis.panel, table_of(analysis, "cell")
    table = cells.table(analysis.spec.level).assign(anchor=cells.grouping.anchor)
    table = table.dropna(subset="estimate")
    if "state" in table:
        table = table[~table["state"].isin(["exit", "reentry"])]
    if window is not None:
        shown = table_of(analysis, "event", window, ends="drop").grouping.labels
        table = table[table["event_time"].isin(shown["event_time"])]
    columns = cohorts_with_effects(analysis)
    if cohort is not None:
        columns = [cohort_column(analysis, cohort)]
    studies = {}
    for column in columns:
        size = counted(int(np.sum(analysis.used_panel.cohort == column)), "unit")
        rows = table[table["cohort"] == panel.periods[column]]
        studies[f"Cohort {panel.period_name(column)} ({size})"] = rows
    return studies


def _in_panels(analysis: Analysis, studies: dict[str, pd.DataFrame], label: str) -> Any:
    count = len(studies)
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (3.2, 2.6 if rows > 1 else 3.6)
    figure, frames = panels(rows, columns, size, sharex=True, sharey=True)
    for ax in frames[count:]:
        ax.remove()
    for number, (name, study) in enumerate(studies.items()):
        ax = frames[number]
        _draw(ax, study, name, 0, 1)
        zero_line(ax)
        reference_line(ax, -0.5, vertical=True)
        ax.set_title(plain(name), fontsize="medium")
        if number >= count - columns:  # the lowest of its column
            event_axis(ax, analysis.panel)
            ax.tick_params(labelbottom=True)
    figure.supylabel(label.replace(", with", ",\nwith"), fontsize="medium", ma="center")
    if any(study["anchor"].any() for study in studies.values()):
        remark = "Hollow points are reference periods, which are set to 0."
        figure.supxlabel(remark, fontsize="small", color=GREY)
    return figure


def _draw(ax: Axes, rows: pd.DataFrame, name: str, series: int, count: int) -> Any:
    x = rows["event_time"].to_numpy() + dodge(series, count)
    anchor = rows["anchor"].to_numpy()
    look = series_style(series)
    look.update(linestyle="none", markersize=4)
    ax.plot(x[anchor], np.zeros(anchor.sum()), markerfacecolor="white", **look)
    figures = rows.loc[~anchor, _FIGURES].to_numpy().T
    return intervals(ax, x[~anchor], *figures, label=name, elinewidth=1.2, **look)
