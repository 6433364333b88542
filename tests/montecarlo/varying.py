"""Coverage with varying(x), on simulated and on real panels. The true effect is 0, and the true slope 1.

A drift makes the estimate depend on the slope, so that errors which took the slope as known would be too small.
"""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.data.source import capture
from lwdid_formula.estimators.task import Model
from lwdid_formula.inference.analysis import analyse
from lwdid_formula.inference.varying import slope_table
from lwdid_formula.model.defaults import resolve
from tests.montecarlo import placebo
from tests.montecarlo.runner import percent, table

FORMULA = "y ~ 1 + varying(x) | unit + period, gvar=cohort"
PERIODS = 8
# The cohorts' sizes by first period, the never treated, the share of rows that are missing, and the formula.
SIMULATED = {
    "1 v 39, `ols`": ({5: 1}, 39, 0, FORMULA),
    "10 v 40, `ols`": ({5: 10}, 40, 0, FORMULA),
    "10 v 40, `adaptive`": ({5: 10}, 40, 0, f"{FORMULA}, vce=adaptive"),
    "Two cohorts, gaps, `detrend`, `ols`": ({4: 20, 6: 20}, 40, 0.1, f"{FORMULA}, rolling=detrend, control=notyet"),
    "100 v 200, `ipwra`": ({5: 100}, 200, 0, f"{FORMULA.replace('1', '1 + z')}, estimator=ipwra"),
}
REAL = {
    "Real, 10 treated, `adaptive`": ("random", False, (10,)),
    "The same, weighted": ("random", True, (10,)),
    "The same, clustered by state": ("by state", True, (10,)),
}
ROWS = [("10 v 40, `ols`", False), *((design, True) for design in (*SIMULATED, *REAL))]


def model_of(formula, data, **options):
    """A fit less its notes, which would take most of the time."""
    spec = lw.parse(formula, **options)
    panel = capture(data, spec).panel(spec, Notes())
    return Model(panel, resolve(spec, panel, Notes()))


def coverage(model, noise, x, drifts):
    """The treated units' x gains half its standard deviation a period, and four more when treatment begins."""
    panel = model.panel
    if drifts:
        x = x + np.outer(panel.cohort < panel.n_periods, panel.time / 2) + 4 * panel.treated_now
    y = np.where(panel.observed, noise + x, np.nan)
    analysis = analyse(
        replace(model, panel=replace(panel, y=y, varying=replace(panel.varying, values=x[None]))), Notes()
    )
    slope, att = slope_table(analysis).iloc[0], analysis.headline
    # How much the slope's error alone moves the estimate.
    through_slope = att.combination @ att.covariance.responses @ np.linalg.inv(analysis.model.slopes.back)
    return {
        "att": att.pvalue[0] >= 0.05,
        "slope": slope["conf_low"] <= 1 <= slope["conf_high"],
        "share": (through_slope.item() * slope["std_error"] / att.se[0]) ** 2,
    }


@cache
def layout(design):
    (cohorts, never, missing, formula), rng = SIMULATED[design], np.random.default_rng(0)
    data = lw.simulate.staggered(cohorts, never, PERIODS, missing=missing, seed=0).data
    z = rng.normal(size=data["unit"].max() + 1)[data["unit"]] + 0.5 * data["cohort"].notna()
    return model_of(formula, data.assign(x=0.0, z=z))


def persistent(rng, shape):
    """AR(1), with a coefficient of 0.6 and a variance of 1."""
    values = rng.normal(size=shape)
    for period in range(1, shape[1]):
        values[:, period] = 0.6 * values[:, period - 1] + 0.8 * values[:, period]
    return values


def simulated(seed, design, drifts):
    model, rng = layout(design), np.random.default_rng(seed)
    noise, x = (persistent(rng, model.panel.y.shape) for _ in range(2))
    return coverage(model, noise, x, drifts)


def real(seed, design, drifts):
    """A false law. The control is another unit's real outcome, with a random sign."""
    (assignment, weighted, cohorts), rng = REAL[design], np.random.default_rng(seed)
    names = placebo.panels_for(assignment, weighted, cohorts)
    data = placebo.law(rng, names[seed % len(names)], assignment, cohorts)
    options = {"weights": "w" if weighted else None, "cluster": "state" if assignment == "by state" else None}
    model = model_of(FORMULA, data.assign(x=0.0), vce="adaptive", **options)
    y = model.panel.y
    x = rng.permutation(y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean())
    return coverage(model, y, x * rng.choice([-1, 1], (len(x), 1)) / x.std(), drifts)


def varying(run):
    """Real panels take longer, so they get half as many draws."""
    rows, half = [], copy(run)
    half.panels //= 2
    for design, drifts in ROWS:
        results = half(real, design, drifts) if design in REAL else run(simulated, design, drifts)
        covered = (percent(results[name].mean(), 93, 97) for name in ("att", "slope"))
        rows.append([design, "yes" if drifts else "no", percent(results["share"].median()), *covered])
    return table(["Design", "Drift", "Variance from the slope", "ATT", "Slope"], rows)
