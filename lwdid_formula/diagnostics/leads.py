"""A fit's leads, as a table of their own."""

from __future__ import annotations

from ..errors import EstimationError
from ..inference.aggregate import group
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..transform.keys import LEAD


def lead_effects(analysis: Analysis) -> Effects:
    """A row for each event time that the pre-trend test can draw on."""
    cells = analysis.cells
    is_lead = cells.estimated & (cells.keys["kind"] == LEAD)
    if not is_lead.any():
        raise EstimationError(
            "There are no leads: no pre-treatment period is left beyond those that "
            f"rolling={analysis.spec.rolling} needs. It takes at least one more."
        )
    grouping = group("event", cells, analysis.panel, among=is_lead)
    return Effects(analysis.covariance, grouping)
