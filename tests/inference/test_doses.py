"""dose(x): its slopes, their errors and their resampling, against literal formulas and two-way fixed effects."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress

import lwdid_formula as lw
from lwdid_formula.inference import compression
from lwdid_formula.inference.resampling import panel_bootstrap, randomization
from tests import literal, literal_adaptive, literal_doses
from tests.literal_doses import dosed
from tests.notes import codes

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

DOSE = "y ~ dose(d) | unit + period"
DESIGNS = {
    "common": ({5: 12}, 9, 7),
    "no untreated": ({5: 18}, 0, 7),
    "staggered": ({4: 9, 6: 9}, 9, 7),
    "all treated in the end": ({4: 12, 6: 12}, 0, 7),
}
MODELS = {
    "plain": (DOSE, {}),
    "covariates, weights, trends": (
        "y ~ dose(d) + x + z | unit + period, weights=w, rolling=detrend",
        {"covariates": ["x", "z"], "weights": "w", "degree": 1},
    ),
    "regions": ("y ~ dose(d) + z | unit + area^period", {"covariates": ["z"], "region": "area"}),
}


def with_gaps(data):
    """Units keep their first period, so that a lead's dose is seen."""
    return data[(np.random.default_rng(3).random(len(data)) > 0.07) | (data["period"] == data["cohort"])]


def two_way(data):
    x = np.column_stack([data["d"], pd.get_dummies(data["unit"]), pd.get_dummies(data["period"])]) * 1.0
    root = np.sqrt(data["w"].to_numpy())
    return np.linalg.lstsq(x * root[:, None], data["y"] * root, rcond=None)[0][0]


@given(st.integers(3, 12), st.integers(0, 6), st.integers(2, 5), st.integers(0, 3), st.integers(0, 999), st.booleans())
def test_for_one_cohort_in_a_balanced_panel_the_slope_is_that_of_two_way_fixed_effects(n, never, g, more, seed, weigh):
    data = dosed({g: n}, never, g + more, seed)
    data = data if weigh else data.assign(w=1.0)
    assert lw.fit(DOSE, data, weights="w" if weigh else None).att == pytest.approx(two_way(data), rel=1e-8)


def test_with_staggered_timing_two_way_fixed_effects_can_have_the_other_sign():
    """Every unit of the dose raises the outcome, by more as time passes, and there is no noise."""
    data = dosed({3: 10, 9: 10}, 2, 12).assign(w=1.0)
    data["d"] = data["treat"] * (1 + data["unit"] % 2 / 10)
    data["y"] = data["d"] * (data["period"] - data["cohort"].fillna(0) + 1) ** 2
    truth = np.mean([np.mean(np.arange(1, 11) ** 2), np.mean(np.arange(1, 5) ** 2)])
    assert lw.fit(DOSE, data).att == pytest.approx(truth)
    assert two_way(data) < 0


@pytest.mark.parametrize("rising", [False, True], ids=["fixed", "rising"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_cells_and_their_covariances_are_the_literal_ones(design, model, rising):
    data, (formula, twin) = dosed(*DESIGNS[design], rising=rising), MODELS[model]
    data = with_gaps(data) if rising != (model == "regions") else data
    found, units = literal_doses.cells(data, control="notyet", **twin), data.groupby("unit").first()
    weight = units["w"].to_numpy() if "weights" in twin else None
    fit = lw.fit(formula, data, gvar="cohort", control="notyet", overall="joint", vce="ols")
    estimates = [cell.estimate for cell in found]
    assert fit.effects("cell").dropna()["estimate"].tolist() == pytest.approx(estimates)
    row, events = literal.combination(found, "overall", weight), literal.combination(found, "event")
    assert fit.att == pytest.approx(row[0] @ estimates)

    def covariance(fit):
        has_error = fit.effects("event")["std_error"].notna().to_numpy()
        return fit.cov("event").to_numpy()[np.ix_(has_error, has_error)]

    assert covariance(fit) == pytest.approx(literal.classical(found, events)[0])
    for vce, cluster in (("hc3", None), ("cluster", "state")):
        scores = events @ literal.influence(found, vce, units["state"].to_numpy())
        assert covariance(lw.update(fit, vce=vce, cluster=cluster)) == pytest.approx(scores @ scores.T)
    if model != "regions":
        reduced = lw.update(fit, vce="cr2", cluster="state")
        assert (reduced.se, reduced.df) == pytest.approx(
            literal.bell_mccaffrey(found, row[0], units["state"].to_numpy())
        )


@pytest.mark.parametrize("never", [0, 4])
def test_with_one_cohort_the_classical_test_is_the_exact_one_of_a_single_regression(never):
    data = dosed({4: 6}, never, 6)
    y = data.pivot(index="unit", columns="period", values="y")
    exact = linregress(data.groupby("unit")["d"].max(), y.loc[:, 4:].mean(axis=1) - y.loc[:, :3].mean(axis=1))
    for overall in ("collapse", "joint"):
        fit = lw.fit(DOSE, data, overall=overall)
        assert (fit.att, fit.se, fit.pvalue, fit.df) == pytest.approx(
            (exact.slope, exact.stderr, exact.pvalue, 4 + never)
        )
    assert ("no-untreated" in codes(fit)) == (never == 0)


@pytest.mark.parametrize("options", ["", ", vce=hc2", ", vce=adaptive, weights=w, cluster=state", ", control=notyet"])
def test_a_dose_of_0_or_1_is_the_usual_fit(options):
    data = with_gaps(dosed({4: 9, 6: 1}, 9, 7))
    usual, dose = (lw.fit(f"y ~ {term} | unit + period{options}", data) for term in ("treat", "dose(treat)"))
    for by in ("overall", "event"):
        pd.testing.assert_frame_equal(dose.effects(by), usual.effects(by))


@pytest.mark.parametrize(
    "options", ["", ", vce=adaptive, weights=w", ", vce=adaptive, cluster=state", ", baseline=learned"]
)
@pytest.mark.parametrize("design", ["no untreated", "staggered"])
def test_the_doses_units_and_a_linear_effect_leave_the_errors_alone(design, options):
    data = dosed(*DESIGNS[design], rising=True)
    before = lw.fit(DOSE + options, data)
    after = lw.fit(DOSE + options, data.assign(y=data["y"] + 30 * data["d"], d=data["d"] * 1e9))
    assert (after.att * 1e9 - 30, after.se * 1e9, after.df) == pytest.approx((before.att, before.se, before.df))
    assert after.pretrends().pvalue == pytest.approx(before.pretrends().pvalue)


@pytest.mark.parametrize("options", ["", ", weights=w, vce=ols", ", cluster=state", ", cluster=state, vce=adaptive"])
def test_stand_ins_give_the_units_own_numbers(options, monkeypatch):
    data = dosed({4: 200, 5: 200}, 200, 6)
    data["d"] = data["treat"] * (1 + data["state"]) if "cluster" in options else data["d"]
    quick = lw.fit(DOSE + options, data)
    monkeypatch.setattr(compression, "FEWEST_UNITS", 10**9)
    slow = lw.fit(DOSE + options, data)
    pd.testing.assert_frame_equal(quick.effects("event"), slow.effects("event"))
    assert quick.notes == slow.notes


def test_randomization_deals_every_order_of_the_doses():
    data = dosed({3: 4}, 1, 4)
    y, doses = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit")["d"].max().to_numpy()
    change = (y.loc[:, 3:].mean(axis=1) - y.loc[:, :2].mean(axis=1)).to_numpy()

    def pvalue(effect):
        slopes = np.abs([np.polyfit(dealt, change - effect * doses, 1)[0] for dealt in permutations(doses)])
        return np.mean(slopes >= slopes[0] - 1e-12)

    result = lw.fit(DOSE, data).ritest()
    assert (result.exact, result.reps, result.pvalue) == (True, 120, pytest.approx(pvalue(0)))
    low, high = result.conf_int(level=0.8)
    assert min(pvalue(low + 1e-6), pvalue(high - 1e-6)) > 0.2 >= max(pvalue(low - 1e-6), pvalue(high + 1e-6))


@pytest.mark.parametrize("rising", [False, True], ids=["fixed", "rising"])
@pytest.mark.parametrize("design", ["no untreated", "staggered", "all treated in the end"])
def test_draws_from_moments_are_those_of_refits(design, rising, monkeypatch):
    data = dosed(*DESIGNS[design], rising=rising)
    fit = lw.fit("y ~ dose(d) + z | unit + period, weights=w", with_gaps(data) if rising else data)
    quick = fit.ritest(12, seed=1), fit.bootstrap(12, seed=1)
    for module in (randomization, panel_bootstrap):
        monkeypatch.setattr(module, "is_linear", lambda _: False)
    assert fit.ritest(12, seed=1).draws == pytest.approx(quick[0].draws)
    assert fit.bootstrap(12, seed=1).draws == pytest.approx(quick[1].draws)


def test_randomization_deals_doses_by_cluster_if_they_follow_the_clusters():
    data = dosed({4: 70}, 0, 5).eval("state = unit % 5")
    by_state = data.assign(d=data["treat"] * (1 + data["state"]))
    assert lw.fit(DOSE, by_state, cluster="state").ritest().reps == 120
    with pytest.raises(lw.EstimationError, match="Doses are bunched by state"):
        lw.fit(DOSE, by_state.assign(d=by_state["d"] + data["d"] / 9), cluster="state").ritest()


def test_the_wild_bootstrap_redraws_the_residuals_of_the_regression_without_the_dose():
    data = dosed({3: 8}, 0, 4)
    y, d = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit")["d"].max().to_numpy()
    change, d = (y.loc[:, 3:].mean(axis=1) - y.loc[:, :2].mean(axis=1)).to_numpy(), d - d.mean()

    def t(outcome):
        residuals = outcome - outcome.mean() - d * (d @ outcome) / (d @ d)
        return abs(d @ outcome) / np.linalg.norm(d * residuals)

    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    draws = np.array([t(sign * (change - change.mean())) for sign in signs])
    assert lw.fit(DOSE, data).wildboot().pvalue == pytest.approx(np.mean(draws >= t(change) - 1e-9))


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize("never", [0, 9])
def test_the_adaptive_covariance_is_the_literal_one(never, cluster):
    data = dosed({5: 14}, never, 7)
    dose = data.groupby("unit")["d"].max()
    units = literal_adaptive.units_and_groups(data, "w", cluster).assign(dose=dose)
    found = literal_doses.cells(data, weights="w")
    v, of_leads = (literal_adaptive.relative_variances(data, units, leads, dose) for leads in (False, True))
    fit = lw.fit(DOSE, data, weights="w", cluster=cluster, vce="adaptive")
    has_error = fit.effects("cell")["std_error"].notna().to_numpy()
    ours = fit.cov("cell").to_numpy()[np.ix_(has_error, has_error)]
    assert ours == pytest.approx(literal_adaptive.covariance(found, units, v, of_leads), rel=1e-4)
