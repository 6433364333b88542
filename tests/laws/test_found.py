"""Faults that the laws found, each on a panel made for it."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.resampling import randomization
from lwdid_formula.inference.wald import f_test
from tests.laws.answers import only_our_warnings
from tests.notes import codes


def panel(starts, n_periods=8, seed=0):
    """A unit for each start, of which 0 means never."""
    unit, time = np.divmod(np.arange(len(starts) * n_periods), n_periods)
    rng, start = np.random.default_rng(seed), np.asarray(starts)[unit]
    data = pd.DataFrame({"unit": unit, "time": time + 1, "start": start, "y": rng.normal(size=len(unit))})
    return data.assign(treat=((start > 0) & (time + 1 >= start)).astype(int), count=rng.poisson(5, len(unit)))


def test_the_pretrend_test_of_a_ratio_leaves_out_a_lead_that_has_no_events():
    data = panel([6] + [0] * 20)
    data.loc[data["time"] == 2, "count"] = 0
    with only_our_warnings():
        assert lw.fit("count ~ treat | unit + time, family=poisson", data).pretrends().leads == (-5, -3, -2)


@pytest.mark.parametrize("vce", ["cluster", "adaptive"])
def test_a_cohort_within_one_cluster_leaves_the_averages_their_errors(vce):
    """The first cohort's one unit is compared within its own region, which is also its cluster."""
    data = panel([6, 0, 0, 0] + [7, 0, 0, 7] * 24).assign(region=lambda data: data["unit"] // 4)
    with only_our_warnings():
        fit, without = (
            lw.fit("y ~ treat | unit + region^time, cluster=region", rows, vce=vce)
            for rows in (data, data.query("region > 0"))
        )
        assert fit.pretrends().leads == without.pretrends().leads
    assert (fit.se, fit.df) == pytest.approx((without.se, without.df), rel=0.1)


def test_dml_predicts_from_a_fold_that_holds_one_control():
    """Each of the two folds is a cluster."""
    data = panel([6] * 12 + [0] * 12).assign(x=lambda data: np.sin(data["unit"]))
    data["state"] = (data["unit"] < 6) | (data["unit"] == 12)
    with only_our_warnings():
        fit = lw.fit("y ~ treat + x | unit + time, estimator=dml, folds=2, cluster=state", data)
    assert np.isfinite(fit.att)


@pytest.mark.parametrize("cluster", [None, "state"])
def test_one_region_gives_the_adaptive_error_of_none_in_an_unbalanced_panel(cluster):
    data = panel([6] * 3 + [0] * 20).query("unit < 15 or time > 2").eval("state = unit // 2").assign(region=1)
    one, none = (
        lw.fit(f"y ~ treat | unit + {time}, vce=adaptive", data, cluster=cluster) for time in ("region^time", "time")
    )
    assert (one.se, one.df) == pytest.approx((none.se, none.df), rel=1e-9)


def test_conley_errors_for_units_that_lie_far_apart_draw_no_warning_of_few_areas():
    data = panel([6] * 10 + [0] * 20).eval("lat = 2 * unit").assign(lon=0)
    with only_our_warnings() as warned:
        lw.fit("y ~ treat | unit + time, vce=conley, coords=lat + lon, cutoff=50", data)
    assert "few-areas" not in warned


def test_adjusting_keeps_out_the_shock_of_a_period_in_which_a_pair_has_no_control():
    data = panel([6, 0] * 10).eval("region = unit // 2").query("unit != 1 or time != 8")
    formula = "y ~ treat | unit + region^time, unbalanced=adjust"
    assert lw.fit(formula, data.eval("y = y + 100 * (time == 8)")).att == pytest.approx(lw.fit(formula, data).att)


def test_dml_with_a_constant_score_and_as_many_treated_as_controls():
    """The logit then starts at its optimum, where scikit-learn's line search fails."""
    data = panel([6] * 10 + [0] * 10).assign(x=lambda data: np.sin(data["unit"]), y=lambda data: 2.0 * data["treat"])
    with only_our_warnings():
        assert lw.fit("y ~ treat + x | unit + time, estimator=dml, ps=1", data).att == pytest.approx(2)


@pytest.mark.parametrize("estimator", ["ra", "ipw"])
def test_adjusting_removes_a_shock_from_a_period_with_too_few_untreated_units_for_its_slopes(estimator):
    data = panel([5] * 10 + [7] * 10 + [0]).eval("x = sin(unit)").query("unit != 3 or time != 2")
    formula = f"y ~ treat + x | unit + time, unbalanced=adjust, vce=adaptive, estimator={estimator}"
    with only_our_warnings():
        one, shocked = (lw.fit(formula, rows) for rows in (data, data.eval("y = y + 10 * (time == 8)")))
    assert (shocked.att, shocked.se) == pytest.approx((one.att, one.se))


def test_a_ratio_whose_slopes_leave_no_residual_is_refused_as_a_regression_is():
    data = panel([6, 0, 0]).eval("x = sin(unit)")
    for family in ("", ", family=poisson"):
        with pytest.raises(lw.EstimationError, match="units are too few for the covariates x"):
            lw.fit(f"count ~ treat + x | unit + time{family}", data)


def test_no_f_test_rests_on_degrees_of_freedom_that_are_rounding_error():
    with pytest.raises(lw.EstimationError, match="2 restrictions are too many"):
        f_test(np.ones(2), np.eye(2), 1 + 1e-15, "")


def seasons_p(data):
    with only_our_warnings():
        fit = lw.fit("y ~ treat | unit + region^time, rolling=demeanq, season=quarter", data)
        return lw.diagnostics.recommend_rolling(fit).table.set_index("criterion")["p_value"]["seasonality"]


def test_the_seasons_of_a_region_are_not_those_of_its_units():
    data = panel([18, 0, 0] * 10, 20).eval("region = unit // 6").eval("quarter = time % 4")
    assert seasons_p(data.eval("y = y + region * quarter")) == pytest.approx(seasons_p(data))


@pytest.mark.parametrize("shock", range(4))
def test_a_constant_score_has_no_estimation_to_allow_for(shock):
    data = panel([6] + [0] * 14).eval(f"y = y + {shock} * sin(time)").eval("x = sin(unit)")
    with only_our_warnings():
        assert "score-as-known" not in codes(lw.fit("y ~ treat + x | unit + time, estimator=psm, ps=1", data))


def test_equal_counts_tie_in_the_test_of_attrition_whatever_their_units():
    data = panel([6] * 20 + [0] * 20).query("time <= 4 + unit % 7")
    with only_our_warnings():
        one, other = (
            lw.diagnostics.attrition(lw.fit(f"I(count * {factor}) ~ treat | unit + time", data)).tests
            for factor in (1, 0.03)
        )
    pd.testing.assert_frame_equal(one, other)


def test_the_randomization_interval_of_a_ratio_survives_a_draw_that_fails_under_some_effects(monkeypatch):
    fit = lw.fit("count ~ treat | unit + time, family=poisson", panel([6] * 8 + [0] * 20))
    expected, result, of_ratios = fit.ritest(99, seed=1).conf_int(), fit.ritest(99, seed=1), randomization._of_ratios

    def with_a_failure(analysis):
        statistics, width = of_ratios(analysis)
        return lambda labels: statistics(labels) + np.where(np.arange(len(labels)), 0, np.nan), width

    monkeypatch.setattr(randomization, "_of_ratios", with_a_failure)
    assert result.conf_int() == pytest.approx(expected, rel=0.05)


def test_a_ratio_is_refused_where_its_counterfactual_would_overflow():
    data = panel([6] * 3 + [0] * 20).eval("x = sin(unit) + 10000 * (unit == 0)")
    data["count"] = data["count"] * np.exp(np.sin(data["unit"]) * (data["time"] >= 6))
    with only_our_warnings(), pytest.raises(lw.EstimationError, match="do not identify the slopes in x"):
        lw.fit("count ~ treat + x | unit + time, family=poisson", data)


def test_the_residuals_keep_out_the_shock_of_a_period_in_which_a_region_has_no_control():
    data = panel([6, 6, 0, 0] * 6).eval("region = unit // 4").query("unit not in (2, 3) or time != 8")
    with only_our_warnings():
        one, shocked = (
            lw.diagnostics.residuals(lw.fit("y ~ treat | unit + region^time, unbalanced=adjust", rows)).table
            for rows in (data, data.eval("y = y + 100 * (time == 8)"))
        )
    pd.testing.assert_frame_equal(one, shocked)


def test_the_power_of_a_test_with_almost_no_degrees_of_freedom_is_refused(monkeypatch):
    fit = lw.fit("y ~ treat | unit + time", panel([6] * 3 + [0] * 9))
    monkeypatch.setattr(lw.Fit, "df", 0.002)
    with pytest.raises(lw.EstimationError, match="almost no power"):
        lw.diagnostics.power(fit)
