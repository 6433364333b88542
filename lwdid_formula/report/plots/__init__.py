"""The figures, and the kit that they are made from.

matplotlib is imported only when something is drawn, so any module may import this one.
A result's `plot(ax=None)` either calls a ready-made chart (`forest`, `profile`,
`event_studies`, `draws`), or a function in a new file here that follows this order:

1. Check and compute first, so that an error leaves no empty figure.
2. `ax = axes(ax)` takes the user's axes or makes new ones; `panels` makes several.
3. Draw with `intervals`, `zero_line`, `reference_line` and `series_style(i)`.
4. Label time with `event_axis`, or with `calendar_axis` at `positions`. Pass every word
   of the user's through `plain`.
5. Call `legend` last, since it makes room for itself above the data. Return the axes.

Nothing here computes a statistic that a table reports.
"""

from .charts import draws, event_studies, forest, profile
from .fit_plots import plot
from .style import (
    GREY,
    axes,
    calendar_axis,
    dodge,
    event_axis,
    intervals,
    key,
    legend,
    panels,
    plain,
    positions,
    reference_line,
    series_style,
    whole_ticks,
    zero_line,
)

__all__ = [
    "GREY",
    "axes",
    "calendar_axis",
    "dodge",
    "draws",
    "event_axis",
    "event_studies",
    "forest",
    "intervals",
    "key",
    "legend",
    "panels",
    "plain",
    "plot",
    "positions",
    "profile",
    "reference_line",
    "series_style",
    "whole_ticks",
    "zero_line",
]
