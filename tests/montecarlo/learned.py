"""The size of the learned baseline's t test, under normal errors with any serial correlation."""

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.montecarlo.runner import percent, table

PERIODS = 16
ERRORS = ("independent", "AR(1), 0.8", "AR(1), -0.6", "random walk", "arbitrary")


def factor(errors):
    """A, such that a unit's errors are A times independent normal draws."""
    lag = np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS))
    if errors == "arbitrary":  # correlations of either sign, and a variance for each period
        rng = np.random.default_rng(0)
        return rng.normal(size=lag.shape) * rng.lognormal(size=(PERIODS, 1))
    rho = {"independent": 0.0, "AR(1), 0.8": 0.8, "AR(1), -0.6": -0.6, "random walk": 1.0}[errors]
    return np.tril(rho ** np.abs(lag))


def rejections(seed, cohorts, never, errors):
    rng = np.random.default_rng(seed)
    first = np.r_[np.repeat(list(cohorts), list(cohorts.values())), np.full(never, np.inf)]
    y = rng.normal(size=(len(first), PERIODS)) @ factor(errors).T
    y += rng.normal(size=(len(first), 1)) + rng.normal(size=PERIODS)
    unit, period = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "treat": period >= first[unit]})
    formula = "y ~ treat | unit + period, baseline=learned"
    return {rolling: lw.fit(formula, data, rolling=rolling).pvalue <= 0.05 for rolling in ("demean", "detrend")}


def learned(run):
    designs = {
        "1 treated, 22 controls": ({12: 1}, 22, ERRORS),
        "1 treated, 7 controls": ({12: 1}, 7, ["AR(1), 0.8"]),
        "1 + 1 + 1 treated, 22 controls": ({8: 1, 10: 1, 12: 1}, 22, ["AR(1), 0.8"]),
    }
    rows = []
    for name, (cohorts, never, kinds) in designs.items():
        low = 4 if len(cohorts) == 1 else 2.5  # the test is exact only with one cohort
        for errors in kinds:
            rates = run(rejections, cohorts, never, errors).mean()
            rows.append([name, errors, *(percent(rate, low, 6) for rate in rates)])
    return table(["Units", "Errors", "`demean`", "`detrend`"], rows)
