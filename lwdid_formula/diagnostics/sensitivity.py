"""The three checks of robustness in one report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EstimationError
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, grid
from .anticipation import Anticipation, anticipation
from .leave_one_out import LeaveOneOut, leave_one_out
from .pre_periods import PrePeriods, pre_periods

_CHECKS = {
    "pre_periods": pre_periods,
    "anticipation": anticipation,
    "leave_one_out": leave_one_out,
}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Report):
    """`table` has each `check`'s `lowest` and `highest` estimate and its `verdict`. One
    that cannot run is None.
    """

    pre_periods: PrePeriods | None
    anticipation: Anticipation | None
    leave_one_out: LeaveOneOut | None

    def plot(self) -> Any:
        """A matplotlib `Figure`, with a panel for each check."""
        return drawing().side_by_side({name: getattr(self, name) for name in _CHECKS})


def sensitivity(fit: Fit) -> Sensitivity:
    """`pre_periods`, `anticipation` and `leave_one_out`. One that cannot run says why,
    and the others still run.
    """
    state_of(fit)
    results: dict[str, Any] = dict.fromkeys(_CHECKS)
    rows, body, notes = [], [], []
    for name, check in _CHECKS.items():
        try:
            result = results[name] = check(fit)  # type: ignore[operator]
        except EstimationError as reason:
            rows.append((name, np.nan, np.nan, f"Not run. {reason}"))
            notes.append(f"{name} was not run. {reason}")
        else:
            rows.append(
                (
                    name,
                    result.table["estimate"].min(),
                    result.table["estimate"].max(),
                    result._verdict,
                )
            )
            body += [*repr(result).splitlines(), ""]
    table = pd.DataFrame(rows, columns=["check", "lowest", "highest", "verdict"])
    body += grid(
        {
            "Check": table["check"],
            "Lowest estimate": table["lowest"],
            "Highest estimate": table["highest"],
        }
    )
    return Sensitivity(table, tuple(notes), body, _verdict(table, fit), **results)


def _verdict(table: pd.DataFrame, fit: Fit) -> str:
    lowest, highest, (low, high) = (
        table["lowest"].min(),
        table["highest"].max(),
        fit.conf_int(),
    )
    if np.isnan(lowest):
        return "No check gives an estimate."
    sign = "keeps its sign" if lowest * highest > 0 else "changes sign"
    verdict = (
        f"Across the checks the estimate of {fit.att:.4g} runs from {lowest:.4g} to "
        f"{highest:.4g}. It {sign}"
    )
    inside = (
        "stays inside" if low <= lowest and highest <= high else "does not stay inside"
    )
    return (
        f"{verdict}."
        if np.isnan(low)
        else f"{verdict}, and {inside} the fit's own confidence interval."
    )
