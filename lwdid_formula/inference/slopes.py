"""Whether the cohorts and their controls had the same slope before treatment."""

from __future__ import annotations

from .._utils.notes import Notes
from ..errors import EstimationError
from ..transform.sections import slope_sections
from .aggregate import group
from .analysis import Analysis, estimated
from .ftest import FTest, wald
from .vcov.covariance import Covariance


def slope_gaps(analysis: Analysis) -> Covariance:
    """A cell for each cohort: its mean pre-treatment slope less its controls'."""
    covariance = estimated(slope_sections, analysis.rows, analysis.model, Notes())
    if not covariance.cells.estimated.any():
        raise EstimationError(
            "There are no slopes to compare: a slope takes two pre-treatment periods."
        )
    return covariance


def slopes_test(analysis: Analysis) -> FTest:
    """One degree of freedom, for power against a steady drift: cohorts are weighted by
    size.
    """
    gaps = slope_gaps(analysis)
    average = group("overall", gaps.cells, analysis.panel).combination(gaps.cells)
    return wald(gaps, average, 0.0, "Pre-trends, equal slopes")
