"""Each check's figures, against direct fits, other libraries and literal formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests

import lwdid_formula as lw
from lwdid_formula import diagnostics
from tests import faults
from tests.faults import FORMULA, panel

WITH_X = FORMULA.replace("treat", "treat + x")


def wide(data):
    return data.pivot(index="unit", columns="period", values="y"), data.groupby("unit").first()


def slopes(y, last):
    return pd.Series(np.polyfit(np.arange(1, last + 1), y.loc[:, :last].T, 1)[0], y.index)


def assert_row(row, fit):
    assert (row.estimate, row.std_error, row.p_value) == pytest.approx((fit.att, fit.se, fit.pvalue), rel=1e-8)


def test_trends_with_one_cohort_is_the_t_test_of_unit_slopes():
    data = panel("common")
    y, units = wide(data)
    treated, control = (slopes(y, 8)[side] for side in (units.cohort.notna(), units.cohort.isna()))
    result = diagnostics.trends(lw.fit(FORMULA, data))
    assert result.table.slope[0] == pytest.approx(treated.mean())
    assert result.table.estimate[0] == pytest.approx(treated.mean() - control.mean())
    assert result.pvalue == pytest.approx(stats.ttest_ind(treated, control).pvalue)
    assert result.pairs.empty


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_pairs_of_cohorts_are_free_of_time_effects(control):
    data = faults.shifted(panel(), panel().period ** 3, 1.0)
    y, units = wide(data)
    gap = {
        g: slopes(y, g - 1).groupby(units.cohort.fillna(0)).mean().pipe(lambda m, g=g: m[g] - m[0]) for g in (7, 9, 11)
    }
    pairs = diagnostics.trends(lw.fit(FORMULA, data, control=control)).pairs
    assert list(pairs.estimate) == pytest.approx([gap[7] - gap[9], gap[7] - gap[11], gap[9] - gap[11]])
    assert list(pairs.p_adjusted) == pytest.approx(multipletests(pairs.p_value, method="holm")[1])


@pytest.mark.parametrize(
    "options", [{}, {"rolling": "detrend"}, {"rolling": "longdiff"}, {"estimator": "ipwra"}, {"vce": "hc3"}]
)
def test_each_cohorts_placebo_is_the_direct_fit_on_its_untreated_periods(options):
    data = panel()
    table = diagnostics.placebo(lw.fit(WITH_X, data, **options)).table
    assert list(table.false_date) == [4, 5, 6]
    for row in table.itertuples():
        before = data[(data.period < row.cohort) & (data.cohort.isna() | (data.cohort == row.cohort))]
        false = before.assign(cohort=before.cohort * 0 + row.false_date)
        assert_row(row, lw.fit("y ~ 1 + x | unit + period, gvar=cohort", false, **options))


def test_the_placebos_error_counts_the_estimated_period_effects():
    """HC0 is the infinitesimal jackknife: the norm of the estimate's derivatives in the units' weights."""
    data = panel("common")
    data = data[data.cohort.isna() | (data.period > data.unit % 4)]  # the treated enter late
    y, units = wide(data)
    y, treated = y.to_numpy(), units.cohort.notna().to_numpy()
    unit, period = np.nonzero(~np.isnan(y) & ~(treated[:, None] & (np.arange(12) >= 8)))
    dummies = np.hstack([np.eye(12)[period], np.eye(45)[unit]])

    def placebo(weights):
        root = np.sqrt(weights[unit])
        adjusted = y - np.linalg.lstsq(dummies * root[:, None], y[unit, period] * root, rcond=None)[0][:12]
        change = adjusted[:, 4:8].mean(axis=1) - np.nanmean(adjusted[:, :4], axis=1)
        return np.average(change, weights=weights * treated) - np.average(change, weights=weights * ~treated)

    derivatives = [(placebo(1 + step) - placebo(1 - step)) / 2e-4 for step in 1e-4 * np.eye(45)]
    result = diagnostics.placebo(lw.fit(FORMULA, data, unbalanced="adjust", vce="hc0"))
    assert (result.att, result.se) == pytest.approx((placebo(np.ones(45)), np.linalg.norm(derivatives)), rel=1e-6)


def test_checks_that_use_the_usual_baseline_say_so():
    fit = lw.fit(FORMULA, panel(), baseline="learned")
    for check in (diagnostics.placebo, diagnostics.residuals):
        assert "not the learned one" in " ".join(check(fit).notes)


@pytest.mark.parametrize("options", [{}, {"control": "notyet"}, {"unbalanced": "adjust"}, {"exclude_pre": 1}])
@pytest.mark.parametrize("never", [0, 30])
def test_a_placebo_uses_no_treated_observation(options, never):
    data = faults.lost_at_random(panel(never=never))
    touched = data.period >= data.cohort - options.get("exclude_pre", 0)
    spoiled = faults.shifted(data, touched, np.random.default_rng(0).normal(50, 50, len(data)))
    first, second = (diagnostics.placebo(lw.fit(FORMULA, frame, **options)) for frame in (data, spoiled))
    assert (first.att, first.se) == pytest.approx((second.att, second.se), rel=1e-9)


@pytest.mark.parametrize(("options", "fewest"), [({}, 1), ({"rolling": "detrend", "vce": "hc1", "pre": 4}, 2)])
def test_pre_periods_equal_direct_fits(options, fewest):
    data = panel()
    result = diagnostics.pre_periods(lw.fit(FORMULA, data, **options))
    assert list(result.table.pre) == list(range(fewest, 11))
    direct = [lw.fit(FORMULA, data, **options | {"pre": pre}) for pre in result.table.pre]
    for row, fit in zip(result.table.itertuples(), direct, strict=True):
        assert_row(row, fit)
    assert result.ratio == pytest.approx(np.ptp([fit.att for fit in direct]) / abs(direct[-1].att))


@pytest.mark.parametrize(
    ("ratio", "grade"),
    [(0.09, "highly robust"), (0.11, "moderately robust"), (0.24, "moderately robust"), (0.26, "sensitive")]
    + [(0.49, "sensitive"), (0.51, "highly sensitive")],
)
def test_the_grades_are_those_of_the_methodological_notes(ratio, grade):
    data = panel(cohorts={3: 15}, periods=4, effect=1e4)
    data = faults.shifted(data, data.cohort.notna() * data.period.map({1: -1, 2: 1, 3: 0, 4: 0}), 1e4 * ratio)
    assert diagnostics.pre_periods(lw.fit(FORMULA, data)).grade == grade


def test_the_ratio_is_meaningless_beside_a_baseline_near_zero():
    assert diagnostics.pre_periods(lw.fit(FORMULA, panel(effect=0.0))).grade == "meaningless"


def test_anticipation_equals_direct_fits_and_literal_tests():
    data = faults.anticipating(panel("common"))
    result = diagnostics.anticipation(lw.fit(FORMULA, data))
    for row in result.table.itertuples():
        assert_row(row, lw.fit(FORMULA, data, exclude_pre=row.exclude_pre))
    y, units = wide(data)
    leads = [y[9 - k] - y.loc[:, : 8 - k].mean(axis=1) for k in (1, 2, 3)]
    pvalues = [stats.ttest_ind(lead[units.cohort.notna()], lead[units.cohort.isna()]).pvalue for lead in leads]
    assert list(result.table.lead_p_adjusted[1:]) == pytest.approx(multipletests(pvalues, method="holm")[1])
    assert result.exclude_pre == 2


@pytest.mark.parametrize(
    ("formula", "options", "design"),
    [
        (FORMULA, {}, {}),
        (FORMULA, {"rolling": "detrend", "weights": "w"}, {"cohorts": {9: 1}}),
        (WITH_X, {"control": "notyet", "weights": "w", "vce": "hc1"}, {}),
        (WITH_X, {}, {"never": 3}),
        (FORMULA, {}, {"never": 0}),
        (FORMULA, {}, {"missing": 0.1}),
        (FORMULA, {"unbalanced": "adjust"}, {"missing": 0.1}),
        (WITH_X, {"estimator": "ipw"}, {"cohorts": {9: 6}}),
        (FORMULA.replace("+ period", "+ half^period"), {}, {}),
        (FORMULA.replace("treat", "treat + last(z)"), {}, {}),
        (FORMULA, {"baseline": "learned"}, {"cohorts": {9: 7}, "never": 16}),
    ],
)
def test_leaving_one_out_equals_direct_fits(formula, options, design):
    data = panel(**{"cohorts": {7: 4, 9: 4, 11: 7}, "never": 9} | design)
    data = data.eval("w = 1 + unit % 4\nhalf = unit % 2\nz = sin(unit * period)")
    table = diagnostics.leave_one_out(lw.fit(formula, data, **options)).table
    assert table.exact.all() and (table.kind == "control").sum() == (design.get("never", 9) or 7)
    for row in table.itertuples():
        direct = lw.fit(formula, data[(data.unit if row.kind == "control" else data.cohort) != row.left_out], **options)
        assert row.estimate == pytest.approx(direct.att, rel=1e-9)
        if row.kind == "cohort" or row.Index < 5:
            assert_row(row, direct)


def test_leave_one_out_names_the_outlier_and_the_odd_cohort():
    data = faults.wild_control(panel())
    result = diagnostics.leave_one_out(lw.fit(FORMULA, faults.shifted(data, (data.cohort == 7) * data.treat, 8.0)))
    clearest = result.table.sort_values("p_outlier").groupby("kind").first()
    assert clearest.left_out.to_dict() == {"cohort": 7, "control": 60} and (clearest.p_outlier < 0.01).all()


def test_residuals_are_those_of_the_cross_section():
    data = panel("common", treated_sd=3.0)
    y, units = wide(data)
    change = y.loc[:, 9:].mean(axis=1) - y.loc[:, :8].mean(axis=1)
    treated, control = change[units.cohort.notna()], change[units.cohort.isna()]
    normality, variance = diagnostics.residuals(lw.fit(FORMULA, data)).table.itertuples()
    assert normality.p_value == pytest.approx(stats.shapiro(np.r_[stats.zscore(treated), stats.zscore(control)]).pvalue)
    assert variance.statistic == pytest.approx(treated.var() / control.var())
    assert variance.p_value == pytest.approx(2 * stats.f.sf(treated.var() / control.var(), 14, 29))
    assert variance.p_adjusted < 0.01


@pytest.mark.parametrize("estimator", ["ipw", "ipwra", "aipw", "match", "ra"])
def test_balance_by_hand(estimator):
    data = panel("common", confounding=1.0)
    units = wide(data)[1]
    d, x = units.cohort.notna().to_numpy(), units.x.to_numpy()
    odds = np.exp(sm.Logit(d, sm.add_constant(x)).fit(disp=0).fittedvalues)
    matched = x[~d][np.abs(x[d][:, None] - x[~d]).argmin(axis=1)].mean()
    after = {"match": matched, "ra": x[d].mean()}.get(estimator, np.average(x[~d], weights=odds[~d]))
    spread = np.sqrt((x[d].var(ddof=1) + x[~d].var(ddof=1)) / 2)
    result = diagnostics.balance(lw.fit(WITH_X, data, estimator=estimator))
    assert result.table.before[0] == pytest.approx((x[d].mean() - x[~d].mean()) / spread)
    assert result.table.after[0] == pytest.approx((x[d].mean() - after) / spread, abs=1e-7)
    assert result.pvalue == pytest.approx(stats.ttest_ind(x[d], x[~d]).pvalue)


@pytest.mark.parametrize("baseline", ["equal", "learned"])
def test_balance_reads_a_covariate_at_each_cohorts_own_date(baseline):
    data = panel().eval("z = sin(unit * period) + period")
    before = [data[data.period == cohort - 1] for cohort in (7, 9, 11)]
    treated = np.mean([rows.z[rows.cohort == rows.period + 1].mean() for rows in before])
    control = np.mean([rows.z[rows.cohort.isna()].mean() for rows in before])
    fit = lw.fit(FORMULA.replace("treat", "treat + last(z)"), data, baseline=baseline)
    (row,) = diagnostics.balance(fit).table.itertuples()
    assert (row.mean_treated, row.mean_control, row.after) == pytest.approx((treated, control, 0), abs=1e-9)


def test_a_trend_that_all_units_share_is_no_spread_in_a_dated_covariate():
    formula, data = FORMULA.replace("treat", "treat + last(z)"), panel().eval("z = sin(unit) + cohort.notna()")
    steady, trending = (diagnostics.balance(lw.fit(formula, each)) for each in (data, data.eval("z = z + 10 * period")))
    assert steady.table["before"][0] > 1
    assert trending.table["before"][0] == pytest.approx(steady.table["before"][0])


def test_balance_shows_what_the_propensity_model_leaves_out():
    data = faults.confounded(panel("common")).assign(other=lambda d: np.sin(d.unit))
    result = diagnostics.balance(lw.fit(WITH_X, data, estimator="ipwra", ps="other"))
    assert list(result.table.term) == ["x", "other"] and "Not balanced: the difference in x " in repr(result)


def test_clustering_counts_nests_and_recommends():
    data = panel(cohorts={7: 4, 9: 4}, never=8, cluster_size=4)
    data = data.assign(county=(data.unit + 1) // 2, region=data.cluster % 2, wave=data.cohort.fillna(0))
    result = diagnostics.clustering(lw.fit(FORMULA, data), ["county", "cluster", "region", "wave", "period"])
    table = result.table.set_index("cluster")
    assert table.n_clusters.to_dict() == {"county": 32, "cluster": 16, "region": 2, "wave": 3, "unit": 64}
    assert tuple(table.loc["cluster", ["n_treated", "n_control", "size_min", "size_max", "size_cv"]]) == (8, 8, 4, 4, 0)
    assert list(table.index[table.treatment_varies]) == ["region"]
    assert table.nested_in["county"] == "cluster, region, wave"
    assert table.std_error["cluster"] == pytest.approx(lw.fit(FORMULA, data, cluster="cluster").se)
    assert (result.cluster, result.bootstrap) == ("cluster", True)
    assert "period cannot be the cluster" in result.notes[0]


def test_clustering_with_many_clusters_and_with_one_treated():
    many = diagnostics.clustering(lw.fit(FORMULA, panel(cluster_size=2)), "cluster")
    one = diagnostics.clustering(lw.fit(FORMULA, panel("one treated", cluster_size=2)), "cluster")
    assert (many.cluster, many.bootstrap, one.cluster, one.bootstrap) == ("cluster", False, "cluster", False)
    assert "repeated=mean" in one.verdict and "vce=adaptive" in one.verdict


def test_clustering_keeps_adaptive_errors():
    data = panel(cohorts={7: 4, 9: 4}, never=8, cluster_size=4)
    result = diagnostics.clustering(lw.fit(FORMULA, data, vce="adaptive"), "cluster")
    assert result.table.std_error[0] == pytest.approx(lw.fit(FORMULA, data, vce="adaptive", cluster="cluster").se)
    assert not result.bootstrap and "Keep vce=adaptive" in result.verdict


def test_the_pattern_of_missing_outcomes():
    data = panel("common")
    gone = [(1, 1), (1, 2), (2, 12), (3, 5), (20, 5), (20, 12)]
    table = diagnostics.attrition(lw.fit(FORMULA, data[~data.set_index(["unit", "period"]).index.isin(gone)])).table
    assert table.iloc[:, 1:].to_numpy() == pytest.approx(
        np.array([[15, 12, 1, 1, 1, 4 / 180], [30, 29, 0, 1, 1, 2 / 360]])
    )
    assert table.cohort[0] == 9 and pd.isna(table.cohort[1])


@pytest.mark.parametrize(
    ("gone", "test"),
    [
        ("cohort > 0 and period < 4 and unit % 2 == 0", "treatment, before"),
        ("period > cohort and unit % 2 == 0", "treatment, after"),
        ("period > 9 and x < -0.3", "level"),
    ],
)
def test_attrition_tells_the_causes_apart(gone, test):
    frames = (panel(never=90, seed=seed).eval("y = y + 10 * x").query(f"not ({gone})") for seed in range(3))
    tests = pd.concat(diagnostics.attrition(lw.fit(FORMULA, frame)).tests for frame in frames)
    found = (tests.p_adjusted < 0.05).groupby(tests.test).sum()
    assert found[test] == 3 and found.drop(test).sum() <= 1  # a false alarm has a 5% chance a panel


def test_recommendations_name_the_seasons_and_the_pre_test():
    data = faults.quarterly(faults.seasonal_treated(faults.drifting(panel("common"))))
    result = diagnostics.recommend_rolling(lw.fit("y ~ treat | unit + quarter", data))
    assert result.rolling == "detrendq" and len(result.reasons) == 5
    assert "pre-test affects inference" in result.notes[-1]


def test_seasons_that_differ_between_units_but_not_between_groups():
    data = panel(cohorts={21: 15}, periods=24)
    data = faults.quarterly(faults.shifted(data, (data.period % 4 == 2) * (-1) ** data.unit, 3.0))
    assert diagnostics.recommend_rolling(lw.fit("y ~ treat | unit + quarter", data)).rolling == "demeanq"


def test_one_pre_period_allows_only_demeaning():
    result = diagnostics.recommend_rolling(lw.fit(FORMULA, faults.drifting(panel(cohorts={2: 10}))))
    assert result.rolling == "demean" and "detrending needs 2" in result.reasons[2]


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_a_trend_common_to_all_units_is_no_spread_in_a_dated_covariate(control):
    data = lw.simulate.staggered({3: 20, 6: 20, 9: 20}, 60, 10, seed=0).data
    level = np.random.default_rng(0).normal(size=121)[data["unit"]] + data["cohort"].notna()
    steady = data.assign(v=level + np.sin(data["unit"] * data["period"]) / 1e6)
    plain, flat, rising = (
        diagnostics.balance(lw.fit(f"y ~ treat + {term} | unit + period", each, control=control))
        for term, each in (("first(v)", steady), ("last(v)", steady), ("last(v)", steady.eval("v = v + 2 * period")))
    )
    assert (rising.table["before"][0], rising.pvalue) == pytest.approx((flat.table["before"][0], flat.pvalue))
    assert rising.table["before"][0] == pytest.approx(
        plain.table["before"][0], rel=1e-5 if control == "never" else 0.05
    )
    assert rising.verdict.startswith("Not balanced")


def test_clustering_without_candidates_says_that_it_examined_nothing():
    data = lw.simulate.staggered({5: 7}, never=8, cluster_size=6, seed=2).data.rename(columns={"cluster": "region"})
    fit = lw.fit("y ~ treat | unit + period", data)
    verdict = diagnostics.clustering(fit).verdict
    assert "No level coarser than unit was examined" in verdict and "no need" not in verdict
    assert "clustering(fit, ['region'])" in verdict and diagnostics.clustering(fit, ["region"]).cluster == "region"
