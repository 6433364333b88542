"""varying() the slow way: one dense regression on the untreated rows, and every estimate as weights on all the rows."""

import numpy as np
import pandas as pd
import scipy

from tests import literal


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def first_stage(data, terms, covariates=(), degree=0, weights=None, exclude_pre=0, region=None):
    """B, such that the slopes are B y; the residuals; and the terms net of the other regressors."""
    used = ~(data["period"] >= data["cohort"] - exclude_pre).to_numpy()
    unit, period = dummies(data["unit"]), dummies(data["period"])
    others = [unit * data[["period"]].to_numpy() ** power for power in range(degree + 1)]
    others += [period, *(period * data[[name]].to_numpy() for name in covariates)]
    if region:
        others.append(dummies(data[region] * 1000 + data["period"]))
    root = np.sqrt(data[weights].to_numpy() if weights else 1.0) * used
    others, x = np.hstack(others) * root[:, None], data[list(terms)].to_numpy() * root[:, None]
    maker = np.eye(len(data)) - others @ np.linalg.pinv(others, rcond=1e-10)
    net = maker @ x
    b = np.linalg.pinv(net) * root
    residuals = (maker @ (data["y"].to_numpy() * root) - net @ b @ data["y"].to_numpy()) / np.where(used, root, 1)
    return b, residuals, net


def net_cells(data, terms, **options):
    """The slopes, the cells of the outcome net of them, and D: each cell's estimate for each term."""
    stage = {key: options[key] for key in ("covariates", "degree", "weights", "exclude_pre") if key in options}
    slopes = first_stage(data, terms, **stage)[0] @ data["y"].to_numpy()
    found = literal.cells(data.assign(y=data["y"] - data[list(terms)] @ slopes), **options)
    responses = [[cell.estimate for cell in literal.cells(data.assign(y=data[name]), **options)] for name in terms]
    return slopes, found, np.array(responses).T


def influence_on_slopes(data, terms, cluster="unit", plain=False, **options):
    """(slopes, clusters): B_g r_g, with r_g scaled by (I - H_gg)^(-1/2) unless plain."""
    b, residuals, net = first_stage(data, terms, **options)
    root = np.sqrt(data[options["weights"]].to_numpy()) if options.get("weights") else np.ones(len(data))
    hat, columns = net @ np.linalg.pinv(net), []
    for rows in data.groupby(cluster).indices.values():
        scale = np.eye(len(rows))
        if not plain:
            scale = np.linalg.inv(scipy.linalg.sqrtm(scale - hat[np.ix_(rows, rows)])).real
        columns.append((b[:, rows] / root[rows]) @ scale @ (root * residuals)[rows])
    return np.array(columns).T


def two_stage(data, terms, weights=None):
    """Gardner's (2022) estimate."""
    x = np.hstack([data[list(terms)], dummies(data["unit"]), dummies(data["period"])])
    w, treated = data[weights].to_numpy() if weights else np.ones(len(data)), data["treat"].to_numpy() == 1
    root = np.sqrt(w) * ~treated
    fitted = x @ np.linalg.lstsq(x * root[:, None], data["y"] * root, rcond=None)[0]
    return np.average(data["y"] - fitted, weights=w * treated)
