"""What is true of the rolling estimator in every sample, checked on random panels.

Read the test names as a list of theorems. Equation and section numbers are those of Lee (2025). The panels come from
`lw.strategies.panels`, so a failure shrinks to a few units and periods. tests/test_counterexamples.py drops conditions.
Each theorem is tried on 10 panels. For a longer search, set LWDID_FORMULA_PANELS=200.
"""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.panel import PanelOLS

import lwdid_formula as lw
from tests.designs import PLAIN
from tests.literal_varying import two_stage

# Whole numbers can fit a regression exactly. With the jitter every standard error must exist.
panels = partial(lw.strategies.panels, never=(4, 7), jitter=True)
WITH_X = "y ~ treat + x1 + x2 | unit + period, gvar=cohort"
WITH_SLOPES = {"covariates": 2, "size": (4, 6)}  # enough units for each cohort to have slopes of its own
ROLLING = st.sampled_from(["demean", "detrend", "longdiff", "seconddiff"])
CONTROL = st.sampled_from(["never", "notyet"])
WEIGHTS = st.sampled_from([None, "w"])
SEEDS = st.integers(0, 1000)


def for_all(*strategies):
    budget = settings(max_examples=int(os.environ.get("LWDID_FORMULA_PANELS", 10)))
    return lambda test: budget(given(*strategies)(test))


def two_way_fixed_effects(data, weights=None):
    indexed = data.set_index(["unit", "period"])
    model = PanelOLS(
        indexed["y"], indexed["treat"], weights=indexed.get(weights), entity_effects=True, time_effects=True
    )
    return model.fit().params["treat"]


def pooled_regression(data, covariates, weights=None):
    """(2.24), and its staggered form: cohort, period and treated-cell dummies, each also times the covariates."""
    cohort, columns = data["cohort"].fillna(0), {}
    w = data[weights] if weights else 0 * data["y"] + 1
    for name, x in {"1": 1.0, **data[covariates]}.items():
        columns |= {("cohort", g, name): (cohort == g) * x for g in cohort.unique()}
        columns |= {("period", t, name): (data["period"] == t) * x for t in data["period"].unique()[1:]}
        centred = (
            x if name == "1" else x - (w * x).groupby(cohort).transform("sum") / w.groupby(cohort).transform("sum")
        )
        for (g, t), rows in data[data["treat"] == 1].groupby(["cohort", "period"]):
            columns[g, t, name] = data.index.isin(rows.index) * centred
    regressors, root = np.column_stack(list(columns.values())), np.sqrt(w.to_numpy())
    coefficients = np.linalg.lstsq(regressors * root[:, None], data["y"] * root, rcond=None)[0]
    return dict(zip(columns, coefficients, strict=True))


def estimates_and_errors(table):
    """Of every row but the anchors, which compare nobody and have no standard error."""
    estimated = table.query("n_treated > 0")
    assert len(estimated) > 0
    assert (estimated["std_error"] > 0).all()
    return estimated[["estimate", "std_error"]].to_numpy()


def figures(fit, by="cell"):
    """The estimates and standard errors of the headline and of a table."""
    return np.vstack([estimates_and_errors(fit.effects(name)) for name in ("overall", by)])


def same(one, other):
    """NaN equals nothing, so a figure that is missing on both sides proves no theorem."""
    return one == pytest.approx(other, rel=1e-6, abs=1e-8)


def shocks(data, column, seed):
    return np.random.default_rng(seed).normal(0, 10, data[column].max() + 1)[data[column]]


# ---- Equivalences


@for_all(panels(cohorts=1, never=(3, 6), pre=(2, 4), weights=True), WEIGHTS, SEEDS)
def test_under_common_timing_varying_controls_give_the_two_stage_regression(data, weights, seed):
    data[["v1", "v2"]] = np.random.default_rng(seed).normal(size=(len(data), 2)) + data[["treat"]].to_numpy()
    fit = lw.fit("y ~ treat + varying(v1 + v2) | unit + period", data, weights=weights)
    assert same(fit.att, two_stage(data, ["v1", "v2"], weights))


@for_all(panels(cohorts=1, never=(2, 6), pre=(1, 4), weights=True), WEIGHTS)
def test_under_common_timing_the_demeaned_effect_is_two_way_fixed_effects(data, weights):
    fit = lw.fit(PLAIN, data, weights=weights)
    assert same(fit.att, two_way_fixed_effects(data, weights))
    assert same(fit.att, lw.twfe(fit).params["treat"])


@for_all(panels(cohorts=1, pre=(1, 4), weights=True, **WITH_SLOPES), WEIGHTS)
def test_theorem_2_2_each_periods_effect_and_its_interactions_are_those_of_the_pooled_regression(data, weights):
    fit, g = lw.fit(WITH_X, data, weights=weights), data["cohort"].max()
    pooled = pooled_regression(data, ["x1", "x2"], weights)
    for row in fit.effects("period").itertuples():
        assert same(row.estimate, pooled[g, row.period, "1"])
    for row in fit.moderation("period").itertuples():
        assert same(row.estimate, pooled[g, row.period, row.term])


@for_all(panels(cohorts=1, seasons=4, pre=(1, 4)))
def test_seasonal_demeaning_is_the_pooled_regression_with_an_effect_for_each_unit_in_each_season(data):
    after = data["period"].where(data["treat"] == 1)
    groups = (after, data["period"], 4 * data["unit"] + data["season"])
    dummies = np.column_stack([pd.get_dummies(group, dtype=float) for group in groups])
    coefficients = np.linalg.lstsq(dummies, data["y"], rcond=None)[0][: after.nunique()]
    fit = lw.fit(PLAIN, data, rolling="demeanq", season="season")
    assert same(fit.effects("period")["estimate"].to_numpy(), coefficients)


@for_all(panels(cohorts=(2, 3), pre=(1, 3), weights=True, **WITH_SLOPES), st.booleans(), WEIGHTS)
def test_with_not_yet_treated_controls_a_cohorts_first_effect_is_that_of_the_staggered_pooled_regression(
    data, with_x, weights
):
    fit = lw.fit(WITH_X if with_x else PLAIN, data, control="notyet", weights=weights)
    pooled = pooled_regression(data, ["x1", "x2"] if with_x else [], weights)
    for row in fit.effects("cell").query("event_time == 0").itertuples():
        assert same(row.estimate, pooled[row.cohort, row.period, "1"])


@for_all(panels(cohorts=1, never=(2, 5), pre=2, post=1, missing=True))
def test_with_three_periods_detrending_is_the_triple_difference_2_47_of_the_units_seen_in_all_three(data):
    complete = data[data.groupby("unit")["y"].transform("size") == 3]
    mean = complete.groupby([complete["cohort"].notna(), "period"])["y"].mean()
    gap = mean[True] - mean[False]
    for rolling in ("detrend", "seconddiff"):
        assert same(lw.fit(PLAIN, data, rolling=rolling).att, (gap[3] - gap[2]) - (gap[2] - gap[1]))


@for_all(panels(missing=True, weights=True))
def test_in_an_unbalanced_panel_a_cell_is_the_difference_in_the_weighted_means_of_the_units_that_it_sees(data):
    y, units = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit").first()
    for row in lw.fit(PLAIN, data, weights="w").effects("cell").query("event_time >= 0").itertuples():
        change = (y[row.period] - y.loc[:, : row.cohort - 1].mean(axis=1)).dropna()
        arms = (units["cohort"] == row.cohort, units["cohort"].isna())
        treated, control = (np.average(change[arm], weights=units["w"][change[arm].index]) for arm in arms)
        assert same(row.estimate, treated - control)


@for_all(panels(weights=True), ROLLING, CONTROL)
def test_a_whole_weight_is_that_many_copies_of_the_unit(data, rolling, control):
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(unit=10 * copies["unit"] + copies.groupby(level=0).cumcount()).reset_index(drop=True)
    weighted = lw.fit(PLAIN, data, rolling=rolling, control=control, weights="w")
    copied = lw.fit(PLAIN, copies, rolling=rolling, control=control)
    for by in ("overall", "event"):
        assert same(weighted.effects(by)["estimate"].to_numpy(), copied.effects(by)["estimate"].to_numpy())


@for_all(panels(), ROLLING, CONTROL)
def test_the_headline_is_the_cohorts_mean_cells_weighted_by_their_shares_3_39(data, rolling, control):
    fit = lw.fit(PLAIN, data, rolling=rolling, control=control)
    cohorts = fit.effects("cell").query("event_time >= 0").groupby("cohort")["estimate"].mean()
    assert same(fit.effects("cohort")["estimate"].to_numpy(), cohorts.to_numpy())
    assert same(fit.att, np.average(cohorts, weights=data.groupby("cohort")["unit"].nunique()))


@for_all(
    panels(cohorts=1, size=(2, 6), never=(6, 9), covariates=2, weights=True),
    ROLLING,
    st.sampled_from(["ols", "hc0", "hc1", "cluster"]),
    st.booleans(),
)
def test_the_fast_path_equals_the_regression_run_by_linearmodels(data, rolling, vce, weighted):
    options = {"weights": "w" if weighted else None, "cluster": "group" if vce == "cluster" else None}
    fit = lw.fit(WITH_X, data.assign(group=data["unit"] % 5), rolling=rolling, vce=vce, **options)
    last = fit.effects("cell").iloc[-1]
    for regression, ours in (
        (fit.regression(), (fit.att, fit.se)),
        (fit.regression(period=last["period"]), (last["estimate"], last["std_error"])),
    ):
        assert same(ours, (regression.params["treat"], regression.std_errors["treat"]))


@for_all(panels(cohorts=(2, 3), weights=True), ROLLING)
def test_with_several_cohorts_the_headline_is_the_single_regression_3_47(data, rolling):
    fit = lw.fit(PLAIN, data, rolling=rolling, weights="w", vce="ols")
    result = fit.regression()
    assert same(
        (fit.att, fit.se, fit.pvalue), (result.params["treat"], result.std_errors["treat"], result.pvalues["treat"])
    )


# ---- Invariances


@for_all(panels(missing=True, weights=True), ROLLING, CONTROL, WEIGHTS, SEEDS)
def test_unit_effects_change_nothing(data, rolling, control, weights, seed):
    moved = data.assign(y=data["y"] + shocks(data, "unit", seed))
    assert same(*(figures(lw.fit(PLAIN, d, rolling=rolling, control=control, weights=weights)) for d in (moved, data)))


@for_all(panels(), ROLLING, CONTROL, SEEDS)
def test_period_effects_change_no_estimate_and_no_joint_standard_error(data, rolling, control, seed):
    moved = data.assign(y=data["y"] + shocks(data, "period", seed))
    assert same(lw.fit(PLAIN, moved, rolling=rolling).att, lw.fit(PLAIN, data, rolling=rolling).att)
    fits = (lw.fit(PLAIN, d, rolling=rolling, control=control, overall="joint") for d in (moved, data))
    assert same(*(figures(fit, "event") for fit in fits))


@for_all(panels(missing=True), ROLLING, SEEDS)
def test_in_an_unbalanced_panel_period_effects_change_no_adjusted_estimate(data, rolling, seed):
    moved = data.assign(y=data["y"] + shocks(data, "period", seed))
    assert same(*(lw.fit(PLAIN, d, rolling=rolling, unbalanced="adjust").att for d in (moved, data)))


@for_all(panels(missing=True), CONTROL, SEEDS)
def test_unit_trends_change_nothing_after_detrending(data, control, seed):
    moved = data.assign(y=data["y"] + shocks(data, "unit", seed) * data["period"])
    assert same(*(figures(lw.fit(PLAIN, d, rolling="detrend", control=control)) for d in (moved, data)))


@for_all(panels(seasons=4, pre=(3, 5), missing=True), SEEDS)
def test_unit_seasons_change_nothing_under_the_seasonal_transformations(data, seed):
    data = data.assign(pair=4 * data["unit"] + data["season"])
    moved = data.assign(y=data["y"] + shocks(data, "pair", seed))
    for rolling in ("demeanq", "detrendq"):
        assert same(*(figures(lw.fit(PLAIN, d, rolling=rolling, season="season")) for d in (moved, data)))


@for_all(panels(), ROLLING, CONTROL, SEEDS, st.integers(-3000, 3000))
def test_row_order_the_units_names_and_the_origin_of_time_change_nothing(data, rolling, control, seed, shift):
    moved = data.sample(frac=1, random_state=seed).assign(
        unit=lambda d: shocks(d, "unit", seed).astype(str),
        period=lambda d: d["period"] + shift,
        cohort=lambda d: d["cohort"] + shift,
    )
    assert same(*(figures(lw.fit(PLAIN, d, rolling=rolling, control=control)) for d in (moved, data)))


@for_all(panels(), ROLLING, st.sampled_from([1e-9, 0.5, 3.0, 1e9]))
def test_estimates_and_standard_errors_scale_with_the_outcome(data, rolling, factor):
    scaled = lw.fit(PLAIN, data.assign(y=data["y"] * factor), rolling=rolling)
    assert same(figures(scaled) / factor, figures(lw.fit(PLAIN, data, rolling=rolling)))


# ---- Leads and joint inference


@for_all(panels(pre=(3, 5)), ROLLING, CONTROL, SEEDS)
def test_treatment_effects_never_move_a_lead(data, rolling, control, seed):
    moved = data.assign(y=data["y"] + data["treat"] * np.random.default_rng(seed).normal(5, 5, len(data)))
    leads = [
        lw.fit(PLAIN, d, rolling=rolling, control=control).effects("cell").query("event_time < 0")
        for d in (moved, data)
    ]
    assert same(*(estimates_and_errors(table) for table in leads))


@for_all(panels(cohorts=1, never=(14, 20), pre=(3, 6)), st.sampled_from([0, 1]))
def test_with_one_cohort_the_pre_trend_test_is_hotellings(data, degree):
    """That is, the overall F of regressing the treatment dummy on any basis of the leads, such as differences."""
    before = data[data["period"] < data["cohort"].max()].pivot(index="unit", columns="period", values="y")
    treated = data.groupby("unit")["treat"].max().to_numpy()
    hotelling = sm.OLS(treated, sm.add_constant(np.diff(before, degree + 1))).fit()
    test = lw.fit(PLAIN, data, rolling=["demean", "detrend"][degree]).pretrends()
    assert same((test.statistic, test.pvalue), (hotelling.fvalue, hotelling.f_pvalue))
    assert (test.df1, test.df2) == (hotelling.df_model, hotelling.df_resid)


@for_all(
    panels(cohorts=1, size=(2, 6), never=(6, 9), covariates=2), ROLLING, st.sampled_from(["ols", "hc1", "hc3", "cr2"])
)
def test_with_one_cohort_the_joint_standard_error_is_the_collapsed_one(data, rolling, vce):
    joint, collapsed = (lw.fit(WITH_X, data, rolling=rolling, vce=vce, overall=how) for how in ("joint", "collapse"))
    assert same((joint.att, joint.se, joint.df), (collapsed.att, collapsed.se, collapsed.df))


@for_all(panels(size=(2, 6)), CONTROL, st.sampled_from(["ols", "hc3", "cr2"]))
def test_a_test_of_one_restriction_is_that_rows_t_test(data, control, vce):
    fit = lw.fit(PLAIN, data, control=control, vce=vce)
    table = fit.effects("event")
    row = int(np.flatnonzero(table["event_time"] == 0)[0])
    test = fit.test("event", np.eye(len(table))[row])
    assert same(
        (test.statistic, test.df2, test.pvalue), (table["statistic"][row] ** 2, table["df"][row], table["p_value"][row])
    )


# ---- Where the equivalence ends


def test_under_staggered_adoption_two_way_fixed_effects_can_have_the_wrong_sign():
    """Every effect is positive and grows, so the early cohort is a bad control for the late one."""
    sim = lw.simulate.staggered({3: 40, 9: 40}, never=4, periods=16, effect=lambda cohort, event: 0.2 + event, seed=1)
    fit = lw.fit(sim.formula, sim.data, control="notyet")
    assert (sim.data.query("treat == 1")["effect"] > 0).all()
    assert two_way_fixed_effects(sim.data) < 0
    assert 0 < fit.conf_int()[0] < sim.att < fit.conf_int()[1]
