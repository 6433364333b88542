"""Weighting, doubly robust and machine-learning estimators, against formulas written out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.tools.numdiff import approx_fprime

import lwdid_formula as lw
from lwdid_formula.estimators.cells import without_leads
from lwdid_formula.model.results import state_of
from tests.cross_section import TWO_PERIODS, confounded_section
from tests.designs import PLAIN, WITH_X, as_two_periods, panel
from tests.notes import said

ESTIMATORS = ["ipw", "ipwra", "aipw", "psm", "match", "dml"]


@pytest.fixture(scope="module")
def section():
    return confounded_section()


@pytest.fixture(scope="module")
def staggered():
    return panel({6: 50, 8: 40}, 90, 9, confounding=0.4)


def sandwich(moments, theta, cluster=None):
    """The just-identified GMM covariance, with a numerical Jacobian."""
    assert np.abs(moments(theta).sum(axis=0)).max() < 1e-5
    bread = np.linalg.inv(approx_fprime(theta, lambda at: moments(at).sum(axis=0), centered=True))
    scores = moments(theta) if cluster is None else pd.DataFrame(moments(theta)).groupby(cluster).sum().to_numpy()
    return bread @ scores.T @ scores @ bread.T * (1 if cluster is None else len(scores) / (len(scores) - 1))


@pytest.mark.parametrize("estimator", ["ipw", "ipwra", "aipw"])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}], ids=str)
def test_estimates_and_errors_solve_the_stacked_moment_conditions(section, estimator, options):
    y, d, x = section["y"].to_numpy(), section["d"].to_numpy(), sm.add_constant(section[["x", "z"]].to_numpy())
    w = section["w"].to_numpy() if options else np.ones(len(y))
    used = x[:, :1] if estimator == "ipw" else x

    def moments(theta):
        gamma, beta, (mean1, mean0) = np.split(theta, [3, -2])
        odds, residual = np.exp(x @ gamma) * (1 - d), y - used @ beta
        fitted_on = 1 - d if estimator == "aipw" else odds
        parts = [
            x.T * (d - special.expit(x @ gamma)),
            used.T * fitted_on * residual,
            d * (residual - mean1),
            odds * (residual - mean0),
        ]
        return (np.vstack(parts) * w).T

    gamma = sm.GLM(d, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-12).params
    odds = np.exp(x @ gamma) * (1 - d) * w
    beta = sm.WLS(y, used, (1 - d) * w if estimator == "aipw" else odds).fit().params
    means = [np.average(y - used @ beta, weights=weights) for weights in (d * w, odds)]
    covariance = sandwich(moments, np.r_[gamma, beta, means], section["g"].to_numpy() if options else None)[-2:, -2:]
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator=estimator, **options)
    assert (fit.att, fit.se**2) == pytest.approx((means[0] - means[1], [1, -1] @ covariance @ [1, -1]))
    assert fit.df == (22 if options else np.inf)


def test_ipwras_moderating_effects_are_the_interactions_of_4_11(section):
    y, d, x = section["y"].to_numpy(), section["d"].to_numpy(), sm.add_constant(section[["x", "z"]].to_numpy())
    regressors = np.hstack([x, d[:, None] * (x - np.r_[0, x[d == 1, 1:].mean(axis=0)])])

    def moments(theta):
        weighted = np.where(d, 1, np.exp(x @ theta[:3])) * (y - regressors @ theta[3:])
        return np.hstack([x * (d - special.expit(x @ theta[:3]))[:, None], regressors * weighted[:, None]])

    gamma = sm.Logit(d, x).fit(disp=0).params
    theta = np.r_[gamma, sm.WLS(y, regressors, np.where(d, 1, np.exp(x @ gamma))).fit().params]
    table = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="ipwra").moderation()
    assert table["term"].tolist() == ["x", "z"]
    assert table["estimate"].to_numpy() == pytest.approx(theta[-2:])
    assert table["std_error"].to_numpy() ** 2 == pytest.approx(np.diag(sandwich(moments, theta))[-2:])


def test_ras_moderating_effects_have_the_regressions_errors():
    fit = lw.fit(WITH_X, panel({4: 12}, 15, 6), vce="hc1")
    regression, table = fit.regression(), fit.moderation("overall")
    assert table["estimate"].tolist() == pytest.approx(regression.params[["treat:x", "treat:z"]].tolist())
    assert table["std_error"].tolist() == pytest.approx(regression.std_errors[["treat:x", "treat:z"]].tolist())


@pytest.mark.parametrize("weights", [None, "copies"])
def test_the_multinomial_score_and_its_influence(staggered, weights):
    staggered = staggered.assign(copies=np.ceil(staggered["w"]).astype(int) if weights else 1)
    units = staggered.groupby("unit").first()
    w = units["copies"].to_numpy()
    y = staggered.pivot(index="unit", columns="period", values="y")
    y, x = (y[7] - y.loc[:, :5].mean(axis=1)).to_numpy(), sm.add_constant(units[["x", "z"]].to_numpy())
    group = units["cohort"].map({6: 1, 8: 2}).fillna(0).astype(int).to_numpy()

    def odds(delta):
        p = special.softmax(np.c_[np.zeros(len(x)), x @ delta.reshape(2, 3).T], axis=1)
        return p, p[:, 1] / (p[:, 0] + p[:, 2]) * (group != 1)

    def moments(theta):
        p, weight = odds(theta[:6])
        scores = [x * ((group == h) - p[:, h])[:, None] for h in (1, 2)]
        return np.column_stack([*scores, (group == 1) * (y - theta[6]), weight * (y - theta[7])]) * w[:, None]

    delta = sm.MNLogit(group.repeat(w), x.repeat(w, axis=0)).fit(disp=0).params.T.ravel()
    theta = np.r_[delta, np.average(y, weights=w * (group == 1)), np.average(y, weights=w * odds(delta)[1])]
    fit = lw.fit(WITH_X, staggered, estimator="ipw", pscore="multinomial", control="notyet", weights=weights)
    cell = fit.effects("cell").query("cohort == 6 and period == 7").iloc[0]
    assert cell["estimate"] == pytest.approx(theta[6] - theta[7])
    assert cell["std_error"] ** 2 == pytest.approx([1, -1] @ sandwich(moments, theta)[-2:, -2:] @ [1, -1])


@pytest.mark.parametrize("tail", ["low", "high"])
def test_ps_sets_the_propensity_terms_and_trim_drops_extreme_scores(section, tail):
    if tail == "high":
        section = section.assign(d=1 - section["d"])
    p = sm.Logit(section["d"], sm.add_constant(section["x"])).fit(disp=0).predict()
    kept = section.assign(odds=p / (1 - p))[(p >= 0.2) & (p <= 0.8)]
    controls = kept.query("d == 0")
    fit = lw.fit("y ~ treat | id + t, estimator=ipw, ps=x, trim=0.2", as_two_periods(section))
    assert fit.att == pytest.approx(
        kept.query("d == 1")["y"].mean() - np.average(controls["y"], weights=controls["odds"])
    )
    assert (fit.n_treated, fit.n_control) == (kept["d"].sum(), len(controls))
    assert len(kept) < len(section)
    assert said(fit, "set aside in at least one cell, by trim")


@pytest.mark.parametrize("estimator", ["ipw", "ipwra", "aipw", "psm", "match"])
def test_under_common_timing_the_headline_is_the_estimator_on_the_collapsed_data(estimator):
    fit = lw.fit(WITH_X, panel({4: 40}, 80, 7, confounding=0.4), estimator=estimator)
    section = fit.cross_section().rename(columns={"treat": "d"}).rename_axis("id").reset_index()
    direct = lw.fit(TWO_PERIODS, as_two_periods(section), estimator=estimator)
    assert (fit.att, fit.se) == pytest.approx((direct.att, direct.se))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("rolling", ["demean", "detrend", "longdiff", "seconddiff", "demeanq"])
def test_every_estimator_follows_every_transformation(estimator, rolling):
    sim = lw.simulate.staggered({6: 60, 7: 60}, 120, 7, effect=2.0, confounding=0.4, missing=0.02, seed=2)
    data = sim.data.assign(q=sim.data["period"] % 4 + 1)
    fit = lw.fit(
        sim.formula,
        data,
        estimator=estimator,
        rolling=rolling,
        season="q" if "q" in rolling else None,
        control="notyet",
    )
    assert abs(fit.att - 2) < 3 * fit.se < 2
    assert fit.pretrends().pvalue > 0.001
    assert np.diag(fit.cov("cohort")) == pytest.approx(fit.effects("cohort")["std_error"].to_numpy() ** 2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_covariates_they_are_regression_adjustment(staggered, estimator):
    fit, ra = lw.fit(PLAIN, staggered, estimator=estimator), lw.fit(PLAIN, staggered, vce="robust")
    assert (fit.att, fit.se) == (ra.att, ra.se)
    assert said(fit, "same as regression adjustment")


@pytest.mark.parametrize("weights", [None, "w"])
def test_dml_is_the_cross_fitted_doubly_robust_score(section, weights):
    """With as many folds as clusters, each cluster is predicted from all the others."""
    x, y, d = section[["x", "z"]].to_numpy(), section["y"].to_numpy(), section["d"].to_numpy() == 1
    w = (section["w"] / section["w"].mean()).to_numpy() if weights else np.ones(len(y))
    residual, odds = np.empty((2, len(y)))
    for out in (section["g"].to_numpy() == code for code in range(23)):
        controls = ~out & ~d
        residual[out] = y[out] - LinearRegression().fit(x[controls], y[controls], w[controls]).predict(x[out])
        odds[out] = np.exp(LogisticRegression(tol=1e-10).fit(x[~out], d[~out], w[~out]).decision_function(x[out]))
    treated, control = w * d / (w @ d), w * odds * ~d / (w * odds @ ~d)
    means = treated @ residual, control @ residual
    scores = treated * (residual - means[0]) - control * (residual - means[1])
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression(tol=1e-10)}
    options = {"estimator": "dml", "cluster": "g", "folds": 23, "weights": weights}
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), **options, **learners)
    assert fit.att == pytest.approx(means[0] - means[1])
    assert fit.se**2 == pytest.approx(23 / 22 * np.sum(np.bincount(section["g"], scores) ** 2))
    assert not hasattr(learners["outcome_learner"], "coef_")


def test_dml_repeats_with_its_seed(staggered):
    fit = lw.fit(WITH_X, staggered, estimator="dml")
    assert lw.update(pickle.loads(pickle.dumps(fit)), level=90).att == fit.att != lw.update(fit, seed=1).att


def test_dml_seeds_a_random_learner(section):
    forest = RandomForestRegressor(3)
    assert (
        len(
            {
                lw.fit(TWO_PERIODS, as_two_periods(section), estimator="dml", outcome_learner=forest).att
                for _ in range(2)
            }
        )
        == 1
    )


def test_dml_never_predicts_a_cluster_from_itself(section):
    class Spy(DummyRegressor):
        def fit(self, x, y):
            self.seen_ = set(x[:, 0])
            return super().fit(x, y)

        def predict(self, x):
            overlaps.append(self.seen_ & set(x[:, 0]))
            return super().predict(x)

    overlaps, learners = [], {"outcome_learner": Spy(), "propensity_learner": DummyClassifier()}
    lw.fit("y ~ treat + g | id + t, estimator=dml, cluster=g", as_two_periods(section), **learners)
    assert overlaps == [set()] * 5


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_one_unit_cohort_under_weighting_borrows_its_variance(staggered, weights):
    """The unit's variance is taken from the controls', so it is near the classical formula's, for an estimate a'y."""
    lone = staggered.query("cohort != 8 or unit == 55").assign(x=lambda d: d["x"].where(d["unit"] != 55, 0))
    fit = lw.fit(PLAIN.replace("treat", "treat + x"), lone, estimator="ipw", rolling="longdiff", weights=weights)
    section = fit.cross_section(cohort=8, period=8)
    x, d = sm.add_constant(section[["x"]]), section["treat"]
    w = lone.groupby("unit")["w"].first()[section.index].to_numpy() if weights else np.ones(len(d))
    odds = w * (1 - d) * np.exp(x @ sm.GLM(d, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-12).params)
    a, ols = d - odds / odds.sum(), sm.WLS(section["y"], x.assign(d=d), w).fit()
    cell = fit.effects("cell").query("cohort == 8 and period == 8").iloc[0]
    assert cell["std_error"] == pytest.approx(np.sqrt(np.var(ols.resid) * np.sum(a**2)), rel=0.15)
    assert cell["df"] == pytest.approx(ols.df_resid, rel=0.05)


@pytest.mark.parametrize("estimator", ["ipw", "ipwra", "aipw", "psm", "dml"])
def test_separation_names_the_cell_and_the_variable(staggered, estimator):
    data = staggered.assign(z=staggered["z"] + 20 * (staggered["cohort"] == 8))
    with pytest.raises(lw.EstimationError, match=r"cohort 8 in 8 .*\bz\b"):
        lw.fit(WITH_X, data, estimator=estimator)


@pytest.mark.parametrize("estimator", ["ra", "ipwra"])
def test_a_level_that_only_the_treated_have_is_no_overlap(staggered, estimator):
    data = staggered.assign(z=1.0 * (staggered["unit"] <= 5))
    with pytest.raises(lw.EstimationError, match=r"cohort 6 in 6 .*(overlap with the treated in z,|: z varies)"):
        lw.fit(WITH_X, data, estimator=estimator, ps=None if estimator == "ra" else "x")


def test_controls_unlike_any_treated_unit_get_no_weight(staggered):
    data = staggered.assign(z=1.0 * (staggered["unit"] > 170))
    fit = lw.fit(WITH_X, data, estimator="ipwra")
    without = lw.fit(PLAIN.replace("treat", "treat + x"), data.query("z == 0"), estimator="ipwra")
    assert (fit.att, fit.se) == pytest.approx((without.att, without.se))
    assert said(fit, "unlike any treated unit (most of all in z)")


def test_weak_overlap_is_a_warning(section):
    with pytest.warns(lw.LwdidWarning, match="Overlap is weak in cohort 1 in 1, most of all in x"):
        lw.fit(TWO_PERIODS, as_two_periods(section.assign(x=section["x"] + 2.5 * section["d"])), estimator="ipw")


def test_too_few_units_for_the_covariates():
    with pytest.raises(lw.EstimationError, match="cohort 3 in 3 .* 4 units are too few for the covariates x, z"):
        lw.fit(WITH_X, panel({3: 1}, 3, 4))
    fit = lw.fit(WITH_X, panel({3: 1}, 4, 4))
    assert fit.df == 1
    assert said(fit, "too few for separate slopes")


def test_an_empty_caliper_names_the_cell_and_the_variables(staggered):
    with pytest.raises(lw.EstimationError, match="cohort 6 in 6 .* caliper=1e-09 on x, z"):
        lw.fit(WITH_X, staggered, estimator="match", caliper=1e-9)


def test_a_covariate_that_is_constant_within_a_cell_is_dropped_there_and_named(staggered):
    data = staggered.assign(z=staggered["z"] * (staggered["cohort"] == 8))
    fit, without = (
        lw.fit(WITH_X, data.assign(z=data["z"] - data.query("cohort == 8")["z"].mean() * (data["cohort"] == 8))),
        lw.fit(PLAIN.replace("treat", "treat + x"), data),
    )
    assert fit.effects("cohort").iloc[0].to_numpy(float) == pytest.approx(
        without.effects("cohort").iloc[0].to_numpy(float)
    )
    assert said(fit, "z is constant or collinear in 8 cells (cohort 6 in 6")


@pytest.mark.parametrize("estimator", ["ra", "ipwra"])
def test_a_cohort_without_the_reference_level_has_no_moderating_effects_against_it(staggered, estimator):
    level = (staggered["unit"] % 3).where((staggered["cohort"] != 6) | (staggered["unit"] % 3 > 0), 1)
    fit = lw.fit("y ~ treat + C(level) | unit + period", staggered.assign(level=level), estimator=estimator)
    with pytest.warns(lw.LwdidWarning, match="no estimate for .*cohort 6 in 6"):
        assert fit.moderation("cohort")["cohort"].tolist() == [8, 8]


def test_an_exit_cell_that_cannot_be_estimated_is_listed_and_does_not_stop_the_fit(staggered):
    alone = staggered["unit"] == 1
    data = staggered.assign(
        treat=staggered["treat"] * ~(alone & (staggered["period"] == 9)), x=staggered["x"].where(~alone, 4.5)
    )
    with pytest.warns(lw.LwdidWarning, match=r"no estimate for cohort 6 in 9 \(exit.*x separates"):
        fit = lw.fit(WITH_X, data, estimator="ipwra", paths=True)
    assert set(fit.effects("path")["state"]) == {"treated"}


def tiny_and_gappy(seed):
    data = panel({4: 3}, 8, 7, seed).sample(frac=0.65, random_state=seed)
    return data.assign(z=1.0 * (data["z"] > 0))


@pytest.mark.parametrize("seed", [336, 625, 925, 992, 1223])
def test_separation_is_found_when_the_scores_round_to_zero_or_one(seed):
    try:
        messages = lw.fit(WITH_X, tiny_and_gappy(seed), estimator="ipw").notes
    except lw.EstimationError as error:
        messages = [str(error)]
    assert any("separates treated units" in text or "unlike any treated unit" in text for text in messages)


@pytest.mark.parametrize(("estimator", "seed"), [("ipw", 3), ("ipw", 985), ("match", 3), ("match", 15)])
def test_cov_keeps_a_robust_variance_where_there_is_no_classical_one(estimator, seed):
    fit = lw.fit(WITH_X, tiny_and_gappy(seed), estimator=estimator)
    table, band = fit.effects("event").dropna(), fit.effects("event", uniform=True).dropna()
    assert np.diag(fit.cov("event"))[table.index] == pytest.approx(table["std_error"].to_numpy() ** 2)
    assert (band["conf_low"] < table["conf_low"]).all()


@pytest.mark.parametrize("options", [{"vce": "hc1"}, {"baseline": "learned"}, {"estimator": "ipwra"}], ids=str)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_cells_without_their_leads_keep_their_estimates_weights_and_residuals(options, missing):
    data = lw.simulate.staggered({4: 12, 6: 15}, 30, 8, missing=missing, seed=0).data
    cells = state_of(lw.fit("y ~ treat + x | unit + period", data, control="notyet", **options)).analysis.cells
    later, kept = without_leads(cells), cells.keys["period"] >= cells.keys["cohort"]
    assert later.keys.tolist() == cells.keys[kept].tolist()
    assert later.estimate.tolist() == cells.estimate[kept].tolist()
    assert later.residuals == pytest.approx(cells.residuals[kept])
    assert later.weights(later.sample) == pytest.approx(cells.weights(cells.sample[kept]))
    assert later.leverage()[later.sample] == pytest.approx(cells.leverage()[cells.sample[kept]])
