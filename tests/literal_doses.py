"""The cells of dose(x), written out a unit at a time with dense matrices. The rest is `tests.literal`'s."""

import numpy as np
import pandas as pd

from tests import literal
from tests.designs import panel


def dosed(cohorts, never, periods, seed=0, rising=False, **options):
    """A panel with a log-normal `exposure`, its dose `d`, and `state` and `area` for clusters and regions."""
    data = panel(cohorts, never, periods, seed, **options)
    rng, unit = np.random.default_rng([seed, 2]), data["unit"]
    exposure = rng.lognormal(0, 0.6, unit.max() + 1)[unit]
    steps = rng.integers(1, 4, unit.max() + 1)[unit]
    d = data["treat"] * exposure * (1 + rising * (data["period"] - data["cohort"].fillna(0) >= steps))
    return data.assign(exposure=exposure, d=d, y=data["y"] + d / 2, state=unit % 7, area=unit % 3)


def cells(data, covariates=(), degree=0, control="never", weights=None, region=None):
    y, doses = (data.pivot(index="unit", columns="period", values=name) for name in ("y", "d"))
    units = data.groupby("unit").first()
    first = units["cohort"].fillna(np.inf).to_numpy()
    root = np.ones(len(units)) if weights is None else np.sqrt(units[weights].to_numpy())
    area = np.zeros(len(units)) if region is None else units[region].to_numpy()
    found, histories = [], y.to_dict("records")
    for g in sorted(set(first) - {np.inf}):
        window = [t for t in y.columns if t < g]
        for t in y.columns:
            controls = first > (max(t, g) if control == "notyet" else y.columns.max())
            outcome = np.array([literal.transformed(row, t, window, degree, 1) for row in histories])
            inside = ((first == g) | controls) & ~np.isnan(outcome)
            dose = np.where(inside & (first == g), doses.loc[:, max(t, g) :].bfill(axis=1).iloc[:, 0], 0)
            inside &= pd.Series(np.where(inside, dose, np.nan)).groupby(area).transform("nunique").to_numpy() > 1
            if inside.sum() >= 3:
                x = np.column_stack([dose, pd.get_dummies(area), units[list(covariates)]]) * (inside * root)[:, None]
                solve, treated = np.linalg.pinv(x), inside & (first == g)
                scaled, maker = np.where(inside, outcome, 0) * root, np.diag(inside * 1.0) - x @ solve
                size = root[treated] @ root[treated]
                found.append(literal.Cell(int(g), t, t < g, scaled, solve[0], maker, inside, treated, size))
    return found
