"""Whether the honest intervals cover when the violation lies on its bound, and whether `power` tells the truth."""

from dataclasses import replace

import numpy as np

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.diagnostics._honest_math import Frontier, relative_interval
from lwdid_formula.diagnostics.honest import long_differences
from lwdid_formula.inference.analysis import on_panel
from lwdid_formula.model.results import state_of
from tests.montecarlo.runner import Runner, percent, table

BEND, MOVE = 0.1, 1.0
STAGGERED = {"cohorts": {4: 80, 6: 80}, "never": 140, "periods": 7, "errors": "ar1"}
CASTLE = {"cohorts": {6: 1, 7: 13, 8: 4, 9: 2, 10: 1}, "never": 29, "periods": 11, "errors": "ar1"}
ONE_TREATED = {"cohorts": {20: 1}, "never": 38, "periods": 22, "errors": "ar1"}
SMALL = {"cohorts": {7: 15}, "never": 25, "periods": 8}
# Each is the arguments of `simulate.staggered`, and the fit's options.
COVERAGE_DESIGNS = {
    "200 v 200, 4 leads": ({"cohorts": {6: 200}, "never": 200, "periods": 7}, {}),
    "Staggered, 300 units, a covariate, `hc3`": (STAGGERED | {"confounding": 0.3}, {"vce": "hc3"}),
    "Staggered, 300 clusters, weights": (STAGGERED | {"cluster_size": 2}, {"cluster": "cluster", "weights": "w"}),
    "1 v 38, 18 leads": (ONE_TREATED, {}),
}
POWER_DESIGNS = {
    "1 v 38, 18 leads": (ONE_TREATED, {}),
    "Castle's cohorts": (CASTLE, {"overall": "joint"}),
    "15 v 25, `detrend`, `hc3`": (SMALL, {"rolling": "detrend", "vce": "hc3"}),
    "Staggered, 300 units, `notyet`": (STAGGERED, {"control": "notyet"}),
}


def fitted(seed, design, options):
    """With no effect, and weights from 1 to 3."""
    sim = lw.simulate.staggered(**design, effect=0.0, seed=seed)
    return lw.fit(sim.formula, sim.data.assign(w=1 + sim.data["unit"] % 3), **options)


def covered(seed, name):
    """The target is the mean of event times 0 and 1, and each violation is as large as its bound allows.

    Against the never treated, a violation adds itself to the event study and leaves the covariance as it is. So one fit
    serves them all, each with both signs.
    """
    design, options = COVERAGE_DESIGNS[name]
    fit = fitted(seed, design, options | {"rolling": "longdiff", "overall": "joint"})
    study = long_differences(fit, (0, 1), Notes()).study
    since = np.delete(np.arange(-study.n_leads, len(study.target) + 1), study.n_leads)

    def coverage(violation, interval):
        ends = [interval(replace(study, estimate=study.estimate + sign * violation)) for sign in (1, -1)]
        return np.mean([low <= 0 <= high for low, high in ends])

    return {
        # One move before treatment, and the same move in each period after it.
        "relative": coverage(MOVE * np.maximum(since, -1), lambda moved: relative_interval(moved, 1, 0.05)),
        "line": coverage(0.3 * since, lambda moved: Frontier(moved, 0.05).interval(0)),
        "curve": coverage(BEND / 2 * since**2, lambda moved: Frontier(moved, 0.05).interval(BEND)),
    }


def honest_coverage(run):
    rows = [[name, *(percent(rate, 94) for rate in run(covered, name).mean())] for name in COVERAGE_DESIGNS]
    return table(["Design", "Relative, M = 1", "Smooth, M = 0", f"Smooth, M = {BEND}"], rows)


def reported(seed, name):
    figures = lw.diagnostics.power(fitted(seed, *POWER_DESIGNS[name])).table
    return [*figures["effect"], *figures["drift"]]


def rejections(seed, name, effects, drifts):
    """An effect only shifts the ATT's interval, so one fit serves both signs of each. A drift is estimated anew."""
    fit = fitted(seed, *POWER_DESIGNS[name])
    analysis, (low, high) = state_of(fit).analysis, fit.conf_int()
    found = [np.mean([not low <= sign * effect <= high for sign in (1, -1)]) for effect in effects]
    panel = analysis.panel
    shape = np.outer(panel.cohort < panel.n_periods, panel.time ** (2 if fit.spec.rolling == "detrend" else 1))
    drifting = (on_panel(analysis, replace(panel, y=panel.y + drift * shape)) for drift in drifts)
    return found + [moved.pretrends.pvalue < 0.05 for moved in drifting]


def rates_at_the_reported_sizes(run, name, pilots=200):
    """The sizes are the root mean squares of those that `power` reports on other panels."""
    sizes = np.sqrt(np.mean(Runner(pilots)(reported, name).to_numpy() ** 2, axis=0)).round(6).tolist()
    return run(rejections, name, sizes[:2], sizes[2:]).mean()


def reported_power(run):
    aims, rows = (50, 80, 50, 80), []
    for name in POWER_DESIGNS:
        rates = rates_at_the_reported_sizes(run, name)
        rows.append([name, *(percent(rate, aim - 3, aim + 3) for rate, aim in zip(rates, aims, strict=True))])
    return table(["Design", "Effect, 50%", "Effect, 80%", "Drift, 50%", "Drift, 80%"], rows)
