"""`lw.compare`, against Table 2D.2, direct fits and regressions written out in statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot

import lwdid_formula as lw
from lwdid_formula.postestimation.comparison import _verdict
from tests.faults import FORMULA, panel

# Lee (2025), Table 2D.2, at event times 0 to 13.
ETWFE = [0.041, 0.073, 0.073, 0.075, 0.081, 0.091, 0.101, 0.119, 0.132, 0.137, 0.158, 0.166, 0.167, 0.206]
ETWFE_SE = [0.006, 0.007, 0.008, 0.009, 0.010, 0.011, 0.012, 0.013, 0.014, 0.016, 0.019, 0.023, 0.030, 0.043]
WITH_X = FORMULA.replace("treat", "treat + x")
ESTIMATORS = ["twfe", "pooled", "longdiff", "demean", "detrend", "sdid", "sc", "learned"]
ROLLING = {name: {"rolling": name} for name in ("longdiff", "demean", "detrend")} | {"learned": {"baseline": "learned"}}
FIGURES = ["estimate", "std_error"]


def rows(comparison, estimator):
    return comparison.table[comparison.table.estimator == estimator]


def dummy_regression(data, regressors, counted=0):
    """With unit and period dummies; the factor on the covariance counts the regressors and `counted` of those."""
    effects = [pd.get_dummies(data.unit), pd.get_dummies(data.period, drop_first=True)]
    x, n, k, g = np.column_stack([*regressors, *effects]).astype(float), len(data), len(regressors), data.unit.nunique()
    fit = sm.WLS(data.y.to_numpy(), x, data.w).fit(
        cov_type="cluster", cov_kwds={"groups": data.unit, "use_correction": False}
    )
    return fit.params[:k], fit.cov_params()[:k, :k] * g / (g - 1) * (n - 1) / (n - k - counted)


def test_the_pooled_regression_is_table_2d2s_etwfe_column(reference_file):
    formula = "log_retail_emp ~ 1 + above_poverty + manufacturing + high_school | fips + year, gvar=cohort"
    pooled = rows(lw.compare(lw.fit(formula, reference_file("walmart.csv.gz")), by="event"), "pooled")
    assert list(pooled.event_time) == list(range(14))
    assert list(pooled.estimate) == pytest.approx(ETWFE, abs=0.003)  # as for the table's other columns
    assert list(pooled.std_error) == pytest.approx(ETWFE_SE, abs=0.001)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_pooled_regression_written_out(missing):
    data = panel(missing=missing, confounding=0.5).assign(w=lambda d: 1.0 + d.unit % 3)
    cells = data[data.treat == 1].groupby(["cohort", "period"]).w.sum().reset_index()
    dummies = [(data.cohort == cell.cohort) & (data.period == cell.period) for cell in cells.itertuples()]
    centred = [d * (data.x - np.average(data.x, weights=d * data.w)) for d in dummies]
    beta, cov = dummy_regression(data, [*dummies, *centred, *(data.x * (data.period == t) for t in range(2, 13))])
    size = data[data.treat == 1].groupby("unit").first().groupby("cohort").w.sum()
    overall = cells.cohort.map(size / cells.groupby("cohort").size()).to_numpy()[None]
    by_event = pd.get_dummies(cells.period - cells.cohort).T.to_numpy() * cells.w.to_numpy()
    fit, k = lw.fit(WITH_X, data, weights="w"), len(cells)
    for by, weights in (("overall", overall), ("event", by_event)):
        weights, pooled = weights / weights.sum(axis=1, keepdims=True), rows(lw.compare(fit, by), "pooled")
        assert list(pooled.estimate) == pytest.approx(weights @ beta[:k], rel=1e-8)
        assert list(pooled.std_error) == pytest.approx(np.sqrt(np.diag(weights @ cov[:k, :k] @ weights.T)), rel=1e-7)


def test_two_way_fixed_effects_written_out():
    data = panel().assign(w=1.0)
    fit, times = lw.fit(FORMULA, data), [time for time in range(-10, 6) if time != -1]
    for by, regressors in (("overall", [data.treat]), ("event", [data.period - data.cohort == time for time in times])):
        beta, cov = dummy_regression(data, regressors, counted=data.period.nunique())  # as fixest does
        twfe = rows(lw.compare(fit, by), "twfe").dropna()
        assert list(twfe.estimate) == pytest.approx(beta, rel=1e-8)
        assert list(twfe.std_error) == pytest.approx(np.sqrt(np.diag(cov)), rel=1e-8)


@pytest.mark.parametrize("by", ["overall", "event"])
def test_the_rolling_rows_are_direct_fits(by):
    data, options = panel(), {"estimator": "ipwra", "control": "notyet", "exclude_pre": 1}
    result = lw.compare(lw.fit(WITH_X, data, rolling="detrend", **options), by)
    assert list(result.table.estimator.unique()) == ESTIMATORS
    for name, model in ROLLING.items():
        direct = lw.fit(WITH_X, data, **model, **options).effects(by)
        np.testing.assert_allclose(rows(result, name)[FIGURES], direct[FIGURES], rtol=1e-9)
    assert any(note.startswith("sdid and sc: No estimate.") and "covariates" in note for note in result.notes)
    result.plot().figure.canvas.draw()
    pyplot.close("all")


@pytest.mark.parametrize("by", ["overall", "event"])
def test_the_synthetic_rows_are_those_of_lw_synthetic(by):
    fit = lw.fit(FORMULA, panel("one treated"))
    result = lw.compare(fit, by)
    for method in ("sdid", "sc"):
        np.testing.assert_allclose(rows(result, method)[FIGURES], lw.synthetic(fit, method).effects(by)[FIGURES])


def test_a_large_panel_gets_the_quick_synthetic_errors_and_says_so():
    fit = lw.fit(FORMULA, panel("common", never=450))
    result, jackknife = lw.compare(fit), lw.synthetic(fit, vce="jackknife")
    assert tuple(rows(result, "sdid").iloc[0][FIGURES]) == pytest.approx((jackknife.att, jackknife.se))
    assert rows(result, "sc").estimate.notna().all() and rows(result, "sc").std_error.isna().all()
    assert [note.split(":")[0] for note in result.notes if "placebo error is slow" in note] == ["sdid", "sc"]


@pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
def test_under_attrition_the_rolling_rows_are_the_mean_of_the_periods_effects():
    """The effects are 100 to 400, and half of all units leave after the first. The single regression gives 175."""
    data = panel("common", effect=lambda cohort, event: 100.0 * (1 + event)).query("unit % 2 == 0 or period <= 9")
    fit = lw.fit(FORMULA, data)
    result = lw.compare(fit)
    assert fit.att < 180 and any("overall=joint" in note for note in result.notes)
    for name, model in ROLLING.items():
        joint = lw.fit(FORMULA, data, overall="joint", **model)
        assert tuple(rows(result, name).iloc[0][FIGURES]) == pytest.approx((joint.att, joint.se))
        assert joint.att == pytest.approx(250, abs=5)


def test_with_common_timing_the_pooled_regression_is_demeaning():
    estimates = lw.compare(lw.fit(WITH_X, panel("common"))).table.set_index("estimator").estimate
    assert estimates["pooled"] == pytest.approx(estimates["demean"], rel=1e-10)  # Lee (2025), section 2.3


@pytest.mark.parametrize("never", [0, 30])
def test_a_growing_effect_misleads_only_twfe(never):
    truth = lw.simulate.staggered({3: 20, 6: 20, 9: 20}, never, effect=lambda g, e: 100.0 * (1 + e), seed=0)
    cells = truth.cells if never else truth.cells.query("period < 9")
    table = lw.compare(lw.fit(truth.formula, truth.data)).table.set_index("estimator")
    misses = (table.estimate - cells.groupby("cohort").effect.mean().mean()).abs()
    assert misses["twfe"] > 20 and (misses < 3 * table.std_error).drop(["twfe", "sdid", "sc"]).all()
    synthetic = table.estimate[["sdid", "sc"]]  # they need donors, and average over treated units and periods
    assert list(synthetic) == pytest.approx([cells.effect.mean() if never else np.nan] * 2, abs=1, nan_ok=True)


def test_all_rows_share_one_sample():
    data = panel(cohorts={2: 5, 6: 10})
    result, without = lw.compare(lw.fit(FORMULA, data)), lw.compare(lw.fit(FORMULA, data[data.cohort != 2]))
    pd.testing.assert_frame_equal(result.table, without.table)
    assert set(result.table.n_treated) == {10} and "too early to detrend" in result.notes[0]


@pytest.mark.parametrize("by", ["overall", "event"])
def test_an_estimator_that_cannot_run_says_why(by):
    result = lw.compare(lw.fit(FORMULA, panel(cohorts={2: 10})), by)
    assert list(result.table.estimator[result.table.estimate.isna()]) == ["detrend", "sdid", "sc"]
    assert any(note.startswith("sdid and sc: No estimate.") and "two pre-treatment" in note for note in result.notes)
    assert any(note.startswith("detrend: No estimate.") for note in result.notes) and "Verdict" in repr(result)


def test_one_treated_unit_gets_no_clustered_error():
    result = lw.compare(lw.fit(FORMULA, panel("one treated")))
    assert list(result.table.std_error.isna()) == [True, True] + [False] * 6
    assert "cannot see the variance" in result.notes[0]


def test_a_seasonal_fit_is_compared_with_seasonal_transformations():
    data = panel()
    result = lw.compare(lw.fit(FORMULA, data, rolling="demeanq"))
    for rolling in ("longdiff", "demeanq", "detrendq"):
        direct = lw.fit(FORMULA, data, rolling=rolling)
        assert tuple(rows(result, rolling).iloc[0][["estimate", "std_error"]]) == pytest.approx((direct.att, direct.se))


def test_of_estimators_that_agree_the_verdict_names_the_first():
    """Under common timing twfe, pooled and demean differ by rounding alone, which the outcome's units decide."""
    table = pd.DataFrame({"estimator": ESTIMATORS[:4], "estimate": [0.3, 0.1 + 0.2, 0.1, 0.3]})
    assert _verdict(table.assign(conf_low=np.nan)) == "Estimates run from 0.1 (longdiff) to 0.3 (twfe)."
