"""What every figure shares: its axes, its text, and marks that read in greyscale and to
the colour-blind.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import FormulaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer

GREY = "#555555"
"""For reference lines and remarks."""

# Okabe and Ito's colours, the first three far apart in lightness. The cycles differ in
# length, so no two series match.
_COLOURS = ("#0072B2", "#E69F00", "#000000", "#CC79A7", "#009E73", "#56B4E9", "#D55E00")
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
    from matplotlib import pyplot

    new = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(text: object) -> str:
    """A user's words, safe from matplotlib, which reads $x$ as mathematics and hides a
    legend's _name.
    """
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


def dodge(series: int, count: int) -> float:
    """How far to shift one of several series, so that their intervals stand side by
    side.
    """
    return (series - (count - 1) / 2) * min(0.25, 0.7 / count)


def p_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
