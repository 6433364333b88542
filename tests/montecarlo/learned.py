"""The size of the learned baseline's t test, under normal errors with any serial correlation."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

import lwdid_formula as lw
from lwdid_formula.inference.analysis import on_panel
from lwdid_formula.model.results import state_of
from tests.montecarlo.runner import percent, table

PERIODS = 16
ERRORS = ("independent", "AR(1), 0.8", "AR(1), -0.6", "random walk", "arbitrary")


@cache
def factor(errors):
    """A, such that a unit's errors are A times independent normal draws."""
    lag = np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS))
    if errors == "arbitrary":  # correlations of either sign, and a variance for each period
        rng = np.random.default_rng(0)
        return rng.normal(size=lag.shape) * rng.lognormal(size=(PERIODS, 1))
    rho = {"independent": 0.0, "AR(1), 0.8": 0.8, "AR(1), -0.6": -0.6, "random walk": 1.0}[errors]
    return np.tril(rho ** np.abs(lag))


@cache
def model(firsts, never, rolling):
    """A fit of the design, whose outcomes each draw replaces. That is quicker than a fit from a frame."""
    data = lw.simulate.staggered(dict.fromkeys(firsts, 1), never, PERIODS, seed=0).data
    return state_of(lw.fit("y ~ treat | unit + period, baseline=learned", data, rolling=rolling)).analysis


def rejections(seed, firsts, never, errors):
    """One unit is treated from each of `firsts`."""
    rng, units = np.random.default_rng(seed), len(firsts) + never
    y = rng.normal(size=(units, PERIODS)) @ factor(errors).T
    y += rng.normal(size=(units, 1)) + rng.normal(size=PERIODS)
    rejects = {}
    for rolling in ("demean", "detrend"):
        analysis = model(firsts, never, rolling)
        att = on_panel(analysis, replace(analysis.panel, y=y)).headline
        rejects[rolling] = abs(att.estimate[0] / att.se[0]) >= special.stdtrit(att.df[0], 0.975)
    return rejects


def learned(run):
    designs = {
        "1 treated, 22 controls": ((13,), 22, ERRORS),
        "1 treated, 7 controls": ((13,), 7, ["AR(1), 0.8"]),
        "1 + 1 + 1 treated, 22 controls": ((9, 11, 13), 22, ["AR(1), 0.8"]),
    }
    rows = []
    for name, (firsts, never, kinds) in designs.items():
        low = 4 if len(firsts) == 1 else 2.5  # the test is exact only with one cohort
        for errors in kinds:
            rates = run(rejections, firsts, never, errors).mean()
            rows.append([name, errors, *(percent(rate, low, 6) for rate in rates)])
    return table(["Units", "Errors", "`demean`", "`detrend`"], rows)
