"""Comparisons within regions, and covariates read at each cohort's own date."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lwdid_formula as lw
from lwdid_formula.inference.trajectories import average_trajectories, unit_trajectories
from lwdid_formula.model.results import state_of
from tests import literal, literal_baseline
from tests.designs import panel
from tests.notes import said

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
WITHIN = "y ~ treat | unit + area^period, gvar=cohort"
WITHIN_X = "y ~ treat + x | unit + area^period, gvar=cohort"
DATED = "y ~ treat + x + last(v) | unit + period, gvar=cohort"


def regional(cohorts, never, periods):
    """Three regions with unequal shares of treated units, and a covariate `v` that varies over time."""
    data, rng = panel(cohorts, never, periods), np.random.default_rng(5)
    area = np.where(data["unit"] % 2, 0, np.where(data["unit"] % 4, 1, 2))
    area = np.where(data["cohort"].isna() & (data["unit"] % 6 == 1), 1, area)
    return data.assign(area=np.array([*"abc"])[area], v=rng.normal(size=len(data)) + data["y"] / 4)


COMMON, STAGGERED = regional({4: 12}, 20, 5), regional({3: 12, 5: 12}, 20, 5)
# Unit 1 has no control in its region, and units 43 and 44 no treated unit.
STRANDED = STAGGERED.assign(area=STAGGERED["area"].mask(STAGGERED["unit"] == 1, "d").mask(STAGGERED["unit"] > 42, "e"))


def with_gaps(data):
    return data[np.random.default_rng(3).random(len(data)) > 0.1]


def estimated(fit):
    return fit.effects("cell").dropna(subset="std_error")


def assert_literal(fit, cells, weight=None):
    table = estimated(fit)
    assert table["estimate"].tolist() == pytest.approx([cell.estimate for cell in cells])
    assert table["df"].tolist() == pytest.approx([cell.df for cell in cells])
    assert table["n_treated"].tolist() == [cell.treated.sum() for cell in cells]
    assert table["n_control"].tolist() == [(cell.inside & ~cell.treated).sum() for cell in cells]
    row = literal.combination(cells, "overall", weight)
    assert fit.att == pytest.approx(row[0] @ [cell.estimate for cell in cells])
    assert fit.se**2 == pytest.approx(literal.classical(cells, row)[0][0, 0])
    assert lw.update(fit, vce="hc0").se == pytest.approx(np.linalg.norm(row @ literal.influence(cells, "hc0")))


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_common_timing_it_is_the_regression_with_region_by_period_effects(weights):
    pf = pytest.importorskip("pyfixest")
    unadjusted = pf.ssc(k_adj=False, G_adj=False)
    theirs = pf.feols("y ~ treat | unit + area^period", COMMON, {"CRV1": "unit"}, weights=weights, ssc=unadjusted)
    fit = lw.fit(WITHIN, COMMON, weights=weights, vce="hc0")
    assert (fit.att, fit.se) == pytest.approx((theirs.coef()["treat"], theirs.se()["treat"]))
    assert abs(fit.att - lw.fit("y ~ treat | unit + period", COMMON, weights=weights).att) > 1e-3


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (STRANDED, {}),
        (STRANDED, {"control": "notyet", "weights": "w"}),
        (with_gaps(STRANDED), {"baseline": "learned"}),
    ],
)
def test_cells_within_regions_are_the_literal_ones(data, options):
    fit = lw.fit(WITHIN_X, data, vce="ols", **options)
    twin = {name: value for name, value in options.items() if name != "baseline"}
    cells = literal_baseline.cells(data, ("x",), region="area", learned="baseline" in options, **twin)
    assert_literal(fit, cells, data.groupby("unit")["w"].first().to_numpy() if "weights" in options else None)


def test_units_with_nobody_to_compare_with_are_named_and_not_counted():
    with pytest.warns(lw.LwdidWarning, match=r"1 treated unit \(1\).*region has no control"):
        fit = lw.fit(WITHIN, STRANDED)
    without = lw.fit(WITHIN, STRANDED.query("1 < unit < 43"))
    assert said(fit, "2 controls (43, 44)")
    assert (fit.n_treated, fit.n_control, fit.nobs) == (23, 18, without.nobs)
    pd.testing.assert_frame_equal(fit.effects("event"), without.effects("event"))


def test_regions_that_separate_the_treated_from_the_controls_are_refused():
    with pytest.raises(lw.EstimationError, match="in the same region"):
        lw.fit(WITHIN, COMMON.assign(area=COMMON["cohort"].isna()))


@pytest.mark.parametrize("estimator", ["ra", "ipw", "ipwra", "aipw"])
def test_a_regions_own_shocks_move_nothing(estimator):
    shock = 50 * np.sin(STAGGERED["period"] * STAGGERED["area"].map(ord))
    one, other = (lw.fit(WITHIN_X, STAGGERED.assign(y=STAGGERED["y"] + s), estimator=estimator) for s in (0, shock))
    assert (other.att, other.se) == pytest.approx((one.att, one.se))
    assert other.pretrends().statistic == pytest.approx(one.pretrends().statistic)


@pytest.mark.parametrize("estimator", ["ipw", "ipwra", "aipw"])
def test_weighting_within_regions_and_at_each_cohorts_date(estimator):
    fit = lw.fit("y ~ treat + last(v) | unit + area^period", STRANDED, estimator=estimator)
    cells = literal_baseline.cells(STRANDED, last=("v",), region="area")
    assert estimated(fit)["estimate"].tolist() == pytest.approx(
        [literal_baseline.weighted(c, estimator) for c in cells]
    )


def test_without_covariates_weighting_averages_the_regions_by_their_treated_units():
    fits = [lw.fit("y ~ treat | unit + period", rows) for _, rows in COMMON.groupby("area")]
    expected = np.average([fit.att for fit in fits], weights=[fit.n_treated for fit in fits])
    assert lw.fit(WITHIN, COMMON, estimator="ipw").att == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", ["estimator=psm", "estimator=match", "estimator=dml", "estimator=ipw, pscore=multinomial"]
)
def test_what_cannot_compare_within_regions_is_refused_by_name(options):
    with pytest.raises(lw.LwdidError, match=options.split(", ")[-1]):
        lw.fit(f"{WITHIN_X}, {options}", STAGGERED)


@pytest.mark.parametrize("options", [{}, {"control": "notyet", "weights": "w"}, {"exclude_pre": 1}])
def test_cells_with_dated_covariates_are_the_literal_ones(options):
    cells = literal_baseline.cells(STAGGERED, ("x",), last=("v",), **options)
    weight = STAGGERED.groupby("unit")["w"].first().to_numpy() if "weights" in options else None
    assert_literal(lw.fit(DATED, STAGGERED, vce="ols", **options), cells, weight)


@pytest.mark.parametrize("estimator", ["ra", "ipwra", "psm", "match"])
def test_each_cohort_is_as_if_fitted_alone_with_the_covariate_at_its_date(estimator):
    fit = lw.fit(DATED, STAGGERED, estimator=estimator)
    for g in (3, 5):
        alone = STAGGERED[STAGGERED["cohort"].fillna(g) == g]
        alone = lw.fit(DATED.replace("last(v)", f"at(v, {g - 1})"), alone, estimator=estimator)
        columns = ["estimate", "std_error"]
        ours = fit.effects("cohort").set_index("cohort").loc[g, columns]
        assert ours.tolist() == pytest.approx([alone.att, alone.se])
        if estimator in ("ra", "ipwra"):
            slopes = fit.moderation("cohort")
            expected = alone.moderation()[columns].to_numpy()
            assert slopes[slopes["cohort"] == g][columns].to_numpy() == pytest.approx(expected)


def test_dml_gives_its_learner_the_covariate_at_each_cohorts_date():
    from sklearn.linear_model import LinearRegression

    v = STAGGERED.pivot(index="unit", columns="period", values="v")
    y = v.cumsum(axis=1).shift(axis=1, fill_value=0).stack().to_numpy() + 2 * STAGGERED["treat"]  # rises by last v
    fit = lw.fit(DATED, STAGGERED.assign(y=y), rolling="longdiff", estimator="dml", outcome_learner=LinearRegression())
    assert fit.effects("cell").query("event_time == 0")["estimate"].tolist() == pytest.approx([2, 2])


def test_one_multinomial_logit_is_refused_for_dated_covariates():
    with pytest.raises(lw.LwdidError, match="pscore=logit"):
        lw.fit(DATED, STAGGERED, estimator="ipw", pscore="multinomial")


def unnormalised(cell):
    """What `aipw` gains if the controls' odds are divided by the number treated, and not by their own sum."""
    x = sm.add_constant(cell.covariates)[cell.inside]
    y, d = cell.y[cell.inside], cell.treated[cell.inside]
    odds = np.exp(x @ sm.Logit(d * 1.0, x).fit(disp=0, tol=1e-12).params)[~d]
    return odds @ sm.OLS(y[~d], x[~d]).fit().resid * (1 / odds.sum() - 1 / d.sum())


@pytest.mark.filterwarnings("ignore:Low Events Per Variable")
@pytest.mark.parametrize(("estimator", "method"), [("ra", "reg"), ("aipw", "dr")])
def test_dated_covariates_agree_with_diff_diffs_callaway_santanna(estimator, method):
    diff_diff = pytest.importorskip("diff_diff")
    theirs = diff_diff.CallawaySantAnna(estimation_method=method).fit(
        STAGGERED.fillna({"cohort": 0}),
        outcome="y",
        unit="unit",
        time="period",
        first_treat="cohort",
        covariates=["x", "v"],
    )
    ours = lw.fit(DATED, STAGGERED, rolling="longdiff", estimator=estimator).effects("cell").query("event_time >= 0")
    expected = [theirs.group_time_effects[g, t]["effect"] for g, t in zip(ours["cohort"], ours["period"], strict=True)]
    if method == "dr":  # we normalise the odds, as Sant'Anna and Zhao (2020) do, and diff-diff does not
        cells = literal_baseline.cells(STAGGERED, ("x",), last=("v",), pre=1)
        expected = np.subtract(expected, [unnormalised(cell) for cell in cells if cell.period >= cell.cohort])
    assert ours["estimate"].tolist() == pytest.approx(expected, abs=1e-5)


EVERYTHING = "y ~ treat + last(v) | unit + area^period, baseline=learned"


def test_the_regression_of_a_cell_has_every_regressor():
    fit = lw.fit(EVERYTHING, STRANDED)
    cell, ols = fit.effects("cell").query("cohort == 5 and period == 5").iloc[0], fit.regression(cohort=5, period=5)
    assert (ols.params["treat"], ols.std_errors["treat"]) == pytest.approx((cell["estimate"], cell["std_error"]))
    section, before = fit.cross_section(cohort=5, period=5), STRANDED.query("period == 4").set_index("unit")
    assert section["last(v)"].tolist() == before["v"][section.index].tolist()
    assert section["area"].tolist() == before["area"][section.index].tolist()
    slope = fit.moderation("cell").query("cohort == 5 and period == 5").iloc[0]
    name = "treat:last(v)"
    assert (ols.params[name], ols.std_errors[name]) == pytest.approx((slope["estimate"], slope["std_error"]))


def test_trajectories_part_by_the_estimated_effects():
    fit = lw.fit(EVERYTHING, STRANDED)
    model, effects = state_of(fit).model, fit.effects("event").query("event_time >= 0")["estimate"]
    assert average_trajectories(model).gap[-3:] == pytest.approx(effects.to_numpy())
    gaps = [unit_trajectories(model, unit).gap[-1] for unit in np.flatnonzero(model.panel.cohort == 4)]
    assert np.mean(gaps) == pytest.approx(fit.effects("cohort")["estimate"].iloc[-1])


@pytest.mark.parametrize("options", [{}, {"baseline": "learned"}, {"estimator": "ipwra"}, {"weights": "w"}])
def test_each_cohort_is_adjusted_for_period_effects_by_its_own_covariates(options):
    data = with_gaps(regional({5: 16, 7: 16}, 24, 8))
    options = options | {"unbalanced": "adjust", "vce": "hc0", "estimand": "population"}
    cells = estimated(lw.fit(DATED, data, **options))
    held = data.assign(v=data["v"].where(data["period"] < 7))
    for cohort, rows in ((5, data["unit"] > 0), (7, data["cohort"] != 5)):
        before = held[held["period"] < cohort].groupby("unit")["v"].last()
        alone = lw.fit(DATED.replace("last(v)", "v"), data.assign(v=data["unit"].map(before))[rows], **options)
        ours, theirs = (table.query(f"cohort == {cohort}") for table in (cells, estimated(alone)))
        np.testing.assert_allclose(ours[["estimate", "std_error"]], theirs[["estimate", "std_error"]], rtol=1e-6)


def test_one_missing_row_does_not_adjust_for_a_covariate_that_the_treatment_moved():
    data = regional({3: 100, 5: 100}, 100, 5)
    data["v"] += 5 * data["treat"]
    data["y"] += data["v"]
    gap = lw.fit(DATED, data.iloc[:-1])
    assert not said(gap, "leak")
    assert lw.update(gap, unbalanced="adjust").att == pytest.approx(lw.fit(DATED, data).att, abs=0.1 * gap.se)


def test_the_leak_warning_gives_the_adjusted_estimate_under_dated_covariates():
    data = with_gaps(STAGGERED).assign(y=lambda rows: rows["y"] + 30 * rows["period"])
    assert said(lw.fit(DATED, data), f"gives {lw.fit(DATED, data, unbalanced='adjust').att:.4g}")


def test_transformed_outcomes_say_that_they_lack_the_learned_baseline():
    fit = lw.fit(DATED, STAGGERED, baseline="learned")
    with pytest.warns(lw.LwdidWarning, match="not the learned one"):
        fit.transformed()
