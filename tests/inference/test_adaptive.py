"""vce=adaptive, and the variance that other robust forms borrow for a lone unit or cluster."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.methods import ESTIMATORS
from tests import literal, literal_adaptive
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import said


def uneven(cohorts, never, periods, **options):
    """Units differ in their noise, and lie in states of up to three that cut across the cohorts."""
    data = panel(cohorts, never, periods, **options)
    return data.assign(y=data["y"] * np.exp(data["z"] / 2), state=data["unit"] // 3)


@pytest.mark.parametrize("covariates", [(), ("x",)])
@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize(("weights", "control"), [(None, "never"), ("w", "notyet")])
def test_the_covariance_is_the_literal_one(covariates, cluster, weights, control):
    data = uneven({4: 1, 5: 7}, 45, 6)
    formula = PLAIN.replace("treat", " + ".join(["treat", *covariates]))
    fit = lw.fit(formula, data, vce="adaptive", weights=weights, cluster=cluster, control=control)
    found = literal.cells(data, covariates, control=control, weights=weights)
    units = literal_adaptive.units_and_groups(data, weights, cluster)
    variances = [literal_adaptive.relative_variances(data, units, for_leads) for for_leads in (False, True)]
    expected = literal_adaptive.covariance(found, units, *variances)
    for by in ("overall", "event", "cell"):
        rows = literal.combination(found, by, units["omega"].to_numpy())
        kept = fit.effects(by)["std_error"].notna().to_numpy()
        assert fit.cov(by).to_numpy()[np.ix_(kept, kept)] == pytest.approx(rows @ expected @ rows.T, rel=1e-5, abs=1e-8)
        assert fit.effects(by)["std_error"][kept].to_numpy() ** 2 == pytest.approx(
            np.diag(rows @ expected @ rows.T), rel=1e-5
        )


@pytest.mark.parametrize("treated", [1, 3])
def test_the_degrees_of_freedom_when_nothing_tells_the_units_apart(treated):
    """With one period before treatment all variances are taken as equal, and a side of n hides 1/n of its own."""
    fit = lw.fit(PLAIN, panel({2: treated}, 20, 2), vce="adaptive")
    total = 1 / treated + 1 / 20
    shown = sum(n * ((1 - 1 / n) / n**2 / total) ** 2 * n / (n - 1) for n in (treated, 20) if n > 1)
    borrowed, most = (1 / treated**2 + 1 / 20**2) / total, treated + 18
    assert fit.df == pytest.approx(min(1 / (shown + borrowed**2 / most), most))


def test_with_one_treated_unit_and_equal_variances_it_is_the_papers_exact_error():
    data = panel({2: 1}, 20, 3)
    change = data.pivot(index="unit", columns="period", values="y").pipe(lambda y: (y[2] + y[3]) / 2 - y[1])
    assert lw.fit(PLAIN, data, vce="adaptive").se == pytest.approx(change[1:].std() * np.sqrt(1 + 1 / 20))


def test_a_joint_test_of_one_treated_unit_has_about_hotellings_degrees_of_freedom():
    test = lw.fit(PLAIN, panel({7: 1}, 40, 8), vce="adaptive").pretrends()
    assert (test.df1, test.df2) == (5, pytest.approx(39 - 5 + 1))


def test_a_joint_test_of_two_equal_sides_has_about_the_two_sample_degrees_of_freedom():
    test = lw.fit(PLAIN, panel({5: 60}, 60, 5, errors="iid"), vce="adaptive").pretrends()
    assert test.df1 == 3 and 80 < test.df2 <= 118 - 3 + 1


def test_a_joint_test_of_several_lone_units_has_the_classical_degrees_of_freedom_when_units_are_alike():
    """Before the first cohort, every unit moves by 1 or -1. The controls' own term makes a small difference."""
    data = panel({3: 1, 5: 1, 7: 1, 9: 1}, 60, 10, errors="iid")
    data["y"] = data["y"].where(data["period"] > 2, data["period"] * (-1.0) ** data["unit"])
    adaptive, classical = (lw.fit(PLAIN, data, vce=vce).pretrends(3) for vce in ("adaptive", "ols"))
    assert adaptive.df2 > 100 and adaptive.df2 == pytest.approx(classical.df2, rel=0.1)


def test_in_a_large_sample_it_is_the_robust_error():
    data = uneven({4: 600}, 900, 5)
    assert lw.fit(PLAIN, data, vce="adaptive").se == pytest.approx(lw.fit(PLAIN, data, vce="hc2").se, rel=2e-3)


@pytest.mark.parametrize("estimator", [name for name, record in ESTIMATORS.items() if not record.matching])
def test_every_estimator_but_matching_has_it_with_weights_clusters_and_gaps(estimator):
    data = panel({4: 40, 5: 40}, 80, 6, missing=0.05).assign(state=lambda d: d["unit"] // 2)
    fit = lw.fit(WITH_X, data, estimator=estimator, vce="adaptive", weights="w", cluster="state")
    assert 1 < fit.se / lw.update(fit, vce="cluster").se + 0.03 < 1.25
    assert 10 < fit.df < 81 and 0 < fit.pretrends().pvalue < 1
    band, pointwise = (fit.effects("event", uniform=uniform).dropna() for uniform in (True, False))
    assert (band["conf_high"] > pointwise["conf_high"]).all()


def test_matching_refuses_it():
    with pytest.raises(lw.FormulaError, match="Abadie and Imbens"):
        lw.parse(WITH_X, estimator="match", vce="adaptive")


def test_it_does_not_depend_on_the_scale_of_the_outcome_or_the_weights():
    data = uneven({4: 1, 5: 3}, 15, 7, missing=0.05)
    fit, scaled = (
        lw.fit(PLAIN, d, weights="w") for d in (data, data.assign(y=1e6 * data["y"] + 1e9, w=data["w"] / 1e4))
    )
    assert (scaled.se / 1e6, scaled.df) == pytest.approx((fit.se, fit.df))


def test_with_units_that_leave_treatment_it_does_not_depend_on_the_effect():
    data = uneven({4: 8}, 15, 7)
    data["treat"] *= (data["unit"] % 2 == 0) | (data["period"] < 6)
    fits = [
        lw.fit(
            "y ~ treat | unit + period", data.assign(y=data["y"] + effect * data["treat"]), vce="adaptive", paths=True
        )
        for effect in (0, 20)
    ]
    assert fits[1].se == pytest.approx(fits[0].se)


def test_it_is_the_default_for_weighted_regressions_and_a_stated_vce_is_obeyed():
    data = panel({4: 5, 6: 5}, 20, 7)
    assert [lw.fit(PLAIN, data, **options).spec.vce for options in ({}, {"weights": "w"})] == ["ols", "adaptive"]
    assert lw.fit(PLAIN, data, weights="w", vce="ols").spec.vce == "ols"
    assert lw.update(lw.fit(PLAIN, data, weights="w"), weights=None).spec.vce == "ols"


@pytest.mark.parametrize(("vce", "cluster"), [("hc0", None), ("hc1", None), ("hc3", None), ("cluster", "cluster")])
def test_a_robust_form_keeps_its_own_term_and_borrows_only_for_a_lone_unit_or_cluster(vce, cluster):
    data = panel({4: 1, 6: 8}, 15, 7, cluster_size=3 if cluster else 1)
    fit = lw.fit(PLAIN, data, vce=vce, cluster=cluster, overall="joint")
    found, units = literal.cells(data), literal_adaptive.units_and_groups(data, cluster=cluster)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.nan_to_num(literal.influence(found, vce, units["cluster"].to_numpy()))
    scores[:, 0] = 0  # the lone unit's residual is zero, over a zero under hc3
    v = literal_adaptive.relative_variances(data, units)
    expected = scores @ scores.T + literal_adaptive.second_term(found, units, v, lambda hidden: hidden > 1 - 1e-6)
    rows = literal.combination(found, "cohort")
    assert fit.cov("cohort").to_numpy() == pytest.approx(rows @ expected @ rows.T, rel=1e-5)
    without = lw.fit(PLAIN, data.query("cohort != 4"), vce=vce, cluster=cluster)
    assert tuple(fit.effects("cohort").loc[1, ["std_error", "df"]]) == pytest.approx((without.se, without.df))
    assert said(fit, "cohort 4 have a single")


def test_a_lone_treated_unit_gets_about_the_exact_test_under_a_robust_form():
    data = panel({2: 1}, 30, 3)
    robust, exact = lw.fit(PLAIN, data, vce="hc2"), lw.fit(PLAIN, data)
    assert (robust.se, robust.df) == pytest.approx((exact.se, exact.df))


def test_a_short_window_widens_the_error_as_least_squares_says():
    """One of 15 pre-periods, and 10 after: the variance is (1 + 1/10) / (1/15 + 1/10) times a complete unit's."""
    data = panel({16: 1}, 400, 25, errors="iid", period_sd=0)
    short = lw.fit(PLAIN, data.query("unit != 1 or period >= 15"), vce="adaptive")
    assert short.se == pytest.approx(np.sqrt(1 + 1 / 10), rel=0.1)


def test_adjusting_removes_the_period_effects_by_covariate():
    data = panel({5: 12, 6: 10}, 25, 7, missing=0.1, confounding=0.5)
    by_hand = data.assign(y=data["y"] - literal_adaptive.period_effects(data, ["x", "z"]))
    adjusted, expected = lw.fit(WITH_X, data, unbalanced="adjust"), lw.fit(WITH_X, by_hand)
    pd.testing.assert_series_equal(
        adjusted.effects("cell")["estimate"], expected.effects("cell")["estimate"], atol=1e-8
    )


@pytest.mark.parametrize(("formula", "rolling"), [(PLAIN, "demean"), (WITH_X, "detrend")])
def test_adjusting_with_weights_is_adjusting_with_each_unit_copied(formula, rolling):
    data = panel({6: 12}, 15, 8).query("cohort.isna() or period > unit % 3")
    data = data.assign(w=1 + 3 * (data["unit"] % 4 == 0), y=data["y"] + data["period"] ** 2 * (data["unit"] % 4 == 0))
    copies = pd.concat(data[data["w"] > k].assign(unit=lambda part, k=k: part["unit"] + 100 * k) for k in range(4))
    options = {"unbalanced": "adjust", "rolling": rolling, "overall": "joint"}
    assert lw.fit(formula, data, weights="w", **options).att == pytest.approx(lw.fit(formula, copies, **options).att)


@pytest.mark.parametrize("options", [{"overall": "collapse"}, {"overall": "joint", "weights": "w"}])
def test_the_adjusted_error_counts_each_units_influence_on_the_period_effects(options):
    """The estimate is linear in the outcome, so the period effects' part of an influence can be had by refitting."""
    data = panel({5: 8}, 6, 6).query("cohort.isna() or period >= 3 + unit % 2")
    fit = lw.fit(PLAIN, data, vce="hc0", unbalanced="adjust", **options)
    net = data.assign(y=data["y"] - literal_adaptive.period_effects(data, weights=options.get("weights")))
    residuals = (net["y"] - net["y"].where(net["treat"] == 0).groupby(net["unit"]).transform("mean")) * (
        1 - net["treat"]
    )
    section = lw.fit(PLAIN, net, vce="hc0", **options).cross_section()
    weight = section["w"] if "weights" in options else pd.Series(1.0, section.index)
    share = weight / weight.groupby(section["treat"]).transform("sum")
    deviation = section["y"] - (share * section["y"]).groupby(section["treat"]).transform("sum")
    influence = share * deviation * (2 * section["treat"] - 1)
    for unit in section.index:
        alone = data.assign(y=residuals * (data["unit"] == unit))
        shift = literal_adaptive.period_effects(alone, weights=options.get("weights"))
        influence[unit] -= lw.fit(PLAIN, data.assign(y=shift), vce="hc0", **options).att
    assert fit.se == pytest.approx(np.linalg.norm(influence))
