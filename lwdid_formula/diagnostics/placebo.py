"""A false adoption date before the true one (Lee, 2025, section 2.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats
from .._utils.notes import Notes, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.adaptive_check import check_rejection
from ..inference.aggregate import group
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.vcov.covariance import Covariance
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report import plots
from ..report.labels import period_names
from ..report.result import Result
from ..report.tables import estimates, p_text
from ..transform.controls import compared_cohorts
from ..transform.cross_sections import post_mean, slope_periods
from ..transform.rolling import transform
from ._shared import ALPHA, baseline_note, contrast, leak_note, qualified

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Placebo(Result):
    """The result of `placebo`.

    Attributes
    ----------
    table : DataFrame
        A row for each `cohort`, with its `false_date` and the columns of `Fit.effects`.
    att, se, pvalue : float
        The average placebo effect, its standard error and its p-value.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    att: float
    se: float
    pvalue: float
    _shown: pd.DataFrame
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the placebo effects, with their intervals.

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
        >>> ax = lw.diagnostics.placebo(fit).plot()
        """
        title = f"Placebo effect on {self._outcome}"
        return plots.forest(self._shown, title, "Cohort", ax)


@checks_support
def placebo(fit: Fit) -> Placebo:
    """Estimate the effect of a false adoption date, before the true one.

    Each cohort is dated from the middle of its pre-treatment periods, and the fit's own
    estimator is applied. No treated observation is used, nor any that `exclude_pre`
    leaves out, so the true effect is zero.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Placebo

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.placebo(fit).table["false_date"].tolist()
    [2003, 2003, 2004, 2004, 2005]
    """
    analysis, model, notes = state_of(fit).analysis, state_of(fit).model, Notes()
    panel, spec = model.panel, model.spec

    def false_effect(
        y: Floats, observed: Bools, cohort: int
    ) -> tuple[Floats, Bools] | None:
        window = _false_window(cohort, panel, spec)
        stop = slope_periods(cohort, panel, spec).stop
        if window.stop >= stop:
            return None
        transformed, defined = transform(y, observed, window, panel, spec)
        mean, periods = post_mean(transformed[:stop], defined[:stop], window.stop)
        return mean[None], periods > 0

    too_short = (
        f"a placebo under rolling={spec.rolling} needs {_needed(panel, spec) + 1} "
        "pre-treatment periods"
    )

    def estimated(of: Analysis) -> Covariance:
        return contrast(
            of.model, false_effect, f"No cohort has a placebo: {too_short}."
        )

    def averaged(covariance: Covariance, by: str = "overall") -> Effects:
        return Effects(covariance, group(by, covariance.cells, panel))

    def retest(other: Analysis) -> float:
        return averaged(estimated(other)).pvalue[0]

    covariance = estimated(analysis)
    overall, table = (
        averaged(covariance, by).table(spec.level) for by in ("overall", "cohort")
    )
    att, se, pvalue = overall.loc[0, ["estimate", "std_error", "p_value"]].astype(float)
    if np.isnan(se):
        raise EstimationError(
            "The placebo has no standard error: the outcome has no residual "
            "variation before treatment."
        )
    cohorts = panel.periods.get_indexer(table["cohort"])
    dates = [_false_window(cohort, panel, spec).stop for cohort in cohorts]
    table.insert(1, "false_date", panel.periods[dates])
    if len(without := np.setdiff1d(compared_cohorts(panel, spec), cohorts)):
        left_out = some(map(panel.period_name, without))
        notes.add("no-placebo", f"Cohort {left_out} is left out: {too_short}.")
    check_rejection(analysis, "placebo test", pvalue, retest, notes, ALPHA)
    names = period_names(table["cohort"])
    shown = table.assign(label=names)
    if len(table) > 1:
        parts = [overall.assign(label="All"), shown[[*overall, "label"]]]
        shown = pd.concat(parts, ignore_index=True)
    false_dates = map("{} for cohort {}".format, map(panel.period_name, dates), names)
    return Placebo(
        table,
        att,
        se,
        pvalue,
        shown,
        spec._effect_on,
        notes=notes.sentences + leak_note(model) + baseline_note(model),
        verdict=qualified(_verdict(att, pvalue, fit), notes),
        _title=f"Placebo effect on {spec._effect_on}, from untreated periods only",
        _body=[
            estimates(shown, shown["label"], "Cohort", spec.level),
            f"False dates: {', '.join(false_dates)}",
        ],
    )


def _needed(panel: Panel, spec: Spec) -> int:
    return spec._periods_needed(
        1 if panel.season is None else int(panel.season.max()) + 1
    )


def _false_window(cohort: int, panel: Panel, spec: Spec) -> range:
    """The first half of the window, or more if the transformation needs it."""
    whole = slope_periods(cohort, panel, spec)
    seen = [column for column in whole if panel.has_data[column]]
    n_before = max((len(seen) + 1) // 2, _needed(panel, spec))
    if n_before >= len(seen):
        return whole
    own = panel.window(seen[n_before], replace(spec, exclude_pre=0))
    return range(max(whole.start, own.start), own.stop)


def _verdict(att: float, pvalue: float, fit: Fit) -> str:
    figures = f"{att:.4g} ({p_text(pvalue)}), and the actual estimate is {fit.att:.4g}"
    if pvalue >= ALPHA:
        return (
            "No evidence of an effect before treatment: the placebo effect is "
            f"{figures}."
        )
    return (
        "The method finds an effect where there can be none: the placebo effect is "
        f"{figures}. Either the trends are not parallel in the way that "
        f"rolling={fit.spec.rolling} assumes, or the treatment was anticipated."
    )
