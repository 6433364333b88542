"""Two-way fixed effects and Wooldridge's (2021) pooled regression, by linearmodels.

Vectors here have an entry for each observed row of the panel, in the order of
`np.nonzero(panel.observed)`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.effects import t_columns
from ..inference.vcov.clusters import Clusters
from ..transform.rows import relative_weights, standardized
from .two_way import FixedEffects, controls_of, dummies, panel_ols

# of a dense matrix, of which linearmodels makes several copies
_MOST_ENTRIES = 30_000_000
_FEW_CLUSTERS = 10


def two_way(panel: Panel, spec: Spec, by: str, notes: Notes) -> pd.DataFrame:
    """One treatment dummy, or one for each event time but the reference period."""
    if by == "overall":
        row = np.where(panel.treated_now[panel.observed], 0, -1)
        return _estimates(panel, spec, row, row, None, notes)
    panel = _without(panel, _after_first_spell(panel))
    unit, period = np.nonzero(panel.observed)
    ever = panel.cohort[unit] < panel.n_periods
    event = _event_time(panel, panel.cohort[unit], period)
    times = np.unique(event[ever])
    base = times[times < -spec.exclude_pre][-1:].tolist()
    if not panel.n_never:  # event time is then a sum of unit and period effects
        base.append(times[0])
        notes.add(
            "second-reference",
            "With no never-treated units, the twfe event study sets event time "
            f"{times[0]} to zero as well.",
        )
    times, row = _numbered(event, ever & ~np.isin(event, base))
    anchors = pd.DataFrame(
        {"event_time": np.unique(base), "estimate": 0.0, "n_treated": 0}
    )
    table = _estimates(panel, spec, row, row, None, notes).assign(event_time=times)
    return pd.concat([table, anchors]).sort_values("event_time")


def pooled_regression(panel: Panel, spec: Spec, by: str, notes: Notes) -> pd.DataFrame:
    """The regression with a dummy for each treated cohort and period.

    The covariates enter by period and, centred, by dummy. The dummies are recombined so
    that each average wanted is itself a coefficient.
    """
    panel = _identified(panel, spec)
    unit, period = np.nonzero(panel.observed)
    treated, weight = panel.treated_now[unit, period], relative_weights(panel)
    codes, cell = _numbered(panel.cohort[unit] * panel.n_periods + period, treated)
    cohort, column = np.divmod(codes, panel.n_periods)
    cells = dummies(cell)
    if by == "overall":  # equal within a cohort (3.30), cohorts by their shares (3.39)
        entering = np.unique(unit[treated])
        key = np.zeros_like(cohort)
        share = (
            np.bincount(panel.cohort[entering], weight[entering])[cohort]
            / np.bincount(cohort)[cohort]
        )
    else:
        key, share = _event_time(panel, cohort, column), cells.T @ weight[unit]
    keys, row = np.unique(key, return_inverse=True)
    others = scipy.sparse.hstack(
        [cells @ _deviations(row, share), *_covariate_terms(panel, cells)]
    )
    table = _estimates(
        panel, spec, np.where(treated, row[cell], -1), cell, others, notes
    )
    return table if by == "overall" else table.assign(event_time=keys)


def _identified(panel: Panel, spec: Spec) -> Panel:
    """Without exclude_pre's periods, and periods or units with nothing untreated."""
    periods, cohort = np.arange(panel.n_periods), panel.cohort[:, None]
    responds = panel.calendar.shift(cohort, -spec.exclude_pre)
    left_out = (periods >= responds) & (periods < cohort)
    panel = _without(panel, left_out | _after_first_spell(panel))
    untreated = panel.observed & ~panel.treated_now
    panel = _without(panel, ~np.outer(untreated.any(axis=1), untreated.any(axis=0)))
    if not np.any(panel.observed & panel.treated_now):
        raise EstimationError(
            "No treated observation has an untreated one in both its unit and its "
            "period."
        )
    return panel


def _deviations(row: Ints, share: Floats) -> Any:
    """A basis of the cell effects with mean 0 in every row: (cells, contrasts)."""
    first = np.unique(row, return_index=True)[1]
    contrasts = dummies(np.arange(len(row))) - dummies(first[row], len(row)).T * (
        share / share[first[row]]
    )
    return scipy.sparse.csc_array(contrasts)[
        :, np.setdiff1d(np.arange(len(row)), first)
    ]


def _covariate_terms(panel: Panel, cells: Any) -> list[Any]:
    """As in (2.21), only a cell with more than K + 1 units has its own slopes."""
    unit, period = np.nonzero(panel.observed)
    weight, terms = relative_weights(panel)[unit], []
    large = cells[:, np.flatnonzero(cells.sum(axis=0) > len(panel.x.names) + 1)]
    for x in standardized(panel.x)[1:, unit]:
        centred = x - large @ (large.T @ (weight * x) / (large.T @ weight))
        terms += [dummies(period) * x[:, None], large * centred[:, None]]
    return terms


def _estimates(
    panel: Panel, spec: Spec, row: Ints, cell: Ints, others: Any, notes: Notes
) -> pd.DataFrame:
    """The coefficient on each `row`'s dummy, with clustered errors and t(G - 1).

    The small-sample factor of TWFE is fixest's. That of the pooled regression is
    linearmodels', which counts every regressor and none of the fixed effects.
    """
    size, extra = int(row.max()) + 1, None
    if (
        max(size * len(row), 0 if others is None else others.shape[1] ** 2)
        > _MOST_ENTRIES
    ):
        raise EstimationError(
            f"It has too many regressors for memory, on {len(row):,} rows."
        )
    panel = panel.with_slopes(0)
    controls = [grid[panel.observed] for grid in controls_of(panel).values()]
    columns = np.column_stack(
        [panel.y[panel.observed], dummies(row).toarray(), *controls]
    )
    if others is not None:
        columns, extra = _partialled(columns, others, panel)
    grids = np.full((columns.shape[1], *panel.y.shape), np.nan)
    grids[:, panel.observed] = columns.T
    regressors = {str(number): grid for number, grid in enumerate(grids[1:])}
    result = panel_ols(replace(panel, y=grids[0]), spec, regressors, extra)
    variance = np.diag(result.cov)[:size]
    n_treated, n_clusters, blind = _support(panel, row, cell, notes)
    rounding = (1e-13 * np.nanmax(np.abs(panel.y))) ** 2
    se = np.sqrt(np.where(blind | (variance <= rounding), np.nan, variance))
    df = np.where(np.isnan(se), np.nan, n_clusters - 1)
    return pd.DataFrame(
        t_columns(result.params.to_numpy()[:size], se, df, spec.level)
        | {"n_treated": n_treated}
    )


def _partialled(columns: Floats, others: Any, panel: Panel) -> tuple[Floats, int]:
    """The residuals from `others` and the fixed effects, and the rank of `others`.

    Those regressors are hundreds, and sparse. linearmodels would hold them densely, and
    take many times as long.
    """
    if not others.shape[1]:
        return columns, 0
    effects, x = FixedEffects(panel), scipy.sparse.csr_array(others)
    within, largest = effects.residuals(columns), (x * x * effects.weight).sum(axis=0)
    inverse, rank = scipy.linalg.pinvh(
        effects.products(x), atol=1e-11 * largest.max(), return_rank=True
    )
    fitted = x @ (inverse @ (x.T @ (effects.weight * within)))
    residuals = within - effects.residuals(fitted)
    if np.any(np.linalg.norm(residuals[:, 1:], axis=0) < 1e-6):
        raise EstimationError(
            "The covariates and fixed effects leave an effect unidentified."
        )
    return residuals, int(rank)


def _support(
    panel: Panel, row: Ints, cell: Ints, notes: Notes
) -> tuple[Ints, int, Bools]:
    """Each row's treated units, the clusters, and the rows that rest on just one."""
    unit = np.nonzero(panel.observed)[0]
    rows = pd.DataFrame(
        {"row": row, "cell": cell, "unit": unit, "cluster": Clusters(panel).code[unit]}
    )
    treated = rows[row >= 0]
    # A dummy fits a single cluster exactly, and so leaves it no residual.
    clusters = (
        treated.groupby(["row", "cell"])["cluster"]
        .nunique()
        .groupby("row")
        .agg(["min", "max"])
    )
    n_control = rows["cluster"][panel.cohort[unit] == panel.cohort[-1]].nunique()
    blind = (clusters["max"] < 2).to_numpy() | (
        n_control < 2 and len(np.unique(panel.cohort)) == 2
    )
    if blind.any():
        notes.add(
            "single-cluster",
            "twfe and pooled have clustered errors, which cannot see the variance of "
            "a single treated or control unit or cluster. Rows that rest on one have "
            "no standard error.",
        )
    if np.any(np.minimum(clusters["min"][~blind], n_control) < _FEW_CLUSTERS):
        notes.add(
            "few-clusters",
            f"Some twfe or pooled coefficients rest on fewer than {_FEW_CLUSTERS} "
            "treated or control units or clusters, so their clustered errors tend to "
            "be too small.",
        )
    return (
        treated.groupby("row")["unit"].nunique().to_numpy(),
        rows["cluster"].nunique(),
        blind,
    )


def _numbered(values: Ints, wanted: Bools) -> tuple[Ints, Ints]:
    """The distinct values where wanted, and each entry's number among them, or -1."""
    distinct = np.unique(values[wanted])
    return distinct, np.where(wanted, np.searchsorted(distinct, values), -1)


def _event_time(panel: Panel, cohort: Ints, period: Ints) -> Ints:
    return panel.time[period] - panel.time[np.minimum(cohort, panel.n_periods - 1)]


def _after_first_spell(panel: Panel) -> Bools:
    begun = np.arange(panel.n_periods) >= panel.cohort[:, None]
    return np.logical_or.accumulate(begun & ~panel.treated_now, axis=1)


def _without(panel: Panel, gone: Bools) -> Panel:
    return replace(panel, y=np.where(gone, np.nan, panel.y))
