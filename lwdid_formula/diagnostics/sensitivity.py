"""The four checks of robustness in one report."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import EstimationError, LwdidWarning
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import Block, Document, grid
from .anticipation import Anticipation, anticipation
from .honest import Honest, honest
from .leave_one_out import LeaveOneOut, leave_one_out
from .pre_periods import PrePeriods, pre_periods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_CHECKS: dict[str, Callable[[Fit], Any]] = {
    "pre_periods": pre_periods,
    "anticipation": anticipation,
    "leave_one_out": leave_one_out,
    "honest": honest,
}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """Four checks of one fit, as `sensitivity` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each `check`, with its `lowest` and `highest` estimate of the overall
        ATT and its `verdict`. `honest` does not estimate the overall ATT again, so its
        row has only a verdict.
    pre_periods : PrePeriods or None
        The estimate with shorter pre-treatment windows. Like the next three, it is None
        if the check could not run.
    anticipation : Anticipation or None
        The estimate without the last pre-treatment periods.
    leave_one_out : LeaveOneOut or None
        The estimate without each unit or cluster in turn.
    honest : Honest or None
        Rambachan and Roth's intervals under relative magnitudes.
    """

    table: pd.DataFrame
    pre_periods: PrePeriods | None
    anticipation: Anticipation | None
    leave_one_out: LeaveOneOut | None
    honest: Honest | None

    def plot(self) -> Figure:
        """Draw each check's own plot, in a new figure of four panels.

        Examples
        --------
        >>> sim = lw.simulate.staggered({5: 10}, never=10, periods=6, seed=1)
        >>> figure = lw.diagnostics.sensitivity(lw.fit(sim.formula, sim.data)).plot()
        """
        checks = {name: getattr(self, name) for name in _CHECKS}
        return sensitivity_plots.four_checks(checks)


@checks_support
def sensitivity(fit: Fit) -> Sensitivity:
    """Does the result survive other windows, other samples and imperfect trends?

    This runs `pre_periods`, `anticipation`, `leave_one_out` and `honest`, each with its
    defaults. If one cannot run, a note says why and the others still run.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Sensitivity
        Its `table` has a row for each check, and each check's own report is an
        attribute of the same name.

    Examples
    --------
    >>> sim = lw.simulate.staggered({5: 100}, never=100, periods=6, seed=1)
    >>> result = lw.diagnostics.sensitivity(lw.fit(sim.formula, sim.data))
    >>> result.table["check"].tolist()
    ['pre_periods', 'anticipation', 'leave_one_out', 'honest']
    >>> result.honest.breakdown > 0
    True
    """
    spec = state_of(fit).spec
    results: dict[str, Any] = dict.fromkeys(_CHECKS)
    rows, notes = [], []
    for name, check in _CHECKS.items():
        try:
            with warnings.catch_warnings():  # each report keeps its own as notes
                warnings.simplefilter("ignore", LwdidWarning)
                result = results[name] = check(fit)
        except EstimationError as reason:
            rows.append((name, np.nan, np.nan, f"Not run. {reason}"))
            notes.append(f"{name} was not run. {reason}")
        else:
            rows.append((name, *_range(result), result.verdict))
    table = pd.DataFrame(rows, columns=["check", "lowest", "highest", "verdict"])
    body: list[Block] = [
        result._document() for result in results.values() if result is not None
    ]
    return Sensitivity(
        table,
        **results,
        notes=tuple(notes),
        verdict=_verdict(table, fit) + _on_trends(results["honest"]),
        _title=f"Sensitivity of the effect on {spec._effect_on}",
        _body=[*body, _ranges(table, spec._effect)],
    )


def _range(result: Any) -> tuple[float, float]:
    if isinstance(result, Honest):
        return np.nan, np.nan
    return result.table["estimate"].min(), result.table["estimate"].max()


def _ranges(table: pd.DataFrame, effect: str) -> Document:
    rows = table[table["check"] != "honest"]
    columns = {
        "Check": rows["check"],
        "Lowest estimate": rows["lowest"],
        "Highest estimate": rows["highest"],
    }
    return Document(f"The overall {effect} across the checks", [grid(columns)])


def _verdict(table: pd.DataFrame, fit: Fit) -> str:
    lowest, highest = table["lowest"].min(), table["highest"].max()
    if np.isnan(lowest):
        return "No check gives an estimate."
    sign = "keeps its sign" if lowest * highest > 0 else "changes sign"
    verdict = (
        f"Across the checks the estimate of {fit.att:.4g} runs from {lowest:.4g} to "
        f"{highest:.4g}. It {sign}"
    )
    low, high = fit.conf_int()
    if np.isnan(low):
        return f"{verdict}."
    stays = "stays" if low <= lowest and highest <= high else "does not stay"
    return f"{verdict}, and {stays} inside the fit's own confidence interval."


def _on_trends(report: Honest | None) -> str:
    if report is None:
        return ""
    subject = f" The long-difference estimate of {report.estimate:.4g}"
    if report.breakdown == 0:
        return f"{subject} is not significant, even under parallel trends."
    return (
        f"{subject} stays significant while the violation of parallel trends moves "
        f"by less than {report.breakdown:.3g} times its largest move before treatment."
    )
