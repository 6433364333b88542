"""varying(x): its estimates and errors, against literal twins and other packages."""

import itertools

import numpy as np
import pandas as pd
import pytest
from linearmodels.panel import PanelOLS

import lwdid_formula as lw
from lwdid_formula.inference import compression
from lwdid_formula.inference.adaptive_check import plain_error
from lwdid_formula.model.results import state_of
from lwdid_formula.transform import varying
from tests import literal, literal_varying
from tests.notes import codes, warned, warning_codes

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

TERMS = ["a", "b"]
MODEL = "y ~ treat + varying(a + b) | unit + period, gvar=cohort"
WITH_X = MODEL.replace("treat", "treat + x1")


def panel(cohorts=None, never=12, periods=7, missing=0.0, seed=0):
    """The treated units' a drifts away from the controls'."""
    data = lw.simulate.staggered(cohorts or {4: 6, 6: 6}, never, periods, missing=missing, seed=seed).data
    rng, unit = np.random.default_rng(seed), data["unit"].to_numpy()
    x1, w = rng.normal(size=unit.max() + 1)[unit], rng.uniform(1, 3, unit.max() + 1)[unit]
    a = rng.normal(size=len(data)) + data["period"] * (0.3 * data["cohort"].notna() + 0.2 * x1)
    b = rng.normal(size=len(data)) + a / 2
    return data.assign(a=a, b=b, x1=x1, w=w, y=data["y"] + 2 * a - b, state=unit // 2, area=unit % 2)


def slopes_of(fit):
    table = fit.summary().table
    return table[table["section"].str.startswith("Varying")].set_index("label")


def cells_of(fit):
    return fit.effects("cell").query("n_treated > 0")


def covariance_of(fit):
    estimated = (fit.effects("cell")["n_treated"] > 0).to_numpy()
    return fit.cov("cell").to_numpy()[np.ix_(estimated, estimated)]


CASES = {
    "plain": ({}, {}, {}),
    "trends": ({}, {"rolling": "detrend"}, {"degree": 1}),
    "gaps": ({"missing": 0.1}, {"control": "notyet"}, {"control": "notyet"}),
    "weights": ({}, {"weights": "w", "exclude_pre": 1}, {"weights": "w", "exclude_pre": 1}),
    "covariates": ({}, {"rolling": "longdiff"}, {"covariates": ["x1"], "pre": 1}),
}


@pytest.mark.parametrize("vce", ["hc0", "hc2", "cluster"])
@pytest.mark.parametrize("case", CASES)
def test_the_sandwich_counts_each_units_influence_on_the_slopes(case, vce):
    design, options, twin = CASES[case]
    data, cluster = panel(**design), "state" if vce == "cluster" else "unit"
    formula = (WITH_X if "covariates" in twin else MODEL) + (", cluster=state" if vce == "cluster" else "")
    fit = lw.fit(formula, data, vce=vce, **options)
    slopes, found, responses = literal_varying.net_cells(data, TERMS, **twin)
    stage = {key: value for key, value in twin.items() if key not in ("control", "pre")}
    on_slopes = literal_varying.influence_on_slopes(data, TERMS, cluster, plain=vce == "hc0", **stage)
    influence = literal.influence(found, vce, data.groupby("unit")["state"].first().to_numpy()) - responses @ on_slopes
    assert cells_of(fit)["estimate"].tolist() == pytest.approx([cell.estimate for cell in found])
    assert covariance_of(fit) == pytest.approx(influence @ influence.T)
    assert slopes_of(fit)["estimate"].tolist() == pytest.approx(slopes)
    assert slopes_of(fit)["std_error"].tolist() == pytest.approx(np.linalg.norm(on_slopes, axis=1))


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_one_cohort_the_classical_error_is_that_of_all_the_rows_weights(weights):
    """The estimate is a sum of c_i'y_i, and its variance that of c_i'S c_i / w_i, for one serial covariance S."""
    data = panel({4: 6}, never=9)
    fit = lw.fit(MODEL, data, weights=weights, vce="ols")
    w = data[weights] if weights else 1 + 0 * data["y"]
    share = (
        w
        * np.where(data["cohort"].notna(), 1, -1)
        / w.groupby([data["cohort"].isna(), data["period"]]).transform("sum")
    )
    plain = (share * np.where(data["period"] >= 4, 1 / 4, -1 / 3)).to_numpy()
    b = literal_varying.first_stage(data, TERMS, weights=weights)[0]
    c = plain - plain @ data[TERMS].to_numpy() @ b
    net, groups = data["y"] - data[TERMS] @ (b @ data["y"]), [data["cohort"].isna(), data["period"]]
    noise = net - (w * net).groupby(groups).transform("sum") / w.groupby(groups).transform("sum")
    noise = (noise * np.sqrt(w)).to_numpy().reshape(15, 7)

    def error(on_rows):
        by_unit = (on_rows / np.sqrt(w.to_numpy())).reshape(15, 7)
        return np.sqrt(np.sum(by_unit @ (noise.T @ noise / 13) * by_unit))

    assert (fit.att, fit.se, fit.df) == pytest.approx((c @ data["y"], error(c), 13))
    assert slopes_of(fit)["std_error"].tolist() == pytest.approx(list(map(error, b)))
    assert "exact" not in str(fit.summary())


@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize("cluster", ["unit", "state"])
def test_with_one_cohort_the_estimate_and_its_error_are_those_of_did2s(cluster):
    did2s = pytest.importorskip("pyfixest").did2s
    data = panel({4: 8}, never=12).eval("state = (unit - 1) // 2")
    theirs = did2s(data.assign(treat=data["treat"] == 1), "y", "~ a + b | unit + period", "~ treat", "treat", cluster)
    fit = lw.fit(MODEL, data, vce="hc0")
    assert fit.att == pytest.approx(theirs.coef().item(), abs=1e-6)
    if cluster == "unit":
        assert fit.se == pytest.approx(theirs.se().item(), rel=1e-4)
    else:  # ours has small-sample factors
        assert 1 < lw.update(fit, cluster="state").se / theirs.se().item() < 1.2


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "ipw"},
        {"estimator": "aipw", "unbalanced": "adjust"},
        {"estimator": "ipwra", "weights": "w"},
        {"estimator": "match", "bias_adjust": True},
        {"rolling": "seconddiff", "lead_base": "later", "unbalanced": "adjust"},
        {"lead_base": "window", "overall": "joint"},
    ],
    ids=str,
)
def test_every_estimator_sees_the_net_outcome_and_responds_as_to_the_control_itself(options):
    data = panel({4: 12, 6: 12}, never=30, missing=0.05)
    fit = lw.fit(WITH_X, data, **options)
    slopes = literal_varying.first_stage(data, TERMS, ["x1"], weights=options.get("weights"))[0] @ data["y"]

    def cells(outcome):
        plain = lw.fit("y ~ treat + x1 | unit + period, gvar=cohort", data.assign(y=outcome), **options)
        return cells_of(plain)["estimate"]

    analysis = state_of(fit).analysis
    responses = analysis.covariance.responses[analysis.cells.estimated] @ np.linalg.inv(analysis.model.slopes.back)
    assert cells_of(fit)["estimate"].tolist() == pytest.approx(cells(data["y"] - data[TERMS] @ slopes).tolist())
    assert responses == pytest.approx(np.c_[cells(data["a"]), cells(data["b"])])


@pytest.mark.parametrize("dose", ["treat * (1 + unit % 4)", "treat * (1 + unit % 4) * (1 + period // 7)"])
def test_a_doses_slope_is_that_of_the_net_outcome(dose):
    data = panel().eval(f"x = {dose}")
    fit = lw.fit("y ~ dose(x) + varying(a + b) | unit + period", data, vce="hc0")

    def headline(outcome):
        plain = lw.fit("y ~ dose(x) | unit + period", data.assign(y=outcome), vce="hc0", overall="joint")
        return state_of(plain).analysis.headline

    net = headline(data["y"] - data[TERMS] @ (literal_varying.first_stage(data, TERMS)[0] @ data["y"]))
    responses = np.array([headline(data[name]).estimate[0] for name in TERMS])
    influence = net.covariance.form.influence(net.combination)[0]
    influence = influence - responses @ literal_varying.influence_on_slopes(data, TERMS, plain=True)
    assert (fit.att, fit.se) == pytest.approx((net.estimate[0], np.linalg.norm(influence)))


def test_the_slopes_are_net_of_the_regions_period_effects():
    data = panel()
    fit = lw.fit(MODEL.replace("+ period", "+ area^period"), data)
    slopes = literal_varying.first_stage(data, TERMS, region="area")[0] @ data["y"]
    assert slopes_of(fit)["estimate"].tolist() == pytest.approx(slopes)


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "dml", "folds": 2}, {"baseline": "learned"}, {"vce": "adaptive"}], ids=str
)
def test_any_multiple_of_a_control_in_the_outcome_moves_only_its_slope(options):
    data = panel({5: 15}, never=25, periods=6, missing=0.05)
    fit, moved = (lw.fit(WITH_X, each, **options) for each in (data, data.eval("y = y + 5 * a")))
    assert (moved.att, moved.se, moved.df) == pytest.approx((fit.att, fit.se, fit.df))
    assert (slopes_of(moved)["estimate"] - slopes_of(fit)["estimate"]).tolist() == pytest.approx([5, 0], abs=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        MODEL,
        MODEL.replace("treat", "dose(x)"),
        f"{WITH_X}, weights=w, vce=ols, rolling=detrend",
        *(f"{MODEL}, {vce}" for vce in ("hc0", "vce=adaptive", "cluster=state")),
    ],
)
def test_stand_in_rows_give_the_numbers_of_the_units(formula, monkeypatch):
    data = panel({3: 150, 4: 150}, never=250, periods=5).eval("state = unit % 30\nx = treat * w")
    fast = lw.fit(formula.replace("hc0", "vce=hc0"), data)
    monkeypatch.setattr(compression, "FEWEST_UNITS", 10**6)
    monkeypatch.setattr(varying, "_BalancedEffects", varying.PeriodEffects)
    slow = lw.fit(fast.spec, data)
    assert state_of(fast).analysis.has_stand_ins and not state_of(slow).analysis.has_stand_ins
    assert covariance_of(fast) == pytest.approx(covariance_of(slow))
    assert (fast.att, fast.df, fast.pretrends().pvalue) == pytest.approx((slow.att, slow.df, slow.pretrends().pvalue))


@pytest.mark.parametrize("formula", [MODEL, WITH_X])
def test_the_quick_check_of_a_large_fit_counts_the_slopes(formula):
    data = panel({3: 150, 4: 150}, never=250, periods=5)
    analysis = state_of(lw.fit(formula, data)).analysis
    quick = plain_error(analysis, analysis.cells, analysis.headline.combination)
    assert quick == pytest.approx(lw.fit(formula, data, vce="hc0").se, rel=1e-3)


def test_randomization_estimates_the_slopes_anew_in_every_assignment():
    data = panel({3: 2}, never=5, periods=4)
    test = lw.fit(MODEL, data, level=0.8).ritest()

    def pvalue(effect):
        draws = [
            literal_varying.two_stage(
                data.assign(
                    y=data["y"] - effect * data["treat"], treat=1 * (data["unit"].isin(pair) & (data["period"] >= 3))
                ),
                TERMS,
            )
            for pair in itertools.combinations(data["unit"].unique(), 2)
        ]
        return np.mean(np.abs(draws) >= abs(literal_varying.two_stage(data, TERMS) - effect) - 1e-9)

    low, high = test.conf_int()
    assert test.pvalue == pytest.approx(pvalue(0))
    assert min(pvalue(low + 1e-6), pvalue(high - 1e-6)) > 0.2 >= max(pvalue(low - 1e-6), pvalue(high + 1e-6))


def test_the_bootstraps_count_the_slopes():
    """Here the slope's sampling more than doubles the error."""
    data = panel({4: 40}, never=40).eval("a = a + 12 * treat")
    fit = lw.fit(MODEL, data, cluster="unit")
    known = lw.fit("y ~ treat | unit + period", data.assign(y=data["y"] - data[TERMS] @ slopes_of(fit)["estimate"]))
    assert fit.se > 2 * known.se
    assert fit.bootstrap(150, 1).se == pytest.approx(fit.se, rel=0.2)
    assert np.ptp(fit.wildboot(999, seed=1).conf_int()) == pytest.approx(np.ptp(fit.conf_int()), rel=0.1)


def test_two_way_fixed_effects_have_the_same_terms():
    data = panel(missing=0.1)
    fit, indexed = lw.fit(MODEL, data, weights="w"), data.set_index(["unit", "period"])
    model = PanelOLS(
        indexed["y"], indexed[["treat", *TERMS]], weights=indexed["w"], entity_effects=True, time_effects=True
    )
    expected = model.fit().params
    for sample in ("fit", "all"):
        assert lw.twfe(fit, sample=sample).params.to_dict() == pytest.approx(expected.to_dict())
    table = lw.compare(fit).table.set_index("estimator")["estimate"]
    assert table["twfe"] == pytest.approx(expected["treat"]) and np.isnan(table["sdid"])
    assert table["detrend"] == pytest.approx(lw.update(fit, rolling="detrend").att)


def test_verify_checks_the_two_stage_regression():
    data = panel({4: 6})
    table = lw.verify(lw.fit(MODEL, data, weights="w")).table.set_index("identity")
    assert table.query("applies")["holds"].to_dict() == {"two-stage regression": True, "weighted cells": True}
    assert table["theirs"]["two-stage regression"] == pytest.approx(literal_varying.two_stage(data, TERMS, "w"))
    assert not table["holds"]["two-way fixed effects"]


def test_reports_show_the_slopes_and_the_outcomes_own_mean(tmp_path):
    data = panel()
    fit = lw.fit(MODEL, data)
    slopes = slopes_of(fit)[["estimate", "std_error"]]
    for suffix in ("csv", "json", "dta", "tex", "xlsx"):
        fit.export(tmp_path / f"fit.{suffix}")
    exported = pd.read_csv(tmp_path / "fit.csv").set_index("label").loc[["Slope on a", "Slope on b"], slopes.columns]
    in_json = pd.DataFrame(pd.read_json(tmp_path / "fit.json", typ="series")["varying"])[slopes.columns]
    assert exported.to_numpy() == pytest.approx(slopes.to_numpy()) and in_json.to_numpy() == pytest.approx(
        slopes.to_numpy()
    )
    figures = [*slopes.to_numpy().ravel(), data.query("period < cohort")["y"].mean()]
    assert all(f"{figure:.3f}" in str(lw.table([fit])) for figure in figures)


def test_a_regression_says_that_it_takes_the_slopes_as_known():
    fit = lw.fit(MODEL, panel({4: 6}))
    with warned() as found:
        assert fit.regression().params["treat"] == pytest.approx(fit.att)
    assert found == {"slopes-as-known"}


@pytest.mark.parametrize(("size", "effect", "missing"), [(6, 3, 0), (200, 0.2, 0), (200, 0.2, 0.1)])
def test_a_control_that_treatment_moves_is_noted_with_its_own_estimate(size, effect, missing):
    data = panel({4: size, 6: size}, 2 * size, missing=missing).eval(f"b = b - a / 2 + {effect} * treat")
    fit = lw.fit("y ~ treat + varying(b) | unit + period", data)
    own = lw.fit("b ~ treat | unit + period", data)
    assert "varying-moved" in codes(fit) - warning_codes(fit) and f"b ({own.att:.4g}, p" in " ".join(fit.notes)
    assert "varying-moved" not in codes(lw.fit(fit.spec, data.eval(f"b = b - {own.att} * treat")))


def test_a_slope_from_few_units_costs_degrees_of_freedom_and_warns():
    data = panel({6: 20}, never=20, periods=8)
    first = data.query("cohort == 6")["unit"].min()
    data["law"] = 1 * (data["unit"].between(first, first + 2) & (data["period"] >= 3)) + 20 * data["treat"]
    fit = lw.fit("y ~ treat + varying(law) | unit + period", data, vce="adaptive")
    assert "few-identify-slope" in warning_codes(fit) and fit.df < 3
    classical = lw.update(fit, vce="ols")
    assert "few-identify-slope" in codes(classical) - warning_codes(classical)
    assert "few-identify-slope" not in codes(lw.fit(MODEL, data, vce="adaptive"))
