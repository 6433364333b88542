"""A fit's own weights, applied to another outcome."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Floats
from ..transform.sections import after_window, collapsed_section
from .analysis import Analysis, by_unit


def headline_for(analysis: Analysis, y: Floats) -> float:
    """The overall ATT's weights applied to `y`, which broadcasts to (periods,
    units).
    """
    analysis = by_unit(analysis)
    panel, spec, headline = analysis.panel, analysis.spec, analysis.headline
    cells, rows = headline.covariance.cells, analysis.rows.with_outcome(y)
    if analysis.collapsed:
        return float(cells.weights()[0] @ collapsed_section(rows, panel, spec)[0].y[0])
    estimates = np.zeros(len(cells.keys))
    for at, block in cells.blocks:
        used = at.start + np.flatnonzero(cells.first_spell[at])
        for arm in (block.own, block.pool) if len(used) else ():
            outcomes = after_window(rows, arm, cells.keys[used], panel, spec)
            estimates[used] += cells.apply(used, outcomes, arm)
    return float((headline.combination @ estimates)[0])
