"""The event study, of one fit, of several, or of each cohort."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Ints
from ..._utils.limits import check_band
from ..._utils.notes import cause_of, counted
from ...errors import FormulaError
from ...formula import Spec
from ...inference.analysis import Analysis
from ...inference.effects import Effects
from ...inference.pretrends import lead_span
from ...inference.select_effects import table_of
from ...inference.wald import FTest
from ..labels import effect_on, in_overall_att
from ..pretrends import Pretrends
from ..tables import Tested, p_text
from .outcome_paths import cohort_column, cohorts_with_effects
from .style import (
    GREY,
    axes,
    dodge,
    event_axis,
    intervals,
    key,
    legend,
    panels,
    plain,
    reference_line,
    series_style,
    undrawn,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_TICKS = 13
_MANY_TIMES = 20
_NOISY = 3  # times the width of the typical interval


def event_study(
    analysis: Analysis,
    ax: Axes | None,
    others: Any = None,
    label: str | None = None,
    **rows: Any,
) -> Axes:
    """`rows` are the `window`, `ends` and `balanced` of `Fit.effects`."""
    labels, analyses = _series(analysis, others, label)
    studies = [table_of(each, "event", **rows) for each in analyses]
    check_band(max(int(np.sum(~study.grouping.anchor)) for study in studies))
    level, omitted = analysis.spec.level, []
    is_default = "window" not in rows
    if is_default and (window := _readable_window(studies, level)):
        omitted = [_left_out(studies, window)]
        shape = rows | {"window": window, "ends": "drop"}
        studies = [table_of(each, "event", **shape) for each in analyses]
    ax = axes(ax)
    zero_line(ax)
    rule = reference_line(ax, -0.5, vertical=True)
    points = [
        _draw(ax, study, level, i, len(studies), labels[i])
        for i, study in enumerate(studies)
    ]
    event_axis(ax, analysis.panel)
    if "window" in rows:
        _mark_bins(ax, studies)
    if len({effect_on(each) for each in analyses}) == 1:
        ax.set_ylabel(f"Effect on {plain(effect_on(analysis))}")
    else:
        ax.set_ylabel("Effect")
    remarks, colour = [_pretrends(each) for each in analyses], series_style(0)["color"]
    if len(analyses) > 1:
        remarks = list(map("{}: {}".format, map(plain, labels), remarks))
        colour = GREY
    elif label is None:
        points = []
    if "balanced" in rows:
        remarks.append(
            f"The plot has the cohorts observed through event time {rows['balanced']}. "
            "The test uses all cohorts."
        )
    omitted += undrawn(np.concatenate([study.estimate for study in studies]))
    if is_default and _cut_long_bars(ax, studies, level):
        omitted.append("Bars that reach the edge are cut short.")
    legend(ax, [*points, *_keys(studies, level, colour)], [*remarks, *omitted], rule)
    return ax


def _times(study: Effects) -> Ints:
    return np.asarray(study.grouping.labels["event_time"])


def _noisy(study: Effects, level: float) -> Bools:
    """In a long study, the rows whose intervals would dwarf the others.

    The typical width is the median over treated observations, since most event times
    may rest on a few early or late units. It is that of the leads or of the effects,
    whichever is larger: after detrending, every effect is noisier than the leads.
    """
    low, high = study.interval(level)
    width, typical = high - low, []
    if len(width) <= _MANY_TIMES:
        return np.zeros(len(width), dtype=bool)
    for side in (_times(study) < 0, _times(study) >= 0):
        rows = np.flatnonzero(side & ~np.isnan(width))
        if len(rows):
            rows = rows[np.argsort(width[rows])]
            share = np.cumsum(study.counts[rows, 0])
            typical.append(width[rows[np.searchsorted(share, share[-1] / 2)]])
    return width > _NOISY * max(typical, default=np.inf)


def _readable_window(studies: list[Effects], level: float) -> tuple[int, int] | None:
    """All but the noisy event times at either end; None if there are none."""
    times = np.unique(np.concatenate([_times(study) for study in studies]))
    noisy = [_times(study)[_noisy(study, level)] for study in studies]
    kept = np.setdiff1d(times, np.concatenate(noisy))
    window = int(kept.min(initial=-1)), int(kept.max(initial=0))
    return window if window[0] > times[0] or window[1] < times[-1] else None


def _left_out(studies: list[Effects], window: tuple[int, int]) -> str:
    times = np.unique(np.concatenate([_times(study) for study in studies]))
    ends = times[times < window[0]], times[times > window[1]]
    spans = " and ".join(
        lead_span(range(end[0], end[-1] + 1)) for end in ends if len(end)
    )
    return (
        f"Left out as too noisy: event time{'s' * (sum(map(len, ends)) > 1)} {spans}. "
        "window= shows them."
    )


def _cut_long_bars(ax: Axes, studies: list[Effects], level: float) -> bool:
    """In a long study, keep a few bars from flattening the rest. Every estimate stays
    in view, and so does every pointwise interval that is not noisy.
    """
    if all(len(study.estimate) <= _MANY_TIMES for study in studies):
        return False
    wanted = [np.zeros(1)]
    for study in studies:
        quiet = ~_noisy(study, level)
        wanted += [study.estimate, *(end[quiet] for end in study.interval(level))]
    low, high = (edge(np.concatenate(wanted)) for edge in (np.nanmin, np.nanmax))
    if not 0 < _NOISY * (high - low) < ax.dataLim.height:
        return False
    margin = (high - low) / 4
    ax.dataLim.intervaly = (
        low - margin,
        high + margin,
    )  # which `legend` makes room above
    ax.set_ylim(low - margin, high + margin)
    return True


def _series(
    analysis: Analysis, others: Any, label: str | None
) -> tuple[list[str], list[Analysis]]:
    """The fit comes first, and is drawn once even if it is among the others."""
    keyed = others if isinstance(others, Mapping) else dict(enumerate(others or ()))
    rest = {name: each for name, each in keyed.items() if each is not analysis}
    rest = rest or dict(keyed)
    analyses = [analysis, *rest.values()]
    if len({each.spec.level for each in analyses}) > 1:
        raise FormulaError(
            "These fits differ in their confidence level. Align them with "
            "lw.update(fit, level=...)."
        )
    labels = _telling_apart([each.spec for each in analyses])
    if isinstance(others, Mapping):
        own = (name for name in keyed if name not in rest)
        labels = [str(name) for name in (next(own, labels[0]), *rest)]
    if label is not None:
        labels[0] = str(label)
    return labels, analyses


def _telling_apart(specs: list[Spec]) -> list[str]:
    """The first options in which the models differ, or else their numbers."""
    labels = [""] * len(specs)
    for name in (
        "outcome",
        "rolling",
        "estimator",
        *(field.name for field in fields(Spec)),
    ):
        values = [getattr(spec, name) for spec in specs]
        shown = [
            (" + ".join(value) or None) if isinstance(value, tuple) else value
            for value in values
        ]
        longer = [
            f"{so_far}, {name}={value}"
            for so_far, value in zip(labels, shown, strict=True)
        ]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    if len(set(labels)) < len(specs):
        labels = [f"Fit {number}{so_far}" for number, so_far in enumerate(labels, 1)]
    return [text.removeprefix(", ") for text in labels]


def _draw(
    ax: Axes, study: Effects, level: float, series: int, count: int, label: str
) -> Any:
    pointwise, band = study.table(level), study.table(level, uniform=True)
    anchor, look = study.grouping.anchor, series_style(series)
    x = pointwise["event_time"].to_numpy() + dodge(series, count)
    # thinner marks where they crowd
    size = float(np.clip(35 / (len(x) * count), 0.35, 1))
    look |= {"linestyle": "none", "markersize": 6 * size**0.5, "zorder": 3}
    ax.vlines(
        x,
        band["conf_low"].replace(-np.inf, np.nan),
        band["conf_high"],
        color=look["color"],
        linewidth=0.9 * size**0.5,
    )
    ax.plot(x[anchor], np.zeros(anchor.sum()), markerfacecolor="white", **look)
    shown = pointwise.loc[~anchor, ["estimate", "conf_low", "conf_high"]].to_numpy().T
    return intervals(
        ax, x[~anchor], *shown, label=label, elinewidth=2.8 * size**0.7, **look
    )


def _keys(studies: list[Effects], level: float, colour: str) -> list[Any]:
    bar = {"color": colour, "linestyle": "none", "marker": "|", "markersize": 11}
    keys = [
        key(f"{100 * level:g}% pointwise", markeredgewidth=2.8, **bar),
        key(f"{100 * level:g}% simultaneous", markeredgewidth=0.9, **bar),
    ]
    dot = {"color": colour, "linestyle": "none", "marker": "o"}
    if all(np.isnan(study.se).all() for study in studies):
        keys = [key("Estimate, without a standard error", **dot)]
    if any(study.grouping.anchor.any() for study in studies):
        keys.append(key("Reference period, set to 0", mfc="white", **dot))
    return keys


def _pretrends(analysis: Analysis) -> str:
    """The joint test, and the test for a drift if it disagrees."""
    tests = Pretrends(analysis)
    if not isinstance(tests.joint, FTest):
        return f"No pre-trend test. {plain(cause_of(tests.joint))}"
    if tests.warnings() and isinstance(tests.drift, FTest):
        return (
            f"{Tested(tests.joint)}; {tests.drift_name}: {p_text(tests.drift.pvalue)}"
        )
    return str(Tested(tests.joint))


def _mark_bins(ax: Axes, studies: list[Effects]) -> None:
    """Say which ends hold more than their own event time."""
    times, binned = [], set()
    for study in studies:
        own = study.grouping.labels["event_time"]
        times += own.tolist()
        if study.grouping.binned is not None:
            binned.update(own[study.grouping.binned].tolist())
    first, last = min(times), max(times)
    stride = -(-(last - first + 1) // _MOST_TICKS)
    inner = [
        time for time in range(first + stride, last - stride + 1) if time % stride == 0
    ]
    ticks = {time: str(time) for time in (first, *inner, last)}
    for time in binned:
        ticks[time] = f"≤{time}" if time < 0 else f"≥{time}"
    ax.set_xticks(
        list(ticks), [text.replace("-", "\N{MINUS SIGN}") for text in ticks.values()]
    )


# An event study for each cohort.


_FIGURES = ["estimate", "conf_low", "conf_high"]


def cohort_studies(
    analysis: Analysis, ax: Axes | None, window: Any = None, cohort: Any = None
) -> Any:
    """A figure with a panel for each cohort, or one set of axes that they share."""
    studies = _studies(analysis, window, cohort)
    level = f"{100 * analysis.spec.level:g}% pointwise intervals"
    effect = f"Effect on {plain(effect_on(analysis))}"
    if ax is None and len(studies) > 1:
        return _in_panels(analysis, studies, f"{effect}, with {level}")
    ax, handles = axes(ax), []
    for number, (name, rows) in enumerate(studies.items()):
        handles.append(_draw_cohort(ax, rows, name, number, len(studies)))
    zero_line(ax)
    event_axis(ax, analysis.panel)
    ax.set_ylabel(effect)
    if any(rows["anchor"].any() for rows in studies.values()):
        hollow = {"linestyle": "none", "marker": "o", "mfc": "white", "color": GREY}
        handles.append(key("Reference period, set to 0", **hollow))
    remarks = [f"With {level}", *_undrawn(studies)]
    legend(ax, handles, remarks, reference_line(ax, -0.5, vertical=True))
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
    studies, cohorts = {}, panel.cohort[in_overall_att(analysis)]
    for column in columns:
        size = counted(int(np.sum(cohorts == column)), "unit")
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
        _draw_cohort(ax, study, name, 0, 1)
        zero_line(ax)
        reference_line(ax, -0.5, vertical=True)
        ax.set_title(plain(name), fontsize="medium")
        if number >= count - columns:  # the lowest of its column
            event_axis(ax, analysis.panel)
            ax.tick_params(labelbottom=True)
    figure.supylabel(label.replace(", with", ",\nwith"), fontsize="medium", ma="center")
    remarks = _undrawn(studies)
    if any(study["anchor"].any() for study in studies.values()):
        remarks.append("Hollow points are reference periods, which are set to 0.")
    if remarks:
        figure.supxlabel("\n".join(remarks), fontsize="small", color=GREY)
    return figure


def _undrawn(studies: dict[str, pd.DataFrame]) -> list[str]:
    return undrawn(pd.concat(studies.values())["estimate"])


def _draw_cohort(
    ax: Axes, rows: pd.DataFrame, name: str, series: int, count: int
) -> Any:
    x = rows["event_time"].to_numpy() + dodge(series, count)
    anchor = rows["anchor"].to_numpy()
    look = series_style(series)
    look.update(linestyle="none", markersize=4)
    ax.plot(x[anchor], np.zeros(anchor.sum()), markerfacecolor="white", **look)
    figures = rows.loc[~anchor, _FIGURES].to_numpy().T
    return intervals(ax, x[~anchor], *figures, label=name, elinewidth=1.2, **look)
