"""A legend inside the axes that hides no data."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def key(label: str, **style: Any) -> Line2D:
    """An entry that stands for a kind of mark."""
    from matplotlib.lines import Line2D

    return Line2D([], [], label=label, **style)


def wrapped(ax: Axes, text: str, size: str = "small") -> str:
    """Broken into lines no wider than the axes."""
    from matplotlib.font_manager import FontProperties

    points = ax.bbox.width * 72 / ax.figure.dpi
    return textwrap.fill(
        text,
        max(20, int(points / (0.52 * FontProperties(size=size).get_size_in_points()))),
    )


def legend(
    ax: Axes,
    handles: Sequence[Any],
    remarks: Sequence[str] = (),
    rule: Line2D | None = None,
) -> None:
    """Along the top, in as many columns as fit, with the remarks above it.

    The y axis grows to make room, and a vertical `rule` stops short of it.
    """
    title = "\n".join(wrapped(ax, remark) for remark in remarks)
    for columns in range(min(len(handles), 3), 0, -1):
        box = ax.legend(
            handles=handles,
            title=title or None,
            ncols=columns,
            loc="upper left",
            alignment="left",
            fontsize="small",
            title_fontsize="small",
            columnspacing=1.2,
            edgecolor="none",
            framealpha=1,
        )
        extent = box.get_window_extent()
        if extent.width < 0.98 * ax.bbox.width:
            break
    share = min(extent.height / ax.bbox.height + 0.05, 0.6)
    bottom, top = ax.get_ylim()
    ax.set_ylim(
        bottom, max(top, bottom + (ax.dataLim.y1 - bottom) / (1 - share)), auto=None
    )
    if rule is not None:
        rule.set_ydata([0, 1.03 - share])
