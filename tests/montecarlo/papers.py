"""The simulation tables of Lee (2025), beside their published figures, and every estimator's coverage."""

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.runner import percent, table

# Bias, standard deviation, coverage and mean standard error.
TABLE_3_2 = {
    1: {
        "demean": (1.914, 5.10, 0.94, 4.96),
        "detrend": (0.009, 1.73, 0.96, 1.74),
        "detrend, hc3": (0.009, 1.73, 0.96, 1.87),
    },
    2: {
        "demean": (2.253, 5.67, 0.93, 5.48),
        "detrend": (-0.042, 1.89, 0.95, 1.91),
        "detrend, hc3": (-0.042, 1.89, 0.93, 2.04),
    },
    3: {
        "demean": (2.570, 6.78, 0.94, 6.43),
        "detrend": (0.165, 2.37, 0.95, 2.26),
        "detrend, hc3": (0.165, 2.37, 0.91, 2.60),
    },
}


def unit_trends(seed, scenario):
    sim, result = lw.simulate.unit_trends(scenario, seed=seed), {}
    for name in TABLE_3_2[scenario]:
        if "hc3" in name and sim.cells["n_treated"][0] == 1:
            continue  # refused: a robust error cannot see one unit's variance
        fit = lw.fit(sim.formula, sim.data, rolling=name.split(",")[0], vce="hc3" if "hc3" in name else "ols")
        low, high = fit.conf_int()
        result |= {f"{name} error": fit.att - sim.att, f"{name} covers": low < sim.att < high, f"{name} se": fit.se}
    return result


def table_3_2(run):
    rows = []
    for scenario, published in TABLE_3_2.items():
        results = run(unit_trends, scenario)
        for name, theirs in published.items():
            error = results[f"{name} error"]
            ours = (error.mean(), error.std(), results[f"{name} covers"].mean(), results[f"{name} se"].mean())
            rows.append(
                [scenario, name, *(f"{one:.2f} ({other:.2f})" for one, other in zip(ours, theirs, strict=True))]
            )
    return table(["Scenario", "Estimator", "Bias", "SD", "Coverage", "Mean SE"], rows)


COMPARED = {
    "RA": {},
    "PSM": {"estimator": "psm"},
    "IPWRA": {"estimator": "ipwra"},
    "Long difference, AIPW": {"estimator": "aipw", "rolling": "longdiff"},
}
# Bias and standard deviation of the last period's effect, at 1,000 units: in COMPARED's order.
TABLES_2B = {
    ("2B.2", 1): [(0.020, 0.378), (0.101, 0.679), (0.021, 0.398), (0.007, 0.476)],
    ("2B.3", 3): [(0.154, 0.452), (0.032, 0.616), (-0.002, 0.448), (-0.008, 0.559)],
}
# Table 4.3, for the last period: the effect, and its slopes in x1 and x2.
TABLE_4_3 = {
    "ra": [(0.154, 0.429), (0.564, 0.380), (0.245, 0.855)],
    "ipwra": [(-0.002, 0.431), (0.031, 0.438), (-0.027, 0.905)],
}


def last_period(seed, scenario):
    sim = lw.simulate.confounded(scenario, seed=seed)
    fits = {name: lw.fit(sim.formula, sim.data, **options) for name, options in COMPARED.items()}
    truth = sim.cells["effect"].iloc[-1]
    return {name: fit.effects("period")["estimate"].iloc[-1] - truth for name, fit in fits.items()}


def moderated(seed, estimator):
    sim = lw.simulate.confounded(3, linear_effect=True, seed=seed)
    fit = lw.fit(sim.formula, sim.data, estimator=estimator)
    slopes = fit.moderation("period").query("period == 6")["estimate"].to_numpy() - [0.8 / 2, 0.8 / 3]
    effect = fit.effects("period")["estimate"].iloc[-1] - sim.cells["effect"].iloc[-1]
    return {"effect": effect, "slope in x1": slopes[0], "slope in x2": slopes[1]}


def beside(errors, published):
    return [f"{errors.mean():.3f} ({published[0]:.3f})", f"{errors.std():.3f} ({published[1]:.3f})"]


def double_robustness(run):
    rows = []
    for (name, scenario), published in TABLES_2B.items():
        results = run(last_period, scenario)
        rows += [
            [name, each, "effect", *beside(results[each], theirs)]
            for each, theirs in zip(results, published, strict=True)
        ]
    for estimator, published in TABLE_4_3.items():
        results = run(moderated, estimator)
        rows += [
            ["4.3", estimator.upper(), each, *beside(results[each], theirs)]
            for each, theirs in zip(results, published, strict=True)
        ]
    return table(["Table", "Estimator", "Of", "Bias", "SD"], rows)


def covered(seed, design, options):
    if design == "common":
        sim = lw.simulate.confounded(1, seed=seed)
    else:
        sizes = {3: 150, 4: 150, 5: 150}
        sim = lw.simulate.staggered(
            sizes, 550, 5, effect=lambda g, e: g / 4 + e, errors="ar1", confounding=0.4, seed=seed
        )
    fit = lw.fit(sim.formula, sim.data, **options)
    cells, (low, high), truth = fit.effects("cell"), fit.conf_int(), sim.cells["effect"].to_numpy()
    ends = [cells[end].to_numpy()[cells["event_time"].to_numpy() >= 0] for end in ("conf_low", "conf_high")]
    return dict(enumerate((ends[0] < truth) & (truth < ends[1]))) | {"headline": low < sim.att < high}


def coverage(run):
    estimators = [{"estimator": name} for name in ("ra", "ipw", "ipwra", "aipw", "psm", "match", "dml")]
    rows = []
    for options in [*estimators, {"estimator": "ipwra", "pscore": "multinomial"}]:
        row = [", ".join(options.values())]
        for design in ("common", "staggered"):
            if design == "common" and "pscore" in options:
                row += ["", ""]  # with one cohort it is the logit
                continue
            mean = run(covered, design, options | {"control": "notyet"}).mean()
            extremes = (percent(end(mean.drop("headline")), 93, 97) for end in (np.min, np.max))
            row += [" to ".join(extremes), percent(mean["headline"], 93, 97)]
        rows.append(row)
    return table(["Estimator", "2B, cells", "2B, headline", "Staggered, cells", "Staggered, headline"], rows)
