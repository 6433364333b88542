"""From a fit to the event study that Rambachan and Roth's intervals need."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes, counted, some
from ..errors import EstimationError, FormulaError, LwdidWarning
from ..formula import Spec
from ..formula.options import write_option
from ..formula.spec import DEFAULTS
from ..inference.choices import Scale
from ..inference.combination import Combination
from ..inference.effects import Effects
from ..inference.robustness.event_study import EventVector
from ..model.results import Fit, state_of
from ..postestimation.refits import Refits
from ..transform.keys import ANCHOR, LEAD

_ROLLING = "longdiff"
# What shapes a baseline of many periods, and so means nothing for a single one.
_RESET = ("degree", "season", "Q", "pre", "baseline", "lead_base")


@dataclass(frozen=True)
class LongDifferences:
    study: EventVector
    events: Ints  # the event times that the target averages
    reference: int  # the event time that every other is set against
    df: float  # the fewest degrees of freedom, among the target and the leads


def long_differences(fit: Fit, events: Any, notes: Notes) -> LongDifferences:
    """The fit's event study against one reference period, and the target's weights."""
    effects = state_of(_refitted(fit, notes)).analysis.effects("event")
    times = np.asarray(effects.grouping.labels["event_time"])
    reference = -1 - fit.spec.exclude_pre
    wanted = _wanted(events, times[times >= 0])
    rows = _consecutive_rows(effects, times, reference, last=wanted[-1])
    target = np.isin(times[rows], wanted) / len(wanted)
    after = times[rows] > reference

    combination = effects.combination[rows]
    covariance = _covariance(effects, combination, notes)
    target_df = effects.covariance.variances(combination.mixed(target[None]))[1]
    df = np.concatenate([target_df, effects.df[rows[~after]]]).min()
    if np.isnan(df):
        raise EstimationError(
            "The mean of these event times has no standard error: its estimated "
            "variance is not positive. Choose other events=."
        )
    _note_design(effects, rows, fit.spec, notes)
    study = EventVector(effects.estimate[rows], covariance, target[after])
    return LongDifferences(study, wanted, reference, float(df))


def _refitted(fit: Fit, notes: Notes) -> Fit:
    spec = state_of(fit).spec
    if spec._transformation.window == 1:
        return fit
    refits = Refits(fit)
    options = dict.fromkeys(_RESET) | {"rolling": _ROLLING, "overall": "joint"}
    refit = refits.with_options("With long differences", **options)
    if refit is None:
        raise EstimationError(" ".join(refits.notes))
    notes.add("refitted", _what_changed(state_of(fit).stated))
    if spec._transformation.trend:
        notes.add(
            "trend-kept",
            "Long differences do not remove unit trends, so a steady drift counts as "
            'a violation under kind="relative". kind="smooth" allows for one.',
        )
    if spec._seasonal:
        notes.add(
            "seasons-kept",
            "Long differences do not remove seasons, so a seasonal pattern that the "
            "treated do not share with the controls counts as a violation.",
        )
    for text in refits.notes:
        notes.add("refit-warning", text)
    return refit


def _what_changed(stated: Spec) -> str:
    dropped = [
        write_option(name, getattr(stated, name))
        for name in _RESET
        if getattr(stated, name) != DEFAULTS[name]
    ]
    without = f", and without {', '.join(dropped)}" if dropped else ""
    return (
        "The method needs long differences, so the model was refitted with "
        f"rolling={_ROLLING} in place of rolling={stated.rolling}{without}. Its "
        "estimate is not the fit's overall ATT."
    )


def _wanted(events: Any, available: Ints) -> Ints:
    """`events` is read as `Fit.average` reads it, among the event times from 0 on."""
    if events is None:
        return available
    picked = Scale.of_events(available).pick(events, np.ones(len(available), bool))
    if not picked.any():
        raise FormulaError("events= is empty. Name at least one event time from 0 on.")
    return available[picked]


def _consecutive_rows(effects: Effects, times: Ints, reference: int, last: int) -> Ints:
    """The rows other than the reference period's, up to the first gap after `last`."""
    kind = effects.covariance.cells.keys["kind"]
    if not np.any(effects.covariance.cells.estimated & (kind == LEAD)):
        raise EstimationError(
            "There are no leads, so nothing shows how far trends differed before "
            "treatment. A lead takes one more pre-treatment period than the reference "
            "period."
        )
    missing = np.setdiff1d(np.arange(times[0], times[-1] + 2), times)
    if missing[0] < last:
        way_out = (
            f"Choose events= before {missing[0]}, or fit" if missing[0] > 0 else "Fit"
        )
        raise EstimationError(
            "The method bounds changes from one period to the next, but event time "
            f"has a gap: there is no estimate at {some(missing[missing < last])}. "
            f"{way_out} to a run of consecutive periods."
        )
    if np.any(times[effects.grouping.row[kind == ANCHOR]] != reference):
        raise EstimationError(
            "The method needs one reference period, but a gap in the calendar leaves "
            f"some cohort without event time {reference}. Fit to a run of "
            "consecutive periods."
        )
    estimated = (times < missing[0]) & (times != reference)
    without_error = times[estimated & np.isnan(effects.se)]
    if len(without_error) and without_error[0] <= last:
        raise EstimationError(
            "The method needs the whole event study's covariance, but there is no "
            f"standard error at event time {some(without_error)}. Leave out the "
            "periods in which too few units are observed, or the outcome never varies."
        )
    return np.flatnonzero(estimated & (times < without_error.min(initial=missing[0])))


def _covariance(effects: Effects, rows: Combination, notes: Notes) -> Floats:
    """Setting negative eigenvalues to zero can only add to a variance."""
    with warnings.catch_warnings():  # of the fault that is mended and noted here
        warnings.simplefilter("ignore", LwdidWarning)
        covariance = effects.covariance.matrix(rows)
    values, directions = np.linalg.eigh(covariance)
    if values[0] > -1e-9 * values[-1]:
        return covariance
    notes.add(
        "covariance-repaired",
        "The event study's covariance was not positive semi-definite, so its negative "
        "eigenvalues were set to zero.",
    )
    return (directions * np.maximum(values, 0)) @ directions.T


def _note_design(effects: Effects, rows: Ints, spec: Spec, notes: Notes) -> None:
    if spec.exclude_pre:
        notes.add(
            "anticipation-kept",
            f"Under exclude_pre={spec.exclude_pre} the reference period is event time "
            f"{-1 - spec.exclude_pre}. The violation can also grow over the "
            f"{counted(spec.exclude_pre, 'period')} left out.",
        )
    treated = effects.counts[rows, 0]
    if np.ptp(treated) > 0:
        notes.add(
            "changing-composition",
            f"The event times have {treated.min():,} to {treated.max():,} treated "
            "units, so a move between two of them also reflects which units they hold.",
        )
