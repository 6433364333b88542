"""How often true nulls are rejected at the 5% level, and how often the warnings fire on sound data."""

from itertools import product

import numpy as np

import lwdid_formula as lw
from lwdid_formula.model.results import state_of
from tests.montecarlo.runner import percent, table

# Cohorts, never-treated units and periods.
SHAPES = {
    "one treated unit": ({7: 1}, 20, 10),
    "one-unit cohorts": ({5: 1, 7: 1, 9: 1}, 20, 10),
    "castle": ({6: 1, 7: 13, 8: 4, 9: 2, 10: 1}, 29, 11),
    "large cohorts": ({5: 40, 7: 40, 9: 40}, 40, 10),
    "three treated units": ({7: 3}, 30, 10),
    "10 v 60": ({7: 10}, 60, 10),
    "10 v 60, 17 leads": ({19: 10}, 60, 20),
    "3 cohorts of 10 v 10": ({5: 10, 7: 10, 9: 10}, 10, 10),
    "3 cohorts of 10 v 30": ({5: 10, 7: 10, 9: 10}, 30, 10),
}
SMALL_SAMPLES = list(SHAPES)[:4]
DRIFT = 0.2
NORMAL_ERRORS = {
    "iid": {},
    "walk": {"errors": "walk"},
    "ar1, 10% missing": {"errors": "ar1", "missing": 0.1, "period_sd": 0},
    "ar1, treated spread x2": {"errors": "ar1", "treated_sd": 2},
}


def fitted(seed, shape, design, options):
    """A fit to a panel without effects. A treated unit that lost all its pre- or post-periods is drawn again."""
    try:
        sim = lw.simulate.staggered(*SHAPES[shape], effect=0.0, seed=seed, **design)
        return lw.fit(sim.formula, sim.data, **options)
    except lw.LwdidError:
        if not design.get("missing"):
            raise
        return fitted(seed + 2**32, shape, design, options)


def pretrend_p(fit, **arguments):
    try:
        return fit.pretrends(**arguments).pvalue
    except lw.EstimationError:
        return np.nan


def pvalues(seed, shape, design, options):
    fit = fitted(seed, shape, design, {"overall": "joint"} | options)
    events = fit.effects("event")
    by_event = {time: p for time, p in zip(events["event_time"], events["p_value"], strict=True) if p >= 0}
    return {"headline": fit.pvalue, "pretrends": pretrend_p(fit)} | by_event


def rejects(pvalue):
    return np.nan if np.isnan(pvalue) else pvalue < 0.05


def rejections(seed, shape, design, options):
    return {name: rejects(p) for name, p in pvalues(seed, shape, design, options).items()}


def rates(results, low, high, pretrend_low):
    """The headline, the mean, least and greatest over event times, and the pre-trend test."""
    mean = results.mean()
    events = mean.drop(["headline", "pretrends"])
    extremes = f"{percent(events.min(), low, high)} to {percent(events.max(), low, high)}"
    return [
        percent(mean["headline"], low, high),
        percent(events.mean(), low, high),
        extremes,
        percent(mean["pretrends"], pretrend_low, high),
    ]


RATES = ["ATT", "Event times", "Each event time", "Pre-trends"]


def classical(run):
    rows = []
    for shape, missing, control, errors in product(
        SMALL_SAMPLES, (0, 0.1), ("never", "notyet"), ("iid", "ar1", "walk")
    ):
        if control == "notyet" and len(SHAPES[shape][0]) == 1:
            continue  # with one cohort the two control groups are the same
        results = run(rejections, shape, {"errors": errors, "missing": missing}, {"control": control})
        rows.append([shape, f"{missing:.0%}", control, errors, *rates(results, 3.5, 6.5, 2)])
    for shape, missing in product(SMALL_SAMPLES, (0, 0.1)):
        options = {"control": "notyet", "rolling": "detrend", "unbalanced": "adjust"}
        results = run(rejections, shape, {"errors": "ar1", "missing": missing}, options)
        rows.append([f"{shape}, detrended, adjusted", f"{missing:.0%}", "notyet", "ar1", *rates(results, 3.5, 6.5, 2)])
    return table(["Design", "Missing", "Controls", "Errors", *RATES], rows)


def robust(run):
    rows = []
    for shape in ("10 v 60", "10 v 60, 17 leads", "3 cohorts of 10 v 10", "3 cohorts of 10 v 30", "large cohorts"):
        spreads = (1, 2) if shape != "large cohorts" else (2,)
        cases = [(f"treated spread x{sd}", {"treated_sd": sd}, vce) for sd in spreads for vce in ("hc1", "hc3", "cr2")]
        cases.append(("treated spread x2", {"treated_sd": 2}, "ols"))
        if shape != "large cohorts":
            cases += [("clusters of 4", {"cluster_size": 4}, vce) for vce in ("cluster", "cr2")]
        for name, design, vce in cases:
            options = {"vce": vce, "control": "notyet", "cluster": "cluster" if "cluster_size" in design else None}
            results = run(rejections, shape, design | {"errors": "ar1"}, options)
            rows.append([shape, name, vce, *rates(results, 0, 8.5, 0)])
    for name, design, vce in (
        ("treated spread x2", {"treated_sd": 2}, "hc3"),
        ("clusters of 4", {"cluster_size": 4}, "cr2"),
    ):
        options = {"vce": vce, "cluster": "cluster" if vce == "cr2" else None}
        results = run(rejections, "3 cohorts of 10 v 30", design | {"errors": "ar1", "missing": 0.1}, options)
        rows.append(["3 cohorts of 10 v 30, 10% missing", name, vce, *rates(results, 0, 8.5, 0)])
    return table(["Design", "Errors", "`vce`", *RATES], rows)


def beside_the_default(seed, shape, design):
    """The adaptive tests, and whether the default fit warns that they disagree with it."""
    warned = state_of(fitted(seed, shape, design, {})).notes.has("adaptive-disagrees")
    return rejections(seed, shape, design, {"vce": "adaptive"}) | {"warned": warned}


def adaptive(run):
    rows = []
    for shape, (name, design) in product([*SMALL_SAMPLES, "three treated units", "10 v 60"], NORMAL_ERRORS.items()):
        results = run(beside_the_default, shape, design)
        sound = "treated_sd" not in design
        warned = percent(results.pop("warned").mean(), 0, 10 if sound else 100)
        rows.append([shape, name, *rates(results, 2, 8, 1.5), warned])
    return table(["Design", "Errors", *RATES, "Default warns"], rows)


def drifting(seed, shape, errors):
    fit = fitted(seed, shape, {"errors": errors, "drift": DRIFT}, {})
    return {"leads": rejects(pretrend_p(fit)), "slopes": rejects(pretrend_p(fit, slopes=True))}


def level(seed, shape, errors):
    return {"slopes": rejects(pretrend_p(fitted(seed, shape, {"errors": errors}, {}), slopes=True))}


def power(run):
    rows = [
        [
            shape,
            errors,
            *map(percent, run(drifting, shape, errors).mean()),
            percent(run(level, shape, errors).mean().iloc[0], 2, 6.5),
        ]
        for shape, errors in product(SMALL_SAMPLES, ("iid", "walk"))
    ]
    return table(["Design", "Errors", "Power, leads", "Power, slopes", "Size, slopes"], rows)


WARNINGS = ("collapsed-error", "leak", "attrition")


def warned(seed, shape, missing, shocks):
    """The default fit. `shocks` is the standard deviation of the period effects; the errors' is 1."""
    sim = lw.simulate.staggered(*SHAPES[shape], effect=0.0, missing=missing, period_sd=shocks, seed=seed)
    try:
        fit = lw.fit(sim.formula, sim.data)
    except lw.LwdidError:
        return {}
    said = {code: state_of(fit).notes.has(code) for code in WARNINGS}
    return said | {"rejects": fit.pvalue < 0.05}


def warnings(run):
    rows = []
    for shape, (missing, shocks) in product(
        SMALL_SAMPLES, [(0, 0), (0, 0.25), (0, 1), (0.1, 0), (0.1, 0.25), (0.1, 1)]
    ):
        mean = run(warned, shape, missing, shocks).mean()
        rows.append(
            [shape, f"{missing:.0%}", shocks, *map(percent, mean[list(WARNINGS)]), percent(mean["rejects"], 3.5, 6.5)]
        )
    header = [
        "Design",
        "Missing",
        "Period effects' SD",
        "Collapsed v joint",
        "Leak",
        "Attrition",
        "Default ATT's size",
    ]
    return table(header, rows)
