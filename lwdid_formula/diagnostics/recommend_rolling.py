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
from ..report.findings import Report, p_text, wrapped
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
class Recommendation(Report):
    """`table` has each `criterion`, with its `p_value` if it is a test, and its
    `reason`.
    """

    rolling: str
    reasons: tuple[str, ...]


class _Finding(NamedTuple):
    p_value: float
    reason: str


def recommend_rolling(fit: Fit) -> Recommendation:
    """Detrend if slopes differed before treatment, and remove seasons if they differ
    between units.

    The leads, the number of pre-treatment periods and the panel's balance say how far
    to trust the choice.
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
    body = [f"Which transformation for {fit.spec.outcome}?"]
    for name, finding in findings.items():
        body += wrapped(f"{name.capitalize() + ':':<14}{finding.reason}", 14)
    verdict = f"Use rolling={rolling}" + (
        ", as the fit does."
        if rolling == fit.spec.rolling
        else f"; the fit has {fit.spec.rolling}."
    )
    if findings["leads"].p_value < ALPHA:
        verdict += (
            " It still leaves leads that are not zero, so read its estimate with care."
        )
    return Recommendation(
        table, (*refits.notes, _PRETEST), body, verdict, rolling, tuple(table["reason"])
    )


def _slopes(fit: Fit) -> _Finding:
    """The average difference has power against a shared drift, and the joint test
    against drifts that cancel.
    """
    try:
        average, joint = (
            slopes_test(state_of(fit).analysis),
            equal_slopes(state_of(fit).analysis, Notes()),
        )
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    pvalue = any_of([average.pvalue, joint.pvalue]) if joint.df1 > 1 else average.pvalue
    shown = p_text(pvalue) + ", allowing for an average and a joint test" * (
        joint.df1 > 1
    )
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
        pvalue = fit.pretrends().pvalue
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    found = "differ from zero" if pvalue < ALPHA else "are consistent with zero"
    advice = " See anticipation and pre_periods." * (pvalue < ALPHA)
    return _Finding(
        pvalue,
        f"Under rolling={fit.spec.rolling} the leads {found} "
        f"({p_text(pvalue)}).{advice}",
    )


def _length(demeaned: Fit) -> _Finding:
    panel, spec = state_of(demeaned).panel, demeaned.spec
    lengths = {
        panel.period_name(g): len(slope_window(g, spec))
        for g in compared_cohorts(panel, spec)
    }
    fewest, most, needed = (
        min(lengths.values()),
        max(lengths.values()),
        spec._n_seasons + 1,
    )
    reason = (
        "The window has "
        f"{f'{fewest} to ' * (fewest < most)}{counted(most, 'pre-treatment period')}"
    )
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
    advice = " Add unbalanced=adjust, so that common trends and seasons do not leak in."
    return _Finding(
        np.nan,
        f"The panel is unbalanced, with {1 - panel.observed.mean():.1%} of outcomes "
        "missing. Detrending lets that depend on a unit's trend as well as its level."
        + advice
        * (fit.spec.unbalanced != "adjust"),
    )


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
            np.nan, f"{fit.spec.time} shows no quarters or months.{hint}"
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
        f"No evidence that seasonal patterns differ between units ({p_text(pvalue)}); "
        "a common one cancels.",
    )
