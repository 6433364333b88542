"""`family=poisson` written out a cell at a time, from a long frame with unit, period, cohort and y."""

import numpy as np
import pandas as pd
from scipy import optimize

from tests.literal_adaptive import relative_variances


def wide(data, column):
    return data.pivot(index="unit", columns="period", values=column)


def baseline(y, exposure, periods, t):
    """m: the unit's exposure in t, times its rate over those of `periods` in which it is observed."""
    seen = exposure[periods].where(y[periods].notna())
    return exposure[t] * y[periods].sum(axis=1, min_count=1) / seen.sum(axis=1, min_count=1)


def cell(data, g, t, control="never", covariates=(), weights=None, exposure=None, region=None, longdiff=False):
    """A, C, the treated's total weight, and each unit's influence on A and on C."""
    units = data.groupby("unit").first()
    y = wide(data, "y")
    window = [s for s in y.columns if s < g][-1 if longdiff else 0 :]
    m = baseline(y, wide(data, exposure) if exposure else y * 0 + 1, [s for s in window if t >= g or s > t], t)
    never = units["cohort"].fillna(0) == 0
    seen = y[t].notna() & m.notna()
    treated = seen & (units["cohort"] == g)
    controls = seen & (never | ((units["cohort"] > max(g, t)) & (control == "notyet")))
    area = units[region] if region else pd.Series(0, units.index)
    shared = area.isin(area[treated]) & area.isin(area[controls])
    treated, controls = treated & shared, controls & shared
    x = np.c_[pd.get_dummies(area)[sorted(set(area[shared]))].to_numpy(float), units[list(covariates)]]
    w = units[weights] if weights else pd.Series(1.0, units.index)
    (x1, y1, m1, w1), (x0, y0, m0, w0) = (
        (x[side], y[t][side].to_numpy(), m[side].to_numpy(), w[side].to_numpy()) for side in (treated, controls)
    )

    def information(b):
        return (x0.T * (w0 * m0 * np.exp(x0 @ b))) @ x0

    b = optimize.root(
        lambda b: x0.T @ (w0 * (m0 * np.exp(x0 @ b) - y0)), np.zeros(x.shape[1]), jac=information, tol=1e-14
    ).x
    mean1, mean0, share = m1 * np.exp(x1 @ b), m0 * np.exp(x0 @ b), w1 / w1.sum()
    actual, counterfactual = share @ y1, share @ mean1
    on_actual, on_counterfactual = np.zeros((2, len(units)))
    on_actual[treated] = share * (y1 - mean1 * actual / counterfactual)
    on_counterfactual[controls] = w0 * (y0 - mean0) * (x0 @ np.linalg.solve(information(b), x1.T @ (share * mean1)))
    return {"A": actual, "C": counterfactual, "size": w1.sum(), "dA": on_actual, "dC": on_counterfactual}


def row(cells, shares, scale="log"):
    """The estimate of the row with these weights on these cells, and each unit's influence on it."""
    shares = np.asarray(shares) / np.sum(shares)
    a, c, on_a, on_c = (
        sum(s * each[key] for s, each in zip(shares, cells, strict=True)) for key in ("A", "C", "dA", "dC")
    )
    return (np.log(a / c), on_a / a - on_c / c) if scale == "log" else (a - c, on_a - on_c)


def adaptive_variance(data, g):
    """Of the level effect, for one cohort with one treated period, which is the last, in a balanced panel."""
    y, treated = wide(data, "y"), (data.groupby("unit")["cohort"].first() == g).to_numpy()
    m, after = y.drop(columns=g).mean(axis=1).to_numpy(), y[g].to_numpy()
    noise, size = y - np.outer(m / m.sum(), y.sum()), m / m.mean() + 0.02
    for side in (treated, ~treated):
        noise.loc[side, g] = after[side] - m[side] * after[side].sum() / m[side].sum()
    units = pd.DataFrame({"omega": size, "group": y.index, "cohort": np.where(treated, g, np.inf)}, y.index)
    v, residuals = (
        relative_variances(noise.stack().rename("y").reset_index(), units, of_counts=True),
        noise[g].to_numpy(),
    )
    q, h = np.zeros((2, len(y)))
    for side in (treated, ~treated):
        h[side] = size[side] / size[side].sum()
        q[side] = v[side] * (1 - 2 * h[side]) + h[side] ** 2 * v[side].sum()
    w = np.where(treated, 1 / treated.sum(), -m[treated].mean() / m[~treated].sum())
    hidden, visible = 1 - q / v > 0.03, q > 1e-6 * v
    shown = (w * residuals) ** 2 / np.where(hidden, 1, 1 - np.minimum(h, 0.03))
    ratio = (after[treated].sum() / m[treated].sum()) / (after[~treated].sum() / m[~treated].sum())
    scale = np.mean(residuals[visible] ** 2 / q[visible]) * np.where(treated, max(ratio, 1) ** 2, 1)
    parts, expected = shown + scale * w**2 * (v - q) * hidden, w**2 * np.where(hidden, q, v)
    lost = max(1 - ratio**2, 0) * expected[treated].sum() / expected[~treated].sum()
    return parts.sum() + lost * parts[~treated].sum()


def counts(cohorts, never, periods, seed=0, mean=6.0, ratio=0.7):
    """Overdispersed counts in units of very unequal size, with all that a model might use."""
    rng = np.random.default_rng(seed)
    cohort = np.repeat([*cohorts, 0], [*cohorts.values(), never])
    n = len(cohort)
    units = {"unit": np.arange(n), "cohort": cohort, "x": rng.normal(size=n), "w": rng.uniform(0.5, 3, n)}
    units |= {"region": np.arange(n) % 3, "state": np.arange(n) // 2, "size": mean * rng.lognormal(0, 0.8, n)}
    data = pd.DataFrame(units).merge(pd.DataFrame({"period": np.arange(1, periods + 1)}), how="cross")
    data["treat"] = ((data["cohort"] > 0) & (data["period"] >= data["cohort"])).astype(int)
    data["pop"], data["xt"] = rng.uniform(1, 2, len(data)), data["x"] + rng.normal(0, 0.3, len(data))
    expected = data["size"] * data["pop"] * np.exp(0.05 * data["period"] * (1 + data["x"])) * ratio ** data["treat"]
    return data.assign(y=rng.poisson(expected * rng.gamma(10, 0.1, len(data))).astype(float))
