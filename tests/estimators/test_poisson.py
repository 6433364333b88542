"""family=poisson, against Poisson regressions, recorded figures, and the method written out."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from scipy import stats

import lwdid_formula as lw
from tests import literal_poisson as literal
from tests.literal_poisson import counts
from tests.notes import codes, warning_codes

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ treat | unit + period, gvar=cohort, family=poisson"
STAGGERED = counts({4: 9, 6: 12}, 24, 7, mean=3)


def poisson_twfe(data, weights=None):
    data = data[data.groupby("unit")["y"].transform("sum").gt(0) & data.groupby("period")["y"].transform("sum").gt(0)]
    dummies = pd.get_dummies(data["unit"]), pd.get_dummies(data["period"], drop_first=True)
    x = np.column_stack([data["treat"], *dummies]).astype(float)
    model = sm.GLM(data["y"].to_numpy(), x, sm.families.Poisson(), var_weights=data.get(weights))
    return model.fit(tol=1e-13).params[0]


@settings(max_examples=20)
@given(lw.strategies.panels(cohorts=1, weights=True))
def test_with_one_cohort_in_a_balanced_panel_the_log_ratio_is_poisson_two_way_fixed_effects(data):
    is_after = data["period"] >= data["cohort"].min()
    assume(data.groupby([data["cohort"].isna(), is_after])["y"].sum().min() > 0)
    for weights in (None, "w"):
        assert lw.fit(FORMULA, data, weights=weights).att == pytest.approx(poisson_twfe(data, weights), abs=1e-7)


def test_with_staggered_timing_and_growing_effects_it_is_not():
    data = pd.DataFrame(product(range(6), range(1, 7)), columns=["unit", "period"])
    data["cohort"] = data["unit"].map({0: 2, 1: 2, 2: 5, 3: 5})
    data["treat"] = (data["period"] >= data["cohort"]).astype(int)
    data["y"] = 10 * (1 + data["treat"] * (data["period"] - data["cohort"].fillna(0) + 1))
    # The cohorts' mean ratios are 4 and 2.5.
    assert lw.fit(FORMULA, data).att == pytest.approx(np.log(3.25))
    assert poisson_twfe(data) < np.log(2.5)


def test_the_car_thefts_give_the_recorded_poisson_regression(reference_file):
    thefts = pd.read_csv(reference_file("car_thefts.csv.gz"))
    fit = lw.fit("thefts ~ protected:I(month >= 8) | block + month, family=poisson, vce=robust", thefts)
    assert fit.att == pytest.approx(-1.1850488, abs=5e-8)
    assert (fit.n_treated, fit.n_control, fit.df) == (37, 839, np.inf)
    # The score of the conditional likelihood, which is what fepois clusters by block.
    sums = thefts.pivot_table("thefts", ["protected", "block"], thefts["month"] >= 8, "sum")
    variance = sum(
        ((side[True] / side[True].sum() - side[False] / side[False].sum()) ** 2).sum()
        for _, side in sums.groupby("protected")
    )
    assert fit.se == pytest.approx(np.sqrt(variance), rel=1e-10)
    assert fit.se == pytest.approx(0.33034, abs=2e-5)  # fepois stops iterating at about this precision


def test_each_minimum_wage_cell_is_a_poisson_regression_on_two_years(reference_file):
    import pyfixest

    data = pd.read_csv(reference_file("mpdta.csv")).rename(columns={"first.treat": "cohort"}).eval("y = exp(lemp)")
    fit = lw.fit("y ~ 1 | countyreal + year, gvar=cohort, family=poisson, rolling=longdiff, vce=robust", data)
    cells = fit.effects("cell").query("n_treated > 0")
    names = [f"c{g}_{t}" for g, t in zip(cells["cohort"], cells["period"], strict=True)]
    dummies = {name: (data["cohort"].eq(int(name[1:5])) & data["year"].eq(int(name[6:]))) * 1.0 for name in names}
    theirs = pyfixest.fepois(
        f"y ~ {' + '.join(names)} | countyreal + year",
        data.assign(**dummies),
        vcov={"CRV1": "countyreal"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        iwls_tol=1e-12,
    )
    assert len(cells) == 12
    np.testing.assert_allclose(cells["estimate"], theirs.coef()[names], atol=1e-6)
    np.testing.assert_allclose(cells["std_error"], theirs.se()[names], atol=1e-6)


MODELS = {
    "plain": {},
    "not yet": {"control": "notyet"},
    "long difference": {"longdiff": True},
    "weights and exposure": {"weights": "w", "exposure": "pop"},
    "covariate": {"covariates": ["x"], "control": "notyet"},
    "regions": {"region": "region", "weights": "w"},
    "all": {"covariates": ["x"], "region": "region", "weights": "w", "exposure": "pop"},
}


def fitted(data, control="never", covariates=(), region=None, longdiff=False, **options):
    formula = f"y ~ {' + '.join(['treat', *covariates])} | unit + {f'{region}^' if region else ''}period"
    rolling = "longdiff" if longdiff else "demean"
    return lw.fit(formula, data, gvar="cohort", family="poisson", control=control, rolling=rolling, **options)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_effects_and_robust_errors_are_the_method_written_out(model, gaps):
    data = STAGGERED.sample(frac=0.9, random_state=1) if gaps else STAGGERED
    fit = fitted(data, vce="robust", **model)
    cells = {(g, t): literal.cell(data, g, t, **model) for g, t in [(4, 2), (6, 4), (4, 4), (4, 5), (6, 6), (6, 7)]}
    rows = [literal.row(*_by_size(cells, event)) for event in (-2, 0, 1)]
    influence = np.array([row[1] for row in rows])
    at = [-2, 0, 1]
    np.testing.assert_allclose(fit.effects("event").set_index("event_time")["estimate"][at], [row[0] for row in rows])
    np.testing.assert_allclose(fit.cov("event").loc[at, at], influence @ influence.T, rtol=1e-7)
    level = literal.row(*_by_size(cells, 0, 1), scale="level")[0]
    assert fit.average(events=(0, 1), scale="level")["estimate"][0] == pytest.approx(level)


@pytest.mark.parametrize("ratio", [2, 0.3])
def test_the_error_in_levels_counts_the_noise_that_a_fall_takes_out_of_the_treated(ratio):
    data = counts({4: 600}, 600, 4, mean=50, ratio=1).eval(f"y = y * {ratio} ** treat")
    on_y, on_counterfactual = (literal.cell(data, 4, 4)[key] for key in ("dA", "dC"))
    untreated = np.linalg.norm(on_y / min(ratio, 1) - on_counterfactual)
    error = fitted(data, vce="robust").effects(scale="level")["std_error"][0]
    assert error == pytest.approx(untreated, rel=1e-9 if ratio > 1 else 0.15)  # the lost part is estimated


def _by_size(cells, *events):
    chosen = [cell for (g, t), cell in cells.items() if t - g in events]
    return chosen, [cell["size"] for cell in chosen]


def test_the_overall_ratio_is_the_total_outcome_over_the_total_counterfactual():
    keys = [(g, t) for g in (4, 6) for t in range(g, 8)]
    cells = [literal.cell(STAGGERED, g, t, weights="w") for g, t in keys]
    states = STAGGERED.groupby("unit")["state"].first()
    for cell in cells:  # Stata's factor for Poisson, from the clusters in the cell
        clusters = states[(cell["dA"] != 0) | (cell["dC"] != 0)].nunique()
        cell |= {key: cell[key] * np.sqrt(clusters / (clusters - 1)) for key in ("dA", "dC")}
    estimate, influence = literal.row(cells, [cell["size"] / (8 - g) for cell, (g, _) in zip(cells, keys, strict=True)])
    fit = fitted(STAGGERED, weights="w", cluster="state")
    assert (fit.att, fit.se) == pytest.approx((estimate, np.linalg.norm(np.bincount(states, influence))))


def test_an_equal_average_is_one_ratio_and_a_linear_combination_is_of_logs():
    cells = {(g, t): literal.cell(STAGGERED, g, t) for g, t in [(4, 4), (6, 6), (4, 7)]}
    fit = fitted(STAGGERED, vce="robust")
    estimate, influence = literal.row(list(cells.values()), [9 / 21, 12 / 21, 1])
    mean = fit.average(events=[0, 3], equal=True).iloc[0]
    assert (mean["estimate"], mean["std_error"]) == pytest.approx((estimate, np.linalg.norm(influence)))
    (first, on_first), (last, on_last) = (literal.row(*_by_size(cells, event)) for event in (0, 3))
    change = fit.lincom("event", {3: 1, 0: -1}).iloc[0]
    assert (change["estimate"], change["std_error"]) == pytest.approx(
        (last - first, np.linalg.norm(on_last - on_first))
    )
    assert fit.test("event", {3: 1, 0: -1}).pvalue == pytest.approx(2 * stats.norm.sf(abs(change["statistic"])))


def test_the_pre_trend_test_is_of_the_leads_log_ratios():
    fit = fitted(STAGGERED, vce="robust")
    leads = fit.effects("event").set_index("event_time")["estimate"][[-3, -2]]
    wald, test = leads @ np.linalg.solve(fit.cov("event").loc[[-3, -2], [-3, -2]], leads), fit.pretrends(2)
    assert test.statistic == pytest.approx(wald / 2 * test.df2 / (test.df2 + 1))


def test_a_lead_that_has_no_events_to_compare_with_is_left_out_of_the_test():
    data = counts({6: 8}, 40, 7)
    data["y"] *= (data["cohort"] == 0) | ~data["period"].isin([4, 5])
    fit = lw.fit(FORMULA, data)
    assert fit.effects("event")["estimate"].isna().tolist() == [False, False, True, True, False, False, False]
    assert max(fit.pretrends().leads) == -4


def test_last_reads_a_covariate_at_each_cohorts_own_date():
    cells = fitted(STAGGERED, covariates=["last(xt)"]).effects("cell").set_index(["cohort", "period"])["estimate"]
    for g in (4, 6):
        dated = STAGGERED.assign(x=STAGGERED["xt"].where(STAGGERED["period"] == g - 1))
        assert cells[g, 7] == pytest.approx(literal.row([literal.cell(dated, g, 7, covariates=["x"])], [1])[0])


@pytest.mark.parametrize(("treated", "ratio"), [(1, 0.5), (1, 3), (4, 2), (6, 0.3), (6, 0)])
def test_the_default_error_is_the_adaptive_one_written_out(treated, ratio):
    data = counts({6: treated}, 30, 6, seed=treated, ratio=ratio)
    fit = lw.fit(FORMULA, data)
    assert fit.spec.vce == "adaptive"
    assert fit.effects(scale="level")["std_error"][0] ** 2 == pytest.approx(literal.adaptive_variance(data, 6), 1e-4)


def test_units_without_events_before_treatment_are_kept():
    data = counts({3: 400}, 400, 4, mean=0.25, ratio=1.0)
    before = data[data["period"] < 3].groupby("unit")["y"].sum()
    assert (before == 0).mean() > 0.4
    sums = data.groupby([data["cohort"] > 0, data["period"] >= 3])["y"].sum()
    fit = lw.fit(FORMULA, data)
    assert fit.n_treated == 400
    assert fit.att == pytest.approx(
        np.log(sums[True, True] / sums[True, False] * sums[False, False] / sums[False, True])
    )


def test_percent_is_the_log_ratio_transformed_with_the_same_test():
    fit = lw.fit(FORMULA, STAGGERED)
    logs, percent = fit.effects("event", uniform=True), fit.effects("event", uniform=True, scale="percent")
    ends = ["estimate", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(percent[ends], 100 * np.expm1(logs[ends]))
    np.testing.assert_allclose(percent["std_error"], 100 * np.exp(logs["estimate"]) * logs["std_error"])
    pd.testing.assert_series_equal(percent["p_value"], logs["p_value"])
    with pytest.raises(lw.FormulaError, match="scale= is for family=poisson"):
        lw.update(fit, family=None).effects(scale="percent")


def test_without_treated_events_the_effect_is_minus_100_percent_and_is_tested_in_levels():
    data = counts({5: 2}, 30, 6, ratio=0)
    fit = lw.fit(FORMULA, data)
    level, percent = (fit.effects(scale=scale).iloc[0] for scale in ("level", "percent"))
    assert (fit.att, percent["estimate"], percent["conf_low"]) == (-np.inf, -100, -100)
    assert np.isnan(fit.se)
    assert (fit.pvalue, fit.tstat) == pytest.approx((level["p_value"], level["statistic"]))
    assert percent["conf_high"] == pytest.approx(100 * level["conf_high"] / -level["estimate"])
    assert warning_codes(fit) == {"no-treated-events"}
    with pytest.raises(lw.EstimationError, match="without treated events"):
        fit.lincom("period", [1, -1])
    with pytest.raises(lw.EstimationError, match="no log ratio to check"):
        lw.diagnostics.pre_periods(fit)


def test_a_cell_without_events_breaks_no_average():
    data = counts({5: 2}, 30, 6)
    data["y"] *= 1 - data["treat"] * (data["period"] == 5)
    fit = lw.fit(FORMULA, data)
    assert fit.effects("period")["estimate"][0] == -np.inf
    assert fit.att == pytest.approx(poisson_twfe(data))
    assert fit.average(events=(0, 1), equal=True)["estimate"][0] == pytest.approx(fit.att)


def test_without_treated_events_before_treatment_levels_are_offered():
    data = counts({5: 2}, 30, 6)
    data["y"] *= (data["cohort"] == 0) | (data["treat"] == 1)
    with pytest.raises(lw.EstimationError, match=r"no events before treatment.*in levels, leave out family="):
        lw.fit(FORMULA, data)
    assert lw.fit(FORMULA, data, family=None, vce="adaptive").se > 0


def test_gaps_that_let_growth_leak_are_reported_and_long_differences_avoid_them():
    data = counts({6: 30}, 30, 7, mean=200, ratio=1).eval("y = y * 1.5 ** period")
    data = data.query("cohort == 0 or period > 3")
    fit = lw.fit(FORMULA, data)
    assert fit.att < -0.3
    assert "leak" in warning_codes(fit)
    assert abs(lw.update(fit, rolling="longdiff").att) < 0.2


def test_regions_with_few_controls_for_their_treated_are_to_be_clustered():
    data = counts({4: 60}, 12, 5).eval("region = unit % 12")
    assert "few-controls-in-regions" in warning_codes(fitted(data, region="region"))
    assert "few-controls-in-regions" not in codes(fitted(data, region="region", cluster="region"))
    assert "few-controls-in-regions" not in codes(fitted(STAGGERED, region="region"))


@pytest.mark.parametrize(
    "option",
    [
        "rolling=detrend",
        "rolling=demeanq",
        "rolling=seconddiff",
        "baseline=learned",
        "vce=ols",
        "vce=hc3",
        "estimator=ipw",
        "overall=collapse",
        "estimand=population",
    ],
)
def test_what_has_no_ratio_is_refused_by_name(option):
    with pytest.raises(lw.FormulaError, match=f"family=poisson does not go with {option}"):
        lw.parse(f"{FORMULA}, {option}")
