"""A fit's public members, its summary, its notes and warnings, and its refusals."""

import dataclasses
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import codes, said, warned

CASTLE = "l_homicide ~ treat | state + year, rolling=detrend, gvar=cohort"
FIGURES = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high", "n_treated", "n_control"]


@pytest.fixture(scope="module")
def castle():
    return lw.fit(CASTLE, lw.datasets.castle())


def test_the_summary_reads_like_statas(reference_file):
    reference_file("smoking_data.csv")
    summary = lw.fit("log(cigsale) ~ treat | state + year, rolling=detrend", lw.datasets.prop99()).summary()
    lines = str(summary).splitlines()
    assert lines[:10] == [
        "Rolling difference-in-differences               Number of obs     =       1,209",
        "Outcome:        log(cigsale)                    Treated units     =           1",
        "Transformation: unit-specific linear trend      Control units     =          38",
        "Design:         common timing, from 1989        Periods before    =          19",
        "Estimator:      regression adjustment           Periods after     =          12",
        "                                                Std. errors       = exact t(37)",
        "-" * 79,
        "log(cigsale) | Coefficient  Std. err.      t    P>|t|     [95% conf. interval]",
        "-" * 13 + "+" + "-" * 65,
        "         ATT |   -.2269885   .0940689   -2.41   0.021    -.4175902   -.0363868",
    ]
    assert lines[-2] == "Pre-trends, all leads zero (-19 to -3): F(17, 21) =  0.12    Prob > F = 1.0000"
    assert lines[-1].startswith("With vce=adaptive")
    assert repr(summary) == str(summary)


@pytest.mark.parametrize("scale", [1e-9, 1, 123456.0, 1e12])
@pytest.mark.parametrize("options", [{}, {"estimator": "psm"}, {"vce": "cr2", "weights": "w", "level": 99.9}], ids=str)
def test_the_summary_fits_80_columns(scale, options):
    name = "a very long name for an outcome, " * 3 + "x" * 60
    data = panel({3: 30, 5: 25}, 50, 6).assign(**{name: lambda d: d["y"] * scale})
    text = str(lw.fit(WITH_X.replace("y ~", f"`{name}` ~"), data, **options).summary())
    assert max(map(len, text.splitlines())) <= 80


def test_the_notebook_summary_keeps_text_as_text():
    data = panel({3: 3}, 5, 4).rename(columns={"y": "<b>&y"})
    html = lw.fit(PLAIN.replace("y ~", "`<b>&y` ~"), data).summary()._repr_html_()
    assert "&lt;b&gt;&amp;y" in html
    assert "<b>" not in html


def test_a_summary_without_a_pre_trend_test_says_why():
    fit = lw.fit(PLAIN, panel({2: 3}, 5, 4))
    assert "No pre-trend test. There are no leads" in str(fit.summary())
    with pytest.raises(lw.EstimationError, match="no leads"):
        fit.pretrends()


@pytest.mark.parametrize(
    ("by", "keys"),
    [
        ("overall", []),
        ("simple", []),
        ("cohort", ["cohort"]),
        ("period", ["period"]),
        ("event", ["event_time"]),
        ("cell", ["cohort", "period", "event_time"]),
    ],
)
def test_tables_have_their_keys_then_the_figures(castle, by, keys):
    table, cov = castle.effects(by), castle.cov(by)
    assert list(table) == keys + FIGURES
    assert isinstance(table.index, pd.RangeIndex)
    assert np.diag(cov) == pytest.approx(table["std_error"].fillna(0).to_numpy() ** 2)
    assert list(castle.tidy(by)) == ["term", *keys, *FIGURES]
    assert castle.tidy(by)["term"].is_unique


def test_anchors_are_zero_without_a_standard_error(castle):
    anchors = castle.effects("event").query("std_error.isna()")
    assert (anchors["event_time"].tolist(), anchors["estimate"].tolist()) == ([-2, -1], [0, 0])


def test_glance_and_tidy_repeat_the_headline(castle):
    assert castle.glance().loc[0, ["att", "se", "nobs", "rolling"]].tolist() == [castle.att, castle.se, 550, "detrend"]
    assert castle.tidy().loc[0, ["term", "estimate", "conf_low"]].tolist() == [
        "treat",
        castle.att,
        castle.conf_int()[0],
    ]


def test_a_fit_is_immutable_and_can_be_pickled(castle):
    with pytest.raises(dataclasses.FrozenInstanceError):
        castle.att = 0
    before = str(castle.summary())
    for frame in (castle.effects("cohort"), castle.cov("cohort"), castle.cross_section()):
        frame.iloc[:, :] = 0
    assert str(pickle.loads(pickle.dumps(castle)).summary()) == before


def test_the_resolved_spec_refits_to_the_same_numbers(castle):
    assert (castle.spec.control, castle.spec.vce, castle.spec.overall) == ("never", "ols", "collapse")
    assert lw.parse(str(castle.spec)) == castle.spec
    assert lw.fit(castle.spec, lw.datasets.castle()).se == castle.se


def test_update_uses_the_data_as_they_were_and_the_users_frame_is_never_changed():
    data = panel({3: 20, 5: 20}, 30, 6, cluster_size=2)
    original = data.copy()
    fit = lw.fit(WITH_X, data)
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, ["y", "cluster"]] = 0
    options = {"estimator": "ipwra", "cluster": "cluster", "rolling": "detrend"}
    updated, direct = lw.update(fit, **options), lw.fit(WITH_X, original, **options)
    assert (updated.att, updated.se, updated.spec) == (direct.att, direct.se, direct.spec)


def test_a_plain_fit_imports_neither_linearmodels_nor_matplotlib():
    script = (
        "import sys, lwdid_formula as lw; sim = lw.simulate.staggered(seed=0); lw.fit(sim.formula, sim.data).summary();"
        "print([name for name in ('linearmodels', 'matplotlib', 'scipy.stats', 'formulaic') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "[]"


def caught(formula, data, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        fit = lw.fit(formula, data, **options)
    assert all(str(warning.message) in fit.notes and warning.filename == __file__ for warning in raised)
    return fit, [str(warning.message) for warning in raised]


def test_the_castle_example_raises_no_warning():
    assert caught(CASTLE, lw.datasets.castle())[1] == []


def test_a_shock_common_to_all_units_is_flagged_when_it_inflates_the_collapsed_error():
    fit, (warning,) = caught(
        PLAIN, panel({3: 1, 5: 1, 7: 1}, 20, 8, common_trend=0, effect=0).eval("y = y + period ** 2")
    )
    assert f"{lw.update(fit, overall='joint').se:.4g}" in warning


def test_unequal_variances_are_flagged_under_ols_only():
    data = panel({5: 10}, 60, 10, treated_sd=3, errors="iid")
    assert "Report vce=adaptive" in caught(PLAIN, data)[1][0]
    assert caught(PLAIN, data, vce="hc3")[1] == []


def test_time_effects_that_leak_into_an_unbalanced_panel_are_flagged_and_can_be_removed():
    data = panel({9: 200}, 200, 12, common_trend=0.5, effect=0.0, errors="iid").query("unit > 100 or period > 4")
    observed, (warning,) = caught(PLAIN, data)
    adjusted, raised = caught(PLAIN, data, unbalanced="adjust")
    assert observed.att < -4 * observed.se
    assert abs(adjusted.att) < 2 * adjusted.se
    assert f"unbalanced=adjust removes them and gives {adjusted.att:.4g}" in warning
    assert raised == []


def test_adjusting_changes_nothing_in_a_balanced_panel(castle):
    assert lw.update(castle, unbalanced="adjust").effects("cell").equals(castle.effects("cell"))


def test_units_and_cells_that_are_left_out_are_named():
    data = panel({3: 2, 5: 4}, 8, 6).query("not (cohort == 3 and period == 6) and not (unit == 4 and period < 5)")
    fit, raised = caught(PLAIN, data)
    assert any("no estimate for cohort 3 in 6" in warning for warning in raised)
    assert any("Left out of all effects" in warning and "1 unit (4)" in warning for warning in raised)
    assert said(fit, "2 units (1, 2)")
    assert fit.effects("cell").query("estimate.isna()")[["cohort", "period"]].to_numpy().tolist() == [[3, 6]]
    assert (fit.n_treated, fit.nobs) == (5, len(data) - 2)


@pytest.mark.parametrize(("clusters", "warns", "notes"), [(4, True, True), (7, False, True), (10, False, False)])
def test_few_clusters(clusters, warns, notes):
    fit, raised = caught(PLAIN, panel({3: clusters}, clusters, 4, cluster_size=2), cluster="cluster")
    assert (bool(raised), "few-clusters" in codes(fit)) == (warns, notes)


def test_unequal_clusters_and_a_cohort_in_one_cluster():
    data = panel({3: 40, 4: 5}, 20, 4).assign(state=lambda d: d["unit"].clip(lower=40))
    fit, raised = caught(PLAIN, data, cluster="state")
    assert "Report vce=adaptive" in raised[0]
    assert said(fit, "cohort 3 have a single treated or control cluster") and "unequal-clusters" in codes(fit)


@pytest.mark.parametrize(("design", "vce"), [(({3: 1}, 9, 5), "hc3"), (({3: 9}, 1, 5), "robust")])
def test_a_robust_error_with_a_single_unit_on_one_side_says_that_it_borrows(design, vce):
    fit, raised = caught(PLAIN, panel(*design), vce=vce)
    assert "single treated or control unit" in raised[0] and "borrow" in raised[0]
    assert fit.se == pytest.approx(lw.update(fit, vce="adaptive").se, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"vce": "hc3"}, {"rolling": "detrend", "control": "notyet"}], ids=str)
@pytest.mark.parametrize("size", [3, 80])
def test_an_outcome_without_residual_variation_has_an_estimate_and_no_standard_error(size, options):
    data = panel({3: size, 4: size}, size, 5).eval("y = unit / 7 + 0.3 * treat")
    fit = lw.fit(PLAIN, data, **options)
    assert fit.att == pytest.approx(0.3)
    assert np.isnan([fit.se, fit.pvalue, *fit.conf_int()]).all()
    assert "no-standard-error" in codes(fit)
    assert "No pre-trend test" in str(fit.summary())


@pytest.mark.parametrize(
    ("design", "options", "reason"),
    [
        (({3: 4, 4: 4}, 0, 5), {"control": "never"}, "control=notyet"),
        (({3: 4, 4: 4}, 0, 5), {"exclude_pre": 1}, "lower exclude_pre"),
        (({3: 4, 4: 4}, 5, 5), {"control": "notyet", "overall": "collapse"}, "overall=joint"),
        (({3: 4}, 5, 5), {"cluster": "one"}, "Cluster at a finer level"),
        (({3: 4}, 5, 5), {"outcome_learner": object()}, "only to estimator=dml"),
        (({3: 4}, 5, 5), {"estimator": "dml", "outcome_learner": object()}, "scikit-learn estimator"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_the_way_out(design, options, reason):
    with pytest.raises(lw.LwdidError, match=reason):
        lw.fit(PLAIN, panel(*design).assign(one=1), **options)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda fit: fit.effects("evnt"), "Did you mean 'event'"),
        (lambda fit: fit.effects("path"), "paths=true"),
        (lambda fit: fit.effects("contrast"), "every unit is eventually treated"),
        (lambda fit: fit.effects("cohort", window=(-2, 2)), "by='event'"),
        (lambda fit: fit.effects("event", window=(2, 5)), "such as"),
        (lambda fit: fit.effects("event", uniform="no"), "True or False"),
        (lambda fit: fit.wildboot(impose_null=2), "True or False"),
        (lambda fit: fit.conf_int(level=1), "0.95 or 95"),
        (lambda fit: fit.pretrends(40), "7 leads"),
        (lambda fit: fit.pretrends([-1]), "event times"),
        (lambda fit: fit.test("cohort", [[1, -1]]), "each of the 5 rows"),
        (lambda fit: fit.test("cohort", [[1, -1, 0, 0, 0]] * 2), "redundant"),
        (lambda fit: fit.test("cohort", np.eye(5), [1, 2]), "one number a row"),
        (lambda fit: fit.moderation(), "need covariates"),
        (lambda fit: fit.cross_section(cohort=2006, period=1999), "one of 2000"),
        (lambda fit: lw.update(fit, control="notyet").regression(), "cohort= and period="),
        (lambda fit: lw.update("y ~ d"), "result of lw.fit"),
    ],
)
def test_a_bad_argument_says_the_way_out(castle, call, reason):
    with pytest.raises(lw.LwdidError, match=reason):
        call(castle)


def test_the_simulated_designs_carry_their_true_effects():
    sim = lw.simulate.staggered({3: 2, 4: 6}, 5, 4, effect=lambda cohort, event: cohort + 10 * event, seed=0)
    assert sim.cells[["cohort", "period", "effect"]].to_numpy().tolist() == [[3, 3, 3], [3, 4, 13], [4, 4, 4]]
    assert sim.att == 0.25 * 8 + 0.75 * 4
    assert lw.simulate.unit_trends(units=5000, seed=0).att == pytest.approx(2, abs=0.03)  # section 3.5.1
    cells = lw.simulate.confounded(3, 50_000, linear_effect=True, seed=0).cells
    assert cells["effect"].to_numpy() == pytest.approx([3.220, 4.753, 5.838], abs=0.03)  # Table 4.3
    assert cells["n_treated"][0] / 50_000 == pytest.approx(0.17, abs=0.01)  # Table 2B.3, note 2


def test_a_period_without_controls_stays_out_of_the_headline():
    data = panel({5: 10}, 12, 8).eval("y = y + 50 * (period == 8)").query("cohort == 5 or period < 8")
    fit = lw.fit(PLAIN, data)
    without = lw.fit(PLAIN, data.query("period < 8"))
    assert (fit.att, fit.se, fit.spec.overall) == pytest.approx((without.att, without.se, "joint"))
    with pytest.raises(lw.EstimationError, match="some cells have no estimate. Use overall=joint"):
        lw.update(fit, overall="collapse")
    with pytest.raises(lw.FormulaError, match="no estimated cell"):
        fit.regression(period=8)


def test_a_cohort_whose_cells_are_too_small_stays_out_of_the_headline():
    data = panel({4: 1, 6: 4}, 1, 8)
    fit = lw.fit(PLAIN, data, control="never")
    assert fit.att == pytest.approx(lw.fit(PLAIN, data.query("cohort != 4")).att)
    assert (fit.n_treated, fit.n_control, fit.nobs, lw.twfe(fit).nobs) == (4, 1, 40, 40)


def test_an_exit_within_one_cluster_is_flagged():
    data = panel({3: 12}, 12, 6, cluster_size=4)
    data["treat"] *= (data["cluster"] > 1) | (data["period"] < 6)
    fit = lw.fit(PLAIN, data, paths=True, cluster="cluster")
    assert said(fit, "cohort 3 have a single treated or control cluster")
    with warned() as raised:
        assert fit.bootstrap(50, seed=0).effects("path")["std_error"].isna().tolist() == [False] * 4 + [True]
    assert "no-standard-error" in raised


def test_an_exit_in_a_missing_row_is_flagged():
    data = panel({3: 6}, 10, 8).query("unit > 1 or period != 5")
    data = data.assign(treat=data["treat"] * ((data["unit"] > 3) | (data["period"] < 5)))
    assert any(
        "1 unit (1), treat is missing just before an exit" in text for text in caught(PLAIN, data, paths=True)[1]
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_covariance_of_classical_and_robust_rows_is_positive_semi_definite(seed):
    fit = lw.fit(PLAIN, panel({4: 2}, 30, 8, seed).query("unit > 1 or period < 8"), vce="hc1")
    assert np.linalg.eigvalsh(fit.cov("period"))[0] > 0
    assert np.diag(fit.cov("period")) == pytest.approx(fit.effects("period")["std_error"].to_numpy() ** 2)


def test_an_outlier_in_one_cohort_leaves_the_others_alone():
    data = panel({4: 20, 6: 3}, 40, 8)
    wild = lw.fit(WITH_X, data.assign(x=data["x"].where(data["unit"] != 21, 1e7))).effects("cohort")
    assert wild["estimate"][0] == pytest.approx(lw.fit(WITH_X, data.query("cohort != 6")).att)


def test_the_cross_section_has_the_users_clusters_and_the_units_that_were_used():
    data = panel({4: 15}, 25, 5, cluster_size=2, confounding=0.8).assign(state=lambda d: "s" + d["cluster"].astype(str))
    fit = lw.fit("y ~ treat + x | unit + period, estimator=ipwra, ps=x + z, trim=0.2, cluster=state", data)
    section = fit.cross_section()
    assert list(section) == ["y", "treat", "x", "z", "state"]
    assert len(section) == fit.n_treated + fit.n_control < 80
    assert section["state"].tolist() == data.groupby("unit")["state"].first()[section.index].tolist()


def test_the_cross_section_of_microdata_has_the_rows_behind_each_mean():
    data = panel({3: 2}, 3, 4)
    people = data.loc[data.index.repeat(data["unit"] + data["period"])]
    fit = lw.fit(PLAIN, people, repeated="mean")
    assert fit.cross_section(period=4)["n_rows"].tolist() == [unit + 4 for unit in range(1, 6)]
    assert fit.cross_section()["n_rows"].tolist() == people.groupby("unit").size().tolist()


def test_restrictions_may_name_the_rows_in_any_order():
    fit = lw.fit(PLAIN, panel({3: 4, 4: 4, 5: 4}, 8, 6))
    expected = fit.test("cohort", [1, 0, -1]).statistic
    for named in ({5: -1, 3: 1}, pd.DataFrame([[-1, 1, 0]], columns=[5, 3, 4])):
        assert fit.test("cohort", named).statistic == pytest.approx(expected)
