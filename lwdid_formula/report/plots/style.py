"""What every figure shares: its axes, its text and its marks.

The marks can be told apart in greyscale and by the colour-blind.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import FormulaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

GREY = "#555555"
"""For reference lines and remarks."""

# Okabe and Ito's colours, the first three far apart in lightness. The cycles differ in
# length, so no two series match.
_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#000000",
    "#CC79A7",
    "#009E73",
    "#56B4E9",
    "#D55E00",
    "#999999",
)
_MARKERS = ("o", "s", "^", "D", "v", "P")
_LINES = ("-", "--", ":", "-.")


def axes(ax: Axes | None) -> Axes:
    """The user's axes as they are, or those of a new figure."""
    from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise FormulaError(
            "ax must be one matplotlib Axes, such as plt.subplots()[1]; it is a "
            f"{type(ax).__name__}."
        )
    return panels(1, 1, (7, 4.2))[1][0]


def panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A new figure and its axes, row by row. `size` is each one's, in inches."""
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def plain(text: object) -> str:
    """A user's words, safe from matplotlib, which typesets $x$ and hides _name."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def series_style(i: int) -> dict[str, Any]:
    """The `color`, `marker` and `linestyle` of the i-th series."""
    cycles = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {name: cycle[i % len(cycle)] for name, cycle in cycles.items()}


def intervals(
    ax: Axes,
    positions: ArrayLike,
    estimate: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    *,
    series: int = 0,
    horizontal: bool = False,
    label: str | None = None,
    **style: Any,
) -> ErrorbarContainer:
    """Points with error bars; a point whose interval is missing stands alone.

    `horizontal` puts the estimates on the x axis. `label` is made plain here, and
    `style` goes to `Axes.errorbar`.
    """
    centre = np.asarray(estimate, dtype=float)
    reach = np.abs(np.array([low, high], dtype=float) - centre)
    look: dict[str, Any] = (
        series_style(series)
        | {"linestyle": "none", "markersize": 5, "elinewidth": 1.6}
        | style
    )
    look["label"] = None if label is None else plain(label)
    if horizontal:
        return ax.errorbar(centre, np.asarray(positions), xerr=reach, **look)
    return ax.errorbar(np.asarray(positions), centre, yerr=reach, **look)


def zero_line(ax: Axes, *, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def reference_line(
    ax: Axes, value: float, label: str | None = None, *, vertical: bool = False
) -> Line2D:
    """A dashed line, such as the fit's own estimate or the start of treatment."""
    draw = ax.axvline if vertical else ax.axhline
    return draw(value, color=GREY, linewidth=0.8, linestyle="--", zorder=1, label=label)


def dodge(series: int, count: int) -> float:
    """How far to shift one of several series, so that their intervals stand apart."""
    return (series - (count - 1) / 2) * min(0.25, 0.7 / count)
