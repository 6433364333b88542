"""The method written out the slow way, a unit and a cell at a time, with dense matrices: the tests' yardstick."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass
class Cell:
    cohort: int
    period: int
    is_lead: bool
    y: np.ndarray  # these four are padded with zeros to every unit, and scaled by the root of the weight
    w: np.ndarray
    maker: np.ndarray
    inside: np.ndarray
    treated: np.ndarray
    size: float

    @property
    def estimate(self):
        return self.w @ self.y

    @property
    def residuals(self):
        return self.maker @ self.y

    @property
    def df(self):
        return round(np.trace(self.maker))


def transformed(series, period, window, degree, seasons):
    """One unit's outcome in one period less its least-squares fit, or NaN where that is not identified."""

    def basis(t):
        return [(t - window[-1]) ** power for power in range(1, degree + 1)] + [
            t % seasons == s for s in range(seasons)
        ]

    used = [t for t in window if (t > period or period > window[-1]) and not np.isnan(series[t])]
    if not used:
        return np.nan
    x, new = np.array([basis(t) for t in used], float), np.array(basis(period), float)
    if np.linalg.matrix_rank(np.vstack([x, new])) > np.linalg.matrix_rank(x):
        return np.nan
    return series[period] - new @ np.linalg.lstsq(x, [series[t] for t in used], rcond=None)[0]


def cells(data, covariates=(), degree=0, seasons=1, pre=None, exclude_pre=0, control="never", weights=None):
    """Every cell that can be estimated, from a frame with the columns of lw.simulate."""
    y = data.pivot(index="unit", columns="period", values="y")
    units = data.groupby("unit").first()
    first = units["cohort"].fillna(np.inf).to_numpy()
    weight = np.ones(len(units)) if weights is None else units[weights].to_numpy()
    found, histories = [], y.to_dict("records")
    for g in sorted(set(first) - {np.inf}):
        window = [t for t in y.columns if t < g]
        window = window[: len(window) - exclude_pre][-(pre or 0) :]
        for t in y.columns:
            later = [s for s in y.columns if s >= max(t, g)]
            controls = first > (later[min(exclude_pre, len(later) - 1)] if control == "notyet" else y.columns.max())
            outcome = np.array([transformed(row, t, window, degree, seasons) for row in histories])
            inside = ((first == g) | controls) & ~np.isnan(outcome)
            d = inside & (first == g)
            if d.any() and (inside & ~d).any() and inside.sum() >= 3:
                x = regressors(d, inside, units[list(covariates)].to_numpy(float), weight)
                solve = np.linalg.pinv(x)
                scaled = np.where(inside, outcome, 0) * np.sqrt(weight)
                maker = np.diag(inside * 1.0) - x @ solve
                found.append(Cell(int(g), t, t <= window[-1], scaled, solve[1], maker, inside, d, weight[d].sum()))
    return found


def regressors(d, inside, x, weight):
    """(2.21) when both arms exceed K + 1, and (3.18) otherwise."""
    columns = [np.ones(len(d)), d, *x.T]
    if min(d.sum(), (inside & ~d).sum()) > x.shape[1] + 1:
        columns += list(d * (x - weight[d] @ x[d] / weight[d].sum()).T)
    return np.column_stack(columns) * (inside * np.sqrt(weight))[:, None]


def combination(found, by, weight=None):
    """L, a row for each key."""
    frame = pd.DataFrame([(c.cohort, c.period, c.period - c.cohort, c.size) for c in found], columns=[*"gte", "size"])
    post = frame["e"] >= 0
    if by in ("overall", "cohort"):
        weight = np.ones(len(found[0].y)) if weight is None else weight
        entering = {
            g: np.any([c.treated for c in found if c.cohort == g <= c.period], axis=0) for g in frame["g"][post]
        }
        share = frame["g"].map({g: weight @ units for g, units in entering.items()})
        raw = (post * share / post.groupby(frame["g"]).transform("sum")).fillna(0)
    else:
        raw = frame["size"] * (post | (by in ("event", "cell")))
    key = {"cohort": frame["g"], "period": frame["t"], "event": frame["e"], "cell": frame.index}.get(by, 0 * frame["g"])
    rows = np.array([raw * (key == value) for value in sorted(set(key[raw > 0]))])
    return rows / rows.sum(axis=1, keepdims=True)


def collapsed(found):
    """The outcome and the treatment dummy of (3.46), from the unweighted cells of a balanced panel."""
    post = [cell for cell in found if cell.period >= cell.cohort]
    treated = np.any([cell.treated for cell in post], axis=0)
    y = np.zeros(len(treated))
    for g in {cell.cohort for cell in post}:
        own = [cell for cell in post if cell.cohort == g]
        mean = np.mean([cell.y for cell in own], axis=0)
        y += mean * np.where(own[0].treated, 1, own[0].size / treated.sum())
    return y, treated


def s_and_c(found):
    traces = np.array([[np.sum(c.maker * d.maker) for d in found] for c in found])
    e, w = np.array([c.residuals for c in found]), np.array([c.w for c in found])
    return np.divide(e @ e.T, traces, out=np.zeros(traces.shape), where=traces > 1e-6), w @ w.T


def residual_df(found, row):
    """nu_0: the fewest among the row's cells, unless they have over twice as many together."""
    used = [(cell, abs(weight) * np.linalg.norm(cell.w)) for cell, weight in zip(found, row, strict=True) if weight]
    parts = np.array([a * sum(b for other, b in used if other.cohort == cell.cohort) for cell, a in used])
    df, shares = np.array([cell.df for cell, _ in used]), parts / parts.sum()
    together = 1 / (shares @ (1 / np.maximum.outer(df, df)) @ shares)
    return np.interp(together / df.min(), [2, 3], [df.min(), together])


def classical(found, rows, moments=None):
    """L V L' and nu."""
    s, c = moments or s_and_c(found)
    v, k = rows @ (s * c) @ rows.T, len(rows)
    g = rows.T @ np.linalg.inv(v) @ rows
    nu0 = min(residual_df(found, row) for row in rows)
    one, two = c @ (g * s), (c * g) @ s
    return v, nu0 * k * (k + 1) / (np.trace(one @ one) + np.trace(two @ two))


def joint_headline(found):
    """The overall ATT as a weighted sum of the cells, its classical standard error, and its df."""
    row = combination(found, "overall")
    v, nu = classical(found, row)
    return row[0] @ [cell.estimate for cell in found], np.sqrt(v[0, 0]), nu


def pretrends(found):
    """The classical F statistic of all the leads, and its two df."""
    leads = [cell for cell in found if cell.is_lead]
    rows = combination(leads, "event")
    v, nu = classical(leads, rows)
    return f_statistic(rows @ [cell.estimate for cell in leads], v, nu), len(rows), nu - len(rows) + 1


def influence(found, vce, cluster=None):
    """P, cells by units or clusters."""
    rows = []
    for cell in found:
        n, h = cell.inside.sum(), cell.inside - np.diag(cell.maker)
        if vce == "cluster":
            g = len(set(cluster[cell.inside]))
            scale = np.sqrt(g / (g - 1) * (n - 1) / cell.df)
            rows.append(scale * pd.Series(cell.w * cell.residuals).groupby(cluster).sum())
        else:
            delta = np.minimum(4, n * h / (n - cell.df))
            power = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2, "hc4": delta}[vce]
            rows.append(cell.w * cell.residuals * np.sqrt((n / cell.df if vce == "hc1" else 1) / (1 - h) ** power))
    return np.array(rows)


def bell_mccaffrey(found, row, cluster):
    """The CR2 standard error of one row of L, and its df if each unit has one error common to the row's cells."""
    scores, columns = [], []
    for members in (cluster == code for code in set(cluster)):
        score, column = 0.0, np.zeros(len(cluster))
        for share, cell in zip(row, found, strict=True):
            g = members & cell.inside
            if share and g.any():
                values, vectors = np.linalg.eigh(cell.maker[np.ix_(g, g)])
                adjusted = share * (vectors / np.sqrt(values)) @ vectors.T @ cell.w[g]
                score += adjusted @ cell.residuals[g]
                column += cell.maker[:, g] @ adjusted
        scores.append(score)
        columns.append(column)
    b = np.array(columns) @ np.array(columns).T
    return np.linalg.norm(scores), np.trace(b) ** 2 / np.trace(b @ b)


def krishnamoorthy_yu(scores, group):
    inverse, k = np.linalg.inv(scores @ scores.T), len(scores)
    parts = [(scores[:, group == h] @ scores[:, group == h].T @ inverse, np.sum(group == h)) for h in set(group)]
    return k * (k + 1) / sum((np.trace(a @ a) + np.trace(a) ** 2) / (n - 1) for a, n in parts)


def f_statistic(b, v, nu):
    return b @ np.linalg.solve(v, b) * (nu - len(b) + 1) / (nu * len(b))
