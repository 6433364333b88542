"""What each identity needs. A condition returns a clause if it fails, and else None."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._utils.notes import counted, some
from ...inference.analysis import Analysis
from ...transform.rows import standardized

Condition = Callable[[Analysis], str | None]


def common_timing(analysis: Analysis) -> str | None:
    number = len(analysis.panel.cohorts)
    return f"timing is staggered, with {number} cohorts" if number > 1 else None


def balanced(analysis: Analysis) -> str | None:
    panel = analysis.used_panel
    if panel.balanced:
        return None
    missing = counted(panel.y.size - panel.nobs, "row")
    return f"the panel is unbalanced, with {missing} missing"


def lasting_treatment(analysis: Analysis) -> str | None:
    treated = analysis.panel.treated_now
    leaves = np.any(treated[:, 1:] < treated[:, :-1])
    return "some units leave treatment" if leaves else None


def demeaned(analysis: Analysis) -> str | None:
    """The baseline is the plain mean of all the pre-treatment periods."""
    spec, record = analysis.spec, analysis.spec._transformation
    cohorts = analysis.panel.cohorts.tolist()
    whole = all(spec._window(first) == range(first) for first in cohorts)
    is_mean = record.whole_window and not record.trend and not spec._seasonal
    if not is_mean and not (record.window == 1 and whole):
        return f"the fit uses rolling={spec.rolling}, not demean"
    if not whole:
        return "pre= or exclude_pre= leaves out some pre-treatment periods"
    return None


def equal_baseline(analysis: Analysis) -> str | None:
    learned = analysis.spec.baseline == "learned"
    return "the baseline is learned" if learned else None


def no_covariates(analysis: Analysis) -> str | None:
    panel = analysis.panel
    names = dict.fromkeys((*panel.x.names, *panel.ps.names))
    return f"the fit has covariates ({some(names, 3)})" if names else None


def no_regions(analysis: Analysis) -> str | None:
    within = analysis.panel.region is not None
    return "the fit compares within regions" if within else None


def regression_adjustment(analysis: Analysis) -> str | None:
    spec = analysis.spec
    if spec._estimator.regression:
        return None
    return f"the fit uses estimator={spec.estimator}, not ra"


def own_slopes(analysis: Analysis) -> str | None:
    """The treated and the controls each have their own slopes, as in (2.21)."""
    panel = analysis.panel
    if not panel.x.names:
        return None
    if panel.x.by_cohort and len(panel.cohorts) > 1:
        return "last() gives each cohort other covariates"
    z = standardized(panel.x)
    for first in np.unique(panel.cohort)[:-1]:
        own, later = z[:, panel.cohort == first], z[:, panel.cohort > first]
        name = panel.period_name(first)
        if min(own.shape[1], later.shape[1]) <= len(z):
            return (
                f"cohort {name} or its controls have no more than {len(z)} units, too "
                "few for slopes of their own"
            )
        if np.linalg.matrix_rank(later) < len(z):
            return f"the covariates are collinear among the controls of cohort {name}"
    return None


def not_yet_treated_controls(analysis: Analysis) -> str | None:
    if analysis.spec.control == "notyet" or len(analysis.panel.cohorts) == 1:
        return None
    return "the fit uses control=never, not notyet"


def detrended_on_two_periods(analysis: Analysis) -> str | None:
    """The baseline is the line through the two periods before treatment."""
    panel, spec = analysis.panel, analysis.spec
    record = spec._transformation
    is_line = spec._trend_degree == 1 and not spec._seasonal
    if not is_line and record.fewest_periods != 2:
        return f"the fit's rolling={spec.rolling} is not a plain linear detrend"
    for first in panel.cohorts[panel.cohorts >= 2].tolist():
        if spec._window(first) != range(first - 2, first):
            return "the window is not the two periods before treatment (pre=2)"
        if panel.time[first] - panel.time[first - 2] != 2:
            return "the three periods are not consecutive"
    return None


def cells_share_units(analysis: Analysis) -> str | None:
    """The joint overall ATT is the weighted cells by definition."""
    if analysis.collapsed is None:
        return None
    panel = analysis.used_panel
    after = panel.observed[:, panel.cohorts[0] :]
    if np.any(after.any(axis=1) != after.all(axis=1)):
        return (
            "some units miss post-treatment periods, and overall=collapse averages "
            "each over the periods that it has"
        )
    if analysis.spec._estimator.learners:
        return "overall=collapse trains the learners anew on the post-treatment means"
    return None
