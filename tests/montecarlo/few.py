"""Rejection rates with skewed errors and few treated units, and with few clusters."""

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.runner import percent, table

DRAWS = 399


def skewed_rejections(seed, cohorts):
    sim = lw.simulate.staggered(cohorts, 40 - sum(cohorts.values()), 8, effect=0.0, errors="skewed", seed=seed)
    fit = lw.fit(sim.formula, sim.data, overall="joint")
    robust = lw.update(fit, vce="hc3", overall=None).pvalue if fit.n_treated > 1 else np.nan
    tests = {
        "ols": fit.pvalue,
        "hc3": robust,
        "ritest": fit.ritest(DRAWS, seed).pvalue,
        "wild": fit.wildboot(DRAWS, seed=seed).pvalue,
    }
    return {name: np.nan if np.isnan(p) else p <= 0.05 for name, p in tests.items()}


def skewed(run):
    designs = {
        "1": {8: 1},
        "2": {8: 2},
        "5": {8: 5},
        "3, in three cohorts": {6: 1, 7: 1, 8: 1},
        "10, in two cohorts": {7: 5, 8: 5},
    }
    rows = [
        [name, *(percent(rate, 0, 6.5) for rate in run(skewed_rejections, cohorts).mean())]
        for name, cohorts in designs.items()
    ]
    return table(["Treated, of 40 units", "`ols`", "`hc3`", "`ritest`", "`wildboot`"], rows)


def clustered_fit(seed, cohorts, never, vce="cluster"):
    """Clusters keep between 2 and 10 of their units."""
    data = lw.simulate.staggered(cohorts, never, 6, effect=0.0, errors="ar1", cluster_size=10, seed=seed).data
    sizes = np.random.default_rng([seed, 1]).integers(2, 11, data["cluster"].max() + 1)
    data = data[(data["unit"] - 1) % 10 < sizes[data["cluster"]]]
    overall = "joint" if len(cohorts) > 1 else None
    return lw.fit("y ~ treat | unit + period, cluster=cluster", data, vce=vce, overall=overall)


def cluster_rejections(seed, cohorts, never):
    fit = clustered_fit(seed, cohorts, never)
    tests = {
        "cluster": fit.pvalue,
        "cr2": lw.update(fit, vce="cr2").pvalue,
        "rademacher": fit.wildboot(DRAWS, seed=seed).pvalue,
        "webb": fit.wildboot(DRAWS, "webb", seed).pvalue,
        "ritest": fit.ritest(DRAWS, seed).pvalue,
        "bootstrap": fit.bootstrap(199, seed).pvalue if sum(cohorts.values()) > 1 else np.nan,
    }
    return {name: np.nan if np.isnan(p) else p <= 0.05 for name, p in tests.items()}


def clusters(run):
    designs = [
        ({4: 3}, 3),
        ({4: 6}, 6),
        ({4: 15}, 15),
        ({3: 3, 5: 3}, 6),
        ({3: 7, 5: 8}, 15),
        ({4: 1}, 11),
        ({4: 2}, 10),
    ]
    rows = []
    for cohorts, never in designs:
        rates = run(cluster_rejections, cohorts, never).mean()
        treated = " + ".join(map(str, cohorts.values()))
        rows.append([sum(cohorts.values()) + never, treated, *(percent(rate, 0, 8.5) for rate in rates)])
    header = ["Clusters", "Treated", "`cluster`", "`cr2`", "Wild, Rademacher", "Wild, Webb", "`ritest`", "`bootstrap`"]
    return table(header, rows)
