"""Demean or detrend, with or without seasons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.notes import Notes, counted, some
from ..errors import EstimationError
from ..inference.slopes import slopes_test
from ..model.results import Fit, state_of
from ..postestimation.refits import Refits
from ..report.printable import Result
from ..report.tables import Facts, p_text
from ..transform.keys import compared_cohorts
from ..transform.sections import slope_window
from .multiplicity import ALPHA, any_of
from .seasonality import seasonal_pvalue
from .trends import equal_slopes

_PRETEST = (
    "Choosing a model by a pre-test affects inference: the chosen fit's standard "
    "errors and p-values take no account of the choice, and a test that finds "
    "nothing may lack power. Report both transformations."
)


@dataclass(frozen=True, repr=False, eq=False)
class Recommendation(Result):
    """The result of `recommend_rolling`.

    Attributes
    ----------
    table : DataFrame
        A row for each `criterion`, with its `reason` and any `p_value`.
    rolling : str
        The recommended value of `rolling=`.
    reasons : tuple of str
        The table's reasons.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    rolling: str
    reasons: tuple[str, ...]


class _Finding(NamedTuple):
    p_value: float
    reason: str


def recommend_rolling(fit: Fit) -> Recommendation:
    """Recommend demeaning or detrending, with or without seasons.

    It detrends if slopes differed before treatment, and removes seasons if they differ
    between units. The leads, the number of pre-treatment periods and the panel's
    balance say how far to trust the choice.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Recommendation

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.recommend_rolling(fit).rolling
    'demean'
    """
    refits = Refits(fit)
    suffix, seasons = _seasons(fit)
    demeaned = (
        refits.with_options(f"rolling=demean{suffix}", rolling=f"demean{suffix}") or fit
    )
    slopes, rolling, chosen = _slopes(demeaned), demeaned.spec.rolling, demeaned
    if slopes.p_value < ALPHA:
        # A window as short as pre=1 holds no trend.
        longer = (
            {"pre": None}
            if (fit.spec.pre or np.inf) <= demeaned.spec._n_seasons
            else {}
        )
        chosen = (
            refits.with_options(
                f"rolling=detrend{suffix}", rolling=f"detrend{suffix}", **longer
            )
            or demeaned
        )
        rolling = chosen.spec.rolling
    findings = {
        "slopes": slopes,
        "leads": _leads(chosen),
        "pre-periods": _length(demeaned),
        "balance": _balance(fit),
        "seasonality": seasons,
    }
    table = pd.DataFrame(findings.values())
    table.insert(0, "criterion", list(findings))
    if rolling == fit.spec.rolling:
        verdict = f"Use rolling={rolling}, as the fit does."
    else:
        verdict = f"Use rolling={rolling} in place of rolling={fit.spec.rolling}."
    if findings["leads"].p_value < ALPHA:
        verdict += (
            " Even then the leads differ from zero, so read the estimate with care."
        )
    reasons = [(name.capitalize(), each.reason) for name, each in findings.items()]
    return Recommendation(
        table,
        rolling,
        tuple(table["reason"]),
        notes=(*refits.notes, _PRETEST),
        verdict=verdict,
        _title=f"Which transformation for {fit.spec.outcome}?",
        _body=[Facts(reasons)],
    )


def _slopes(fit: Fit) -> _Finding:
    """The average has power against a shared drift, the joint test against any."""
    analysis = state_of(fit).analysis
    try:
        average, joint = slopes_test(analysis), equal_slopes(analysis, Notes())
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    pvalue, shown = average.pvalue, p_text(average.pvalue)
    if joint.df1 > 1:
        pvalue = any_of([average.pvalue, joint.pvalue])
        shown = f"{p_text(pvalue)}, from an average and a joint test"
    if pvalue < ALPHA:
        return _Finding(
            pvalue,
            f"Slopes differed before treatment ({shown}), which calls for detrending.",
        )
    return _Finding(
        pvalue,
        f"No evidence that slopes differed ({shown}), and demeaning is more precise.",
    )


def _leads(fit: Fit) -> _Finding:
    try:
        pvalue = state_of(fit).analysis.pretrends.pvalue
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    leads = f"Under rolling={fit.spec.rolling} the leads"
    if pvalue < ALPHA:
        return _Finding(
            pvalue,
            f"{leads} differ from zero ({p_text(pvalue)}). See the anticipation and "
            "pre_periods diagnostics.",
        )
    return _Finding(pvalue, f"{leads} are consistent with zero ({p_text(pvalue)}).")


def _length(demeaned: Fit) -> _Finding:
    panel, spec = state_of(demeaned).panel, demeaned.spec
    lengths = {
        panel.period_name(g): len(slope_window(g, spec))
        for g in compared_cohorts(panel, spec)
    }
    fewest, most = min(lengths.values()), max(lengths.values())
    needed, periods = spec._n_seasons + 1, counted(most, "pre-treatment period")
    if fewest < most:
        periods = f"{fewest} to {periods}"
    reason = f"The baseline uses {periods}"
    if most < needed:
        return _Finding(np.nan, f"{reason}, and detrending needs {needed}.")
    if fewest < needed:
        lost = some(name for name, length in lengths.items() if length < needed)
        return _Finding(
            np.nan, f"{reason}; detrending needs {needed}, and loses cohort {lost}."
        )
    if fewest == needed:
        return _Finding(np.nan, f"{reason}; a trend fitted to only {needed} is noisy.")
    return _Finding(np.nan, f"{reason}, enough to demean or to detrend.")


def _balance(fit: Fit) -> _Finding:
    panel = state_of(fit).panel
    if panel.balanced:
        return _Finding(np.nan, "The panel is balanced.")
    reason = (
        f"The panel is unbalanced, with {1 - panel.observed.mean():.1%} of outcomes "
        "missing. Demeaning allows missing outcomes to depend on a unit's level, and "
        "detrending on its trend as well."
    )
    if fit.spec.unbalanced != "adjust":
        reason += " Add unbalanced=adjust, so that period effects cause no bias."
    return _Finding(np.nan, reason)


def _seasons(fit: Fit) -> tuple[str, _Finding]:
    """The ending of the transformation's name, and why."""
    model = state_of(fit).model
    own = {4: "q", 12: "m"}.get(fit.spec._transformation.seasons, "")
    suffix = own or {"Q": "q", "M": "m"}.get(model.panel.freq or "", "")
    if not suffix:
        hint = (
            ""
            if model.panel.freq == "Y"
            else " If there are seasons, run this on a fit with rolling=demeanq or "
            "demeanm."
        )
        return "", _Finding(
            np.nan, f"Time ({fit.spec.time}) is not in quarters or months.{hint}"
        )
    seasonal = fit if own else Refits(fit).with_options("", rolling=f"demean{suffix}")
    season = None if seasonal is None else state_of(seasonal).panel.season
    pvalue = (
        np.nan
        if seasonal is None or season is None
        else seasonal_pvalue(state_of(seasonal).model, season)
    )
    if np.isnan(pvalue):
        return own, _Finding(
            pvalue,
            "Not tested: there are too few seasons before treatment, or too few units.",
        )
    if pvalue < ALPHA:
        return suffix, _Finding(
            pvalue,
            f"Seasonal patterns differ between units ({p_text(pvalue)}), so remove "
            "them.",
        )
    return "", _Finding(
        pvalue,
        f"No evidence that seasonal patterns differ between units ({p_text(pvalue)}). "
        "A pattern that all units share does not affect the estimate.",
    )
