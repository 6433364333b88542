"""The event study, of one fit or of several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import EstimationError, FormulaError
from ...formula import Spec
from ...inference.analysis import Analysis
from ...inference.effects import Effects
from ...inference.requests import table_of
from ..labels import outcome_name
from ..tables import p_text
from .legend import key, legend
from .style import GREY, axes, dodge, intervals, plain, series_style, zero_line
from .time_axis import event_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 13


def event_study(
    analysis: Analysis,
    ax: Axes | None,
    window: Any = None,
    others: Any = None,
    label: str | None = None,
) -> Axes:
    labels, analyses = _series(analysis, others, label)
    studies = [table_of(each, "event", window) for each in analyses]
    level, ax = analysis.spec.level, axes(ax)
    zero_line(ax)
    rule = ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--")
    points = [
        _draw(ax, study, level, i, len(studies), labels[i])
        for i, study in enumerate(studies)
    ]
    event_axis(ax, analysis.panel)
    if window is not None:
        _mark_bins(ax, analyses, *window)
    outcomes = {each.spec.outcome for each in analyses}
    ax.set_ylabel(
        f"Effect on {plain(outcome_name(analysis.spec))}"
        if len(outcomes) == 1
        else "Effect"
    )
    named = len(analyses) > 1
    remarks = [
        f"{plain(name)}: " * named + _pretrends(each)
        for name, each in zip(labels, analyses, strict=True)
    ]
    colour = GREY if named else series_style(0)["color"]
    legend(
        ax,
        [*points * (named or label is not None), *_keys(studies, level, colour)],
        remarks,
        rule,
    )
    return ax


def _series(
    analysis: Analysis, others: Any, label: str | None
) -> tuple[list[str], list[Analysis]]:
    given = others.values() if isinstance(others, Mapping) else others or ()
    analyses = [analysis, *given]
    if len({each.spec.level for each in analyses}) > 1:
        raise FormulaError(
            "These fits differ in their confidence level. Align them with "
            "lw.update(fit, level=...)."
        )
    labels = _telling_apart([each.spec for each in analyses])
    if isinstance(others, Mapping):
        labels[1:] = map(str, others)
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
    pointwise, band, anchor = (
        study.table(level),
        study.table(level, uniform=True),
        study.grouping.anchor,
    )
    x, look = (
        pointwise["event_time"].to_numpy() + dodge(series, count),
        series_style(series),
    )
    # thinner marks where they crowd
    size = float(np.clip(35 / (len(x) * count), 0.35, 1))
    look |= {"linestyle": "none", "markersize": 6 * size**0.5, "zorder": 3}
    ax.vlines(
        x,
        band["conf_low"],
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
    if all(np.isnan(study.se).all() for study in studies):
        keys = [
            key(
                "Estimate, without a standard error",
                color=colour,
                linestyle="none",
                marker="o",
            )
        ]
    if any(study.grouping.anchor.any() for study in studies):
        keys.append(
            key(
                "Anchor, 0 by construction",
                color=colour,
                linestyle="none",
                marker="o",
                mfc="white",
            )
        )
    return keys


def _pretrends(analysis: Analysis) -> str:
    try:
        test = analysis.pretrends
    except EstimationError as reason:
        return f"No pre-trend test. {plain(str(reason).split('. ')[0].rstrip('.'))}."
    return (
        f"{test.hypothesis}: {test._distribution} = {test.statistic:.2f}, "
        f"{p_text(test.pvalue)}"
    )


def _mark_bins(ax: Axes, analyses: list[Analysis], first: int, last: int) -> None:
    """Say which ends hold more than their own event time."""
    times = np.concatenate(
        [each.effects("event").grouping.labels["event_time"] for each in analyses]
    )
    first, last = max(first, times.min()), min(last, times.max())
    stride = -(-(last - first + 1) // _MOST_TICKS)
    inner = [
        time for time in range(first + stride, last - stride + 1) if time % stride == 0
    ]
    ticks = {time: str(time) for time in (first, *inner, last)}
    ticks[first] = "≤" * int(times.min() < first) + ticks[first]
    ticks[last] = "≥" * int(times.max() > last) + ticks[last]
    ax.set_xticks(
        list(ticks), [text.replace("-", "\N{MINUS SIGN}") for text in ticks.values()]
    )
