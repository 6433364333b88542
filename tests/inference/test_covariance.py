"""The fast covariances against their formulas, written out with dense matrices in tests/literal.py."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import lwdid_formula as lw
from tests import literal
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import said

STAGGERED = ({6: 7, 8: 2, 9: 6}, 14, 10)
BY = ("overall", "simple", "cohort", "period", "event", "cell")


def both(data, covariates=(), degree=0, seasons=1, vce="ols", cluster=None, **options):
    """Our fit, and the literal cells."""
    rolling = ("detrend" if degree else "demean") + "q" * (seasons > 1)
    ours = {"rolling": rolling, "degree": degree or None, "vce": vce, "cluster": cluster, "overall": "joint"}
    if seasons > 1:
        data, ours = data.assign(season=data["period"] % seasons + 1), ours | {"season": "season", "Q": seasons}
    fit = lw.fit(WITH_X if covariates else PLAIN, data, **ours, **options)
    return fit, literal.cells(data, covariates, degree, seasons, **options)


def lead_rows(found, test):
    leads = [cell for cell in found if cell.is_lead and cell.period - cell.cohort in test.leads]
    return leads, literal.combination(leads, "event")


@pytest.mark.parametrize("missing", [0, 0.12])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control": "notyet", "degree": 1},
        {"control": "notyet", "covariates": "xz", "weights": "w"},
        {"control": "notyet", "exclude_pre": 1, "pre": 3},
        {"degree": 2, "covariates": "xz"},
        {"seasons": 2, "degree": 1, "control": "notyet"},
        {"seasons": 3},
    ],
    ids=str,
)
def test_classical_tables_and_tests(options, missing):
    data = panel(*STAGGERED, missing=missing)
    fit, found = both(data, **options)
    moments = literal.s_and_c(found)
    weight = data.groupby("unit")["w"].first().to_numpy() if "weights" in options else None
    for by in BY:
        rows, table = literal.combination(found, by, weight), fit.effects(by)
        kept = (table["n_treated"] > 0).to_numpy()
        assert table["estimate"][kept].to_numpy() == pytest.approx(rows @ [cell.estimate for cell in found])
        variance, df = np.array(
            [np.r_[v[0], nu] for v, nu in (literal.classical(found, row[None], moments) for row in rows)]
        ).T
        assert table["std_error"][kept].to_numpy() == pytest.approx(np.sqrt(variance))
        assert table["df"][kept].to_numpy() == pytest.approx(df)
        assert fit.cov(by).to_numpy()[np.ix_(kept, kept)] == pytest.approx(rows @ np.multiply(*moments) @ rows.T)
    test = fit.pretrends()
    leads, rows = lead_rows(found, test)
    v, nu = literal.classical(leads, rows)
    assert test.df2 == pytest.approx(nu - len(rows) + 1)
    assert test.statistic == pytest.approx(literal.f_statistic(rows @ [cell.estimate for cell in leads], v, nu))


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("options", [{"control": "notyet"}, {"covariates": "xz", "weights": "w", "degree": 1}], ids=str)
def test_large_cohorts_which_are_reduced_to_their_moments(options, missing, monkeypatch):
    monkeypatch.setattr("lwdid_formula.inference.compression.FEWEST_UNITS", 0)
    fit, found = both(panel({4: 60, 5: 3}, 210, 5, missing=missing), **options)
    rows = literal.combination(found, "event")
    table = fit.effects("event").dropna()
    expected = [literal.classical(found, row[None]) for row in rows]
    assert table["estimate"].to_numpy() == pytest.approx(rows @ [cell.estimate for cell in found])
    assert (table["std_error"] ** 2).tolist() == pytest.approx([v[0, 0] for v, _ in expected])
    assert table["df"].tolist() == pytest.approx([nu for _, nu in expected])


@pytest.mark.parametrize("missing", [0, 0.12])
@pytest.mark.parametrize("options", [{}, {"covariates": "xz", "weights": "w"}], ids=str)
def test_many_samples_whose_products_are_formed_a_tile_at_a_time(options, missing, monkeypatch):
    limits = {
        "classical_traces._FEW_SAMPLES": 0,
        "classical_traces.TILE": 12,
        "classical.TILE": 12,
        "classical_traces._ROWS_AT_ONCE": 5,
    }
    for name, value in limits.items():
        monkeypatch.setattr(f"lwdid_formula.inference.vcov.{name}", value)
    data = panel({6: 7, 8: 2, 9: 6}, 14, 22, missing=missing)
    fit, found = both(data, control="notyet", **options)
    moments = literal.s_and_c(found)
    weight = data.groupby("unit")["w"].first().to_numpy()
    row, rows = (literal.combination(found, by, weight if options else None) for by in ("overall", "event"))
    v, nu = literal.classical(found, row, moments)
    assert fit.effects("overall")[["std_error", "df"]].to_numpy()[0] == pytest.approx([np.sqrt(v[0, 0]), nu])
    kept = (fit.effects("event")["n_treated"] > 0).to_numpy()
    assert fit.cov("event").to_numpy()[np.ix_(kept, kept)] == pytest.approx(rows @ np.multiply(*moments) @ rows.T)


@pytest.mark.parametrize("many_terms", [100, 10_000], ids=["sample by sample", "term by term"])
def test_the_df_of_many_leads_of_many_cohorts(many_terms, monkeypatch):
    monkeypatch.setattr("lwdid_formula.inference.vcov.classical._MANY_TERMS", many_terms)
    monkeypatch.setattr("lwdid_formula.inference.vcov.classical.TILE", 50)
    fit, found = both(panel(dict.fromkeys(range(16, 24), 2), 40, 23), control="notyet")
    test = fit.pretrends()
    leads, rows = lead_rows(found, test)
    assert len(leads) > 100
    assert test.df2 == pytest.approx(literal.classical(leads, rows)[1] - len(rows) + 1)


@pytest.mark.parametrize(("treated", "controls", "regressors"), [(3, 9, 4), (4, 9, 6), (9, 3, 4), (9, 4, 6)])
def test_separate_slopes_take_more_than_k_plus_1_units_on_each_side(treated, controls, regressors):
    fit, found = both(panel({3: treated}, controls, 4), "xz")
    assert (fit.att, fit.se, fit.df) == pytest.approx(literal.joint_headline(found))
    assert fit.df == pytest.approx(treated + controls - regressors)


def test_everyone_treated_in_the_end():
    data = panel({4: 5, 6: 4, 8: 6}, 0, 8)
    fit, found = lw.fit(PLAIN, data), literal.cells(data, control="notyet")
    assert fit.spec.control == "notyet"
    assert said(fit, "not yet treated serve as controls")
    assert fit.effects("cell").dropna()["estimate"].tolist() == pytest.approx([cell.estimate for cell in found])
    assert fit.att == pytest.approx((literal.combination(found, "overall") @ [cell.estimate for cell in found])[0])
    y = data.pivot(index=["cohort", "unit"], columns="period", values="y")
    change = {g: (y[8] - y.loc[:, : g - 1].mean(axis=1)).groupby("cohort").mean() for g in (4, 6)}
    assert fit.effects("contrast")["estimate"].tolist() == pytest.approx([change[g][g] - change[g][8] for g in (4, 6)])
    assert "Contrast with cohort 8" in str(fit.summary())
    assert (fit.n_treated, fit.n_control) == (9, 6)


@pytest.mark.parametrize("vce", ["hc0", "hc1", "hc2", "hc3", "hc4", "cluster"])
@pytest.mark.parametrize("missing", [0, 0.05])
def test_robust_tables_and_tests(vce, missing):
    data = panel({5: 6, 7: 5}, 9, 8, missing=missing, cluster_size=2)
    units = data.groupby("unit").first()
    cluster = "cluster" if vce == "cluster" else None
    fit, found = both(data, "xz", vce=vce, cluster=cluster, control="notyet", weights="w")
    scores = literal.combination(found, "event") @ literal.influence(found, vce, units["cluster"].to_numpy())
    kept = fit.effects("event")["std_error"].notna()
    assert fit.cov("event").to_numpy()[np.ix_(kept, kept)] == pytest.approx(scores @ scores.T)
    assert fit.df == (19 if cluster else min(cell.df for cell in found if cell.period >= cell.cohort))
    test = fit.pretrends(3)
    leads, rows = lead_rows(found, test)
    scores = rows @ literal.influence(leads, vce, units["cluster"].to_numpy())
    nu = literal.krishnamoorthy_yu(scores, data.groupby(cluster or "unit")["cohort"].first().fillna(0).to_numpy())
    assert test.df2 == pytest.approx(nu - 2)
    assert test.statistic == pytest.approx(
        literal.f_statistic(rows @ [c.estimate for c in leads], scores @ scores.T, nu)
    )


def test_hc4s_exponent_stops_at_four():
    """Two treated units among forty have a leverage of 1/2 each, which is ten times the mean."""
    fit, found = both(panel({3: 2}, 38, 3), vce="hc4")
    assert fit.se == pytest.approx(np.linalg.norm(literal.influence(found, "hc4")[-1]))


def test_when_cohorts_share_clusters_a_joint_test_counts_the_clusters_as_one_group():
    data = panel({5: 12, 6: 12}, 18, 6).assign(group=lambda d: (d["unit"] - 1) // 5)
    fit, found = both(data, vce="cluster", cluster="group")
    test = fit.pretrends(2)
    leads, rows = lead_rows(found, test)
    scores = rows @ literal.influence(leads, "cluster", data.groupby("unit")["group"].first().to_numpy())
    nu = len(set(data["group"])) - 1
    assert test.df2 == pytest.approx(nu - 1)
    assert test.statistic == pytest.approx(
        literal.f_statistic(rows @ [cell.estimate for cell in leads], scores @ scores.T, nu)
    )


def section_and_regressors(fit):
    section = fit.cross_section()
    centred = section[["x", "z"]] - section.query("treat == 1")[["x", "z"]].mean()
    x = np.column_stack([np.ones(len(section)), section[["treat", "x", "z"]], centred.mul(section["treat"], axis=0)])
    return section, x


@pytest.mark.parametrize("vce", ["hc0", "hc1", "hc2", "hc3", "cluster"])
def test_the_headline_follows_statas_regress(vce):
    fit = lw.fit(WITH_X, panel({4: 6}, 9, 6, cluster_size=2), vce=vce, cluster="cluster" if vce == "cluster" else None)
    section, x = section_and_regressors(fit)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": section["cluster"]}}
        if vce == "cluster"
        else {"cov_type": vce.upper()}
    )
    ols = sm.OLS(section["y"].to_numpy(), x).fit(use_t=True, **robust)
    assert (fit.att, fit.se, fit.pvalue) == pytest.approx((ols.params[1], ols.bse[1], ols.pvalues[1]))
    assert fit.conf_int(level=90) == pytest.approx(ols.conf_int(0.1)[1])


def test_exact_inference_with_three_units():
    data = panel({3: 1}, 2, 4)
    change = data.pivot(index="unit", columns="period", values="y") @ [-0.5, -0.5, 0.5, 0.5]
    fit = lw.fit(PLAIN, data)
    assert (fit.tstat, fit.pvalue, fit.df) == pytest.approx((*stats.ttest_ind(change[:1], change[1:]), 1))


def test_cr2_and_its_degrees_of_freedom_are_bell_and_mccaffreys():
    data = panel({4: 5}, 6, 6, cluster_size=4).query("unit % 7 != 0")
    fit = lw.fit(WITH_X, data, vce="cr2", cluster="cluster")
    section, x = section_and_regressors(fit)
    bread = np.linalg.inv(x.T @ x)
    maker = np.eye(len(x)) - x @ bread @ x.T
    variance, columns = 0, []
    for g in (section["cluster"].to_numpy() == code for code in set(section["cluster"])):
        adjusted = linalg.fractional_matrix_power(maker[np.ix_(g, g)], -0.5).real @ x[g] @ bread[:, 1]
        variance += (adjusted @ (maker @ section["y"])[g]) ** 2
        columns.append(maker[:, g] @ adjusted)
    eigenvalues = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)
    assert (fit.se**2, fit.df) == pytest.approx((variance, eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)))


@pytest.mark.parametrize("by", ["overall", "event"])
def test_cr2_for_rows_of_several_cells(by):
    data = panel({3: 2, 5: 5}, 5, 5, cluster_size=3).query("unit % 7 != 0")
    fit, found = both(data, vce="cr2", cluster="cluster", control="notyet")
    cluster = data.groupby("unit")["cluster"].first().to_numpy()
    expected = [literal.bell_mccaffrey(found, row, cluster) for row in literal.combination(found, by)]
    table = fit.effects(by).query("n_treated > 0")
    assert table[["std_error", "df"]].to_numpy() == pytest.approx(np.array(expected))


@pytest.mark.parametrize("pairs_at_once", [2_000_000, 7], ids=["one batch", "many batches"])
@pytest.mark.parametrize("cutoff", [0.001, 900, 30_000])
def test_conley_is_the_bartlett_sandwich_in_great_circle_distance(cutoff, pairs_at_once, monkeypatch):
    monkeypatch.setattr("lwdid_formula.inference.vcov.robust._PAIRS_AT_ONCE", pairs_at_once)
    data, rng = panel({4: 15}, 25, 6), np.random.default_rng(3)
    place = pd.DataFrame({"lat": rng.uniform(50, 70, 41), "lon": (rng.uniform(165, 195, 41) + 180) % 360 - 180})
    fit = lw.fit(WITH_X + f", vce=conley, coords=lat + lon, cutoff={cutoff}", data.join(place, on="unit"))
    section, x = section_and_regressors(fit)
    lat, lon = np.radians(place.loc[section.index].to_numpy()).T
    haversine = (
        np.sin((lat - lat[:, None]) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    )
    kernel = np.maximum(1 - 2 * 6371.0088 * np.arcsin(np.sqrt(haversine)) / cutoff, 0)
    scores = x * sm.OLS(section["y"].to_numpy(), x).fit().resid[:, None] @ np.linalg.inv(x.T @ x)
    assert fit.se**2 == pytest.approx((scores.T @ kernel @ scores)[1, 1])


def test_the_default_leads_of_an_unbalanced_panel_stop_at_the_cap_on_cells(monkeypatch):
    fit = lw.fit(PLAIN, panel({7: 20, 9: 20}, 40, 10, missing=0.2))
    assert lw.update(fit).pretrends().leads == tuple(range(-8, -1))
    monkeypatch.setattr("lwdid_formula.inference.vcov.classical._MOST_DENSE", 7)
    assert fit.pretrends().leads == (-4, -3, -2)  # two cells a lead
    assert fit.pretrends().pvalue == pytest.approx(fit.pretrends(3).pvalue)


def test_a_binned_window_weights_its_cells_by_size():
    fit = lw.fit(PLAIN, panel(*STAGGERED))
    cells = fit.effects("cell").dropna()
    bins = cells.groupby(cells["event_time"].clip(-3, 2))
    expected = [np.average(part["estimate"], weights=part["n_treated"]) for _, part in bins]
    table = fit.effects("event", window=(-3, 2))
    assert table["event_time"].tolist() == [-3, -2, -1, 0, 1, 2]
    assert table.dropna()["estimate"].tolist() == pytest.approx(expected)


def test_the_simultaneous_band_has_the_multivariate_normal_coverage():
    fit = lw.fit(WITH_X, panel({4: 60, 5: 60}, 90, 6), estimator="ipw")
    band = fit.effects("event", uniform=True)
    kept = band["std_error"].notna().to_numpy()
    half = (band["conf_high"] - band["estimate"])[kept].to_numpy()
    covariance = fit.cov("event").to_numpy()[np.ix_(kept, kept)]
    assert stats.multivariate_normal(cov=covariance, seed=0).cdf(half, lower_limit=-half) == pytest.approx(
        0.95, abs=0.004
    )


@pytest.mark.parametrize(
    ("options", "window"), [({}, [1, 2, 3, 4, 5]), ({"pre": 3}, [3, 4, 5]), ({"pre": 3, "exclude_pre": 1}, [2, 3, 4])]
)
def test_the_test_of_equal_slopes_is_the_t_test_on_each_units_slope(options, window):
    data = panel({6: 4}, 9, 8)
    slopes = np.polyfit(window, data.pivot(index="period", columns="unit", values="y").loc[window], 1)[0]
    fit, expected = lw.fit(PLAIN, data, **options), stats.ttest_ind(slopes[:4], slopes[4:])
    test = fit.pretrends(slopes=True)
    assert (test.statistic, test.pvalue, test.df2) == pytest.approx((expected.statistic**2, expected.pvalue, 11))
    assert "equal slopes" in str(fit.summary())
    assert "equal slopes" not in str(lw.update(fit, rolling="detrend").summary())


def test_the_default_leads_use_at_most_half_the_degrees_of_freedom_and_skip_excluded_periods():
    data = panel({15: 2}, 9, 16)
    fit = lw.fit(PLAIN, data, exclude_pre=2)
    assert fit.pretrends().leads == (-7, -6, -5, -4)
    assert "leads -7 to -4" in str(fit.summary())
    assert fit.pretrends(2).leads == fit.pretrends([-4, -5]).leads == (-5, -4)


def test_a_robust_test_of_more_leads_than_treated_units_rejects_too_often_so_the_default_takes_few():
    """The joint df of the 13 leads comes out above 26, although six units cannot estimate their covariance."""
    fits = [lw.fit(PLAIN, panel({15: 6}, 60, 16, seed), vce="hc3") for seed in range(40)]
    with pytest.warns(lw.LwdidWarning, match="rejects too often"):
        tests = [fit.pretrends(13) for fit in fits]
    assert np.mean([test.df2 + 12 > 26 and test.pvalue < 0.05 for test in tests]) > 0.5
    assert np.mean([fit.pretrends().pvalue < 0.05 for fit in fits]) < 0.13
    assert all(1 < fit.pretrends().df1 <= 6 for fit in fits)


def test_restrictions_with_a_right_hand_side():
    fit, found = both(panel(*STAGGERED), control="notyet")
    r, q = np.array([[1, -1, 0], [0, 1, -1]]), np.array([0.5, -0.2])
    rows = r @ literal.combination(found, "cohort")
    v, nu = literal.classical(found, rows)
    expected = literal.f_statistic(rows @ [cell.estimate for cell in found] - q, v, nu)
    test = fit.test("cohort", r, q)
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.f.sf(expected, 2, nu - 1)))


@pytest.mark.parametrize("exclude_pre", [0, 1])
@pytest.mark.parametrize(
    ("rolling", "terms"), [("demean", "C(unit)"), ("detrend", "C(unit) * period"), ("demeanq", "C(unit):C(q)")]
)
def test_adjusting_subtracts_the_period_effects_of_the_untreated_observations(rolling, terms, exclude_pre):
    data = panel({9: 6, 11: 5}, 10, 12, missing=0.1, common_trend=0.5).assign(q=lambda d: d["period"] % 4 + 1)
    untreated = data[data["period"] < data["cohort"].fillna(np.inf) - exclude_pre]
    coefficients = sm.OLS.from_formula(f"y ~ C(period) + {terms}", untreated).fit().params
    effects = data["period"].map(lambda t: coefficients.get(f"C(period)[T.{t}]", 0))
    options = {"rolling": rolling, "season": "q" if rolling == "demeanq" else None, "exclude_pre": exclude_pre}
    adjusted = lw.fit(PLAIN, data, unbalanced="adjust", **options)
    by_hand = lw.fit(PLAIN, data.assign(y=data["y"] - effects), **options)
    pd.testing.assert_frame_equal(
        adjusted.effects("cell")[["estimate"]], by_hand.effects("cell")[["estimate"]], atol=1e-8
    )
    assert not (adjusted.effects("cell")["std_error"] < by_hand.effects("cell")["std_error"] - 1e-9).any()


def test_the_second_difference_is_that_of_section_3_3():
    data = panel({6: 3}, 5, 7)
    y = data.pivot(index="unit", columns="period", values="y")
    second = (y[7] - y[5]) - (y[5] - y[2])
    last = lw.fit(PLAIN, data, rolling="seconddiff", pre=4).effects("period").iloc[-1]
    assert last["estimate"] == pytest.approx(second[:3].mean() - second[3:].mean())


def test_a_lead_of_the_second_difference_uses_the_periods_after_it():
    data = panel({6: 3}, 5, 7)
    y = data.pivot(index="unit", columns="period", values="y")
    seconds = [(y[t] - y[5]) - (y[5] - y[t + 1]) for t in (1, 2, 3)]
    leads = lw.fit(PLAIN, data, rolling="seconddiff").effects("cell").query("event_time < 0 and n_treated > 0")
    assert leads["period"].tolist() == [1, 2, 3]
    assert leads["estimate"].tolist() == pytest.approx([second[:3].mean() - second[3:].mean() for second in seconds])
