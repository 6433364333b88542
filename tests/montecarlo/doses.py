"""False doses, in simulated panels of ten units and in real panels. Every rejection is a false one."""

from itertools import product

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.placebo import law, panels_for, rate
from tests.montecarlo.real_panels import untreated
from tests.montecarlo.runner import percent, table
from tests.montecarlo.size import pretrend_p

FORMULA = "y ~ dose(x) | unit + period, gvar=cohort"
TEN_UNITS = {
    "all dosed": ({6: 10}, 0, {}),
    "five dosed, detrended": ({6: 5}, 5, {"rolling": "detrend"}),
    "two cohorts of three": ({5: 3, 7: 3}, 4, {}),
}
DOSED = {"all": (1,), "10": (10,), "1+8+2": (1, 8, 2)}
ASSIGNMENTS = ("by unit", "by state", "within states")


def ten_units(seed, design):
    cohorts, never, options = TEN_UNITS[design]
    data = lw.simulate.staggered(cohorts, never, 8, effect=0, errors="ar1", seed=seed).data
    doses = np.random.default_rng([seed, 1]).lognormal(size=data["unit"].max() + 1)
    return {"p": lw.fit(FORMULA, data.assign(x=doses[data["unit"]]), **options).pvalue}


def doses_classical(run):
    rates = [percent(rate(run(ten_units, design)["p"]), 4, 6) for design in TEN_UNITS]
    return table(["Ten units", *TEN_UNITS], [["`ols`", *rates]])


def false_law(seed, assignment, weighted):
    """The designs and the panels take turns. Within states, half of the log dose's variance is the state's."""
    rng, holders = np.random.default_rng(seed), "random" if assignment == "by unit" else "by state"
    turn, design = divmod(seed, len(DOSED))
    names = panels_for(holders, weighted, cohorts := list(DOSED.values())[design])
    data = law(rng, name := names[turn % len(names)], holders, cohorts)
    if design == 0:
        data["cohort"] = data["cohort"].max()
    log_dose = rng.normal(size=data["unit"].max() + 1)[data["unit"]]
    if assignment != "by unit":
        by_state = rng.normal(size=untreated(name).state.max() + 1)[data["state"]]
        log_dose = by_state if assignment == "by state" else (by_state + log_dose) / np.sqrt(2)
    options = {"weights": "w" if weighted else None, "cluster": None if assignment == "by unit" else "state"}
    return data.assign(x=np.exp(log_dose)), options


def false_doses(seed, assignment, weighted):
    """All but the slope's adaptive test are made for one law in five, to save time."""
    data, options = false_law(seed, assignment, weighted)
    fit = lw.fit(FORMULA, data, vce="adaptive", **options)
    figures = {"design": seed % len(DOSED), "adaptive": fit.pvalue}
    if seed % 5:
        return figures
    robust, line = lw.update(fit, vce="cluster" if options["cluster"] else "hc1"), fit.doses().linearity
    return figures | {"robust": robust.pvalue, "pre": pretrend_p(fit), "line": line.pvalue if line else np.nan}


def doses_placebo(run):
    rows = []
    for assignment, weighted in product(ASSIGNMENTS, (False, True)):
        results = run(false_doses, assignment, weighted)
        by_design = results.groupby("design")["adaptive"].agg(rate)
        others = [percent(rate(results[test])) for test in ("robust", "pre", "line")]
        slope = f"{percent(rate(results['adaptive']), 2, 8)} ({', '.join(map(percent, by_design))})"
        rows.append([assignment, "yes" if weighted else "no", slope, *others])
        print(*rows[-1], flush=True)
    header = [f"Slope ({', '.join(DOSED)} dosed)", "Slope, `hc1` or `cluster`", "Pre-trends", "Line"]
    return table(["Doses", "Weights", *header], rows)
