"""Panels with a planted fault or none, and whether each check speaks up. Shared by the tests and the Monte Carlo."""

import numpy as np
import pandas as pd

import lwdid_formula as lw

FORMULA = "y ~ treat | unit + period, gvar=cohort"
DESIGNS = {
    "common": {"cohorts": {9: 15}, "never": 30},
    "one treated": {"cohorts": {9: 1}, "never": 30},
    "staggered": {"cohorts": {7: 10, 9: 10, 11: 10}, "never": 30},
    "lone cohorts": {"cohorts": {7: 1, 9: 1, 11: 1}, "never": 30},
}


def panel(design="staggered", seed=0, **options):
    """Twelve periods, with serially correlated errors and period effects that are not linear."""
    options = {"periods": 12, "errors": "ar1", "effect": 10.0} | DESIGNS[design] | options
    return lw.simulate.staggered(seed=seed, **options).data


def shifted(data, where, size):
    return data.assign(y=data.y + size * where)


def drifting(data):
    return shifted(data, data.cohort.notna() * data.period, 1.0)


def anticipating(data):
    return shifted(data, (data.cohort - data.period).isin([1, 2]), 6.0)


def early_break(data):
    return shifted(data, data.cohort.notna() & (data.period <= 3), -12.0)


def wild_control(data):
    return shifted(data, (data.unit == data.unit.max()) & (data.period >= 9), 15.0)


def heavy_tails(data):
    shock = np.exp(2 * data.groupby("unit").x.transform("first"))
    return shifted(data, (data.period >= 9) * shock, 3.0)


def lost_at_random(data):
    rng = np.random.default_rng(int(abs(data.y.iloc[0]) * 1e6))
    return data[(rng.random(len(data)) > 0.1) | (data.period == 12)]


def leaving_after_a_fall(data):
    """A unit leaves for good after an unusually bad period; each treated unit is seen once after its date."""
    untreated = data.y - data.effect
    deviation = untreated - untreated.groupby(data.period).transform("mean")
    fall = deviation.groupby(data.unit).diff() < -1.3
    gone = fall.groupby(data.unit).cumsum().groupby(data.unit).shift(fill_value=0) > 0
    return data[~gone | (data.period == data.cohort)]


def quarterly(data):
    """The same panel by quarter, with a seasonal pattern that all units share."""
    quarters = pd.period_range("2000Q1", periods=data.period.max(), freq="Q")
    data = shifted(data, data.period % 4 == 0, 3.0)
    return data.assign(quarter=quarters[data.period - 1])


def seasonal_treated(data):
    return shifted(data, data.cohort.notna() & (data.period % 4 == 1), 6.0)


def in_groups(data):
    """Groups of about three units, drawn at random."""
    rng = np.random.default_rng(int(abs(data.y.iloc[0]) * 1e6))
    return data.assign(group=(rng.permutation(data.unit.max()) % (data.unit.max() // 3))[data.unit - 1])


def assigned_by_group(data):
    return data.assign(group=data.cohort.fillna(0) * 1000 + data.unit // 3)


def confounded(data):
    return data.assign(x=data.x + 3 * data.cohort.notna())


def _fit(data):
    return lw.fit(FORMULA, data)


def _rejects(check):
    return lambda data: getattr(lw.diagnostics, check)(_fit(data)).pvalue < 0.05


def _seasons(data):
    return lw.diagnostics.recommend_rolling(lw.fit("y ~ treat | unit + quarter", quarterly(data))).rolling[-1] == "q"


def _unbalanced(data):
    return "Not balanced" in repr(lw.diagnostics.balance(lw.fit(FORMULA.replace("treat", "treat + x"), data)))


def _as_is(data):
    return data


# Each check: whether it speaks up, how a sound panel is prepared, and the fault.
CHECKS = {
    "trends": (_rejects("trends"), _as_is, drifting),
    "placebo": (_rejects("placebo"), _as_is, drifting),
    "recommend_rolling": (lambda d: lw.diagnostics.recommend_rolling(_fit(d)).rolling != "demean", _as_is, drifting),
    "recommend_rolling, seasons": (_seasons, _as_is, seasonal_treated),
    "pre_periods": (lambda d: "sensitive" in lw.diagnostics.pre_periods(_fit(d), [1, 4]).grade, _as_is, early_break),
    "anticipation": (lambda d: lw.diagnostics.anticipation(_fit(d)).exclude_pre > 0, _as_is, anticipating),
    "leave_one_out": (_rejects("leave_one_out"), _as_is, wild_control),
    "clustering": (
        lambda d: lw.diagnostics.clustering(_fit(d), "group").cluster == "group",
        in_groups,
        assigned_by_group,
    ),
    "balance": (_unbalanced, _as_is, confounded),
    "attrition": (_rejects("attrition"), lost_at_random, leaving_after_a_fall),
    "residuals": (_rejects("residuals"), _as_is, heavy_tails),
}
