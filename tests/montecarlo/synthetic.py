"""The synthetic tests on placebo laws in real panels, where every rejection is a false one."""

from itertools import product

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.placebo import FORMULA, law, panels_for
from tests.montecarlo.runner import percent, table
from tests.notes import warned

COHORTS = [(1,), (2,), (3,), (5,), (10,), (20,), (2, 3)]
TESTS = list(product(("sdid", "sc"), ("placebo", "jackknife")))
REPS = 50


def one_law(seed, cohorts):
    names = panels_for("random", False, cohorts)
    fit = lw.fit(FORMULA, law(np.random.default_rng(seed), names[seed % len(names)], "random", cohorts))
    figures = {}
    for method, vce in TESTS:
        try:
            with warned() as codes:
                pvalue = lw.synthetic(fit, method, vce=vce, reps=REPS, seed=seed).pvalue
        except lw.EstimationError:
            pvalue = np.nan
        figures |= {f"{method} {vce} p": pvalue, f"{method} {vce} warned": bool(codes)}
    return figures


def rates(results, test):
    """The percentage rejected among the laws that draw no warning, and in brackets the percentage that draw one."""
    pvalues = results[f"{test} p"].dropna()
    if pvalues.empty:
        return "refused"
    quiet = pvalues[results[f"{test} warned"] == 0]
    if quiet.empty:
        return "warns"
    return f"{percent((quiet < 0.05).mean(), 2, 10)} ({100 - 100 * len(quiet) / len(pvalues):.0f})"


def synthetic(run):
    rows = []
    for cohorts in COHORTS:
        results = run(one_law, cohorts)
        rows.append(["+".join(map(str, cohorts)), *(rates(results, " ".join(test)) for test in TESTS)])
    return table(["Treated units", *(f"`{method}`, {vce}" for method, vce in TESTS)], rows)
