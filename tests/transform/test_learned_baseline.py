"""`baseline=learned` and `lead_base=window`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lwdid_formula as lw
from lwdid_formula.inference.linear_weights import baseline_weights
from lwdid_formula.model.results import state_of
from tests import literal, literal_baseline
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import said

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
LEARNED = PLAIN + ", baseline=learned"
STAGGERED = panel({11: 5, 13: 6}, 19, 14)
COMMON = panel({12: 8}, 24, 14)


def with_gaps(data):
    return data[np.random.default_rng(3).random(len(data)) > 0.12]


def weights_of(fit):
    return baseline_weights(state_of(fit).analysis)


def estimated(fit):
    return fit.effects("cell").dropna(subset="std_error")


@pytest.mark.parametrize(
    ("rolling", "att", "se"), [("demean", -0.3016489, 0.0866089), ("detrend", -0.2336154, 0.0869266)]
)
def test_proposition_99_is_one_regression_of_statsmodels(rolling, att, se, reference_file):
    reference_file("smoking_data.csv")
    data = lw.datasets.prop99()
    y = np.log(data.pivot(index="state", columns="year", values="cigsale"))
    basis = np.vander(np.arange(31), 2 if rolling == "detrend" else 1)
    e = y.to_numpy() - (basis @ np.linalg.lstsq(basis[:19], y.to_numpy()[:, :19].T, rcond=None)[0]).T
    x = np.column_stack([y.index == "California", *(e[:, 19 - k : 19].mean(axis=1) for k in (1, 3, 9)), np.ones(39)])
    ols = sm.OLS(e[:, 19:].mean(axis=1), x).fit()
    fit = lw.fit("log(cigsale) ~ treat | state + year, baseline=learned", data, rolling=rolling)
    assert (fit.att, fit.se, fit.pvalue) == pytest.approx((ols.params[0], ols.bse[0], ols.pvalues[0]))
    assert (fit.att, fit.se, fit.effects()["df"][0]) == pytest.approx((att, se, 34), abs=1e-7)


@pytest.mark.parametrize(
    ("data", "options", "twin"),
    [
        (STAGGERED, {}, {}),
        (STAGGERED, {"rolling": "detrend", "control": "notyet"}, {"degree": 1, "control": "notyet"}),
        (STAGGERED, {"weights": "w", "pre": 4, "exclude_pre": 1}, {"weights": "w", "pre": 4, "exclude_pre": 1}),
        (with_gaps(STAGGERED), {"weights": "w"}, {"weights": "w"}),
        (with_gaps(STAGGERED), {"rolling": "demeanq", "season": "q"}, {"seasons": 4}),
        (panel({5: 1, 7: 7}, 9, 8), {}, {}),  # one slope, and two
    ],
)
def test_cells_and_their_covariance_are_the_literal_ones(data, options, twin):
    fit = lw.fit(
        WITH_X, data.assign(q=data["period"] % 4 + 1), baseline="learned", vce="ols", overall="joint", **options
    )
    cells = literal_baseline.cells(data, ("x", "z"), learned=True, **twin)
    assert any(cell.recent for cell in cells)
    assert estimated(fit)["estimate"].tolist() == pytest.approx([cell.estimate for cell in cells])
    assert estimated(fit)["df"].tolist() == pytest.approx([cell.df for cell in cells])
    weight = data.groupby("unit")["w"].first().to_numpy() if "weights" in options else None
    row = literal.combination(cells, "overall", weight)
    variance, df = literal.classical(cells, row)
    assert (fit.se**2, fit.effects()["df"][0]) == pytest.approx((variance[0, 0], df))


@pytest.mark.parametrize("vce", ["hc1", "hc3", "hc4", "cluster", "cr2"])
def test_robust_errors_count_the_recent_residuals(vce):
    data = STAGGERED.assign(state=STAGGERED["unit"] % 10)
    clustered = {"cluster": "state"} if vce in ("cluster", "cr2") else {}
    fit = lw.fit(LEARNED, data, vce=vce, overall="joint", **clustered)
    cells, state = literal_baseline.cells(data, learned=True), data.groupby("unit")["state"].first().to_numpy()
    row = literal.combination(cells, "overall")[0]
    if vce == "cr2":
        assert (fit.se, fit.effects()["df"][0]) == pytest.approx(literal.bell_mccaffrey(cells, row, state))
    else:
        assert fit.se == pytest.approx(np.linalg.norm(row @ literal.influence(cells, vce, state)))


@pytest.mark.parametrize("estimator", ["ipwra", "aipw"])
def test_doubly_robust_estimators_take_the_recent_residuals_in_the_outcome_model(estimator):
    data = panel({11: 12, 12: 12}, 30, 12)
    fit = lw.fit(WITH_X, data, baseline="learned", estimator=estimator)
    cells = literal_baseline.cells(data, ("x", "z"), learned=True)
    assert estimated(fit)["estimate"].tolist() == pytest.approx(
        [literal_baseline.weighted(c, estimator) for c in cells]
    )


def test_dml_with_linear_learners_uses_the_recent_residuals():
    """The last pre-treatment outcome stays for ever, so a learner that sees Z_1 finds the effect exactly."""
    from sklearn.linear_model import LinearRegression

    data = panel({5: 20}, 40, 6)
    last = data["y"].where(data["period"] == 4).groupby(data["unit"]).transform("max")
    data = data.assign(y=data["y"].where(data["period"] < 5, last + 2 * data["treat"]))
    fit = lw.fit(WITH_X, data, baseline="learned", estimator="dml", outcome_learner=LinearRegression())
    assert fit.att == pytest.approx(2)
    with pytest.raises(lw.EstimationError, match="no weights"):
        weights_of(fit)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (PLAIN, COMMON, {}),
        (PLAIN, STAGGERED, {"rolling": "detrend", "overall": "joint"}),
        (WITH_X, STAGGERED, {"weights": "w", "exclude_pre": 1}),
        (WITH_X, COMMON, {"estimator": "ipwra"}),
        (WITH_X, COMMON, {"estimator": "aipw", "pre": 5}),
        (PLAIN, COMMON, {"baseline": "equal", "rolling": "seconddiff"}),
    ],
)
def test_it_is_demeaning_by_the_reported_weights(formula, data, options):
    fit = lw.fit(formula, data, **{"baseline": "learned"} | options)
    y, effects = data.pivot(index="unit", columns="period", values="y"), fit.effects("cohort").set_index("cohort")
    assert len(weights_of(fit).groupby("cohort")) == len(effects)
    for g, weights in weights_of(fit).groupby("cohort"):
        change = y.loc[:, g:].mean(axis=1) - y[weights["period"]] @ weights["weight"].to_numpy()
        two = data[data["period"].isin([g - 1, g]) & (data["cohort"].fillna(g) == g)]
        two = two.assign(y=two["unit"].map(change) * (two["period"] == g))
        same = {name: options[name] for name in ("estimator", "weights") if name in options}
        assert weights["weight"].sum() == pytest.approx(1)
        assert lw.fit(formula, two, **same).att == pytest.approx(effects["estimate"][g])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (STAGGERED, {"weights": "w"}),
        (STAGGERED, {"estimator": "ipwra"}),
        (COMMON, {"estimator": "dml"}),
        (with_gaps(STAGGERED), {"unbalanced": "adjust"}),
    ],
)
def test_unit_and_period_effects_do_not_move_it(data, options):
    moved = data.assign(y=1e-3 * (data["y"] + 1e4 * np.sin(data["unit"]) + 1e4 * np.cos(data["period"])))
    one, other = (lw.fit(WITH_X, frame, baseline="learned", **options) for frame in (data, moved))
    assert (1e3 * other.att, 1e3 * other.se) == pytest.approx((one.att, one.se))


def test_leads_and_their_test_stay_those_of_the_plain_transformation():
    plain, learned = (lw.fit(formula, STAGGERED, overall="joint") for formula in (PLAIN, LEARNED))
    pd.testing.assert_frame_equal(*(fit.effects("event").query("event_time < 0") for fit in (plain, learned)))
    assert learned.pretrends().statistic == pytest.approx(plain.pretrends().statistic)


@pytest.mark.parametrize("data", [panel({2: 5}, 20, 4), panel({9: 1}, 5, 10)], ids=["one pre-period", "four df"])
def test_a_baseline_that_cannot_be_learned_is_the_usual_one_and_says_so(data):
    fit, plain = lw.fit(LEARNED, data), lw.fit(PLAIN, data)
    assert (fit.att, fit.se) == pytest.approx((plain.att, plain.se))
    assert said(fit, "the baseline is the usual one")


@pytest.mark.parametrize(("before", "rho", "less_biased"), [(7, 0.5, "equal"), (20, 0.8, "learned")])
def test_choosing_units_after_a_dip_biases_it_more_than_demeaning_except_in_a_long_window(before, rho, less_biased):
    """There is no effect. Units are treated after a bad last period, and their errors are AR(1)."""
    rng, units, periods = np.random.default_rng(0), 4_000, np.arange(1, before + 4)
    errors = rng.multivariate_normal(0 * periods, rho ** abs(periods - periods[:, None]) / (1 - rho**2), units)
    treated = errors[:, before - 1] + rng.normal(size=units) < -0.7
    data = pd.DataFrame({"unit": np.arange(units).repeat(len(periods)), "period": np.tile(periods, units)})
    data = data.assign(y=errors.ravel(), cohort=(treated * (before + 1))[data["unit"]])
    fits = {name: lw.fit("y ~ 1 | unit + period, gvar=cohort", data, baseline=name) for name in ("equal", "learned")}
    dip = (errors[treated, before - 1].mean() - errors[~treated, before - 1].mean()) * rho ** abs(periods - before)
    assert fits["equal"].att == pytest.approx(dip[before:].mean() - dip[:before].mean(), abs=3 * fits["equal"].se)
    assert fits["learned"].att > 5 * fits["learned"].se
    assert min(fits, key=lambda name: abs(fits[name].att)) == less_biased


def test_rounding_error_is_not_taken_for_a_residual():
    data = panel({3: 5}, 20, 5)  # two pre-periods, which a trend fits exactly
    assert lw.fit(LEARNED, data, rolling="detrend").effects()["df"][0] == 23


def test_the_cross_section_and_its_regression_show_the_recent_residuals():
    fit = lw.fit(WITH_X, STAGGERED, baseline="learned")
    cell = fit.effects("cell").query("cohort == 13 and period == 14").iloc[0]
    ols = fit.regression(cohort=13, period=14)
    assert (ols.params["treat"], ols.std_errors["treat"]) == pytest.approx((cell["estimate"], cell["std_error"]))
    first = STAGGERED.query("cohort == 13")["unit"].iloc[0]
    series = STAGGERED.query("unit == @first").set_index("period")["y"]
    shown = fit.cross_section(cohort=13, period=14).loc[first, ["recent_1", "recent_3", "recent_9"]]
    assert shown.tolist() == pytest.approx(literal_baseline.recent(series, list(range(1, 13))))
    assert "recent_1" not in fit.cross_section(cohort=13, period=5)


@pytest.mark.parametrize("rolling", ["demean", "detrend", "demeanq"])
@pytest.mark.parametrize("vce", ["ols", "hc1"])
def test_window_leads_are_an_invertible_transformation_of_the_usual_ones(rolling, vce):
    data = panel({9: 30}, 30, 10)
    season = {"season": "q"} if rolling == "demeanq" else {}
    later = lw.fit(PLAIN, data.assign(q=data["period"] % 4 + 1), rolling=rolling, vce=vce, **season)
    window = lw.update(later, lead_base="window")
    degree, seasons, periods = int(rolling == "detrend"), 4 if season else 1, list(range(1, 9))
    impulses, leads = [dict(zip(periods, row, strict=True)) for row in np.eye(8)], periods[: 8 - degree - seasons]
    ours, theirs = (
        np.array([[function(series, t, periods, degree, seasons) for series in impulses] for t in leads])
        for function in (literal.transformed, literal_baseline.residual)
    )
    mapping = theirs @ np.linalg.pinv(ours)
    assert np.linalg.matrix_rank(mapping) == len(leads)
    before, after = (fit.effects("event")["estimate"].to_numpy() for fit in (later, window))
    assert after[: len(leads)] == pytest.approx(mapping @ before[: len(leads)])
    assert after[len(leads) :] == pytest.approx(before[len(leads) :])  # the anchors, and the effects
    tests = [fit.pretrends(leads=len(leads)) for fit in (later, window)]
    assert (tests[1].statistic, tests[1].pvalue) == pytest.approx((tests[0].statistic, tests[0].pvalue))


def test_window_leads_use_each_units_observed_periods():
    data = with_gaps(COMMON)
    y, first = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit")["cohort"].first()
    e = y.loc[:, :10].sub(y.loc[:, :11].mean(axis=1), axis=0)
    leads = lw.fit(PLAIN, data, lead_base="window").effects("event")["estimate"][:10]
    assert leads.tolist() == pytest.approx((e[first.notna()].mean() - e[first.isna()].mean()).tolist())
