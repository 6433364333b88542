"""Placebo laws on four real panels of counts, under family=poisson."""

import numpy as np

import lwdid_formula as lw
from tests.montecarlo.placebo import MOST_PERIODS, pretrend_p, rate
from tests.montecarlo.real_panels import COUNTS, untreated
from tests.montecarlo.runner import Runner, percent, table

FORMULA = "y ~ 1 | unit + period, gvar=cohort, family=poisson"
# The cohorts' sizes, the units in all, and further options.
DESIGNS = [((1,), 50, ""), ((3,), 50, ""), ((10,), 50, ""), ((1, 8, 2), 50, "")]
DESIGNS += [((40,), 300, ""), ((10,), 50, "weights=w"), ((3,), 300, "cluster=state")]
RATIOS = (0.7, 1.5)


def law(rng, name, cohorts, size, by_state):
    panel = untreated(name)
    length = min(panel.y.shape[1], MOST_PERIODS)
    start = rng.integers(panel.y.shape[1] - length + 1)
    panel = panel.take(rng.permutation(len(panel.y))[:size], slice(start, start + length))
    holder = np.unique(panel.state, return_inverse=True)[1] if by_state else np.arange(len(panel.y))
    first = np.full(holder.max() + 1, length)
    dates = rng.choice(np.arange(length // 2, length), len(cohorts), replace=False)
    first[rng.choice(len(first), sum(cohorts), replace=False)] = np.repeat(dates, cohorts)
    return panel.frame(first[holder])


def one_law(seed, cohorts, size, options):
    """The laws take the panels in turn. The blocks have no weights or states."""
    names = COUNTS[1:] if options else COUNTS
    number = seed % len(names)
    data = law(np.random.default_rng(seed), names[number], cohorts, size, "cluster" in options)
    formula = f"{FORMULA}, {options}"
    try:
        fit = lw.fit(formula, data, vce="adaptive")
    except lw.EstimationError:  # the treated had no events before
        return {"panel": number}
    usual = lw.fit(formula, data, vce="cluster" if "cluster" in options else "robust")
    result = {"panel": number, "adaptive": fit.pvalue, "pre": pretrend_p(fit), "usual": usual.pvalue}
    is_treated = (data["cohort"] > 0) & (data["period"] >= data["cohort"])
    for ratio in RATIOS:
        changed = data.assign(y=data["y"] * np.where(is_treated, ratio, 1))
        low, high = lw.fit(formula, changed, vce="adaptive").conf_int()
        result[ratio] = low <= np.log(ratio) <= high
    return result


def counts(run):
    rows = []
    for cohorts, size, options in DESIGNS:
        laws = run.panels if size == 50 else run.panels // 3
        results = Runner(laws, run.pool)(one_law, cohorts, size, options)
        treated = f"{'+'.join(map(str, cohorts))} {'states' if 'cluster' in options else f'of {size}'}"
        rows.append(
            [
                treated + ", weighted" * ("weights" in options),
                percent(rate(results["adaptive"]), 2 * (sum(cohorts) > 1), 10),
                percent(results.groupby("panel")["adaptive"].agg(rate).max()),
                percent(rate(results["pre"]), 0, 12),
                percent(rate(results["usual"])),
                *(percent(results[ratio].mean()) for ratio in RATIOS),
            ]
        )
    header = ["Treated", "`adaptive`", "Worst panel", "Pre-trends", "`robust` or `cluster`"]
    return table([*header, *(f"Coverage of {ratio}" for ratio in RATIOS)], rows)
