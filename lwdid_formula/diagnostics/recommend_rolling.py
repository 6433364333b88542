"""Demean or detrend, with or without seasons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._utils.arrays import Bools, Floats, Ints, ratio, totals
from .._utils.notes import Notes, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.task import Model
from ..inference.adaptive_check import check_rejection
from ..inference.analysis import Analysis
from ..inference.pretrends import lead_span
from ..inference.select_effects import slopes_test
from ..inference.vcov.clusters import Clusters
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits
from ..report.result import Result
from ..report.tables import Facts, p_text
from ..transform.controls import compared_cohorts
from ..transform.cross_sections import slope_periods
from ._shared import ALPHA, all_zero, any_of, contrast, pooled, qualified
from .trends import equal_slopes

# Whether seasonal patterns differ between units.
#
# A pattern that is common to all units cancels in every comparison.


def _seasonal_pvalue(model: Model, season: Ints) -> float:
    """Test that all units share one seasonal pattern, or give NaN if it cannot be.

    Both tests read changes from one period to the next, so that unit levels and trends
    drop out.
    """
    return any_of(
        [
            _treated_against_controls(model, season),
            _recurring_within_units(model, season),
        ]
    )


def _treated_against_controls(model: Model, season: Ints) -> float:
    def pattern(y: Floats, observed: Bools, cohort: int) -> tuple[Floats, Bools] | None:
        before = (
            np.arange(len(y))[:, None] < model.panel.window(cohort, model.spec).stop
        )
        means, complete = _season_means(
            *_changes(y, observed & before, model.panel), season
        )
        return (means[1:], complete) if complete.any() else None

    try:
        covariance = contrast(model, pattern, "")
        return all_zero(pooled(covariance, covariance.cells.keys["spell"]), "").pvalue
    except EstimationError:
        return np.nan


def _recurring_within_units(model: Model, season: Ints) -> float:
    """A one-sided t test that a unit's early pattern recurs, while it is untreated."""
    panel = model.panel
    until = panel.calendar.shift(panel.cohort, -model.spec.exclude_pre)
    used = panel.observed.T & (np.arange(panel.n_periods)[:, None] < until)
    changes, known = _changes(np.where(used, panel.y.T, 0.0), used, panel)
    region = panel.region_codes
    count = totals(known, region)
    changes = changes - ratio(totals(changes, region), count)[:, region]
    known = known & (count > 1)[:, region]
    order, middle = known.cumsum(axis=0), known.sum(axis=0) // 2 + 1
    # Neighbouring changes share an error, so the one in the middle goes to neither
    # half.
    (early, has_early), (late, has_late) = (
        _season_means(changes, known & half, season)
        for half in (order < middle, order > middle)
    )
    clusters, both = Clusters(panel), has_early & has_late
    products = clusters.sums(np.sum(early * late * both, axis=0, keepdims=True))[
        0, clusters.among(both)
    ]
    if len(products) < 3 or not products.std() > 0:
        return np.nan
    statistic = products.mean() / products.std(ddof=1) * np.sqrt(len(products))
    df = len(products) - 1
    if not panel.clusters_hold_regions:
        # Deviations from a region's mean repeat one another: in a pair they are alike.
        kept = (both.sum() - len(np.unique(region[both]))) / (both.sum() - 1)
        statistic, df = statistic * np.sqrt(kept), max(df * kept, 1)
    return float(scipy.special.stdtr(df, -statistic))


def _changes(y: Floats, used: Bools, panel: Panel) -> tuple[Floats, Bools]:
    known = (
        used
        & np.roll(used, 1, axis=0)
        & (np.diff(panel.time, prepend=panel.time[0]) == 1)[:, None]
    )
    return (y - np.roll(y, 1, axis=0)) * known, known


def _season_means(changes: Floats, known: Bools, season: Ints) -> tuple[Floats, Bools]:
    """Centred means, seasons by units; and the units that have every season."""
    dummies = (season == np.unique(season)[:, None]).astype(float)
    counts = dummies @ known
    means = ratio(dummies @ (changes * known), counts)
    return means - means.mean(axis=0), counts.all(axis=0)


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


@checks_support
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
    refits, notes = Refits(fit), Notes()
    suffix, seasons = _seasons(fit, notes)
    demeaned = (
        refits.with_options(f"rolling=demean{suffix}", rolling=f"demean{suffix}") or fit
    )
    slopes, rolling, chosen = _slopes(demeaned, notes), demeaned.spec.rolling, demeaned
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
        "leads": _leads(chosen, notes),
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
        notes=(*notes.sentences, *refits.notes, _PRETEST),
        verdict=qualified(verdict, notes),
        _title=f"Which transformation for {fit.spec.outcome}?",
        _body=[Facts(reasons)],
    )


def _checked(
    fit: Fit, name: str, test: Callable[[Analysis], float], notes: Notes
) -> float:
    """A test's p-value, with a warning if `vce=adaptive` would not reject."""
    analysis = state_of(fit).analysis
    pvalue = test(analysis)
    check_rejection(analysis, name, pvalue, test, notes, ALPHA)
    return pvalue


def _slopes_pvalue(analysis: Analysis) -> float:
    """The average has power against a shared drift, the joint test against any."""
    average, joint = slopes_test(analysis), equal_slopes(analysis, Notes())
    return any_of([average.pvalue, joint.pvalue]) if joint.df1 > 1 else average.pvalue


def _slopes(fit: Fit, notes: Notes) -> _Finding:
    try:
        pvalue = _checked(fit, "test of equal slopes", _slopes_pvalue, notes)
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    shown = p_text(pvalue)
    if pvalue < ALPHA:
        return _Finding(
            pvalue,
            f"Slopes differed before treatment ({shown}), which calls for detrending.",
        )
    return _Finding(
        pvalue,
        f"No evidence that slopes differed ({shown}), and demeaning is more precise.",
    )


def _leads(fit: Fit, notes: Notes) -> _Finding:
    try:
        pvalue = _checked(fit, "pre-trend test", lambda of: of.pretrends.pvalue, notes)
    except EstimationError as reason:
        return _Finding(np.nan, f"Not tested. {reason}")
    tested = lead_span(state_of(fit).analysis.pretrends.leads)
    leads = f"Under rolling={fit.spec.rolling} the leads tested ({tested})"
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
        panel.period_name(g): int(panel.has_data[slope_periods(g, panel, spec)].sum())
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
        absent = 1 - panel.observed[:, panel.has_data].mean()
    return _Finding(np.nan, "The panel is balanced.")
    reason = (
        f"The panel is unbalanced, with {absent:.1%} of outcomes "
        "missing. Demeaning allows missing outcomes to depend on a unit's level, and "
        "detrending on its trend as well."
    )
    if fit.spec.unbalanced != "adjust":
        reason += " Add unbalanced=adjust, so that period effects cause no bias."
    return _Finding(np.nan, reason)


def _seasons(fit: Fit, notes: Notes) -> tuple[str, _Finding]:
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
    pvalue = np.nan
    if seasonal is not None and season is not None:
        pvalue = _checked(
            seasonal,
            "test of seasons",
            lambda of: _seasonal_pvalue(of.model, season),
            notes,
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
