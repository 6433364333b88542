"""The adaptive covariance and the period effects, written out with dense matrices and a general optimizer."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def units_and_groups(data, weights=None, cluster=None):
    """A row a unit, with its weight `omega`, its `cluster`, and its `group`: the cluster within the cohort."""
    units = data.groupby("unit").first().assign(cohort=lambda u: u["cohort"].fillna(np.inf))
    units = units.assign(omega=units[weights] if weights else 1.0, cluster=units[cluster] if cluster else units.index)
    return units.assign(group=units.groupby(["cohort", "cluster"]).ngroup())


def reliability(changes):
    """The share of the variance of log s that a chi-square would not give."""
    k, s = changes.shape[1], (changes**2).mean(axis=1) / (changes**2).mean()
    u = changes / np.sqrt(s + 0.02)[:, None]
    r = (u[:, 1:] * u[:, :-1]).mean() / (u**2).mean()
    correlations = np.eye(k) + r * (np.eye(k, k=1) + np.eye(k, k=-1))
    df = np.trace(correlations) ** 2 / np.trace(correlations @ correlations)
    return max(1 - special.polygamma(1, df / 2) / np.log(s + 0.02**2).var(ddof=1), 0)


def net_of(strata, values, units):
    """The groups' means of the deviations from each stratum's mean, scaled up to the variance that they had."""
    dummies = pd.get_dummies(strata).to_numpy(float)
    mean = pd.get_dummies(units["group"]).to_numpy(float).T * units["omega"].to_numpy()
    mean /= mean.sum(axis=1, keepdims=True)
    net = mean - mean @ dummies @ np.linalg.pinv(dummies)
    kept = np.sum(net**2, axis=1) / np.sum(mean**2, axis=1)
    return pd.DataFrame(net @ values.to_numpy()).div(np.sqrt(np.where(kept > 1e-9, kept, np.nan)), axis=0)


def correlation_between_regions(data, units):
    """Of the paths before treatment of a group's pieces. Each group counts once."""
    y = data.pivot(index="unit", columns="period", values="y")
    y = y.loc[:, y.columns < units["cohort"].min()]
    y = (y - y.groupby(units["region"]).transform("mean")).apply(lambda path: path - path.mean(), axis=1)
    found = expected = 0
    for _, group in units.groupby("group"):
        pieces = [piece for _, piece in group.groupby("region")]
        k = np.array([np.sqrt(1 - len(piece) / sum(units["region"] == piece["region"].iloc[0])) for piece in pieces])
        z = np.array([np.average(y.loc[piece.index], axis=0, weights=piece["omega"]) for piece in pieces]) / k[:, None]
        others = 1 - np.eye(len(pieces))
        found, expected = found + np.sum(others * (z @ z.T)) / np.sum(z**2), expected + k @ others @ k / len(k)
    return np.clip(found / expected, 0, 1) if expected else 1.0


def relative_variances(data, units, for_leads=False, dose=None, of_counts=False):
    """Under demeaning, in a balanced panel. A fixed `dose` is by unit, and takes one cohort."""
    y, first = data.pivot(index="unit", columns="period", values="y"), units["cohort"].min()
    if dose is not None:
        change = y.loc[:, y.columns >= first].mean(axis=1) - y.loc[:, y.columns < first].mean(axis=1)
        slope = np.polyfit(dose[dose > 0], change[dose > 0], 1, w=np.sqrt(units["omega"][dose > 0]))[0]
        y = y - slope * np.outer(dose, y.columns >= first)
    size, before = units.groupby("group")["omega"].sum(), y.loc[:, y.columns < first]
    changes, outcome = before.diff(axis=1).iloc[:, 1:], y.loc[:, y.columns >= first].mean(axis=1) - before.mean(axis=1)
    if "region" in units:
        changes = net_of(units["region"], changes, units)
        squares = net_of(units.groupby(["region", "cohort"]).ngroup(), outcome, units)[0] ** 2
    else:
        changes, outcome = (
            by_unit.mul(units["omega"], axis=0).groupby(units["group"]).sum().div(size, axis=0)
            for by_unit in (changes, outcome)
        )
        changes, outcome = changes - changes.mean(), outcome.groupby(units.groupby("group")["cohort"].first())
        n = outcome.transform("size")
        squares = (outcome.obj - outcome.transform("mean")) ** 2 * n / (n - 1)
    s, seen = (changes**2).mean(axis=1), squares.notna().to_numpy()
    x = np.column_stack([np.ones(len(s)), np.log(s / s.mean() + 0.02), np.log(size)])
    prior = np.array([changes.shape[1] / (changes.shape[1] + 4), 0])
    if for_leads:
        prior[0] = min(prior[0], 2 * reliability(changes.to_numpy()))
    if of_counts:
        prior[1] = 1 - prior[0]

    def loss(coefficients):
        log_v = x[seen] @ coefficients
        return np.sum(log_v + squares[seen] / np.exp(log_v)) / 2 + np.sum((coefficients[1:] - prior) ** 2) / 2 / 0.25**2

    return np.exp(x @ optimize.minimize(loss, np.zeros(3), method="BFGS", jac="3-point", tol=1e-10).x)


def loading_of(cell, units):
    """Units by groups. A treated group whose units have unequal `dose`s is loaded as the estimate weights them."""
    root = np.sqrt(units["omega"].to_numpy()) * cell.inside
    if "dose" in units:
        sums = units.assign(w2=cell.w**2, root2=root**2).groupby("group")
        mixed = cell.treated & (sums["dose"].transform("nunique") > 1)
        root = np.where(mixed, cell.w * np.sqrt(sums["root2"].transform("sum") / sums["w2"].transform("sum")), root)
    return pd.get_dummies(units["group"]).to_numpy(float) * root[:, None]


def leverage(cell, units):
    loading = loading_of(cell, units)
    return 1 - np.diag(np.linalg.pinv(loading) @ cell.maker @ loading)


def expected_squares(cell, units, v):
    """q, the groups' residuals, and their weights in the estimate.

    With a `region`, the `correlation` says how much of a group's variance is independent between its regions.
    """
    loading = loading_of(cell, units)
    mean = np.linalg.pinv(loading)
    errors = (loading * v) @ loading.T
    if "region" in units:
        units = units.assign(used=units["omega"] * cell.inside)
        group, piece = (units.groupby(keys)["used"].transform("sum") for keys in ("group", ["group", "region"]))
        same_region = np.equal.outer(*[units["region"].to_numpy()] * 2)
        share, r = (piece / group).fillna(0), units["correlation"]
        own = (1 - r) * (share * units["used"] / group).groupby(units["group"]).transform("sum")
        local = (own / (r + own)).fillna(0).to_numpy()
        errors = errors * (1 - local + local * same_region / share.where(share > 0, np.inf).to_numpy())
    residual = mean @ cell.maker
    return np.diag(residual @ errors @ residual.T), mean @ cell.residuals, cell.w @ loading


def second_term(found, units, v, unseen, v_of_leads=None):
    """S * (F F'), where `unseen(hidden share)` picks the groups whose variance is borrowed."""
    u, f = [], []
    for cell in found:
        q, residuals, weights = expected_squares(cell, units, v)
        u.append(np.where(q > 1e-6 * v, residuals / np.sqrt(np.abs(q) + 1e-300), np.nan))
        factor = v_of_leads / v if cell.is_lead and v_of_leads is not None else np.ones(1)
        f.append(weights * np.sqrt(np.maximum(v - q, 0) * factor / factor.mean()) * unseen(1 - q / v))
    return np.array([[np.nanmean(one * other) for other in u] for one in u]) * (np.array(f) @ np.array(f).T)


def covariance(found, units, v, v_of_leads):
    scores = []
    for cell in found:
        hidden = 1 - expected_squares(cell, units, v)[0] / v
        factor = 1 / np.sqrt(1 - np.where(hidden > 0.03, 0, np.clip(leverage(cell, units), 0, 0.03)))
        scores.append(
            (cell.w * cell.residuals * pd.Series(factor[units["group"]], units.index)).groupby(units["cluster"]).sum()
        )
    return np.array(scores) @ np.array(scores).T + second_term(
        found, units, v, lambda hidden: hidden > 0.03, v_of_leads
    )


def period_effects(data, covariates=(), weights=None):
    """Each row's period effect, from a regression of the untreated rows on unit dummies and periods by covariate."""
    periods = pd.get_dummies(data["period"]).to_numpy(float)
    by_period = np.hstack([periods, *(periods * data[[name]].to_numpy() for name in covariates)])
    x, untreated = np.hstack([by_period, pd.get_dummies(data["unit"])]), (data["treat"] == 0).to_numpy()
    root = untreated * (1.0 if weights is None else np.sqrt(data[weights].to_numpy()))
    return by_period @ np.linalg.lstsq(x * root[:, None], data["y"] * root, rcond=None)[0][: by_period.shape[1]]
