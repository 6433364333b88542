"""The learned baseline, dated covariates and regions, written out a unit and a cell at a time."""

import numpy as np
import statsmodels.api as sm

from tests import literal


def residual(series, period, window, degree, seasons):
    """One unit's outcome less its fit on the whole window."""
    used = [t for t in window if not np.isnan(series[t])]
    if period > window[-1]:
        return literal.transformed(series, period, window, degree, seasons)
    if period not in used:
        return np.nan
    x = np.array(
        [[t**p for p in range(1, degree + 1)] + [t % seasons == s for s in range(seasons)] for t in used], float
    )
    y = np.array([series[t] for t in used])
    return (y - x @ np.linalg.lstsq(x, y, rcond=None)[0])[used.index(period)]


def recent(series, window, degree=0, seasons=1):
    """Z_1, Z_3 and Z_9 of one unit."""
    residuals = [residual(series, t, window, degree, seasons) for t in window]
    seen = [e for e in residuals if not np.isnan(e)] or [0.0]
    return [np.mean([e for e in residuals[-k:] if not np.isnan(e)] or seen[-1]) for k in (1, 3, 9)]


def cells(data, covariates=(), last=(), region=None, learned=False, weights=None, **options):
    """As `literal.cells`. Each cell also has `x`, its regressors with D second, and `recent`, the Z that it took."""
    degree, seasons = options.get("degree", 0), options.get("seasons", 1)
    y, units = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit").first()
    weight = np.ones(len(units)) if weights is None else units[weights].to_numpy()
    found, z = [], {}
    for plain in literal.cells(data, weights=weights, **options):
        g, inside, d = plain.cohort, plain.inside, plain.treated
        window = [t for t in y.columns if t < g]
        window = window[: len(window) - options.get("exclude_pre", 0)][-options.get("pre", 0) :]
        dated = data[data["period"] == window[-1]].set_index("unit")[list(last)].reindex(units.index)
        covariate = np.column_stack([units[list(covariates)], dated]).astype(float)
        if region:
            both = set(units[region][d]) & set(units[region][inside & ~d])
            inside = inside & units[region].isin(both).to_numpy()
            d = d & inside
        if inside.sum() < 3:
            continue
        scale = inside * np.sqrt(weight)
        x = literal.regressors(d, inside, covariate, weight)
        dummies = [(units[region] == name).to_numpy() for name in sorted(both)[1:]] if region else []
        x, taken = np.column_stack([x, *(scale * dummy for dummy in dummies)]), []
        if learned and plain.period >= g:
            if g not in z:
                z[g] = np.array([recent(row, window, degree, seasons) for row in y.to_dict("records")])
            most = (inside.sum() - x.shape[1]) // 5
            for column in z[g].T:
                wider = np.column_stack([x, scale * column])
                if len(taken) < most and np.linalg.matrix_rank(wider, tol=1e-7) == wider.shape[1]:
                    x, taken = wider, [*taken, column]
        solve = np.linalg.pinv(x)
        maker = np.diag(inside * 1.0) - x @ solve
        cell = literal.Cell(
            g, plain.period, plain.is_lead, plain.y * inside, solve[1], maker, inside, d, weight[d].sum()
        )
        cell.x, cell.recent, cell.covariates, cell.dummies = x, taken, covariate, dummies
        found.append(cell)
    return found


def weighted(cell, estimator):
    """An unweighted cell's estimate by ipw, ipwra or aipw. Regions enter both models, and Z the outcome's alone."""
    constants = np.column_stack([np.ones(len(cell.y)), *cell.dummies])
    ps = np.column_stack([constants, cell.covariates])[cell.inside]
    x = (constants if estimator == "ipw" else np.column_stack([constants, cell.covariates, *cell.recent]))[cell.inside]
    y, d = cell.y[cell.inside], cell.treated[cell.inside]
    odds = np.exp(ps @ sm.Logit(d * 1.0, ps).fit(disp=0, tol=1e-12).params)[~d]
    gaps = y - x @ sm.WLS(y[~d], x[~d], weights=1.0 if estimator == "aipw" else odds).fit().params
    return gaps[d].mean() - np.average(gaps[~d], weights=odds)
