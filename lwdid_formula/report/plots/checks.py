"""The figures of the checks and of `compare`. Nothing here computes a statistic that a
table reports.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib import colormaps, pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.arrays import Floats, ratio
from ...data.panel import Panel
from ...formula import Spec
from ...transform.rows import relative_weights
from ..labels import groups
from .style import GREY, axes, intervals, plain, series_style

_MOST_STYLES = 6
_ZERO: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
_BASELINE: dict[str, Any] = {
    "color": GREY,
    "linewidth": 1,
    "linestyle": "--",
    "zorder": 1,
}


def forest(
    rows: pd.DataFrame,
    title: str,
    stub: str,
    ax: Axes | None,
    baseline: float | None = None,
) -> Axes:
    """One labelled interval a row, from the top down."""
    ax, positions = axes(ax), np.arange(len(rows))
    intervals(
        ax,
        positions,
        rows["estimate"],
        rows["conf_low"],
        rows["conf_high"],
        horizontal=True,
    )
    for position in np.flatnonzero(rows["conf_low"].isna() & rows["estimate"].notna()):
        point = (rows["estimate"].iloc[position], position)
        ax.annotate(
            "no interval",
            point,
            (0, 5),
            textcoords="offset points",
            ha="center",
            color=GREY,
            size="small",
        )
    ax.axvline(0, **_ZERO)
    if baseline is not None:
        ax.axvline(baseline, label="With every unit", **_BASELINE)
        _legend_above(ax)
    ax.set_yticks(
        positions,
        [plain(label) for label in rows["label"]],
        fontsize="small" if len(rows) > 12 else None,
    )
    ax.set(xlabel=plain(title), ylabel=stub, ylim=(len(rows) - 0.5, -0.5))
    return ax


def path(
    table: pd.DataFrame,
    key: str,
    label: str,
    baseline: float,
    spec: Spec,
    ax: Axes | None,
) -> Axes:
    """The estimate against a whole-numbered option."""
    ax = axes(ax)
    intervals(ax, table[key], table["estimate"], table["conf_low"], table["conf_high"])
    ax.axhline(0, **_ZERO)
    ax.axhline(baseline, label="With every period", **_BASELINE)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel=label, ylabel=plain(f"Effect on {spec.outcome}"))
    _legend_above(ax)
    return ax


def side_by_side(checks: Mapping[str, Any]) -> Figure:
    figure, panels = pyplot.subplots(
        1, len(checks), figsize=(4.2 * len(checks), 4.4), layout="constrained"
    )
    for ax, (name, check) in zip(panels, checks.items(), strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        if check is None:
            ax.set_axis_off()
            ax.text(
                0.5,
                0.5,
                f"{name} was not run;\nthe notes say why.",
                color=GREY,
                ha="center",
                va="center",
            )
        else:
            check.plot(ax)
    return figure


def event_studies(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    ax, names = axes(ax), table["estimator"].unique()
    small: dict[str, Any] = (
        {"markersize": 3, "elinewidth": 0.8}
        if table["event_time"].nunique() > 15
        else {}
    )
    for number, name in enumerate(names):
        rows = table[table["estimator"] == name]
        positions = rows["event_time"].to_numpy(float) + 0.7 * (
            number - (len(names) - 1) / 2
        ) / len(names)
        intervals(
            ax,
            positions,
            rows["estimate"],
            rows["conf_low"],
            rows["conf_high"],
            series=number,
            label=name,
            **small,
        )
    ax.axhline(0, **_ZERO)
    ax.axvline(-0.5, **_BASELINE)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="Event time", ylabel=plain(title))
    _legend_above(ax)
    return ax


def cohort_means(panel: Panel, spec: Spec, ax: Axes | None) -> Axes:
    """Bold with markers before adoption, and faint after it."""
    ax, weights = axes(ax), relative_weights(panel)[:, None] * panel.observed
    for number, (name, cohort, units) in enumerate(groups(panel)):
        total = weights[units].sum(axis=0)
        means = np.where(
            total > 0,
            ratio(np.nansum(weights[units] * panel.y[units], axis=0), total),
            np.nan,
        )
        style = _cohort_style(number, cohort, panel)
        ax.plot(
            panel.time[:cohort],
            means[:cohort],
            label=plain(name),
            markersize=3.5,
            **style,
        )
        style.update(marker="", alpha=0.55, linewidth=1)
        ax.plot(panel.time[cohort - 1 :], means[cohort - 1 :], **style)
    _period_axis(ax, panel, panel.time, spec)
    ax.set_ylabel(plain(f"Mean of {spec.outcome}"))
    columns = 1 + len(panel.cohorts) // 16
    title = "Cohort\n(faint once treated)"
    ax.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        ncols=columns,
    )
    return ax


def _cohort_style(number: int, cohort: int, panel: Panel) -> dict[str, Any]:
    if cohort == panel.n_periods:
        return {"color": "black", "marker": "", "linestyle": "-", "linewidth": 2.5}
    if len(panel.cohorts) <= _MOST_STYLES:
        return series_style(number)
    return series_style(number) | {
        "color": colormaps["viridis"](0.85 * number / (len(panel.cohorts) - 1))
    }


def missing_shares(panel: Panel, spec: Spec, ax: Axes | None) -> Axes:
    ax = axes(ax)
    names, cohorts, members = zip(*groups(panel), strict=True)
    shares = np.array([1 - panel.observed[units].mean(axis=0) for units in members])
    image = ax.imshow(
        shares,
        cmap="Blues",
        vmin=0,
        vmax=shares.max() or 1,
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(
        image,
        ax=ax,
        label=plain(f"Missing values of {spec.outcome}"),
        format=ticker.PercentFormatter(1),
    )
    dates = np.array(cohorts[: len(panel.cohorts)]) - 0.5
    ax.plot(
        dates,
        np.arange(len(dates)),
        ">",
        color="white",
        markeredgecolor="black",
        markersize=8,
        label="Adoption",
    )
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set_ylabel("Cohort")
    _period_axis(ax, panel, np.arange(panel.n_periods), spec)
    _legend_above(ax)
    return ax


def overlap(scores: pd.DataFrame, ax: Axes | None) -> Axes:
    """The treated above the axis and the controls below; the outline is the controls as
    the estimator weights them.
    """
    ax, bins = (
        axes(ax),
        np.histogram_bin_edges(
            scores["score"], int(np.clip(np.sqrt(len(scores)), 8, 30))
        ),
    )
    treated, controls = scores[scores["treated"]], scores[~scores["treated"]]
    for rows, weight, sign, look in (
        (
            treated,
            "before",
            1,
            {"label": "Treated", "color": series_style(0)["color"], "fill": True},
        ),
        (
            controls,
            "before",
            -1,
            {"label": "Controls", "color": "#BBBBBB", "fill": True},
        ),
        (
            controls,
            "after",
            -1,
            {"label": "Controls, weighted", "color": "black", "linewidth": 1.5},
        ),
    ):
        shares = (
            np.histogram(rows["score"], bins, weights=rows[weight])[0]
            / rows[weight].sum()
        )
        ax.stairs(sign * shares, bins, **look)
    ax.axhline(0, **_ZERO)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    ax.set(xlabel="Propensity score", ylabel="Share of the group")
    _legend_above(ax)
    return ax


def quantiles(arms: Mapping[str, Floats], ax: Axes | None) -> Axes:
    ax = axes(ax)
    for number, (name, values) in enumerate(arms.items()):
        style = series_style(number)
        style.update(
            linestyle="none", markersize=4.5, fillstyle=("full", "none")[number]
        )
        ax.plot(
            *scipy.stats.probplot(values, fit=False), label=name.capitalize(), **style
        )
    ax.axline((0, 0), slope=1, label="Normal, equal variance", **_BASELINE)
    ax.set(xlabel="Normal quantile", ylabel="Standardized residual")
    _legend_above(ax)
    return ax


def _period_axis(ax: Axes, panel: Panel, positions: Any, spec: Spec) -> None:
    names = [panel.period_name(column) for column in range(panel.n_periods)]
    step = -(-panel.n_periods * (max(map(len, names)) + 3) // 60)
    ax.set_xticks(positions[::step], [plain(name) for name in names[::step]])
    ax.set_xlabel(plain(spec.time))


def _legend_above(ax: Axes) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )
