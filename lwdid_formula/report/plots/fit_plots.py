"""The kinds of `Fit.plot`, with the small ones: baseline weights and who is treated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils import checks
from ..._utils.arrays import Ints, runs
from ..._utils.notes import Notes, counted
from ...data.panel import Panel
from ...errors import FormulaError
from ...inference.analysis import Analysis, analyse
from ...inference.linear_weights import baseline_weights
from ..labels import in_overall_att
from .estimates import cohorts, paths
from .event import cohort_studies, event_study
from .outcome_paths import gap, trajectories
from .style import (
    GREY,
    axes,
    calendar_axis,
    legend,
    plain,
    positions,
    series_style,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


# The weight that each pre-treatment period has in the baseline.


def baseline(analysis: Analysis, ax: Axes | None) -> Axes:
    """A line for each cohort; a lone learned baseline has the usual one beside it."""
    panel, spec = analysis.panel, analysis.spec
    cohorts = list(baseline_weights(analysis).groupby("cohort", sort=False))
    usual = None
    if spec._learns_baseline and len(cohorts) == 1:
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


# Who is treated when: a row for each unit, sorted by cohort.


_STATES = {"Treated": "#08457E", "Untreated": "#B8CFE2", "Not observed": "#FFFFFF"}
_TREATED, _UNTREATED, _UNOBSERVED = range(3)
_MOST_NAMES = 25
_MOST_ROWS = 1500  # more than a printed figure can resolve


def adoption(analysis: Analysis, ax: Axes | None) -> Axes:
    from matplotlib.patches import Patch

    used, ax, remarks = in_overall_att(analysis), axes(ax), []
    panel = analysis.panel.take(np.flatnonzero(used))
    if not used.all():
        unused = counted(int(np.sum(~used)), "unit")
        remarks.append(f"Left out: {unused} that the estimate does not use.")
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
    entries = list(_STATES.items())[: 2 if panel.observed.all() else 3]
    legend(
        ax,
        [
            Patch(facecolor=colour, edgecolor=GREY, linewidth=0.5, label=name)
            for name, colour in entries
        ],
        remarks,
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


# The kinds of `Fit.plot`, and the arguments that each takes.


def _doses(analysis: Analysis, ax: Axes | None) -> Axes:
    from ..doses import doses  # which draws with this package

    return doses(analysis).plot(ax=ax)


_KINDS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "event": (event_study, ("window", "ends", "balanced", "others", "label")),
    "cell": (cohort_studies, ("window", "cohort")),
    "trajectories": (trajectories, ("unit", "cohort")),
    "gap": (gap, ("unit", "cohort")),
    "cohort": (cohorts, ()),
    "path": (paths, ()),
    "dose": (_doses, ()),
    "adoption": (adoption, ()),
    "baseline": (baseline, ()),
}


def plot(analysis: Analysis, kind: str, ax: Axes | None, **options: Any) -> Any:
    """The axes that were drawn on, or a figure if the plot has several panels."""
    kind = checks.choice("kind", kind, tuple(_KINDS))
    draw, accepted = _KINDS[kind]
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in accepted:
            kinds = " or ".join(
                repr(other) for other, (_, names) in _KINDS.items() if name in names
            )
            raise FormulaError(
                f"{name}= does not apply to the {kind!r} plot; it goes with "
                f"kind={kinds}."
            )
    return draw(analysis, ax, **given)
