"""What a user must hear about a fit of `family=poisson`, beyond the usual doubts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.arrays import Floats, ratio
from .._utils.notes import Notes
from ..errors import EstimationError
from ..transform.counts import Counts
from .analysis import Analysis, on_panel

_SHIFT = 0.25  # of a standard error
_SWEEPS = 8


def review_counts(analysis: Analysis, notes: Notes) -> None:
    estimate, outcome = analysis.headline.estimate[0], analysis.spec.outcome
    if np.isnan(estimate):
        raise EstimationError(
            f"There is no ratio: without treatment, {outcome} would be expected to be "
            "0, since the treated units have no events before treatment, or the "
            "controls have none after it. For the effect in levels, leave out family= "
            "and any exposure= or offset=, and give vce=adaptive."
        )
    if np.isinf(estimate):
        notes.warn(
            "no-treated-events",
            "The treated units have no events after treatment, so the effect is -100% "
            "and the ratio has no logarithm. The test and the interval are those of "
            "the effect in levels.",
        )
    elif not analysis.panel.balanced and analysis.spec._transformation.window is None:
        _leaking_growth(analysis, notes)


def _leaking_growth(analysis: Analysis, notes: Notes) -> None:
    """A unit's baseline is from its own periods, which may be good or bad ones."""
    panel, headline = analysis.panel, analysis.headline
    exposure = _growth(analysis) * (1.0 if panel.exposure is None else panel.exposure)
    try:
        adjusted = on_panel(analysis, replace(panel, exposure=exposure)).headline
    except EstimationError:
        return
    if abs(adjusted.estimate[0] - headline.estimate[0]) > _SHIFT * headline.se[0]:
        notes.warn(
            "leak",
            "Units are observed in different periods, so time effects leak into the "
            f"estimate: without them the log ratio is near {adjusted.estimate[0]:.4g}. "
            "rolling=longdiff is free of them.",
        )


def _growth(analysis: Analysis) -> Floats:
    """The period effects of a Poisson regression on the untreated observations, by
    iterative proportional fitting: (units, periods).
    """
    panel, weight = analysis.panel, analysis.rows.weight
    counts = Counts(panel, analysis.spec)
    untreated = np.arange(panel.n_periods)[:, None] < panel.cohort
    y, exposure = counts.y * untreated, counts.exposure * untreated
    by_unit, by_period, growth = y.sum(axis=0), y @ weight, np.ones(panel.n_periods)
    for _ in range(_SWEEPS):
        growth = ratio(
            by_period, exposure @ (weight * ratio(by_unit, growth @ exposure))
        )
    return np.broadcast_to(np.maximum(growth, 1e-9 * growth.max()), panel.y.shape)
