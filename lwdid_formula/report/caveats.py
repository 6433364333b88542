"""A result's notes as a paper's reader needs them: a short line each, with no advice.

A note's code picks its line. A warning whose code is not listed here is never left out:
it gives the fact with which it opens.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from .._utils.notes import Note
from ..inference.adaptive_check import adaptive_analysis
from ..inference.analysis import Analysis
from .tables import p_text

# These bear on the numbers even when they are not raised as warnings.
_ALWAYS = {
    "all-rows": "The sample includes units that the rolling estimator drops.",
    "baseline-not-learned": "Some effects use the usual baseline, not a learned one.",
    "common-slopes": "Some effects take covariates' slopes to be equal in both groups.",
    "dose-slope": "A slope is a causal response if effects are linear in the dose, or "
    "if doses were not chosen by their effects.",
    "empty-cells": "Some cohort-by-period effects cannot be estimated.",
    "everyone-treated": "Effects end when the last cohort, a control, is treated.",
    "few-clusters": "With few clusters, the standard error may be too small.",
    "jackknife-sc": "The jackknife may greatly overstate the standard error.",
    "leak": "The panel is unbalanced, so period effects may enter the estimate.",
    "score-as-known": "Some standard errors take the propensity score as known.",
    "unequal-clusters": "With unequal clusters, the standard error may be too small.",
    "unidentified-cells": "Some cohort-by-period effects cannot be estimated.",
    "varying-moved": "Treatment may move a time-varying control.",
}
_IF_WARNED = {
    "adaptive-disagrees": "The standard error may be too small.",
    "anticipating-controls": "Units treated just after the sample serve as controls "
    "only until they may respond.",
    "attrition": "Attrition moves the estimate.",
    "cohort-without-control": "A cohort that has no controls is left out.",
    "collapsed-error": "The standard error is not exact with several cohorts.",
    "covariate-after-treatment": "A covariate was measured after treatment began.",
    "few-areas": "With few independent areas, the standard error may be too small.",
    "few-donors": "With few donors, the standard error is imprecise.",
    "few-identify-slope": "Few units identify a time-varying control's slope, so the "
    "standard error may be too small.",
    "few-never-treated": "Every effect rests on the same few never-treated units.",
    "few-on-a-side": "With few treated or controls, the standard error may be too "
    "small.",
    "few-spare-donors": "With few donors for each treated unit, the standard error may "
    "be too large.",
    "few-treated-jackknife": "With few treated units, the jackknife is unreliable.",
    "fit-sample": "Units that the rolling estimator drops are left out here too.",
    "idle-weights": "The weights apply within units, and the units count equally.",
    "matching-bias": "Inexact matches bias the estimate.",
    "no-treated-events": "The treated have no events; the test is of the level effect.",
    "few-controls-in-regions": "With few controls in a region, the standard error is "
    "too small.",
    "no-outcome-model": "Only the propensity score's covariates are adjusted for.",
    "no-standard-error": "The standard error cannot be estimated.",
    "pretrend-drift": "Trends differed before treatment, although the joint pre-trend "
    "test passes.",
    "single-cluster": "With one treated or control cluster, the standard error is not "
    "valid.",
    "single-unit-cohort": "The variance of a lone treated or control unit or cluster "
    "is borrowed from the others.",
    "uncertain-adoption": "Some units may have been treated before they were seen to "
    "be.",
    "uncertain-spell": "Some exits or re-entries may have come before they were seen.",
    "weak-overlap": "The treated and the controls overlap weakly in their covariates.",
}
# The table states the options that were used, so these tell its reader nothing.
_FOR_THE_AUTHOR = {"dropped-option"}

_JOINS = ("and ", "as ", "but ", "or ", "so ", "which ")
_BRACKETED = r"(?![^(]*\))"  # so that "3 units (St. Louis, ...)" stays whole
_ADVICE = re.compile(
    r"\w=|\b(?:lw|fit)\.\w|^(?:if|is it|use|give|see|consider)\b", re.I
)


class Caveat(NamedTuple):
    """Columns that share a `line` share a note, which ends with each one's `figure`."""

    line: str
    figure: str = ""


def caveats(notes: Iterable[Note], analysis: Analysis | None = None) -> list[Caveat]:
    """With the fit's `analysis`, a doubt about a figure gives the other figure."""
    found = []
    for note in notes:
        if line := _line(note):
            how, figure = _other_figure(note.code, analysis) if analysis else ("", "")
            found.append(Caveat(f"{line} {how}".strip(), figure))
    return list(dict.fromkeys(found))


def _line(note: Note) -> str | None:
    if note.code in _ALWAYS:
        return _ALWAYS[note.code]
    if not note.is_warning or note.code in _FOR_THE_AUTHOR:
        return None
    if note.code == "dropped-units":  # the reader has no use for their labels
        return _opening_fact(
            re.sub(r"(?<=unit)(s?) \([^)]*\)", r"\1", note.text, count=1)
        )
    return _IF_WARNED.get(note.code) or _opening_fact(note.text)


def _other_figure(code: str, analysis: Analysis) -> tuple[str, str]:
    """The words that lead up to it, and the figure."""
    if code == "attrition":
        estimate = analysis.joint_headline.estimate[0]
        return "With every period counted equally it is", f"{estimate:.3g}"
    if code == "collapsed-error":
        how, other = "Taken cohort by cohort", analysis.joint_headline
    elif code == "adaptive-disagrees" and (
        adaptive := adaptive_analysis(analysis, leads=False)
    ):
        how, other = "With a small-sample correction", adaptive.headline
    else:
        return "", ""
    if math.isnan(other.se[0]):
        return "", ""
    return f"{how} it is", f"{other.se[0]:.3g} ({p_text(other.pvalue[0])})"


def _opening_fact(text: str) -> str:
    """The first sentence, up to the first clause that gives advice."""
    text = re.sub(r" \([^()]*\w=[^()]*\)", "", " ".join(text.split()))
    sentence = re.split(rf"[.?] {_BRACKETED}", text)[0]
    fact, *rest = re.split(rf"([;:,] ){_BRACKETED}", sentence)
    for mark, clause in zip(rest[::2], rest[1::2], strict=True):
        # A comma may only close an opening phrase, as in "For 2 units, ...".
        if _ADVICE.search(clause) and (mark != ", " or clause.startswith(_JOINS)):
            break
        fact += mark + clause
    return fact.rstrip(".?") + "."
