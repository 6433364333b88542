"""Ready-made charts of estimates with their intervals, and of distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.arrays import Floats
from ..tables import p_text
from .style import (
    GREY,
    axes,
    dodge,
    intervals,
    legend,
    plain,
    reference_line,
    whole_ticks,
    wrapped,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The distribution of a statistic over resamples or reassignments.


def draws(
    draws: Floats,
    statistic: float,
    pvalue: float,
    title: str,
    name: str,
    ax: Axes | None,
) -> Axes:
    """A histogram, and a line where the sample's own statistic falls."""
    ax, finite = axes(ax), draws[np.isfinite(draws)]
    bins = int(np.clip(np.sqrt(len(finite)), 20, 60))
    counts, edges = np.histogram(finite, bins)
    label = f"{len(draws):,} draws"
    if len(finite) < len(draws):
        label += f" ({len(draws) - len(finite):,} infinite)"
    bars = ax.bar(
        edges[:-1],
        counts,
        np.diff(edges),
        align="edge",
        color="#9DBDD8",
        edgecolor="white",
        label=label,
    )
    own = f"This sample: {statistic:.3g}, {p_text(pvalue)}"
    line = ax.axvline(statistic, color="black", linewidth=2, label=own)
    whole_ticks(ax.yaxis)
    ax.set(xlabel=plain(name), ylabel="Draws")
    ax.set_title(wrapped(ax, plain(title), "medium"), fontsize="medium")
    legend(ax, [bars, line], rule=line)
    return ax


# Ready-made charts of any frame with `estimate`, `conf_low` and `conf_high`.


_FIGURES = ["estimate", "conf_low", "conf_high"]
_CROWDED = 15


def forest(
    rows: pd.DataFrame,
    title: str,
    stub: str,
    ax: Axes | None,
    reference: tuple[str, float] | None = None,
) -> Axes:
    """An interval for each row's `label`, from the top down.

    `title` names the estimates and `stub` the rows. `reference` is a labelled value.
    """
    ax, heights = axes(ax), -np.arange(len(rows))
    intervals(ax, heights, *rows[_FIGURES].to_numpy(float).T, horizontal=True)
    for row in np.flatnonzero(rows["conf_low"].isna() & rows["estimate"].notna()):
        ax.annotate(
            "no interval",
            (rows["estimate"].iloc[row], heights[row]),
            (0, 5),
            textcoords="offset points",
            ha="center",
            color=GREY,
            size="small",
        )
    zero_line(ax, vertical=True)
    ax.set_yticks(
        heights,
        [plain(label) for label in rows["label"]],
        fontsize="small" if len(rows) > _CROWDED else None,
    )
    ax.set(xlabel=plain(title), ylabel=plain(stub), ylim=(0.5 - len(rows), 0.5))
    if reference is not None:
        line = reference_line(ax, reference[1], reference[0], vertical=True)
        legend(ax, [line], rule=line)
    return ax


def profile(
    table: pd.DataFrame,
    key: str,
    xlabel: str,
    ylabel: str,
    ax: Axes | None,
    reference: tuple[str, float] | None = None,
) -> Axes:
    """The estimate and its interval against the numbers in the column `key`."""
    ax = axes(ax)
    intervals(ax, table[key], *table[_FIGURES].to_numpy(float).T)
    zero_line(ax)
    if pd.api.types.is_integer_dtype(table[key]):
        whole_ticks(ax.xaxis)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if reference is not None:
        legend(ax, [reference_line(ax, reference[1], reference[0])])
    return ax


def event_studies(
    table: pd.DataFrame, title: str, ax: Axes | None, series: str = "estimator"
) -> Axes:
    """Effects by `event_time`, side by side for each value of the column `series`."""
    ax, names, handles = axes(ax), table[series].unique(), []
    look: dict[str, Any] = {}
    if table["event_time"].nunique() > _CROWDED:
        look = {"markersize": 3, "elinewidth": 0.8}
    for number, name in enumerate(names):
        rows = table[table[series] == name]
        x = rows["event_time"].to_numpy(float) + dodge(number, len(names))
        figures = rows[_FIGURES].to_numpy(float).T
        handles.append(intervals(ax, x, *figures, series=number, label=name, **look))
    zero_line(ax)
    rule = reference_line(ax, -0.5, vertical=True)
    whole_ticks(ax.xaxis)
    ax.set(xlabel="Event time", ylabel=plain(title))
    legend(ax, handles, rule=rule)
    return ax
