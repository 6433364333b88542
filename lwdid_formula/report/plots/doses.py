"""The effect in each group of doses, beside the line that the slope draws."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...errors import EstimationError
from ...formula import Spec
from ...inference.wald import FTest
from ..labels import outcome_name
from ..tables import p_text
from .style import GREY, axes, intervals, legend, plain, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def dose_response(
    spec: Spec,
    reference: tuple[str, float],
    table: pd.DataFrame,
    linearity: FTest | None,
    ax: Axes | None,
) -> Axes:
    """`reference` is whom the groups are compared with, and their mean dose."""
    groups, (name, origin) = table[table["quantity"] == "group"], reference
    if groups.empty:
        raise EstimationError(
            "No group of doses has an effect to draw. fit.doses() says why."
        )
    ax, x, slope = axes(ax), plain(str(spec._dose)), table["estimate"][0]
    zero_line(ax)
    doses = np.append(groups["mean_dose"], origin)
    ends = np.array([doses.min(), doses.max()])
    label = f"Slope: {slope:.3g} per unit of {x}"
    (line,) = ax.plot(ends, slope * (ends - origin), "--", color=GREY, label=label)
    (base,) = ax.plot(origin, 0, "o", color="black", mfc="white", label=name)
    figures = groups[["mean_dose", "estimate", "conf_low", "conf_high"]].to_numpy().T
    points = intervals(
        ax, *figures, label=f"Group, with {100 * spec.level:g}% interval"
    )
    ax.set(xlabel=f"Mean of {x}", ylabel=f"Effect on {plain(outcome_name(spec))}")
    remarks = (
        [] if linearity is None else [f"Test of a line: {p_text(linearity.pvalue)}"]
    )
    legend(ax, [points, base, line], remarks)
    return ax
