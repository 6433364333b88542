"""A simulated panel for the tests, and a few helpers."""

import numpy as np

import lwdid_formula as lw

PLAIN = "y ~ treat | unit + period, gvar=cohort"
WITH_X = "y ~ treat + x + z | unit + period, gvar=cohort"


def panel(cohorts, never, periods, seed=0, **options):
    """A simulated panel with effects that vary, a second covariate `z` and weights `w`."""
    options = {"effect": lambda cohort, event: cohort / 4 + event / 2, "errors": "ar1"} | options
    data = lw.simulate.staggered(cohorts, never, periods, seed=seed, **options).data
    rng, units = np.random.default_rng([seed, 1]), data["unit"].max() + 1
    return data.assign(z=rng.normal(size=units)[data["unit"]], w=rng.uniform(0.5, 3, units)[data["unit"]])


def as_two_periods(section):
    """A cross-section with columns id, d and y as a panel: everyone has 0 in the first period."""
    both = section.loc[section.index.repeat(2)].reset_index(drop=True)
    post = both.index % 2
    return both.assign(t=post, y=both["y"] * post, treat=both["d"] * post)
