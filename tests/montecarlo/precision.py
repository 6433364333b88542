"""The root mean squared error and size of each baseline and of synthetic DiD, on real panels and where they lose."""

import copy

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.montecarlo.real_panels import NAMES, untreated
from tests.montecarlo.runner import percent, table

FORMULA = "y ~ treat | unit + period, gvar=cohort"
MODELS = {
    "`demean`": {},
    "`detrend`": {"rolling": "detrend"},
    "`longdiff`": {"rolling": "longdiff"},
    "Learned": {"baseline": "learned"},
}
SDID = "Synthetic DiD"
MOST_UNITS = 50
PLACEBO_DRAWS = 50  # Stata's default
POLICY_ODDS = 5
WITH_POLICIES = ("CPS wages", "CPS hours", "CPS unemployment", "Penn")
DESIGNS = {
    "1 treated, at random": (NAMES, 1, False),
    "10 treated, at random": (NAMES, 10, False),
    "10 treated, by policy": (WITH_POLICIES, 10, True),
}


def errors(data, truth, seed, models=MODELS):
    """Each estimator's error, and whether its 5% test rejects the true effect."""
    fits = {name: lw.fit(FORMULA, data, **options) for name, options in models.items()}
    fits[SDID] = lw.synthetic(fits["`demean`"], reps=PLACEBO_DRAWS, seed=seed)
    result = {}
    for name, fit in fits.items():
        low, high = fit.conf_int()
        result[f"{name} error"] = fit.att - truth
        result[f"{name} rejects"] = np.nan if np.isnan(low) else not low <= truth <= high
    return result


def false_law(seed, panel, treated, by_policy):
    """It starts in the last quarter of the periods. By policy, it is likelier where one real policy ever held."""
    rng, whole = np.random.default_rng(seed), untreated(panel)
    drawn = whole.take(rng.permutation(len(whole.y))[:MOST_UNITS])
    units, periods = drawn.y.shape
    odds = np.ones(units)
    if by_policy:
        odds[drawn.policies[:, rng.integers(drawn.policies.shape[1])]] = POLICY_ODDS
    first = np.full(units, periods)
    first[rng.choice(units, treated, replace=False, p=odds / odds.sum())] = periods - round(periods / 4)
    data = drawn.frame(first)
    return errors(data.assign(treat=data["cohort"].between(1, data["period"]).astype(int)), 0.0, seed)


def figures(results):
    """By estimator: the root mean squared error over demeaning's, and the share of rejections."""
    names = [column.removesuffix(" error") for column in results if column.endswith(" error")]
    rmse = np.sqrt((results[[f"{name} error" for name in names]] ** 2).mean()).to_numpy()
    size = results[[f"{name} rejects" for name in names]].mean().to_numpy()
    return pd.DataFrame({"ratio": rmse / rmse[0], "size": size}, index=names)


def cells(found):
    return [f"{each.ratio:.2f} ({percent(each.size, 0, 8)})" for each in found.itertuples()]


def fewer(run, divisor):
    """Every law needs a placebo error, and the real panels are pooled, so these tables take fewer draws."""
    run = copy.copy(run)
    run.panels = max(run.panels // divisor, 1)
    return run


def precision(run):
    """Pooled over the panels; then the ratio to demeaning of the learned baseline and synthetic DiD in each."""
    pooled, by_panel = [], {panel: [] for panel in NAMES}
    for design, (panels, treated, by_policy) in DESIGNS.items():
        found = {panel: figures(fewer(run, 10)(false_law, panel, treated, by_policy)) for panel in panels}
        ratio = np.exp(sum(np.log(each["ratio"]) for each in found.values()) / len(found))
        size = sum(each["size"] for each in found.values()) / len(found)
        against = f"{ratio['Learned'] / ratio[SDID]:.3f}"
        pooled.append([design, *cells(pd.DataFrame({"ratio": ratio, "size": size})), against])
        for panel, row in by_panel.items():
            ratios = found[panel]["ratio"] if panel in found else None
            row.append("" if ratios is None else f"{ratios['Learned']:.2f} / {ratios[SDID]:.2f}")
    first = table(["Design", *MODELS, SDID, "Learned over synthetic DiD"], pooled)
    second = table(["Learned / synthetic DiD", *DESIGNS], [[panel, *row] for panel, row in by_panel.items()])
    return f"{first}\n\n{second}"


WITH_TREND = MODELS | {"Learned, `detrend`": {"rolling": "detrend", "baseline": "learned"}}


def simulated(seed, noise, early):
    """Three treated units and 20 controls, over 12 + 4 periods. `early` is the effect one period before treatment."""
    data = lw.simulate.staggered({13: 3}, 20, 16, effect=2.0, errors=noise, seed=seed).data
    data["y"] += early * (data["period"] == data["cohort"] - 1)
    return errors(data, 2.0, seed, WITH_TREND)


def drifting(seed):
    """The same, with a trend that the treated have and no control has."""
    data = lw.simulate.staggered({13: 3}, 20, 16, effect=2.0, errors="ar1", seed=seed).data
    data["y"] += 0.3 * data["period"] * data["cohort"].notna()
    return errors(data, 2.0, seed, WITH_TREND)


def selected_on_trends(seed, scenario):
    sim = lw.simulate.unit_trends(scenario, seed=seed)
    return errors(sim.data, sim.att, seed, WITH_TREND)


def precision_limits(run):
    designs = {
        "Independent errors": (simulated, "iid", 0.0),
        "AR(1) errors": (simulated, "ar1", 0.0),
        "AR(1) errors, anticipation": (simulated, "ar1", 2.0),
        "AR(1) errors, the treated drift": (drifting,),
        "Unit trends (Table 3.2, scenario 1)": (selected_on_trends, 1),
    }
    rows = [[name, *cells(figures(fewer(run, 5)(*design)))] for name, design in designs.items()]
    return table(["Design", *WITH_TREND, SDID], rows)
