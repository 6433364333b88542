"""Placebo laws on real panels, with region-by-period effects: a few large regions, and border pairs.

The panels have no maps, so units are neighbours if they share a state, or else if their outcomes have a similar level.
Where states set the laws, `pairs` joins counties of any two states, and `borders` those of neighbours in a ring.
"""

from dataclasses import replace
from itertools import product

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.placebo import MOST_PERIODS, panels_for, pretrend_p, rate
from tests.montecarlo.real_panels import untreated
from tests.montecarlo.runner import percent, table

FORMULA = "y ~ 1 | unit + region^period, gvar=cohort"
COHORTS = [(3,), (10,), (1, 8, 2)]
DESIGNS = [
    ("four", None),
    ("four", "state"),
    ("pairs", None),
    ("pairs", "region"),
    ("pairs", "state"),
    ("borders", "state"),
]
LARGE_REGIONS, MOST_UNITS, MOST_COUNTIES = 4, 100, 200


def neighbours(panel):
    """The units, in an order that keeps neighbours together."""
    return np.argsort(panel.y.mean(axis=1) if panel.state is None else panel.state, kind="stable")


def on_borders(state):
    """Counties in twos: the second half of each state's with the first half of the next state's."""
    halves = [np.array_split(np.flatnonzero(state == code), 2) for code in np.unique(state)]
    sides = zip(halves, halves[1:] + halves[:1], strict=True)
    return np.ravel([pair for (_, east), (west, _) in sides for pair in zip(east, west, strict=False)])


def draw(rng, panel, regions, by_state):
    """A sample of the panel, each unit's region, and who sets its law: the unit itself, or its state."""
    size = min(len(panel.y), MOST_COUNTIES if by_state else MOST_UNITS) // 2 * 2
    panel = panel.take(rng.permutation(len(panel.y))[:size])
    if regions == "four" or not by_state:  # otherwise the shuffle pairs counties across state lines
        panel = panel.take(neighbours(panel))
    if regions == "borders":
        panel = panel.take(on_borders(panel.state))
        size = len(panel.y)
    holder = np.unique(panel.state, return_inverse=True)[1] if by_state else np.arange(size)
    region = holder * LARGE_REGIONS // (holder.max() + 1) if regions == "four" else np.arange(size) // 2
    return panel, region, holder


def law(rng, name, regions, by_state, cohorts):
    """Each region also gets shocks as large as the units' own, which a correct test ignores."""
    panel = untreated(name)
    length = min(panel.y.shape[1], MOST_PERIODS)
    start = rng.integers(panel.y.shape[1] - length + 1)
    panel, region, holder = draw(rng, panel.take(slice(None), slice(start, start + length)), regions, by_state)
    if regions == "pairs" and not by_state:
        treated = 2 * rng.choice(region.max() + 1, sum(cohorts), replace=False) + rng.integers(2, size=sum(cohorts))
    else:
        treated = rng.choice(holder.max() + 1, sum(cohorts), replace=False)
    first = np.full(holder.max() + 1, length)
    first[treated] = np.repeat(rng.choice(np.arange(length // 2, length), len(cohorts), replace=False), cohorts)
    shocks = rng.normal(0, np.diff(panel.y).std(axis=0).mean(), (region.max() + 1, length))
    data = replace(panel, y=panel.y + shocks[region]).frame(first[holder])
    return data.assign(region=np.repeat(region, length))


def one_law(seed, regions, cluster, weighted):
    """The laws take the patterns of cohorts in turn, and the panels in turn."""
    by_state = cluster == "state"
    names = panels_for("by state" if by_state else "random", weighted, COHORTS[-1])
    turn, pattern = divmod(seed, len(COHORTS))
    data = law(np.random.default_rng(seed), names[turn % len(names)], regions, by_state, COHORTS[pattern])
    options = {"weights": "w" if weighted else None, "cluster": cluster}
    try:
        adaptive = lw.fit(FORMULA, data, vce="adaptive", **options)
    except lw.LwdidError:
        return {"pattern": pattern}
    usual = lw.fit(FORMULA, data, vce="cluster" if cluster else "ols", **options)
    return {"pattern": pattern, "adaptive p": adaptive.pvalue, "pre": pretrend_p(adaptive), "usual p": usual.pvalue}


def regions(run):
    rows = []
    for (layout, cluster), weighted in product(DESIGNS, (False, True)):
        results = run(one_law, layout, cluster, weighted)
        att, pre = percent(rate(results["adaptive p"]), 2, 8), percent(rate(results["pre"]), 0, 8)
        rows.append(
            [layout, cluster or "none", "yes" if weighted else "no", att, pre, percent(rate(results["usual p"]))]
        )
    header = ["Regions", "Clusters", "Weights", "ATT, `adaptive`", "Pre-trends, `adaptive`", "ATT, `ols` or `cluster`"]
    return table(header, rows)
