"""Two-way fixed effects and Wooldridge's (2021) pooled regression, both run by linearmodels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.least_squares import single_orthonormalizer
from ..formula import Spec
from ..inference.clusters import Clusters
from ..inference.effects import t_columns
from ..notes import Notes
from ..regressions import panel_ols
from ..transform.rows import relative_weights, standardized

_MOST_ENTRIES = 60_000_000  # of the regressors, which linearmodels holds densely and several times over
_FEW_CLUSTERS = 10


def two_way(panel: Panel, spec: Spec, by: str, notes: Notes) -> pd.DataFrame:
    """One treatment dummy; or one for each event time, against the last period before those left out."""
    if by == "overall":
        return _estimates(panel, spec, [panel.treated_now], [], np.ones((1, 1)), notes)
    panel = _without(panel, _after_first_spell(panel))
    ever, event = (panel.cohort < panel.n_periods)[:, None], _event_times(panel)
    times = np.unique(event[ever & panel.observed])
    base = times[times < -spec.exclude_pre][-1:].tolist()
    if not panel.n_never:  # event time is then a sum of unit and period effects
        base.append(times[0])
        notes.add(f"With no never-treated units, the twfe event study sets event time {times[0]} to zero as well.")
    times = np.setdiff1d(times, base)
    _check_size(panel, len(times))
    table = _estimates(panel, spec, [ever & (event == time) for time in times], [], np.eye(len(times)), notes)
    anchors = pd.DataFrame({"event_time": np.unique(base), "estimate": 0.0, "n_treated": 0})
    return pd.concat([table.assign(event_time=times), anchors]).sort_values("event_time")


def pooled_regression(panel: Panel, spec: Spec, by: str, notes: Notes) -> pd.DataFrame:
    """A dummy for each treated cohort and period, with the covariates by period and, centred, by dummy."""
    periods, ever = np.arange(panel.n_periods), (panel.cohort < panel.n_periods)[:, None]
    left_out = ever & (periods >= panel.cohort[:, None] - spec.exclude_pre) & (periods < panel.cohort[:, None])
    panel = _without(panel, left_out | _after_first_spell(panel))
    untreated = panel.observed & ~panel.treated_now
    panel = _without(panel, ~untreated.any(axis=0) | ~untreated.any(axis=1, keepdims=True))
    treated, x, weights = panel.observed & panel.treated_now, standardized(panel.x)[1:], relative_weights(panel)
    units, columns = np.nonzero(treated)
    cohort, period = np.divmod(np.unique(panel.cohort[units] * panel.n_periods + columns), panel.n_periods)
    _check_size(panel, len(cohort) * (1 + len(x)) + panel.n_periods * len(x))
    dummies = [treated & (panel.cohort == g)[:, None] & (periods == t) for g, t in zip(cohort, period, strict=True)]
    controls = [column[:, None] * (periods == t) for t in np.flatnonzero(untreated.any(axis=0))[1:] for column in x]
    controls += [column for dummy in dummies for column in _interactions(dummy, x, weights)]
    size = np.array([weights @ dummy.any(axis=1) for dummy in dummies])
    if by == "overall":  # equal within a cohort (3.30), cohorts by their shares (3.39)
        shares = np.bincount(panel.cohort, weights * treated.any(axis=1))[cohort] / np.bincount(cohort)[cohort]
        return _estimates(panel, spec, dummies, controls, shares[None] / shares.sum(), notes)
    event = panel.time[period] - panel.time[cohort]
    shares = (event == np.unique(event)[:, None]) * size
    table = _estimates(panel, spec, dummies, controls, shares / shares.sum(axis=1, keepdims=True), notes)
    return table.assign(event_time=np.unique(event))


def _interactions(dummy: Bools, x: Floats, weights: Floats) -> list[Floats]:
    """As in (2.21): only where the cell has more than K + 1 units, and less any that are collinear."""
    inside = dummy.any(axis=1)
    if not 0 < len(x) < inside.sum() - 1:
        return []
    centred = x - np.average(x, axis=1, weights=weights * inside)[:, None]
    z = np.vstack([np.ones(inside.sum()), centred[:, inside]])
    return [column[:, None] * dummy for column in centred[single_orthonormalizer(z @ z.T).diagonal()[1:] > 0]]


def _estimates(
    panel: Panel, spec: Spec, dummies: list[Bools], controls: list[Floats], combination: Floats, notes: Notes
) -> pd.DataFrame:
    """Combinations of the dummies' coefficients, with clustered errors and t(G - 1)."""
    regressors: dict[str, Any] = {str(number): column for number, column in enumerate([*dummies, *controls])}
    result, size = panel_ols(panel, spec, {name: 1.0 * column for name, column in regressors.items()}), len(dummies)
    estimate = combination @ result.params.to_numpy()[:size]
    variance = np.sum(combination @ result.cov.to_numpy()[:size, :size] * combination, axis=1)
    members = np.array([(dummy & panel.observed).any(axis=1) for dummy in dummies])
    treated, clusters, used = (combination > 0) @ members, Clusters(panel), panel.observed.any(axis=1)
    # A dummy fits a single cluster exactly, so a clustered error sees nothing of that cluster's shock.
    support = np.array([len(clusters.among(units)) for units in members])
    controls_only = used & (panel.cohort == panel.cohort[-1])
    blind = ((combination > 0) @ (support > 1) == 0) | (
        len(clusters.among(controls_only)) < 2 and len(panel.cohorts) == 1
    )
    if blind.any():
        notes.add(
            "twfe and pooled have clustered errors, which cannot see the variance of a single treated or control "
            "unit or cluster. Rows that rest on one have no standard error."
        )
    if ((combination[~blind] > 0) @ (support < _FEW_CLUSTERS)).any():
        notes.add(
            f"Some twfe or pooled coefficients rest on fewer than {_FEW_CLUSTERS} treated units or clusters, "
            "so their clustered errors tend to be too small."
        )
    se = np.sqrt(np.where(blind | (variance <= 0), np.nan, variance))
    df = np.where(np.isnan(se), np.nan, len(clusters.among(used)) - 1)
    return pd.DataFrame(t_columns(estimate, se, df, spec.level) | {"n_treated": treated.sum(axis=1)})


def _event_times(panel: Panel) -> Ints:
    return panel.time - panel.time[np.minimum(panel.cohort, panel.n_periods - 1)][:, None]


def _after_first_spell(panel: Panel) -> Bools:
    begun = np.arange(panel.n_periods) >= panel.cohort[:, None]
    return np.logical_or.accumulate(begun & ~panel.treated_now, axis=1)


def _without(panel: Panel, gone: Bools) -> Panel:
    return replace(panel, y=np.where(gone, np.nan, panel.y))


def _check_size(panel: Panel, regressors: int) -> None:
    if regressors * panel.y.size > _MOST_ENTRIES:
        raise EstimationError(f"Its {regressors:,} regressors on {panel.y.size:,} rows would take too much memory.")
