"""A cohort beside its synthetic control (Figures 3.4 and 3.5), and its donors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.arrays import Floats
from ...data.panel import Panel
from ...formula import Spec
from ..labels import outcome_name
from .style import (
    GREY,
    axes,
    calendar_axis,
    legend,
    plain,
    positions,
    reference_line,
    series_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRIP = 0.2  # the height of a time weight of 1, as a share of the outcomes' range
_MOST_DONORS = 20


@dataclass(frozen=True)
class SyntheticPaths:
    """The arrays have an entry for each period."""

    name: str
    first: int  # the column in which treatment began
    treated: Floats
    synthetic: Floats
    time_weights: Floats


def trajectories(
    paths: SyntheticPaths, panel: Panel, spec: Spec, ax: Axes | None
) -> Axes:
    """Under time weights, also the counterfactual from which effects are measured."""
    ax = axes(ax)
    x = positions(panel, panel.time[panel.has_data])
    size = 4 if len(x) <= 60 else 1.5
    lines = {plain(paths.name): paths.treated, "Synthetic control": paths.synthetic}
    handles: list[Any] = [
        ax.plot(x, y, label=label, markersize=size, **series_style(number))[0]
        for number, (label, y) in enumerate(lines.items())
    ]
    if paths.time_weights.any():
        gap = paths.time_weights @ (paths.treated - paths.synthetic)
        handles += ax.plot(
            x[paths.first :],
            paths.synthetic[paths.first :] + gap,
            label="Counterfactual",
            markersize=size,
            **series_style(2),
        )
        handles.append(_time_weights(ax, x, paths.time_weights))
    calendar_axis(ax, panel, spec.time)
    ax.set_ylabel(plain(outcome_name(spec)))
    rule = reference_line(ax, x[paths.first], "First treated period", vertical=True)
    legend(ax, [*handles, rule], rule=rule)
    return ax


def _time_weights(ax: Axes, x: Floats, weights: Floats) -> Any:
    """Bars beneath the paths."""
    height = _STRIP * (ax.dataLim.height or 1)
    return ax.bar(
        x,
        height * weights / weights.max(),
        width=0.8 * np.diff(x).min(),
        bottom=ax.dataLim.y0 - 1.2 * height,
        color=GREY,
        alpha=0.4,
        label=f"Time weights (largest {weights.max():.2f})",
    )


def donor_weights(weights: pd.Series, name: str, spec: Spec, ax: Axes | None) -> Axes:
    """The largest weights, from the top down."""
    ax = axes(ax)
    shown = weights[weights > 1e-9].nlargest(_MOST_DONORS)
    heights = -np.arange(len(shown))
    ax.barh(heights, shown.to_numpy(), color=series_style(0)["color"])
    ax.set_yticks(heights, [plain(label) for label in shown.index], fontsize="small")
    label = f"Weight in the synthetic control ({plain(name)})"
    if (rest := 1 - shown.sum()) >= 0.0005:
        label += f"\nThe donors not shown hold {rest:.3f}"
    ax.set(xlabel=label, ylabel=plain(spec.unit))
    return ax
