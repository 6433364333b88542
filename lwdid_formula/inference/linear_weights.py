"""A fit as a linear map of the outcomes: its weights on periods and on units."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from ..data.panel import Panel
from ..errors import EstimationError
from ..transform.cross_sections import after_window, collapsed_section
from ..transform.regressors import recent_residuals
from ..transform.rolling import transform
from ..transform.rows import as_adjusted
from .analysis import Analysis, by_unit

# The weight that each pre-treatment period has in a cohort's baseline.


def baseline_weights(analysis: Analysis) -> pd.DataFrame:
    """A row for each cohort and period of its window: `cohort`, `period`, `weight`.

    A cell's outcome is Y_t - a_t'Y, where a_t holds the transformation's own weights on
    the window, and its regression removes a further g_t'Z. Since Z = K Y, the baseline
    has weights

        a_t + K'g_t

    which are averaged over the cells of the cohort's effect. They are those of a unit
    that is observed in every period.
    """
    panel, spec, effects = analysis.panel, analysis.spec, analysis.effects("cohort")
    cells, combination = effects.covariance.cells, effects.combination
    if spec._learns_baseline and cells.baseline_slopes is None:
        raise EstimationError(
            f"estimator={spec.estimator} lets its outcome learner use the "
            "pre-treatment periods in any way, so they have no weights. Use "
            "estimator=aipw."
        )
    # Outcomes that are 1 in one period each, to read off what is linear in the outcome.
    impulses, always = np.diag(1.0 * panel.has_data), panel.complete
    frames = []
    for row in range(len(combination)):
        used = combination.cells_of(row)
        shares = combination.weights[combination.entries(row)]
        cohort = int(cells.keys["cohort"][used[0]])
        window = panel.window(cohort, spec)
        periods, period_shares = cells.keys["period"][used], shares
        if effects.covariance is analysis.collapsed:
            periods, period_shares = _post_periods(cohort, panel)
        transformed = transform(impulses, always, window, panel, spec, periods)[0]
        weights = -period_shares @ transformed
        if cells.baseline_slopes is not None:
            recent = recent_residuals(impulses, always, cohort, panel, spec)
            weights += shares @ cells.baseline_slopes[used] @ recent
        seen = np.array(window)[panel.has_data[window]]
        columns = {
            "cohort": panel.periods[[cohort] * len(seen)],
            "period": panel.periods[seen],
            "weight": weights[seen],
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _post_periods(cohort: int, panel: Panel) -> tuple[Ints, Floats]:
    """The periods that the collapsed regression's outcome averages, and their
    shares.
    """
    periods = cohort + np.flatnonzero(panel.has_data[cohort:])
    return periods, np.full(len(periods), 1 / len(periods))


# A fit's own weights, applied to another outcome.


def headline_for(analysis: Analysis, y: Floats) -> float:
    """How far the overall ATT moves if `y`, periods by units, is added to the outcome.

    The estimator's weights, and the slopes of a learned baseline, are held as they are.
    Those of varying() move too.
    """
    analysis = by_unit(analysis)
    panel, spec, headline = analysis.panel, analysis.spec, analysis.headline
    cells = headline.covariance.cells
    if analysis.model.slopes is not None:
        y = analysis.model.slopes.net(y)
    rows = as_adjusted(analysis.rows.with_outcome(y), panel, spec)
    responses = np.zeros(len(cells.keys))
    for at, block in cells.blocks:
        used = at.start + np.flatnonzero(cells.first_spell[at])
        if not len(used):
            continue
        for arm in (block.own, block.pool):
            if analysis.collapsed:
                outcomes = collapsed_section(rows, panel, spec)[0].y[:, arm]
            else:
                outcomes = after_window(rows, arm, cells.keys[used], panel, spec)
            responses[used] += cells.apply(used, outcomes, arm)
        if cells.baseline_slopes is not None:
            cohort = int(cells.keys["cohort"][used[0]])
            own = rows.for_cohort(cohort)
            recent = recent_residuals(own.y, rows.observed, cohort, panel, spec)
            learned = cells.baseline_slopes[used] @ recent
            responses[used] -= cells.apply(used, learned, slice(None))
    return float((headline.combination @ responses)[0])
