"""The distribution of a statistic over resamples or reassignments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._utils.arrays import Floats
from ..tables import p_text
from .legend import legend, wrapped
from .style import axes, plain
from .time_axis import whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
