"""A fit's own weights, applied to another outcome."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Floats
from ..transform.learned_baseline import recent_residuals
from ..transform.rows import as_adjusted
from ..transform.sections import after_window, collapsed_section
from .analysis import Analysis, by_unit


def headline_for(analysis: Analysis, y: Floats) -> float:
    """How far the overall ATT moves if `y`, periods by units, is added to the outcome.

    The estimator's weights, and the slopes of a learned baseline, are held as they are.
    """
    analysis = by_unit(analysis)
    panel, spec, headline = analysis.panel, analysis.spec, analysis.headline
    cells = headline.covariance.cells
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
