"""The figures that belong to one diagnostic each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from ..._utils.arrays import Floats, ratio
from ...data.panel import Panel
from ...formula import Spec
from ...transform.rows import relative_weights
from ..labels import groups, net_outcome_name, outcome_name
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

_MOST_STYLES = 6


def cohort_means(panel: Panel, spec: Spec, ax: Axes | None) -> Axes:
    """Bold with markers before adoption, and faint after it."""
    ax, x = axes(ax), positions(panel, panel.time)
    weights = relative_weights(panel)[:, None] * panel.observed
    for number, (name, cohort, units) in enumerate(groups(panel)):
        total = weights[units].sum(axis=0)
        sums = np.nansum(weights[units] * panel.y[units], axis=0)
        means = np.where(total > 0, ratio(sums, total), np.nan)
        style = _cohort_style(number, cohort, panel)
        ax.plot(x[:cohort], means[:cohort], label=plain(name), markersize=3.5, **style)
        style.update(marker="", alpha=0.55, linewidth=1)
        ax.plot(x[cohort - 1 :], means[cohort - 1 :], **style)
    calendar_axis(ax, panel, spec.time)
    ax.set_ylabel(plain(f"Mean of {net_outcome_name(spec)}"))
    # Beside the axes, since there may be dozens of cohorts.
    ax.legend(
        title="Cohort\n(faint once treated)",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        ncols=1 + len(panel.cohorts) // 16,
    )
    return ax


def _cohort_style(number: int, cohort: int, panel: Panel) -> dict[str, Any]:
    from matplotlib import colormaps

    if cohort == panel.n_periods:
        return {"color": "black", "marker": "", "linestyle": "-", "linewidth": 2.5}
    style = series_style(number)
    if len(panel.cohorts) > _MOST_STYLES:
        style["color"] = colormaps["viridis"](0.85 * number / (len(panel.cohorts) - 1))
    return style


def missing_shares(panel: Panel, spec: Spec, ax: Axes | None) -> Axes:
    """A row for each cohort, darker where more of its outcomes are missing."""
    from matplotlib.ticker import PercentFormatter

    ax = axes(ax)
    names, _, members = zip(*groups(panel), strict=True)
    shares = np.array([1 - panel.observed[units].mean(axis=0) for units in members])
    shares[:, ~panel.has_data] = np.nan  # a period that the data skip
    edges = positions(panel, np.r_[panel.time, panel.time[-1] + 1] - 0.5)
    heights = -np.arange(len(names))
    image = ax.pcolormesh(
        edges,
        np.r_[0.5, heights - 0.5],
        shares,
        cmap="Blues",
        vmin=0,
        vmax=np.nanmax(shares) or 1,
    )
    label = plain(f"Missing values of {outcome_name(spec)}")
    ax.figure.colorbar(image, ax=ax, label=label, format=PercentFormatter(1))
    marks = ax.plot(
        edges[panel.cohorts],
        heights[: len(panel.cohorts)],
        ">",
        color="white",
        markeredgecolor="black",
        markersize=8,
        label="Adoption",
    )
    ax.set_yticks(heights, [plain(name) for name in names])
    ax.set_ylabel("Cohort")
    calendar_axis(ax, panel, spec.time)
    legend(ax, marks)
    return ax


def overlap(scores: pd.DataFrame, ax: Axes | None) -> Axes:
    """The treated above the axis and the controls below, outlined as weighted."""
    count = int(np.clip(np.sqrt(len(scores)), 8, 30))
    ax, bins = axes(ax), np.histogram_bin_edges(scores["score"], count)

    def shares(rows: pd.DataFrame, weight: str) -> Floats:
        totals = np.histogram(rows["score"], bins, weights=rows[weight])[0]
        return totals / rows[weight].sum()

    treated, controls = scores[scores["treated"]], scores[~scores["treated"]]
    blue = series_style(0)["color"]
    handles = [
        ax.stairs(shares(treated, "before"), bins, color=blue, fill=True),
        ax.stairs(-shares(controls, "before"), bins, color="#BBBBBB", fill=True),
        ax.stairs(-shares(controls, "after"), bins, color="black", linewidth=1.5),
    ]
    labels = ("Treated", "Controls", "Controls, weighted")
    for handle, label in zip(handles, labels, strict=True):
        handle.set_label(label)
    zero_line(ax)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    ax.set(xlabel="Propensity score", ylabel="Share of the group")
    legend(ax, handles)
    return ax


def quantiles(arms: Mapping[str, Floats], ax: Axes | None) -> Axes:
    """Each arm's standardized residuals against the normal distribution's quantiles."""
    ax, handles = axes(ax), []
    for number, (name, values) in enumerate(arms.items()):
        style = series_style(number)
        style.update(linestyle="none", markersize=4.5)
        style["fillstyle"] = "none" if number else "full"
        points = scipy.stats.probplot(values, fit=False)
        handles += ax.plot(*points, label=name.capitalize(), **style)
    diagonal = ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--")
    diagonal.set_label("Normal, equal variance")
    ax.set(xlabel="Normal quantile", ylabel="Standardized residual")
    legend(ax, [*handles, diagonal])
    return ax
