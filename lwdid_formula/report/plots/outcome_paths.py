"""Treated and control transformed outcomes (Lee, 2025, Figures 3.1-3.3)."""

from __future__ import annotations

from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._utils.arrays import Floats
from ..._utils.labels import label_text
from ..._utils.notes import some
from ...errors import EstimationError, FormulaError
from ...inference.analysis import Analysis
from ...inference.trajectories import (
    Trajectories,
    average_trajectories,
    unit_trajectories,
)
from .. import labels
from .style import (
    GREY,
    axes,
    calendar_axis,
    event_axis,
    legend,
    plain,
    positions,
    series_style,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trajectories(
    analysis: Analysis, ax: Axes | None, unit: Any = None, cohort: Any = None
) -> Axes:
    series, first, who = _chosen(analysis, unit, cohort)
    controls = "Controls"
    if analysis.panel.x.names or analysis.panel.ps.names:
        controls += ", adjusted for covariates"
    lines = [(plain(who), series.treated), (controls, series.control)]
    ax = axes(ax)
    _draw(ax, analysis, series, first, lines)
    ax.set_ylabel(_transformed(analysis))
    return ax


def gap(
    analysis: Analysis, ax: Axes | None, unit: Any = None, cohort: Any = None
) -> Axes:
    series, first, who = _chosen(analysis, unit, cohort)
    ax = axes(ax)
    _draw(ax, analysis, series, first, [(f"{plain(who)} minus controls", series.gap)])
    ax.set_ylabel(f"Gap in {_transformed(analysis)}")
    return ax


def _transformed(analysis: Analysis) -> str:
    return (
        f"{plain(labels.net_outcome_name(analysis.spec))}\n(transformation: "
        f"{labels.transformation_name(analysis.spec)})"
    )


def _draw(
    ax: Axes,
    analysis: Analysis,
    series: Trajectories,
    first: int | None,
    lines: list[tuple[str, Floats]],
) -> None:
    """In calendar time if there is one `first` treated period, else in event time."""
    panel = analysis.panel
    if first is None:
        x, start = series.event_time, 0.0
        event_axis(ax, panel)
    else:
        x = positions(panel, panel.time[first] + series.event_time)
        start = float(positions(panel, panel.time[first]))
        calendar_axis(ax, panel, analysis.spec.time)
    zero_line(ax)
    size = 4 if len(x) <= 60 else 1.5
    handles = [
        ax.plot(x, y, label=label, markersize=size, **series_style(i))[0]
        for i, (label, y) in enumerate(lines)
    ]
    rule = ax.axvline(
        start, color=GREY, linewidth=1, linestyle=":", label="First treated period"
    )
    legend(ax, [*handles, rule], rule=rule)


def _chosen(
    analysis: Analysis, unit: Any, cohort: Any
) -> tuple[Trajectories, int | None, str]:
    """The series, their first treated column if they share one, and their name."""
    panel, model = analysis.panel, analysis.model
    if unit is not None and cohort is not None:
        raise FormulaError(
            "Give unit= or cohort=, not both: a unit has its own cohort."
        )
    if unit is not None:
        row = _treated_row(analysis, unit)
        return (
            unit_trajectories(model, row),
            int(panel.cohort[row]),
            _unit_name(analysis, row),
        )
    if cohort is not None:
        first = cohort_column(analysis, cohort)
        return (
            average_trajectories(model, first),
            first,
            f"Cohort {panel.period_name(first)}",
        )
    who = _unit_name(analysis, 0) if panel.n_units - panel.n_never == 1 else "Treated"
    return (
        average_trajectories(model),
        int(panel.cohorts[0]) if len(panel.cohorts) == 1 else None,
        who,
    )


def _unit_name(analysis: Analysis, row: int) -> str:
    label = analysis.panel.units[row]
    return (
        label if isinstance(label, str) else f"{analysis.spec.unit} {label_text(label)}"
    )


def cohorts_with_effects(analysis: Analysis) -> list[int]:
    return np.unique(analysis.cells.keys["cohort"][analysis.cells.first_spell]).tolist()


def cohort_column(analysis: Analysis, cohort: Any) -> int:
    return analysis.panel.column_of(cohort, "cohort", cohorts_with_effects(analysis))


def _treated_row(analysis: Analysis, unit: Any) -> int:
    panel = analysis.panel
    if not analysis.spec._estimator.regression:
        raise EstimationError(
            f"estimator={analysis.spec.estimator} compares whole cohorts, and has no "
            "counterfactual for one unit. Use cohort=, or refit with lw.update(fit, "
            "estimator='ra')."
        )
    rows = np.flatnonzero(np.isin(panel.cohort, cohorts_with_effects(analysis)))
    for row, label in zip(rows.tolist(), panel.units[rows], strict=True):
        if _is(unit, label):
            return row
    choices = [label_text(label) for label in panel.units[rows]]
    nearest = (
        get_close_matches(unit, choices, n=1, cutoff=0.8)
        if isinstance(unit, str)
        else []
    )
    raise FormulaError(
        f"unit= must be a treated unit with an estimated effect ({some(choices)}); it "
        f"is {unit!r}." + "".join(f" Did you mean {match!r}?" for match in nearest)
    )


def _is(given: Any, label: Any) -> bool:
    """2006, 2006.0 and "2006" all name the same thing."""
    return str(given) in (str(label), label_text(label)) or (
        isinstance(given, (int, float, np.number)) and bool(label == given)
    )
