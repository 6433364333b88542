"""Whether the outcome moved before the treatment began (Lee, 2025, section 2.6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.notes import Notes, counted
from ..errors import EstimationError
from ..inference.adaptive_check import adaptive_analysis, check_rejection
from ..inference.analysis import Analysis
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits, headlines, sample_change
from ..report import plots
from ..report.result import Result
from ..report.tables import Block, estimates, fixed, grid, p_text
from ..transform.controls import GAP
from ._shared import ALPHA, any_of, holm, leak_note, pooled, qualified

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FURTHER = 3


@dataclass(frozen=True, repr=False, eq=False)
class Anticipation(Result):
    """The result of `anticipation`.

    Attributes
    ----------
    table : DataFrame
        A row for each value of `exclude_pre`, with the overall ATT as in `Fit.effects`.
        `lead`, `lead_std_error` and `lead_p_adjusted` describe the effect in the
        earliest period that the row leaves out.
    exclude_pre : int
        The recommended number of periods to leave out.
    pvalue : float
        For the hypothesis that none of the periods tried shows an effect.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    exclude_pre: int
    pvalue: float
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the overall ATT against the number of periods left out.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.anticipation(fit).plot()
        """
        reference = ("With every period", self.table["estimate"].iloc[0])
        labels = ("Periods left out", f"Effect on {self._outcome}")
        return plots.profile(self.table, "exclude_pre", *labels, ax, reference)


@checks_support
def anticipation(fit: Fit, most: int | None = None) -> Anticipation:
    """Test whether the outcome moved just before the treatment began.

    The model is refitted with `exclude_pre` from 0 to `most`. Each period left out is
    tested against the fit on the periods before it, with Holm's correction. The
    recommendation reaches back to the earliest period that shows an effect.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.
    most : int, optional
        The most periods to leave out. By default, three more than the fit leaves out.

    Returns
    -------
    Anticipation

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.anticipation(fit).table["exclude_pre"].tolist()
    [0, 1, 2, 3]
    """
    spec, refits, notes = state_of(fit).spec, Refits(fit), Notes()
    if most is None:
        most = spec.exclude_pre + _FURTHER
    fits = {}
    for left_out in range(checks.whole_number("most", most, 1) + 1):
        result = refits.with_options(f"exclude_pre={left_out}", exclude_pre=left_out)
        if result is None:
            break
        fits[left_out] = result
    analyses = [state_of(each).analysis for each in fits.values()]
    leads = np.reshape([_earliest_left_out(each) for each in analyses], (-1, 3))
    lead, error, pvalues = leads.T
    if np.isnan(pvalues).all():
        cause = "No period before treatment can be left out and tested."
        raise EstimationError(" ".join([cause, *refits.notes]))
    table = headlines("exclude_pre", fits).assign(
        lead=lead, lead_std_error=error, lead_p_adjusted=holm(pvalues)
    )
    recommended = int(np.flatnonzero(table["lead_p_adjusted"] < ALPHA).max(initial=0))
    pvalue = any_of(pvalues)

    def retest(_: Analysis) -> float:
        others = (adaptive_analysis(each) or each for each in analyses)
        return any_of([_earliest_left_out(other)[2] for other in others])

    check_rejection(analyses[0], "test of anticipation", pvalue, retest, notes, ALPHA)
    remarks = refits.notes + sample_change(table) + leak_note(state_of(fit).model)
    return Anticipation(
        table,
        recommended,
        pvalue,
        spec._effect_on,
        notes=notes.sentences + remarks,
        verdict=qualified(_verdict(recommended, len(table) - 1, pvalue), notes),
        _title=f"Effect on {spec._effect_on} by the number of periods left out before "
        "treatment",
        _body=_body(table, spec.level),
    )


def _body(table: pd.DataFrame, level: float) -> list[Block]:
    tested = table.iloc[1:]
    columns = {
        "Event time": -tested["exclude_pre"],
        "Effect": tested["lead"],
        "Std. err.": tested["lead_std_error"],
        "Adjusted p": fixed(tested["lead_p_adjusted"]),
    }
    return [
        estimates(table, table["exclude_pre"], "exclude_pre", level),
        "The effect in each of those periods, measured from the periods before it",
        grid(columns),
    ]


def _earliest_left_out(analysis: Analysis) -> tuple[float, float, float]:
    """The effect, its standard error and its p-value, just after the window."""
    cells, keys, time = analysis.cells, analysis.cells.keys, analysis.panel.calendar
    wanted = (
        cells.estimated
        & (keys["kind"] == GAP)
        & (keys["period"] == time.shift(keys["cohort"], -analysis.spec.exclude_pre))
    )
    if not wanted.any():
        return np.nan, np.nan, np.nan
    lead = pooled(analysis.covariance, np.where(wanted, 0, -1))
    return lead.estimate[0], lead.se[0], lead.pvalue[0]


def _verdict(recommended: int, tried: int, pvalue: float) -> str:
    if not recommended:
        return (
            f"No evidence of anticipation in the {counted(tried, 'period')} before "
            f"treatment ({p_text(pvalue)})."
        )
    found = (
        f"The outcome moved {counted(recommended, 'period')} before treatment "
        f"({p_text(pvalue)})"
    )
    advice = f"If the treatment could be foreseen, use exclude_pre={recommended}."
    if recommended < tried:
        return f"{found}. {advice}"
    return (
        f"{found}, which is as far back as was tried. The movement may begin earlier, "
        f"or be a trend: see lw.diagnostics.trends(fit). {advice}"
    )
