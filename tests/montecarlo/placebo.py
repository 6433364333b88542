"""Placebo laws on real panels, after Bertrand, Duflo and Mullainathan (2004).

Untreated units get false laws, so every rejection is a false one.
"""

import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import lwdid_formula as lw
from tests.montecarlo.real_panels import NAMES, untreated
from tests.montecarlo.runner import percent, table
from tests.montecarlo.size import pretrend_p

FORMULA = "y ~ 1 | unit + period, gvar=cohort"
COHORTS = [(1,), (3,), (10,), (1, 1, 1), (1, 8, 2), (20, 20, 1)]
STATE_COHORTS = [(1,), (2,), (3,), (10,), (1, 8, 2)]
DESIGNS = [
    *product(("random", "noisy"), (False, True), COHORTS),
    *product(("by state",), (False, True), STATE_COHORTS),
]
METHODS = ("adaptive", "ols", "cr2")
MOST_PERIODS, FEWEST_CONTROLS = 14, 5


@cache
def panels_for(assignment, weighted, cohorts):
    """Those with the weights or states that a design needs, and enough of them for its cohorts."""

    def serves(panel):
        if (weighted and panel.weights is None) or (assignment == "by state" and panel.state is None):
            return False
        holders = len(set(panel.state)) if assignment == "by state" else len(panel.y)
        return holders >= sum(cohorts) + FEWEST_CONTROLS

    return [name for name in NAMES if serves(untreated(name))]


def law(rng, name, assignment, cohorts):
    """Up to 50 or 100 units, or all the counties of a panel with states, over up to 14 periods."""
    panel = untreated(name)
    units, periods = panel.y.shape
    length = min(periods, MOST_PERIODS)
    start = rng.integers(periods - length + 1)
    drawn = np.arange(units) if assignment == "by state" else rng.permutation(units)[: rng.choice([50, 100])]
    panel = panel.take(drawn, slice(start, start + length))
    holder = np.unique(panel.state, return_inverse=True)[1] if assignment == "by state" else np.arange(len(drawn))
    chance = np.ones(holder.max() + 1)
    if assignment == "noisy":
        # Flipping signs makes the null true whoever is chosen, and leaves each unit its variance.
        deviations = panel.y - panel.y.mean(axis=0)
        chance = stats.rankdata(np.diff(deviations).var(axis=1)) ** 3
        panel = replace(panel, y=deviations * rng.choice([-1, 1], (len(drawn), 1)))
    treated = rng.permutation(rng.choice(len(chance), sum(cohorts), replace=False, p=chance / chance.sum()))
    first = np.full(len(chance), length)
    first[treated] = np.repeat(rng.choice(np.arange(length // 2, length), len(cohorts), replace=False), cohorts)
    return panel.frame(first[holder])


def one_law(seed, assignment, weighted, cohorts, methods=METHODS):
    names = panels_for(assignment, weighted, cohorts)
    data = law(np.random.default_rng(seed), names[seed % len(names)], assignment, cohorts)
    options = {"weights": "w" if weighted else None, "cluster": "state" if assignment == "by state" else None}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", lw.LwdidWarning)
        default = lw.fit(FORMULA, data, **options)
    figures = {"panel": seed % len(names), "estimate": default.att, "unwarned": default.pvalue < 0.05 and not raised}
    for vce in methods:
        stated = options | {"vce": vce} | ({"cluster": None} if vce == "ols" else {})
        fit = default if default.spec.vce == vce else lw.fit(FORMULA, data, **stated)
        half_length = fit.conf_int()[1] - fit.att
        figures |= {f"{vce} p": fit.pvalue, f"{vce} pre": pretrend_p(fit), f"{vce} half": half_length}
    return figures


@cache
def laws(run, design):
    return run(one_law, *design)


def label(assignment, weighted, cohorts):
    return [assignment, "yes" if weighted else "no", "+".join(map(str, cohorts))]


def rate(pvalues):
    return (pvalues.dropna() < 0.05).mean()


def placebo(run):
    rows = []
    for design in DESIGNS:
        results, noisy = laws(run, design), design[0] == "noisy"
        by_panel = results.groupby("panel")["adaptive p"].agg(rate)
        worst = f"{percent(by_panel.max())} ({panels_for(*design)[int(by_panel.idxmax())]})"
        att = percent(rate(results["adaptive p"]), *((0, 10) if noisy else (2, 8)))
        pre = percent(rate(results["adaptive pre"]), 0, 15 if noisy else 8)
        peers = [[percent(rate(results[f"{vce} {test}"])) for vce in METHODS[1:]] for test in ("p", "pre")]
        rows.append([*label(*design), worst, att, *peers[0], pre, *peers[1], percent(results["unwarned"].mean(), 0, 8)])
    tests = [f"{test}, `{vce}`" for test in ("ATT", "Pre-trends") for vce in METHODS]
    return table(["Laws", "Weights", "Cohorts", "Worst panel", *tests, "Default, unwarned"], rows)


def placebo_power(run):
    """In units of each panel's own spread of estimates. The effect is one that a z test finds 4 times in 5."""
    rows = []
    for design in DESIGNS:
        results = laws(run, design)
        spread = np.sqrt((results["estimate"] ** 2).groupby(results["panel"]).transform("mean"))
        shifted = (results["estimate"] + 2.8 * spread).abs()
        halves = pd.DataFrame({vce: results[f"{vce} half"] for vce in METHODS})
        lengths = [f"{length:.2f}" for length in halves.div(1.96 * spread, axis=0).median()]
        rows.append([*label(*design), *lengths, *map(percent, halves.lt(shifted, axis=0).mean())])
    figures = [f"{figure}, `{vce}`" for figure in ("Length", "Power") for vce in METHODS]
    return table(["Laws", "Weights", "Cohorts", *figures], rows)
