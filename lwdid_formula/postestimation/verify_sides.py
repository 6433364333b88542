"""What each identity of `verify` needs, and its other side, by linearmodels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.analysis import Analysis
from ..transform.rows import relative_weights, standardized
from .two_way import controls_of, fitted_effects, panel_ols

# The other side of each identity, estimated by linearmodels from the panel itself.


_MOST_ENTRIES = 5_000_000  # of a dense matrix of regressors
_TOO_LARGE = "the regression is too large to run"


def two_way_coefficient(panel: Panel, spec: Spec) -> float:
    """With unit and period effects, the latter by region if the fit has regions."""
    regressors = {"treated": panel.treatment}
    if panel.region is not None:
        regions, periods = np.unique(panel.region)[1:], np.eye(panel.n_periods)[1:]
        if len(regions) * len(periods) * panel.y.size > 6 * _MOST_ENTRIES:
            raise EstimationError(_TOO_LARGE)
        for region in regions:
            for number, period in enumerate(periods):
                dummy = np.outer(panel.region == region, period)
                regressors[f"{region} in {number}"] = dummy
    regressors = controls_of(panel) | regressors
    result = panel_ols(replace(panel.with_slopes(0), region=None), spec, regressors)
    return float(result.params["treated"])


def two_stage_coefficient(panel: Panel, spec: Spec) -> float:
    """Gardner's (2022): fit the untreated observations, and regress what that fit
    leaves of every outcome on the treatment.
    """
    panel = panel.with_slopes(0)
    is_untreated = panel.observed & ~panel.treated_now
    first = replace(panel, y=np.where(is_untreated, panel.y, np.nan))
    controls = controls_of(first)
    slopes = panel_ols(first, spec, controls).params
    net = panel.y - sum(slopes[name] * grid for name, grid in controls.items())
    if panel.dose is not None:  # a slope has a constant of its own in each period
        return two_way_coefficient(replace(panel, y=net, varying=None), spec)
    left = (net - fitted_effects(net, first))[panel.observed]
    known = ~np.isnan(left)
    root = np.sqrt(relative_weights(panel))[np.nonzero(panel.observed)[0]]
    treatment = panel.treatment[panel.observed] * root
    return float(_least_squares((left * root)[known], treatment[known, None])[0])


def pooled_coefficients(panel: Panel) -> dict[tuple[int, int], Floats]:
    """Regression (2.24), with a set of dummies for each cohort.

    For each treated cohort and period: the coefficient on its dummy, then those on the
    dummy times the standardized covariates, centred in the cohort. One that the data do
    not identify is NaN.
    """
    width = 1 + len(panel.x.names)
    if (len(np.unique(panel.cohort)) * panel.n_periods * width) ** 2 > _MOST_ENTRIES:
        raise EstimationError(_TOO_LARGE)
    z, y, cohort, period, treated = _condensed(panel)
    cells = sorted(set(zip(cohort[treated], period[treated], strict=True)))
    cell_dummies = [treated & (cohort == g) & (period == t) for g, t in cells]
    groups = [
        *(cohort == value for value in np.unique(cohort)),
        *(period == value for value in np.unique(period)),
    ]
    all_z, weights = standardized(panel.x), relative_weights(panel)
    interactions = []
    for (first, _), dummy in zip(cells, cell_dummies, strict=True):
        own = panel.cohort == first
        mean = np.average(all_z[1:, own], axis=1, weights=weights[own])
        interactions.append(dummy[:, None] * (z[:, 1:] - z[:, :1] * mean))
    regressors = np.column_stack(
        [
            *(dummy[:, None] * z for dummy in groups),
            *(dummy * z[:, 0] for dummy in cell_dummies),
            *interactions,
        ]
    )
    coefficients = _least_squares(y, regressors)[len(groups) * width :]
    effects, slopes = np.split(coefficients, [len(cells)])
    by_cell = np.column_stack([effects, slopes.reshape(len(cells), width - 1)])
    return {(int(g), int(t)): row for (g, t), row in zip(cells, by_cell, strict=True)}


def _condensed(panel: Panel) -> tuple[Floats, Floats, Ints, Ints, Bools]:
    """A few rows for each cohort and period, with the cross-products of all its units.

    Within a cohort and period every regressor is linear in z = (1, x). So the
    triangular factor of the weighted (z, y) gives the same coefficients as the units
    do. The result is z, y, and each row's cohort, period and treatment.
    """
    root = np.sqrt(relative_weights(panel))
    z, y = standardized(panel.x).T, panel.y - np.nanmean(panel.y)
    treated_now, blocks, keys = panel.treated_now, [], []
    for period in range(panel.n_periods):
        seen, treated = panel.observed[:, period], treated_now[:, period]
        if treated[seen].all():  # with nobody to compare, its effects are unidentified
            continue
        group = 2 * panel.cohort + treated
        for code in np.unique(group[seen]):
            units = seen & (group == code)
            data = np.column_stack([z[units], y[units, period]]) * root[units, None]
            blocks.append(np.linalg.qr(data, mode="r"))
            keys += [(code // 2, period, code % 2)] * len(blocks[-1])
    rows, (cohort, periods, is_treated) = np.concatenate(blocks), np.array(keys).T
    return rows[:, :-1], rows[:, -1], cohort, periods, is_treated == 1


def triple_difference(panel: Panel, first: int, controls: Bools) -> float:
    """(2.47): the cohort's coefficient in a regression of the change in the change."""
    if first < 2:
        return np.nan
    change = np.diff(panel.y[:, first - 2 : first + 1], n=2)[:, 0]
    treated = panel.cohort == first
    used = (treated | controls) & ~np.isnan(change)
    root = np.sqrt(relative_weights(panel))[used]
    regressors = np.column_stack([root, root * treated[used]])
    return float(_least_squares(root * change[used], regressors)[1])


def _least_squares(y: Floats, regressors: Floats) -> Floats:
    """A column that depends on those before it is left out, and gets NaN."""
    from linearmodels.iv import IV2SLS

    kept = _independent(regressors)
    coefficients = np.full(len(kept), np.nan)
    if kept.any():
        # Only the coefficients are read, and a perfect fit has no statistics.
        with np.errstate(all="ignore"):
            model: Any = IV2SLS(y, regressors[:, kept], None, None)
            coefficients[kept] = model.fit(cov_type="unadjusted").params
    return coefficients


def _independent(columns: Floats) -> Bools:
    """Gram and Schmidt's process, run twice on each column for accuracy."""
    basis = np.empty((min(columns.shape), len(columns)))
    kept, rank = np.zeros(columns.shape[1], dtype=bool), 0
    for number, column in enumerate(columns.T):
        rest = column - (basis[:rank] @ column) @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        length = np.linalg.norm(rest)
        if length > 1e-9 * max(float(np.linalg.norm(column)), 1.0):
            basis[rank], kept[number] = rest / length, True
            rank += 1
    return kept


# What each identity needs. A condition returns a clause if it fails, and else None.


Condition = Callable[[Analysis], str | None]


def common_timing(analysis: Analysis) -> str | None:
    number = len(analysis.panel.cohorts)
    return f"timing is staggered, with {number} cohorts" if number > 1 else None


def balanced(analysis: Analysis) -> str | None:
    panel = analysis.used_panel
    if panel.balanced:
        return None
    missing = counted(int(np.sum(panel.observed != panel.has_data)), "row")
    return f"the panel is unbalanced, with {missing} missing"


def lasting_treatment(analysis: Analysis) -> str | None:
    treated = analysis.panel.treated_now
    leaves = np.any(treated[:, 1:] < treated[:, :-1])
    return "some units leave treatment" if leaves else None


def fixed_doses(analysis: Analysis) -> str | None:
    return "doses change over time" if analysis.panel.dose_changes else None


def demeaned(analysis: Analysis) -> str | None:
    """The baseline is the plain mean of all the pre-treatment periods."""
    spec, record = analysis.spec, analysis.spec._transformation
    cohorts = analysis.panel.cohorts.tolist()
    whole = all(analysis.panel.window(first, spec) == range(first) for first in cohorts)
    is_mean = record.whole_window and not record.trend and not spec._seasonal
    if not is_mean and not (record.window == 1 and whole):
        return f"the fit uses rolling={spec.rolling}, not demean"
    if not whole:
        return "pre= or exclude_pre= leaves out some pre-treatment periods"
    return None


def equal_baseline(analysis: Analysis) -> str | None:
    learned = analysis.spec._learns_baseline
    return "the baseline is learned" if learned else None


def no_covariates(analysis: Analysis) -> str | None:
    panel = analysis.panel
    names = dict.fromkeys((*panel.x.names, *panel.ps.names))
    return f"the fit has covariates ({some(names, 3)})" if names else None


def no_varying(analysis: Analysis) -> str | None:
    names = analysis.spec.varying
    return f"the fit has varying controls ({some(names, 3)})" if names else None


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
        if panel.window(first, spec) != range(first - 2, first):
            return "the window is not the two periods before treatment (pre=2)"
        if panel.time[first] - panel.time[first - 2] != 2:
            return "the three periods are not consecutive"
    return None


def cells_share_units(analysis: Analysis) -> str | None:
    """The joint overall ATT is the weighted cells by definition."""
    if analysis.collapsed is None:
        return None
    panel = analysis.used_panel
    first = panel.cohorts[0]
    after = panel.observed[:, first:][:, panel.has_data[first:]]
    if np.any(after.any(axis=1) != after.all(axis=1)):
        return (
            "some units miss post-treatment periods, and overall=collapse averages "
            "each over the periods that it has"
        )
    if analysis.spec._estimator.learners:
        return "overall=collapse trains the learners anew on the post-treatment means"
    return None
